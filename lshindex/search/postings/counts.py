"""Looking up a query's posting lists, and counting their postings one stripe at a time. See `tally.py` for terms."""

import numpy as np
from numpy import float64, uint8, uint32, uint64

from lshindex.compiled.jit import inlined, subkernel
from lshindex.compiled.machine import address_of, load_word, pointer, prefetch
from lshindex.compiled.types import Address
from lshindex.search.filters.selection import list_passing, passes, prefetch_row, selection_at
from lshindex.search.plan import Plan
from lshindex.search.postings.tally import NONE, STRIPE_BITS, STRIPE_ROWS, LongList, QueryState, Tally, term_at
from lshindex.search.registers import CACHE_LINE
from lshindex.search.sorts import merge_sort
from lshindex.search.tables import lookup
from lshindex.search.tables.layout import SMALL_BUCKET, TableView
from lshindex.search.views import SetView, segment_of

_UNITS_IN_A_SET = 1 << 20
"""A weighted query's total weight is scaled to this many units: fine enough to prune, yet within a 32-bit counter."""
_ELEMENTS_AT_ONCE = 32
"""Elements are looked up in batches of this size, so that their cache misses overlap."""
_IN_STRIPE = uint64(STRIPE_ROWS - 1)
_HIGHEST_ZERO = 1 << 30
"""When `QueryState.zero` passes this, the counters are really cleared. That leaves room for any set's counts."""
_LINES_AHEAD = 4
"""The cache lines of a list that are prefetched for the next stripe. The CPU's own prefetcher does the rest."""
_NOTING_COST = 2
"""The extra cost of adding a loose posting for a row, compared with noting a posting of a long list."""


@subkernel
def find_lists(tables: np.ndarray, plan: Plan, query: SetView, salt: uint64, least_row: int, tally: Tally) -> bool:
    """Collect the query's loose postings, and sort its terms. Return False if the tally is too small.

    `salt` is 0 unless the tables are salted: see `search/temporary.py`. Rows before `least_row` are skipped. Only a
    join uses that, and it has a single table.
    """
    state, elements, lists, loose = tally.state[0], pointer(query.elements, uint64), 0, 0
    _begin(plan, query, tally)
    for first in range(-_ELEMENTS_AT_ONCE, query.length, _ELEMENTS_AT_ONCE):
        stop = min(first + _ELEMENTS_AT_ONCE, query.length)
        for t in range(len(tables)):
            _prefetch(tables[t], query, salt, first, stop)
        for i in range(max(first, 0), stop):
            units = int(pointer(query.weights, float64)[i] / state.unit) + 1 if plan.weighted else 1
            element, first_list, postings = elements[i] ^ salt, lists, 0
            for t in range(len(tables)):
                table = tables[t]
                if lookup.serves(table, element) and lookup.may_hold(table, element, lookup.ALL_BITS):
                    found = lookup.find(table, element, lookup.ALL_BITS, least_row)
                    if found.length <= SMALL_BUCKET:
                        if loose + found.length > len(tally.loose):
                            return False
                        loose = _add_loose(table, found, units, tally, loose)
                    elif lists == len(tally.lists):
                        return False
                    else:
                        listed = tally.lists[lists]
                        listed.address, listed.length, listed.read, listed.table = found.address, found.length, 0, t
                        lists, postings = lists + 1, postings + found.length
                        _widen_stripes(state, table.first_row + least_row, table.first_row + table.rows - 1)
            if postings:
                _add_term(tally, first_list, lists, postings, units)
    state.loose, state.all_noted = loose, False
    merge_sort(address_of(tally.order), state.terms, address_of(tally.order) + 8 * len(tally.terms))
    return True


@inlined
def _begin(plan: Plan, query: SetView, tally: Tally) -> None:
    state = tally.state[0]
    for stripe in range(state.first_stripe, state.stop_stripe):  # reset the previous query's stripes
        tally.first_loose[stripe] = NONE
    state.first_stripe, state.stop_stripe = len(tally.first_loose), 0
    state.terms, state.term_units, state.class_score = 0, 0, NONE
    state.unit = query.size / _UNITS_IN_A_SET if plan.weighted else 1.0
    state.units = query.length + (_UNITS_IN_A_SET if plan.weighted else 0)  # each weight is rounded up


@inlined
def _widen_stripes(state: QueryState, first_place: int, last_place: int) -> None:
    """Extend the query's range of stripes to include these places."""
    state.first_stripe = min(state.first_stripe, first_place >> STRIPE_BITS)
    state.stop_stripe = max(state.stop_stripe, (last_place >> STRIPE_BITS) + 1)


@inlined
def _prefetch(table: TableView, query: SetView, salt: uint64, first: int, stop: int) -> None:
    """Prefetch the entries of the elements from `first` to `stop`, and the buckets of the next elements."""
    elements = pointer(query.elements, uint64)
    for i in range(stop, min(stop + _ELEMENTS_AT_ONCE, query.length)):
        if lookup.serves(table, elements[i] ^ salt):
            prefetch(lookup.bucket_at(table, elements[i] ^ salt))
    for i in range(max(first, 0), stop):
        if lookup.serves(table, elements[i] ^ salt) and lookup.may_hold(table, elements[i] ^ salt, lookup.ALL_BITS):
            lookup.prefetch_entries(table, elements[i] ^ salt)


@inlined
def _add_loose(table: TableView, found: lookup.Entries, units: int, tally: Tally, loose: int) -> int:
    """Append a short list to the `loose` postings so far, and return their new count."""
    for position in range(found.length):
        entry = lookup.entry_at(table, found.address, position)
        if lookup.matches(found, entry):
            posting, place = tally.loose[loose], lookup.place_in(table, entry)
            posting.place, posting.units, posting.next = place, units, tally.first_loose[place >> STRIPE_BITS]
            tally.first_loose[place >> STRIPE_BITS] = loose
            _widen_stripes(tally.state[0], place, place)
            loose += 1
    return loose


@inlined
def _add_term(tally: Tally, first_list: int, stop_list: int, postings: int, units: int) -> None:
    state = tally.state[0]
    term = tally.terms[state.terms]
    term.first_list, term.stop_list, term.postings, term.units = first_list, stop_list, postings, units
    # Terms with the fewest postings for each unit come first. The bits of a positive float32 sort like its value.
    cost = np.float32(postings / units).view(uint32)
    tally.order[state.terms] = uint64(cost) << uint64(32) | uint64(state.terms)
    state.terms += 1
    state.term_units += units


@subkernel
def begin_stripe(stripe: int, tally: Tally) -> None:
    """Start on a stripe by counting its loose postings."""
    state, number, touched = tally.state[0], tally.first_loose[stripe], uint64(0)
    state.stripe, state.terms_counted, state.waiting_units = stripe, 0, state.term_units
    if state.next_zero > _HIGHEST_ZERO:
        state.next_zero = 0
        for i in range(STRIPE_ROWS):
            tally.counters[i] = 0
    state.zero, state.next_zero = state.next_zero, state.next_zero + state.units
    while number != NONE:
        posting = tally.loose[uint64(number)]
        row = uint64(posting.place) & _IN_STRIPE
        tally.counters[row] = max(tally.counters[row], state.zero) + posting.units
        tally.touched[touched & _IN_STRIPE] = row
        number, touched = posting.next, touched + uint64(1)
    state.counted = state.touched = touched


@inlined
def _count_term(tables: np.ndarray, noting: bool, tally: Tally) -> None:
    state, counters, rows = tally.state[0], tally.counters, tally.touched
    term, first_place = term_at(tally, state.terms_counted), state.stripe << STRIPE_BITS
    # Copy the fields to locals, because the compiler cannot prove that the stores below leave them unchanged.
    units, zero, touched = uint32(term.units), uint32(state.zero), uint64(state.touched)
    for number in range(term.first_list, term.stop_list):
        listed = tally.lists[uint64(number)]
        table = tables[uint64(listed.table)]
        if not first_place - table.rows < table.first_row < first_place + STRIPE_ROWS:
            continue
        _skip_to(first_place, table, listed)
        entry_bytes, row_mask, count = table.entry_bytes, uint64((1 << table.row_bits) - 1), 0
        address, left = listed.address + entry_bytes * listed.read, listed.length - listed.read
        offset = uint64(table.first_row - first_place)  # converts a table row to a stripe row
        stop = uint64(min(STRIPE_ROWS, table.first_row + table.rows - first_place))
        while count < left:
            row = (load_word(address) & row_mask) + offset
            if row >= stop:
                break
            if noting:
                counters[row] = max(counters[row], zero) + units
                rows[touched & _IN_STRIPE] = row
                touched += uint64(1)
            else:
                counters[row] += units
            address, count = address + entry_bytes, count + 1
        listed.read += count
        state.counted += count
        for line in range(1, _LINES_AHEAD + 1):
            prefetch(address + CACHE_LINE * line)
    state.touched = touched
    state.terms_counted += 1
    state.waiting_units -= term.units


@subkernel
def count_needed_term(tables: np.ndarray, tally: Tally) -> None:
    """Count the next term, and note its rows. This must not follow `count_further_term` in a stripe."""
    _count_term(tables, True, tally)


@subkernel
def count_further_term(tables: np.ndarray, tally: Tally) -> None:
    """Count the next term without noting its rows. Rows that were not noted get wrong counts, but cannot match."""
    _count_term(tables, False, tally)


@subkernel
def make_shortlist(tally: Tally, least: int, by_class: bool) -> None:
    """Shortlist the rows that can still reach `least` units or, if `by_class`, the units that their size class needs.

    If too many rows were noted, all counters are read. Leftover counts from an earlier stripe can then add a row that
    has no posting, or that does not exist.
    """
    state, counters, rows, shortlist = tally.state[0], tally.counters, tally.touched, tally.shortlist
    for i in range(STRIPE_ROWS if state.touched > STRIPE_ROWS else 0):
        rows[i] = i
    first_place, zero, postings = state.stripe << STRIPE_BITS, state.zero, min(state.touched, STRIPE_ROWS)
    classes, base, count = pointer(state.size_classes + first_place, uint8), zero - state.waiting_units, uint64(0)
    for i in range(postings):
        row = rows[uint64(i)]
        needed = tally.class_units[classes[row]] if by_class else least
        if counters[row] - base >= needed and counters[row] > zero:
            shortlist[count].place, shortlist[count].units = first_place + row, counters[row] - zero
            count += uint64(1)
            counters[row] = zero  # a row may be noted twice, but must be shortlisted once
    state.shortlisted = count


@subkernel
def add_to_shortlist(tally: Tally, least: int) -> None:
    """Add the new counts to the shortlisted rows, and keep the rows that then have at least `least` units."""
    state, counters, shortlist, kept = tally.state[0], tally.counters, tally.shortlist, 0
    for i in range(state.shortlisted):
        place = shortlist[uint64(i)].place
        units = shortlist[uint64(i)].units + counters[uint64(place) & _IN_STRIPE] - state.zero
        counters[uint64(place) & _IN_STRIPE] = state.zero
        if units >= least:
            shortlist[uint64(kept)].place, shortlist[uint64(kept)].units = place, units
            kept += 1
    state.shortlisted = kept


@inlined
def rewind(tally: Tally) -> None:
    """Reset the read position of each long list, so that an earlier stripe can be counted next."""
    for number in range(tally.state[0].terms):
        for listed in tally.lists[tally.terms[number].first_list : tally.terms[number].stop_list]:
            listed.read = 0


@inlined
def _skip_to(place: int, table: TableView, listed: LongList) -> None:
    """Advance a list's read position to the first posting at or after `place`, by galloping search."""
    step, growing = 1, True
    while step:
        last = listed.read + step - 1
        if last < listed.length and lookup.place_in(table, lookup.entry_at(table, listed.address, last)) < place:
            listed.read += step
        else:
            growing = False
        step = 2 * step if growing else step >> 1


@inlined
def term_postings(tally: Tally) -> int:
    postings = 0
    for number in range(tally.state[0].terms):
        postings += tally.terms[number].postings
    return postings


@subkernel
def note_selected_rows(segments: np.ndarray, selection: Address, places: np.ndarray, tally: Tally) -> None:
    """Note the rows that pass the filter, if they are few, so that counting the terms need not note any rows.

    Each such row gets a loose posting of 0 units, which notes it without changing its count.
    """
    state = tally.state[0]
    rows = selection_at(selection).rows
    if _NOTING_COST * rows > term_postings(tally) or state.loose + rows > len(tally.loose):
        return
    for i in range(list_passing(segments, selection, places)):
        stripe, posting = places[i] >> STRIPE_BITS, tally.loose[state.loose]
        if state.first_stripe <= stripe < state.stop_stripe:
            posting.place, posting.units, posting.next = places[i], 0, tally.first_loose[stripe]
            tally.first_loose[stripe] = state.loose
            state.loose += 1
    state.all_noted = True


@subkernel
def keep_passing(segments: np.ndarray, selection: Address, tally: Tally) -> None:
    """Remove the rows that fail the filter from the shortlist."""
    state, shortlist, kept, s = tally.state[0], tally.shortlist, 0, 0
    for i in range(state.shortlisted):
        s, row = segment_of(segments, shortlist[i].place, s)
        prefetch_row(selection, s, row)
    for i in range(state.shortlisted):
        place, units = shortlist[i].place, shortlist[i].units
        s, row = segment_of(segments, place, s)
        shortlist[kept].place, shortlist[kept].units = place, units
        kept += row >= 0 and passes(selection, s, row)
    state.shortlisted = kept
