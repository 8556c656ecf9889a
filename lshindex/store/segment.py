"""The layout of a segment: the arrays of its rows, end to end, and then its tables if it has them inside it."""

import array
import functools
import itertools
import math
import struct
from collections.abc import Callable, Collection, Hashable, Iterable, Iterator
from typing import Any, NamedTuple, TypeVar

import numpy as np

from lshindex import system
from lshindex.batches.keys import Keys, take_keys
from lshindex.batches.rows import Rows, Sets, take_sets
from lshindex.hashing.weights import GREATEST_WEIGHT, LEAST_WEIGHT
from lshindex.search.plan import BANDS
from lshindex.search.registers import CACHE_LINE
from lshindex.search.tables.layout import (
    BAND_TABLE,
    EVERY_HASH,
    KEY_TABLE,
    LIST_TABLE,
    SLICE_RECORD_BYTES,
    TABLE_RECORD,
    Shape,
    shape_for,
)
from lshindex.search.views import SEGMENT
from lshindex.settings import Settings
from lshindex.store import format1
from lshindex.store.columns import Section
from lshindex.store.encoding import MOST_SEGMENT_ROWS
from lshindex.store.manifest import DamageError, Entry, Tables, checksum

Result = TypeVar("Result")

MAX_ROWS = 1 << 17
MAX_BYTES = 128 << 20
"""A segment is built in memory, so this bounds a writer's memory. A set larger than this gets a segment of its own."""
SMALL = 1 / 8
"""A segment up to this share of a full one has its tables inside it. Merging two of them takes about 0.1 s."""
TABLE_NAMES = ("band_table", "key_table", "list_table")

_ROW_OVERHEAD = 350
"""Bytes besides the registers, the key and the elements: a row's size, fingerprint and offsets, and its tables."""
_LEAD = 48
"""The padding at a segment's start. With LMDB's 16-byte page header, it aligns every array to a cache line."""
_LEAST_BYTES = 4080
"""A segment's minimum size. With 4 KiB pages, LMDB then gives it overflow pages, which are read without a copy."""
_WORTH_READING_AHEAD = 1 << 18
"""Read-ahead is turned on only for values of at least this many bytes."""
_NO_STARTS = np.zeros(MOST_SEGMENT_ROWS + 1, np.int64)
"""All-zero element offsets, for a sketch-only index."""
_EMPTY = {kind: np.empty(0, kind) for kind in (np.uint8, np.int64, np.uint64, np.float64)}
_ADDRESSED = (*Sets._fields, "key_starts", "key_data", "fields")
_RECORD = struct.Struct(f"={SEGMENT.itemsize // 8}q")


class Layout(NamedTuple):
    """Where each array is in a segment. It is computed and not stored, so `_layout` is a part of the format."""

    sections: dict[str, tuple[int, Any, tuple[int, ...]]]
    """The offset, type and shape of each array."""
    size: int
    shapes: tuple[Shape, ...]
    """The shapes of the tables inside the segment."""
    implied_bits: tuple[int, ...]
    slices: list[tuple[int, int, int]]
    """The slices of those tables in turn, as in `TableView.slices`, but with offsets instead of addresses."""


def table_shapes(exact: bool, rows: int, elements: int, known_bits: int = 64, sliced: bool = True) -> tuple[Shape, ...]:
    """Return the shape of each kind of table. `known_bits` is the most hash bits that the posting lists can keep."""
    bands, keys = shape_for(BAND_TABLE, rows, BANDS * rows, 64, sliced), shape_for(KEY_TABLE, rows, rows, 64, sliced)
    return (bands, keys, shape_for(LIST_TABLE, rows, elements, known_bits, sliced)) if exact else (bands, keys)


@functools.lru_cache(512)
def _layout(settings: Settings, tables: Tables, rows: int, key_bytes: int, elements: int, field_bytes: int) -> Layout:
    arrays: dict[str, tuple[Any, tuple[int, ...]]] = {
        "registers": (np.uint16, (rows, settings.registers)),
        "sizes": (np.float64, (rows,)),
        "fingerprints": (np.uint64, (rows,)),
        "key_starts": (np.int64, (rows + 1,)),
        "key_data": (np.uint8, (key_bytes,)),
    }
    if tables == Tables.INSIDE_AS_FORMAT_1:
        arrays["entries"] = (np.uint64, (format1.TABLES, rows))
        arrays["buckets"] = (np.uint64, (format1.TABLES, (1 << format1.bucket_bits(rows)) + 1))
    arrays["starts"] = (np.int64, (rows + 1 if settings.exact else 0,))
    arrays["elements"] = (np.uint64, (elements,))
    arrays["weights"] = (np.float64, (elements if settings.has_weights else 0,))
    arrays["fields"] = (np.uint8, (field_bytes,))
    # These shapes are not stored either. Choosing them differently would need a new format.
    shapes = table_shapes(settings.exact, rows, elements, sliced=False) if tables == Tables.INSIDE else ()
    inner = list(zip(TABLE_NAMES, shapes, (BANDS * rows, rows, elements), strict=False))
    arrays |= {name: (np.uint8, (shape.slice_bytes(entries),)) for name, shape, entries in inner}

    sections, offset = {}, _LEAD
    for name, (kind, lengths) in arrays.items():
        sections[name] = (offset, kind, lengths)
        offset += -(-np.dtype(kind).itemsize * math.prod(lengths) // CACHE_LINE) * CACHE_LINE
    size = max(offset, _LEAST_BYTES)
    if tables == Tables.INSIDE_AS_FORMAT_1:
        (directories, _, (_, buckets)), entries = sections["buckets"], sections["entries"][0]
        slices = [(directories + 8 * buckets * t, entries + 8 * rows * t, rows) for t in range(format1.TABLES)]
        return Layout(sections, size, format1.shapes(rows), format1.IMPLIED_BITS, slices)
    slices = [(sections[name][0], sections[name][0] + shape.directory_bytes, count) for name, shape, count in inner]
    implied_bits = tuple(shape.bucket_bits for shape in shapes)
    return Layout(sections, size, shapes, implied_bits, slices)


def layout_of(settings: Settings, entry: Entry) -> Layout:
    return _layout(settings, entry.tables, entry.rows, entry.key_bytes, entry.elements, entry.field_bytes)


def arrays_in(data: np.ndarray, where: Layout) -> dict[str, np.ndarray]:
    return {
        name: np.ndarray(shape, kind, data, offset) if shape[0] else _EMPTY[kind]
        for name, (offset, kind, shape) in where.sections.items()
    }


def rows_in(arrays: dict[str, np.ndarray]) -> Rows:
    sets = Sets._make(arrays[name] for name in Sets._fields)
    if not len(sets.starts):
        sets = sets._replace(starts=_NO_STARTS[: len(sets.sizes) + 1])
    return Rows(Keys(arrays["key_starts"], arrays["key_data"]), sets)


def element_bytes(settings: Settings) -> int:
    return 16 if settings.has_weights else 8


def fill(settings: Settings, rows: float, variable_bytes: float) -> float:
    """Return the share of a full segment that some rows take, given the bytes of their keys, elements and fields."""
    return max(rows / MAX_ROWS, (rows * (2 * settings.registers + _ROW_OVERHEAD) + variable_bytes) / MAX_BYTES)


def _field_bytes(batch: Rows) -> int:
    """Return the memory that a batch's fields take. A segment needs about as much, or less if they are sparse."""
    return sum([values.nbytes for values in batch.fields.values()])


def _divided(batch: Rows) -> Iterable[Rows]:
    """Split a batch if its fields are large. Batches are sized by their items alone, and could overflow a segment."""
    return batch.parts(np.arange(batch.length)) if _field_bytes(batch) > SMALL * MAX_BYTES else [batch]


def packed(settings: Settings, batches: Iterable[Rows]) -> Iterator[list[Rows]]:
    """Group batches into full segments."""
    group: list[Rows] = []
    rows = size = 0
    for batch in itertools.chain.from_iterable(map(_divided, batches)):
        more = len(batch.keys.data) + len(batch.sets.elements) * element_bytes(settings) + _field_bytes(batch)
        if group and fill(settings, rows + batch.length, size + more) > 1.0:
            yield group
            group.clear()  # the consumer's reference to the list would keep a whole segment's rows alive
            rows = size = 0
        group.append(batch)
        rows, size = rows + batch.length, size + more
    if group:
        yield group


def reading_through(mapped: Iterable[np.ndarray], action: Callable[[], Result]) -> Result:
    """Run an action that reads some parts of LMDB's map in full, with read-ahead turned on for those parts."""
    ranges = [(data.ctypes.data, len(data)) for data in mapped if len(data) >= _WORTH_READING_AHEAD]
    try:
        for address, length in ranges:
            system.set_read_ahead(address, length, wanted=True)
        return action()
    finally:
        for address, length in ranges:
            system.set_read_ahead(address, length, wanted=False)


class Segment:
    """A segment's bytes. If they are `mapped` from LMDB's file, they may be touched only during a read."""

    def __init__(self, settings: Settings, entry: Entry, data: np.ndarray, mapped: bool = False) -> None:
        self.id, self.data, self.mapped = entry.id, data, mapped
        self._checksum, self.layout = entry.checksum, layout_of(settings, entry)
        self._counts = (entry.rows, entry.elements, entry.key_bytes, entry.field_bytes)
        self.derived: dict[Hashable, Any] = {}
        """A cache for what filters derive from the fields."""
        self._address, self._slices = data.ctypes.data, array.array("q")
        for directory, entries, count in self.layout.slices:
            self._slices.extend((self._address + directory, self._address + entries, count))

    def record(self, first_row: int, tombstones: np.ndarray | None) -> bytes:
        """Return the segment's `SegmentView` for the kernels, as bytes."""
        addresses = [self._address + self.layout.sections[name][0] for name in _ADDRESSED]
        return _RECORD.pack(*addresses, 0 if tombstones is None else tombstones.ctypes.data, first_row, *self._counts)

    def table_records(self, first_row: int) -> list[bytes]:
        """Return a `TableView`, as bytes, for each table inside the segment."""
        records, slices, rows = [], self._slices.buffer_info()[0], self._counts[0]
        for shape, implied_bits in zip(self.layout.shapes, self.layout.implied_bits, strict=True):
            records.append(TABLE_RECORD.pack(slices, 0, EVERY_HASH, first_row, rows, implied_bits, *shape))
            slices += SLICE_RECORD_BYTES << shape.slice_bits
        return records

    def arrays(self) -> dict[str, np.ndarray]:
        return arrays_in(self.data, self.layout)

    @functools.cached_property
    def fields(self) -> Section:
        offset, _, (size,) = self.layout.sections["fields"]
        return Section(self.data[offset : offset + size], self._counts[0], self.id)

    def all_rows(self, names: Collection[str] | None = None) -> Rows:
        """Return views of the rows, with the named fields, or with all fields if `names` is None."""
        rows = rows_in(self.arrays())
        if not self._counts[-1]:
            return rows
        chosen = [name for name in self.fields.columns if names is None or name in names]
        return rows._replace(fields={name: self.fields.values(name) for name in chosen})

    def verify(self) -> None:
        if reading_through([self.data] if self.mapped else [], lambda: checksum(self.data)) != self._checksum:
            raise DamageError(f"segment {self.id:x} fails its checksum")

    def _require_offsets(self, starts: np.ndarray, values: np.ndarray, rows: np.ndarray, least: int) -> None:
        first, stop = starts[rows], starts[rows + 1]
        if ((first < 0) | (first > stop - least) | (stop < 0) | (stop > len(values))).any():
            raise DamageError(f"segment {self.id:x} has offsets out of order")

    def keys_at(self, rows: np.ndarray) -> Keys:
        keys = rows_in(self.arrays()).keys
        self._require_offsets(*keys, rows, 1)
        return take_keys(keys, rows)

    def sets_at(self, rows: np.ndarray) -> Sets:
        sets = rows_in(self.arrays()).sets
        self._require_offsets(sets.starts, sets.elements, rows, 0)
        return self.require_numbers(take_sets(sets, rows))

    def require_numbers(self, sets: Sets) -> Sets:
        """Check the sizes and weights, and return the sets. A weight out of range would make a kernel loop for ever."""
        weighable = (sets.weights >= LEAST_WEIGHT) & (sets.weights <= GREATEST_WEIGHT)
        if not (np.isfinite(sets.sizes) & (sets.sizes >= 0)).all() or not weighable.all():
            raise DamageError(f"segment {self.id:x} has an impossible size or weight")
        return sets

    def parts(self, rows: np.ndarray, names: Collection[str] | None = None) -> Iterator[Rows]:
        """Copy some rows, a part at a time. The checksum is verified first, so that damage is never copied."""
        self.verify()
        return self.all_rows(names).parts(rows)

    def live_parts(self, entry: Entry, names: Collection[str] | None = None) -> Iterator[Rows]:
        return self.parts(np.flatnonzero(~entry.deleted_mask()), names)

    def live_keys(self, entry: Entry) -> Keys:
        rows = np.flatnonzero(~entry.deleted_mask())
        return reading_through([self.data] if self.mapped else [], lambda: self.keys_at(rows))

    def live_views(self, entry: Entry) -> Iterable[Rows]:
        """Like `live_parts`, but without a copy if no row is deleted."""
        if entry.deleted_rows:
            return self.live_parts(entry)
        self.verify()
        return [self.all_rows()]
