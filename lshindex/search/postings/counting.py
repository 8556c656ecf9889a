"""Counting a query's postings for each row of one block. `tally.py` defines the terms."""

import numpy as np
from numpy import uint64

from lshindex.compiled.jit import inlined, subkernel
from lshindex.compiled.machine import int64, load_word, prefetch
from lshindex.search.postings.tally import BLOCK_BITS, BLOCK_ROWS, NONE, LongList, Tally, term_at
from lshindex.search.registers import CACHE_LINE
from lshindex.search.tables import lookup
from lshindex.search.tables.layout import TableView

_IN_BLOCK = uint64(BLOCK_ROWS - 1)
_CLEARED_AT_ONCE = 8
"""The consecutive counters that one instruction clears."""
_LINES_AHEAD = 4
"""Of a list, for the next block. The CPU sees for itself how a longer piece goes on."""


@subkernel
def begin_block(block: int, tally: Tally) -> None:
    """Count a block's loose postings."""
    state, number, touched = tally.state[0], tally.first_loose[block], uint64(0)
    state.block, state.terms_counted, state.waiting_units = block, 0, state.term_units
    while number != NONE:
        posting = tally.loose[uint64(number)]
        row = uint64(posting.place) & _IN_BLOCK
        tally.counters[row] += posting.units
        tally.touched[touched & _IN_BLOCK] = row
        number, touched = posting.next, touched + uint64(1)
    state.touched = touched


@subkernel
def count_next_term(tables: np.ndarray, tally: Tally) -> None:
    state, counters, rows = tally.state[0], tally.counters, tally.touched
    term, first_place = term_at(tally, state.terms_counted), state.block << BLOCK_BITS
    # Fields are copied, as the compiler cannot tell that no store changes them.
    units, touched = term.units, uint64(state.touched)
    for number in range(term.first_list, term.stop_list):
        listed = tally.lists[uint64(number)]
        table = tables[uint64(listed.table)]
        if not first_place - table.rows < table.first_row < first_place + BLOCK_ROWS:
            continue
        _skip_to(first_place, table, listed)
        entry_bytes, row_mask, before = table.entry_bytes, uint64((1 << table.row_bits) - 1), touched
        address, end = listed.address + entry_bytes * listed.read, listed.address + entry_bytes * listed.length
        first_row, stop = uint64(table.first_row), uint64(min(first_place + BLOCK_ROWS, table.first_row + table.rows))
        while address < end:
            place = first_row + (load_word(address) & row_mask)
            if place >= stop:
                break
            counters[place & _IN_BLOCK] += units
            rows[touched & _IN_BLOCK] = place & _IN_BLOCK
            address, touched = address + entry_bytes, touched + uint64(1)
        listed.read += int64(touched - before)
        for line in range(1, _LINES_AHEAD + 1):
            prefetch(address + CACHE_LINE * line)
    state.touched = touched
    state.terms_counted += 1
    state.waiting_units -= term.units


@subkernel
def make_shortlist(tally: Tally, least: int) -> None:
    """List the rows with a count of `least`, which is over 0, or more. Clear the counters."""
    state, counters, rows, shortlist = tally.state[0], tally.counters, tally.touched, tally.shortlist
    fits, first_place, count = state.touched <= BLOCK_ROWS, state.block << BLOCK_BITS, uint64(0)
    for i in range(min(state.touched, BLOCK_ROWS)):
        row = uint64(rows[uint64(i)]) if fits else uint64(i)
        units = counters[row]
        counters[row] = 0  # so a row that was touched again is not listed twice
        shortlist[count].place, shortlist[count].units = first_place + int64(row), units
        count += uint64(units >= least)  # a branchless append: it is always written, and counted only if it passes
    state.shortlisted, state.touched = count, 0


@subkernel
def add_to_shortlist(tally: Tally, least: int) -> None:
    """Add the counters to the shortlisted rows, and keep those that then have `least` units. Clear the counters."""
    state, counters, shortlist, kept = tally.state[0], tally.counters, tally.shortlist, 0
    for i in range(state.shortlisted):
        place = shortlist[uint64(i)].place
        units = shortlist[uint64(i)].units + counters[uint64(place) & _IN_BLOCK]
        if units >= least:
            shortlist[uint64(kept)].place, shortlist[uint64(kept)].units = place, units
            kept += 1
    if state.touched > BLOCK_ROWS // _CLEARED_AT_ONCE:
        for row in range(BLOCK_ROWS):
            counters[row] = 0
    else:
        for i in range(state.touched):
            counters[tally.touched[uint64(i)]] = 0
    state.shortlisted, state.touched = kept, 0


@inlined
def rewind(tally: Tally) -> None:
    """Allow an earlier block to be counted next."""
    for number in range(tally.state[0].terms):
        for listed in tally.lists[tally.terms[number].first_list : tally.terms[number].stop_list]:
            listed.read = 0


@inlined
def _skip_to(place: int, table: TableView, listed: LongList) -> None:
    """Pass over the postings of the blocks in which a list was not read, in steps that double and then halve."""
    step, growing = 1, True
    while step:
        last = listed.read + step - 1
        if last < listed.length and lookup.place_in(table, lookup.entry_at(table, listed.address, last)) < place:
            listed.read += step
        else:
            growing = False
        step = 2 * step if growing else step >> 1
