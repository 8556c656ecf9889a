"""Compressed files. An input is known by its first bytes, and an output by its extension."""

import gzip
import io
import re
import sys
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any, NamedTuple

from lshindex.errors import LshIndexError, StorageError
from lshindex.files.limits import BLOCK_BYTES
from lshindex.files.remote.address import Location

# The gzip command's level: Python's default, 9, is far slower for almost the same size.
_GZIP_LEVEL = 6
_ZSTD_WINDOW_LOG = 31
"""The longest window that zstd writes, 2 GiB with --long=31. Left alone, its decoder stops at 128 MiB."""
_BUFFER_BYTES = 1 << 16
"""A decoder is fed and read this much at a time, so that each line does not cost a call into it."""
_LONGEST_SIGNATURE = 10


class _Compression(NamedTuple):
    name: str
    suffixes: tuple[str, ...]
    signature: re.Pattern[bytes]
    read: Callable[[IO[bytes]], Any]
    write: Callable[[IO[bytes]], Any]


class _Streams(io.RawIOBase):
    """The contents of compressed streams that follow one another, as parallel compressors and `cat` make them.

    Python's own BZ2File and LZMAFile take a later stream that starts badly for the end of the file, in silence.
    """

    def __init__(self, file: IO[bytes], new_decoder: Callable[[], Any], fault: type[Exception]) -> None:
        self._file, self._new_decoder, self._fault = file, new_decoder, fault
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
            except self._fault as error:
                raise OSError(str(error)) from None
            except MemoryError:
                raise OSError("not enough memory") from None
            if contents:
                buffer[: len(contents)] = contents
                return len(contents)

    def _next_stream(self) -> bytes:
        """Return the first bytes of the next stream, past any zeros that pad the last."""
        data: bytes = self._decoder.unused_data.lstrip(b"\0")
        while not data and (more := self._file.read(_BUFFER_BYTES)):
            data = more.lstrip(b"\0")
        return data


def _streams(file: IO[bytes], new_decoder: Callable[[], Any], fault: type[Exception]) -> IO[bytes]:
    return io.BufferedReader(_Streams(file, new_decoder, fault), _BUFFER_BYTES)


def _read_gzip(file: IO[bytes]) -> Any:
    return gzip.GzipFile(fileobj=file)


def _write_gzip(file: IO[bytes]) -> Any:
    # With no name or time in the header, the same records always give the same bytes.
    return gzip.GzipFile("", "wb", _GZIP_LEVEL, file, mtime=0)


# The other libraries load only when needed: a Python that was built by hand may lack bz2 and lzma.
def _zstd() -> Any:
    if sys.version_info >= (3, 14):
        from compression import zstd
    else:
        from backports import zstd
    return zstd


def _read_zstd(file: IO[bytes]) -> Any:
    zstd = _zstd()
    options = {zstd.DecompressionParameter.window_log_max: _ZSTD_WINDOW_LOG}
    return _streams(file, lambda: zstd.ZstdDecompressor(options=options), zstd.ZstdError)


def _write_zstd(file: IO[bytes]) -> Any:
    zstd = _zstd()
    contents = zstd.ZstdFile(file, "wb", options={zstd.CompressionParameter.checksum_flag: 1})
    contents.write(b"")  # starts a frame, without which an output of no records would not be a zstd file
    return contents


def _read_bz2(file: IO[bytes]) -> Any:
    import bz2

    return _streams(file, bz2.BZ2Decompressor, OSError)


def _write_bz2(file: IO[bytes]) -> Any:
    import bz2

    return bz2.BZ2File(file, "wb")


def _read_xz(file: IO[bytes]) -> Any:
    import lzma

    return _streams(file, lambda: lzma.LZMADecompressor(lzma.FORMAT_XZ), lzma.LZMAError)


def _write_xz(file: IO[bytes]) -> Any:
    import lzma

    return lzma.LZMAFile(file, "wb")


_COMPRESSIONS = (
    _Compression("gzip", (".gz",), re.compile(rb"\x1f\x8b"), _read_gzip, _write_gzip),
    # The second signature starts one of the sixteen kinds of frame to skip, such as pzstd writes first.
    _Compression(
        "zstd", (".zst", ".zstd"), re.compile(rb"\x28\xb5\x2f\xfd|[\x50-\x5f]\x2a\x4d\x18"), _read_zstd, _write_zstd
    ),
    # "BZh" could start a text, so the mark of the first block, or of the end, must follow.
    _Compression("bz2", (".bz2",), re.compile(rb"BZh[1-9](1AY&SY|\x17rE8P\x90)"), _read_bz2, _write_bz2),
    _Compression("xz", (".xz",), re.compile(rb"\xfd7zXZ\0"), _read_xz, _write_xz),
)
_BY_SUFFIX = {suffix: each for each in _COMPRESSIONS for suffix in each.suffixes}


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
        with kind.read(file) as contents:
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
        with kind.write(file) as contents:
            yield contents
    else:
        yield file
