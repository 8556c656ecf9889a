"""One-to-one matching against an index, where the only available search is for a left row's best stored records.

`pair_off` in `partners.py` searches both tables. Here only the left rows search, by deferred acceptance (Gale and
Shapley). A row **proposes** to its candidates, best first. A stored record keeps the best row that has proposed to it,
its **holder**. A row that is rejected or displaced proposes to its next candidate. Both sides rank pairs in the same
order: by score, then by left row, then by stored key. So only one matching is stable, and it equals the greedy one,
which goes through all the pairs in that order and takes each pair whose two records are still unmatched.

Most rows keep their first candidate, so each first asks for only one. A **free** row is one with no partner yet. If all
its candidates have rejected it, it asks for a longer list in the next round.

**Twins** are left rows with equal elements and equal `same` fields. They have the same candidates, and share a search.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from lshindex.batches.ragged import starts_from
from lshindex.compiled.jit import inlined, kernel
from lshindex.compiled.types import Array, Out
from lshindex.jobs.link.lists import NO_ROW
from lshindex.jobs.link.partners import Matches
from lshindex.progress import Advance, Display, unreported
from lshindex.threads import in_order

_GROWTH_BITS = 3
"""The length of a candidate list is a power of 8. Searching again costs more than a few surplus candidates do."""
_TASK_QUERIES, _TASK_MATCHES = 256, 1 << 16
"""The most queries in a thread's task, and the most candidates, unless a single query wants more."""

Search = Callable[[np.ndarray, int], Matches]
"""Takes ascending left rows and a k, and finds each row's k best stored records, best first.

`Matches.rows` holds the records' **places**: their row numbers in the index (see `store/snapshot.py`).
"""


def task_cuts(count: int, k: int) -> Iterator[slice]:
    """Cut some queries, each for `k` candidates, into tasks."""
    step = min(max(_TASK_MATCHES // k, 1), _TASK_QUERIES)
    return (slice(start, start + step) for start in range(0, count, step))


class _State(NamedTuple):
    """The matching so far. All but `holders` have an item for each left row."""

    firsts: Array[np.int64]
    """The lowest row among the row's twins, which may be the row itself."""
    earlier: Array[np.int64]
    """The twin just before the row, or the row itself if it is the first."""
    tried: Out[Array[np.int64]]
    """How many of the row's best candidates have a better holder. Holders only improve, so these need no retry."""
    partners: Out[Array[np.int64]]
    """The place that the row holds, or `NO_ROW`."""
    scores: Out[Array[np.float64]]
    holders: Out[Array[np.int64]]
    """For each place, its holder plus 1, or 0. Zeros take no time to allocate, however large the index is."""


class _Lists(NamedTuple):
    """Candidate lists, end to end. The list for row `firsts[i]` and its twins starts at `starts[i]`.

    `firsts` is in ascending order.
    """

    firsts: Array[np.int64]
    starts: Array[np.int64]
    places: Array[np.int64]
    scores: Array[np.float64]
    k: int
    """How many candidates were asked for. If a list is shorter, its row has no more candidates."""


def propose_in_turn(
    search: Search, rows: np.ndarray, identities: np.ndarray, places: int, workers: int, display: Display
) -> Matches:
    """Match the left `rows` one to one, and return the pairs sorted by left row.

    `identities` has a hash for every left row, which is equal for twins. `places` is the number of places in the index.
    """
    count = len(identities)
    state = _State(
        *_twins(identities),
        tried=np.zeros(count, np.int64),
        partners=np.full(count, NO_ROW, np.int64),
        scores=np.zeros(count),
        holders=np.zeros(places, np.int64),
    )

    def ask(task: tuple[np.ndarray, np.ndarray, int]) -> tuple[np.ndarray, _Lists]:
        free, firsts, k = task
        found = search(firsts, k)
        starts = np.append(np.searchsorted(found.queries, firsts), len(found.queries))
        return free, _Lists(firsts, starts, found.rows, found.scores, k)

    def play_round(free: np.ndarray, advance: Advance) -> np.ndarray:
        waiting = [np.zeros(0, np.int64)]
        with in_order(ask, _tasks(free, state), workers) as answers:
            for own, lists in answers:
                advance(len(own))
                waiting.append(own[: _propose(own, lists, state)])
        return np.concatenate(waiting)

    with display.step("Matching", len(rows)) as advance:
        rows = play_round(rows, advance)
    with display.waiting("Pairing"):
        while len(rows):
            rows = play_round(rows, unreported)
    matched = np.flatnonzero(state.partners != NO_ROW)
    return Matches(matched, state.partners[matched], state.scores[matched])


def _twins(identities: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return `_State.firsts` and `_State.earlier`."""
    _, firsts, kinds = np.unique(identities, return_index=True, return_inverse=True)
    order, earlier = np.argsort(kinds, kind="stable"), np.arange(len(identities))
    follows = np.flatnonzero(np.diff(kinds[order]) == 0)
    earlier[order[follows + 1]] = order[follows]
    return firsts[kinds], earlier


def _tasks(free: np.ndarray, state: _State) -> list[tuple[np.ndarray, np.ndarray, int]]:
    """Plan a round. A task has some free rows, their first twins, and the number of candidates to ask for."""
    firsts, kinds, sizes = np.unique(state.firsts[free], return_inverse=True, return_counts=True)
    tried = np.zeros(len(firsts), np.int64)
    np.maximum.at(tried, kinds, state.tried[free])
    # Each free twin needs an untried candidate. Round k up to a power of 8, so that many queries share a batch.
    levels = np.ceil(np.log2(tried + sizes) / _GROWTH_BITS).astype(np.int64)
    tasks = []
    for level in np.unique(levels).tolist():
        k, chosen, own = 1 << _GROWTH_BITS * level, levels == level, free[levels[kinds] == level]
        own, starts, asking = own[np.lexsort((own, state.firsts[own]))], starts_from(sizes[chosen]), firsts[chosen]
        for cut in task_cuts(len(asking), k):
            tasks.append((own[starts[cut.start] : starts[min(cut.stop, len(asking))]], asking[cut], k))
    return tasks


@kernel
def _propose(free: Out[Array[np.int64]], lists: _Lists, state: _State) -> int:
    """Let each free row propose, and then the row that it displaces, and so on, while `lists` has their candidates.

    Write the rows that need another search over the start of `free`, and return their number. Each chain of
    displacements leaves at most one such row, so no unread item of `free` is overwritten.
    """
    waiting = 0
    for i in range(len(free)):
        row = free[i]
        while row != NO_ROW:
            own = _position(lists.firsts, state.firsts[row])
            if own < 0:
                break
            start, length = lists.starts[own], lists.starts[own + 1] - lists.starts[own]
            # A record that turned down an earlier twin would turn down this row too.
            rank = max(state.tried[row], state.tried[state.earlier[row]])
            while rank < length and not _accepts(lists.places[start + rank], row, lists.scores[start + rank], state):
                rank += 1
            state.tried[row] = rank
            if rank >= length:
                row = row if length == lists.k else NO_ROW
                break
            place = lists.places[start + rank]
            state.partners[row], state.scores[row] = place, lists.scores[start + rank]
            displaced = state.holders[place] - 1
            state.holders[place] = row + 1
            row = displaced
            if row != NO_ROW:
                state.partners[row] = NO_ROW
                state.tried[row] += 1
        if row != NO_ROW:
            free[waiting] = row
            waiting += 1
    return waiting


@inlined
def _accepts(place: int, row: int, score: float, state: _State) -> bool:
    holder = state.holders[place] - 1
    return holder == NO_ROW or score > state.scores[holder] or (score == state.scores[holder] and row < holder)


@inlined
def _position(ascending: np.ndarray, value: int) -> int:
    """Return the position of a value, or -1."""
    at = int(np.searchsorted(ascending, value))
    return at if at < len(ascending) and ascending[at] == value else -1
