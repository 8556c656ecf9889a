"""A **snapshot** is one state of an index, ready for the kernels. It is valid only during the read that supplies it.

To **locate** a run is to find the addresses of its segments and slices. The next commit's snapshot reuses them.

A row is identified by its place: its number across all the segments (see `search/views.py`). A place is valid only for
one manifest.
"""

import bisect
from collections.abc import Callable, Collection, Hashable, Iterator
from typing import Any, NamedTuple

import numpy as np

from lshindex.batches.keys import Keys, encode_key, encode_keys, hash_keys, join_keys, take_keys
from lshindex.batches.rows import Rows, Sets
from lshindex.errors import MissingKeyError
from lshindex.ingest.sketcher import with_idf_weights
from lshindex.ingest.weight_table import EQUAL_WEIGHTS, WeightTable
from lshindex.results import Key
from lshindex.search.filters.ranges import Filters
from lshindex.search.filters.selection import Selection, select
from lshindex.search.plan import Question, decisive_count, expects_scan, make_plan
from lshindex.search.queries import Found, Searchable, search
from lshindex.search.tables.layout import (
    BAND_TABLE,
    EVERY_HASH,
    KEY_TABLE,
    KINDS,
    LIST_TABLE,
    NO_TABLE,
    SPARE_BYTES,
    Shape,
    Table,
    table_views,
)
from lshindex.search.tables.lookup import find_key, find_keys
from lshindex.search.views import SEGMENT
from lshindex.settings import Settings
from lshindex.store.encoding import WEIGHTS_KEY, is_sealed, segment_key, slice_key
from lshindex.store.manifest import DamageError, Entry, Learnt, Manifest, Merge, Run
from lshindex.store.segment import Segment, layout_of, reading_through

Find = Callable[[bytes], np.ndarray | None]
"""Returns a view of an LMDB key's value. Keys are never reused, so the view is valid until the value is deleted."""

_NO_EDGES = (0,) * KINDS
_ROWS_WORTH_READING_AHEAD = 1 << 14
"""A scan of more rows than this turns on read-ahead."""


class StoredTable(Table):
    """A table in LMDB. Snapshots of several commits may share it, and each locates the slices that it needs."""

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
        """Check some slices against their checksums. Each is checked only once, unless `again` is set."""
        for number in numbers:
            if again or number not in self._verified:
                if not reading_through([self.slices[number]], lambda: is_sealed(self.slices[number])):  # noqa: B023
                    raise DamageError(f"a table of run {self._run_id:x} fails its checksum")
                self._verified.add(number)


class LocatedRun:
    """A run whose rows start at the place `first_row`, with the records that describe it to the kernels.

    `edges` has `Manifest.edge` for each of its tables. `before` is an earlier `LocatedRun` of the same run, to reuse.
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
                records.append(segment.record(place, entry.tombstones))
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
    """What one snapshot has located and the next can reuse: runs, and the new tables of a merge, by their ids."""

    runs: dict[int, LocatedRun]
    merges: dict[int, list[StoredTable]]


def _stored_segment(settings: Settings, entry: Entry, find: Find) -> Segment:
    data = find(segment_key(entry))
    if data is None or len(data) != layout_of(settings, entry).size:
        raise DamageError(f"segment {entry.id:x} is missing or cut short")
    return Segment(settings, entry, data, mapped=True)


def _weight_table(learnt: Learnt, find: Find) -> WeightTable:
    if learnt.held is not None or not learnt.checksum:
        return learnt.held or EQUAL_WEIGHTS
    data = find(WEIGHTS_KEY)
    if data is None or not WeightTable.fits(data) or (table := WeightTable(data)).checksum != learnt.checksum:
        raise DamageError("its weights are missing or cut short")
    return table


class Snapshot:
    """Searches and reads one manifest. `known` is a cache of located runs, to which it adds those that are on disk."""

    def __init__(self, settings: Settings, manifest: Manifest, find: Find, known: Located) -> None:
        self.settings, self.manifest = settings, manifest
        self.has_lists = settings.exact and manifest.format > 1
        self.weights = _weight_table(manifest.learnt, find)
        self.runs: list[LocatedRun] = []
        self.parts: list[tuple[Entry, Segment]] = []
        """The segments that are not gone."""
        self.rows = self.live_rows = places = 0
        """`rows` includes the deleted rows, except those of segments that are gone."""
        merge = manifest.merge
        merging = 0 if merge is None else merge.inputs
        merge_edges = _NO_EDGES if merge is None else tuple(map(merge.edge, range(len(merge.shapes))))
        for position, run in enumerate(manifest.runs):
            edges, located = merge_edges if position < merging else _NO_EDGES, known.runs.get(run.id)
            if located is None or located.run is not run or located.first_row != places or located.edges != edges:
                located = LocatedRun(settings, run, places, edges, find, located)
                if not run.held and not run.held_bytes:
                    known.runs[run.id] = located
            self.runs.append(located)
            self.parts += located.parts
            places += run.rows
            self.rows += run.rows - run.gone_rows
            self.live_rows += run.live_rows
        self.segments = np.frombuffer(bytearray().join([each.segment_records for each in self.runs]), SEGMENT)
        records = [each.table_records for each in self.runs]
        self.merged: list[StoredTable] = []
        """The tables that the merge is making, if there is one."""
        if merge is not None:
            records.append(self._locate_merged(merge, find, known))
        self.tables = table_views([b"".join(kind) for kind in zip(*records, strict=True)]).reshape(KINDS, -1)
        self.searchable = Searchable(self.segments, self.tables[BAND_TABLE], self.tables[LIST_TABLE], places)
        self.derived: dict[Hashable, Any] = {}
        """A cache for what filters derive from the fields."""
        self._last_plan: tuple[Question | None, int, np.ndarray | None] = None, 0, None
        """The last question, count of sets and plan. This saves a microsecond over the cache in `make_plan`."""

    def _locate_merged(self, merge: Merge, find: Find, known: Located) -> list[bytes]:
        if (tables := known.merges.get(merge.id)) is None:
            rows = sum(entry.rows for entry in merge.members(self.manifest.runs))
            tables = [StoredTable(merge.id, kind, shape, rows) for kind, shape in enumerate(merge.shapes)]
        self.merged = known.merges[merge.id] = tables
        records = [NO_TABLE] * KINDS
        for kind, table in enumerate(tables):
            table.locate(range(merge.slices_done(kind)), find)
            records[kind] = table.record(0, 0, merge.edge(kind))
        return records

    def located(self) -> Located:
        """Return what a snapshot of a later commit can reuse."""
        merge = self.manifest.merge
        return Located({each.run.id: each for each in self.runs}, {} if merge is None else {merge.id: self.merged})

    def verified_weights(self) -> WeightTable:
        if not reading_through([self.weights.data], lambda: is_sealed(self.weights.data)):
            raise DamageError("its weights fail their checksum")
        return self.weights

    def weighed(self, sets: Sets) -> Sets:
        """Give sets this state's weights, if the index has `idf`. Any weights that they had are ignored."""
        if not self.settings.idf:
            return sets
        return with_idf_weights(sets, self.weights.weights_of(sets.elements[: sets.starts[-1]]))

    def search(self, question: Question, sets: Sets, own: int = -1, filters: Filters | None = None) -> Found:
        """Answer some queries, leaving out the place `own`. With a filter, the plan depends on how many rows pass."""
        selection, count, rows = None, self.live_rows, self.rows
        if filters is not None:
            enough = decisive_count(self.settings, question, self.has_lists)
            selection = select(self.segments, filters, enough)
            if enough:
                count, rows = selection.passing if selection.passing < enough else count, selection.rows
        last_question, last_count, plan = self._last_plan
        if plan is None or question is not last_question or count != last_count:
            plan = make_plan(self.settings, question, count, self.has_lists)
            self._last_plan = question, count, plan
        if self.settings.idf:
            sets = self.weighed(sets)
        if rows > _ROWS_WORTH_READING_AHEAD and expects_scan(plan):
            mapped = [segment.data for _, segment in self.parts if segment.mapped]
            return reading_through(mapped, lambda: search(self.searchable, plan, sets, own, selection))
        return search(self.searchable, plan, sets, own, selection)

    def select(self, filters: Filters) -> Selection:
        return select(self.segments, filters)

    def find(self, keys: Keys, hashes: np.ndarray | None = None) -> np.ndarray:
        """Return the place of each key, or -1."""
        return find_keys(self.segments, self.tables[KEY_TABLE], keys, hash_keys(keys) if hashes is None else hashes)

    def place_of(self, key: Key) -> int:
        place = int(self.find(encode_keys([key]))[0])
        if place < 0:
            raise MissingKeyError(key)
        return place

    def set_at(self, place: int) -> Sets:
        position = int(self.segments["first_row"].searchsorted(place, "right")) - 1
        return self.parts[position][1].sets_at(place - self.segments["first_row"][position : position + 1])

    def fields_of(self, key: Key) -> dict[str, Any] | None:
        """Return a key's fields in the order of their names, or None if it is not stored."""
        position, row = find_key(self.segments, self.tables, encode_key(key))
        return None if row < 0 else self.parts[position][1].fields.record(row)

    def fingerprints_at(self, places: np.ndarray) -> np.ndarray:
        found = np.zeros(len(places), np.uint64)
        for position, chosen, rows in self.by_segment(places):
            found[chosen] = self.parts[position][1].arrays()["fingerprints"][rows]
        return found

    def by_segment(self, places: np.ndarray) -> Iterator[tuple[int, np.ndarray, np.ndarray]]:
        """Group places by segment. Yield each segment's position, the indexes of its places, and their rows in it."""
        firsts = self.segments["first_row"]
        positions = firsts.searchsorted(places, "right") - 1
        for position in sorted(set(positions[places >= 0].tolist())):
            chosen = np.flatnonzero(positions == position)
            yield position, chosen, places[chosen] - firsts[position]

    def without(self, places: np.ndarray) -> Manifest:
        """Return the manifest with the rows at some places deleted. A place of -1 is skipped."""
        rows, run_positions, run_firsts = {}, set(), [each.first_row for each in self.runs]
        for position, chosen, found in self.by_segment(places):
            rows[self.parts[position][0].id] = found
            run_positions.add(bisect.bisect_right(run_firsts, places[chosen[0]]) - 1)
        return self.manifest.without_rows(rows, run_positions)

    def live_places(self) -> np.ndarray:
        firsts = zip(self.segments["first_row"].tolist(), self.parts, strict=True)
        places = [first + np.flatnonzero(~entry.deleted_mask()) for first, (entry, _) in firsts]
        return np.concatenate([np.zeros(0, np.int64), *places])

    def keys_at(self, places: np.ndarray) -> Keys:
        """Copy the keys at some places, which may be in any order and may repeat."""
        distinct, positions = np.unique(places, return_inverse=True)
        parts = (self.parts[position][1].keys_at(rows) for position, _, rows in self.by_segment(distinct))
        return take_keys(join_keys([encode_keys([]), *parts]), positions)

    def live_parts(self, names: Collection[str] | None = None) -> Iterator[Rows]:
        """Yield copies of the live rows, with the named fields, or with all fields if `names` is None."""
        for entry, segment in self.parts:
            yield from segment.live_parts(entry, names)
