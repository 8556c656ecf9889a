"""Finds each row's **original**: the stored set that the row is reported as a copy of.

The original is normally the best match, and a tie goes to the smallest key. But finding the best of a huge cluster of
near-copies means scoring every member, and the batch may contain such a cluster too, which would take quadratic time.
So a query that falls in an **oversized bucket** is first compared with a **panel**, a fixed sample of that bucket's
sets. If at least `_QUORUM` of the panel match, the original is an identical set if the bucket has one, or else the
panel's best. Otherwise the full search runs. Either way, a query has an original exactly when a search would find a
match.

Oversized buckets and panels depend only on the live sets and their keys. Segments, threads and the batch's other
queries therefore never change an answer. With `same`, a query sees only the stored sets of its own group, and a
bucket's size is counted for each group separately.

The stored hash tables can also make every search visit many rows that cannot match. Once those visits have cost as much
as building a better table, a temporary one is built. The answers are the same with either table.

    rows that cannot match                            how the temporary table avoids them
    deleted rows                                      `purged_table` leaves them out
    with `same`, copies of a text in other groups     `BatchTables` salts each hash with the group id
    under coverage, all the rows with one footer      `BatchTables` thins the posting lists (`search/temporary.py`)
"""

import threading
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from lshindex.batches.keys import decode_keys, key_order
from lshindex.batches.rows import Sets, join_sets, take_sets
from lshindex.batches.spill import spilled
from lshindex.batches.values import FieldValues
from lshindex.compiled.types import record_in
from lshindex.index.same_fields import filters_for, stored_group_ids
from lshindex.results import Match
from lshindex.search.bands.oversized import CHOICE, bound_colliders, choose_among, list_colliders
from lshindex.search.plan import BANDS, Question, collision_depth, is_complete, make_plan, needs_complete_plan
from lshindex.search.queries import NO_SALTS, Searchable, search
from lshindex.search.scores import new_query_table
from lshindex.search.tables.builder import LEFT_OUT, TableMerge
from lshindex.search.tables.layout import BAND_TABLE, LIST_TABLE, Table, shape_for, table_views
from lshindex.search.temporary import BUILDING_COST, Part, can_thin, part_ranges, table_from_parts, thinned_lists
from lshindex.search.views import describe
from lshindex.store.environment import Environment
from lshindex.store.manifest import FORMAT, Manifest
from lshindex.store.snapshot import Snapshot

BUCKET_LIMIT = 1024
"""A bucket with more live sets than this is oversized. Searching a smaller one takes under a millisecond."""
PANEL = 32
"""The number of sets in a panel. They are taken at even intervals from the bucket's sets, sorted by key."""
_QUORUM = 4
"""The fewest matches in a panel. 4 of 32 suggest over 100 near-copies in the bucket, rather than one chance match."""
_MOST_PANELS = 4
"""How many panels a query tries before it falls back on the full search."""
_COPYING_COST = 4
"""Copying an entry of a table takes about as long as skipping this many entries in a search."""
_ONLY_GROUP = 1
"""The group id of every set, without `same`."""
_NEAR_COPY = 0.8
"""The lowest Jaccard at which two sets count as near-copies: see `Originals._depth`."""
_USUAL_RECALL = 0.99
"""Buckets use the band depth for this fixed recall, so that they do not depend on the caller's `recall`."""


class FoundOriginals(NamedTuple):
    """The originals that a search found."""

    matches: dict[int, Match]
    """The original of each query that has one, by the query's position."""
    unresolved: bool
    """Whether the sketches could not tell some matches from chance."""


class SameFields(NamedTuple):
    """For each query, the values of the `same` fields that its original must have."""

    names: tuple[str, ...]
    fields: FieldValues
    group_ids: np.ndarray


class _Oversized(NamedTuple):
    """A summary of an oversized bucket. Sets are identified by their places in one snapshot."""

    panel: np.ndarray
    fingerprints: np.ndarray
    """The distinct fingerprints of its sets, ascending."""
    holders: np.ndarray
    """For each fingerprint, the place of the set with the smallest key among those that have it."""


class _Buckets:
    """A cache of the oversized buckets in one state of an index. Two threads may both fill an entry, harmlessly."""

    def __init__(self, manifest: Manifest, depth: int) -> None:
        self.manifest, self.depth = manifest, depth
        self._oversized: dict[np.uint64, tuple[dict[int, _Oversized], int]] = {}
        """For each prefix of a band hash: its oversized buckets by group id, and its number of deleted rows."""
        self._wasted = 0
        """How many deleted rows the searches have skipped, or are about to skip."""
        self._purged: Table | None = None
        self._purging = threading.Lock()
        self.tables = BatchTables()

    def oversized(
        self, snapshot: Snapshot, prefix: np.uint64, most_rows: int, queries: int, same: tuple[str, ...]
    ) -> dict[int, _Oversized]:
        """Return a prefix's oversized buckets by group id. `most_rows` bounds its rows, and `queries` share it."""
        if prefix not in self._oversized:
            places, stored = np.empty(most_rows, np.int64), snapshot.searchable
            live, removed = list_colliders(stored.segments, stored.bands, prefix, self.depth, places)
            found = _oversized_among(snapshot, places[:live], same) if live > BUCKET_LIMIT else {}
            self._oversized[prefix] = found, removed
        oversized, removed = self._oversized[prefix]
        self._wasted += 0 if oversized else queries * removed
        return oversized

    def without_deleted(self, snapshot: Snapshot, kind: int) -> Searchable:
        """Return the tables to search. Once skipping deleted rows has cost more than a copy, use a purged copy.

        A bucket fills with deleted rows when a batch replaces many stored near-copies.
        """
        if self._wasted <= _COPYING_COST * sum(run.table_entries for run in self.manifest.runs):
            return snapshot.searchable
        with self._purging:
            if self._purged is None:
                self._purged = purged_table(snapshot, kind)
        views = table_views([self._purged.record(0)])
        stored = snapshot.searchable
        return replace(stored, lists=views) if kind == LIST_TABLE else replace(stored, bands=views)


def _oversized_among(snapshot: Snapshot, places: np.ndarray, same: tuple[str, ...]) -> dict[int, _Oversized]:
    if not same:
        return {_ONLY_GROUP: _summarise(snapshot, places)}
    group_ids = stored_group_ids(snapshot, places, same)
    distinct, counts = np.unique(group_ids, return_counts=True)
    oversized = distinct[counts > BUCKET_LIMIT]
    return {int(group_id): _summarise(snapshot, places[group_ids == group_id]) for group_id in oversized}


def _summarise(snapshot: Snapshot, places: np.ndarray) -> _Oversized:
    places = places[key_order(snapshot.keys_at(places))]
    fingerprints, first = np.unique(snapshot.fingerprints_at(places), return_index=True)
    return _Oversized(places[np.arange(PANEL) * len(places) // PANEL], fingerprints, places[first])


def _ask_panel(
    snapshot: Snapshot, bucket: _Oversized, plan: np.ndarray, sets: Sets, queries: np.ndarray
) -> dict[int, Match]:
    """Return the originals of those queries that match enough of a bucket's panel."""
    panel = join_sets([snapshot.set_at(place) for place in bucket.panel.tolist()])
    table = new_query_table(int(np.diff(sets.starts).max()))
    choices = np.zeros(len(queries), CHOICE)
    choose_among(describe(panel), plan, sets, queries, table, choices)
    in_group = choices["matches"] >= _QUORUM
    queries, choices = queries[in_group], choices[in_group]

    fingerprints = sets.fingerprints[queries]
    at = np.minimum(bucket.fingerprints.searchsorted(fingerprints), len(bucket.fingerprints) - 1)
    equal = (bucket.fingerprints[at] == fingerprints) & (fingerprints != 0)
    keys = decode_keys(snapshot.keys_at(np.where(equal, bucket.holders[at], bucket.panel[choices["best"]])))
    scores, errors = np.where(equal, 1.0, choices["score"]), np.where(equal, 0.0, choices["error"])
    return dict(zip(queries.tolist(), map(Match, keys, scores.tolist(), errors.tolist()), strict=True))


def _match_by_panels(
    snapshot: Snapshot, buckets: _Buckets, plan: np.ndarray, sets: Sets, same_fields: SameFields | None
) -> dict[int, Match]:
    """Return the originals that panels find. The other queries still need a full search."""
    shape = (len(sets.sizes), BANDS)
    prefixes, counts = np.empty(shape, np.uint64), np.zeros(shape, np.int64)
    bound_colliders(snapshot.searchable.bands, sets.registers, buckets.depth, prefixes, counts)

    matches: dict[int, Match] = {}
    same, _, group_ids = same_fields or SameFields((), {}, np.full(len(sets.sizes), _ONLY_GROUP, np.uint64))
    tries_left = np.full(len(sets.sizes), _MOST_PANELS)
    for band in np.flatnonzero((counts > BUCKET_LIMIT).any(axis=0)).tolist():
        waiting = np.flatnonzero((counts[:, band] > BUCKET_LIMIT) & (tries_left > 0))
        for prefix in np.unique(prefixes[waiting, band]):
            inside = waiting[prefixes[waiting, band] == prefix]
            oversized = buckets.oversized(snapshot, prefix, int(counts[inside[0], band]), len(inside), same)
            for group_id in oversized.keys() & group_ids[inside].tolist():
                queries = inside[group_ids[inside] == np.uint64(group_id)]
                named = _ask_panel(snapshot, oversized[group_id], plan, sets, queries)
                tries_left[queries] -= 1
                tries_left[list(named)] = 0
                matches |= named
    return matches


class Originals:
    """Finds originals in one index, including the creating thread's uncommitted changes. It is thread-safe.

    The search is planned for `count` sets, which defaults to the number stored.
    """

    def __init__(self, store: Environment, question: Question, count: int | None = None) -> None:
        self._store, self._draft = store, store.own_draft()
        self._question, self._count = question._replace(k=1), count
        self._needs_complete_plan = needs_complete_plan(store.settings, question)  # without the added k=1
        self._buckets = _Buckets(Manifest(FORMAT), 0)
        self._usual = question._replace(recall=_USUAL_RECALL)

    def find(self, sets: Sets, same_fields: SameFields | None = None) -> FoundOriginals:
        """Find the originals of `sets`, none of which may be empty. Every call must require the same fields."""
        return self._store.read(lambda snapshot: self._find_in(snapshot, sets, same_fields), self._draft)

    def _depth(self, complete: bool) -> int:
        """Return the band depth that is used to detect oversized buckets.

        A complete search uses the depth for a Jaccard of 0.8, so that panels replace it only for near-copies.
        """
        question = self._usual._replace(threshold=_NEAR_COPY, measure="jaccard") if complete else self._usual
        plan = make_plan(self._store.settings, question, BUCKET_LIMIT + 1, lists=False)
        return max(1, collision_depth(record_in(plan)))

    def _find_in(self, snapshot: Snapshot, sets: Sets, same_fields: SameFields | None) -> FoundOriginals:
        sets = snapshot.weighed(sets)  # each index has weights of its own
        lists = self._needs_complete_plan and snapshot.has_lists
        plan = make_plan(self._store.settings, self._question, self._count or snapshot.live_rows, lists)
        buckets = self._buckets
        if buckets.manifest is not snapshot.manifest:  # another writer may change a protected index meanwhile
            buckets = self._buckets = _Buckets(snapshot.manifest, self._depth(lists))
        matches = _match_by_panels(snapshot, buckets, plan, sets, same_fields) if snapshot.rows > BUCKET_LIMIT else {}
        others = [query for query in range(len(sets.sizes)) if query not in matches]
        if not others:
            return FoundOriginals(matches, bool(plan["within_chance"][0]))
        queries, selection, group_ids = take_sets(sets, np.array(others)) if matches else sets, None, NO_SALTS
        same: tuple[str, ...] = ()
        if same_fields is not None:
            filters, numbers = filters_for(same_fields.fields, same_fields.names, same_fields.group_ids)
            selection = snapshot.select(filters).for_queries(numbers[others])
            same, group_ids = same_fields.names, same_fields.group_ids[others]
        if (searched := buckets.tables.searchable(snapshot, plan, same)) is None:
            searched, group_ids = (
                buckets.without_deleted(snapshot, LIST_TABLE if is_complete(plan) else BAND_TABLE),
                NO_SALTS,
            )
        found = search(searched, plan, queries, selection=selection, salts=group_ids)
        buckets.tables.work += found.work
        matches |= {query: best[0] for query, best in zip(others, found.matches(), strict=True) if best}
        return FoundOriginals(matches, found.unresolved)


_HELD_BYTES = 128 << 20
"""A purged table larger than this is kept in a temporary file."""


def purged_table(snapshot: Snapshot, kind: int) -> Table:
    """Merge all the band tables, or all the posting lists, into one table without deleted rows. Places stay valid."""
    places, inputs = snapshot.searchable.places, snapshot.tables[kind]
    new_rows = np.full(places, LEFT_OUT, np.int32)
    live = snapshot.live_places()
    new_rows[live] = live
    entries = sum(entry.elements for entry, _ in snapshot.parts) if kind == LIST_TABLE else BANDS * snapshot.live_rows
    shape = shape_for(kind, places, entries, int(inputs["known_bits"].min()))
    return Table(
        shape, places, spilled(map(TableMerge(inputs, shape, new_rows).slice, range(shape.slices)), _HELD_BYTES)
    )


_LEAST_WORK = 1 << 22
"""No table is built before the searches have counted this many postings, which takes about 10 ms."""


class BatchTables:
    """The temporary table for one state of an index, one plan and one `same`. It is thread-safe.

    A table is built once the searches have cost as much as building it would. So a batch that gains nothing from it
    takes at most twice the time, and most batches never build one.
    """

    def __init__(self) -> None:
        self.work = 0
        """The cost of the searches so far, in postings counted. The caller adds to it."""
        self._built: tuple[Table, np.ndarray] | None = None
        self._building = threading.Lock()

    def searchable(self, snapshot: Snapshot, plan: np.ndarray, same: tuple[str, ...]) -> Searchable | None:
        """Return the snapshot with the temporary table in place of its own, or None if none is worth building yet."""
        if self.work < _LEAST_WORK or not (same or can_thin(plan)):
            return None
        stored, kind = snapshot.searchable, LIST_TABLE if is_complete(plan) else BAND_TABLE
        entries = sum(entry.elements if kind == LIST_TABLE else BANDS * entry.rows for entry, _ in snapshot.parts)
        if self.work < BUILDING_COST * entries:
            return None
        with self._building:
            if self._built is None:
                self._built = _build(snapshot, plan, kind, same)
        table, sizes = self._built
        views = table_views([table.record(0)])
        if kind == BAND_TABLE:
            return replace(stored, bands=views)
        as_listed = stored.segments.copy()
        as_listed["sizes"] = sizes.ctypes.data + sizes.itemsize * as_listed["first_row"]
        return replace(stored, lists=views, as_listed=as_listed)


def _build(snapshot: Snapshot, plan: np.ndarray, kind: int, same: tuple[str, ...]) -> tuple[Table, np.ndarray]:
    places, whole = snapshot.searchable.places, snapshot.searchable.lists
    if same:
        salted = table_from_parts(kind, places, _live_parts(snapshot, same), 1)
        if not can_thin(plan):
            return salted
        whole = table_views([salted[0].record(0)])
    return thinned_lists(whole, places, _live_parts(snapshot, same), float(plan["threshold"][0]), 1)


def _live_parts(snapshot: Snapshot, same: tuple[str, ...]) -> Iterator[Part]:
    for first, (entry, segment) in zip(snapshot.segments["first_row"].tolist(), snapshot.parts, strict=True):
        segment.verify()
        rows = np.flatnonzero(~entry.deleted_mask())
        group_ids = stored_group_ids(snapshot, first + rows, same) if same else None
        for part in part_ranges(np.diff(segment.all_rows(()).sets.starts)[rows]):
            yield Part(first + rows[part], segment.sets_at(rows[part]), None if group_ids is None else group_ids[part])
