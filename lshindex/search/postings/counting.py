"""Counting one query's postings for each row, rarest element first.

Short lists are counted as they are looked up. An element with a long list becomes a **term**, and waits. A few very
common elements have most of the postings, and often need not be read at all: once the waiting terms together cannot
lift a row to the score to beat, no new row is **admitted**. (This is known as prefix filtering, or MaxScore.)

Counts are in **units**. Without weights, an element is one unit. A weight is rounded up to whole units, and counts in
full for every row that holds the element, so that a count is still an upper bound.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy import float64, uint32, uint64

from lshindex.compiled.jit import inlined, subkernel
from lshindex.compiled.machine import address_of, int64, pointer, prefetch
from lshindex.compiled.records import Address, record_type
from lshindex.search.measures import CONTAINMENT, COSINE, COVERAGE, ROUNDING, denominator
from lshindex.search.plan import Plan
from lshindex.search.sorting import merge_sort
from lshindex.search.tables import lookup
from lshindex.search.tables.layout import SMALL_BUCKET, TableView
from lshindex.search.views import SetView, segment_of, size_at

_ALL_BITS = 64
_UNITS_IN_A_SET = float(1 << 24)
"""Fine enough for any weights, and far enough below 2^32 that no count can overflow."""
_ELEMENTS_AT_ONCE = 32
"""Their look-ups go step by step together, so that the cache misses overlap."""
_VERIFYING_COST = 64
"""What it costs to reach a row's elements, where counting a posting costs 1. Each element compared costs 1 more."""


class LongList:
    address: Address
    length: int
    table: int


class Term:
    first_list: int
    stop_list: int
    """It has a list in each table that holds the element often."""
    postings: int
    units: int


class Standing:
    """How far one query has got."""

    touched: int
    terms: int
    terms_counted: int
    waiting_units: int
    """Those of the terms that have not been counted."""
    unit: float
    """The weight of a unit."""


_LONG_LIST, _TERM, _STANDING = map(record_type, (LongList, Term, Standing))


class Tally(NamedTuple):
    """One thread's working space."""

    standing: np.ndarray
    counts: np.ndarray
    """The units of each row so far. All are 0 between queries."""
    touched: np.ndarray
    """The places of the rows whose count is not 0. `~place` marks one that has been verified already."""
    lists: np.ndarray
    terms: np.ndarray
    order: np.ndarray
    """A word for each term: its cost above its number. The second half is for sorting them."""


def new_tally(rows: int, lists: int) -> Tally:
    """For this many rows, and long lists of one query. Most of it is never touched."""
    return Tally(
        standing=np.zeros(1, _STANDING),
        counts=np.zeros(rows, np.uint32),
        touched=np.empty(rows + 1, np.int64),  # a branchless append writes one past the end
        lists=np.empty(lists, _LONG_LIST),
        terms=np.empty(lists, _TERM),
        order=np.empty(2 * lists, np.uint64),
    )


@subkernel
def look_up(tables: np.ndarray, plan: Plan, query: SetView, least_row: int, tally: Tally) -> bool:
    """Count the query's short lists, and put its terms in order. Return False if the tally is too small for them.

    Rows under `least_row` are left out, which is for a join with its one table.
    """
    standing, elements = tally.standing[0], pointer(query.elements, uint64)
    standing.touched = standing.terms = standing.terms_counted = standing.waiting_units = 0
    standing.unit = query.size / _UNITS_IN_A_SET if plan.weighted else 1.0
    lists = 0
    for first in range(-_ELEMENTS_AT_ONCE, query.length, _ELEMENTS_AT_ONCE):
        stop = min(first + _ELEMENTS_AT_ONCE, query.length)
        for t in range(len(tables)):
            _prefetch(tables[t], query, first, stop)
        for i in range(max(first, 0), stop):
            units = int(pointer(query.weights, float64)[i] / standing.unit) + 1 if plan.weighted else 1
            first_list, postings = lists, 0
            for t in range(len(tables)):
                table = tables[t]
                if lookup.serves(table, elements[i]) and lookup.may_hold(table, elements[i], _ALL_BITS):
                    found = lookup.find(table, elements[i], _ALL_BITS, least_row)
                    if found.length <= SMALL_BUCKET:
                        _count_short(table, found, units, tally)
                    elif lists == len(tally.lists):
                        return False
                    else:
                        listed = tally.lists[lists]
                        listed.address, listed.length, listed.table = found.address, found.length, t
                        lists, postings = lists + 1, postings + found.length
            if postings:
                _add_term(tally, first_list, lists, postings, units)
    merge_sort(address_of(tally.order), standing.terms, address_of(tally.order) + 8 * len(tally.terms))
    return True


@inlined
def _prefetch(table: TableView, query: SetView, first: int, stop: int) -> None:
    """Fetch the entries of some elements, and the buckets of the next ones."""
    elements = pointer(query.elements, uint64)
    for i in range(stop, min(stop + _ELEMENTS_AT_ONCE, query.length)):
        if lookup.serves(table, elements[i]):
            prefetch(lookup.bucket_at(table, elements[i]))
    for i in range(max(first, 0), stop):
        if lookup.serves(table, elements[i]) and lookup.may_hold(table, elements[i], _ALL_BITS):
            lookup.prefetch_entries(table, elements[i])


@inlined
def _count_short(table: TableView, found: lookup.Entries, units: int, tally: Tally) -> None:
    standing = tally.standing[0]
    for position in range(found.length):
        entry = lookup.entry_at(table, found.address, position)
        if lookup.matches(found, entry):
            place = uint64(lookup.place_in(table, entry))
            tally.touched[standing.touched] = place
            standing.touched += tally.counts[place] == 0
            tally.counts[place] += units


@inlined
def _add_term(tally: Tally, first_list: int, stop_list: int, postings: int, units: int) -> None:
    standing = tally.standing[0]
    term = tally.terms[standing.terms]
    term.first_list, term.stop_list, term.postings, term.units = first_list, stop_list, postings, units
    # The terms that rule out the most for the least work come first. A float32's bits sort as its value does.
    cost = np.float32(postings / units).view(uint32)
    tally.order[standing.terms] = uint64(cost) << uint64(32) | uint64(standing.terms)
    standing.terms += 1
    standing.waiting_units += units


@inlined
def term_at(tally: Tally, position: int) -> Term:
    """The term that is counted at this position."""
    return tally.terms[uint32(tally.order[position])]


@subkernel
def count_next_term(tables: np.ndarray, tally: Tally, admitting: bool) -> None:
    standing, counts, touched = tally.standing[0], tally.counts, tally.touched
    term, count = term_at(tally, standing.terms_counted), uint64(standing.touched)
    units = uint32(term.units)
    for listed in tally.lists[term.first_list : term.stop_list]:
        # This is where the time goes. The fields are copied, as the compiler cannot tell that no store changes them.
        table = tables[listed.table]
        address, step, row_mask = listed.address, table.entry_bytes, uint64((1 << table.row_bits) - 1)
        first_row, last_row = uint64(table.first_row), uint64(table.rows - 1)
        if admitting:
            for position in range(listed.length):
                place = first_row + min(lookup.load_word(address + step * position) & row_mask, last_row)
                before = counts[place]
                touched[count] = place  # a branchless append: it is always written, and counted only if it is new
                count += uint64(before == 0)
                counts[place] = before + units
        else:
            for position in range(listed.length):
                place = first_row + min(lookup.load_word(address + step * position) & row_mask, last_row)
                before = counts[place]
                counts[place] = before + (units & -int64(before != 0))  # branchless: 0 stays 0
    standing.touched = count
    standing.terms_counted += 1
    standing.waiting_units -= term.units


@inlined
def least_units(plan: Plan, score: float, query: SetView, standing: Standing) -> int:
    """The fewest units with which a row of any size reaches a score. It does best if it holds nothing else."""
    share = 0.0 if plan.measure == COVERAGE else score * score if plan.measure == COSINE else score
    return max(1, math.ceil(share * query.size * (1.0 - ROUNDING) / standing.unit))


@inlined
def best_score(plan: Plan, query: SetView, units: int, standing: Standing, size: float) -> float:
    """The highest score of a row of some size with so many units. Without weights, a tie comes out exactly."""
    common = min(units * standing.unit, query.size, size)
    score = common / denominator(plan.measure, common, query.size, size)
    return score * (1.0 + ROUNDING) if plan.weighted else score


@inlined
def size_for_bound(segments: np.ndarray, plan: Plan, query: SetView, place: int, s: int) -> tuple[float, int]:
    """The size to give `best_score` for a place, or 0 if it has no row; and its segment, for the next call's `s`."""
    if plan.measure == CONTAINMENT:  # which does not depend on it, so a cache miss is spared
        return query.size, s
    s, row = segment_of(segments, place, s)
    return size_at(segments[s], row) if row >= 0 else 0.0, s


@subkernel
def narrow(segments: np.ndarray, plan: Plan, score_to_beat: float, query: SetView, tally: Tally) -> None:
    """Forget the rows that cannot pass, or are verified already. No row may be admitted after this."""
    standing, counts, touched = tally.standing[0], tally.counts, tally.touched
    waiting, kept, s = standing.waiting_units, 0, 0
    least = least_units(plan, score_to_beat, query, standing) - waiting
    for i in range(standing.touched):  # first by the count alone, without a branch
        place = uint64(max(touched[i], ~touched[i]))
        stays = (touched[i] >= 0) & (counts[place] >= least)
        counts[place] *= stays
        touched[kept] = place
        kept += stays
    listed, kept = kept, 0
    for i in range(listed):
        place = uint64(touched[i])
        size, s = size_for_bound(segments, plan, query, touched[i], s)
        stays = best_score(plan, query, counts[place] + waiting, standing, size) >= score_to_beat
        counts[place] *= stays
        touched[kept] = place
        kept += stays
    standing.touched = kept


@inlined
def verifying_cost(query: SetView) -> int:
    """The cost of verifying one row, in postings."""
    return _VERIFYING_COST + query.length


@inlined
def is_worth_counting(postings: int, query: SetView, standing: Standing) -> bool:
    """Whether to count a term that admits no row. It typically spares half of the verifying."""
    return 2 * postings < standing.touched * verifying_cost(query)


@inlined
def clear(tally: Tally) -> None:
    standing = tally.standing[0]
    for i in range(standing.touched):
        tally.counts[uint64(max(tally.touched[i], ~tally.touched[i]))] = 0
    standing.touched = 0
