"""Choosing matches: the k best for each row (`find_top`), or one-to-one pairs, best first (`pair_off`).

`pair_off` gives the same result as sorting all pairs by score and then by rows, and taking each pair whose rows are
both still free. But it never lists the pairs. A row's **favourite** is its best partner among the free rows. If two
rows are each other's favourites, no better pair can take either, so they can be matched at once.

To find two such rows, follow a **trail** from any row to its favourite, to that row's favourite, and so on. Each step
is a better pair than the last, so the trail ends in two rows that choose each other. Match them, and continue from the
row before. A row joins a trail only once, so it needs only a few searches, however many rows want the same partner.
This is the nearest-neighbour chain algorithm of hierarchical clustering.

The row before another on the trail is its **suitor**. With left rows A and B, right rows x and y, and the scores Ax =
0.5, Bx = 0.7, By = 0.9:

    A -> x -> B -> y -> B    y chooses its suitor, so B and y are matched
    A -> x -> A              x has lost its favourite, searches again, and is matched with A

A taken row never becomes free again, so a favourite stays the best for as long as it is free. The first favourites can
therefore be found in advance, in parallel.
"""

import threading
from typing import NamedTuple

import numpy as np

from lshindex.batches.ragged import cuts, starts_from
from lshindex.compiled.jit import kernel, subkernel
from lshindex.compiled.types import Array, Out
from lshindex.jobs.link.lists import NO_ROW, Lists, Weighed
from lshindex.jobs.link.search import Best, Space, search, space_for
from lshindex.progress import Advance, Display
from lshindex.threads import in_order

_TASK_POSTINGS = 1 << 25
"""The most postings in the lists of one task's queries. Even if all are counted, Ctrl-C waits under a second."""
_TASK_MATCHES = 1 << 16
"""The matches that one task has room for, unless a single query wants more."""
_UNKNOWN = -2
"""The favourite of a row that has not been searched for."""
_WORK_AT_ONCE = 1 << 28
"""After this much work, about a tenth of a second, the kernel returns so that Python can see Ctrl-C."""


class Matches(NamedTuple):
    """Pairs of a query's row and a row that was found for it."""

    queries: Array[np.int64]
    rows: Array[np.int64]
    scores: Array[np.float64]


def join_matches(parts: list[Matches]) -> Matches:
    none = Matches(np.zeros(0, np.int64), np.zeros(0, np.int64), np.zeros(0))
    return Matches(*map(np.concatenate, zip(none, *parts, strict=True)))


class _Spaces(threading.local):
    def __init__(self, lists: Lists) -> None:
        self.own = space_for(lists)


def find_top(
    queries: Weighed, chosen: np.ndarray, lists: Lists, k: int, threshold: float, workers: int, advance: Advance
) -> Matches:
    """Find the k best matches of each of the `chosen` rows of `queries`, in that order, and best first."""
    k, spaces = max(min(k, len(lists.twins.nexts)), 1), _Spaces(lists)

    def work(cut: tuple[int, int]) -> tuple[int, Matches]:
        part = chosen[cut[0] : cut[1]]
        room = Matches(np.empty(len(part) * k, np.int64), np.empty(len(part) * k, np.int64), np.empty(len(part) * k))
        count = _search_each(queries, part, lists, k, float(threshold), room, spaces.own)
        return len(part), Matches(*(column[:count].copy() for column in room))

    postings = np.zeros(len(chosen), np.int64)
    _count_postings(queries, chosen, lists.starts, postings)
    parts = []
    with in_order(work, cuts(starts_from(postings), _TASK_POSTINGS, max(_TASK_MATCHES // k, 1)), workers) as results:
        for done, matches in results:
            parts.append(matches)
            advance(done)
    return join_matches(parts)


@kernel
def _count_postings(
    queries: Weighed, chosen: Array[np.int64], starts: Array[np.int64], postings: Out[Array[np.int64]]
) -> None:
    for i, row in enumerate(chosen):
        for element in queries.elements[queries.starts[row] : queries.starts[row + 1]]:
            postings[i] += starts[element + 1] - starts[element]


@kernel
def _search_each(
    queries: Weighed,
    chosen: Array[np.int64],
    lists: Lists,
    k: int,
    threshold: float,
    out: Out[Matches],
    space: Out[Space],
) -> int:
    end = 0
    for row in chosen:
        best = Best(out.rows[end : end + k], out.scores[end : end + k])
        found, _ = search(queries, row, lists, threshold, best, space)
        for at in range(end, end + found):
            out.queries[at] = row
        end += found
    return end


class _Party(NamedTuple):
    """One of the two tables. `favourites` and the arrays after it have an item for each row."""

    rows: Weighed
    lists: Lists
    space: Out[Space]
    """The working space for searching `lists`."""
    favourites: Out[Array[np.int64]]
    """A row of the other table, `NO_ROW` if none reaches the threshold, or `_UNKNOWN`. Once taken, the row's match."""
    scores: Out[Array[np.float64]]
    """The row's score with its favourite."""
    taken: Out[Array[np.bool_]]
    """Whether the row has been matched."""
    suitors: Out[Array[np.int64]]
    """The row before this one on the trail, or `NO_ROW`."""


def pair_off(sides: list[Weighed], lists: list[Lists], threshold: float, workers: int, display: Display) -> Matches:
    """Match left and right rows one to one, and return the pairs by left row. `lists` is not modified."""
    left, right = map(_party, sides, lists)
    # Trails start from the smaller table. The larger one's extra rows would search in vain once all are taken.
    small, large = (left, right) if len(left.taken) <= len(right.taken) else (right, left)
    _find_favourites(small, np.arange(len(small.taken)), large, threshold, workers, display)
    wanted = np.unique(small.favourites[small.favourites != NO_ROW])
    _find_favourites(large, wanted, small, threshold, workers, display)
    with display.step("Pairing", len(small.taken)) as advance:
        start = end = depth = 0
        while start < len(small.taken):
            before = start
            start, end, depth = _follow_trails(small, large, float(threshold), start, end, depth, _WORK_AT_ONCE)
            advance(start - before)
    matched = np.flatnonzero(left.taken)
    return Matches(matched, left.favourites[matched], left.scores[matched])


def _party(rows: Weighed, lists: Lists) -> _Party:
    """Set up one table. `twins.firsts` is copied, because `_take` modifies it."""
    count = len(rows.totals)
    own = lists._replace(twins=lists.twins._replace(firsts=lists.twins.firsts.copy()))
    favourites, suitors = np.full(count, _UNKNOWN, np.int64), np.full(count, NO_ROW, np.int64)
    return _Party(rows, own, space_for(own), favourites, np.zeros(count), np.zeros(count, np.bool_), suitors)


def _find_favourites(
    party: _Party, chosen: np.ndarray, other: _Party, threshold: float, workers: int, display: Display
) -> None:
    with display.step("Matching", len(chosen)) as advance:
        found = find_top(party.rows, chosen, other.lists, 1, threshold, workers, advance)
    party.favourites[chosen] = NO_ROW
    party.favourites[found.queries], party.scores[found.queries] = found.rows, found.scores


@kernel
def _follow_trails(
    small: _Party, large: _Party, threshold: float, start: int, end: int, depth: int, most_work: int
) -> tuple[int, int, int]:
    """Follow a trail from each row of the small table in turn, until all are done or `most_work` is spent.

    The current trail began at the row `start`, and has come to the row `end` in `depth` steps. Steps alternate between
    the tables, so `end` is in the large one if `depth` is odd. Return those three, so that the next call can resume.
    """
    work = 0
    while start < len(small.taken) and work < most_work:
        if depth == 0 and (small.taken[start] or small.favourites[start] == NO_ROW):
            start = end = start + 1
            continue
        party, other = (large, small) if depth & 1 else (small, large)
        work += _renew_favourite(party, end, other, threshold)
        favourite = party.favourites[end]
        if favourite == NO_ROW:  # only at the start of a trail, since any later row can choose its suitor
            continue
        if favourite == party.suitors[end]:
            _take(party, end)
            _take(other, favourite)
            # The last two rows leave the trail. Go back to the row before them, if there is one.
            end, depth = (other.suitors[favourite], depth - 2) if depth > 1 else (start, 0)
        else:
            other.suitors[favourite] = end
            end, depth = favourite, depth + 1
    return start, end, depth


@subkernel
def _renew_favourite(party: _Party, row: int, other: _Party, threshold: float) -> int:
    """Search for a row's favourite unless it is known and free, and return the work.

    The row's suitor is free, so the favourite scores at least as well as that. Starting from there shortens the search.
    """
    if party.favourites[row] != _UNKNOWN and not other.taken[party.favourites[row]]:
        return 0
    least = threshold if party.suitors[row] == NO_ROW else other.scores[party.suitors[row]]
    party.favourites[row] = NO_ROW
    # A `Best` of one row, made of views, so that the search writes straight into `party`.
    best = Best(party.favourites[row : row + 1], party.scores[row : row + 1])
    return search(party.rows, row, other.lists, least, best, other.space)[1]


@subkernel
def _take(party: _Party, row: int) -> None:
    """Mark a row as matched, and hide it from searches. It is its profile's first row, since that wins ties."""
    twins = party.lists.twins
    party.taken[row], twins.firsts[twins.profiles[row]] = True, twins.nexts[row]
