"""Finding the rows of a stripe that may pass, with as little counting as possible. `tally.py` defines the terms.

A few very common elements have most of the postings, and often need not be read. Suppose that a row needs 5 of the
query's elements to pass. If the 4 most common terms are skipped, each row that passes is still in some other list.
(This is known as prefix filtering, or MaxScore.) If only 2 are skipped, it is in at least 3 of the others. That makes
the shortlist far shorter, which can be worth the extra counting.
"""

import math

import numpy as np
from numpy import float64, uint8, uint64

from lshindex.compiled.jit import inlined, subkernel
from lshindex.compiled.machine import int64, pointer, prefetch
from lshindex.compiled.types import Address
from lshindex.search.measures import CONTAINMENT, COSINE, COVERAGE, ROUNDING, denominator, needed_intersection
from lshindex.search.plan import Plan
from lshindex.search.postings.counts import (
    add_to_shortlist,
    begin_stripe,
    count_further_term,
    count_needed_term,
    keep_passing,
    make_shortlist,
)
from lshindex.search.postings.tally import (
    NONE,
    ROWS_AT_ONCE,
    SIZE_CLASSES,
    UNKNOWN,
    QueryState,
    Tally,
    least_size,
    size_class,
    term_at,
)
from lshindex.search.views import SetView, segment_of

_LEAST_LIMITING_SCORE = 1e-6
"""A lower score, such as 0, is treated as allowing any size, so that `_size_limit` cannot overflow."""
_OUT_OF_REACH = 2.0**32
"""More units than a counter holds."""
_WORTH_CLASSES = 64
"""With fewer noted postings in a stripe, reading their size classes costs about as much as it saves."""
_SIZE_CHECK_COST = 2
"""The cost of checking a shortlisted row's size. Any value from 1 to 8 gives times within 10% of each other."""
_VERIFYING_COST = 128
"""The cost of fetching a row's elements. Each element that is compared costs 1 more."""


@inlined
def verifying_cost(query: SetView) -> int:
    return _VERIFYING_COST + query.length


@inlined
def least_units(plan: Plan, score: float, query: SetView, state: QueryState) -> int:
    """Return the fewest units with which any row can reach a score. The best case is a subset of the query."""
    share = 0.0 if plan.measure == COVERAGE else score * score if plan.measure == COSINE else score
    return max(1, math.ceil(share * query.size * (1.0 - ROUNDING) / state.unit))


@inlined
def _best_score(plan: Plan, query: SetView, units: int, state: QueryState, size: float) -> float:
    """Return an upper bound on the score of a row with this size and this many units.

    With weights or for cosine, it is raised slightly to allow for rounding. Otherwise it is exact, to detect ties.
    """
    common = min(units * state.unit, query.size, size)
    score = common / denominator(plan.measure, common, query.size, size)
    return score * (1.0 + ROUNDING) if plan.weighted or plan.measure == COSINE else score


@inlined
def may_have_postings(stripe: int, tally: Tally) -> bool:
    return tally.state[0].terms > 0 or tally.first_loose[stripe] != NONE


@subkernel
def count_stripe(
    segments: np.ndarray,
    tables: np.ndarray,
    plan: Plan,
    score: float,
    query: SetView,
    stripe: int,
    defers_singles: bool,
    selection: Address | None,
    tally: Tally,
) -> int:
    """Shortlist every row of a stripe that may reach a score. Return how many postings were counted.

    `defers_singles` leaves the rows with a single unit to `shortlist_singles`. It needs a score of 0, at which every
    term is counted.
    """
    state = tally.state[0]
    least, stripes = least_units(plan, score, query, state), state.stop_stripe - state.first_stripe
    begin_stripe(stripe, tally)
    for _ in range(_terms_to_count(tally, least)):
        if state.waiting_units >= least and not state.all_noted:
            count_needed_term(tables, tally)
        else:
            count_further_term(tables, tally)
    _shortlist(segments, plan, score, query, 2 if defers_singles else least, selection, tally)
    # Another term typically halves the shortlist. Count it if that costs less than verifying half of the rows.
    while state.terms_counted < state.terms:
        postings_here = term_at(tally, state.terms_counted).postings / stripes  # if they are spread evenly
        if 2 * postings_here >= state.shortlisted * verifying_cost(query):
            break
        enough = state.counted + _SIZE_CHECK_COST * state.shortlisted
        while state.terms_counted < state.terms and state.counted < enough:
            count_further_term(tables, tally)
        add_to_shortlist(tally, least - state.waiting_units)
        _narrow(segments, plan, score, query, tally)
    return state.counted


@subkernel
def shortlist_singles(
    segments: np.ndarray, plan: Plan, score: float, query: SetView, selection: Address | None, tally: Tally
) -> None:
    """Replace the shortlist by those of the rows that `count_stripe` deferred which may reach a score."""
    tally.state[0].shortlisted = 0
    if least_units(plan, score, query, tally.state[0]) == 1:
        _shortlist(segments, plan, score, query, int64(1), selection, tally)


@subkernel
def _shortlist(
    segments: np.ndarray, plan: Plan, score: float, query: SetView, least: int, selection: Address | None, tally: Tally
) -> None:
    """Shortlist the counted rows that can have `least` units, pass the filter, and are of a size to reach a score."""
    state = tally.state[0]
    by_class = state.size_classes != 0 and plan.measure != CONTAINMENT and state.touched >= _WORTH_CLASSES
    by_class &= score > 0.0  # every size can reach 0
    if by_class and score != state.class_score:
        _fill_class_units(plan, score, query, tally)
    make_shortlist(tally, least, by_class)
    if selection is not None:
        keep_passing(segments, selection, tally)
    _narrow(segments, plan, score, query, tally)


@subkernel
def _fill_class_units(plan: Plan, score: float, query: SetView, tally: Tally) -> None:
    """Compute `Tally.class_units` from the smallest size in each class, since a larger row never needs fewer units."""
    measure, unit, least = plan.measure, tally.state[0].unit, least_units(plan, score, query, tally.state[0])
    for class_ in range(SIZE_CLASSES):
        units = needed_intersection(measure, score, query.size, least_size(class_)) / unit
        tally.class_units[class_] = max(least, math.ceil(min(units, _OUT_OF_REACH)))
    tally.state[0].class_score = score


@inlined
def _terms_to_count(tally: Tally, least: int) -> int:
    """Decide how many terms to count before making the shortlist, given that a row needs `least` units to pass.

    The needed terms are always counted. With only those, nearly every posting would shortlist a row. So further terms
    are added for as long as counting them is cheaper than checking the sizes of those rows.
    """
    unread, needed_postings, further_postings = tally.state[0].term_units, 0, 0
    for position in range(tally.state[0].terms):
        term = term_at(tally, position)
        if unread >= least:  # a row could pass on the unread terms alone
            needed_postings += term.postings
        else:
            further_postings += term.postings
        if further_postings > _SIZE_CHECK_COST * needed_postings:
            return position
        unread -= term.units
    return tally.state[0].terms


@subkernel
def _narrow(segments: np.ndarray, plan: Plan, score: float, query: SetView, tally: Tally) -> None:
    """Remove the rows that are too large to reach a score from the shortlist, and compute `best` for the others."""
    state, shortlist, sizes, kept, s = tally.state[0], tally.shortlist, tally.sizes, 0, 0
    by_size, waiting, unit = plan.measure != CONTAINMENT, state.waiting_units, state.unit
    quadratic, linear, constant = _size_limit(plan.measure, score, query.size)
    classes, notes_classes = pointer(state.size_classes, uint8), by_size and state.touched >= _WORTH_CLASSES
    notes_classes &= state.size_classes != 0
    for first in range(0, state.shortlisted, ROWS_AT_ONCE):
        count = min(ROWS_AT_ONCE, state.shortlisted - first)
        first_row = rows = address = 0  # of the current segment
        for i in range(count if by_size else 0):
            place = shortlist[uint64(first + i)].place
            if uint64(place - first_row) >= uint64(rows):
                s, row = segment_of(segments, place, s)
                first_row, rows, address = segments[s].first_row, segments[s].rows, segments[s].sizes
                place = first_row + max(row, 0)  # a place in a gap is dropped later, so any size will do
            sizes[uint64(i)] = address + 8 * (place - first_row)
            prefetch(sizes[uint64(i)])
        for i in range(count):
            listed = shortlist[uint64(first + i)]
            size = pointer(sizes[uint64(i)], float64)[0] if by_size else query.size
            common = (listed.units + waiting) * unit
            if notes_classes and classes[listed.place] == UNKNOWN:
                classes[listed.place] = size_class(size)
            if size <= (quadratic * common + linear) * common + constant:  # avoids a division for most rows
                best = _best_score(plan, query, listed.units + waiting, state, size)
                if best >= score:
                    stays = shortlist[uint64(kept)]
                    stays.place, stays.units, stays.best = listed.place, listed.units, best
                    kept += 1
    state.shortlisted = kept


@inlined
def _size_limit(measure: int, score: float, query: float) -> tuple[float, float, float]:
    """Return the largest size that can reach a score, plus a margin, as a polynomial in the intersection c."""
    if measure == CONTAINMENT or score < _LEAST_LIMITING_SCORE:
        return 0.0, 0.0, math.inf
    score *= 1.0 - 4.0 * ROUNDING
    if measure == COSINE:  # c / sqrt(query * size) = score
        return 1.0 / (score * score * query), 0.0, 0.0
    if measure == COVERAGE:  # c / size = score
        return 0.0, 1.0 / score, 0.0
    return 0.0, 1.0 / score + 1.0, -query  # c / (query + size - c) = score
