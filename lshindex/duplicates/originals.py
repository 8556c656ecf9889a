"""The stored set that a copy names: its original.

That is its best match, with ties to the first key. But to find the best of a giant group takes a look at every
member, and a batch may hold a giant group too. So a query that lies in a crowded bucket is first compared with a
panel of that bucket's sets. If enough of them match, it names an equal set, or else the best of the panel.

Crowds and panels are defined by the live sets and their keys alone, so segments, threads and the other queries of a
batch never change an answer. A query has an original if, and only if, a search finds a match.
"""

import threading
from typing import NamedTuple

import numpy as np

from lshindex.batches.keys import decode_keys, join_keys, key_order
from lshindex.batches.sets import Sets, join_sets, take_sets
from lshindex.compiled.records import record_in
from lshindex.results import Key, Match
from lshindex.search.bands.crowds import CHOICE, choose_among, measure_buckets
from lshindex.search.bands.tables import ROW_BITS, ROW_MASK, below_prefix
from lshindex.search.plan import BANDS, Question, collision_depth, make_plan
from lshindex.search.queries import search
from lshindex.search.verifying import new_query_table
from lshindex.search.views import describe
from lshindex.settings import Settings
from lshindex.store.environment import Environment
from lshindex.store.manifest import Entry, Manifest
from lshindex.store.segment import build
from lshindex.store.snapshot import Snapshot, by_segment

CROWD = 1024
"""A bucket with more live sets than this is crowded. To search a smaller one takes under a millisecond."""
PANEL = 32
"""The sets that stand for a crowd. They are evenly spaced in the order of its keys, from the first."""
_QUORUM = 4
"""The matches in a panel that show a giant group, of over a hundred sets, and not a lucky hit in a mixed bucket."""
_MOST_PANELS = 4
"""How many of its crowded buckets a query tries, before it takes the full search."""
_MOST_COPIES = 4
"""How many segments, of up to 128 MB, may be copied in memory to leave out their removed rows."""
_USUAL_RECALL = 0.99
"""Buckets are as deep as this recall makes them. The tables are there even if the question does not use them."""


class Named(NamedTuple):
    matches: dict[int, Match]
    """The original of each query that has one, by the query's position."""
    unresolved: bool


class _Crowd(NamedTuple):
    """A crowded bucket, as places in one snapshot."""

    panel: np.ndarray
    fingerprints: np.ndarray
    """The distinct fingerprints of its sets, ascending."""
    holders: np.ndarray
    """For each fingerprint, the set with the first key."""


class _Buckets:
    """The crowds of one state of an index. Each is listed once, or once by each thread that is first to need it."""

    def __init__(self, manifest: Manifest, depth: int) -> None:
        self.manifest, self.depth = manifest, depth
        self._crowds: dict[tuple[int, int], _Crowd | None] = {}
        self._cluttered: dict[int, Entry | None] = {}
        """The positions of segments with a crowd of removed rows, and their copies without those, once made."""
        self._copying = threading.Lock()

    def crowd(self, snapshot: Snapshot, band: int, prefix: int) -> _Crowd | None:
        if (band, prefix) not in self._crowds:
            places = self._live_places(snapshot, band, prefix)
            self._crowds[band, prefix] = _crowd_of(snapshot, places) if len(places) > CROWD else None
        return self._crowds[band, prefix]

    def _live_places(self, snapshot: Snapshot, band: int, prefix: int) -> np.ndarray:
        """The sets of a bucket, segment by segment."""
        places, ends = [], np.array([prefix, prefix | int(below_prefix(self.depth))], np.uint64)
        for position, (entry, segment) in enumerate(snapshot.parts):
            entries = segment.arrays()["entries"][band]
            rows = (entries[slice(*entries.searchsorted(ends))] & ROW_MASK).astype(np.int64)
            rows = rows[rows < entry.rows]
            live = rows[~entry.dead_mask()[rows]] if entry.dead_rows else rows
            if len(rows) - len(live) > max(CROWD, len(live)) and len(self._cluttered) < _MOST_COPIES:
                self._cluttered.setdefault(position, None)
            places.append(position << ROW_BITS | live)
        return np.concatenate(places)

    def uncluttered(self, snapshot: Snapshot, settings: Settings) -> Snapshot:
        """The same contents, without the crowds of removed rows that every search would have to step over.

        A batch leaves such a crowd when it brings new contents for the keys of a giant group.
        """
        if not self._cluttered:
            return snapshot
        entries, segments = list(snapshot.manifest), {entry.id: segment for entry, segment in snapshot.parts}
        with self._copying:
            for position, copy in self._cluttered.copy().items():
                if copy is None:
                    entry, segment = snapshot.parts[position]
                    copy = self._cluttered[position] = build(settings, list(segment.live_parts(entry)), 1)[0]
                entries[position], segments[copy.id] = copy, copy.held
        return Snapshot(tuple(entries), lambda entry: segments[entry.id])


def _crowd_of(snapshot: Snapshot, places: np.ndarray) -> _Crowd:
    keys = join_keys([snapshot.parts[position][1].keys_at(rows) for position, _, rows in by_segment(places)])
    places = places[key_order(keys)]
    fingerprints, first = np.unique(snapshot.fingerprints_at(places), return_index=True)
    return _Crowd(places[np.arange(PANEL) * len(places) // PANEL], fingerprints, places[first])


def _keys_at(snapshot: Snapshot, places: np.ndarray) -> list[Key]:
    keys = np.empty(len(places), object)
    for position, chosen, rows in by_segment(places):
        keys[chosen] = decode_keys(snapshot.parts[position][1].keys_at(rows))
    return keys.tolist()


def _ask_panel(
    snapshot: Snapshot, crowd: _Crowd, plan: np.ndarray, sets: Sets, queries: np.ndarray
) -> dict[int, Match]:
    """The originals of those queries that enough of a crowd's panel match."""
    panel = join_sets([snapshot.set_at(place) for place in crowd.panel.tolist()])
    table = new_query_table(int(np.diff(sets.starts).max()))
    choices = np.zeros(len(queries), CHOICE)
    choose_among(describe(panel), plan, sets, queries, table, choices)
    in_group = choices["matches"] >= _QUORUM
    queries, choices = queries[in_group], choices[in_group]

    fingerprints = sets.fingerprints[queries]
    at = np.minimum(crowd.fingerprints.searchsorted(fingerprints), len(crowd.fingerprints) - 1)
    equal = (crowd.fingerprints[at] == fingerprints) & (fingerprints != 0)
    keys = _keys_at(snapshot, np.where(equal, crowd.holders[at], crowd.panel[choices["best"]]))
    scores, errors = np.where(equal, 1.0, choices["score"]), np.where(equal, 0.0, choices["error"])
    return dict(zip(queries.tolist(), map(Match, keys, scores.tolist(), errors.tolist()), strict=True))


def _in_giant_groups(snapshot: Snapshot, buckets: _Buckets, plan: np.ndarray, sets: Sets) -> dict[int, Match]:
    """The originals of the queries for which a panel is enough."""
    shape = (len(sets.sizes), BANDS)
    prefixes, counts = np.empty(shape, np.uint64), np.zeros(shape, np.int64)
    measure_buckets(snapshot.segments, sets.registers, buckets.depth, prefixes, counts)

    matches: dict[int, Match] = {}
    tries_left = np.full(len(sets.sizes), _MOST_PANELS)
    for band in np.flatnonzero((counts > CROWD).any(axis=0)).tolist():
        waiting = np.flatnonzero((counts[:, band] > CROWD) & (tries_left > 0))
        for prefix in np.unique(prefixes[waiting, band]):
            if (crowd := buckets.crowd(snapshot, band, int(prefix))) is not None:
                queries = waiting[prefixes[waiting, band] == prefix]
                named = _ask_panel(snapshot, crowd, plan, sets, queries)
                tries_left[queries] -= 1
                tries_left[list(named)] = 0
                matches |= named
    return matches


class Originals:
    """Finds originals in one index, as the thread that makes it sees that. Any number of threads may share it.

    The plan is that for `count` sets, by default as many as are stored.
    """

    def __init__(self, store: Environment, question: Question, count: int | None = None) -> None:
        self._store, self._draft = store, store.own_draft()
        self._question, self._count = question._replace(k=1), count
        usual = record_in(make_plan(store.settings, question._replace(recall=_USUAL_RECALL), CROWD + 1))
        self._buckets = _Buckets((), max(1, collision_depth(usual)))

    def find(self, sets: Sets) -> Named:
        """Search for sets that are not empty."""
        return self._store.read(lambda snapshot: self._find_in(snapshot, sets), self._draft)

    def _find_in(self, snapshot: Snapshot, sets: Sets) -> Named:
        plan = make_plan(self._store.settings, self._question, self._count or snapshot.live_rows)
        buckets = self._buckets
        if buckets.manifest is not snapshot.manifest:  # another writer may change a protected index meanwhile
            buckets = self._buckets = _Buckets(snapshot.manifest, buckets.depth)
        matches = _in_giant_groups(snapshot, buckets, plan, sets) if snapshot.rows > CROWD else {}
        others = [query for query in range(len(sets.sizes)) if query not in matches]
        if not others:
            return Named(matches, bool(plan["within_chance"][0]))
        searched = buckets.uncluttered(snapshot, self._store.settings)
        found = search(searched.segments, searched.rows, plan, take_sets(sets, np.array(others)) if matches else sets)
        matches |= {query: best[0] for query, best in zip(others, found.matches(), strict=True) if best}
        return Named(matches, found.unresolved)
