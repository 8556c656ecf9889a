"""Running a join: choosing how to find each rank's matches, and sharing the work among threads. See `state.py`.

There are two ways to find a rank's matches, and both give the same ones. The first is to **follow** the rank: along its
chains of collisions (`chains.py`) or, under a complete plan, through the posting lists of its elements (`lists.py`).
That is fast if most rows have little in common. When it becomes too slow, a tile of ranks is compared with all later
ranks (`scan.py`), and then following is tried again.
"""

import contextlib
import itertools
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from lshindex import system
from lshindex.batches import spill
from lshindex.batches.rows import Sets
from lshindex.compiled.types import record_in
from lshindex.progress import Advance
from lshindex.search.join import chains, lists, scan
from lshindex.search.join.state import EDGE, JoinSpace, JoinState, arrange
from lshindex.search.plan import ALWAYS_SCANNED, BANDS, collision_depth, is_complete
from lshindex.search.postings.tally import Tally, new_tally
from lshindex.search.scores import new_query_table
from lshindex.search.tables.layout import SMALL_BUCKET
from lshindex.search.views import describe
from lshindex.threads import all_at_once, in_order

_FIRST_TILE = 8
"""The first scan takes few ranks, because a single kept row may be enough to drop a large set of copies."""

# The sets may be in a mapped file. Its pages are released after each task, so the size of a task bounds the memory.
_RANKS_READ_AT_ONCE = 1 << 12
_RANKS_FOLLOWED_AT_ONCE = 1 << 10
"""This limit is lower, because chains touch pages all over the file."""
_RANKS_SCANNED_AT_ONCE = 1 << 16
_LARGE_JOIN = 1 << 18
"""With fewer ranks than this, a scan does not release its pages: they are few, and it soon needs them again."""
_SHORT_SCANS_AT_ONCE = _RANKS_READ_AT_ONCE // (2 * scan.OUTER_TILE)
"""With small groups, a scan reads at most twice its outer tile. Pages are released after this many such scans."""

_HELD_BYTES = 256 << 20
"""Larger chains or parities are kept in a temporary file."""
_EDGES_AT_ONCE = 1 << 19
"""Following yields its edges when they reach 16 MB. A scan yields them after each outer tile."""
_LEAST_EDGE_ROOM = 8 * scan.OUTER_TILE * scan.INNER_TILE
"""Room for all the pairs of an outer tile with eight inner tiles, so that a scan seldom has to stop early."""
_MOST_THREADS = 8
"""The limit for the steps in which each thread uses memory for every rank. A scan uses little."""
_RANKS_WORTH_A_THREAD, _RANKS_WORTH_SORTING_THREADS, _RANKS_WORTH_TRIMMING = 1 << 10, 1 << 12, 1 << 16
"""With fewer ranks, a step is faster than starting a thread, or frees too little memory to be worth trimming."""
_SAMPLE = 256
"""How many ranks are sampled to estimate the share that has been dropped."""
_PARTNERS_WORTH_CHAINS = 128
"""Hashing, sorting and chaining a rank's 32 bands takes about as long as scanning this many pairs."""
_PARTNERS_WORTH_LISTS = 2
"""Verifying a rank against this few partners is faster than building and searching posting lists."""
_NO_GROUPS = np.zeros(0, np.int64)


class _Followed(NamedTuple):
    """The result of following some consecutive ranks."""

    reached: int
    """The first rank that is not done."""
    edges: np.ndarray
    needs_scan: bool
    """Whether following stopped at `reached` because it became too slow."""


class Join:
    """A join of the rows of `sets` that `order` lists. None of those sets may be empty.

    Each rank is matched with the later ranks, from `split` on. With `drops`, each rank that has not been dropped is
    kept, and drops its matches, so a set of copies is searched only once. The join calls `release` from time to time,
    to free the mapped pages of `sets` that it has read.

    `group_ids` has an id for each row of `sets`, and only ranks with equal ids match. On each side of the split, the
    ranks are then processed group by group, in the order of the ids.
    """

    def __init__(
        self,
        sets: Sets,
        plan: np.ndarray,
        order: np.ndarray,
        *,
        workers: int,
        release: Callable[[], None],
        split: int = 0,
        drops: bool = False,
        group_ids: np.ndarray | None = None,
    ) -> None:
        self._sets, self._workers, self._release = sets, workers, release
        self._largest_set = int(np.diff(sets.starts).max(initial=0))
        self._spaces: list[tuple[JoinSpace, Tally]] = []
        self._scans = 0
        self._groups = grouped = None if group_ids is None else arrange(group_ids[order], split)
        partners = math.inf if grouped is None else grouped.mean_partners()
        self._has_chains = collision_depth(record_in(plan)) > 0 and len(order) > 0 and partners > _PARTNERS_WORTH_CHAINS
        self._state = JoinState(
            segments=describe(sets),
            plans=plan,
            order=order if grouped is None else order[grouped.given],
            chains=spill.blank((BANDS, len(order) if self._has_chains else 0), np.uint32, _HELD_BYTES),
            dropped=np.zeros(len(order), np.uint8),
            parities=np.empty((0, scan.PARITY_WORDS), np.int64),
            groups=_NO_GROUPS if grouped is None else grouped.numbers,
            group_starts=_NO_GROUPS if grouped is None else grouped.starts,
            split=split,
            drops=drops,
        )
        if self._has_chains:
            self._build_chains()
        self._lists = None
        # Without weights, parities make scanning a few sets as fast as using posting lists.
        few = len(order) <= max(split, 0 if len(sets.weights) else ALWAYS_SCANNED) or partners <= _PARTNERS_WORTH_LISTS
        if is_complete(plan) and not few:
            self._lists = lists.BuiltLists(sets, self._state, workers, release)
            self._release()

    def edges(self, stop: int, advance: Advance) -> Iterator[np.ndarray]:
        """Yield the edges of the ranks before `stop`. Each array has all the edges of the next few ranks, unsorted.

        To join two parts without joining the second with itself, stop at the split. With groups, `stop` must be the
        split or the end.
        """
        rank = 0
        while rank < stop:
            needs_scan = True
            if self._has_chains or self._lists is not None:
                rank, edges, needs_scan = self._follow_on_threads(rank, stop, advance)
                yield self._as_given(edges)
            if needs_scan:
                first, rank = rank, min(rank + (scan.OUTER_TILE if self._scans else _FIRST_TILE), stop)
                yield self._as_given(self._scan(first, rank))
                advance(rank - first)

    def _as_given(self, edges: np.ndarray) -> np.ndarray:
        """Convert the ends of some edges, in place, from the grouped order back to the caller's ranks."""
        if self._groups is not None:
            for end in ("first", "second"):
                edges[end] = self._groups.given[edges[end]]
        return edges

    def _build_chains(self) -> None:
        state, count = self._state, len(self._state.order)
        self._for_all_ranks(chains.hash_bands)
        workers = min(self._workers, _MOST_THREADS) if count > _RANKS_WORTH_SORTING_THREADS else 1
        all_at_once(lambda chain: chains.chain_band(chain, state.split), list(state.chains), workers)
        if count > _RANKS_WORTH_TRIMMING:
            system.trim_heap()  # the sorts leave a lot of freed memory in the heap

    def _for_all_ranks(self, fill: Callable[[JoinState, int, int], object]) -> None:
        count = len(self._state.order)

        def task(first: int) -> None:
            fill(self._state, first, min(first + _RANKS_READ_AT_ONCE, count))
            self._release()

        all_at_once(task, list(range(0, count, _RANKS_READ_AT_ONCE)), self._workers)

    @contextlib.contextmanager
    def _space(self) -> Iterator[tuple[JoinSpace, Tally]]:
        """Borrow a working space."""
        count = len(self._state.order)
        try:
            space, tally = self._spaces.pop()
        except IndexError:
            elements = 0 if self._lists is None else self._largest_set
            space = JoinSpace(
                seen=np.zeros(count, np.uint8),
                hits=np.empty(count + scan.TILE_ITEMS, np.int64),
                heads=np.empty((BANDS, 2), np.int64),
                table=new_query_table(self._largest_set),
                edges=np.empty(max(count, _LEAST_EDGE_ROOM), EDGE),
            )
            tally = new_tally(count, elements, SMALL_BUCKET * elements)
        yield space, tally
        self._spaces.append((space, tally))

    def _follow_on_threads(self, rank: int, stop: int, advance: Advance) -> _Followed:
        """Follow ranks until one needs a scan, or there are many edges to yield. No thread outlives the call.

        Each thread follows a range of ranks without waiting for the earlier ranges. The results are accepted in order.
        """
        firsts = range(rank, stop, _RANKS_FOLLOWED_AT_ONCE)
        tasks = ((first, min(first + _RANKS_FOLLOWED_AT_ONCE, stop)) for first in firsts)
        parts, count, needs_scan = [], 0, False
        with in_order(
            lambda ranks: (ranks[1], self._follow(*ranks)), tasks, min(self._workers, _MOST_THREADS)
        ) as ahead:
            for end, followed in ahead:
                while True:
                    reached, edges, needs_scan = self._accept(followed)
                    advance(reached - rank)
                    parts.append(edges)
                    rank, count = reached, count + len(edges)
                    if rank == end or needs_scan or count > _EDGES_AT_ONCE:
                        break
                    followed = self._follow(rank, end)  # redo the rest of the range, now that all earlier ones are done
                if needs_scan or count > _EDGES_AT_ONCE:
                    break
        return _Followed(rank, np.concatenate(parts), needs_scan)

    def _follow(self, first: int, stop: int) -> _Followed:
        later = self._state.dropped[max(first, self._state.split) :]
        sample = later[:: len(later) // _SAMPLE + 1]
        live = 1.0 - int(np.count_nonzero(sample)) / max(len(sample), 1)
        with self._space() as (space, tally):
            if self._lists is None:
                reached, found, needs_scan = chains.follow_chains(self._state, first, stop, live, space)
            else:
                view = self._lists.view
                reached, found, needs_scan = lists.follow_lists(self._state, view, first, stop, live, space, tally)
            self._release()
            return _Followed(reached, space.edges[:found].copy(), needs_scan)

    def _accept(self, followed: _Followed) -> _Followed:
        """Commit the drops of a range of ranks, as far as they are still valid.

        The range was searched before the earlier ranges were done. An edge *to* a rank that those have since dropped is
        simply discarded. But an edge *from* such a rank is a drop that must not happen, and everything after it may be
        wrong. The range then counts as done only up to that rank.
        """
        if not self._state.drops:
            return followed
        (reached, edges, needs_scan), dropped = followed, self._state.dropped
        edges = edges[dropped[edges["second"]] == 0]
        if len(void := np.flatnonzero(dropped[edges["first"]])):
            reached, edges, needs_scan = int(edges["first"][void[0]]), edges[: void[0]], False
        dropped[edges["second"]] = 1
        return _Followed(reached, edges, needs_scan and not dropped[reached])

    def _add_parities(self) -> None:
        rows = spill.blank((len(self._state.order), scan.PARITY_WORDS), np.int64, _HELD_BYTES)
        self._state = self._state._replace(parities=rows)
        self._for_all_ranks(scan.fill_parities)

    def _scan(self, first: int, stop: int) -> np.ndarray:
        """Find the edges of one outer tile of ranks."""
        # One short scan removes a set of copies. If the data needs a second scan, computing parities pays off.
        self._scans += 1
        if self._scans == 2 and self._state.plans["exact"][0] and not len(self._sets.weights):
            self._add_parities()
        state, count = self._state, len(self._state.order)

        def compare_with(ranks: tuple[int, int]) -> list[np.ndarray]:
            (start, end), edges = ranks, []
            releases = count > _LARGE_JOIN and (
                end - start > scan.OUTER_TILE or self._scans % _SHORT_SCANS_AT_ONCE == 0
            )
            with self._space() as (space, _):
                while start < end:
                    limit = min(start + _RANKS_SCANNED_AT_ONCE, end)
                    start, found = scan.scan_tile(state, first, stop, start, limit, space)
                    if releases:
                        self._release()
                    edges.append(space.edges[:found].copy())
            return edges

        # The tile is compared with itself first, so that only its kept ranks are compared with the rest.
        parts = [compare_with((max(first, state.split), stop))]
        start, end = max(stop, state.split), count
        if self._groups is not None:
            numbers = state.groups[first:stop]
            start, end = max(stop, int(state.group_starts[numbers.min()])), int(state.group_starts[numbers.max() + 1])
        workers = max(1, min(self._workers, (end - start) // _RANKS_WORTH_A_THREAD))
        cuts = [start + (end - start) * part // workers for part in range(workers + 1)]
        parts += all_at_once(compare_with, list(itertools.pairwise(cuts)), workers)
        return np.concatenate([np.zeros(0, EDGE), *itertools.chain.from_iterable(parts)])
