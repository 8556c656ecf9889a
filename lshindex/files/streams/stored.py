"""An input file that can be read any number of times, as bytes or as text."""

import io
import os
import shutil
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from functools import cached_property, partial
from pathlib import Path
from typing import IO, Any

from lshindex.errors import InvalidValueError
from lshindex.files import limits
from lshindex.files.limits import BLOCK_BYTES
from lshindex.files.signatures import START_BYTES
from lshindex.files.streams import decoding
from lshindex.files.streams.compression import decompressed
from lshindex.files.streams.stamp import Stamp

STANDARD_INPUT = Path("-")


class StoredFile:
    """A file, or a temporary copy of a pipe. `path` is its name in keys and messages."""

    def __init__(self, path: Path, encoding: str | None = None) -> None:
        self.path = Path("stdin") if path == STANDARD_INPUT else path
        self.notes: list[str] = []
        self._named_encoding = encoding
        self._spool = _spool(path) if path == STANDARD_INPUT or not path.is_file() else None
        self._stamp = Stamp(self._spool.tell(), 0) if self._spool else Stamp.of(path)
        self.size = self._stamp.size

    def __del__(self) -> None:
        if spool := getattr(self, "_spool", None):
            spool.close()

    def files(self) -> list[Path]:
        return [] if self._spool else [self.path]

    def version(self) -> str:
        return repr(self._stamp)

    def verify(self) -> None:
        """Refuse a file that has changed since it was found."""
        if not self._spool:
            self._stamp.verify(self.path)

    def raw(self) -> io.BufferedReader:
        """Open the bytes on disk."""
        return io.BufferedReader(_Cursor(self._spool)) if self._spool else self.path.open("rb")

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
        """The encoding that the file marks or the user names. The mark wins, since inputs may be of several kinds."""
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
        """The first of the text, well enough decoded to tell its format."""
        return self.start.decode(self.known_encoding or "utf-8", "replace").lstrip("\ufeff")

    @contextmanager
    def text(self, encoding: str) -> Iterator[IO[str]]:
        """Open the text, with its line ends as they are, and `decoding.MARK` for bytes that cannot be decoded."""
        with self.contents() as contents, decoding.open_text(contents, encoding, self.path) as text:
            yield text

    def lines(self) -> Iterator[str]:
        """Yield every line, with its end."""
        with self.text(self.encoding) as text:
            for number, line in enumerate(iter(partial(text.readline, limits.MAX_RECORD_BYTES + 1), ""), 1):
                if len(line) > limits.MAX_RECORD_BYTES:
                    raise self.too_large(number)
                # Files that were joined end to end have a byte-order mark where each began.
                yield line.lstrip("\ufeff")

    def too_large(self, line: int) -> InvalidValueError:
        return InvalidValueError(f"{self.path} line {line} {limits.TOO_LARGE}")


def _readable_parts(contents: IO[bytes]) -> Iterator[bytes]:
    """Yield a file's bytes, but stop at a line that is too long, so that its refusal is not kept waiting."""
    unbroken = 0
    while unbroken <= limits.MAX_RECORD_BYTES and (part := contents.read(BLOCK_BYTES)):
        unbroken = 0 if b"\n" in part or b"\r" in part else unbroken + len(part)
        yield part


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
    """Reads an open file from a position of its own, so that passes do not disturb each other."""

    def __init__(self, file: IO[bytes]) -> None:
        self._descriptor, self._at = file.fileno(), 0

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        self._at = offset + (0, self._at, os.fstat(self._descriptor).st_size)[whence]
        return self._at

    def readinto(self, buffer: Any) -> int:
        count = os.preadv(self._descriptor, [buffer], self._at)
        self._at += count
        return count
