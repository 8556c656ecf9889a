"""Verifying the tables of an index's runs against its rows.

A run's tables are too large to build again in memory. So each slice is packed anew from its own entries, which must
give the same bytes; and the entries of all slices must have the same sum of hashes as the rows should give.
"""

import numpy as np
from numpy import uint64

from lshindex.batches.keys import Keys, hash_keys
from lshindex.hashing.functions import GOLDEN
from lshindex.search.tables.building import pack_slice
from lshindex.search.tables.layout import EVERY_HASH, SPARE_BYTES, Shape, table_views
from lshindex.search.tables.merging import TableMerge
from lshindex.store.building import row_hashes
from lshindex.store.locating import StoredTable
from lshindex.store.manifest import DamageError, Entry
from lshindex.store.snapshot import Snapshot

_WORD = 1 << 64


def check_run_tables(snapshot: Snapshot) -> None:
    """Call this once the segments are known to be sound."""
    for each in snapshot.runs:
        ranges = [range(edge, EVERY_HASH) for edge in each.edges]
        _check(snapshot, each.run.id, each.run.members, list(zip(each.tables, ranges, strict=False)))
    if (merge := snapshot.manifest.merge) is not None:
        inputs = snapshot.manifest.runs[: merge.inputs]
        members = tuple(entry for run in inputs for entry in run.members if entry.id not in merge.dropped)
        spans = [merge.slices_done(kind) * (EVERY_HASH >> shape.slice_bits) for kind, shape in enumerate(merge.shapes)]
        _check(snapshot, merge.id, members, list(zip(snapshot.merged, map(range, spans), strict=True)))


def _check(snapshot: Snapshot, run_id: int, members: tuple[Entry, ...], tables: list) -> None:
    """`tables` has each table with the range of hashes that it should hold. Gone members' entries are passed over."""
    segments = {segment.id: segment for _, segment in snapshot.parts}
    present = np.repeat([entry.live_rows > 0 for entry in members], [entry.rows for entry in members])
    expected, first_row = [0] * len(tables), 0
    for entry in members if tables else ():
        if entry.live_rows:
            arrays = segments[entry.id].arrays()
            sources = row_hashes(arrays, hash_keys(Keys(arrays["key_starts"], arrays["key_data"])))
            for kind, (source, (table, wanted)) in enumerate(zip(sources, tables, strict=True)):
                rows = np.repeat((first_row + source.order).astype(uint64), np.diff(source.starts))
                expected[kind] += _digest(source.hashes, rows, table.shape, wanted)
        first_row += entry.rows
    for (table, wanted), digest in zip(tables, expected, strict=True):
        numbers, found = table.shape.slices_over(wanted.start, wanted.stop), 0
        if isinstance(table, StoredTable):
            table.verify(numbers, again=True)
        recipe = TableMerge(table_views([table.record(0)]), table.shape)
        for number in numbers:
            items = recipe.items(number)
            hashes, rows = _unpacked(items, table.shape, number)
            found += _digest(hashes[present[rows]], rows[present[rows]], table.shape, wanted)
            if not np.array_equal(pack_slice(items, table.shape)[:-SPARE_BYTES], table.slices[number][:-SPARE_BYTES]):
                raise DamageError(f"in run {run_id:x}, a table is out of order")
        if (found - digest) % _WORD:
            raise DamageError(f"in run {run_id:x}, the tables disagree with the rows")


def _unpacked(items: np.ndarray, shape: Shape, number: int) -> tuple[np.ndarray, np.ndarray]:
    """The hashes and the rows of a slice's items."""
    rows = items & uint64((1 << shape.row_bits) - 1)
    item_bits = shape.bucket_bits - shape.slice_bits + 8 * shape.entry_bytes
    within_slice = (items - rows) << uint64(64 - item_bits) >> uint64(shape.slice_bits)
    return within_slice | uint64((number << 64 - shape.slice_bits) % _WORD), rows


def _digest(hashes: np.ndarray, rows: np.ndarray, shape: Shape, wanted: range) -> int:
    """A sum, over the entries in a range, that changes if any of them does, and does not depend on their order."""
    tops = hashes >> uint64(32)
    mixed = (hashes >> uint64(64 - shape.known_bits)) * GOLDEN + rows
    for _ in range(2):
        mixed ^= mixed >> uint64(32)
        mixed *= GOLDEN
    return int(mixed.sum(where=(tops >= wanted.start) & (tops < wanted.stop)))
