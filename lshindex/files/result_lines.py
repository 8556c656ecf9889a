"""Writing results as lines of JSON or CSV, without a step in Python for each row or for each ordinary text.

Each value of a column is formatted once. A kernel then copies these cells into lines, with the punctuation between.
"""

import json
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from typing import IO, Any, NamedTuple

import numpy as np
import orjson

from lshindex.batches import ragged
from lshindex.compiled.jit import kernel
from lshindex.compiled.machine import address_of, copy_bytes
from lshindex.compiled.types import Array, Matrix, Out
from lshindex.files.cell_scan import LEAST_PLAIN_FLOAT
from lshindex.files.formats.formulas import SIGNS, SPACES
from lshindex.files.formats.result_values import as_text
from lshindex.files.formats.table import is_number
from lshindex.hashing.elements import pack_bytes
from lshindex.ingest.texts import Texts, decoded, from_starts, from_strings, join_texts
from lshindex.threads import all_at_once, in_order

_WRITTEN_BYTES, _WRITTEN_ROWS = 8 << 20, 1 << 13
"""The most in one write. The rows are few enough that their working arrays stay in the CPU's cache."""
_SURROGATE_FIRST, _SURROGATE_SECOND = 0xED, 0xA0
"""A lone surrogate, which must be escaped, starts with the first byte and then one that is at least the second."""
_FORMULA_LEADS = bytes(character.encode()[0] for character in SIGNS + SPACES)
"""The first byte of each sign that starts a formula, and of each kind of space that could come before one."""


class Syntax(NamedTuple):
    """How a format writes values. A text with no special byte is written as it is, between `quote`s."""

    format: Callable[[Any], bytes]
    """Formats any one value."""
    quote: bytes
    special: bytes
    special_first: bytes
    """Bytes that are special only at the start of a text."""
    delimiter: bytes | None = None
    """None for JSON, where each line has the names, and there is no header."""

    def punctuation(self, names: Sequence[str]) -> list[tuple[bytes, bytes]]:
        """Return what comes before and after the value of each column."""
        if self.delimiter is None:
            before = [(b"," if at else b"{") + self.format(name) + b":" for at, name in enumerate(names)]
        else:
            before = [b"", *[self.delimiter] * (len(names) - 1)]
        after = [*[b""] * (len(names) - 1), b"}\n" if self.delimiter is None else b"\r\n"]
        return list(zip(before, after, strict=True))

    def header(self, names: Sequence[str]) -> bytes:
        return b"" if self.delimiter is None else next(self.lines(names, [names]))

    def lines(self, names: Sequence[str], rows: Iterable[Sequence[Any]]) -> Iterator[bytes]:
        """Format rows one by one, in Python."""
        around = self.punctuation(names)
        for row in rows:
            yield b"".join(
                [before + self.format(value) + after for value, (before, after) in zip(row, around, strict=True)]
            )


def _json_value(value: Any) -> bytes:
    try:
        # Each result of orjson has a kilobyte or more of spare room, which a plain copy gives back.
        return memoryview(orjson.dumps(value, default=as_text)).tobytes()
    except orjson.JSONEncodeError:  # a lone surrogate, or an integer of over 64 bits
        return json.dumps(value, separators=(",", ":"), default=as_text).encode()


def _csv_cell(value: Any, delimiter: str) -> bytes:
    """Format a CSV cell. A text that a spreadsheet would run as a formula gets a leading apostrophe."""
    if type(value) in (int, float):
        return str(value).encode()
    text = as_text(value)
    if text.lstrip(SPACES).startswith(tuple(SIGNS)) and not is_number(text):
        text = "'" + text
    if delimiter in text or '"' in text or "\n" in text or "\r" in text:
        text = '"' + text.replace('"', '""') + '"'
    return text.encode("utf-8", "backslashreplace")


JSON_LINES = Syntax(_json_value, quote=b'"', special=b'"\\' + bytes(range(ord(" "))), special_first=b"")
CSV = Syntax(partial(_csv_cell, delimiter=","), b"", b',"\r\n', _FORMULA_LEADS, delimiter=b",")
TSV = Syntax(partial(_csv_cell, delimiter="\t"), b"", b'\t"\r\n', _FORMULA_LEADS, delimiter=b"\t")


def _format_column(values: list[Any] | np.ndarray | Texts, syntax: Syntax) -> Texts:
    """Make a cell of each value: the ordinary ones in bulk, and the others one by one.

    One more cell follows, for null, so that the position -1 selects it.
    """
    if isinstance(values, list) and set(map(type, values)) == {str}:
        values = from_strings(values)
    if isinstance(values, Texts):
        is_special = np.zeros(len(values.spans), np.bool_)
        _find_special(values.data, values.spans, _among(syntax.special), _among(syntax.special_first), is_special)
        plain = from_starts(*_joined([values], [(syntax.quote, syntax.quote)])) if syntax.quote else values
        others = np.flatnonzero(is_special)
        unusual: list[Any] = decoded(Texts(values.data, values.spans[others]))
    elif isinstance(values, np.ndarray):
        # Unlike Python, orjson may write a small float without an exponent.
        plain, others = _numbers(values), np.flatnonzero((values > 0) & (values < LEAST_PLAIN_FLOAT))
        unusual = values[others].tolist()
    else:
        plain, others, unusual = _packed(list(map(syntax.format, values))), np.zeros(0, np.int64), []
    data, spans = join_texts([plain, _packed(list(map(syntax.format, [None, *unusual])))])
    count = len(plain.spans) + 1
    spans[others] = spans[count:]
    return Texts(data, spans[:count])


def write_lines(
    output: IO[bytes],
    syntax: Syntax,
    names: Sequence[str],
    values: Sequence[list[Any] | np.ndarray | Texts],
    positions: Sequence[np.ndarray],
    workers: int,
) -> None:
    """Write the rows of some columns, each of which has a name, values and positions as in `Column`."""
    around = syntax.punctuation(names)
    columns = all_at_once(partial(_format_column, syntax=syntax), list(values), workers)
    longest_row = sum(int((spans[:, 1] - spans[:, 0]).max()) for _, spans in columns) + sum(map(len, names))

    def lines(rows: slice) -> bytes:
        cells = [Texts(data, spans.take(own[rows], 0)) for (data, spans), own in zip(columns, positions, strict=True)]
        return _joined(cells, around)[0].tobytes()

    with in_order(lines, row_slices(len(positions[0]), longest_row), workers) as parts:
        for part in parts:
            output.write(part)


def row_slices(rows: int, longest_row: int) -> Iterator[slice]:
    """Cut some rows into the parts that are written at once."""
    step = min(_WRITTEN_BYTES // (longest_row + 1) + 1, _WRITTEN_ROWS)
    return (slice(start, start + step) for start in range(0, rows, step))


def _joined(columns: Sequence[Texts], around: Sequence[tuple[bytes, bytes]]) -> tuple[np.ndarray, np.ndarray]:
    """Join each row's cells, with some bytes before and after each. Return the rows end to end, and their offsets."""
    lengths = np.full(len(columns[0].spans), sum(len(before + after) for before, after in around))
    for _, spans in columns:
        lengths += spans[:, 1] - spans[:, 0]
    starts = ragged.starts_from(lengths)
    out, ends = np.empty(starts[-1], np.uint8), starts[:-1].copy()
    for (data, spans), (before, after) in zip(columns, around, strict=True):
        _append(data, spans, np.frombuffer(before, np.uint8), np.frombuffer(after, np.uint8), out, ends)
    return out, starts


def _packed(cells: list[bytes]) -> Texts:
    return from_starts(*pack_bytes(cells))


def _numbers(numbers: np.ndarray) -> Texts:
    """Format numbers as one JSON array, and split that at its commas."""
    listed = orjson.dumps(np.ascontiguousarray(numbers), option=orjson.OPT_SERIALIZE_NUMPY)
    data = np.frombuffer(bytearray(listed), np.uint8)
    cuts = np.concatenate([[0], np.flatnonzero(data == ord(",")), [len(data) - 1]])
    return Texts(data, np.column_stack([cuts[:-1] + 1, cuts[1:]])[: len(numbers)])


def _among(members: bytes) -> np.ndarray:
    """Make a look-up table that tells whether a byte is among the members."""
    return np.isin(np.arange(256), list(members))


@kernel
def _find_special(
    data: Array[np.uint8],
    spans: Matrix[np.int64],
    special: Array[np.bool_],
    first: Array[np.bool_],
    out: Out[Array[np.bool_]],
) -> None:
    for row in range(len(spans)):
        start, end = spans[row, 0], spans[row, 1]
        found = start < end and first[data[start]]
        for at in range(start, end):
            found |= special[data[at]] or (data[at] == _SURROGATE_FIRST and data[at + 1] >= _SURROGATE_SECOND)
        out[row] = found


@kernel
def _append(
    data: Array[np.uint8],
    spans: Matrix[np.int64],
    before: Array[np.uint8],
    after: Array[np.uint8],
    out: Out[Array[np.uint8]],
    ends: Out[Array[np.int64]],
) -> None:
    """Append a cell, between `before` and `after`, to each row of `out`. `ends` has where each row ends so far."""
    for row in range(len(spans)):
        target, length = address_of(out) + ends[row], spans[row, 1] - spans[row, 0]
        copy_bytes(target, address_of(before), len(before))
        copy_bytes(target + len(before), address_of(data) + spans[row, 0], length)
        if len(after):
            copy_bytes(target + len(before) + length, address_of(after), len(after))
        ends[row] += len(before) + length + len(after)
