"""The bytes of a segment: its rows' arrays and its tables, end to end."""

import functools
import os
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from lshindex.batches.keys import Keys, hash_keys, take_keys
from lshindex.batches.ragged import join_starts
from lshindex.batches.rows import Rows
from lshindex.batches.sets import Sets, take_sets
from lshindex.errors import InvalidValueError
from lshindex.hashing.weights import GREATEST_WEIGHT, LEAST_WEIGHT
from lshindex.search.bands.tables import ROW_BITS, TABLES, bucket_bits, build_tables
from lshindex.search.views import SEGMENT
from lshindex.settings import Settings
from lshindex.store.manifest import DamageError, Entry, checksum

MAX_ROWS = 1 << 17
MAX_BYTES = 128 << 20
"""Larger segments make fewer probes, but longer merges. One set larger than this has a segment of its own."""

_LEAD = 48
"""With LMDB's 16-byte page header, this puts every array on a cache line."""
_LEAST_BYTES = 4080
"""Where pages are 4 KiB, this gives every segment pages of its own, so that it is read without a copy."""
_GREATEST_VALUE = (1 << 31) - (1 << 20)
_NO_STARTS = np.zeros((1 << ROW_BITS) + 1, np.int64)


class Layout(NamedTuple):
    sections: dict[str, tuple[int, Any, tuple[int, ...]]]
    """The offset, type and shape of each array."""
    size: int


@functools.lru_cache(512)
def layout(settings: Settings, rows: int, key_bytes: int, elements: int) -> Layout:
    shapes = {
        "registers": (np.uint16, (rows, settings.registers)),
        "sizes": (np.float64, (rows,)),
        "fingerprints": (np.uint64, (rows,)),
        "key_starts": (np.int64, (rows + 1,)),
        "key_data": (np.uint8, (key_bytes,)),
        "entries": (np.uint64, (TABLES, rows)),
        "buckets": (np.uint64, (TABLES, (1 << bucket_bits(rows)) + 1)),
        "starts": (np.int64, (rows + 1 if settings.exact else 0,)),
        "elements": (np.uint64, (elements,)),
        "weights": (np.float64, (elements if settings.weighted else 0,)),
    }
    sections, offset = {}, _LEAD
    for name, (kind, shape) in shapes.items():
        sections[name] = (offset, kind, shape)
        offset += -(-np.dtype(kind).itemsize * shape[0] * (shape[1] if len(shape) > 1 else 1) // 64) * 64
    return Layout(sections, max(offset, _LEAST_BYTES))


def layout_of(settings: Settings, entry: Entry) -> Layout:
    return layout(settings, entry.rows, entry.key_bytes, entry.elements)


def arrays_in(data: np.ndarray, where: Layout) -> dict[str, np.ndarray]:
    return {name: np.ndarray(shape, kind, data, offset) for name, (offset, kind, shape) in where.sections.items()}


def rows_in(arrays: dict[str, np.ndarray]) -> Rows:
    sets = Sets._make(arrays[name] for name in Sets._fields)
    if not len(sets.starts):
        sets = sets._replace(starts=_NO_STARTS[: len(sets.sizes) + 1])
    return Rows(Keys(arrays["key_starts"], arrays["key_data"]), sets)


def build(settings: Settings, parts: Sequence[Rows], workers: int) -> tuple[Entry, Keys, np.ndarray]:
    """Make a segment, and return its keys and their hashes too."""
    counts = (
        sum(part.length for part in parts),
        sum(len(part.keys.data) for part in parts),
        sum(len(part.sets.elements) for part in parts),
    )
    where = layout(settings, *counts)
    if where.size > _GREATEST_VALUE:
        raise InvalidValueError("A set has over 2 GB of hashes, which is too many to store. Use exact=False for it.")
    data = np.zeros(where.size, np.uint8)
    arrays = arrays_in(data, where)
    columns = zip(*((*part.keys, *part.sets) for part in parts), strict=True)
    for name, column in zip(("key_starts", "key_data", *Sets._fields), columns, strict=True):
        if len(arrays[name]):
            (join_starts if name.endswith("starts") else np.concatenate)(column, out=arrays[name])
    keys = Keys(arrays["key_starts"], arrays["key_data"])
    hashes = hash_keys(keys)
    build_tables(arrays["registers"], hashes, arrays["entries"], arrays["buckets"], workers)
    entry = Entry(int.from_bytes(os.urandom(8)), *counts, checksum(data))
    return entry._replace(held=Segment(settings, entry, data)), keys, hashes


def fill(settings: Settings, rows: float, variable_bytes: float) -> float:
    """How much of a full segment some rows make, given the bytes of their keys and elements."""
    return max(rows / MAX_ROWS, (rows * (2 * settings.registers + 350) + variable_bytes) / MAX_BYTES)


def packed(settings: Settings, batches: Iterable[Rows]) -> Iterator[list[Rows]]:
    """Group batches into full segments."""
    group: list[Rows] = []
    rows = size = 0
    for batch in batches:
        more = len(batch.keys.data) + batch.sets.elements.nbytes + batch.sets.weights.nbytes
        if group and fill(settings, rows + batch.length, size + more) > 1.0:
            yield group
            group.clear()  # the consumer's name for the list would keep a whole segment's rows alive
            rows = size = 0
        group.append(batch)
        rows, size = rows + batch.length, size + more
    if group:
        yield group


class Segment:
    """A segment's bytes. If they are in LMDB's map, they may be touched only during a read."""

    def __init__(self, settings: Settings, entry: Entry, data: np.ndarray) -> None:
        self.id, self.data, address = entry.id, data, data.ctypes.data
        self._checksum, self._layout = entry.checksum, layout_of(settings, entry)
        fields = {name: address + section[0] for name, section in self._layout.sections.items()}
        fields |= {"rows": entry.rows, "element_count": entry.elements, "key_bytes": entry.key_bytes}
        fields |= {"bucket_bits": bucket_bits(entry.rows), "dead": 0}
        self.record = np.array([fields[name] for name in SEGMENT.names or ()], np.int64).tobytes()

    def arrays(self) -> dict[str, np.ndarray]:
        return arrays_in(self.data, self._layout)

    def verify(self) -> None:
        if checksum(self.data) != self._checksum:
            raise DamageError(f"segment {self.id:x} fails its checksum")

    def _require_spans(self, starts: np.ndarray, values: np.ndarray, rows: np.ndarray, least: int) -> None:
        first, stop = starts[rows], starts[rows + 1]
        if ((first < 0) | (first > stop - least) | (stop < 0) | (stop > len(values))).any():
            raise DamageError(f"segment {self.id:x} has offsets out of order")

    def keys_at(self, rows: np.ndarray) -> Keys:
        keys = rows_in(self.arrays()).keys
        self._require_spans(*keys, rows, 1)
        return take_keys(keys, rows)

    def sets_at(self, rows: np.ndarray) -> Sets:
        sets = rows_in(self.arrays()).sets
        self._require_spans(sets.starts, sets.elements, rows, 0)
        return self.require_numbers(take_sets(sets, rows))

    def require_numbers(self, sets: Sets) -> Sets:
        """A kernel would never finish with a weight that is out of range."""
        weighable = (sets.weights >= LEAST_WEIGHT) & (sets.weights <= GREATEST_WEIGHT)
        if not (np.isfinite(sets.sizes) & (sets.sizes >= 0)).all() or not weighable.all():
            raise DamageError(f"segment {self.id:x} has an impossible size or weight")
        return sets

    def live_parts(self, entry: Entry) -> Iterator[Rows]:
        """Copy the live rows, a part at a time. Damage must not spread, so the checksum comes first."""
        self.verify()
        return rows_in(self.arrays()).parts(np.flatnonzero(~entry.dead_mask()))

    def live_views(self, entry: Entry) -> Iterable[Rows]:
        """As `live_parts`, but with no copy if every row is live."""
        if entry.dead_rows:
            return self.live_parts(entry)
        self.verify()
        return [rows_in(self.arrays())]
