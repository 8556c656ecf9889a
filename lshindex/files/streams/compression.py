"""Compressed files. An input is known by its first bytes, and an output by its extension."""

import gzip
import io
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any, cast

from lshindex.errors import LshIndexError, StorageError

_GZIP_MAGIC = b"\x1f\x8b"
# The second starts a frame to skip, which pzstd writes first.
_ZSTD_MAGIC = (b"\x28\xb5\x2f\xfd", b"\x50\x2a\x4d\x18")
_GZIP_SUFFIX = ".gz"
_ZSTD_SUFFIXES = (".zst", ".zstd")
# The gzip command's level: Python's default, 9, is far slower for almost the same size.
_GZIP_LEVEL = 6
_BUFFER_BYTES = 1 << 16
"""Arrow's zstd stream is read this much at a time, so that each line does not cost a call into it."""


def names_compression(path: Path) -> bool:
    return path.suffix.lower() in (_GZIP_SUFFIX, *_ZSTD_SUFFIXES)


def format_suffix(path: Path) -> str:
    """Return the extension that names a file's format: ".jsonl" for "news.JSONL.gz"."""
    return (Path(path.stem) if names_compression(path) else path).suffix.lower()


@contextmanager
def decompressed(file: io.BufferedReader, path: Path) -> Iterator[IO[bytes]]:
    """Read the contents of an open file, whether it is compressed or not."""
    start = file.peek(4)
    contents: Any
    if start.startswith(_GZIP_MAGIC):
        kind, contents = "gzip", gzip.GzipFile(fileobj=file)
    elif start.startswith(_ZSTD_MAGIC):
        import pyarrow as pa

        kind, contents = "zstd", io.BufferedReader(pa.CompressedInputStream(file, "zstd"), _BUFFER_BYTES)
    else:
        yield file
        return
    try:
        with contents:
            yield contents
    except (EOFError, zlib.error, OSError) as error:
        if isinstance(error, LshIndexError) or getattr(error, "errno", None):
            raise
        raise StorageError(
            f"{path} is a damaged or incomplete {kind} file ({error}). Copy or download it again."
        ) from None


@contextmanager
def compressed(file: IO[bytes], path: Path) -> Iterator[IO[bytes]]:
    """Write to an open file, with the compression that its path asks for."""
    if path.suffix.lower() == _GZIP_SUFFIX:
        # With no name or time in the header, the same records always give the same bytes.
        with gzip.GzipFile("", "wb", _GZIP_LEVEL, file, mtime=0) as contents:
            yield cast(IO[bytes], contents)
    elif path.suffix.lower() in _ZSTD_SUFFIXES:
        import pyarrow as pa

        with pa.CompressedOutputStream(_LeftOpen(file), "zstd") as stream:
            yield stream
    else:
        yield file


class _LeftOpen(io.RawIOBase):
    """Arrow closes what it writes to, but the file's owner has yet to sync it."""

    def __init__(self, file: IO[bytes]) -> None:
        self._file = file

    def writable(self) -> bool:
        return True

    def write(self, data: Any) -> int:
        return self._file.write(data)
