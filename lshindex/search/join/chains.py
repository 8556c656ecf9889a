"""Finding a rank's matches by following chains of collisions. `state.py` defines the terms.

In each band, the ranks that collide form a **chain**: a linked list in ascending order. To build the chains, every band
of every rank is hashed. Then, band by band, the hashes that may be repeated are sorted together with their ranks, and
each rank gets a pointer to the next rank with the same hash.

A rank that collides with no other costs almost nothing. But if most ranks collide, a scan is faster. So this method
works within a budget, and gives up when that is spent.
"""

import numpy as np
from numpy import uint8, uint16, uint32, uint64

from lshindex.compiled.jit import inlined, kernel, subkernel
from lshindex.compiled.machine import address_of, int64, load_word, pointer
from lshindex.compiled.types import Address, Array, Out
from lshindex.hashing.functions import GOLDEN, mix
from lshindex.search.join.scan import FIRST_BUDGET, GREATEST_BUDGET, greatest_overlap, scan_cost
from lshindex.search.join.state import JoinSpace, JoinState, match_row, partners, salt, write_edge
from lshindex.search.measures import needed_intersection
from lshindex.search.plan import BANDS, collision_depth, covers, covers_every_size
from lshindex.search.registers import ROWS_AHEAD, count_equal, prefetch_registers
from lshindex.search.scores import REJECTED, equal_needed_at_any_size, sizes_allow
from lshindex.search.sorts import sort_entries
from lshindex.search.views import SetView, fingerprint_at, registers_at, size_at, stored_view

_RANK_BITS = 32
_REGISTERS_A_WORD = 4
_SLOTS_PER_RANK = 8
"""The size of the table that finds repeats. About one unique hash in this many shares a slot, and is sorted too."""
_SLOTS_PER_BYTE = 4
"""A slot is two bits. The first hash that falls in it sets the lower, and the second sets the upper."""
_ROWS_IN_CACHE = 32
"""The registers of this many rows, 16 kB at the default size, stay in the L1 cache while all bands are hashed."""

# Measured costs. The unit is the time that a scan takes for one pair.
_STEP_COST = 2
"""Following one next pointer."""
_HIT_COST = 10
"""Fetching and comparing the registers of a candidate."""
_VERIFIED_HIT_COST = 40
"""The same on an exact index without parities, where the elements are compared too."""


@inlined
def chain_hash(registers: Address, count: int, band: int, depth: int) -> uint64:
    """Hash a band's first `depth` registers. Unlike `band_hash`, this serves only one depth, and uses every bit."""
    values, first, state = pointer(registers, uint16), count // BANDS * band, uint64(0)
    if depth >= _REGISTERS_A_WORD:  # two words, which overlap, cover them all in a third of the time
        at = registers + 2 * first
        return mix(load_word(at) * GOLDEN + load_word(at + 2 * (depth - _REGISTERS_A_WORD)))
    for i in range(first, first + depth):
        rotated = state << uint64(16) | state >> uint64(48)  # so that the order of the registers counts
        state = rotated + uint64(values[i]) * GOLDEN
    return mix(state)


@kernel
def hash_bands(join: JoinState, first: int, stop: int) -> None:
    """Write the band hashes of some ranks in `join.chains`. `chain_band` later replaces them with next pointers."""
    segment, plan = join.segments[0], join.plans[0]
    depth = collision_depth(plan)
    for tile in range(first, stop, _ROWS_IN_CACHE):
        for band in range(BANDS):
            for rank in range(tile, min(tile + _ROWS_IN_CACHE, stop)):
                registers = registers_at(segment, join.order[rank], plan)
                hash_ = chain_hash(registers, plan.registers, band, depth)
                join.chains[band, rank] = uint32(hash_ + salt(join, rank))


def chain_band(chain: np.ndarray, split: int) -> None:
    """Replace each rank's hash by the next rank that has the same one and is not before `split`, or by 0."""
    entries = np.empty(len(chain), np.uint64)
    count = _move_repeats(chain, np.zeros(len(chain) * _SLOTS_PER_RANK // _SLOTS_PER_BYTE, np.uint8), entries)
    sort_entries(entries[None, :count], _RANK_BITS)
    _chain_entries(entries[:count], split, chain)


@inlined
def _slot_of(hash_: uint32, table: np.ndarray) -> tuple[uint64, uint64]:
    """Return the byte and the bit offset of a hash's slot. They come from opposite ends of the hash."""
    return (uint64(hash_) * uint64(len(table))) >> uint64(32), uint64(2 * (hash_ & (_SLOTS_PER_BYTE - 1)))


@kernel
def _move_repeats(chain: Out[Array[np.uint32]], table: Out[Array[np.uint8]], entries: Out[Array[np.uint64]]) -> int:
    """Write an entry for each hash that shares its slot with another, clear `chain`, and count the entries.

    Most ranks have no collision, so few entries remain to be sorted. `table` must be zeroed. An entry has the hash in
    its high half and the rank in its low half, so entries sort by hash and then by rank.
    """
    one = uint64(1)
    for rank in range(len(chain)):
        byte, shift = _slot_of(chain[rank], table)
        taken = (table[byte] >> shift) & one
        table[byte] |= uint8((one | (taken << one)) << shift)
    count = uint64(0)
    for rank in range(len(chain)):
        byte, shift = _slot_of(chain[rank], table)
        # Branchless: every entry is written, but is counted only if the slot's upper bit is set.
        entries[count] = uint64(chain[rank]) << uint64(_RANK_BITS) | uint64(rank)
        count += (table[byte] >> (shift + one)) & one
        chain[rank] = 0
    return int64(count)


@kernel
def _chain_entries(entries: Array[np.uint64], split: int, chain: Out[Array[np.uint32]]) -> None:
    following = 0
    for i in range(len(entries) - 1, 0, -1):
        rank = int64(uint32(entries[i]))
        if (entries[i] ^ entries[i - 1]) >> uint64(_RANK_BITS):  # the hashes differ
            following = 0
        else:
            following = rank if rank >= split else following
            chain[uint32(entries[i - 1])] = following


@kernel
def follow_chains(join: JoinState, first: int, stop: int, live: float, space: Out[JoinSpace]) -> tuple[int, int, bool]:
    """Write the edges of the ranks from `first` to `stop`, or stop early for lack of budget or room.

    Return the first rank that is not done, the number of edges, and whether that rank needs a scan.

    Each rank adds the cost of scanning it to the budget, and subtracts the cost of its chains. So a scan takes over
    only when chains cost more on average. Sizes that the chains do not cover cost the same either way, and are not
    charged.

    Shared state is not changed. Dropped ranks are marked only in `space.seen`, which is cleared before returning.
    """
    segment, plan, rank, found = join.segments[0], join.plans[0], first, 0
    covered = covers_every_size(plan)
    budget = FIRST_BUDGET * scan_cost(join, first, live)
    while rank < stop:
        if not join.dropped[rank] | space.seen[rank]:
            earning = scan_cost(join, rank, live)
            budget = min(budget + earning, GREATEST_BUDGET * earning)
            count, cost = _list_collisions(join, rank, space, budget)
            budget -= cost
            if budget < 0:
                break
            if count or not covered:
                query = stored_view(segment, join.order[rank], plan)
                if not covered:
                    count = _add_uncovered(join, rank, query, space, count)
                if found + count > len(space.edges):
                    break
                found = _match_hits(join, rank, query, count, space, found)
        rank += 1
    for i in range(found):
        space.seen[space.edges[i].second] = 0
    return rank, found, budget < 0


@subkernel
def _list_collisions(join: JoinState, rank: int, space: JoinSpace, budget: int) -> tuple[int, int]:
    """List the undropped ranks on a rank's chains in `space.hits`, each once. Return their count and the cost.

    If the cost is over the budget, the list may be incomplete.
    """
    any_next = 0
    for band in range(BANDS):
        any_next |= join.chains[band, rank]
    if not any_next:  # true for most ranks, which then skip the stores in the loop below
        return 0, 0
    seen, hits, heads = space.seen, space.hits, space.heads
    unfinished, count, cost = 0, 0, 0
    for band in range(BANDS):
        # A branchless append, like those below: the item is always written, and counted only if it is wanted.
        heads[unfinished, 0], heads[unfinished, 1] = band, join.chains[band, rank]
        unfinished += heads[unfinished, 1] != 0
    while unfinished and cost <= budget:  # the chains advance together, so that their cache misses overlap
        cost += _STEP_COST * unfinished
        remaining = 0
        for i in range(unfinished):
            band, other = heads[i, 0], heads[i, 1]
            fresh = (seen[other] | join.dropped[other]) == 0
            hits[count] = other
            count += fresh
            seen[other] |= fresh
            heads[remaining, 0], heads[remaining, 1] = band, join.chains[band, other]
            remaining += heads[remaining, 1] != 0
        unfinished = remaining
    for i in range(count):
        seen[hits[i]] = 0
    verified = join.plans[0].exact and len(join.parities) == 0
    return count, cost + count * (_VERIFIED_HIT_COST if verified else _HIT_COST)


@subkernel
def _add_uncovered(join: JoinState, rank: int, query: SetView, space: JoinSpace, count: int) -> int:
    """Add the partners whose size the chains do not cover to the `count` hits, and return the new count."""
    segment, plan, listed = join.segments[0], join.plans[0], count
    for i in range(listed):
        space.seen[space.hits[i]] = 1
    start, stop = partners(join, rank)
    for other in range(start, stop):
        row = join.order[other]
        size = size_at(segment, row)
        if not covers(plan, plan.threshold, query.size, size):
            allowed = sizes_allow(plan, plan.threshold, query, size, fingerprint_at(segment, row))
            space.hits[count] = other
            count += allowed and (space.seen[other] | join.dropped[other]) == 0
    for i in range(listed):
        space.seen[space.hits[i]] = 0
    return count


@subkernel
def _match_hits(join: JoinState, rank: int, query: SetView, count: int, space: JoinSpace, found: int) -> int:
    """Append an edge for each hit that matches to the `found` edges so far, and return their new count."""
    segment, plan, hits = join.segments[0], join.plans[0], space.hits
    least = equal_needed_at_any_size(plan, plan.threshold)
    start, stop = partners(join, rank)
    if len(join.parities):
        listed, count = count, 0
        for i in range(listed):
            hits[count], size = hits[i], size_at(segment, join.order[hits[i]])
            needed = needed_intersection(plan.measure, plan.threshold, query.size, size)
            count += greatest_overlap(address_of(join.parities), rank, hits[i], query.size + size) >= needed
    for i in range(-ROWS_AHEAD, count):
        if i + ROWS_AHEAD < count:
            prefetch_registers(registers_at(segment, join.order[hits[i + ROWS_AHEAD]], plan), plan.registers)
        if i < 0:
            continue
        row = join.order[hits[i]]
        equal = count_equal(query.registers, registers_at(segment, row, plan), plan.registers)
        if equal >= least and start <= hits[i] < stop:
            score, error = match_row(segment, plan, query, row, equal, space.table)
            if score != REJECTED:
                write_edge(space.edges[found], rank, hits[i], score, error)
                space.seen[hits[i]] = join.drops
                found += 1
    return found
