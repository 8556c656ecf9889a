"""Listing the rows that collide with a query, by looking its bands up in the tables."""

import numpy as np
from numpy import int32, uint8, uint64

from lshindex.compiled.jit import inlined, subkernel
from lshindex.compiled.machine import int64, lowest_bit, pointer, prefetch
from lshindex.compiled.records import Address
from lshindex.search.bands import tables
from lshindex.search.plan import BANDS, Plan
from lshindex.search.registers import CACHE_LINE, agree_beyond_first
from lshindex.search.views import SegmentView, registers_at

_PREFILTER_LEAD = 16
"""How many rows ahead the prefilter fetches: enough to hide a trip to memory."""


@subkernel
def find_likely_bands(segments: np.ndarray, depth: int, band_keys: Address, likely: np.ndarray) -> None:
    """For each segment, set a bit for each table whose filter lets the query's prefix pass.

    Buckets are fetched a segment ahead, and entries long before they are read, so that the cache misses overlap.
    """
    keys, rest = pointer(band_keys, uint64), tables.below_prefix(depth)
    for s in range(-1, len(segments)):
        for band in range(BANDS if s + 1 < len(segments) else 0):
            prefetch(tables.bucket_at(segments[s + 1], band, keys[band] & ~rest))
        if s >= 0:
            passing = 0
            for band in range(BANDS):
                passing |= tables.may_hold(segments[s], band, keys[band] & ~rest, depth) << band
            likely[s] = passing
            while passing:
                tables.prefetch_entries(segments[s], lowest_bit(passing), keys[lowest_bit(passing)] & ~rest)
                passing &= passing - 1  # clears the lowest bit


@inlined
def _scan_is_cheaper(steps: int, band: int, rows: int) -> bool:
    """Whether the bands so far foretell that to walk them all will take longer than to list every row.

    At that rate, the 32 bands take 32 * steps / (band + 1) steps, and a row costs about as much as a step. The 4
    bands more and the 64 steps keep one full bucket from deciding it.
    """
    return steps > (band + 1 + 4) * rows // BANDS + 64


@subkernel
def probe(
    segment: SegmentView, depth: int, band_keys: Address, likely: int, stamp: int, seen: Address, out: Address
) -> int:
    """List, at `out`, the unseen rows that collide in one of the `likely` bands. Mark them as seen, and count them.

    If nearly every row collides, it lists them all. The caller checks each collision anyway, as an entry holds only
    a part of each register.
    """
    keys, marks, hits = pointer(band_keys, uint64), pointer(seen, uint8), pointer(out, int32)
    rest, rows = tables.below_prefix(depth), segment.rows
    count, steps = 0, 0
    while likely:
        band = lowest_bit(likely)
        likely &= likely - 1
        entries = pointer(tables.entries_at(segment, band), uint64)
        at = tables.lower_bound(segment, band, keys[band] & ~rest)
        while at < rows and entries[at] <= keys[band] | rest:
            row = min(int64(entries[at] & tables.ROW_MASK), rows - 1)  # a damaged entry must not lead out of bounds
            hits[count] = row  # a branchless append: it is always written, and counted only if it is new
            count += marks[row] != stamp
            marks[row] = stamp
            at += 1
            steps += 1
        if _scan_is_cheaper(steps, band, rows):
            for i in range(count):
                marks[hits[i]] = 0
            count = 0
            for row in range(rows):
                hits[count] = row
                count += marks[row] != stamp
                marks[row] = stamp
            break
    return count


@inlined
def prefilter(segment: SegmentView, plan: Plan, registers: Address, listed: Address, count: int) -> int:
    """Keep the listed rows that have a second equal register among the first 64, and count them.

    In a large index most rows that share one register share it by chance. This reads two cache lines of a row
    instead of eight. A set that the tables promise to find fails it about once in 5,000.
    """
    hits, kept = pointer(listed, int32), 0
    for i in range(-_PREFILTER_LEAD, count):
        if i + _PREFILTER_LEAD < count:
            prefetch(registers_at(segment, hits[i + _PREFILTER_LEAD], plan))
            prefetch(registers_at(segment, hits[i + _PREFILTER_LEAD], plan) + CACHE_LINE)
        if i >= 0:
            hits[kept] = hits[i]
            kept += agree_beyond_first(registers, registers_at(segment, hits[i], plan), plan.registers)
    return kept
