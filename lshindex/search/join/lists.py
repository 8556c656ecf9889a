"""Finding every match of a rank from posting lists. `state.py` and `search/postings/tally.py` define the terms.

On dense data the lists hold nearly every rank, and a scan is faster. So this method works within a budget, as
`chains.py` does, and gives up when that is spent.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from lshindex.batches.rows import Sets, take_sets
from lshindex.compiled.jit import kernel, subkernel
from lshindex.compiled.machine import address_of
from lshindex.compiled.types import Array, Out
from lshindex.hashing.functions import GOLDEN
from lshindex.search.join.scan import FIRST_BUDGET, GREATEST_BUDGET, greatest_overlap, scan_cost
from lshindex.search.join.state import JoinSpace, JoinState, partners, salt, write_edge
from lshindex.search.measures import needed_intersection
from lshindex.search.postings.counts import find_lists
from lshindex.search.postings.shortlist import count_stripe, least_units, may_have_postings, verifying_cost
from lshindex.search.postings.tally import STRIPE_BITS, Tally, term_at
from lshindex.search.scores import REJECTED, score_pair
from lshindex.search.tables.builder import RowHashes
from lshindex.search.tables.layout import LIST_TABLE, TableView, table_views
from lshindex.search.temporary import (
    BUILDING_COST,
    Part,
    can_thin,
    part_ranges,
    table_from_parts,
    table_of,
    thin,
    thinned_lists,
)
from lshindex.search.views import SegmentView, SetView, describe, stored_view

_SAMPLE = 512
"""How many ranks are sampled to decide on thinning. A footer in 1% of the ranks is very likely to be noticed."""
_POSTINGS_A_PAIR = 3
"""About this many postings can be counted and checked in the time that a scan takes for one pair."""


class JoinLists(NamedTuple):
    """The posting lists of the ranks from the join's split on. Their places are ranks."""

    tables: Array[TableView]
    """One `TableView`."""
    ranks: Array[SegmentView]
    """One `SegmentView` whose rows are the ranks. Only its sizes are valid, and thinning reduces them."""


class BuiltLists:
    """The owner of the memory behind `view`, a `JoinLists`. `release` frees the mapped pages of `sets`."""

    def __init__(self, sets: Sets, join: JoinState, workers: int, release: Callable[[], None]) -> None:
        self._sets, self._join, self._release = sets, join, release
        self._lengths, self._sizes = np.diff(sets.starts)[join.order], sets.sizes[join.order]
        listed, entries = np.arange(join.split, len(join.order)), int(self._lengths[join.split :].sum())
        if len(join.groups):
            self._table = table_from_parts(LIST_TABLE, len(listed), self._parts(listed), workers)[0]
        else:
            source = RowHashes(sets.elements, sets.starts, join.order[join.split :])
            self._table = table_of(LIST_TABLE, source, entries, workers)
        whole, threshold = table_views([self._table.record(0)]), float(join.plans["threshold"][0])
        if can_thin(join.plans) and self._spared(whole, threshold) > BUILDING_COST * entries:
            thinned = thinned_lists(whole, len(listed), self._parts(listed), threshold, workers)
            self._table, self._sizes[join.split :] = thinned
        tables = table_views([self._table.record(join.split)])
        self.view = JoinLists(tables, describe(sets._replace(sizes=self._sizes)))

    def _parts(self, ranks: np.ndarray) -> Iterator[Part]:
        join = self._join
        for part in part_ranges(self._lengths[ranks]):
            salts = join.groups[ranks[part]].astype(np.uint64) * GOLDEN if len(join.groups) else None  # as `salt` does
            yield Part(ranks[part] - join.split, take_sets(self._sets, join.order[ranks[part]]), salts)
            self._release()

    def _spared(self, whole: np.ndarray, threshold: float) -> int:
        """Estimate from a sample how many postings thinning would save. A rank reads half of a list on average."""
        step = len(self._lengths) // _SAMPLE + 1
        parts = self._parts(np.arange(0, len(self._lengths), step))
        return step * sum(thin(part.salted_sets(), whole, threshold).spared for part in parts) // 2


@kernel
def follow_lists(
    join: JoinState, lists: JoinLists, first: int, stop: int, live: float, space: Out[JoinSpace], tally: Out[Tally]
) -> tuple[int, int, bool]:
    """Follow ranks as `chains.follow_chains` does. The tally needs room for a list for each element of a set."""
    segment, plan, rank, found = join.segments[0], join.plans[0], first, 0
    budget = FIRST_BUDGET * _POSTINGS_A_PAIR * scan_cost(join, first, live)
    while rank < stop:
        low, high = partners(join, rank)
        if low < high and not join.dropped[rank] | space.seen[rank]:
            query = stored_view(segment, join.order[rank], plan)
            find_lists(lists.tables, plan, query, salt(join, rank), low - join.split, tally)
            earning = _POSTINGS_A_PAIR * scan_cost(join, rank, live)
            budget = min(budget + earning, GREATEST_BUDGET * earning)
            # Parities do not work for weighted sets, so for those the lists are always faster than a scan.
            if not plan.weighted and _unavoidable_postings(join, query, tally) > budget:
                budget = -1
                break
            now_found, spent = _match_rank(join, lists, rank, query, space, tally, found)
            if now_found < 0:
                break
            found, budget = now_found, budget - (0 if plan.weighted else spent)
        rank += 1
    for i in range(found):
        space.seen[space.edges[i].second] = 0
    return rank, found, budget < 0 and rank < stop


@subkernel
def _unavoidable_postings(join: JoinState, query: SetView, tally: Tally) -> int:
    """Count the postings of the needed terms, which must be read because a match may be in no other list."""
    plan, state, postings = join.plans[0], tally.state[0], 0
    waiting, least = state.term_units, least_units(plan, plan.threshold, query, state)
    for position in range(state.terms):
        if waiting >= least:
            postings += term_at(tally, position).postings
            waiting -= term_at(tally, position).units
    return postings


@subkernel
def _match_rank(
    join: JoinState, lists: JoinLists, rank: int, query: SetView, space: JoinSpace, tally: Tally, found: int
) -> tuple[int, int]:
    """Append a rank's edges to the `found` so far. Return their new count, or -1 if out of room, and the cost."""
    plan, state, now_found, spent = join.plans[0], tally.state[0], found, 0
    last_stripe = (partners(join, rank)[1] - 1) >> STRIPE_BITS
    for stripe in range(state.first_stripe, min(state.stop_stripe, last_stripe + 1)):
        if may_have_postings(stripe, tally):
            spent += count_stripe(lists.ranks, lists.tables, plan, plan.threshold, query, stripe, False, None, tally)
            if now_found + state.shortlisted > len(space.edges):
                for i in range(found, now_found):
                    space.seen[space.edges[i].second] = 0
                return -1, spent
            now_found, verified = _match_shortlist(join, rank, query, space, tally, now_found)
            spent += verified * verifying_cost(query)
    return now_found, spent


@subkernel
def _match_shortlist(
    join: JoinState, rank: int, query: SetView, space: JoinSpace, tally: Tally, found: int
) -> tuple[int, int]:
    """Append an edge for each shortlisted match. Return the new count of edges, and how many rows were verified."""
    segment, plan, verified = join.segments[0], join.plans[0], 0
    start, stop = partners(join, rank)
    for i in range(tally.state[0].shortlisted):
        other = tally.shortlist[i].place
        if join.dropped[other] | space.seen[other] or not start <= other < stop:
            continue
        stored = stored_view(segment, join.order[other], plan)
        if len(join.parities):
            most = greatest_overlap(address_of(join.parities), rank, other, query.size + stored.size)
            if most < needed_intersection(plan.measure, plan.threshold, query.size, stored.size):
                continue
        verified += 1
        score, error = score_pair(plan, plan.threshold, query, stored, space.table)
        if score != REJECTED:
            write_edge(space.edges[found], rank, other, score, error)
            space.seen[other] = join.drops
            found += 1
    return found, verified
