"""Finding the best rows of one table for a **query**, which is a row of the other table.

A pair's score is the weight that its rows share, divided by both their norms. A profile stands for rows that always
score alike, and each posting has a Bloom filter of its profile's elements. `lists.py` explains both.

The query's elements are its **terms**. Their posting lists are read from the rarest to the most common, and a profile
is scored in the first list that holds it. It has no earlier term, so it shares at most this term and the later ones in
its Bloom filter. If that bound reaches the score to beat, the profile is shortlisted, and then scored exactly.

A profile may appear again in a later list, and its score is then too low, since the earlier terms are left out. That is
harmless. If it passed before, `Space.offered` keeps it from being added twice. If it failed, it fails again, because
the score to beat never falls.

The greater a profile's norm, the more weight it must share. Lists are sorted by norm, so the search leaves a list as
soon as all the remaining terms would not be enough. The longest lists, which come last, are hardly read.

The Bloom filters of long texts have most bits set, and rule out little. So once a search has done more work than
counting all the unread postings would take, it adds up those postings instead. The scores are the same.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy import uint32, uint64

from lshindex.compiled.jit import inlined, subkernel
from lshindex.compiled.machine import VECTOR, address_of, flag_bits, int64, lowest_bit, pointer, prefetch
from lshindex.compiled.types import Array, Matrix, record_type
from lshindex.jobs.link.lists import NO_ROW, Lists, Weighed, bloom_bits, cosine
from lshindex.search.sorts import merge_sort

_MARGIN = 1 - 1e-12
"""Lowers a bound by far more than its rounding error, so that a row that ties with the score to beat is kept."""
_SHORTLIST = 32
"""Profiles are verified once there are this many, so that their cache misses overlap."""

# The unit of work is testing one Bloom filter for one term, which takes about half a CPU cycle.
_COUNTING_WORK = 12
"""The work of counting one posting."""
_PROFILE_WORK = 100
"""The work of fetching a profile to verify it."""
_ELEMENT_WORK = 3
"""The work of verifying one element of a profile."""


class Best(NamedTuple):
    """The best rows so far and their scores: a binary heap with the worst at the root. The earlier row wins a tie."""

    rows: np.ndarray
    scores: np.ndarray


@inlined
def _beats(score: float, row: int, best: Best, at: int) -> bool:
    return score > best.scores[at] or (score == best.scores[at] and row < best.rows[at])


@inlined
def _replace_root(best: Best, count: int, score: float, row: int) -> None:
    at = 0
    while 2 * at + 1 < count:
        child = 2 * at + 1
        if child + 1 < count and _beats(best.scores[child], best.rows[child], best, child + 1):
            child += 1
        if not _beats(score, row, best, child):
            break
        best.scores[at], best.rows[at] = best.scores[child], best.rows[child]
        at = child
    best.scores[at], best.rows[at] = score, row


@inlined
def offer(best: Best, count: int, score: float, row: int) -> bool:
    """Add a row to a heap of `count` rows, replacing the worst if it is full. Tell whether the row was added."""
    if count == len(best.rows):
        if not _beats(score, row, best, 0):
            return False
        _replace_root(best, count, score, row)
        return True
    at = count
    while at and not _beats(score, row, best, (at - 1) >> 1):
        parent = (at - 1) >> 1
        best.scores[at], best.rows[at] = best.scores[parent], best.rows[parent]
        at = parent
    best.scores[at], best.rows[at] = score, row
    return True


@subkernel
def put_in_order(best: Best, count: int) -> None:
    """Sort the heap in place, best first."""
    for last in range(count - 1, 0, -1):
        score, row = best.scores[last], best.rows[last]
        best.scores[last], best.rows[last] = best.scores[0], best.rows[0]
        _replace_root(best, last, score, row)


class _State:
    """The progress of one search."""

    number: int
    """The serial number of the search in this working space, from 1."""
    total: int
    """The total weight of the query's elements."""
    terms: int
    """How many terms the query has."""
    remaining: int
    """The weight of the current term and all later ones."""
    score_to_beat: float
    """The threshold or, once the `Best` is full, its worst score."""
    found: int
    """How many rows the `Best` holds."""
    work: int


class Space(NamedTuple):
    """One thread's working space. Between searches, `term_weights` and `counts` are all 0."""

    state: Array[_State]
    terms: Array[np.int64]
    """The query's elements in ascending order, which is rarest first. A parameter named `term` indexes this array."""
    spare: Array[np.int64]
    """A buffer for sorting `terms`."""
    ranges: Matrix[np.int64]
    """For each term, the start and the end of its postings that have the query's group id."""
    term_weights: Array[np.int64]
    """For each element, its weight if it is a term whose list has not been read yet."""
    offered: Array[np.int64]
    """For each profile, the `_State.number` of the last search that offered its rows to the heap."""
    counts: Array[np.int64]
    """For each profile, the shared weight that `_count` has added up."""
    shortlist: Array[np.uint32]
    """The profiles that are waiting to be verified."""
    bounds: Array[np.int64]
    """For each of `VECTOR` consecutive postings, an upper bound on the weight that its profile shares."""
    flags: Array[np.uint8]
    """For each of those postings, whether its bound reaches the score to beat."""


_STATE = record_type(_State)


def space_for(lists: Lists) -> Space:
    elements, profiles = len(lists.profiles.weights), len(lists.profiles.totals)
    return Space(
        state=np.zeros(1, _STATE),
        terms=np.empty(elements, np.int64),
        spare=np.empty(elements, np.int64),
        ranges=np.empty((elements, 2), np.int64),
        term_weights=np.zeros(elements, np.int64),
        offered=np.zeros(profiles, np.int64),
        counts=np.zeros(profiles, np.int64),
        shortlist=np.empty(_SHORTLIST + VECTOR, np.uint32),
        bounds=np.empty(VECTOR, np.int64),
        flags=np.empty(VECTOR, np.uint8),
    )


@subkernel
def search(queries: Weighed, row: int, lists: Lists, threshold: float, best: Best, space: Space) -> tuple[int, int]:
    """Fill `best`, in order, with rows that score above 0 and at least `threshold`. Return their count and the work."""
    state = space.state[0]
    state.number += 1
    state.total, state.score_to_beat, state.found, state.work = queries.totals[row], threshold, 0, _PROFILE_WORK
    unread = _look_up(queries, row, lists, space)
    for term in range(state.terms):
        if state.remaining < _least_shared(space, 0):
            break
        if state.work > _COUNTING_WORK * unread:
            _count(term, lists, best, space)
            state.work += _COUNTING_WORK * unread
            break
        _scan(term, lists, best, space)
        unread -= space.ranges[term, 1] - space.ranges[term, 0]
        state.remaining -= queries.weights[space.terms[term]]
    for element in space.terms[: state.terms]:
        space.term_weights[element] = 0
    put_in_order(best, state.found)
    return state.found, state.work


@inlined
def _count_below(values: np.ndarray, value: int, or_equal: bool) -> int:
    """Count the sorted values that are below `value`, or also equal to it, by binary search."""
    low, high = 0, len(values)
    while low < high:
        middle = (low + high) >> 1
        if values[middle] < value or (or_equal and values[middle] == value):
            low = middle + 1
        else:
            high = middle
    return low


@inlined
def _look_up(queries: Weighed, row: int, lists: Lists, space: Space) -> int:
    """Record the terms and their ranges of postings, and return the total number of postings."""
    state, group_ids = space.state[0], lists.profiles.group_ids
    state.terms, state.remaining, postings = queries.starts[row + 1] - queries.starts[row], 0, 0
    for term in range(state.terms):
        space.terms[term] = queries.elements[queries.starts[row] + term]
    merge_sort(address_of(space.terms), state.terms, address_of(space.spare))
    # Profiles are sorted by group id, so the query's group is one range of profiles, and one range of each list.
    first, stop = (
        _count_below(group_ids, queries.group_ids[row], False),
        _count_below(group_ids, queries.group_ids[row], True),
    )
    for term in range(state.terms):
        element = space.terms[term]
        start, end = lists.starts[element], lists.starts[element + 1]
        if stop - first < len(group_ids):
            whole = lists.postings[start:end]
            start, end = start + _count_below(whole, first, False), start + _count_below(whole, stop, False)
        prefetch(address_of(lists.postings) + 4 * start)
        prefetch(address_of(lists.blooms) + 8 * start)
        space.ranges[term, 0], space.ranges[term, 1] = start, end
        space.term_weights[element] = queries.weights[element]
        state.remaining += queries.weights[element]
        postings += end - start
    return postings


@inlined
def _least_shared(space: Space, total: int) -> int:
    """Return the weight that a profile with at least this total must share to reach the score to beat.

    A score of s needs shared >= s * sqrt(own * total), where `own` is the query's total. A profile's total is at least
    what it shares, so it also needs shared >= s * s * own. With a `total` of 0, that gives a bound for every profile.
    """
    score, own = space.state[0].score_to_beat, float(space.state[0].total)
    return int64(_MARGIN * score * max(math.sqrt(own * float(total)), score * own))


@inlined
def _scan(term: int, lists: Lists, best: Best, space: Space) -> None:
    """Read one term's list, in batches of `VECTOR` postings. The first posting of a batch has its smallest norm."""
    state, profiles, end, listed = space.state[0], lists.profiles, space.ranges[term, 1], 0
    space.term_weights[space.terms[term]] = 0
    for start in range(space.ranges[term, 0], end, VECTOR):
        needed = _least_shared(space, profiles.totals[lists.postings[start]])
        if needed > state.remaining:
            break
        prefetch(address_of(profiles.totals) + 8 * int64(lists.postings[min(start + VECTOR, end - 1)]))
        prefetch(address_of(lists.postings) + 4 * (start + 3 * VECTOR))
        _flag_batch(term, start, needed, lists, space)
        flags = flag_bits(address_of(space.flags), 0, end - start)
        while flags:
            profile = lists.postings[start + lowest_bit(flags)]
            flags &= flags - 1
            prefetch(address_of(profiles.starts) + 8 * int64(profile))
            prefetch(address_of(profiles.totals) + 8 * int64(profile))
            space.shortlist[listed] = profile
            listed += 1
        if listed >= _SHORTLIST:
            _verify(term, listed, lists, best, space)
            listed = 0
    _verify(term, listed, lists, best, space)


@inlined
def _flag_batch(term: int, start: int, needed: int, lists: Lists, space: Space) -> None:
    """Flag the postings whose Bloom filters allow them to share the `needed` weight.

    The loops are vectorised, and always cover a whole batch, even past the end of the list. The caller ignores the
    rest.
    """
    state, weights, bounds = space.state[0], lists.profiles.weights, space.bounds
    blooms, weight = pointer(address_of(lists.blooms) + 8 * start, np.int64), weights[space.terms[term]]
    for i in range(VECTOR):
        bounds[i] = weight
    for element in space.terms[term + 1 : state.terms]:
        bits, weight = bloom_bits(element), weights[element]
        for i in range(VECTOR):
            bounds[i] += weight if blooms[i] & bits == bits else 0
    for i in range(VECTOR):
        space.flags[i] = bounds[i] >= needed
    state.work += VECTOR * (state.terms - term)


@subkernel
def _verify(term: int, listed: int, lists: Lists, best: Best, space: Space) -> None:
    """Score the shortlisted profiles on this term and the later ones."""
    state, profiles = space.state[0], lists.profiles
    for profile in space.shortlist[:listed]:
        prefetch(address_of(profiles.elements) + 4 * profiles.starts[profile])
    for profile in space.shortlist[:listed]:
        shared, start, end = (
            profiles.weights[space.terms[term]],
            profiles.starts[profile],
            profiles.starts[profile + uint32(1)],
        )
        for at in range(uint64(start), uint64(end)):
            shared += space.term_weights[profiles.elements[at]]
        state.work += _PROFILE_WORK + _ELEMENT_WORK * (end - start)
        _judge(profile, shared, lists, best, space)


@subkernel
def _count(first_term: int, lists: Lists, best: Best, space: Space) -> None:
    """Score every profile in the lists from this term on, by adding up its postings."""
    for term in range(first_term, space.state[0].terms):
        weight = lists.profiles.weights[space.terms[term]]
        for profile in lists.postings[space.ranges[term, 0] : space.ranges[term, 1]]:
            space.counts[profile] += weight
    for term in range(first_term, space.state[0].terms):
        least = max(_least_shared(space, 0), 1)
        for profile in lists.postings[space.ranges[term, 0] : space.ranges[term, 1]]:
            shared, space.counts[profile] = space.counts[profile], 0
            if shared >= least:
                _judge(profile, shared, lists, best, space)


@inlined
def _judge(profile: int, shared: int, lists: Lists, best: Best, space: Space) -> None:
    """Offer a profile's rows if it reaches the score to beat. Stop at the first refusal: later rows lose the tie."""
    state, total = space.state[0], lists.profiles.totals[profile]
    if shared < _least_shared(space, total):  # rejects most profiles, without computing the score
        return
    score = cosine(shared, state.total, total)
    if score < state.score_to_beat or space.offered[profile] == state.number:
        return
    space.offered[profile] = state.number
    row = lists.twins.firsts[profile]
    while row != NO_ROW and offer(best, state.found, score, row):
        state.found = min(state.found + 1, len(best.rows))
        row = lists.twins.nexts[row]
    if state.found == len(best.rows):
        state.score_to_beat = best.scores[0]
