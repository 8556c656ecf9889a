"""Input files, which can be read any number of times, as bytes or as text.

`StoredFile` is what readers use. A `Stamp` detects that a file has changed between two passes. A pipe is copied to a
temporary file, and an object in a store is fetched by a `Download`, in pieces.
"""

import io
import os
import shutil
import stat
import sys
import tempfile
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from functools import cached_property, partial
from pathlib import Path
from typing import IO, Any, NamedTuple, Self, TypeVar, cast

from lshindex.errors import InvalidValueError, StorageError
from lshindex.files import limits
from lshindex.files.limits import BLOCK_BYTES
from lshindex.files.remote.address import Address, Location, Version
from lshindex.files.remote.download import FIRST_BYTES, MEMORY_BYTES, Download
from lshindex.files.remote.policy import RemoteError
from lshindex.files.signatures import START_BYTES
from lshindex.files.streams import decoding
from lshindex.files.streams.compression import decompressed
from lshindex.threads import all_at_once

_T = TypeVar("_T")
_R = TypeVar("_R")

STANDARD_INPUT = Path("-")

REQUESTS_AT_ONCE = 10
"""How many small objects are fetched concurrently, to hide latency. botocore keeps this many connections."""
_OPENED_AT_ONCE = MEMORY_BYTES // FIRST_BYTES // 4
"""How many objects have their first piece prefetched together. All of those pieces must fit in the cache."""


class ChangedError(StorageError):
    """A local file has changed since it was first opened."""


def changed(path: Location) -> StorageError:
    kind = RemoteError if isinstance(path, Address) else ChangedError
    return kind(f"{path} changed while it was being read. Run the command again.")


class Stamp(NamedTuple):
    """A file's size and modification time. For an address, `modified` is the mark of its `Version`."""

    size: int
    modified: int | str

    @classmethod
    def of(cls, path: Location) -> Self:
        """Return a file's stamp. If an address has a known version, use that to save a request."""
        if isinstance(path, Address):
            return cls(*(path.version or Version.of(path.details()))[:2])
        status = path.stat()
        return cls(status.st_size, status.st_mtime_ns)

    def version(self) -> str:
        """Return a string that two jobs share only if the file is unchanged. It is random if only the size is known."""
        return repr(self) if self.modified != "" else os.urandom(16).hex()

    def verify(self, path: Location) -> None:
        """Raise an error if the file has changed, since its rows may now hold records that were never compared."""
        if isinstance(path, Address) and path.version and path.version.commit:
            return
        try:
            now = self.of(Address(path.spelling) if isinstance(path, Address) else path)
        except (FileNotFoundError, NotADirectoryError):
            now = None
        if now != self:
            raise changed(path) from None

    def download(self, address: Address) -> Download:
        """Prepare to read the version of an object that has this stamp."""
        return Download(address, self.size, partial(self.verify, address))


class StoredFile:
    """A file, an object in a store, or a temporary copy of a pipe. `path` is its name in keys and messages."""

    def __init__(self, path: Location, encoding: str | None = None) -> None:
        self.path: Location = Path("stdin") if path == STANDARD_INPUT else path
        self.notes: list[str] = []
        self._named_encoding = encoding
        self._spool = (
            _spool(path) if isinstance(path, Path) and (path == STANDARD_INPUT or not path.is_file()) else None
        )
        self.redirected = _redirected_file() if path == STANDARD_INPUT else None
        """If the shell has redirected standard input from a file, a path to that file."""
        self._stamp = Stamp(self._spool.tell(), 0) if self._spool else Stamp.of(path)
        self.size = self._stamp.size
        self.download = self._stamp.download(path) if isinstance(path, Address) else None

    def __del__(self) -> None:
        if spool := getattr(self, "_spool", None):
            spool.close()

    def files(self) -> list[Location]:
        return [] if self._spool else [self.path]

    def version(self) -> str:
        return self._stamp.version()

    def verify(self) -> None:
        """Raise an error if the file has changed since it was first opened."""
        if not self._spool:
            self._stamp.verify(self.path)

    def raw(self) -> io.BufferedReader:
        """Open the bytes on disk."""
        if self.download:
            return io.BufferedReader(_Cursor(self.download.read_at, self.size))
        if spool := self._spool:
            return io.BufferedReader(_Cursor(lambda buffer, at: os.preadv(spool.fileno(), [buffer], at), self.size))
        return cast(Path, self.path).open("rb")

    def fetch_start(self) -> None:
        """Prefetch the first piece of an object in a store."""
        if self.download:
            self.download.read_at(bytearray(1), 0)

    @contextmanager
    def contents(self) -> Iterator[IO[bytes]]:
        """Open the decompressed bytes."""
        with self.raw() as self._file, decompressed(self._file, self.path) as contents:
            yield contents

    def tell(self) -> int:
        """Count the bytes on disk that the latest pass has read."""
        return self.size if self._file.closed else self._file.tell()

    @cached_property
    def start(self) -> bytes:
        with self.contents() as contents:
            return contents.read(START_BYTES)

    @property
    def compressed(self) -> bool:
        with self.contents() as contents:
            return contents is not self._file

    @cached_property
    def known_encoding(self) -> str | None:
        """The encoding that is detected or that the user named. A byte-order mark wins, since inputs may be mixed."""
        named = {"utf-8-sig": "utf-8", "utf-16": "utf-16-le", "utf-32": "utf-32-le"}.get(self._named_encoding or "")
        return decoding.marked_encoding(self.start) or named or self._named_encoding

    @cached_property
    def encoding(self) -> str:
        if self.known_encoding:
            return self.known_encoding
        with self.contents() as contents:
            encoding = decoding.unmarked_encoding(_readable_parts(contents))
        if encoding == decoding.WESTERN:
            self.notes.append(decoding.western_note(self.path))
        return encoding

    @cached_property
    def opening(self) -> str:
        """The start of the text, decoded well enough to detect its format."""
        return self.start.decode(self.known_encoding or "utf-8", "replace").lstrip("\ufeff")

    @contextmanager
    def text(self, encoding: str) -> Iterator[IO[str]]:
        """Open the text, with its line ends as they are, and `decoding.MARK` for bytes that cannot be decoded."""
        with self.contents() as contents, decoding.open_text(contents, encoding, self.path) as text:
            yield text

    def lines(self) -> Iterator[str]:
        with self.text(self.encoding) as text:
            for number, line in enumerate(iter(partial(text.readline, limits.MAX_RECORD_BYTES + 1), ""), 1):
                if len(line) > limits.MAX_RECORD_BYTES:
                    raise self.too_large(number)
                # Concatenated files have a byte-order mark where each one began.
                yield line.lstrip("\ufeff")

    def too_large(self, line: int) -> InvalidValueError:
        return InvalidValueError(f"{self.path} line {line} {limits.TOO_LARGE}")


def stored_files(paths: Sequence[Location], encoding: str | None) -> Iterator[StoredFile]:
    """Open files in order. The first pieces of those in a store are fetched concurrently, to hide latency."""
    for first in range(0, len(paths), _OPENED_AT_ONCE):
        group = paths[first : first + _OPENED_AT_ONCE]
        files: Iterable[StoredFile] = (StoredFile(path, encoding) for path in group)
        if any(isinstance(path, Address) for path in group):
            side_by_side(StoredFile.fetch_start, files := list(files))
        yield from files


def _readable_parts(contents: IO[bytes]) -> Iterator[bytes]:
    """Yield a file's bytes, but stop at a line that is too long, so that its error is reported promptly."""
    unbroken = 0
    while unbroken <= limits.MAX_RECORD_BYTES and (part := contents.read(BLOCK_BYTES)):
        unbroken = 0 if b"\n" in part or b"\r" in part else unbroken + len(part)
        yield part


def _redirected_file() -> Path | None:
    try:
        descriptor = sys.stdin.buffer.fileno()
    except (AttributeError, OSError, ValueError):  # the program has replaced sys.stdin with another object
        return None
    return Path(f"/dev/fd/{descriptor}") if stat.S_ISREG(os.fstat(descriptor).st_mode) else None


def _spool(path: Path) -> IO[bytes]:
    """Copy a pipe to a file that has no name, and so cannot be left behind."""
    if path == STANDARD_INPUT and (sys.stdin is None or sys.stdin.isatty()):
        raise InvalidValueError("- means standard input, but nothing is piped in. Pipe records in, or name a file.")
    with nullcontext(sys.stdin.buffer) if path == STANDARD_INPUT else path.open("rb") as pipe:
        spool = tempfile.TemporaryFile()  # noqa: SIM115
        shutil.copyfileobj(pipe, spool, BLOCK_BYTES)
    spool.flush()
    return spool


class _Cursor(io.RawIOBase):
    """A seekable file with its own position, so that several passes over the same bytes can be open at once.

    `read_at` fills some or all of a buffer from an offset, and returns the number of bytes. If it raises a
    `RemoteError`, `close` raises that again, since a parser may have reported it as a damaged file.
    """

    def __init__(self, read_at: Callable[[Any, int], int], size: int) -> None:
        self._read_at, self._size, self._at = read_at, size, 0
        self._failure: RemoteError | None = None

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        if (at := offset + (0, self._at, self._size)[whence]) < 0:
            raise OSError("it has an offset before its start")
        self._at = at
        return at

    def readinto(self, buffer: Any) -> int:
        try:
            count = self._read_at(buffer, self._at)
        except RemoteError as failure:
            self._failure = failure
            raise
        self._at += count
        return count

    def close(self) -> None:
        super().close()
        failure, self._failure = self._failure, None
        if failure is not None:
            raise failure from None


def side_by_side(request: Callable[[_T], _R], items: Sequence[_T]) -> list[_R]:
    """Make a request for each item, several at a time. After a failure, no more are started."""
    return all_at_once(request, list(items), REQUESTS_AT_ONCE)
