"""One query's search by element lists, for a threshold, the k best, or both. `counting.py` defines the terms.

For top-k, the score to beat is not known at first. So before each costly term, the k rows that look best so far are
verified. That raises the score to beat, and may show that the term need not be read.
"""

import numpy as np
from numpy import float32, uint32, uint64

from lshindex.compiled.jit import inlined, subkernel
from lshindex.compiled.machine import int64, prefetch
from lshindex.search.candidates import keep_if_among_best, loses_tie
from lshindex.search.plan import Plan
from lshindex.search.postings import counting
from lshindex.search.postings.counting import Tally, best_score, least_units, size_for_bound
from lshindex.search.registers import CACHE_LINE
from lshindex.search.scoring import REJECTED, score_pair
from lshindex.search.space import DAMAGED, FULL, Space
from lshindex.search.views import SetView, listed_row, live_row, stored_view, to_listed

_VERIFIED_AT_ONCE = 16
"""Rows whose elements are fetched together, so that the cache misses overlap."""
_COST_OF_CHOOSING = 2
"""For each touched row, where counting a posting costs 1."""


@subkernel
def search_lists(
    segments: np.ndarray, tables: np.ndarray, plan: Plan, query: SetView, own: int, space: Space, tally: Tally
) -> float:
    """Fill the space's candidates, and return the final score to beat. `own` is a place to leave out, or -1."""
    standing, score_to_beat = tally.standing[0], plan.threshold
    if not counting.look_up(tables, plan, query, 0, tally):
        space.progress[0].flags |= FULL
        counting.clear(tally)
        return score_to_beat
    since_choosing = since_narrowing = 0  # postings. Each of those steps is taken once counting has cost as much.
    while standing.terms_counted < standing.terms:
        postings = counting.term_at(tally, standing.terms_counted).postings
        since_choosing, since_narrowing = since_choosing + postings, since_narrowing + postings
        cost = _COST_OF_CHOOSING * standing.touched + min(plan.k, standing.touched) * counting.verifying_cost(query)
        if plan.k and since_choosing > cost:
            score_to_beat = _verify_most_promising(segments, plan, score_to_beat, query, own, space, tally)
            since_choosing = 0
        admitting = standing.waiting_units >= least_units(plan, score_to_beat, query, standing)
        if not admitting:
            if since_narrowing > standing.touched:
                counting.narrow(segments, plan, score_to_beat, query, tally)
                since_narrowing = 0
            if not counting.is_worth_counting(postings, query, standing):
                break
        counting.count_next_term(tables, tally, admitting)
    if plan.k:
        score_to_beat = _verify_most_promising(segments, plan, score_to_beat, query, own, space, tally)
    counting.narrow(segments, plan, score_to_beat, query, tally)
    score_to_beat = _verify_the_rest(segments, plan, score_to_beat, query, own, space, tally)
    counting.clear(tally)
    return score_to_beat


@inlined
def _replace_least(heap: np.ndarray, size: int, word: int) -> None:
    at, child = 0, 1
    while child < size:
        child += child + 1 < size and heap[child + 1] < heap[child]
        if heap[child] >= word:
            break
        heap[at] = heap[child]
        at, child = child, 2 * child + 1
    heap[at] = word


@subkernel
def _verify_most_promising(
    segments: np.ndarray, plan: Plan, score_to_beat: float, query: SetView, own: int, space: Space, tally: Tally
) -> float:
    """Verify the k rows whose counts so far give the best scores, and return the new score to beat.

    They are collected in a heap in `space.hits`, with the least on top. Each is a word: the bits of its score as a
    float32, which sort as the score does, above its position among the touched rows. An empty place is 0.
    """
    standing, counts, touched, heap = tally.standing[0], tally.counts, tally.touched, space.hits
    wanted, waiting = min(plan.k, standing.touched), standing.waiting_units
    for i in range(wanted):
        heap[i] = 0
    least, worst, s = least_units(plan, score_to_beat, query, standing) - waiting, float32(0.0), 0
    for i in range(standing.touched):
        place = touched[i]
        if place < 0 or counts[uint64(place)] < least:
            continue
        units = int64(counts[uint64(place)])
        size, s = size_for_bound(segments, plan, query, place, s)
        score = float32(best_score(plan, query, units, standing, size))
        if score > worst and best_score(plan, query, units + waiting, standing, size) >= score_to_beat:
            s, row = live_row(segments, place, s)
            if row >= 0 and place != own:
                _replace_least(heap, wanted, int64(float32(score).view(uint32)) << 32 | i)
                worst = uint32(heap[0] >> 32).view(float32)
                least = max(least, least_units(plan, float(worst), query, standing))
    count = 0
    for i in range(wanted):
        if heap[i]:
            position = uint32(heap[i])
            s, row = live_row(segments, touched[position], s)
            heap[count], touched[position] = to_listed(s, row), ~touched[position]
            count += 1
    return _verify(segments, plan, score_to_beat, query, space, count)


@subkernel
def _verify_the_rest(
    segments: np.ndarray, plan: Plan, score_to_beat: float, query: SetView, own: int, space: Space, tally: Tally
) -> float:
    standing, count, s = tally.standing[0], 0, 0
    for i in range(standing.touched):
        place = tally.touched[i]
        s, row = live_row(segments, place, s)
        if row >= 0 and place != own:
            size, s = size_for_bound(segments, plan, query, place, s)
            best = best_score(plan, query, tally.counts[place] + standing.waiting_units, standing, size)
            if best > score_to_beat or (best == score_to_beat and not loses_tie(segments, plan.k, s, row, best, space)):
                space.hits[count] = to_listed(s, row)
                count += 1
        if count == _VERIFIED_AT_ONCE or i == standing.touched - 1:
            score_to_beat, count = _verify(segments, plan, score_to_beat, query, space, count), 0
    return score_to_beat


@subkernel
def _verify(segments: np.ndarray, plan: Plan, score_to_beat: float, query: SetView, space: Space, count: int) -> float:
    """Score the first rows of `space.hits`, keep those that pass, and return the new score to beat."""
    for first in range(0, count, _VERIFIED_AT_ONCE):
        stop = min(first + _VERIFIED_AT_ONCE, count)
        for i in range(first, stop):
            s, row = listed_row(space.hits[i])
            elements = stored_view(segments[s], row, plan).elements
            prefetch(segments[s].fingerprints + 8 * row)
            prefetch(segments[s].sizes + 8 * row)
            prefetch(elements)
            prefetch(elements + CACHE_LINE)
        for i in range(first, stop):
            s, row = listed_row(space.hits[i])
            stored = stored_view(segments[s], row, plan)
            if stored.length < 0:
                space.progress[0].flags |= DAMAGED
                continue
            score, _ = score_pair(plan, score_to_beat, query, stored, space.table)
            if score != REJECTED:
                score_to_beat = max(score_to_beat, keep_if_among_best(segments, plan.k, s, row, score, space))
    return score_to_beat
