"""Tables that are built for a single job, when the stored tables would make its searches visit too many rows.

A table can be **salted**: each row's hashes are XORed with a number that stands for its group, and so are a query's. A
search then visits rows of other groups only by coincidence. Hashes that shared a prefix still do, so bands work.

Posting lists can be **thinned** for searches by coverage. Other measures skip the longest lists, because a match must
also share rarer elements. Under coverage, a row of only common elements scores 1, so every list must be read. If all
texts have the same footer, each search then visits every row.

Thinning applies prefix filtering to the rows instead. At a threshold of 0.8, a query must contain 8 of a row's 10
elements, and so at least one of its 3 rarest, the row's **prefix**. The row can be left out of the other 7 lists if the
search assumes that those elements are shared. It is left out only of lists far longer than its prefix's lists.

That assumption is built in by reducing the row's size. If the omitted elements weigh `left_out`, the row needs
`threshold * size - left_out` from the others, just like a row of the size `size - left_out / threshold`. Its count over
that size is still an upper bound on any score that reaches the threshold. Verification uses the true elements.
"""

import contextlib
import itertools
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
from numpy import uint32, uint64

from lshindex.batches import spill
from lshindex.batches.ragged import cuts, starts_from
from lshindex.batches.rows import Sets
from lshindex.compiled.jit import inlined, kernel
from lshindex.compiled.machine import address_of, int64
from lshindex.compiled.types import Array, Out
from lshindex.search.bands.hashes import band_hashes
from lshindex.search.measures import COVERAGE, ROUNDING
from lshindex.search.plan import BANDS
from lshindex.search.sorts import merge_sort
from lshindex.search.tables import lookup
from lshindex.search.tables.builder import RowHashes, build_slices
from lshindex.search.tables.layout import LIST_TABLE, SMALL_BUCKET, Table, TableView, shape_for

_HELD_BYTES = 128 << 20
"""A larger table is kept in a temporary file."""
BUILDING_COST = 32
"""Adding an entry to a table takes about as long as counting this many postings."""
_PART_ROWS, _PART_ELEMENTS = 1 << 12, 1 << 18
"""The limits of a `Part`: 2 MB of registers at the default size, and 2 MB of hashes."""
_FAR_COMMONER = 64
"""Beyond its prefix, a row stays in lists until their total length is this many times that of the prefix's lists.

Omitting a row has a price: each search that finds its prefix may have to verify it, which costs about 128 postings.
"""
_LONGEST = (1 << 32) - 1
"""List lengths are capped, to fit in the upper half of a sort key."""


class Part(NamedTuple):
    """Some of the rows that a table is built from. Parts must come in the order of their rows."""

    rows: np.ndarray
    sets: Sets
    salts: np.ndarray | None

    def salted_sets(self) -> Sets:
        if self.salts is None:
            return self.sets
        return self.sets._replace(elements=self.sets.elements ^ np.repeat(self.salts, np.diff(self.sets.starts)))


def part_ranges(lengths: np.ndarray) -> Iterator[slice]:
    """Split rows into ranges that each fit in a `Part`, given the number of elements in each row."""
    return itertools.starmap(slice, cuts(starts_from(lengths), _PART_ELEMENTS, _PART_ROWS))


def table_of(kind: int, source: RowHashes, entries: int, workers: int) -> Table:
    shape = shape_for(kind, len(source.order), entries)
    return Table(shape, len(source.order), spill.spilled(build_slices(source, shape, workers), _HELD_BYTES))


def table_from_parts(kind: int, rows: int, parts: Iterable[Part], workers: int) -> tuple[Table, np.ndarray]:
    """Build a band table or posting lists, and return each row's size too. Rows in no part get no entries."""
    lengths, sizes = np.zeros(rows, np.int64), np.zeros(rows)
    with contextlib.closing(spill.Spill(np.uint64)) as hashes:
        for part in parts:
            sizes[part.rows] = part.sets.sizes
            if kind == LIST_TABLE:
                lengths[part.rows] = np.diff(part.sets.starts)
                hashes.append(part.salted_sets().elements)
            else:
                lengths[part.rows], bands = BANDS, band_hashes(part.sets.registers)
                hashes.append(bands if part.salts is None else bands ^ part.salts[:, None])
        source = RowHashes(hashes.finish(), starts_from(lengths), np.arange(rows))
    return table_of(kind, source, hashes.length, workers), sizes


class Thinned(NamedTuple):
    sets: Sets
    """The elements that stay in the lists, and the reduced sizes. There are no weights."""
    spared: int
    """The work that thinning saves: the length of each list that a row was left out of, summed over all the rows."""


def can_thin(plan: np.ndarray) -> bool:
    return bool(plan["complete"][0] and plan["measure"][0] == COVERAGE and plan["threshold"][0] > 0.0)


def thin(sets: Sets, tables: np.ndarray, threshold: float) -> Thinned:
    """Drop the most common elements of each set. `tables` are the unthinned lists, which give the frequencies."""
    kept, sizes = np.ones(len(sets.elements), np.bool_), sets.sizes.copy()
    space = np.empty(2 * int(np.diff(sets.starts).max(initial=0)), np.uint64)
    spared = _choose(sets, tables, threshold, space, kept, sizes)
    starts = starts_from(kept)[sets.starts]
    return Thinned(sets._replace(sizes=sizes, starts=starts, elements=sets.elements[kept], weights=sizes[:0]), spared)


@inlined
def _list_length(tables: np.ndarray, element: uint64) -> int:
    """Return the length of an element's list. A short list counts as 1, as its bucket also holds other elements."""
    length = 1
    for t in range(len(tables)):
        if lookup.serves(tables[t], element):
            found = lookup.find(tables[t], element, lookup.ALL_BITS, 0).length
            length += found if found > SMALL_BUCKET else 0
    return min(length, _LONGEST)


@inlined
def _weight(sets: Sets, at: int) -> float:
    return float(sets.weights[at]) if len(sets.weights) else 1.0


@kernel
def _choose(
    sets: Sets,
    tables: Array[TableView],
    threshold: float,
    order: Out[Array[np.uint64]],
    kept: Out[Array[np.bool_]],
    sizes: Out[Array[np.float64]],
) -> int:
    """Clear `kept` for the elements to drop, reduce `sizes`, and return `Thinned.spared`.

    `order` has two words for each element of a row: a sort key (list length, then position), and room for the sort.
    """
    spared = 0
    for row in range(len(sizes)):
        start, count = sets.starts[row], sets.starts[row + 1] - sets.starts[row]
        for i in range(count):
            order[i] = uint64(_list_length(tables, sets.elements[start + i])) << uint64(32) | uint64(i)
        merge_sort(address_of(order), count, address_of(order) + 8 * count)
        # The elements after the prefix must weigh less than the intersection of a match, even after rounding.
        prefix, room = count, threshold * sizes[row] * (1.0 - 2.0 * ROUNDING)
        while prefix > 1 and (room := room - _weight(sets, start + uint32(order[prefix - 1]))) > 0.0:
            prefix -= 1
        allowance, left_out = 0, 0.0
        for i in range(count):
            length, at = int64(order[i] >> uint64(32)), start + uint32(order[i])
            allowance += _FAR_COMMONER * length if i < prefix else -length
            if allowance < 0:
                kept[at], left_out, spared = False, left_out + _weight(sets, at), spared + length
        if left_out > 0.0:
            sizes[row] = sizes[row] * (1.0 - ROUNDING) - left_out / threshold
    return spared


def thinned_lists(
    whole: np.ndarray, rows: int, parts: Iterable[Part], threshold: float, workers: int
) -> tuple[Table, np.ndarray]:
    """Build thinned lists, and return each row's reduced size too. `whole` holds the unthinned tables."""
    thinned = (Part(part.rows, thin(part.salted_sets(), whole, threshold).sets, None) for part in parts)
    return table_from_parts(LIST_TABLE, rows, thinned, workers)
