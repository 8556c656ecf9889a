"""The entry point for queries: `search` runs a batch of them against stored sets, and `Found` holds the results."""

import functools
import itertools
import struct
import threading
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from lshindex.batches.keys import Keys, decode_key, decode_keys
from lshindex.batches.rows import Sets
from lshindex.compiled.jit import inlined, kernel
from lshindex.compiled.machine import address_of
from lshindex.compiled.types import Array, Out
from lshindex.errors import DAMAGE_CURE, DamagedIndexError
from lshindex.results import Match, collection_paused
from lshindex.search.bands.stages import search_bands
from lshindex.search.candidates import (
    BEYOND_REACH,
    DAMAGED,
    FULL,
    RESULT,
    UNRESOLVED,
    Progress,
    Space,
    deliver,
    new_space,
)
from lshindex.search.filters.selection import Selection, SelectionView, selection_for
from lshindex.search.plan import Plan, is_complete
from lshindex.search.postings.query import search_lists
from lshindex.search.postings.tally import Tally, new_size_classes, new_tally
from lshindex.search.tables.layout import TableView
from lshindex.search.views import SegmentView, query_view

_RESULT = struct.Struct("=ddq")
"""The layout of a `Result`, for reading it without NumPy."""
FIRST_RESULTS = 1 << 15
"""The results that a working space has room for at first."""
_GROWTH = 8
"""A search that runs out of space starts over, so the space grows by a large factor."""
_WORTH_BULK = 64
"""With fewer results than this, NumPy's overhead makes it slower than a loop."""
_KEPT_RESULTS, _KEPT_ELEMENTS = 1 << 18, 1 << 20
"""A working space for more results or elements than this (about 30 MB) is freed after its search, and not cached."""
NO_SALTS = np.zeros(0, np.uint64)


@dataclass
class Searchable:
    """Stored sets and their tables, in the form that the kernels take."""

    segments: np.ndarray
    """A `SegmentView` for each segment."""
    bands: np.ndarray
    lists: np.ndarray
    """The `TableView`s of the band tables, and of the posting lists."""
    places: int
    """One more than the last place."""
    as_listed: np.ndarray | None = None
    """If the lists are thinned (see `temporary.py`), a copy of `segments` with the reduced sizes."""
    segment_per_query: bool = False
    """Whether query i of a batch sees only `segments[i]`. The rows of the other segments are then like a gap."""

    @functools.cached_property
    def size_classes(self) -> np.ndarray:
        return new_size_classes(self.places)

    def with_segment_per_query(self, segments: np.ndarray, as_listed: np.ndarray) -> "Searchable":
        """Limit each query to a part of these sets. The copy shares the cache of size classes."""
        limited = replace(self, segments=segments, as_listed=as_listed, segment_per_query=True)
        limited.size_classes = self.size_classes
        return limited


class Found(NamedTuple):
    """The results of a batch of queries, copied out of the snapshot."""

    ends: list[int]
    """Where each query's results end in `records`."""
    records: bytes
    """A `Result` for each match."""
    keys: bytes
    unresolved: bool
    beyond_reach: bool
    """See the flags of these names in `candidates.py`."""
    work: int
    """See `Progress.work`."""

    def matches(self) -> list[list[Match]]:
        try:
            matches = self._in_bulk() if self.ends[-1] >= _WORTH_BULK else self._one_by_one()
        except UnicodeDecodeError:
            raise _damaged() from None
        if len(self.ends) == 1:
            return [matches]
        return [matches[first:stop] for first, stop in zip([0, *self.ends], self.ends, strict=False)]

    def _one_by_one(self) -> list[Match]:
        matches, start, keys, new = [], 0, self.keys, tuple.__new__
        for score, error, end in _RESULT.iter_unpack(self.records):
            matches.append(new(Match, (decode_key(keys[start:end]), score, error)))
            start = end
        return matches

    def _in_bulk(self) -> list[Match]:
        records = np.frombuffer(self.records, RESULT)
        keys = decode_keys(Keys(np.append(0, records["key_end"]), np.frombuffer(self.keys, np.uint8)))
        fields = zip(keys, records["score"].tolist(), records["error"].tolist(), strict=True)
        return list(map(tuple.__new__, itertools.repeat(Match), fields))


def _damaged() -> DamagedIndexError:
    return DamagedIndexError("The index is damaged: a stored row cannot be read. " + DAMAGE_CURE)


def all_matches(batches: list[Found]) -> list[list[Match]]:
    with collection_paused():
        return [matches for found in batches for matches in found.matches()]


class _Room:
    """The working space of both kernels, with the capacities that it was allocated for."""

    def __init__(self, rows: int, elements: int, results: int) -> None:
        self.rows, self.elements, self.results = rows, elements, results
        self.space, self.tally = new_space(rows, elements, results), new_tally(rows, results, results)
        # Python copies from a memoryview in a fraction of the time that it takes to slice an array.
        self._records, self._keys = self.space.results.view(np.uint8).data, self.space.keys.data

    def copy_out(self, count: int) -> tuple[bytes, bytes]:
        """Copy the records and the keys of the first `count` results."""
        if count == 0:
            return b"", b""
        records = self._records[: count * _RESULT.size].tobytes()
        return records, self._keys[: _RESULT.unpack_from(records, -_RESULT.size)[2]].tobytes()


class _Rooms(threading.local):
    """Each thread's cached `_Room`."""

    kept: _Room | None = None

    def get(self, rows: int, elements: int, results: int) -> _Room:
        kept = self.kept
        if kept is not None and rows <= kept.rows and elements <= kept.elements and results <= kept.results:
            return kept
        had = (0, 0, 0) if kept is None else (kept.rows, kept.elements, kept.results)
        # Allocate twice what is needed, so that a growing index seldom has to allocate again.
        room = _Room(max(2 * rows, had[0]), max(2 * elements, had[1]), max(results, had[2]))
        if room.results <= _KEPT_RESULTS and room.elements <= _KEPT_ELEMENTS:
            self.kept = room
        return room


_rooms = _Rooms()


@inlined
def _begin(plan: Plan, space: Space) -> Progress:
    progress = space.progress[0]
    progress.results, progress.key_end, progress.flags = 0, 0, UNRESOLVED * plan.within_chance
    progress.work = 0
    return progress


@inlined
def _visible(segments: np.ndarray, segment_per_query: bool, query: int) -> tuple[int, int]:
    """Return the range of the segments that a query sees. A segment without rows is left out."""
    if segment_per_query:
        return query, query + (segments[query].rows > 0)
    return 0, len(segments)


# Each of the two kernels searches for every set, writes where each set's results end, and returns `Progress.flags` and
# `Progress.work`.


@kernel
def _by_bands(
    every_segment: Array[SegmentView],
    segment_per_query: bool,
    tables: Array[TableView],
    plans: Array[Plan],
    sets: Sets,
    own: int,
    selections: Array[SelectionView] | None,
    salts: Array[np.uint64],
    ends: Out[Array[np.int64]],
    space: Out[Space],
) -> tuple[int, int]:
    plan, progress = plans[0], _begin(plans[0], space)
    for row in range(len(ends)):
        query, progress.candidates, selection = query_view(sets, row), 0, selection_for(selections, row)
        progress.salt = salts[row] if len(salts) else np.uint64(0)
        first, stop = _visible(every_segment, segment_per_query, row)
        segments = every_segment[first:stop]
        if query.size > 0.0 and len(segments) and not progress.flags & FULL:
            deliver(segments, plan.k, search_bands(segments, tables, plan, query, own, selection, space), space)
        ends[row] = progress.results
    return progress.flags, progress.work


@kernel
def _by_lists(
    every_segment: Array[SegmentView],
    segment_per_query: bool,
    every_as_listed: Array[SegmentView],
    tables: Array[TableView],
    plans: Array[Plan],
    sets: Sets,
    own: int,
    selections: Array[SelectionView] | None,
    salts: Array[np.uint64],
    ends: Out[Array[np.int64]],
    space: Out[Space],
    tally: Out[Tally],
    size_classes: Out[Array[np.uint8]],
) -> tuple[int, int]:
    tally.state[0].size_classes = address_of(size_classes)
    plan, progress = plans[0], _begin(plans[0], space)
    for row in range(len(ends)):
        query, progress.candidates, selection = query_view(sets, row), 0, selection_for(selections, row)
        progress.salt = salts[row] if len(salts) else np.uint64(0)
        first, stop = _visible(every_segment, segment_per_query, row)
        segments, as_listed = every_segment[first:stop], every_as_listed[first:stop]
        if query.size > 0.0 and len(segments) and not progress.flags & FULL:
            score_to_beat = search_lists(segments, as_listed, tables, plan, query, own, selection, space, tally)
            deliver(segments, plan.k, score_to_beat, space)
        ends[row] = progress.results
    return progress.flags, progress.work


def search(
    stored: Searchable,
    plan: np.ndarray,
    sets: Sets,
    own: int = -1,
    selection: Selection | None = None,
    salts: np.ndarray = NO_SALTS,
) -> Found:
    """Search for each of `sets`. `own` is the place of a row to exclude from the results, or -1.

    Salted tables (see `temporary.py`) need one salt for each set, and something that limits the set to its group: a
    `selection`, or `Searchable.segment_per_query`.
    """
    ends, results = np.empty(len(sets.sizes), np.int64), max(FIRST_RESULTS, len(stored.bands))
    views = None if selection is None else selection.views
    segments, per_query = stored.segments, stored.segment_per_query
    while True:
        room = _rooms.get(stored.places, len(sets.elements), results)
        space = room.space
        if is_complete(plan):
            listed, classes = segments if stored.as_listed is None else stored.as_listed, stored.size_classes
            flags, work = _by_lists(
                segments,
                per_query,
                listed,
                stored.lists,
                plan,
                sets,
                own,
                views,
                salts,
                ends,
                space,
                room.tally,
                classes,
            )
        else:
            flags, work = _by_bands(segments, per_query, stored.bands, plan, sets, own, views, salts, ends, space)
        if not flags & FULL:
            break
        results = _GROWTH * len(space.results)
    if flags & DAMAGED:
        raise _damaged()
    stops = ends.tolist()
    return Found(stops, *room.copy_out(stops[-1]), flags & UNRESOLVED != 0, flags & BEYOND_REACH != 0, work)
