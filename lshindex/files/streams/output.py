"""Output files and folders, which appear complete or not at all.

`check_outputs` rejects paths that would destroy data. `reserved` and `output_file` write a file under a hidden name, or
as a multipart upload to S3, and publish it at the end. `output_folder` does the same for a folder of shards.
"""

import io
import os
import shutil
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, suppress
from pathlib import Path
from typing import IO, Any, NamedTuple

from lshindex.addresses import WEB_PROTOCOLS
from lshindex.errors import InvalidValueError, LshIndexError, StorageError
from lshindex.files.remote.address import Address, Location
from lshindex.files.remote.listing import files_below
from lshindex.files.remote.multipart import MultipartUpload
from lshindex.files.remote.policy import RemoteError, send_request
from lshindex.files.streams.compression import compressed
from lshindex.files.streams.stored import side_by_side
from lshindex.store.folder import DATA, READERS, WRITER, partial_name
from lshindex.system import can_be_path, discard_writes, sync, sync_descriptor

_BUFFER_BYTES = 1 << 20
"""Records are written one at a time, so a large buffer saves system calls."""
_DESCRIPTORS = {"/dev/stdin": 0, "/dev/stdout": 1, "/dev/stderr": 2}
SUCCESS = "_SUCCESS"
"""A store cannot rename a folder. So, as in Spark and Hadoop, this empty file marks a folder as complete."""


def is_stream(path: Location) -> bool:
    """Tell whether a path is a device or a pipe, which must be written to and never replaced."""
    if isinstance(path, Address):
        return False
    # These names lead to an ordinary file when the shell has redirected the descriptor to one.
    return _descriptor(path) is not None or path.is_char_device() or path.is_fifo()


def _descriptor(path: Path) -> int | None:
    """Return the file descriptor that a name such as /dev/stdout or /dev/fd/3 stands for."""
    number = str(path).removeprefix("/dev/fd/")
    return int(number) if number != str(path) and number.isdecimal() else _DESCRIPTORS.get(str(path))


def check_outputs(outputs: Sequence[Location], inputs: Iterable[Location]) -> None:
    """Raise an error if an output would replace an input (under any name), a file of an index, or another output."""
    for path in outputs:
        if not can_be_path(str(path)):
            raise InvalidValueError(f"{str(path)!r} has a character that a path cannot hold. Choose another name.")
    files = [path for path in outputs if isinstance(path, Address) or not path.is_char_device()]
    for path in files:
        if sum(_is_same_target(path, other) for other in files) > 1:
            raise InvalidValueError(f"{path} is named for two outputs. Give each a file of its own.")
    existing = [path for path in files if isinstance(path, Address) or path.exists()]
    for path in existing:
        real = Path(os.path.realpath(path)) if isinstance(path, Path) else None
        if real and real.name in (DATA, READERS, WRITER) and real.with_name(DATA).exists():
            raise InvalidValueError(f"{path} is a file of the index {real.parent}. Write to another file.")
    for source in inputs if existing else ():
        for path in existing:
            if _is_same_file(path, source):
                raise InvalidValueError(
                    f"{path} is an input, and would be replaced. Write to another file.{_account_hint(path, source)}"
                )


def _account_hint(one: Location, other: Location) -> str:
    """Return advice for two addresses that count as one object only because one of them names no account."""
    differ = isinstance(one, Address) and one.resolve() != other.resolve()
    return f" If {other} is in another account, name the account in both addresses." if differ else ""


def _is_same_target(one: Location, other: Location) -> bool:
    """Compare two paths as `_is_same_file` does, but allow files that do not exist yet."""
    if isinstance(one, Path) and isinstance(other, Path):
        return os.path.realpath(one) == os.path.realpath(other)
    return _is_same_file(one, other)


def _is_same_file(one: Location, other: Location) -> bool:
    if isinstance(one, Path):
        return isinstance(other, Path) and os.path.samestat(_status(one), _status(other))
    return isinstance(other, Address) and one.resolve().may_be(other.resolve())


def _status(path: Path) -> os.stat_result:
    """Stat a path. Use the descriptor for a name in /dev/fd, since only Linux makes those symbolic links."""
    descriptor = _descriptor(path)
    return path.stat() if descriptor is None else os.fstat(descriptor)


def partial_beside(path: Path) -> Path:
    """Choose a hidden name from which a rename to `path` is atomic."""
    if not path.parent.is_dir():
        raise StorageError(f"Cannot write {path}: there is no folder {path.parent}. Create it first.")
    if not os.access(path.parent, os.W_OK):
        raise StorageError(f"Cannot write {path}: its folder is read-only. Choose another folder.")
    return path.with_name(partial_name())


@contextmanager
def output_file(path: Location) -> Iterator[IO[bytes]]:
    """Open a file that appears only if the with statement ends without an error. A bad path fails on entry."""
    with reserved(path) as filling, filling as file:
        yield file


@contextmanager
def reserved(path: Location) -> Iterator[AbstractContextManager[IO[bytes]]]:
    """Write a file in two steps, so that several files can all be complete before any of them appears.

    This yields a second context manager, which opens the file for writing, and syncs it on exit. Only errors inside
    that one are reported as failures to write this file. Leaving the outer with statement just renames the file.
    """
    if isinstance(path, Address):
        _require_writable(path)
        with _pending(path) as (pending, publish):
            yield _filling_upload(_Upload(pending, path), path)
            publish()
        return
    if is_stream(path):
        with path.open("ab") as stream:
            yield _filling_stream(stream, path)
        return
    target = Path(os.path.realpath(path)) if path.is_symlink() else path
    if target.is_dir():
        raise StorageError(f"Cannot write {path}: it is a folder. Give the name of a file.")
    if target.exists() and not os.access(target, os.W_OK):
        raise StorageError(f"Cannot write {path}: it is read-only. Write to another file.")
    partial = partial_beside(target)
    try:
        with partial.open("xb", _BUFFER_BYTES) as file:
            if target.exists():
                shutil.copymode(target, partial)
            yield _filling_file(file, path)
        partial.replace(target)
    finally:
        partial.unlink(missing_ok=True)


@contextmanager
def _filling_stream(stream: IO[bytes], path: Path) -> Iterator[IO[bytes]]:
    with _naming_errors(path), stream, compressed(stream, path) as contents:
        try:
            yield contents
        except KeyboardInterrupt:
            discard_writes(stream)  # closing would block if the pipe's reader has stopped
            raise


@contextmanager
def _filling_file(file: IO[bytes], path: Path) -> Iterator[IO[bytes]]:
    with _naming_errors(path), file:
        with compressed(file, path) as contents:
            yield contents
        file.flush()
        sync_descriptor(file.fileno())


@contextmanager
def _filling_upload(upload: "_Upload", path: Address) -> Iterator[IO[bytes]]:
    with _naming_errors(path), io.BufferedWriter(upload, _BUFFER_BYTES) as file, compressed(file, path) as contents:
        yield contents
    upload.finish()


@contextmanager
def _naming_errors(path: Location) -> Iterator[None]:
    """Say which output was being made when a write failed, since the system's error names no file."""
    try:
        yield
    except OSError as error:
        if isinstance(error, LshIndexError | BrokenPipeError) or error.filename is not None:
            raise
        raise StorageError(f"{path} was not written: {error.strerror or error}.") from error


def _require_writable(address: Address) -> None:
    """Start an upload and abort it, so that a missing permission is reported before the work is done."""
    if address.spelling.protocol in WEB_PROTOCOLS:
        raise RemoteError(f"Cannot write {address}: a web address can only be read. Write to a store or to a disk.")
    if address.is_dir() or (not address.is_s3 and address.ask("write", lambda system, name: system.isdir(name))):
        raise RemoteError(f"Cannot write {address}: it is a folder. Give the name of a file.")
    with _pending(address) as (file, _):
        send_request(f"Cannot write {address}", file.close, repeatable=False)


def _remove(address: Address) -> None:
    """Delete an object if it is there, and the store allows it."""
    with suppress(RemoteError):
        address.ask("remove", lambda system, name: system.rm_file(name))


@contextmanager
def _pending(address: Address) -> Iterator[tuple[Any, Callable[[], None]]]:
    """Yield a file to write, and a function that publishes it once it is closed. Otherwise nothing is left behind.

    S3 does not show a multipart upload until it is committed. Other stores may show a file while it is written, so
    there it has a hidden name at first.
    """
    if address.is_s3:
        upload = MultipartUpload(address)
        try:
            yield upload, upload.publish
        finally:
            upload.discard()
        return
    hidden = partial_name()

    def beside(name: str) -> str:
        return "".join(name.rpartition("/")[:2]) + hidden

    def create(system: Any, name: str) -> Any:
        with suppress(Exception):  # not every store has folders, and `open` fails if one was needed
            system.makedirs(name.rpartition("/")[0], exist_ok=True)
        return system.open(beside(name), "wb")

    file = address.ask("write", create)
    try:
        yield file, lambda: address.ask("write", lambda system, name: system.mv(beside(name), name))
    finally:
        with suppress(RemoteError):
            send_request("Cannot close", file.close, repeatable=False)
        _remove(address.parent / hidden)


class _Upload(io.RawIOBase):
    """Wraps a pending file, and raises its errors as `RemoteError`. After an error, every call raises the same one."""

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
        """Send the remaining bytes. `close` must not send them, since it is also called after a failure."""
        self._send(self._file.close)

    def _send(self, request: Callable[[], object]) -> None:
        if self._failure is not None:
            raise self._failure from None
        try:
            send_request(f"{self._address} was not written", request, repeatable=False)
        except RemoteError as failure:
            self._failure = failure
            raise


class PendingFolder(NamedTuple):
    path: Location
    """The folder in which to write the files."""
    finish: Callable[[], None]
    """Call this once all the files are written."""


def output_folder(folder: Location, names: Sequence[str]) -> AbstractContextManager[PendingFolder]:
    """Make a folder for several processes to fill with the files in `names`. A bad path fails on entry.

    The folder is published only if the with statement ends without an error.
    """
    return _in_store(folder, names) if isinstance(folder, Address) else _on_disk(folder, names)


def _not_empty(folder: Location) -> InvalidValueError:
    return InvalidValueError(f"{folder} is not empty. Give a new folder for the kept shards.")


@contextmanager
def _on_disk(folder: Path, names: Sequence[str]) -> Iterator[PendingFolder]:
    if folder.exists() and (not folder.is_dir() or any(folder.iterdir())):
        raise _not_empty(folder)
    partial = partial_beside(folder).absolute()

    def finish() -> None:
        # A worker that died may have left a half-written file.
        for name in set(os.listdir(partial)) - set(names):
            (partial / name).unlink()
        sync(partial)

    try:
        partial.mkdir()
        yield PendingFolder(partial, finish)
        partial.replace(folder)
    finally:
        _discard(partial)


def _discard(partial: Path) -> None:
    """Remove a folder in which workers may still be writing. Renaming it first stops them from adding files."""
    with suppress(OSError):
        partial = partial.rename(partial.with_stem(f"{partial.stem}-discarded"))
    shutil.rmtree(partial, ignore_errors=True)


@contextmanager
def _in_store(folder: Address, names: Sequence[str]) -> Iterator[PendingFolder]:
    _require_writable(folder / SUCCESS)
    if files_below(folder):
        raise _not_empty(folder)

    def finish() -> None:
        for name in sorted(set(names) - files_below(folder).keys()):
            raise StorageError(
                f"A worker wrote {folder / name}, but it is not there. Give the workers the same endpoint as here."
            )

    try:
        yield PendingFolder(folder, finish)
        with output_file(folder / SUCCESS):
            pass
    except BaseException:
        with suppress(RemoteError):
            if SUCCESS not in (present := files_below(folder)):  # with that marker, the files are another job's
                side_by_side(_remove, [folder / name for name in names if name in present])
        raise
