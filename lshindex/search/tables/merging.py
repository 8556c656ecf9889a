"""Making one table of several, a slice at a time. The rows' own hashes are not read again."""

from typing import NamedTuple

import numpy as np
from numpy import uint64

from lshindex.compiled.jit import inlined, kernel
from lshindex.compiled.machine import int64
from lshindex.search.tables.building import item_for, pack_slice
from lshindex.search.tables.layout import EVERY_HASH, Shape, TableView
from lshindex.search.tables.lookup import entries_of, entry_at, place_in

SAME_ROWS = np.zeros(0, np.int32)
LEFT_OUT = -1


class TableMerge(NamedTuple):
    """The recipe for a table."""

    inputs: np.ndarray
    """A `TableView` for each. Their places start at 0."""
    shape: Shape
    new_rows: np.ndarray = SAME_ROWS
    """The row in the new table for each place, or LEFT_OUT. If this is empty, it is the place itself."""

    def items(self, number: int) -> np.ndarray:
        """The items of one slice (see `building.py`), input by input."""
        span = EVERY_HASH >> self.shape.slice_bits
        arguments = (self.inputs, self.shape, self.new_rows, number * span, (number + 1) * span)
        items = np.empty(_collect(*arguments, np.zeros(0, np.uint64)) + 1, np.uint64)  # see the append
        return items[: _collect(*arguments, items)]

    def slice(self, number: int) -> np.ndarray:
        return pack_slice(self.items(number), self.shape)


@inlined
def _hash_in(table: TableView, bucket: int, entry: uint64) -> uint64:
    """As much of an entry's hash as the table knows."""
    check = entry >> uint64(table.row_bits) << uint64(table.row_bits + 64 - 8 * table.entry_bytes)
    return uint64(bucket) << uint64(64 - table.bucket_bits) | check >> uint64(table.implied_bits)


@kernel
def _collect(inputs: np.ndarray, shape: Shape, new_rows: np.ndarray, first: int, stop: int, items: np.ndarray) -> int:
    """Write the items in a range of hashes, and count them. With no room for items, return a bound on the count."""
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
