"""The batch insert: the SetSketch2 of many whole sets. It gives the same registers as `setsketch_stream`, sooner.

SetSketch2 is from Ertl's "SetSketch: Filling the Gap between MinHash and HyperLogLog". An element is a 64-bit hash.

A sketch has m registers. An element plays m rounds, and in each it offers a random point to a different register.
Its points ascend from round to round. A register stores the level, a rounded logarithm, of the least point that any
element offers it. `setsketch_points` defines the points, and `setsketch_permutation` the registers that they go to.

The streaming insert takes logarithms of every point. This one keeps each register's least point as an integer, and
takes logarithms once a register, at the end (`setsketch_rounding`). It finds the least points in one of three ways:

    the set    the way
    tiny       Each element offers all its m points, in one vector sweep over the registers.
    middling   All elements play round 0, then round 1, until every register has a point (`setsketch_rounds`).
    large      A sifting keeps the elements with the least points in round 0, and only those play. About one time
               in fifty that proves too few, and then all of them play.

The caller passes the working space, since a kernel cannot allocate. It is cut into three parts:

    least_points   int64    m                  the least point that each register has been offered
    work           bytes    tile_bytes(m)      lent to one step at a time, and nothing in it outlasts the step
    sifted         uint64   _sifted_room(m)    the hashes that the sifting keeps

Elements play their rounds in groups that fit the cache, called tiles. A tile needs more of `work` than any other step
does: 32 KB or 128 m bytes, whichever is more.
"""

from typing import NamedTuple

import numpy as np
from numpy import uint8, uint16, uint64

from lshindex.compiled.jit import inlined, kernel, subkernel
from lshindex.compiled.machine import BLOCK, LANES, address_of, bytes_between, inside, int64, lowest_bit, pointer
from lshindex.compiled.records import Address
from lshindex.sketches.draws import seeded
from lshindex.sketches.levels import Shape
from lshindex.sketches.setsketch_permutation import domain_of, inverse_key, key_from, unpermute
from lshindex.sketches.setsketch_points import NO_POINT, element_draws, point_at
from lshindex.sketches.setsketch_rounding import write_levels
from lshindex.sketches.setsketch_rounds import most_in_tile, play_rounds, tile_bytes

# These constants choose between ways that give the same registers, so they affect only the speed.
_TINY_SET = LANES
"""The largest tiny set: the 32 elements of one vector. A round costs no less for fewer, yet fewer need more rounds."""
_WORTH_SIFTING = 1.25
"""A set is sifted if it has this many times the room for sifted elements. With fewer, too little would be left out."""
_SIFTED_SHARE = 0.75
"""The share of that room which the sifting is expected to fill. The rest allows for chance."""
_SIFTED_AT_ONCE = 1024
"""The elements that are flagged and then copied together. Their 8 KB are still in the cache for the second pass."""


class _Space(NamedTuple):
    """The number of registers, and the addresses of the parts of the working space."""

    m: int
    least_points: Address
    work: Address
    sifted: Address


@inlined
def _sifted_room(m: int) -> int:
    """The most elements that the sifting keeps.

    In round 0, n elements miss a given register with the chance exp(-n / m). With n = m (ln m + 4), they miss any of
    the m with the chance exp(-4), or one time in fifty. The room is that n over `_SIFTED_SHARE`, and a block more.
    """
    bits = 1  # log2(m), rounded up. Python calls this too, so it cannot use the kernels' `bit_length`.
    while 1 << bits < m:
        bits += 1
    log_m = 0.7 * bits
    return int(m * (log_m + 4.0) / _SIFTED_SHARE) + BLOCK


def space_length(registers: int) -> int:
    """The int64 items of working space that `insert_sets` needs."""
    return registers + tile_bytes(registers) // 8 + _sifted_room(registers)


@subkernel
def _offer_every_point(elements: Address, count: int, seed: int, space: _Space) -> None:
    """For a tiny set: find the round in which an element visits each register, and offer that round's point.

    This goes through the registers in order, so it vectorises. `unpermute` needs m to be a power of two.
    `work` holds the m rounds, as uint16.
    """
    hashes, least, rounds = pointer(elements, uint64), pointer(space.least_points, int64), pointer(space.work, uint16)
    domain = domain_of(space.m)
    for e in range(count):
        fraction, step, key_bits = element_draws(hashes[e], seed)
        inverse = inverse_key(key_from(key_bits))
        # Two loops, so that the first has only 16-bit numbers, of which a vector holds the most.
        for i in range(space.m):
            rounds[i] = unpermute(uint16(i), inverse, domain)
        for i in range(space.m):
            least[i] = min(least[i], point_at(rounds[i], fraction + uint64(rounds[i]) * step))


@subkernel
def _sift(elements: Address, count: int, seed: int, limit: uint64, space: _Space) -> int:
    """Copy to `sifted` the hashes whose fraction in round 0 is under `limit`, while there is room. Count them.

    `work` holds a byte for each of `_SIFTED_AT_ONCE` elements, which is 1 if it is to be copied.
    """
    hashes, flags, sifted = pointer(elements, uint64), pointer(space.work, uint8), pointer(space.sifted, uint64)
    room, kept = _sifted_room(space.m), 0
    for start in range(0, count, _SIFTED_AT_ONCE):
        length = min(_SIFTED_AT_ONCE, count - start)
        for e in range(length):
            flags[e] = seeded(hashes[start + e], seed) < limit  # the first of `element_draws`
        for block in range(0, length, BLOCK):
            flagged = bytes_between(space.work + block, 1, 1) & inside(length - block)  # a bit for each flag that is 1
            while flagged and kept < room:
                sifted[kept] = hashes[start + block + lowest_bit(flagged)]
                flagged &= flagged - 1  # clears the lowest bit
                kept += 1
    return kept


@subkernel
def _play_in_tiles(elements: Address, count: int, seed: int, space: _Space) -> None:
    """Play the rounds of any number of elements, in the fewest tiles, which are of equal size."""
    tiles = -(-count // most_in_tile(space.m))  # rounded up
    for tile in range(tiles):
        start, stop = count * tile // tiles, count * (tile + 1) // tiles
        play_rounds(elements + 8 * start, stop - start, seed, space.least_points, space.m, space.work)


@inlined
def _play_sifted(elements: Address, count: int, seed: int, space: _Space) -> bool:
    """If the set is large, play only the elements whose first points are least. Return whether that was enough.

    An element that is left out has no point under the limit. So if every register now has one, no such element can
    change it. If not, the points that were offered here are still the set's own, so they need not be taken back.
    """
    room = _sifted_room(space.m)
    if count <= _WORTH_SIFTING * room:
        return False
    share = _SIFTED_SHARE * room / count
    limit = uint64(share * 2.0**64)  # as a fraction, in units of 2^-64
    kept = _sift(elements, count, seed, limit, space)
    _play_in_tiles(space.sifted, kept, seed, space)
    least, greatest = pointer(space.least_points, int64), 0
    for i in range(space.m):
        greatest = max(greatest, least[i])
    # If the room was filled, an element under the limit may have been left out as well.
    return kept < room and greatest < point_at(0, limit)


@kernel
def insert_sets(hashes: np.ndarray, starts: np.ndarray, shape: Shape, registers: np.ndarray, space: np.ndarray) -> None:
    """Write the SetSketch2 of each set into its row of `registers`.

    Args:
        hashes: uint64, the elements of all the sets, end to end. Repeats do no harm.
        starts: int64, where each set starts in `hashes`, and where the last one ends.
        shape: The sketches' base, rate, highest level and seed.
        registers: Unsigned integers, a row of m for each set. They are overwritten.
        space: int64, `space_length(m)` items at least, whose contents do not matter.
    """
    m = registers.shape[1]
    work = address_of(space) + 8 * m
    parts = _Space(m=m, least_points=address_of(space), work=work, sifted=work + tile_bytes(m))
    least, m_is_power_of_two = pointer(parts.least_points, int64), m & (m - 1) == 0
    for row in range(len(registers)):
        elements, count = address_of(hashes) + 8 * starts[row], starts[row + 1] - starts[row]
        if count == 0:
            for i in range(m):
                registers[row, i] = 0
            continue
        for i in range(m):
            least[i] = NO_POINT
        if count <= _TINY_SET and m_is_power_of_two:
            _offer_every_point(elements, count, shape.seed, parts)
        elif not _play_sifted(elements, count, shape.seed, parts):
            _play_in_tiles(elements, count, shape.seed, parts)
        write_levels(parts.least_points, shape, registers[row], parts.work)
