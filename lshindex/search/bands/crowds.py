"""Kernels that find the crowded buckets of a query, and score it against a few chosen rows.

Here a bucket is the rows, of all segments, whose entries in one band's table share a prefix.
"""

import numpy as np
from numpy import uint64

from lshindex.batches.sets import Sets
from lshindex.compiled.jit import inlined, kernel
from lshindex.compiled.machine import address_of, prefetch
from lshindex.search.bands import tables
from lshindex.search.join.state import match_row
from lshindex.search.plan import BANDS
from lshindex.search.registers import count_equal
from lshindex.search.scoring import REJECTED, equal_needed_at_any_size
from lshindex.search.views import SegmentView, query_view, registers_at

CHOICE = np.dtype([("matches", np.int64), ("best", np.int64), ("score", np.float64), ("error", np.float64)], align=True)
"""How many of some rows match a query, and the position and score of the first that does so best."""


@inlined
def _count_entries(segment: SegmentView, band: int, prefix: uint64, depth: int) -> int:
    # The last entry that a prefix allows has a row that no segment reaches, so it bounds them from above.
    end = tables.lower_bound(segment, band, prefix | tables.below_prefix(depth))
    return end - tables.lower_bound(segment, band, prefix)


@kernel
def measure_buckets(
    segments: np.ndarray, registers: np.ndarray, depth: int, prefixes: np.ndarray, counts: np.ndarray
) -> None:
    """For each query and band, write the prefix, and add its bucket's rows, removed ones included, to `counts`."""
    m = registers.shape[1]
    for row in range(len(registers)):
        for band in range(BANDS):
            key = tables.band_key(address_of(registers) + 2 * m * row, m, band)
            prefixes[row, band] = key & ~tables.below_prefix(depth)
    for s in range(len(segments)):
        for row in range(len(registers)):
            for band in range(BANDS if row + 1 < len(registers) else 0):
                prefetch(tables.bucket_at(segments[s], band, prefixes[row + 1, band]))
            for band in range(BANDS):
                if tables.may_hold(segments[s], band, prefixes[row, band], depth):
                    counts[row, band] += _count_entries(segments[s], band, prefixes[row, band], depth)


@kernel
def choose_among(
    segment: np.ndarray, plans: np.ndarray, sets: Sets, queries: np.ndarray, table: np.ndarray, choices: np.ndarray
) -> None:
    """Score some rows of `sets` against every row of one segment, and fill in their `choices`, which are zeroed.

    A row matches only if a search under the same plan would find it.
    """
    plan, least = plans[0], equal_needed_at_any_size(plans[0], plans[0].threshold)
    for i in range(len(queries)):
        query, choice = query_view(sets, queries[i]), choices[i]
        for row in range(segment[0].rows):
            equal = count_equal(query.registers, registers_at(segment[0], row, plan), plan.registers)
            if equal >= least:
                score, error = match_row(segment[0], plan, query, row, equal, table)
                choice.matches += score != REJECTED
                if score > choice.score:
                    choice.best, choice.score, choice.error = row, score, error
