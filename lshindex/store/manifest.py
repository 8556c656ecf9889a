"""The **manifest** lists what an index holds at one moment. It is immutable: a write makes a new one.

Rows are stored in **segments**, and found through hash tables (`search/tables`). A **run** is a group of segments, its
**members**, with one set of tables that covers them all. A query looks into each run, so runs are merged to keep them
few. Such a merge rewrites only the tables.

A small segment is a run by itself, and has its tables inside it. Small segments are merged by copying their rows. In
format 1, every segment has its tables inside it.

A deleted row stays in its segment, and is marked by a **tombstone**. Once all its rows are deleted, a segment is
**gone**: its bytes are freed, but its run still numbers its rows. A segment or table is **held** while it exists only
in the memory of an open transaction.
"""

import enum
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import xxhash

from lshindex.batches.values import Kind
from lshindex.search.plan import BANDS
from lshindex.search.tables.layout import EVERY_HASH, Shape, Table
from lshindex.settings import Settings, Shingler

FORMAT = 2
"""The format of a new index, unless its settings need a later one. See `format_for`."""
NEWEST_FORMAT = 3
"""The newest format that this release reads. Format 3 is format 2 with more settings, and learnt weights."""

FieldKinds = Mapping[str, frozenset[Kind]]
_NO_KINDS: FieldKinds = {}


def format_for(settings: Settings) -> int:
    """Return the format in which an index with these settings is created or compacted.

    A release that reads only format 2 would report an unknown setting as damage. Given format 3, it asks for an
    upgrade. Every other index stays in format 2, so that such a release can still use it.
    """
    return 3 if settings.idf or Shingler.parse(settings.shingles).loose else FORMAT  # "name" is loose too


class DamageError(Exception):
    """Stored data is damaged. `errors.explained` turns this into an error that names the index."""


def checksum(data: Any) -> int:
    return xxhash.xxh3_64_intdigest(data)


class Tables(enum.IntEnum):
    """Where a segment's tables are: in the slices of its run, or inside the segment."""

    IN_RUN = 0
    INSIDE = 1
    INSIDE_AS_FORMAT_1 = 2


class Entry(NamedTuple):
    """One segment, as the manifest lists it. Its bytes never change, and its id is never used again.

    The fields up to `field_bytes` are stored, in this order.
    """

    id: int
    rows: int
    key_bytes: int
    elements: int
    checksum: int
    deleted_rows: int = 0
    field_bytes: int = 0
    """The size of its section of fields, which is 0 if no row has any."""
    tables: Tables = Tables.IN_RUN
    tombstones: np.ndarray | None = None
    """A bit for each row, which is set if the row is deleted. None if no row is, or if the segment is gone."""
    held: Any = None
    """The `Segment` in memory, until it is written."""

    @property
    def live_rows(self) -> int:
        return self.rows - self.deleted_rows

    @property
    def table_entries(self) -> int:
        """How many entries its rows have in the tables. This is the unit in which the work of merging is measured."""
        return (BANDS + 1) * self.rows + self.elements

    def deleted_mask(self) -> np.ndarray:
        if self.tombstones is None:
            return np.zeros(self.rows, bool)
        return np.unpackbits(self.tombstones, count=self.rows, bitorder="little").view(bool)

    def without(self, rows: Any) -> "Entry":
        """Return the entry with some more rows deleted."""
        mask = self.deleted_mask()
        mask[rows] = True
        if (count := int(np.count_nonzero(mask))) == self.rows:
            return self._replace(deleted_rows=count, tombstones=None, held=None)
        return self._replace(deleted_rows=count, tombstones=np.packbits(mask, bitorder="little"))


class Run:
    """Segments that share hash tables. Their rows are numbered in order. Totals are cached to keep commits fast."""

    def __init__(
        self, id: int, members: tuple[Entry, ...], shapes: tuple[Shape, ...] = (), held: tuple[Table, ...] = ()
    ) -> None:
        self.id, self.members = id, members
        self.shapes = shapes
        """The shape of each kind of table. Empty if the tables are inside the only member, whose id the run shares."""
        self.held = held
        """The tables in memory, until they are written."""
        self.encoded: bytes | None = None
        """A cache of its part of the stored manifest."""
        self.tier: int | None = None
        """For a run of one small segment, a cache of that segment's size tier (see `merge_policy.py`)."""
        self.rows = self.live_rows = self.gone_rows = self.table_entries = self.held_bytes = 0
        self.most_deleted = 0.0
        """The greatest share of deleted rows in a member that is not gone."""
        for entry in members:
            self.rows += entry.rows
            self.live_rows += entry.live_rows
            if entry.live_rows:
                self.table_entries += entry.table_entries
                self.most_deleted = max(self.most_deleted, entry.deleted_rows / entry.rows)
                self.held_bytes += 0 if entry.held is None else len(entry.held.data)
            else:
                self.gone_rows += entry.rows

    def with_members(self, members: tuple[Entry, ...]) -> "Run":
        """Return a run with the same tables, and with updated entries for the same segments."""
        return Run(self.id, members, self.shapes, self.held)


class Merge(NamedTuple):
    """A merge of the first runs of a manifest. It takes many commits, each of which writes a few slices.

    If it drops no member, a row has the same place in the new tables as in the old. Searches then use each new slice as
    soon as it is written, and the old slices that it replaces are freed.
    """

    id: int
    """The id of the run that it makes."""
    inputs: int
    """How many runs it merges."""
    shapes: tuple[Shape, ...]
    dropped: tuple[int, ...]
    """The ids of the members that were gone when it began. The new run leaves them out."""
    done: int = 0
    """How many slices are written. The tables are written one after another."""

    @property
    def slices(self) -> int:
        return sum(shape.slices for shape in self.shapes)

    def slices_done(self, kind: int) -> int:
        before = sum(shape.slices for shape in self.shapes[:kind])
        return min(max(self.done - before, 0), self.shapes[kind].slices)

    def hashes_done(self, kind: int) -> int:
        """Return the end of the range of hashes (see EVERY_HASH) that is written, in the new table of a kind."""
        return self.slices_done(kind) * (EVERY_HASH >> self.shapes[kind].slice_bits)

    def edge(self, kind: int) -> int:
        """Return the boundary in one kind of table: lower hashes are looked up in the new table, others in the old."""
        return 0 if self.dropped else self.hashes_done(kind)

    def members(self, runs: tuple[Run, ...]) -> tuple[Entry, ...]:
        """Return the members of the new run, given the manifest's runs."""
        return tuple(entry for run in runs[: self.inputs] for entry in run.members if entry.id not in self.dropped)


class Learnt(NamedTuple):
    """Which weights an index with `idf` has learnt. Every stored set is weighted by them."""

    checksum: int = 0
    """That of the stored `WeightTable`, or 0 if nothing has been learnt."""
    changes: int = 0
    """How many records have been added, replaced or removed since."""
    held: Any = None
    """The `WeightTable` in memory, until it is written."""


class Manifest(NamedTuple):
    """One state of an index. If a merge is under way, its inputs are the first runs."""

    format: int
    runs: tuple[Run, ...] = ()
    merge: Merge | None = None
    source_fields: bytes = b""
    """The names of the fields that the last file or table was read from. The store does not parse these bytes."""
    field_kinds: FieldKinds = _NO_KINDS
    """Each name under which a field has ever been stored, with the kinds of its values."""
    learnt: Learnt = Learnt()

    def entries(self) -> Iterator[Entry]:
        """Iterate over the segments that are not gone."""
        return (entry for run in self.runs for entry in run.members if entry.live_rows)

    def edge(self, position: int, kind: int) -> int:
        """Return the lowest hash that is still looked up in one of a run's tables. It is 0 except during a merge."""
        return self.merge.edge(kind) if self.merge is not None and position < self.merge.inputs else 0

    def with_runs(self, runs: tuple[Run, ...]) -> "Manifest":
        return Manifest(self.format, runs, *self[2:])

    def replacing(self, old: "list[Run]", new: Run) -> "Manifest":
        """Return the manifest with a new run instead of some old ones, none of which may be a merge's input."""
        return self.with_runs((*(run for run in self.runs if run not in old), new))

    def without_rows(self, rows: dict[int, np.ndarray], run_positions: set[int]) -> "Manifest":
        """Delete rows, given by segment id. `run_positions` are the indexes in `runs` of those segments' runs."""
        runs, merging = list(self.runs), 0 if self.merge is None else self.merge.inputs
        for position in sorted(run_positions, reverse=True):
            members = runs[position].members
            changed = tuple(entry.without(rows[entry.id]) if entry.id in rows else entry for entry in members)
            runs[position] = runs[position].with_members(changed)
            if not runs[position].live_rows and position >= merging:
                del runs[position]
        if merging and not any(run.live_rows for run in runs[:merging]):  # nothing is left to merge
            return self._replace(runs=tuple(runs[merging:]), merge=None)
        return self.with_runs(tuple(runs))
