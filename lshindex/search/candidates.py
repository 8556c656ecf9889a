"""The working space of a search, and the heaps that choose its best candidates and turn them into results.

Kernels cannot allocate, so each thread passes in a `Space`. If that is too small, the kernel sets the flag FULL.
"""

from typing import Annotated, Any, NamedTuple

import numpy as np

from lshindex.compiled.jit import inlined, subkernel
from lshindex.compiled.machine import address_of, copy_bytes, int64
from lshindex.compiled.types import Array, record_type
from lshindex.search.plan import BANDS
from lshindex.search.scores import new_query_table
from lshindex.search.views import compare_keys, key_at

FULL, DAMAGED = 1, 2
"""Flags: the space was too small, or a stored row cannot be read."""
UNRESOLVED, BEYOND_REACH = 4, 8
"""Flags: a match could not be told from a coincidence, or the k best are less similar than the bands can find."""
WAITING, ADMITTED, ACCEPTED, DISCARDED = range(4)
"""The states of a candidate, in order. `bands/stages.py` says when a waiting candidate is admitted to be scored."""
_KEY_BYTES = 64
"""The bytes reserved for each result's key, on average. Longer keys fill the space sooner."""
BEST_ON_TOP: Any = np.True_
WORST_ON_TOP: Any = np.False_
"""These are NumPy booleans, because numba would compile the heap separately for Python's True and False."""


class Progress:
    """The counters of a `Space`."""

    stamp: int
    """The value that the current query writes in `Space.seen`, from 1 to 255."""
    candidates: int
    results: int
    key_end: int
    flags: int
    salt: Annotated[np.uint64, np.uint64]
    """The current query's salt. It is 0 unless the tables are salted: see `temporary.py`."""
    work: int
    """The approximate cost of the batch so far. The unit is the time that it takes to count one posting."""


class Candidate:
    segment: Annotated[int, np.int32]
    row: Annotated[int, np.int32]
    equal: Annotated[int, np.int32]
    """How many of its registers equal the query's."""
    depth: Annotated[int, np.int16]
    """The depth of its deepest collision with the query."""
    state: Annotated[int, np.int16]
    score: float
    """Only a rough estimate, until the candidate is ACCEPTED."""
    error: float


class Result:
    score: float
    error: float
    key_end: int
    """Where its key ends in `Space.keys`, and the next begins."""


PROGRESS, CANDIDATE, RESULT = map(record_type, (Progress, Candidate, Result))


class Space(NamedTuple):
    progress: Array[Progress]
    """One `Progress`."""
    seen: Array[np.uint8]
    """A byte for each place. Each query marks the rows that it visits with a new stamp, which avoids clearing."""
    hits: Array[np.int64]
    """The rows that the current step has listed, as places or as packed rows (see `views.pack_row`)."""
    band_hashes: Array[np.uint64]
    """The hashes of the query's bands."""
    likely_bands: Array[np.int64]
    """For each table, a bit for each band in which the query may collide."""
    table: Array[np.uint64]
    """See `new_query_table`."""
    candidates: Array[Candidate]
    heap: Array[np.float64]
    """Room for a score for each candidate."""
    order: Array[np.int64]
    """Room for a heap of indices into `candidates`."""
    results: Array[Result]
    keys: Array[np.uint8]


def new_space(rows: int, elements: int, results: int) -> Space:
    """Allocate for this many stored rows, query elements, and results. Most of the memory is never touched."""
    return Space(
        progress=np.zeros(1, PROGRESS),
        seen=np.zeros(rows, np.uint8),
        hits=np.empty(rows + 1, np.int64),  # a branchless append writes one past the end
        band_hashes=np.empty(BANDS, np.uint64),
        likely_bands=np.empty(results, np.int64),
        table=new_query_table(elements),
        candidates=np.empty(results, CANDIDATE),
        heap=np.empty(results, np.float64),
        order=np.empty(results, np.int64),
        results=np.empty(results, RESULT),
        keys=np.empty(_KEY_BYTES * results, np.uint8),
    )


@inlined
def replace_least(heap: np.ndarray, size: int, value: float) -> None:
    """Replace the root of a min-heap with a value, and restore the heap."""
    at, child = 0, 1
    while child < size:
        child += child + 1 < size and heap[child + 1] < heap[child]
        if heap[child] >= value:
            break
        heap[at] = heap[child]
        at, child = child, 2 * child + 1
    heap[at] = value


@subkernel
def kth_best(space: Space, state: int, k: int) -> float:
    """Return the k-th best score among the candidates in a state, or 0 if there are fewer than k."""
    candidates, count, heap = space.candidates, space.progress[0].candidates, space.heap
    if k > count:
        return 0.0
    for i in range(k):  # a min-heap of the k best so far
        heap[i] = 0.0
    for c in range(count):
        score = candidates[c].score
        if candidates[c].state == state and score > heap[0]:
            replace_least(heap, k, score)
    return heap[0]


@inlined
def _precedes(segments: np.ndarray, left: Candidate, right: Candidate) -> bool:
    """Order two candidates by descending score, and break ties by key."""
    if left.score != right.score:
        return left.score > right.score
    return compare_keys(key_at(segments[left.segment], left.row), key_at(segments[right.segment], right.row)) < 0


@subkernel
def _sift_down(segments: np.ndarray, space: Space, at: int, count: int, best_on_top: bool) -> None:
    """Restore the heap in `space.order`, from the position `at` down."""
    candidates, order = space.candidates, space.order
    moving, child = order[at], 2 * at + 1
    while child < count:
        if child + 1 < count:
            child += _precedes(segments, candidates[order[child + 1]], candidates[order[child]]) == best_on_top
        if _precedes(segments, candidates[order[child]], candidates[moving]) != best_on_top:
            break
        order[at] = order[child]
        at, child = child, 2 * child + 1
    order[at] = moving


@subkernel
def keep_if_among_best(segments: np.ndarray, k: int, s: int, row: int, score: float, space: Space) -> float:
    """Accept a row with an exact score, and keep only the best k. Return the k-th best score, or 0 if there are fewer.

    Once there are k candidates, they form a heap with the worst on top. So nothing else may add any for this query.
    """
    progress, candidates, order = space.progress[0], space.candidates, space.order
    count = progress.candidates
    if count == len(candidates):
        progress.flags |= FULL
        return 0.0
    new = candidates[count]
    new.segment, new.row, new.score, new.error, new.state = s, row, score, 0.0, ACCEPTED
    if k == 0 or count < k:
        order[count], progress.candidates = count, count + 1
        if count + 1 != k:
            return 0.0
        for at in range(k // 2 - 1, -1, -1):
            _sift_down(segments, space, at, k, WORST_ON_TOP)
    elif _precedes(segments, new, candidates[order[0]]):
        worst = candidates[order[0]]
        worst.segment, worst.row, worst.score = s, row, score
        _sift_down(segments, space, int64(0), k, WORST_ON_TOP)
    return candidates[order[0]].score


@inlined
def loses_tie(segments: np.ndarray, k: int, s: int, row: int, score: float, space: Space) -> bool:
    """Tell whether a row with this score ties with the k-th best, and would be rejected because of its key."""
    if k == 0 or space.progress[0].candidates < k:
        return False
    worst = space.candidates[space.order[0]]
    if score != worst.score:
        return False
    return compare_keys(key_at(segments[s], row), key_at(segments[worst.segment], worst.row)) > 0


@subkernel
def deliver(segments: np.ndarray, k: int, score_to_beat: float, space: Space) -> None:
    """Append the best accepted candidates to the results, in order."""
    progress, candidates, order, count = space.progress[0], space.candidates, space.order, 0
    for c in range(progress.candidates):
        order[count] = c  # a branchless append: it is always written, and counted only if it passes
        count += candidates[c].state == ACCEPTED and candidates[c].score >= score_to_beat
    for at in range(count // 2 - 1, -1, -1):
        _sift_down(segments, space, at, count, BEST_ON_TOP)
    for taken in range(min(count, k) if k else count):
        best = candidates[order[0]]
        key, length = key_at(segments[best.segment], best.row)
        if length < 1 or progress.results == len(space.results) or progress.key_end + length > len(space.keys):
            progress.flags |= DAMAGED if length < 1 else FULL
            return
        copy_bytes(address_of(space.keys) + progress.key_end, key, length)
        progress.key_end += length
        result = space.results[progress.results]
        result.score, result.error, result.key_end = best.score, best.error, progress.key_end
        progress.results += 1
        order[0] = order[count - taken - 1]
        _sift_down(segments, space, int64(0), count - taken - 1, BEST_ON_TOP)
