"""Ordering a query's candidates."""

from typing import Any

import numpy as np

from lshindex.compiled.jit import inlined, subkernel
from lshindex.search.views import compare_keys, key_at

CANDIDATE = np.dtype(
    [
        ("segment", np.int32),
        ("row", np.int32),
        ("equal", np.int32),
        ("agreement", np.int16),
        ("state", np.int16),
        ("score", np.float64),
        ("error", np.float64),
    ],
    align=True,
)
WAITING, DUE, ACCEPTED, DISCARDED = range(4)
"""A candidate waits until the search is as shallow as its agreement. While due, its score is a rough one."""


@subkernel
def kth_best(candidates: np.ndarray, count: int, state: int, k: int, heap: np.ndarray) -> float:
    """The k-th best score among the candidates in a state, or 0 if they are fewer."""
    if k > count:
        return 0.0
    for i in range(k):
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
def _precedes(segments: np.ndarray, left: Any, right: Any) -> bool:
    if left.score != right.score:
        return left.score > right.score
    return compare_keys(key_at(segments[left.segment], left.row), key_at(segments[right.segment], right.row)) < 0


@subkernel
def sift_down(segments: np.ndarray, candidates: np.ndarray, order: np.ndarray, at: int, count: int) -> None:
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
