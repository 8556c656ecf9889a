"""Ordering one query's candidates, and handing over the best."""

from typing import Any

import numpy as np

from lshindex.compiled.jit import inlined, subkernel
from lshindex.compiled.machine import address_of, copy_bytes, int64
from lshindex.search.space import ACCEPTED, DAMAGED, FULL, Candidate, Space
from lshindex.search.views import compare_keys, key_at

BEST_ON_TOP: Any = np.True_
WORST_ON_TOP: Any = np.False_
"""Not Python's constants, for each of which numba would compile the heap anew."""


@inlined
def replace_least(heap: np.ndarray, size: int, value: float) -> None:
    """Put a number in place of the least one in a heap, which is on top."""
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
    """The k-th best score among the candidates in a state, or 0 if they are fewer."""
    candidates, count, heap = space.candidates, space.progress[0].candidates, space.heap
    if k > count:
        return 0.0
    for i in range(k):  # a heap of the k best so far, with the least of them on top
        heap[i] = 0.0
    for c in range(count):
        score = candidates[c].score
        if candidates[c].state == state and score > heap[0]:
            replace_least(heap, k, score)
    return heap[0]


@inlined
def _precedes(segments: np.ndarray, left: Candidate, right: Candidate) -> bool:
    """The better score comes first, and then the first key."""
    if left.score != right.score:
        return left.score > right.score
    return compare_keys(key_at(segments[left.segment], left.row), key_at(segments[right.segment], right.row)) < 0


@subkernel
def _sift_down(segments: np.ndarray, space: Space, at: int, count: int, best_on_top: bool) -> None:
    """Restore the heap of candidates' numbers in `space.order`."""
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
    """Accept a row whose score is exact, keeping only the best k. Return the k-th best score, or 0 until then.

    This must be the only source of a query's candidates. Once they are k, it keeps them as a heap, the worst on top.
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
    """Whether `keep_if_among_best` would turn a row with this score away for its key alone."""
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
