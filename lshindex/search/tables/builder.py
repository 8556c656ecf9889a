"""Building a table from the hashes of some rows, or by merging other tables. `layout.py` describes the format.

The hashes are first partitioned by slice. Each slice is then packed separately, so that the work fits in the CPU's
caches. In between, a hash and its row are an **item**: one word with the bucket's number within its slice in the high
bits, and the entry in the low bits. A merge makes its items from the old tables, without reading the rows.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy import uint16, uint32, uint64

from lshindex.batches import spill
from lshindex.batches.ragged import starts_from
from lshindex.compiled.jit import inlined, kernel, subkernel
from lshindex.compiled.machine import address_of, int64, load_word, pointer
from lshindex.compiled.types import Address, Array, Out
from lshindex.search.sorts import merge_sort
from lshindex.search.tables.layout import EVERY_HASH, SMALL_BUCKET, SPARE_BYTES, Shape, TableView
from lshindex.search.tables.lookup import FILTER_FIELD_BITS, below, entries_of, entry_at, filter_bits, place_in
from lshindex.threads import all_at_once

_HELD_BYTES = 256 << 20
"""More items than this are kept in a temporary file."""
SLICES_AT_ONCE = 16
"""How many slices are packed in parallel. They take about 40 MB."""
SAME_ROWS = np.zeros(0, np.int32)
LEFT_OUT = -1


class RowHashes(NamedTuple):
    """The input of a table. Its row `i` has the hashes from `starts[order[i]]` to `starts[order[i] + 1]`."""

    hashes: Array[np.uint64]
    starts: Array[np.int64]
    order: Array[np.int64]


@inlined
def item_for(shape: Shape, hash_: uint64, row: int) -> uint64:
    item_bits = shape.bucket_bits - shape.slice_bits + 8 * shape.entry_bytes
    return (hash_ & ~below(shape.known_bits)) << uint64(shape.slice_bits) >> uint64(64 - item_bits) | uint64(row)


@kernel
def _partition(source: RowHashes, shape: Shape, positions: Out[Array[np.int64]], items: Out[Array[np.uint64]]) -> None:
    """Write each item at its slice's position, and advance that position. If `items` is empty, only advance it."""
    shift = uint64(63 - shape.slice_bits)  # one bit short, since a shift by all 64 is undefined
    for row in range(len(source.order)):
        start, stop = source.starts[source.order[row]], source.starts[source.order[row] + 1]
        for i in range(uint64(start), uint64(stop)):
            hash_ = source.hashes[i]
            number = hash_ >> shift >> uint64(1)
            position = positions[number]
            positions[number] = position + 1
            if len(items):
                items[uint64(position)] = item_for(shape, hash_, row)


def build_slices(source: RowHashes, shape: Shape, workers: int) -> Iterator[np.ndarray]:
    counts = np.zeros(shape.slices, np.int64)
    _partition(source, shape, counts, np.zeros(0, np.uint64))
    starts = starts_from(counts)
    items = spill.blank((int(starts[-1]),), np.uint64, _HELD_BYTES)
    _partition(source, shape, starts[:-1].copy(), items)
    parts = np.split(items, starts[1:-1])
    for first in range(0, len(parts), SLICES_AT_ONCE):
        yield from all_at_once(lambda part: pack_slice(part, shape), parts[first : first + SLICES_AT_ONCE], workers)


def fill_only_slice(source: RowHashes, shape: Shape, out: np.ndarray) -> None:
    """Build a table of one slice in a zeroed array. Every hash in `source.hashes` must belong to one of its rows."""
    _fill_only_slice(source, shape, out, np.empty(2 * len(source.hashes), np.uint64))


@kernel
def _fill_only_slice(source: RowHashes, shape: Shape, out: Out[Array[np.uint8]], space: Out[Array[np.uint64]]) -> None:
    count = 0
    for row in range(len(source.order)):
        for i in range(source.starts[source.order[row]], source.starts[source.order[row] + 1]):
            space[count] = item_for(shape, source.hashes[i], row)
            count += 1
    _pack(space[:count], shape, out, space[count:])


def pack_slice(items: np.ndarray, shape: Shape) -> np.ndarray:
    """Build a slice from its items, which are overwritten."""
    out = np.empty(shape.slice_bytes(len(items)), np.uint8)
    out[-2 * SPARE_BYTES :] = 0  # the padding too
    _pack_slice(items, shape, out, np.empty_like(items))
    return out


@kernel
def _pack_slice(
    items: Out[Array[np.uint64]], shape: Shape, out: Out[Array[np.uint8]], spare: Out[Array[np.uint64]]
) -> None:
    _pack(items, shape, out, spare)


@inlined
def _write_entry(entries: Address, entry_bytes: int, position: int, entry: uint64) -> None:
    if entry_bytes == 4:
        pointer(entries, uint32)[position] = entry
    else:
        thirds = pointer(entries + 6 * position, uint16)
        thirds[0], thirds[1], thirds[2] = entry, entry >> uint64(16), entry >> uint64(32)


@subkernel
def _pack(items: np.ndarray, shape: Shape, out: np.ndarray, spare: np.ndarray) -> None:
    """Fill a slice with a stable counting sort by bucket. The directory doubles as the array of counts."""
    buckets, entry_bits = 1 << shape.bucket_bits - shape.slice_bits, uint64(8 * shape.entry_bytes)
    directory, entries = pointer(address_of(out), uint64), address_of(out) + 8 * (buckets + 1)
    for bucket in range(buckets + 1):
        directory[bucket] = 0
    for i in range(len(items)):
        marks = filter_bits(items[i] << uint64(64) - entry_bits, 2 * FILTER_FIELD_BITS)
        directory[items[i] >> entry_bits] = directory[items[i] >> entry_bits] + uint64(1) | marks
    total = uint64(0)
    for bucket in range(buckets + 1):  # turn each bucket's count into its end
        count = uint64(uint32(directory[bucket]))
        directory[bucket] += total
        total += count
    for i in range(len(items) - 1, -1, -1):  # filling from the back turns each end into a start
        item = items[uint64(i)]
        position = directory[item >> entry_bits] - uint64(1)
        directory[item >> entry_bits] = position
        _write_entry(entries, shape.entry_bytes, int64(uint32(position)), item)
    for bucket in range(buckets):
        start, stop = int64(uint32(directory[bucket])), int64(uint32(directory[bucket + 1]))
        if stop - start > SMALL_BUCKET:
            _sort_bucket(entries + shape.entry_bytes * start, stop - start, shape.entry_bytes, items, spare)


@subkernel
def _sort_bucket(entries: Address, count: int, entry_bytes: int, words: np.ndarray, spare: np.ndarray) -> None:
    mask = below(64 - 8 * entry_bytes)
    for i in range(count):
        words[i] = load_word(entries + entry_bytes * i) & mask
    if merge_sort(address_of(words), count, address_of(spare)):
        for i in range(count):
            _write_entry(entries, entry_bytes, i, words[i])


class TableMerge(NamedTuple):
    """The inputs and the shape of a merged table, which can be built one slice at a time."""

    inputs: np.ndarray
    """A `TableView` for each table to merge. Their places start at 0."""
    shape: Shape
    new_rows: np.ndarray = SAME_ROWS
    """For each place, its row in the new table, or LEFT_OUT. If this is empty, the row equals the place."""

    def items(self, number: int) -> np.ndarray:
        """Collect the items of one slice from each input in turn."""
        width = EVERY_HASH >> self.shape.slice_bits
        arguments = (self.inputs, self.shape, self.new_rows, number * width, (number + 1) * width)
        items = np.empty(_collect(*arguments, np.zeros(0, np.uint64)) + 1, np.uint64)  # +1 for a branchless append
        return items[: _collect(*arguments, items)]

    def slice(self, number: int) -> np.ndarray:
        return pack_slice(self.items(number), self.shape)


@inlined
def _hash_in(table: TableView, bucket: int, entry: uint64) -> uint64:
    """Rebuild an entry's hash. The bits that the table does not keep are 0."""
    check = entry >> uint64(table.row_bits) << uint64(table.row_bits + 64 - 8 * table.entry_bytes)
    return uint64(bucket) << uint64(64 - table.bucket_bits) | check >> uint64(table.implied_bits)


@kernel
def _collect(
    inputs: Array[TableView],
    shape: Shape,
    new_rows: Array[np.int32],
    first: int,
    stop: int,
    items: Out[Array[np.uint64]],
) -> int:
    """Write the items in a range of hashes, and count them. If `items` is empty, return a bound on the count."""
    count = 0
    for t in range(len(inputs)):
        table = inputs[t]
        low, high = max(first, table.first_hash), min(stop, table.stop_hash) - 1
        if low > high:
            continue
        first_bucket = int64(uint64(low) << uint64(32) >> uint64(64 - table.bucket_bits))
        last_bucket = int64((uint64(high) << uint64(32) | uint64(EVERY_HASH - 1)) >> uint64(64 - table.bucket_bits))
        for bucket in range(first_bucket, last_bucket + 1):
            entries, length = entries_of(table, bucket, bucket)
            if len(items) == 0:
                count += length
                continue
            for i in range(length):
                entry = entry_at(table, entries, i)
                hash_, row = _hash_in(table, bucket, entry), place_in(table, entry)
                if len(new_rows):
                    row = int64(new_rows[uint64(row)])
                items[uint64(count)] = item_for(shape, hash_, row)  # a branchless append
                # A small table's bucket can be wider than the range.
                count += (row != LEFT_OUT) & (low <= int64(hash_ >> uint64(32))) & (int64(hash_ >> uint64(32)) <= high)
    return count
