"""Ordering one query's candidates, and handing over the best."""

import numpy as np

from lshindex.compiled.jit import inlined, subkernel
from lshindex.compiled.machine import address_of, copy_bytes
from lshindex.search.space import ACCEPTED, DAMAGED, FULL, Candidate, Space
from lshindex.search.views import compare_keys, key_at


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
            at, child = 0, 1
            while child < k:
                child += child + 1 < k and heap[child + 1] < heap[child]
                if heap[child] >= score:
                    break
                heap[at] = heap[child]
                at, child = child, 2 * child + 1
            heap[at] = score
    return heap[0]


@inlined
def _precedes(segments: np.ndarray, left: Candidate, right: Candidate) -> bool:
    if left.score != right.score:
        return left.score > right.score
    return compare_keys(key_at(segments[left.segment], left.row), key_at(segments[right.segment], right.row)) < 0


@subkernel
def _sift_down(segments: np.ndarray, candidates: np.ndarray, order: np.ndarray, at: int, count: int) -> None:
    """Restore a heap of candidates' numbers, whose top has the best score and then the first key."""
    moving, child = order[at], 2 * at + 1
    while child < count:
        if child + 1 < count and _precedes(segments, candidates[order[child + 1]], candidates[order[child]]):
            child += 1
        if not _precedes(segments, candidates[order[child]], candidates[moving]):
            break
        order[at] = order[child]
        at, child = child, 2 * child + 1
    order[at] = moving


@subkernel
def deliver(segments: np.ndarray, k: int, score_to_beat: float, space: Space) -> None:
    """Append the best accepted candidates to the results, in order."""
    progress, candidates, order, count = space.progress[0], space.candidates, space.order, 0
    for c in range(progress.candidates):
        order[count] = c  # a branchless append: it is always written, and counted only if it passes
        count += candidates[c].state == ACCEPTED and candidates[c].score >= score_to_beat
    for at in range(count // 2 - 1, -1, -1):
        _sift_down(segments, candidates, order, at, count)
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
        _sift_down(segments, candidates, order, 0, count - taken - 1)
