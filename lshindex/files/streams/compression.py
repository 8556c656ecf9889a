"""Compressed files. An input's compression is detected from its first bytes, and an output's from its extension."""

import gzip
import io
import re
import sys
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any, NamedTuple

from lshindex import lazy
from lshindex.errors import LshIndexError, StorageError
from lshindex.files.limits import BLOCK_BYTES
from lshindex.files.remote.address import Location

# The gzip command's level: Python's default, 9, is far slower for almost the same size.
_GZIP_LEVEL = 6
_ZSTD_WINDOW_LOG = 31
"""The longest window that zstd writes, 2 GiB with --long=31. By default, its decoder refuses one over 128 MiB."""
_BUFFER_BYTES = 1 << 16
"""The size of a decompressor's input and output buffers, which save a call to it for each line."""
_LONGEST_SIGNATURE = 10


class _Compression(NamedTuple):
    name: str
    suffixes: tuple[str, ...]
    signature: re.Pattern[bytes]


_COMPRESSIONS = (
    _Compression("gzip", (".gz",), re.compile(rb"\x1f\x8b")),
    # The second signature is that of a skippable frame, which pzstd writes first.
    _Compression("zstd", (".zst", ".zstd"), re.compile(rb"\x28\xb5\x2f\xfd|[\x50-\x5f]\x2a\x4d\x18")),
    # Plain text could start with "BZh", so the magic number of a bz2 block, or of the end, must follow.
    _Compression("bz2", (".bz2",), re.compile(rb"BZh[1-9](1AY&SY|\x17rE8P\x90)")),
    _Compression("xz", (".xz",), re.compile(rb"\xfd7zXZ\0")),
)
_BY_SUFFIX = {suffix: each for each in _COMPRESSIONS for suffix in each.suffixes}

# These are imported only when needed, since a Python built from source may lack bz2 and lzma.
bz2, lzma = lazy.module("bz2"), lazy.module("lzma")
zstd = lazy.module("compression.zstd" if sys.version_info >= (3, 14) else "backports.zstd")


class _ConcatenatedStreams(io.RawIOBase):
    """Decompresses a file of one or more compressed streams, as parallel compressors and `cat` produce.

    Python's own BZ2File and LZMAFile silently stop reading if the start of a later stream is damaged.
    """

    def __init__(self, file: IO[bytes], new_decoder: Callable[[], Any], error_type: type[Exception]) -> None:
        self._file, self._new_decoder, self._error_type = file, new_decoder, error_type
        self._decoder = new_decoder()

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        while True:
            data = b""
            if self._decoder.eof:
                if not (data := self._next_stream()):
                    return 0
                self._decoder = self._new_decoder()
            elif self._decoder.needs_input and not (data := self._file.read(_BUFFER_BYTES)):
                raise EOFError("it ends too soon")
            try:
                contents = self._decoder.decompress(data, min(len(buffer), BLOCK_BYTES))
            except self._error_type as error:
                raise OSError(str(error)) from None
            except MemoryError:
                raise OSError("not enough memory") from None
            if contents:
                buffer[: len(contents)] = contents
                return len(contents)

    def _next_stream(self) -> bytes:
        """Return the first bytes of the next stream, skipping any zeros that pad the previous one."""
        data: bytes = self._decoder.unused_data.lstrip(b"\0")
        while not data and (more := self._file.read(_BUFFER_BYTES)):
            data = more.lstrip(b"\0")
        return data


def _decompressing(name: str, file: IO[bytes]) -> Any:
    if name == "gzip":
        return gzip.GzipFile(fileobj=file)
    if name == "zstd":
        options = {zstd.DecompressionParameter.window_log_max: _ZSTD_WINDOW_LOG}
        streams = _ConcatenatedStreams(file, lambda: zstd.ZstdDecompressor(options=options), zstd.ZstdError)
    elif name == "bz2":
        streams = _ConcatenatedStreams(file, bz2.BZ2Decompressor, OSError)
    else:
        streams = _ConcatenatedStreams(file, lambda: lzma.LZMADecompressor(lzma.FORMAT_XZ), lzma.LZMAError)
    return io.BufferedReader(streams, _BUFFER_BYTES)


def _compressing(name: str, file: IO[bytes]) -> Any:
    if name == "gzip":  # with no name or time in the header, the same records always give the same bytes
        return gzip.GzipFile("", "wb", _GZIP_LEVEL, file, mtime=0)
    if name == "zstd":
        contents = zstd.ZstdFile(file, "wb", options={zstd.CompressionParameter.checksum_flag: 1})
        contents.write(b"")  # starts a frame, without which an output of no records would not be a zstd file
        return contents
    return bz2.BZ2File(file, "wb") if name == "bz2" else lzma.LZMAFile(file, "wb")


def names_compression(path: Location) -> bool:
    return path.suffix.lower() in _BY_SUFFIX


def format_suffix(path: Location) -> str:
    """Return the extension that names a file's format: ".jsonl" for "news.JSONL.gz"."""
    return (Path(path.stem) if names_compression(path) else path).suffix.lower()


@contextmanager
def decompressed(file: io.BufferedReader, path: Location) -> Iterator[IO[bytes]]:
    """Read the contents of an open file, whether it is compressed or not."""
    start = file.peek(_LONGEST_SIGNATURE)
    kind = next((each for each in _COMPRESSIONS if each.signature.match(start)), None)
    if kind is None:
        yield file
        return
    try:
        with _decompressing(kind.name, file) as contents:
            yield contents
    except (EOFError, zlib.error, OSError) as error:
        if isinstance(error, LshIndexError) or getattr(error, "errno", None):
            raise
        if "not enough memory" in str(error):
            raise StorageError(
                f"{path} was compressed with a long {kind.name} window, and there is not enough memory to unpack it. "
                "Allow more memory, or compress it again with the default settings."
            ) from None
        raise StorageError(
            f"{path} is a damaged or incomplete {kind.name} file ({error}). Copy or download it again."
        ) from None


@contextmanager
def compressed(file: IO[bytes], path: Location) -> Iterator[IO[bytes]]:
    """Write to an open file, with the compression that its path asks for. The file is left open."""
    if kind := _BY_SUFFIX.get(path.suffix.lower()):
        with _compressing(kind.name, file) as contents:
            yield contents
    else:
        yield file
