"""One thread's working space for counting a query's postings, and the terms that this package uses.

Rows are identified by their places (see `search/views.py`). They are counted one **stripe** of consecutive places at a
time, so that their counters stay in the CPU's cache.

A long list comes from a sorted bucket, so its postings are in row order and it can be read stripe by stripe. An element
with a long list is a **term**. A short list is unsorted, so its postings are distributed to their stripes at the start,
as **loose postings**.

Counts are in **units**. Without weights, an element is one unit. With weights, the query's weight is rounded up to
whole units, and counts in full for every row that contains the element. A count is therefore still an upper bound.

The rarest terms are **needed**: every match has a posting of a needed term, or a loose posting. While those postings
are counted, their rows are **noted**: appended to `Tally.touched`, so that only their counters need be read afterwards.
The noted rows with high enough counts form the stripe's **shortlist**.

Most shortlisted rows are then ruled out by their size, but reading an 8-byte size usually misses the cache. So each
size that is read is cached as a one-byte **size class**, for later searches of the same snapshot. Threads share the
classes without a lock, since they would all write the same value.
"""

from typing import NamedTuple

import numpy as np
from numpy import uint32

from lshindex.compiled.jit import inlined
from lshindex.compiled.machine import bits_float, float_bits
from lshindex.compiled.types import Address, Array, record_type

STRIPE_BITS = 15
STRIPE_ROWS = 1 << STRIPE_BITS
"""A stripe's counters take 128 kB."""
ROWS_AT_ONCE = 64
"""The sizes of this many rows are prefetched together, so that the cache misses overlap."""
NONE = -1

SIZE_CLASSES = 256
UNKNOWN = 0
"""The class of a row whose size has not been read. It is the lowest, so it rules nothing out."""
_SMALL = 1
"""The class of sizes up to 1. Only a weighted set can be smaller than 1."""
_DROPPED_BITS = 48
"""The low bits of a float64 that a class ignores. Four fraction bits remain, so each doubling has 16 classes."""
_BITS_OF_ONE = 0x3FF0
"""The top 16 bits of the float64 1.0."""


class LongList:
    address: Address
    length: int
    read: int
    """How many of its postings come before the next stripe."""
    table: int
    """The index of its table among those that are searched."""


class Term:
    first_list: int
    stop_list: int
    """The term's range in `Tally.lists`. It has a long list in each table in which the element is common."""
    postings: int
    units: int


class LoosePosting:
    place: int
    units: int
    next: int
    """The index of the next loose posting in the same stripe, or NONE."""


class Shortlisted:
    place: int
    units: int
    best: float
    """An upper bound on the row's score."""


class QueryState:
    """The progress of one query."""

    size_classes: Address
    """The array from `new_size_classes`, or 0 if there is none."""
    all_noted: bool
    """Whether every row that passes the filter has a loose posting."""
    loose: int
    """The number of loose postings."""
    unit: float
    """The weight of a unit."""
    class_score: float
    """The score that `Tally.class_units` was computed for, or NONE."""
    units: int
    """An upper bound on the total units of the query's elements."""
    terms: int
    term_units: int
    """The total units of the query's terms."""
    first_stripe: int
    stop_stripe: int
    """The range of stripes in which the query has postings."""

    # The remaining fields describe the current stripe.
    stripe: int
    zero: int
    """The baseline of the counters: one at or below it counts as 0. Raising it by `units` a stripe avoids clearing."""
    next_zero: int
    """The `zero` of the next stripe."""
    counted: int
    """How many postings are in the counters."""
    touched: int
    """How many of those postings have been noted. It can exceed the length of `Tally.touched`."""
    terms_counted: int
    waiting_units: int
    """The total units of the terms that have not been counted yet."""
    shortlisted: int


_LONG_LIST, _TERM, _LOOSE_POSTING = map(record_type, (LongList, Term, LoosePosting))
_SHORTLISTED, _QUERY_STATE = map(record_type, (Shortlisted, QueryState))


class Tally(NamedTuple):
    state: Array[QueryState]
    """One `QueryState`."""
    lists: Array[LongList]
    terms: Array[Term]
    order: Array[np.uint64]
    """A sort key for each term: its cost, and then its index. The second half is room for the sort."""
    loose: Array[LoosePosting]
    first_loose: Array[np.int64]
    """For each stripe, the head of its linked list of loose postings, or NONE."""
    counters: Array[np.uint32]
    """For each row of the stripe, its units plus `QueryState.zero`."""
    touched: Array[np.uint16]
    """The stripe row of each noted posting. If it overflows, it is ignored: reading all counters is then faster."""
    class_units: Array[np.int64]
    """For each size class, the fewest units with which its rows reach `QueryState.class_score`."""
    shortlist: Array[Shortlisted]
    sizes: Array[np.int64]
    """The addresses of the sizes that are being prefetched."""


def new_tally(places: int, lists: int, loose: int) -> Tally:
    """Allocate for this many places, long lists and loose postings. Most of the memory is never touched."""
    return Tally(
        state=np.zeros(1, _QUERY_STATE),
        lists=np.empty(lists, _LONG_LIST),
        terms=np.empty(lists, _TERM),
        order=np.empty(2 * lists, np.uint64),
        loose=np.empty(loose, _LOOSE_POSTING),
        first_loose=np.full(places // STRIPE_ROWS + 1, NONE, np.int64),
        counters=np.zeros(STRIPE_ROWS, np.uint32),
        touched=np.empty(STRIPE_ROWS, np.uint16),
        class_units=np.empty(SIZE_CLASSES, np.int64),
        shortlist=np.empty(STRIPE_ROWS + 1, _SHORTLISTED),  # a branchless append writes one past the end
        sizes=np.empty(ROWS_AT_ONCE, np.int64),
    )


@inlined
def term_at(tally: Tally, position: int) -> Term:
    """Return the term at a position in the counting order."""
    return tally.terms[uint32(tally.order[position])]


def new_size_classes(places: int) -> np.ndarray:
    """Allocate the size classes of this many places, rounded up to whole stripes."""
    return np.zeros((places // STRIPE_ROWS + 1) * STRIPE_ROWS, np.uint8)


@inlined
def least_size(class_: int) -> float:
    return bits_float(class_ - _SMALL + _BITS_OF_ONE << _DROPPED_BITS) if class_ > _SMALL else 0.0


@inlined
def size_class(size: float) -> int:
    """Classify a size. Each whole size up to 32 has its own class, and all from about 60,000 share the last."""
    return min(max((float_bits(size) >> _DROPPED_BITS) - _BITS_OF_ONE, 0) + _SMALL, SIZE_CLASSES - 1)
