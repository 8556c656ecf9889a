"""Compressed files. An input is known by its first bytes, and an output by its extension."""

import gzip
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from io import BufferedReader
from pathlib import Path
from typing import IO, cast

from lshindex.errors import StorageError

_GZIP_MAGIC = b"\x1f\x8b"
# The gzip command's level: Python's default, 9, is far slower for almost the same size.
_GZIP_LEVEL = 6


def format_suffix(path: Path) -> str:
    """Return the extension that names a file's format: ".jsonl" for "news.JSONL.gz"."""
    return Path(path.name.lower().removesuffix(".gz")).suffix


@contextmanager
def decompressed(file: BufferedReader, path: Path) -> Iterator[IO[bytes]]:
    """Read the contents of an open file, whether it is compressed or not."""
    if not file.peek(2).startswith(_GZIP_MAGIC):
        yield file
        return
    try:
        with gzip.GzipFile(fileobj=file) as contents:
            yield cast(IO[bytes], contents)
    except (EOFError, zlib.error, gzip.BadGzipFile) as error:
        raise StorageError(
            f"{path} is a damaged or incomplete gzip file ({error}). Copy or download it again."
        ) from None


@contextmanager
def compressed(file: IO[bytes], path: Path) -> Iterator[IO[bytes]]:
    """Write to an open file, with the compression that its path asks for."""
    if path.suffix.lower() != ".gz":
        yield file
        return
    # With no name or time in the header, the same records always give the same bytes.
    with gzip.GzipFile("", "wb", _GZIP_LEVEL, file, mtime=0) as contents:
        yield cast(IO[bytes], contents)
