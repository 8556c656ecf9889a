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
_SLOTS_PER_RANK = 8
"""In the table that finds repeats. One hash in about this many shares a slot by chance, and is sorted in vain."""
_SLOTS_PER_BYTE = 4
"""A slot is two bits. The first hash that falls in it sets the lower, and the second sets the upper."""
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
    count = _move_repeats(chain, np.zeros(len(chain) * _SLOTS_PER_RANK // _SLOTS_PER_BYTE, np.uint8), entries)
    sort_entries(entries[None, :count], _RANK_BITS)
    _link_entries(entries[:count], split, chain)


@inlined
def _slot_of(hash_: uint32, table: np.ndarray) -> tuple[uint64, uint64]:
    """The byte that has a hash's slot, and the shift of the slot in it. They come from opposite ends of the hash."""
    return (uint64(hash_) * uint64(len(table))) >> uint64(32), uint64(2 * (hash_ & (_SLOTS_PER_BYTE - 1)))


@kernel
def _move_repeats(chain: np.ndarray, table: np.ndarray, entries: np.ndarray) -> int:
    """Make an entry of each hash that shares its slot with another, clear `chain`, and count the entries.

    Most rows collide with none, so this leaves a small part to sort. `table` comes as zeros. An entry is a hash above
    a rank, so entries sort by hash and then by rank.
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
def _link_entries(entries: np.ndarray, split: int, chain: np.ndarray) -> None:
    following = 0
    for i in range(len(entries) - 1, 0, -1):
        rank = int64(uint32(entries[i]))
        if (entries[i] ^ entries[i - 1]) >> uint64(_RANK_BITS):  # the hashes differ
            following = 0
        else:
            following = rank if rank >= split else following
            chain[uint32(entries[i - 1])] = following
