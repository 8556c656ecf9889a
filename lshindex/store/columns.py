"""The fields that are stored with rows: their columns in a segment, and the index's list of their names.

The part of a segment that holds the columns is its **section**. docs/format.md gives the layout.

An index remembers each name that it has stored, with the kinds of its values, even after those records are deleted. So
a filter that was valid stays valid. For example, a filter that expires old records still works once it has emptied the
index.
"""

import bisect
import itertools
import struct
from collections.abc import Collection, Sequence
from typing import Any, NamedTuple

import numpy as np

from lshindex.batches.keys import Keys, decode_keys, key_order, take_keys
from lshindex.batches.ragged import starts_from
from lshindex.batches.rows import Rows
from lshindex.batches.values import FROM_NUMBER, KIND_NAMES, FieldValues, Kind, Values, absent_values, join_values
from lshindex.errors import InvalidTypeError, InvalidValueError, brief
from lshindex.search.stored_fields import HEAD_WORDS, hash_of_name
from lshindex.store.manifest import DamageError, FieldKinds, Manifest

MAX_NAMES = 256
"""In a batch, each name takes 17 bytes a row, even in rows that lack it. This limit keeps that to about 4 KB."""
MAX_NAME_BYTES = 255
MAX_VALUE_BYTES = 1 << 20
MAX_RECORD_BYTES = 4 << 20
"""The limit on all the texts of one record together. Merges copy them, so large files do not belong in an index."""

_COUNT, _HEAD = struct.Struct("<q"), struct.Struct(f"<{HEAD_WORDS}q")
_TEXT = int(Kind.TEXT)
_ALL_BUT_SIGN = (1 << 63) - 1


def encode_section(parts: Sequence[FieldValues], lengths: Sequence[int]) -> bytes:
    """Encode the fields of one segment. `lengths` has each part's number of rows. Without fields, return no bytes."""
    firsts = [0, *itertools.accumulate(lengths)]
    pieces: dict[str, list[tuple[int, Values]]] = {}
    for part, first in zip(parts, firsts, strict=False):
        for name, values in part.items():
            if np.count_nonzero(values.kinds):
                pieces.setdefault(name, []).append((first, values))
    bodies: list[Any] = []
    heads, offset = [], _COUNT.size + _HEAD.size * len(pieces)
    for name in sorted(pieces):
        cells, rows = _cells(pieces[name], firsts[-1])
        encoded_name = name.encode("utf-8", "surrogatepass")
        starts = cells.starts if len(cells.data) else cells.starts[:0]
        small = np.concatenate([_order(cells), rows, starts]).astype(np.uint32)
        body = [cells.numbers.tobytes(), small.tobytes(), cells.kinds.tobytes(), cells.data.ravel().data, encoded_name]
        size = sum(map(len, body))  # the texts may be large, so they are copied only once more, at the end
        heads.append(_HEAD.pack(hash_of_name(name), offset, len(cells.kinds), len(cells.data), len(encoded_name)))
        bodies += [*body, bytes(-size % 8)]
        offset += size + -size % 8
    return b"".join([_COUNT.pack(len(heads)), *heads, *bodies]) if heads else b""


def _cells(pieces: list[tuple[int, Values]], total: int) -> tuple[Values, np.ndarray]:
    """Return a column's cells, and their rows if it is sparse. A piece is a start row and its values."""
    joined = join_values([values for _, values in pieces])
    present = np.flatnonzero(joined.kinds)
    if len(joined.kinds) == total <= 2 * len(present):
        return joined, present[:0]
    rows = np.concatenate([first + np.flatnonzero(values.kinds) for first, values in pieces])
    starts = np.append(joined.starts[present], len(joined.data))
    cells = Values(joined.kinds[present], joined.numbers[present], starts, joined.data)
    return (_spread(cells, rows, total), rows[:0]) if total <= 2 * len(rows) else (cells, rows)


def _spread(cells: Values, rows: np.ndarray, total: int) -> Values:
    """Expand a sparse column, whose cells belong to some ascending rows, to a value for each of `total` rows."""
    kinds, numbers, lengths, _ = absent_values(total)
    kinds[rows], numbers[rows], lengths[rows] = cells.kinds, cells.numbers, np.diff(cells.starts)
    return Values(kinds, numbers, starts_from(lengths[:total]), cells.data)


def _order(cells: Values) -> np.ndarray:
    """Return the numbers of a column's cells, sorted by kind and then by value."""
    if len(cells.kinds) == 1:  # a fast path for a single add, where NumPy's overhead dominates
        return np.zeros(1, np.int64)
    # A float's bits are a sign and a magnitude. With the sign applied, they sort as the floats do.
    negative = (cells.kinds == Kind.FLOAT) & (cells.numbers < 0)
    sort_keys = np.where(negative, -(cells.numbers & _ALL_BUT_SIGN), cells.numbers)
    if len(texts := np.flatnonzero(cells.kinds == Kind.TEXT)):
        starts = np.append(cells.starts[texts], len(cells.data))
        sort_keys[texts[key_order(Keys(starts, cells.data))]] = np.arange(len(texts))
    return np.lexsort((sort_keys, cells.kinds))


class Column(NamedTuple):
    """The arrays of a stored column. They are memory views, from which one item is read much faster than from NumPy."""

    numbers: memoryview
    rows: memoryview
    """Empty unless the column is sparse."""
    starts: memoryview
    """The offsets into `texts`. Empty if `texts` is."""
    kinds: memoryview
    texts: memoryview


class Section:
    """The fields of a stored segment. It points into the segment's bytes, and validates them as it reads."""

    def __init__(self, data: np.ndarray, rows: int, segment_id: int) -> None:
        self._rows, self._id = rows, segment_id
        self.columns: dict[str, Column] = {}
        self.size = 0
        """The offset at which the last column ends."""
        try:
            for number in range(_COUNT.unpack_from(data.data)[0] if len(data) else 0):
                self._locate(data.data, *_HEAD.unpack_from(data.data, _COUNT.size + number * _HEAD.size))
        except (struct.error, ValueError):
            raise self.damage() from None

    def damage(self) -> DamageError:
        return DamageError(f"segment {self._id:x} has fields that cannot be read")

    def _locate(self, data: memoryview, name_hash: int, offset: int, cells: int, text: int, encoded_name: int) -> None:
        sizes = (8 * cells, 4 * cells, 4 * cells * (cells < self._rows), 4 * (cells + 1) * (text > 0), cells, text)
        ends = list(itertools.accumulate((*sizes, encoded_name), initial=offset))
        if min(offset, text, encoded_name) < 0 or offset % 8 or not 0 < cells <= self._rows or ends[-1] > len(data):
            raise self.damage()
        numbers, _, rows, starts, kinds, texts, name = (data[start:end] for start, end in itertools.pairwise(ends))
        if hash_of_name(decoded := str(name, "utf-8", "surrogatepass")) != name_hash:
            raise self.damage()
        self.columns[decoded] = Column(numbers.cast("q"), rows.cast("I"), starts.cast("I"), kinds, texts)
        self.size = ends[-1]

    def record(self, row: int) -> dict[str, Any]:
        record = {}
        try:
            for name, (numbers, rows, starts, kinds, texts) in self.columns.items():
                cell = row
                if rows and ((cell := bisect.bisect_left(rows, row)) == len(rows) or rows[cell] != row):
                    continue
                if (kind := kinds[cell]) == _TEXT:
                    text = texts[starts[cell] : starts[cell + 1]] if starts else b""
                    record[name] = str(text, "utf-8", "surrogatepass")
                elif kind:
                    record[name] = FROM_NUMBER[kind](numbers[cell])
        except (ValueError, IndexError, OverflowError):
            raise self.damage() from None
        return record

    def cells_at(self, name: str, wanted: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the kinds and the numbers of some rows' values in a field, which the segment need not have."""
        if name not in self.columns:
            return absent_values(len(wanted))[:2]
        numbers, rows, _, kinds, _ = map(np.asarray, self.columns[name])
        if not len(rows):
            return kinds[wanted], numbers[wanted]
        cells = np.minimum(rows.searchsorted(wanted.astype(rows.dtype)), len(rows) - 1)
        return kinds[cells] * (rows[cells] == wanted), numbers[cells] * (rows[cells] == wanted)

    def values(self, name: str) -> Values:
        """Return a field's value for every row. The arrays may be views of the segment."""
        numbers, rows, starts, kinds, texts = map(np.asarray, self.columns[name])
        starts = starts.astype(np.int64) if len(starts) else np.zeros(len(kinds) + 1, np.int64)
        lengths, rows = np.diff(starts), rows.astype(np.int64)
        if starts[0] or starts[-1] != len(texts) or lengths.min() < 0 or lengths[kinds != _TEXT].any():
            raise self.damage()
        if (rows >= self._rows).any() or (np.diff(rows) <= 0).any():
            raise self.damage()
        cells = Values(kinds, numbers, starts, texts)
        return _spread(cells, rows, self._rows) if len(rows) else cells


# The index's list of fields, and the limits on them


def require_names(names: Collection[object]) -> None:
    """Raise an error if a name is not a valid field name, or if there are too many for one index."""
    for name in names:
        if not isinstance(name, str):
            raise InvalidTypeError(f"A field's name must be a str, not the {type(name).__name__} {brief(name)}.")
        if not 0 < len(name.encode("utf-8", "surrogatepass")) <= MAX_NAME_BYTES:
            raise InvalidValueError(f"A field's name must have 1 to {MAX_NAME_BYTES} bytes. Rename {brief(name)}.")
    if len(names) > MAX_NAMES:
        raise InvalidValueError(
            f"An index can have {MAX_NAMES} names of fields, and {brief(list(names)[MAX_NAMES])} would be one more. "
            "Store fewer fields, or put what varies in one field, such as a JSON text."
        )


def require_format(manifest: Manifest, index_name: str) -> None:
    if manifest.format == 1:
        raise InvalidValueError(
            f"{index_name} has format 1, which cannot store fields. Run compact on it first, which upgrades it."
        )


def kinds_in(values: Values) -> frozenset[Kind]:
    """Return the kinds of value that occur in a column, apart from ABSENT."""
    codes = values.kinds.tobytes()
    return frozenset(kind for kind in Kind if kind and kind in codes)


def admit_fields(manifest: Manifest, parts: Sequence[Rows], index_name: str) -> FieldKinds:
    """Return the index's field kinds as they will be once some rows are added. Raise an error if a limit is passed."""
    known = dict(manifest.field_kinds)
    for part in parts:
        for name, values in part.fields.items():
            if kinds := kinds_in(values):
                known[name] = kinds.union(known.get(name, ()))
        _require_sizes(part)
    if len(known) > len(manifest.field_kinds):
        require_format(manifest, index_name)
        require_names(known)
    return known


def _require_sizes(rows: Rows) -> None:
    if sum([len(values.data) for values in rows.fields.values()]) <= MAX_VALUE_BYTES:
        return
    lengths = {name: np.diff(values.starts) for name, values in rows.fields.items()}
    limited = [(f"The field {name!r}", each, MAX_VALUE_BYTES) for name, each in lengths.items()]
    for what, sizes, limit in (
        *limited,
        ("The text in the fields", np.add.reduce([*lengths.values()]), MAX_RECORD_BYTES),
    ):
        if len(over := np.flatnonzero(sizes > limit)[:1]):
            raise InvalidValueError(
                f"{what} of the key {brief(decode_keys(take_keys(rows.keys, over))[0])} has {sizes[over[0]]:,} bytes, "
                f"which is over the limit of {limit >> 20} MiB. Store a part of it, or a path that leads to it."
            )


def described(known: FieldKinds) -> dict[str, list[str]]:
    """Return the field names in order, each with the names of its kinds, for `Index.info`."""
    return {name: [KIND_NAMES[kind] for kind in sorted(known[name])] for name in sorted(known)}
