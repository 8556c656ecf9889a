"""One query's search by posting lists, for a threshold, the k best, or both. `tally.py` defines the terms.

In a top-k search the score to beat rises from stripe to stripe, so later stripes need less work. Similar sets are often
added together, so the search starts at the stripe that has the query's rarest elements, and wraps around. Until it has
k matches, it can rule nothing out. So it first takes the rows that share several elements, which mostly raise the score
to beat above what the many **singles**, which share one, can reach. That saves up to a fifth of the time.

A filter is applied in one of three ways, which give the same answer. If very few rows pass, they are all verified. If
they are fewer than the query's postings, only they can be shortlisted. Otherwise each shortlisted row is tested.
"""

import numpy as np
from numpy import float32, uint32

from lshindex.compiled.jit import inlined, subkernel
from lshindex.compiled.machine import int64, prefetch
from lshindex.compiled.types import Address
from lshindex.estimators.overlap import cosine
from lshindex.search.candidates import DAMAGED, FULL, Space, keep_if_among_best, loses_tie, replace_least
from lshindex.search.filters.selection import list_passing, selection_at
from lshindex.search.measures import COSINE, ROUNDING
from lshindex.search.plan import Plan
from lshindex.search.postings.counts import find_lists, note_selected_rows, rewind, term_postings
from lshindex.search.postings.shortlist import (
    count_stripe,
    may_have_postings,
    shortlist_singles,
    verifying_cost,
)
from lshindex.search.postings.tally import NONE, STRIPE_BITS, Tally, term_at
from lshindex.search.registers import CACHE_LINE
from lshindex.search.scores import REJECTED, score_pair, sizes_allow
from lshindex.search.tables import lookup
from lshindex.search.views import SetView, fingerprint_at, live_row, pack_row, size_at, stored_view, unpack_row

_VERIFIED_AT_ONCE = 16
"""The elements of this many rows are prefetched together, so that the cache misses overlap."""
_LOOKUP_COST = 16
"""The cost of looking up an element in one table: about one cache miss, overlapped with others."""
_VERIFIED = -1.0
"""The value of `Shortlisted.best` for a row that has been verified already."""


@subkernel
def search_lists(
    segments: np.ndarray,
    as_listed: np.ndarray,
    tables: np.ndarray,
    plan: Plan,
    query: SetView,
    own: int,
    selection: Address | None,
    space: Space,
    tally: Tally,
) -> float:
    """Fill in the space's candidates, and return the final score to beat. `own` is a place to exclude, or -1.

    `as_listed` is the same as `segments`, but has the reduced sizes if the lists are thinned.
    """
    progress, state, score_to_beat = space.progress[0], tally.state[0], plan.threshold
    if selection is not None and _few_pass(selection, query, _LOOKUP_COST * query.length * len(tables)):
        return _verify_selected(segments, plan, query, own, selection, space)
    if not find_lists(tables, plan, query, progress.salt, 0, tally):
        progress.flags |= FULL
        return score_to_beat
    if selection is not None and _few_pass(selection, query, term_postings(tally)):
        return _verify_selected(segments, plan, query, own, selection, space)
    start = _likeliest_stripe(tables, tally) if plan.k else state.first_stripe
    if selection is not None:
        note_selected_rows(segments, selection, space.hits, tally)
        progress.work += state.loose
    for step in range(state.stop_stripe - state.first_stripe):
        stripe = start + step
        if stripe >= state.stop_stripe:
            if stripe == state.stop_stripe:
                rewind(tally)
            stripe -= state.stop_stripe - state.first_stripe
        if may_have_postings(stripe, tally):
            defers = plan.k > 0 and score_to_beat == 0.0 and not plan.weighted
            progress.work += count_stripe(
                as_listed, tables, plan, score_to_beat, query, stripe, defers, selection, tally
            )
            score_to_beat = _verify_shortlist(segments, plan, score_to_beat, query, own, space, tally)
            if defers:
                shortlist_singles(as_listed, plan, score_to_beat, query, selection, tally)
                score_to_beat = _verify_shortlist(segments, plan, score_to_beat, query, own, space, tally)
    return score_to_beat


@inlined
def _few_pass(selection: Address, query: SetView, cost: int) -> bool:
    """Tell whether verifying every row that may pass the filter costs no more than `cost`."""
    return selection_at(selection).rows * verifying_cost(query) <= cost


@subkernel
def _verify_selected(
    segments: np.ndarray, plan: Plan, query: SetView, own: int, selection: Address, space: Space
) -> float:
    """Verify every row that passes the filter, and return the final score to beat."""
    hits, count, s = space.hits, 0, 0
    space.progress[0].work += selection_at(selection).rows * verifying_cost(query)
    for i in range(list_passing(segments, selection, hits)):
        place = hits[i]
        s, row = live_row(segments, place, s)
        if row >= 0 and place != own:
            hits[count] = pack_row(s, row)
            size, fingerprint = size_at(segments[s], row), fingerprint_at(segments[s], row)
            count += sizes_allow(plan, plan.threshold, query, size, fingerprint)
    return _verify(segments, plan, plan.threshold, query, space, count)


@subkernel
def _likeliest_stripe(tables: np.ndarray, tally: Tally) -> int:
    """Return the stripe with the most loose postings or, if there are none, with the rarest term's middle posting."""
    state = tally.state[0]
    best, most = state.first_stripe, 0
    for stripe in range(state.first_stripe, state.stop_stripe):
        count, number = 0, tally.first_loose[stripe]
        while number != NONE:
            count, number = count + 1, tally.loose[number].next
        if count > most:
            best, most = stripe, count
    if most == 0 and state.terms:
        listed = tally.lists[term_at(tally, 0).first_list]
        table = tables[listed.table]
        best = lookup.place_in(table, lookup.entry_at(table, listed.address, listed.length // 2)) >> STRIPE_BITS
    return best


@subkernel
def _verify_shortlist(
    segments: np.ndarray, plan: Plan, score_to_beat: float, query: SetView, own: int, space: Space, tally: Tally
) -> float:
    if 0 < plan.k < tally.state[0].shortlisted:
        score_to_beat = _verify_most_promising(segments, plan, score_to_beat, query, own, space, tally)
    return _verify_the_rest(segments, plan, score_to_beat, query, own, space, tally)


@subkernel
def _verify_most_promising(
    segments: np.ndarray, plan: Plan, score_to_beat: float, query: SetView, own: int, space: Space, tally: Tally
) -> float:
    """Verify the k rows with the highest bounds, mark them as verified, and return the new score to beat.

    The order does not affect the answer, but these rows raise the score to beat enough to rule out most others. They
    are collected in a min-heap in `space.hits`. Each word has the bound as a float32, whose bits sort like its value,
    in the high half, and the row's position in the shortlist in the low half. An unused word is 0.
    """
    shortlist, heap, s = tally.shortlist, space.hits, 0
    for i in range(plan.k):
        heap[i] = 0
    for i in range(tally.state[0].shortlisted):
        bits = int64(float32(shortlist[i].best).view(uint32))
        if bits > heap[0] >> 32:
            s, row = live_row(segments, shortlist[i].place, s)
            if row >= 0 and shortlist[i].place != own:
                replace_least(heap, plan.k, bits << 32 | i)
    count = 0
    for i in range(plan.k):
        if heap[i]:
            listed = shortlist[uint32(heap[i])]
            s, row = live_row(segments, listed.place, s)
            heap[count], listed.best = pack_row(s, row), _VERIFIED
            count += 1
    return _verify(segments, plan, score_to_beat, query, space, count)


@subkernel
def _verify_the_rest(
    segments: np.ndarray, plan: Plan, score_to_beat: float, query: SetView, own: int, space: Space, tally: Tally
) -> float:
    count = s = 0
    for i in range(tally.state[0].shortlisted):
        place, best = tally.shortlist[i].place, tally.shortlist[i].best
        if best >= score_to_beat:
            s, row = live_row(segments, place, s)
            if row >= 0 and place != own:
                if plan.measure == COSINE and not plan.weighted and best < score_to_beat * (1.0 + 2.0 * ROUNDING):
                    # The row may only tie. Telling needs a correctly rounded bound, which is too slow for every row.
                    size, units = size_at(segments[s], row), tally.shortlist[i].units + tally.state[0].waiting_units
                    best = cosine(min(float(units), query.size, size), query.size, size)
                if not loses_tie(segments, plan.k, s, row, best, space):
                    space.hits[count] = pack_row(s, row)
                    count += 1
            if count == _VERIFIED_AT_ONCE:
                score_to_beat, count = _verify(segments, plan, score_to_beat, query, space, count), 0
    return _verify(segments, plan, score_to_beat, query, space, count)


@subkernel
def _verify(segments: np.ndarray, plan: Plan, score_to_beat: float, query: SetView, space: Space, count: int) -> float:
    """Score the first `count` rows of `space.hits`, keep those that pass, and return the new score to beat."""
    for first in range(0, count, _VERIFIED_AT_ONCE):
        stop = min(first + _VERIFIED_AT_ONCE, count)
        for i in range(first, stop):
            s, row = unpack_row(space.hits[i])
            elements = stored_view(segments[s], row, plan).elements
            prefetch(segments[s].fingerprints + 8 * row)
            prefetch(segments[s].sizes + 8 * row)
            prefetch(elements)
            prefetch(elements + CACHE_LINE)
        for i in range(first, stop):
            s, row = unpack_row(space.hits[i])
            stored = stored_view(segments[s], row, plan)
            if stored.length < 0:
                space.progress[0].flags |= DAMAGED
                continue
            score, _ = score_pair(plan, score_to_beat, query, stored, space.table)
            if score != REJECTED:
                score_to_beat = max(score_to_beat, keep_if_among_best(segments, plan.k, s, row, score, space))
    return score_to_beat
