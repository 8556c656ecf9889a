"""A temporary copy of an index's tables without its removed rows, for searches that would keep meeting them."""

import numpy as np

from lshindex.batches.spill import spilled
from lshindex.search.plan import BANDS
from lshindex.search.tables.layout import LIST_TABLE, Table, shape_for
from lshindex.search.tables.merging import LEFT_OUT, TableMerge
from lshindex.store.snapshot import Snapshot

_HELD_BYTES = 128 << 20
"""A larger copy is kept in a temporary file."""


def purged_table(snapshot: Snapshot, kind: int) -> Table:
    """One table in place of all the bands, or all the lists. Rows keep their places."""
    places, inputs = snapshot.searchable.places, snapshot.tables[kind]
    new_rows = np.full(places, LEFT_OUT, np.int32)
    for first, (entry, _) in zip(snapshot.segments["first_row"].tolist(), snapshot.parts, strict=True):
        live = first + np.flatnonzero(~entry.dead_mask())
        new_rows[live] = live
    entries = sum(entry.elements for entry, _ in snapshot.parts) if kind == LIST_TABLE else BANDS * snapshot.live_rows
    shape = shape_for(kind, places, entries, int(inputs["known_bits"].min()))
    return Table(
        shape, places, spilled(map(TableMerge(inputs, shape, new_rows).slice, range(shape.slices)), _HELD_BYTES)
    )
