"""The kernels of a join. Rows are taken by rank, and each looks only for matches of a later rank.

In each band, the rows that share a bucket form a chain from rank to rank, so a row that shares none costs
nothing. Where the chains cost more than the rows that remain, a blocked scan finds the same candidates.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy import float64, uint16, uint32, uint64

from lshindex.compiled.jit import inlined, kernel, subkernel
from lshindex.compiled.machine import address_of, int64, pointer, prefetch
from lshindex.hashing.functions import GOLDEN, mix
from lshindex.search.join import parities
from lshindex.search.measures import JACCARD, least_jaccard, needed_intersection, needed_jaccard
from lshindex.search.plan import BANDS, depth_for
from lshindex.search.registers import agreement, count_equal
from lshindex.search.scoring import REJECTED, equal_needed, judge, sizes_allow
from lshindex.search.views import SetView, fingerprint_at, registers_at, size_at, stored_view

LINK = np.dtype([("first", np.int64), ("second", np.int64), ("score", np.float64), ("error", np.float64)], align=True)
"""Two ranks that match."""
TILE = 48
"""The rows of a scan that stay in the first-level cache."""
# What following chains costs, where one pair of a scan costs 1.
_STEP_COST, _HIT_COST, _UNFILTERED_HIT_COST = 2, 10, 40


class Field(NamedTuple):
    """What is being joined."""

    segments: np.ndarray
    """One, which holds every set."""
    plans: np.ndarray
    order: np.ndarray
    """The row of each rank."""
    chains: np.ndarray
    """For each band and rank, the next rank in its bucket, or 0."""
    dropped: np.ndarray
    parities: np.ndarray
    """For each rank, the parity of its elements in each of 1,024 classes; or no rows, until a scan needs them."""
    split: int
    """Matches are looked for from this rank on."""
    drops: bool
    """Whether a match is dropped, to be neither found again nor searched from."""


@inlined
def join_depth(plan: Any) -> int:
    """The depth of the chains, or 0 if every pair is a candidate."""
    depth = depth_for(plan, least_jaccard(plan.measure, plan.threshold))
    return max(depth, int(plan.measure != JACCARD and plan.reach[1] <= 1.0))


@inlined
def band_hash(registers: int, count: int, band: int, depth: int) -> uint64:
    """A hash of a band's first whole registers."""
    values, state = pointer(registers + 2 * (count // BANDS) * band, uint16), uint64(0)
    for i in range(depth):
        state = (state << uint64(16) | state >> uint64(48)) + uint64(values[i]) * GOLDEN
    return mix(state)


@kernel
def hash_bands(field: Field, first: int, stop: int) -> int:
    """Fill the chains' places for some ranks with their bands' hashes, and return the depth."""
    segment, plan = field.segments[0], field.plans[0]
    depth = join_depth(plan)
    for tile in range(first, stop, 32):
        for band in range(BANDS):
            for rank in range(tile, min(tile + 32, stop)):
                registers = registers_at(segment, field.order[rank], plan)
                field.chains[band, rank] = uint32(band_hash(registers, plan.registers, band, depth))
    return depth


@kernel
def number_hashes(chain: np.ndarray, entries: np.ndarray) -> None:
    """Move a band's hashes to entries that sort by hash and then by rank."""
    for rank in range(len(chain)):
        entries[rank] = uint64(chain[rank]) << uint64(32) | uint64(rank)
        chain[rank] = 0


@kernel
def link_entries(entries: np.ndarray, split: int, chain: np.ndarray) -> None:
    following = 0
    for i in range(len(entries) - 1, 0, -1):
        rank = int64(uint32(entries[i]))
        if (entries[i] ^ entries[i - 1]) >> uint64(32):
            following = 0
        else:
            following = rank if rank >= split else following
            chain[uint32(entries[i - 1])] = following


@subkernel
def match_row(segment: Any, plan: Any, query: SetView, row: int, equal: int, table: np.ndarray) -> tuple[float, float]:
    """Judge a row, if it is a candidate."""
    bar, stored = plan.threshold, stored_view(segment, row, plan)
    if not sizes_allow(plan, bar, query, stored.size, stored.fingerprint):
        return REJECTED, 0.0
    if plan.measure != JACCARD and equal < equal_needed(plan, bar, query.size, stored.size):
        return REJECTED, 0.0
    score, error = judge(plan, bar, query, stored, table)
    if score != REJECTED and needed_jaccard(plan.measure, bar, query.size, stored.size) >= plan.reach[1]:
        depth = join_depth(plan)
        if agreement(query.registers, stored.registers, plan.registers, depth) < depth:
            return REJECTED, 0.0
    return score, error


@inlined
def least_for_any_size(plan: Any) -> int:
    return equal_needed(plan, plan.threshold, 1.0, 1.0) if plan.measure == JACCARD else 0


@inlined
def _record(link: Any, first: int, second: int, score: float, error: float) -> None:
    link.first, link.second, link.score, link.error = first, second, score, error


@subkernel
def _walk(
    field: Field, rank: int, seen: np.ndarray, hits: np.ndarray, heads: np.ndarray, budget: int
) -> tuple[int, int]:
    """List the ranks on a rank's chains. Return their count, and what is left of a budget, which may run out."""
    live, count = 0, 0
    for band in range(BANDS):
        heads[live, 0], heads[live, 1] = band, field.chains[band, rank]
        live += heads[live, 1] != 0
    while live and budget >= 0:  # the chains advance together, so that their cache misses overlap
        budget -= _STEP_COST * live
        remaining = 0
        for i in range(live):
            band, other = heads[i, 0], heads[i, 1]
            fresh = (seen[other] | field.dropped[other]) == 0
            hits[count] = other
            count += fresh
            seen[other] |= fresh
            heads[remaining, 0], heads[remaining, 1] = band, field.chains[band, other]
            remaining += heads[remaining, 1] != 0
        live = remaining
    for i in range(count):
        seen[hits[i]] = 0
    unfiltered = field.plans[0].exact and len(field.parities) == 0
    return count, budget - count * (_UNFILTERED_HIT_COST if unfiltered else _HIT_COST)


class Space(NamedTuple):
    """One thread's working space. `seen`, `hits` and `links` have an item for each rank, and four tiles more."""

    seen: np.ndarray
    hits: np.ndarray
    heads: np.ndarray
    table: np.ndarray
    links: np.ndarray


@subkernel
def _add_uncovered(field: Field, rank: int, query: SetView, space: Space, count: int) -> int:
    """Add the later ranks whose size the chains do not cover to the hits."""
    segment, plan, listed = field.segments[0], field.plans[0], count
    for i in range(listed):
        space.seen[space.hits[i]] = 1
    for other in range(max(rank + 1, field.split), len(field.order)):
        row = field.order[other]
        size = size_at(segment, row)
        if needed_jaccard(plan.measure, plan.threshold, query.size, size) < plan.reach[1]:
            allowed = sizes_allow(plan, plan.threshold, query, size, fingerprint_at(segment, row))
            space.hits[count] = other
            count += allowed and (space.seen[other] | field.dropped[other]) == 0
    for i in range(listed):
        space.seen[space.hits[i]] = 0
    return count


@subkernel
def _link_hits(field: Field, rank: int, query: SetView, count: int, space: Space, found: int) -> int:
    """Record the hits that match after the `found` links so far, and return how many there now are."""
    segment, plan, hits = field.segments[0], field.plans[0], space.hits
    least, space.table[-1] = least_for_any_size(plan), 0
    if len(field.parities):
        listed, count = count, 0
        for i in range(listed):
            hits[count], size = hits[i], size_at(segment, field.order[hits[i]])
            needed = needed_intersection(plan.measure, plan.threshold, query.size, size)
            count += parities.most_common(address_of(field.parities), rank, hits[i], query.size + size) >= needed
    for i in range(-4, count):
        if i + 4 < count:
            for line in range(0, min(2 * plan.registers, 512), 64):
                prefetch(registers_at(segment, field.order[hits[i + 4]], plan) + line)
        if i < 0:
            continue
        row = field.order[hits[i]]
        equal = count_equal(query.registers, registers_at(segment, row, plan), plan.registers)
        if equal >= least:
            score, error = match_row(segment, plan, query, row, equal, space.table)
            if score != REJECTED:
                _record(space.links[found], rank, hits[i], score, error)
                space.seen[hits[i]] = field.drops
                found += 1
    return found


@kernel
def follow_chains(field: Field, first: int, stop: int, live: float, space: Space) -> tuple[int, int, bool]:
    """Find the matches of ranks from `first`. Return the next rank, the count, and whether it needs a scan.

    It changes nothing that other threads see: what it drops is marked in `seen`, and only until it returns.
    Each rank earns what its scan would cost, given the `live` share of later ranks, and pays for its chains. So a
    scan takes over where chains cost more on average, and not for one rank's sake.
    """
    segment, plan, rank, found = field.segments[0], field.plans[0], first, 0
    covered = least_jaccard(plan.measure, plan.threshold) >= plan.reach[1]
    scan = int(live * (len(field.order) - max(first, field.split))) + 4096
    budget = 4 * scan
    while rank < stop:
        if not field.dropped[rank] | space.seen[rank]:
            count, budget = _walk(field, rank, space.seen, space.hits, space.heads, min(budget + scan, 32 * scan))
            if budget < 0:
                break
            if count or not covered:
                query = stored_view(segment, field.order[rank], plan)
                if not covered:
                    count = _add_uncovered(field, rank, query, space, count)
                if found + count > len(space.links):
                    break
                found = _link_hits(field, rank, query, count, space, found)
        rank += 1
    for i in range(found):
        space.seen[space.links[i].second] = 0
    return rank, found, budget < 0


@kernel
def fill_parities(field: Field, first: int, stop: int) -> None:
    for rank in range(first, stop):
        stored = stored_view(field.segments[0], field.order[rank], field.plans[0])
        parities.fill(stored.elements, stored.length, field.parities[rank])


@kernel
def scan_block(field: Field, first: int, stop: int, start: int, end: int, space: Space) -> tuple[int, int]:
    """Compare a block of ranks with the later ones from `start` to `end`, a tile at a time.

    Return where to go on from, and the count of links. They need room for one tile's pairs at least.
    """
    segment, plan, found = field.segments[0], field.plans[0], 0
    least, m, classes = least_for_any_size(plan), plan.registers, address_of(field.parities)
    measure, threshold, lists = plan.measure, plan.threshold, address_of(space.hits)
    ranks, addresses = pointer(lists, int64), pointer(lists + 8 * TILE, int64)
    sizes, passed = pointer(lists + 16 * TILE, float64), pointer(lists + 24 * TILE, int64)
    for tile in range(start, end, TILE):
        if found + TILE * (stop - first) > len(space.links):
            return tile, found
        count = 0
        for other in range(tile, min(tile + TILE, end)):
            row = field.order[other]
            ranks[count], addresses[count], sizes[count] = (
                other,
                registers_at(segment, row, plan),
                size_at(segment, row),
            )
            count += field.dropped[other] == 0
        for rank in range(first, stop if count else first):
            if field.dropped[rank]:
                continue
            query, hopeful = stored_view(segment, field.order[rank], plan), 0
            if len(field.parities):
                for i in range(count):
                    needed = needed_intersection(measure, threshold, query.size, sizes[i])
                    passed[hopeful] = i
                    hopeful += parities.most_common(classes, rank, ranks[i], query.size + sizes[i]) >= needed
            else:
                for i in range(count):
                    passed[hopeful] = i
                    hopeful += count_equal(query.registers, addresses[i], m) >= least
            space.table[-1] = 0
            for i in range(hopeful):
                other, equal = ranks[passed[i]], count_equal(query.registers, addresses[passed[i]], m)
                if equal >= least and other > rank and not field.dropped[other]:
                    score, error = match_row(segment, plan, query, field.order[other], equal, space.table)
                    if score != REJECTED:
                        _record(space.links[found], rank, other, score, error)
                        field.dropped[other] = field.drops
                        found += 1
    return end, found
