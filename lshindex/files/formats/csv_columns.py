"""The fast way to read CSV: a kernel splits regular records into cells, with no Python code for each row.

The kernel stops at a record with a misplaced quote or the wrong number of cells. The caller then reads on with the csv
module, which can also say what is wrong. pyarrow could not replace the kernel: it reports no line numbers, accepts text
after a closing quote, and costs a process 45 MB.
"""

from collections.abc import Iterator, Sequence
from typing import IO, NamedTuple

import numpy as np

from lshindex.batches import ragged
from lshindex.compiled.jit import inlined, kernel
from lshindex.compiled.types import Array, Out
from lshindex.files import limits
from lshindex.files.streams.decoding import MARK
from lshindex.hashing.elements import SLACK
from lshindex.ingest.texts import Texts, decoded, from_starts

_QUOTE, _RETURN, _NEWLINE, _SPACE, _TILDE = b'"\r\n ~'
_NO_QUOTE = -1
_BATCH_CHARACTERS = limits.BLOCK_BYTES
_SPECIAL = (MARK, "\ufeff", "\x1a")
"""An undecodable byte, a byte-order mark and the DOS end-of-file character each have a rule of their own."""


class Batch(NamedTuple):
    """The cells of some records in UTF-8, without their quotes. They lie end to end, each followed by a line break."""

    data: np.ndarray
    starts: np.ndarray
    """Where each cell starts, record by record, and where the last one's line break ends."""
    lines: np.ndarray
    """The line of the file on which each record starts."""
    width: int
    """The number of cells in a record."""
    has_line_breaks: bool
    """False if no cell has a line break of its own."""

    def column(self, position: int, records: np.ndarray | slice = np.s_[:]) -> Texts:
        """Return a view of one column, of all records or of some."""
        starts, ends = self.starts[position : -1 : self.width], self.starts[position + 1 :: self.width] - 1
        return Texts(self.data, np.column_stack([starts[records], ends[records]]))

    def joined(self, positions: Sequence[int], records: np.ndarray | slice = np.s_[:], separator: str = "\n") -> Texts:
        """Copy some columns, as one text for each record, with a separator between its cells."""
        cells = np.arange(0, len(self.starts) - 1, self.width)[records, None] + positions
        starts, data = ragged.take(self.starts, self.data, cells.ravel())
        data[starts[1:] - 1] = ord(separator)
        texts = from_starts(np.append(data, np.frombuffer(SLACK, np.uint8)), starts[:: len(positions)])
        texts.spans[:, 1] -= 1
        return texts


def batches(text: IO[str], line: int, width: int, delimiter: str, *, quoted: bool) -> Iterator[Batch | None]:
    """Split the rest of a file, which starts on `line`. None means that the csv module must take over."""
    rest, quote = b"", _QUOTE if quoted else _NO_QUOTE
    while more := text.read(_BATCH_CHARACTERS) + text.readline(limits.MAX_RECORD_BYTES + 1):
        rest += more.encode("utf-8", "surrogatepass")
        if len(rest) > limits.MAX_RECORD_BYTES or any(each in more for each in _SPECIAL):
            break
        source = np.frombuffer(bytearray(rest if rest.endswith(b"\n") else rest + b"\n"), np.uint8)
        out, most, at = np.empty_like(source), min(limits.BLOCK_ROWS, len(source) // width + 1), 0
        count = most
        while count == most:
            starts, lines = np.zeros(most * width + 1, np.int64), np.full(most + 1, line, np.int64)
            count, used = _split(source[at:], width, ord(delimiter), quote, out[at:], starts, lines)
            if count:
                starts, has_line_breaks = starts[: count * width + 1], lines[count] - lines[0] > count
                yield Batch(out[at : at + starts[-1]], starts, lines[:count].copy(), width, has_line_breaks)
            at, line = at + used, lines[count]
        if not at:
            break
        rest = rest[at:]  # either a record that goes on in the next read, or an irregular one, which will stop that
    if rest:
        yield None


@inlined
def _ends_line(byte: int) -> bool:
    return byte in (_NEWLINE, _RETURN)


@inlined
def _after_separator(source: np.ndarray, at: int) -> int:
    """Skip a delimiter or a line break, which has two bytes if it is CRLF."""
    return at + 2 if source[at] == _RETURN and source[at + 1] == _NEWLINE else at + 1


@kernel
def _split(
    source: Array[np.uint8],
    width: int,
    delimiter: int,
    quote: int,
    out: Out[Array[np.uint8]],
    starts: Out[Array[np.int64]],
    lines: Out[Array[np.int64]],
) -> tuple[int, int]:
    """Copy out the cells of whole, regular records, as in `Batch`. Return their number, and the bytes that they took.

    `source` ends in LF, and starts on the line `lines[0]`. Empty lines are skipped. The entry of `lines` after the last
    record's is set to the line on which the rest of `source` starts.
    """
    at = end = count = 0
    while at < len(source) and count < len(lines) - 1:
        if _ends_line(source[at]):
            at = _after_separator(source, at)
            lines[count] += 1
            continue
        record, line = at, lines[count]
        for column in range(width):
            if source[at] == quote:
                at += 1
                while source[at] != quote or source[at + 1] == quote:
                    if at == len(source) - 1:
                        return count, record
                    line += source[at] == _NEWLINE or (source[at] == _RETURN and source[at + 1] != _NEWLINE)
                    out[end] = source[at]
                    at, end = at + 1 + (source[at] == quote), end + 1
                at += 1
            else:
                while source[at] != delimiter and not _ends_line(source[at]):
                    out[end] = source[at]
                    at, end = at + 1, end + 1
            if not (_ends_line(source[at]) if column == width - 1 else source[at] == delimiter):
                return count, record
            out[end] = _NEWLINE
            at, end = _after_separator(source, at), end + 1
            starts[count * width + column + 1] = end
        count += 1
        lines[count] = line + 1
    return count, at


def is_ordinary(column: Texts, name: str, *, as_keys: bool) -> bool:
    """Tell whether no cell is blank or repeats the column's name, and, `as_keys`, none has spaces around it."""
    starts, ends = column.spans.T
    # Decode only the cells that have something other than visible ASCII at an edge, or that may be the name.
    # An empty cell is among them, since it starts with the line break that follows it.
    edges = column.data[np.stack([starts, ends - 1]) if as_keys else starts[None]]
    suspect = ((edges <= _SPACE) | (edges > _TILDE)).any(axis=0)
    if encoded := name.encode("utf-8", "surrogatepass"):
        suspect |= (ends - starts == len(encoded)) & (edges[0] == encoded[0])
    cells = decoded(Texts(column.data, column.spans[suspect]))
    stripped = list(map(str.strip, cells))
    return all(stripped) and name not in cells and (stripped == cells or not as_keys)


def may_hold_rows(batch: Batch, delimiter: str, *, skip_prose: bool) -> np.ndarray:
    """Return the records in which a quoted cell may have swallowed whole rows.

    Such a cell has a delimiter and a line break. If it is in column i, counted from 0, then at least i delimiters
    follow its first line break. With `skip_prose`, a delimiter that has a space after it is not counted among those.
    """
    data, delimiters = batch.data, np.flatnonzero(batch.data == ord(delimiter))
    cells = np.flatnonzero(np.diff(np.searchsorted(delimiters, batch.starts)))
    if skip_prose:
        delimiters = delimiters[data[delimiters + 1] != _SPACE]
    breaks = np.flatnonzero((data == _NEWLINE) | (data == _RETURN))
    first_break, ends = breaks[np.searchsorted(breaks, batch.starts[cells])], batch.starts[cells + 1] - 1
    later = np.searchsorted(delimiters, ends) - np.searchsorted(delimiters, first_break)
    suspects = cells[(first_break < ends) & (later >= cells % batch.width)]
    return np.flatnonzero(np.bincount(suspects // batch.width))
