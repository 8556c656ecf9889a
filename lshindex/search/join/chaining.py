"""Building a join's chains. In each band, the rows that collide form a chain from each rank to the next.

Each band of each row is hashed. Then, a band at a time, the hashes that may be repeated are sorted with their ranks,
and equal neighbours are linked.
"""

import numpy as np
from numpy import uint8, uint16, uint32, uint64

from lshindex.compiled.jit import inlined, kernel
from lshindex.compiled.machine import int64, pointer
from lshindex.compiled.records import Address
from lshindex.hashing.functions import GOLDEN, mix
from lshindex.search.join.state import JoinState, salt
from lshindex.search.plan import BANDS, collision_depth
from lshindex.search.sorting import sort_entries
from lshindex.search.views import registers_at

_RANK_BITS = 32
_SLOTS_A_RANK = 8
"""The size of the table that finds repeats. About one hash in so many is taken for a repeat, and is sorted in vain."""
_ROWS_IN_CACHE = 32
"""Rows whose registers, 16 kB at the usual size, stay in the first-level cache while each band takes its part."""


@inlined
def chain_hash(registers: Address, count: int, band: int, depth: int) -> uint64:
    """A hash of a band's first `depth` registers. Unlike a table's, it serves one depth, and uses every bit."""
    values, first, state = pointer(registers, uint16), count // BANDS * band, uint64(0)
    for i in range(first, first + depth):
        rotated = state << uint64(16) | state >> uint64(48)  # so that the order of the registers counts
        state = rotated + uint64(values[i]) * GOLDEN
    return mix(state)


@kernel
def hash_bands(join: JoinState, first: int, stop: int) -> None:
    """Write the hashes of some ranks' bands in `join.chains`, which holds them until `link_band` has run."""
    segment, plan = join.segments[0], join.plans[0]
    depth = collision_depth(plan)
    for tile in range(first, stop, _ROWS_IN_CACHE):
        for band in range(BANDS):
            for rank in range(tile, min(tile + _ROWS_IN_CACHE, stop)):
                registers = registers_at(segment, join.order[rank], plan)
                hash_ = chain_hash(registers, plan.registers, band, depth)
                join.chains[band, rank] = uint32(hash_ + salt(join, rank))


def link_band(chain: np.ndarray, split: int) -> None:
    """Replace each rank's hash by the next rank that has the same one and is not before `split`, or by 0."""
    entries = np.empty(len(chain), np.uint64)
    count = _move_repeats(chain, np.zeros(_SLOTS_A_RANK * len(chain) // 4 + 1, np.uint8), entries)
    sort_entries(entries[None, :count], _RANK_BITS)
    _link_entries(entries[:count], split, chain)


@inlined
def _slot_of(hash_: uint32, slots: np.ndarray) -> tuple[uint64, uint64]:
    """A hash's slot, which is two bits: its high bits choose the byte, and its low bits the place in that."""
    return uint64(hash_) * uint64(len(slots)) >> uint64(32), uint64(2 * (hash_ & 3))


@kernel
def _move_repeats(chain: np.ndarray, slots: np.ndarray, entries: np.ndarray) -> int:
    """Make an entry of each hash that shares its slot with another, clear `chain`, and count the entries.

    Most rows collide with none, so this leaves a small part to sort. A slot's lower bit is set by the first hash that
    falls in it, and its upper bit by the second. An entry is a hash above a rank, so entries sort by hash, then rank.
    """
    for rank in range(len(chain)):
        byte, bit = _slot_of(chain[rank], slots)
        slots[byte] |= uint8((slots[byte] << uint64(1) & uint64(2) << bit) | uint64(1) << bit)
    count = uint64(0)
    for rank in range(len(chain)):
        byte, bit = _slot_of(chain[rank], slots)
        # Branchless: every entry is written, but is counted only if the upper bit is set.
        entries[count] = uint64(chain[rank]) << uint64(_RANK_BITS) | uint64(rank)
        count += slots[byte] >> bit + uint64(1) & uint64(1)
        chain[rank] = 0
    return int64(count)


@kernel
def _link_entries(entries: np.ndarray, split: int, chain: np.ndarray) -> None:
    following = 0
    for i in range(len(entries) - 1, 0, -1):
        rank = int64(uint32(entries[i]))
        if (entries[i] ^ entries[i - 1]) >> uint64(_RANK_BITS):  # the hashes differ
            following = 0
        else:
            following = rank if rank >= split else following
            chain[uint32(entries[i - 1])] = following
