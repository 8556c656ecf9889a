"""Cutting plain lines of CSV into columns in a kernel, several times as fast as the csv module.

It takes only lines that leave no doubt, and the caller reads any others in the usual way.
"""

import codecs
from collections.abc import Iterator
from typing import IO

import numpy as np

from lshindex.batches import ragged
from lshindex.compiled.jit import kernel
from lshindex.hashing.elements import SLACK
from lshindex.ingest.texts import Texts

_QUOTE, _RETURN, _NEWLINE = b'"\r\n'
_FAILED = -1
_BLOCK_CHARACTERS = 1 << 20


def split_lines(text: IO[str], lines: np.ndarray, width: int, delimiter: str, *, quoted: bool) -> list[Texts] | None:
    """The columns of some lines, numbered from 1, or None unless each is a whole record of `width` cells."""
    return split_run(b"".join(_chosen(text, lines)), len(lines), width, delimiter, quoted=quoted)


def split_run(encoded: bytes, count: int, width: int, delimiter: str, *, quoted: bool) -> list[Texts] | None:
    """The same for `count` lines in UTF-8."""
    if codecs.BOM_UTF8 in encoded or not delimiter.isascii():  # the mark is to be dropped where it starts a line
        return None
    # The added line end stops every loop of the kernel.
    data = np.frombuffer(bytearray().join([encoded, b"\n", SLACK]), np.uint8)
    spans = np.empty((width, count, 2), np.int64)
    if not _split(data, len(encoded), ord(delimiter), quoted, spans):
        return None
    return [Texts(data, column) for column in spans]


def _chosen(text: IO[str], lines: np.ndarray) -> Iterator[bytes]:
    """Yield some lines in UTF-8, with their ends, a block at a time."""
    first = 1
    while len(lines) and (block := text.read(_BLOCK_CHARACTERS) + text.readline()):
        padded = np.frombuffer(bytearray().join([block.encode("utf-8", "surrogatepass"), SLACK]), np.uint8)
        data, following = padded[: -len(SLACK)], padded[1 : 1 - len(SLACK)]
        is_end = (data == _NEWLINE) | ((data == _RETURN) & (following != _NEWLINE))
        is_end[-1] = True
        starts = np.append(0, np.flatnonzero(is_end) + 1)
        own, lines = np.split(lines, [np.searchsorted(lines, first + len(starts) - 1)])
        yield ragged.take(starts, padded, own - first)[1].tobytes()
        first += len(starts) - 1


@kernel
def _split(data: np.ndarray, length: int, delimiter: int, quoted: bool, spans: np.ndarray) -> bool:
    """Fill `spans[column, row]` with the start and the end of each cell, and tell whether the lines fit."""
    at, width = 0, spans.shape[0]
    for row in range(spans.shape[1]):
        for column in range(width):
            if at > length:
                return False
            start = at
            if quoted and data[at] == _QUOTE:
                end, at = _unquote(data, at)
            else:
                while data[at] != delimiter and not _ends_line(data[at]):
                    at += 1
                end = at
            if end == _FAILED or not (_ends_line(data[at]) if column == width - 1 else data[at] == delimiter):
                return False
            spans[column, row, 0], spans[column, row, 1] = start, end
            at += 2 if data[at] == _RETURN and data[at + 1] == _NEWLINE else 1
    return at >= length


@kernel
def _unquote(data: np.ndarray, start: int) -> tuple[int, int]:
    """Move a quoted cell's text to `start`. Return where the text then ends, and the place after the closing quote."""
    end, at = start, start + 1
    while not _ends_line(data[at]):
        if data[at] == _QUOTE:
            at += 1
            if data[at] != _QUOTE:
                return end, at
        data[end] = data[at]
        end, at = end + 1, at + 1
    return _FAILED, at


@kernel
def _ends_line(byte: int) -> bool:
    return byte in (_NEWLINE, _RETURN)
