"""Writing lines of JSON or CSV without a step in Python for each row, or for each ordinary text.

Every value of a column is spelled once, with the punctuation around it, and a kernel copies the spellings into lines.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import IO, Any, NamedTuple

import numpy as np
import orjson

from lshindex.batches import ragged
from lshindex.compiled.jit import kernel
from lshindex.hashing.elements import SLACK, pack_bytes
from lshindex.ingest.texts import Texts, decoded, from_starts, from_strings
from lshindex.threads import in_order

_WRITTEN_BYTES, _WRITTEN_ROWS = 8 << 20, 1 << 13
"""The most in one write. The rows are few enough that their working arrays stay in the CPU's cache."""
_SURROGATE_FIRST, _SURROGATE_SECOND = 0xED, 0xA0
"""A lone surrogate, which must be escaped, starts with the first byte and then one that is at least the second."""


class Syntax(NamedTuple):
    """How a format spells values. A text with no special byte is itself, between quotes if there are any."""

    spell: Callable[[Any], bytes]
    """Spells any one value."""
    quote: bytes
    special: bytes
    special_first: bytes
    """Bytes that are special only at the start of a text."""


class Spellings(NamedTuple):
    """Those of one column, end to end."""

    starts: np.ndarray
    data: np.ndarray
    of_value: np.ndarray
    """The number of each value's spelling, and last that of null's, which the place -1 therefore picks."""


def spell_column(values: list[Any] | np.ndarray | Texts, syntax: Syntax, before: bytes, after: bytes) -> Spellings:
    """Spell some values, each with `before` and `after` around it."""
    if isinstance(values, list) and set(map(type, values)) == {str}:
        values = from_strings(values)
    quote, others = b"", np.zeros(0, np.int64)
    if isinstance(values, Texts):
        plain, quote = values, syntax.quote
        is_special = np.zeros(len(plain.spans), np.bool_)
        _find_special(plain.data, plain.spans, _among(syntax.special), _among(syntax.special_first), is_special)
        others = np.flatnonzero(is_special)
    else:
        plain = _numbers(values) if isinstance(values, np.ndarray) else _packed(list(map(syntax.spell, values)))
    rest = _packed(list(map(syntax.spell, [*decoded(Texts(plain.data, plain.spans[others])), None])))
    of_value = np.arange(len(plain.spans) + 1)
    of_value[np.append(others, -1)] = len(plain.spans) + np.arange(len(rest.spans))
    starts, data = zip(framed(plain, before + quote, quote + after), framed(rest, before, after), strict=True)
    return Spellings(ragged.join_starts(starts), np.concatenate(data), of_value)


def write_lines(output: IO[bytes], columns: Sequence[Spellings], places: Sequence[np.ndarray], workers: int) -> None:
    """For each column, `places` says which value each row has."""
    starts = ragged.join_starts([column.starts for column in columns])
    data = np.concatenate([*(column.data for column in columns), np.frombuffer(SLACK, np.uint8)])
    firsts = np.cumsum([0, *(len(column.starts) - 1 for column in columns[:-1])])
    longest_row = sum(int(np.diff(column.starts).max()) for column in columns)

    def lines(rows: slice) -> bytes:
        pieces = np.column_stack([column.of_value[own[rows]] for column, own in zip(columns, places, strict=True)])
        return ragged.take(starts, data, (pieces + firsts).ravel())[1].tobytes()

    with in_order(lines, row_slices(len(places[0]), longest_row), workers) as parts:
        for part in parts:
            output.write(part)


def row_slices(rows: int, longest_row: int) -> Iterator[slice]:
    """Cut some rows into the parts that are written at once."""
    step = min(_WRITTEN_BYTES // (longest_row + 1) + 1, _WRITTEN_ROWS)
    return (slice(start, start + step) for start in range(0, rows, step))


def framed(texts: Texts, before: bytes, after: bytes) -> tuple[np.ndarray, np.ndarray]:
    """Lay texts end to end, each between `before` and `after`. Return where each starts, and the bytes."""
    starts = ragged.starts_from(texts.spans[:, 1] - texts.spans[:, 0] + len(before) + len(after))
    data = np.empty(starts[-1], np.uint8)
    _frame(texts.data, texts.spans, np.frombuffer(before, np.uint8), np.frombuffer(after, np.uint8), data)
    return starts, data


def _packed(spellings: list[bytes]) -> Texts:
    return from_starts(*pack_bytes(spellings))


def _numbers(numbers: np.ndarray) -> Texts:
    """Spell them as one JSON array, and cut that at its commas."""
    listed = orjson.dumps(np.ascontiguousarray(numbers), option=orjson.OPT_SERIALIZE_NUMPY)
    data = np.frombuffer(bytearray(listed), np.uint8)
    cuts = np.concatenate([[0], np.flatnonzero(data == ord(",")), [len(data) - 1]])
    return Texts(data, np.column_stack([cuts[:-1] + 1, cuts[1:]])[: len(numbers)])


def _among(members: bytes) -> np.ndarray:
    """A table that tells whether a byte is one of some."""
    return np.isin(np.arange(256), list(members))


@kernel
def _find_special(data: np.ndarray, spans: np.ndarray, special: np.ndarray, first: np.ndarray, out: np.ndarray) -> None:
    for row in range(len(spans)):
        start, end = spans[row, 0], spans[row, 1]
        found = start < end and first[data[start]]
        for at in range(start, end):
            found |= special[data[at]] or (data[at] == _SURROGATE_FIRST and data[at + 1] >= _SURROGATE_SECOND)
        out[row] = found


@kernel
def _frame(data: np.ndarray, spans: np.ndarray, before: np.ndarray, after: np.ndarray, out: np.ndarray) -> None:
    end = 0
    for row in range(len(spans)):
        end = _copy(before, 0, len(before), out, end)
        end = _copy(data, spans[row, 0], spans[row, 1], out, end)
        end = _copy(after, 0, len(after), out, end)


@kernel
def _copy(source: np.ndarray, start: int, stop: int, out: np.ndarray, end: int) -> int:
    for at in range(stop - start):
        out[end + at] = source[start + at]
    return end + stop - start
