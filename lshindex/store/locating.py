"""Finding where a run's segments and slices are in memory. That is kept from one commit to the next."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from lshindex.search.tables.layout import EVERY_HASH, KINDS, NO_TABLE, SPARE_BYTES, Shape, Table
from lshindex.settings import Settings
from lshindex.store.encoding import is_sealed, segment_key, slice_key
from lshindex.store.manifest import DamageError, Entry, Run
from lshindex.store.segment import Segment, layout_of, reading_through

Find = Callable[[bytes], np.ndarray | None]
"""Gives the value of a key. That stays valid until it is deleted, and no key is used twice."""


class StoredTable(Table):
    """A table in LMDB. Snapshots of several commits may share it, and each finds the slices that it needs."""

    def __init__(self, run_id: int, kind: int, shape: Shape, rows: int) -> None:
        super().__init__(shape, rows)
        self._run_id, self._kind = run_id, kind
        self._verified: set[int] = set()

    def locate(self, numbers: range, find: Find) -> None:
        for number in numbers if len(self.slices) < self.shape.slices else ():
            if number not in self.slices:
                data = find(slice_key(self._run_id, self._kind, number))
                if data is None or len(data) < self.shape.directory_bytes + SPARE_BYTES:
                    raise DamageError(f"a table of run {self._run_id:x} is missing or cut short")
                self.set_slice(number, data)

    def verify(self, numbers: range, again: bool = False) -> None:
        """Check some slices against their checksums, unless that has been done."""
        for number in numbers:
            if again or number not in self._verified:
                if not reading_through([self.slices[number]], lambda: is_sealed(self.slices[number])):  # noqa: B023
                    raise DamageError(f"a table of run {self._run_id:x} fails its checksum")
                self._verified.add(number)


class LocatedRun:
    """A run at one position among the places of a snapshot, with the records that the kernels need of it.

    `edges` has the first hash that each of its tables still serves. `before` is the same run as it was located last.
    """

    def __init__(
        self,
        settings: Settings,
        run: Run,
        first_row: int,
        edges: tuple[int, ...],
        find: Find,
        before: "LocatedRun | None",
    ) -> None:
        if len(run.shapes) not in (0, KINDS if settings.exact else KINDS - 1):
            raise DamageError(f"run {run.id:x} has the wrong number of tables")
        self.run, self.first_row, self.edges = run, first_row, edges
        known = {} if before is None else {segment.id: segment for _, segment in before.parts}
        self.parts: list[tuple[Entry, Segment]] = []
        records, place = [], first_row
        for entry in run.members:
            if entry.live_rows:
                segment = entry.held or known.get(entry.id) or _stored_segment(settings, entry, find)
                self.parts.append((entry, segment))
                records.append(segment.record(place, entry.dead))
            place += entry.rows
        self.segment_records = b"".join(records)

        self.tables: tuple[Table, ...] = run.held or (before.tables if before is not None else ())
        if not run.shapes:
            records = self.parts[0][1].table_records(first_row)
        else:
            self.tables = self.tables or tuple(
                StoredTable(run.id, kind, shape, run.rows) for kind, shape in enumerate(run.shapes)
            )
            for table, edge in zip(self.tables, edges, strict=False):
                if isinstance(table, StoredTable):
                    table.locate(table.shape.slices_over(edge, EVERY_HASH), find)
            records = [table.record(first_row, edge) for table, edge in zip(self.tables, edges, strict=False)]
        self.table_records = [*records, *[NO_TABLE] * (KINDS - len(records))]


class Located(NamedTuple):
    """What one snapshot has found and the next can reuse: runs, and the new tables of a merge, by their ids."""

    runs: dict[int, LocatedRun]
    merges: dict[int, list[StoredTable]]


def _stored_segment(settings: Settings, entry: Entry, find: Find) -> Segment:
    data = find(segment_key(entry))
    if data is None or len(data) != layout_of(settings, entry).size:
        raise DamageError(f"segment {entry.id:x} is missing or cut short")
    return Segment(settings, entry, data, mapped=True)
