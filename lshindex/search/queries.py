"""Searching a snapshot for each query of a batch, and turning the results into matches."""

import threading
from typing import NamedTuple

import numpy as np

from lshindex.batches.keys import decode_key
from lshindex.batches.sets import Sets
from lshindex.compiled.jit import kernel, of_fixed_types
from lshindex.errors import DamagedIndexError
from lshindex.results import Match, collection_paused
from lshindex.search.bands.stages import search_bands
from lshindex.search.candidates import deliver
from lshindex.search.space import DAMAGED, FULL, RESULT, UNRESOLVED, Space, new_space
from lshindex.search.views import query_view

_FIRST_RESULTS = 1 << 15
_GROWTH = 8
"""A search that fills its space starts again, so the next space is far larger."""
_KEPT_RESULTS, _KEPT_ELEMENTS = 1 << 18, 1 << 20
"""A larger space, of more than about 30 MB, is given back after its search."""


class Found(NamedTuple):
    """The results of a batch of queries, copied out of the snapshot."""

    ends: list[int]
    records: np.ndarray
    keys: bytes
    unresolved: bool

    def matches(self) -> list[list[Match]]:
        matches, start, keys, new = [], 0, self.keys, tuple.__new__
        try:
            for score, error, end in self.records.tolist():
                matches.append(new(Match, (decode_key(keys[start:end]), score, error)))
                start = end
        except UnicodeDecodeError:
            raise _damaged() from None
        if len(self.ends) == 1:
            return [matches]
        return [matches[first:stop] for first, stop in zip([0, *self.ends], self.ends, strict=False)]


def _damaged() -> DamagedIndexError:
    return DamagedIndexError("The index is damaged: a stored row cannot be read. Restore it from a backup.")


def all_matches(batches: list[Found]) -> list[list[Match]]:
    with collection_paused():
        return [matches for found in batches for matches in found.matches()]


class _Spaces(threading.local):
    """Each thread's space."""

    space: Space | None = None
    elements = 0

    def get(self, rows: int, elements: int, results: int) -> Space:
        space = self.space
        if space is None or len(space.seen) < rows or self.elements < elements or len(space.results) < results:
            rows, elements = 2 * rows, 2 * elements  # so that a growing index seldom needs another
            if space is not None:
                rows, elements = max(rows, len(space.seen)), max(elements, self.elements)
                results = max(results, len(space.results))
            space = new_space(rows, elements, results)
            if results <= _KEPT_RESULTS and elements <= _KEPT_ELEMENTS:
                self.space, self.elements = space, elements
        return space


_spaces = _Spaces()


@of_fixed_types
@kernel
def _search_each(segments: np.ndarray, plans: np.ndarray, sets: Sets, own: int, ends: np.ndarray, space: Space) -> int:
    """Search for each set, and write where its results end. Return the flags."""
    plan, progress = plans[0], space.progress[0]
    progress.results, progress.key_end, progress.flags = 0, 0, UNRESOLVED * plan.within_chance
    for row in range(len(ends)):
        query, progress.candidates = query_view(sets, row), 0
        if query.size > 0.0:
            deliver(segments, plan.k, search_bands(segments, plan, query, own, space), space)
        ends[row] = progress.results
        if progress.flags & FULL:
            break
    return progress.flags


def search(segments: np.ndarray, rows: int, plan: np.ndarray, sets: Sets, own: int = -1) -> Found:
    """Search segments that have `rows` rows in all, dead ones included, for each of `sets`.

    `own` is the place of a row to leave out, or -1.
    """
    ends, results = np.empty(len(sets.sizes), np.int64), max(_FIRST_RESULTS, len(segments))
    while True:
        space = _spaces.get(rows, len(sets.elements), results)
        flags = _search_each(segments, plan, sets, own, ends, space)
        if not flags & FULL:
            break
        results = _GROWTH * len(space.results)
    if flags & DAMAGED:
        raise _damaged()
    stops = ends.tolist()
    records = np.frombuffer(space.results[: stops[-1]].tobytes(), RESULT)  # quicker than NumPy's copy of records
    keys = space.keys[: records.item(-1)[2]].tobytes() if len(records) else b""
    return Found(stops, records, keys, bool(flags & UNRESOLVED))
