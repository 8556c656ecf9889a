"""Listing the rows that collide with a query, by looking its bands up in the tables."""

import numpy as np

from lshindex.compiled.jit import inlined, subkernel
from lshindex.compiled.machine import lowest_bit, prefetch
from lshindex.compiled.records import Address
from lshindex.search.bands.hashes import prefix_bits
from lshindex.search.plan import BANDS, Plan
from lshindex.search.registers import CACHE_LINE, agree_beyond_first
from lshindex.search.space import Space
from lshindex.search.tables import lookup
from lshindex.search.tables.layout import TableView
from lshindex.search.views import listed_registers

_PREFILTER_LEAD = 16
"""How many rows ahead the prefilter fetches: enough to hide a trip to memory."""


@subkernel
def probe(tables: np.ndarray, depth: int, space: Space) -> int:
    """List the places of the unseen rows that collide at a depth, in `space.hits`. Mark them as seen, and count them.

    Where nearly every row of a table collides, it lists them all. The caller checks each collision anyway, as the
    tables hold only a part of each register.
    """
    bits, hashes, count = prefix_bits(depth), space.band_hashes, 0
    # Buckets are fetched a table ahead, and entries long before they are read, so that the cache misses overlap.
    for t in range(-1, len(tables)):
        for band in range(BANDS if t + 1 < len(tables) else 0):
            if lookup.serves(tables[t + 1], hashes[band]):
                prefetch(lookup.bucket_at(tables[t + 1], hashes[band] & ~lookup.below(bits)))
        if t >= 0:
            space.likely_bands[t] = _likely_bands(tables[t], hashes, bits)
    for t in range(len(tables)):
        if space.likely_bands[t]:
            count = _list_collisions(tables[t], space.likely_bands[t], bits, space, count)
    return count


@subkernel
def most_collisions(tables: np.ndarray, depth: int, hashes: np.ndarray) -> int:
    """At least as many entries as a probe would step over. It reads only the directories, as the probe will."""
    free, count = lookup.below(prefix_bits(depth)), 0
    for t in range(len(tables)):
        for band in range(BANDS):
            if lookup.serves(tables[t], hashes[band]):
                first = lookup.bucket_of(tables[t], hashes[band] & ~free)
                count += lookup.entries_of(tables[t], first, lookup.bucket_of(tables[t], hashes[band] | free))[1]
    return count


@inlined
def _likely_bands(table: TableView, hashes: np.ndarray, bits: int) -> int:
    """A bit for each band that passes the table's filter."""
    prefix, likely = ~lookup.below(bits), 0
    for band in range(BANDS):
        if lookup.serves(table, hashes[band]):
            likely |= lookup.may_hold(table, hashes[band] & prefix, bits) << band
    rest = likely
    while rest:
        lookup.prefetch_entries(table, hashes[lowest_bit(rest)] & prefix)
        rest &= rest - 1  # clears the lowest bit
    return likely


@inlined
def _scan_is_cheaper(steps: int, band: int, rows: int) -> bool:
    """Whether the bands so far foretell that to walk them all will take longer than to list every row.

    At that rate, the 32 bands take 32 * steps / (band + 1) steps, and a row costs about as much as a step. The 4
    bands more and the 64 steps keep one full bucket from deciding it.
    """
    return steps > (band + 1 + 4) * rows // BANDS + 64


@subkernel
def _list_collisions(table: TableView, likely: int, bits: int, space: Space, listed: int) -> int:
    """Add one table's collisions to the `listed` hits, and return the new count."""
    seen, hits, stamp = space.seen, space.hits, space.progress[0].stamp
    count, steps = listed, 0
    while likely:
        band = lowest_bit(likely)
        likely &= likely - 1
        found = lookup.find(table, space.band_hashes[band], bits, 0)
        for position in range(found.length):
            entry = lookup.entry_at(table, found.address, position)
            if lookup.matches(found, entry):
                place = np.uint64(lookup.place_in(table, entry))
                hits[count] = place  # a branchless append: it is always written, and counted only if it is new
                count += seen[place] != stamp
                seen[place] = stamp
                steps += 1
        if _scan_is_cheaper(steps, band, table.rows):
            for i in range(listed, count):  # start again, since rows are read more quickly in their order
                seen[hits[i]] = 0
            count = listed
            for other in range(table.first_row, table.first_row + table.rows):
                hits[count] = other
                count += seen[other] != stamp
                seen[other] = stamp
            break
    return count


@inlined
def prefilter(segments: np.ndarray, plan: Plan, registers: Address, hits: np.ndarray, count: int) -> int:
    """Keep the listed rows that have a second equal register among the first 64, and count them.

    In a large index most rows that share one register share it by chance. This reads two cache lines of a row
    instead of eight. A set that the tables promise to find fails it about once in 5,000.
    """
    kept = 0
    for i in range(-_PREFILTER_LEAD, count):
        if i + _PREFILTER_LEAD < count:
            ahead = listed_registers(segments, hits[i + _PREFILTER_LEAD], plan)
            prefetch(ahead)
            prefetch(ahead + CACHE_LINE)
        if i >= 0:
            hits[kept] = hits[i]
            kept += agree_beyond_first(registers, listed_registers(segments, hits[i], plan), plan.registers)
    return kept
