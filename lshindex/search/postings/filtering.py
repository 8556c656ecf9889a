"""What a search by element lists does with a filter. `tally.py` defines the terms, and costs are in postings counted.

There are three ways, which give the same answer. If very few rows can pass, they are all verified. If they are fewer
than the query's postings, they alone are noted. In any case, a shortlisted row is tested before its size is read.
"""

import numpy as np

from lshindex.compiled.jit import inlined, subkernel
from lshindex.compiled.records import Address
from lshindex.search.filters.testing import list_passing, passes, prefetch_row, selection_at
from lshindex.search.postings.tally import BLOCK_BITS, Tally
from lshindex.search.views import segment_of

_NOTING_COST = 2
"""To deal a row out to its block and note it, beside what noting one posting would have cost."""


@inlined
def term_postings(tally: Tally) -> int:
    postings = 0
    for number in range(tally.state[0].terms):
        postings += tally.terms[number].postings
    return postings


@subkernel
def note_selected_rows(segments: np.ndarray, selection: Address, places: np.ndarray, tally: Tally) -> None:
    """If it is worth while, give each row that passes a loose posting of no units. Then no term need note a row."""
    state = tally.state[0]
    rows = selection_at(selection).rows
    if _NOTING_COST * rows > term_postings(tally) or state.loose + rows > len(tally.loose):
        return
    for i in range(list_passing(segments, selection, places)):
        block, posting = places[i] >> BLOCK_BITS, tally.loose[state.loose]
        if state.first_block <= block < state.stop_block:
            posting.place, posting.units, posting.next = places[i], 0, tally.first_loose[block]
            tally.first_loose[block] = state.loose
            state.loose += 1
    state.all_noted = True


@subkernel
def keep_passing(segments: np.ndarray, selection: Address, tally: Tally) -> None:
    """Take the rows that fail the filter off the shortlist."""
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
