"""The k best rows for each of many queries, on threads."""

import threading
from typing import NamedTuple

import numpy as np

from lshindex.batches.ragged import cuts, starts_from
from lshindex.compiled.jit import kernel
from lshindex.linking.best import Best
from lshindex.linking.lists import Lists
from lshindex.linking.searching import Space, search, space_for
from lshindex.linking.weighing import Weighed
from lshindex.progress import Advance
from lshindex.threads import in_order

_TASK_POSTINGS = 1 << 25
"""The postings in the lists of one task's queries. Even if all are counted, Ctrl-C waits only a part of a second."""
_TASK_MATCHES = 1 << 16
"""The matches that one task has room for, unless a single query wants more."""


class Matches(NamedTuple):
    """Pairs of a query's row and a row that was found for it."""

    queries: np.ndarray
    rows: np.ndarray
    scores: np.ndarray


class _Spaces(threading.local):
    def __init__(self, lists: Lists) -> None:
        self.own = space_for(lists)


def find_top(
    queries: Weighed, chosen: np.ndarray, lists: Lists, k: int, threshold: float, workers: int, advance: Advance
) -> Matches:
    """The matches of the `chosen` rows of `queries`, in that order, and best first."""
    k, spaces = max(min(k, len(lists.twins.nexts)), 1), _Spaces(lists)

    def work(cut: tuple[int, int]) -> tuple[int, Matches]:
        part = chosen[cut[0] : cut[1]]
        room = Matches(np.empty(len(part) * k, np.int64), np.empty(len(part) * k, np.int64), np.empty(len(part) * k))
        count = _search_each(queries, part, lists, k, float(threshold), room, spaces.own)
        return len(part), Matches(*(column[:count].copy() for column in room))

    postings = np.zeros(len(chosen), np.int64)
    _count_postings(queries, chosen, lists.starts, postings)
    parts = [Matches(np.zeros(0, np.int64), np.zeros(0, np.int64), np.zeros(0))]
    with in_order(work, cuts(starts_from(postings), _TASK_POSTINGS, max(_TASK_MATCHES // k, 1)), workers) as results:
        for done, matches in results:
            parts.append(matches)
            advance(done)
    return Matches(*map(np.concatenate, zip(*parts, strict=True)))


@kernel
def _count_postings(queries: Weighed, chosen: np.ndarray, starts: np.ndarray, postings: np.ndarray) -> None:
    for i, row in enumerate(chosen):
        for element in queries.elements[queries.starts[row] : queries.starts[row + 1]]:
            postings[i] += starts[element + 1] - starts[element]


@kernel
def _search_each(
    queries: Weighed, chosen: np.ndarray, lists: Lists, k: int, threshold: float, out: Matches, space: Space
) -> int:
    end = 0
    for row in chosen:
        best = Best(out.rows[end : end + k], out.scores[end : end + k])
        found, _ = search(queries, row, lists, threshold, best, space)
        for place in range(end, end + found):
            out.queries[place] = row
        end += found
    return end
