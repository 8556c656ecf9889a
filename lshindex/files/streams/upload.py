"""Writing an object in a store, so that it appears complete or not at all."""

import io
import os
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from typing import Any

from lshindex.addresses import WEB_PROTOCOLS
from lshindex.files.remote.address import Address
from lshindex.files.remote.failures import RemoteError, asking

_Pending = tuple[Any, Callable[[], None]]
"""fsspec's file, and what gives it its name once it is closed. Without that call, nothing is left of it."""


def partial_name() -> str:
    """A hidden name for an output that is not complete yet."""
    return f".lshindex-{os.urandom(8).hex()}.partial"


@contextmanager
def uploading(address: Address) -> Iterator["Sender"]:
    """Yield a file that sends what it is given. It must be finished in the block, at whose end it gets its name."""
    require_writable(address)
    with _pending(address) as (file, publish):
        yield Sender(file, address)
        publish()


def require_writable(address: Address) -> None:
    """Start an upload and give it up, so that a refusal comes before the work and not after it."""
    if address.spelling.protocol in WEB_PROTOCOLS:
        raise RemoteError(f"Cannot write {address}: a web address can only be read. Write to a store or to a disk.")
    if address.is_dir() or (not address.is_s3 and address.ask("write", lambda system, name: system.isdir(name))):
        raise RemoteError(f"Cannot write {address}: it is a folder. Give the name of a file.")
    with _pending(address) as (file, _):
        asking(f"Cannot write {address}", file.close)


def remove(address: Address) -> None:
    """Delete an object if it is there, and the store allows it."""
    with suppress(RemoteError):
        address.ask("remove", lambda system, name: system.rm_file(name))


def _pending(address: Address) -> AbstractContextManager[_Pending]:
    return _in_parts(address) if address.is_s3 else _under_hidden_name(address)


@contextmanager
def _in_parts(address: Address) -> Iterator[_Pending]:
    """S3 shows nothing of an upload in parts until it is told that the last has come."""
    file = address.ask("write", lambda system, name: system.open(name, "wb", autocommit=False))
    is_published = False

    def publish() -> None:
        nonlocal is_published
        asking(f"{address} was not written", file.commit)
        is_published = True

    try:
        yield file, publish
    finally:
        file.closed = True  # or else it would send the rest when it is collected
        if not is_published:
            with suppress(RemoteError):
                asking("Cannot abort", file.discard)


@contextmanager
def _under_hidden_name(address: Address) -> Iterator[_Pending]:
    """Other file systems may show a file while it is written, so it is moved to its name afterwards."""
    hidden = partial_name()

    def beside(name: str) -> str:
        return "".join(name.rpartition("/")[:2]) + hidden

    def create(system: Any, name: str) -> Any:
        with suppress(Exception):  # not every store has folders, and if one is needed, the opening says so
            system.makedirs(name.rpartition("/")[0], exist_ok=True)
        return system.open(beside(name), "wb")

    file = address.ask("write", create)
    try:
        yield file, lambda: address.ask("write", lambda system, name: system.mv(beside(name), name))
    finally:
        with suppress(RemoteError):
            asking("Cannot close", file.close)
        remove(address.parent / hidden)


class Sender(io.RawIOBase):
    """fsspec's file, with its failures in our words. After one, every call fails in the same way."""

    def __init__(self, file: Any, address: Address) -> None:
        self._file, self._address, self._sent = file, address, 0
        self._failure: RemoteError | None = None

    def writable(self) -> bool:
        return True

    def tell(self) -> int:
        return self._sent

    def write(self, data: Any) -> int:
        self._send(lambda: self._file.write(bytes(data)))
        self._sent += len(data)
        return len(data)

    def finish(self) -> None:
        """Send the rest. Closing does not, since it also happens after a failure."""
        self._send(self._file.close)

    def _send(self, request: Callable[[], object]) -> None:
        if self._failure is not None:
            raise self._failure from None
        try:
            asking(f"{self._address} was not written", request)
        except RemoteError as failure:
            self._failure = failure
            raise
