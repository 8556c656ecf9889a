"""The layout of a table, which is the same in memory and on disk.

The top bits of a hash choose a **bucket**, and an entry stores some of the next bits, its **check bits**. The buckets
are cut into **slices** of equal ranges, so that a table of any size can be written, merged and freed a few megabytes at
a time.

    hash:    | slice | bucket in the slice | check bits | not kept |
    entry:                                 | check bits | row |          4 or 6 bytes
    slice:   | directory: 8 bytes for each bucket, and for the end | entries, by bucket | padding | 8 spare bytes |

A directory word has the position of the bucket's first entry in its low half, and a 32-bit Bloom filter in its high
half. Each entry sets two of the filter's bits, chosen by the entry's top five bits and by its next five. Most look-ups
of an absent hash stop at the filter, which saves a second cache miss.

A small bucket is unsorted, and is searched linearly. A larger one is sorted, so that the rows of one hash are
consecutive. The spare bytes let any entry be read as a whole word. A stored slice has its checksum in them.
"""

import struct
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from lshindex.compiled.types import Address, record_type

BAND_TABLE, KEY_TABLE, LIST_TABLE = range(3)
KINDS = 3

SMALL_BUCKET = 32
"""The most entries in a bucket that is not sorted."""
SPARE_BYTES = 8
EVERY_HASH = 1 << 32
"""The end of the range of all hashes. The bounds of a range of hashes are the top 32 bits of a hash."""
MAX_ROWS = 1 << 26
"""The most rows in a stored table. This leaves 6 check bits in an entry of 4 bytes."""
SLICE_BUCKET_BITS = 15
"""A slice has up to 2^15 buckets. It then takes 1 to 3 MB, and its directory fits in the L2 cache during a build."""

_MOST_SLICE_BITS = 17
"""The shortest hash prefix that is looked up has this many bits, and its entries must all be in one slice."""
_FULLEST = 12
"""The highest average number of entries in a bucket. With 6 to 12, the directory costs about a byte an entry."""
_BITS_WANTED = (49, 44, 64)
"""For each kind of table, how many bits of a hash are useful to a look-up.

A band's hash has only 49 (`search/bands/hashes.py`). With 44, a wrong key is rarely compared, even among MAX_ROWS.
"""
_BITS_NEEDED = (49, 44, 30)
"""For each kind of table, the fewest bits of a hash to keep.

A merge cannot restore bits that an input has dropped, so even a small table of posting lists keeps 30. With a hundred
million elements, about one look-up in ten then has a false hit.
"""


class Shape(NamedTuple):
    """How one table divides up the bits of a hash."""

    bucket_bits: int
    """The bits that choose a bucket, including those that choose its slice."""
    slice_bits: int
    known_bits: int
    """How many top bits of a hash the table knows: the bucket bits and the valid check bits. Others are 0."""
    row_bits: int
    entry_bytes: int

    @property
    def slices(self) -> int:
        return 1 << self.slice_bits

    @property
    def directory_bytes(self) -> int:
        return 8 * ((1 << self.bucket_bits - self.slice_bits) + 1)

    def slice_bytes(self, entries: int) -> int:
        return self.directory_bytes + -(-entries * self.entry_bytes // 8) * 8 + SPARE_BYTES

    def is_possible(self) -> bool:
        """Tell whether kernels can use this shape safely. A stored shape may be damaged."""
        item_bits = self.bucket_bits - self.slice_bits + 8 * self.entry_bytes
        most_known = min(64, self.bucket_bits + 8 * self.entry_bytes - self.row_bits)
        sliced = self.slice_bits <= min(self.bucket_bits, _MOST_SLICE_BITS) and item_bits <= 64
        return sliced and 0 < self.row_bits < 32 and 0 < self.bucket_bits <= self.known_bits <= most_known

    def slices_over(self, first: int, stop: int) -> range:
        """Return the slices that overlap a range of hashes."""
        width = EVERY_HASH >> self.slice_bits
        return range(first // width, -(-stop // width)) if first < stop else range(0)


def _entry_bytes(kind: int, row_bits: int) -> int:
    return 4 if kind == LIST_TABLE and 1 << row_bits <= MAX_ROWS else 6


def shape_with(kind: int, bucket_bits: int, slice_bits: int, known_bits: int, row_bits: int) -> Shape:
    return Shape(bucket_bits, slice_bits, known_bits, row_bits, _entry_bytes(kind, row_bits))


def shape_for(kind: int, rows: int, entries: int, known_bits: int = 64, sliced: bool = True) -> Shape:
    """Choose the shape of a table. For a merge, `known_bits` is the minimum over the input tables."""
    row_bits = max(rows - 1, 1).bit_length()
    check_bits = 8 * _entry_bytes(kind, row_bits) - row_bits
    bucket_bits = max(1, (max(entries - 1, 0) // _FULLEST).bit_length(), _BITS_NEEDED[kind] - check_bits)
    known_bits = min(known_bits, _BITS_WANTED[kind], bucket_bits + check_bits)
    bucket_bits = min(bucket_bits, known_bits)
    slice_bits = min(max(0, bucket_bits - SLICE_BUCKET_BITS), _MOST_SLICE_BITS) if sliced else 0
    return shape_with(kind, bucket_bits, slice_bits, known_bits, row_bits)


class TableView:
    """A table, as kernels see it."""

    slices: Address
    """Three numbers for each slice: the address of its directory, that of its entries, and the entry count."""
    first_hash: int
    stop_hash: int
    """The range of hashes to look up in this table. During a merge, another table serves the rest."""
    first_row: int
    """The offset that turns the row in an entry into a place."""
    rows: int
    implied_bits: int
    """How many top bits of a hash an entry omits: the bucket bits or, in format 1, only the band's."""
    bucket_bits: int
    slice_bits: int
    known_bits: int
    row_bits: int
    entry_bytes: int


SLICE_RECORD_BYTES = 3 * 8
"""See `TableView.slices`."""
TABLE = record_type(TableView)
TABLE_RECORD = struct.Struct(f"={TABLE.itemsize // 8}q")
NO_TABLE = bytes(TABLE.itemsize)
"""The record of a table whose range of hashes is empty."""


class Table:
    """A table's slices, in memory or in a mapped file. Slices that are never searched may be missing."""

    def __init__(self, shape: Shape, rows: int, slices: Sequence[np.ndarray] = ()) -> None:
        self.shape, self.rows = shape, rows
        self.slices: dict[int, np.ndarray] = {}
        self.addresses = np.zeros((shape.slices, 3), np.int64)
        self._address = self.addresses.ctypes.data
        for number, data in enumerate(slices):
            self.set_slice(number, data)

    def set_slice(self, number: int, data: np.ndarray) -> None:
        start, directory = data.ctypes.data, self.shape.directory_bytes
        entries = (len(data) - directory - SPARE_BYTES) // self.shape.entry_bytes
        self.addresses[number] = start, start + directory, entries
        self.slices[number] = data

    def record(self, first_row: int, first_hash: int = 0, stop_hash: int = EVERY_HASH) -> bytes:
        """Return the bytes of a `TableView`, which is valid while this object is alive."""
        shape = self.shape
        return TABLE_RECORD.pack(self._address, first_hash, stop_hash, first_row, self.rows, shape.bucket_bits, *shape)


def table_views(records: Sequence[bytes]) -> np.ndarray:
    return np.frombuffer(bytearray().join(records), TABLE)
