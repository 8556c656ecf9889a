"""The batch insert: the SetSketch2 of many whole sets. It gives the same registers as `stream_intervals`, faster.

SetSketch2 is from Ertl's "SetSketch: Filling the Gap between MinHash and HyperLogLog". A sketch is m small integers,
its registers. A set's elements arrive here as 64-bit hashes, and all that is random below is derived from those.

An element plays m rounds, and in each it offers a point, a random number between 0 and 1, to a different register.
The point of round j is (j + f) / m, where f is a random fraction, so an element's points ascend from round to round.
A register stores the level of the least point that any element offers it. A level is a negated logarithm, rounded
down: the smaller the point, the higher the level. The files are best read in this order:

    setsketch_points        an element's points, and the register that each goes to
    this file               the three methods that find each register's least point, and its rounding to a level
    setsketch_rounds        the main loop of two of those methods

The streaming insert takes logarithms of every point. This one takes them once a register, at the end. Its loops are
shaped so that the compiler vectorises them: one instruction then works on a vector, which is `VECTOR` (64) bytes of
numbers. The size of a set decides how its least points are found:

    the set    the method
    tiny       A vectorised loop over the registers finds which elements visit each one first.
    medium     All elements play round 0, then round 1, and so on, until every register has a point.
    large      A sifting keeps the elements with the least points in round 0, and only those play. About one time
               in fifty that proves too few, and then all of them play.

The caller passes the working space, since a kernel cannot allocate. It is cut into three parts:

    part           type     items              holds
    least_points   int64    m                  the least point that each register has been offered
    work           bytes    tile_bytes(m)      the temporary arrays of whichever function is running
    sifted         uint64   _sifted_room(m)    the hashes that the sifting keeps

Elements play their rounds in groups that fit the CPU's cache, called tiles. Nothing needs more of `work` than a tile
does: 40 KB or 160 m bytes, whichever is more. An `Address` counts bytes, so item i of a 64-bit array is at `+ 8 * i`.
"""

from typing import NamedTuple

import numpy as np
from numpy import float32, int32, uint8, uint16, uint64

from lshindex.compiled.jit import inlined, kernel, subkernel
from lshindex.compiled.logarithms import log, rough_log, rough_log1p
from lshindex.compiled.machine import VECTOR, address_of, flag_bits, int64, lowest_bit, pointer
from lshindex.compiled.types import Address, Array, Matrix, Out
from lshindex.sketches.draws import Shape, level, seeded
from lshindex.sketches.setsketch_points import (
    FRACTION_BITS,
    NO_POINT,
    domain_of,
    element_draws,
    inverse_key,
    key_from,
    point_at,
    unpermute,
    variate,
)
from lshindex.sketches.setsketch_rounds import most_in_tile, play_rounds, tile_bytes

# These constants choose between methods that give the same registers, so they affect only the speed.
_TINY_SET = 18
"""The largest tiny set.

At 256 registers, the two methods take about as long at this size. `setsketch_rounds` works on 32 elements at once, so a
smaller set pays as much there for each round, and needs more rounds to reach every register.
"""
_WORTH_SIFTING = 1.25
"""A set is large if its size is over this many times `_sifted_room`. Sifting a smaller set would discard too few."""
_SIFTED_SHARE = 0.75
"""The share of that room which the sifting is expected to fill. The rest allows for chance."""
_SIFTED_AT_ONCE = 1024
"""The elements that are flagged and then copied together. Their 8 KB are still in the cache for the second pass."""
_LOG_TOO_FEW_CHANCE = -4.0
"""The sifting keeps too few elements with a chance of about exp(-4), or one time in fifty."""
_LN_2 = 0.7
"""ln 2, precise enough for choosing a buffer's size."""


class _Space(NamedTuple):
    """The number of registers, and the addresses of the parts of the working space."""

    m: int
    least_points: Address
    work: Address
    sifted: Address


@inlined
def _sifted_room(m: int) -> int:
    """Return the most elements that the sifting keeps.

    They are enough if they reach every register in round 0. n elements miss a given register with the chance
    exp(-n / m), and so miss at least one with a chance of up to m exp(-n / m). For that to be c, n = m (ln m - ln c).
    The room is that n divided by `_SIFTED_SHARE`. The 64 on top help at a small m, where chance counts for more.
    """
    bits = 1  # log2(m), rounded up. Python calls this too, so it cannot use the kernels' `bit_length`.
    while 1 << bits < m:
        bits += 1
    enough = m * (_LN_2 * bits - _LOG_TOO_FEW_CHANCE)
    return int(enough / _SIFTED_SHARE) + VECTOR


def space_length(registers: int) -> int:
    """Return the int64 items of working space that `insert_sets` needs."""
    return registers + tile_bytes(registers) // 8 + _sifted_room(registers)


@subkernel
def _offer_earliest_points(elements: Address, count: int, seed: int, space: _Space) -> None:
    """Sketch a tiny set: find the round in which each element visits each register, and offer the earliest points.

    Rounds are 16-bit numbers, of which a vector holds the most. `unpermute` needs m to be a power of two. `work` holds:

        array      type     items
        earliest   uint16   m            the first round in which any element visits each register
        rounds     uint16   count * m    the round in which each element does
        flags      uint8    m + VECTOR    1 where the present element is among the earliest
    """
    m, domain, flags = space.m, domain_of(space.m), space.work + 2 * space.m * (1 + count)
    hashes, least, earliest = pointer(elements, uint64), pointer(space.least_points, int64), pointer(space.work, uint16)
    for i in range(m):
        earliest[i] = domain.mask
    for e in range(count):
        inverse = inverse_key(key_from(element_draws(hashes[e], seed)[2]))
        rounds = pointer(space.work + 2 * m * (1 + e), uint16)
        for i in range(m):
            rounds[i] = round_ = unpermute(uint16(i), inverse, domain)
            earliest[i] = min(earliest[i], round_)
    for e in range(count):
        fraction, stride, _ = element_draws(hashes[e], seed)
        rounds = pointer(space.work + 2 * m * (1 + e), uint16)
        for i in range(m):
            pointer(flags, uint8)[i] = rounds[i] == earliest[i]
        for offset in range(0, m, VECTOR):
            flagged = flag_bits(flags, offset, m)
            while flagged:
                i = offset + lowest_bit(flagged)
                flagged &= flagged - 1  # clears the lowest bit
                least[i] = min(least[i], point_at(rounds[i], fraction + uint64(rounds[i]) * stride))


@subkernel
def _sift(elements: Address, count: int, seed: int, limit: uint64, space: _Space) -> int:
    """Copy to `sifted` the hashes whose fraction in round 0 is under `limit`, while there is room. Count them.

    A fraction is an integer here, in units of 2^-64. One loop flags the hashes, which vectorises, and another copies.
    `work` holds a byte for each of `_SIFTED_AT_ONCE` elements, which is 1 if it is to be copied.
    """
    hashes, flags, sifted = pointer(elements, uint64), pointer(space.work, uint8), pointer(space.sifted, uint64)
    room, kept = _sifted_room(space.m), 0
    for start in range(0, count, _SIFTED_AT_ONCE):
        length = min(_SIFTED_AT_ONCE, count - start)
        for e in range(length):
            flags[e] = seeded(hashes[start + e], seed) < limit  # the fraction that `element_draws` would give
        for offset in range(0, length, VECTOR):
            flagged = flag_bits(space.work, offset, length)
            while flagged and kept < room:
                sifted[kept] = hashes[start + offset + lowest_bit(flagged)]
                flagged &= flagged - 1  # clears the lowest bit
                kept += 1
    return kept


@subkernel
def _play_in_tiles(elements: Address, count: int, seed: int, space: _Space) -> None:
    """Play the rounds of any number of elements, in the fewest tiles, which share them evenly."""
    tiles = -(-count // most_in_tile(space.m))  # rounded up
    for tile in range(tiles):
        start, stop = count * tile // tiles, count * (tile + 1) // tiles
        play_rounds(elements + 8 * start, stop - start, seed, space.least_points, space.m, space.work)


@inlined
def _play_sifted(elements: Address, count: int, seed: int, space: _Space) -> bool:
    """If the set is large, play only the elements whose first points are least. Return whether that was enough.

    An element is left out if its first point, which is its least, is not under a limit. So if every register ends up
    with a point under that limit, no element that was left out could have changed it. Otherwise the caller plays the
    whole set. The points offered here are among that set's own, so `least_points` need not be reset first.
    """
    room = _sifted_room(space.m)
    if count <= _WORTH_SIFTING * room:
        return False
    share_to_keep = _SIFTED_SHARE * room / count
    limit = uint64(share_to_keep * 2.0**64)  # fractions are uniform, so that share of them is under this
    kept = _sift(elements, count, seed, limit, space)
    _play_in_tiles(space.sifted, kept, seed, space)
    least, greatest = pointer(space.least_points, int64), 0
    for i in range(space.m):
        greatest = max(greatest, least[i])
    # If the room was filled, an element under the limit may have been left out as well.
    return kept < room and greatest < point_at(0, limit)


@kernel
def insert_sets(
    hashes: Array[np.uint64],
    starts: Array[np.int64],
    shape: Shape,
    registers: Out[Matrix[np.uint8] | Matrix[np.uint16] | Matrix[np.uint32]],
    space: Out[Array[np.int64]],
) -> None:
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
                registers[row, i] = 0  # the lowest level, which every register of an empty sketch has
            continue
        for i in range(m):
            least[i] = NO_POINT
        if count <= _TINY_SET and m_is_power_of_two:
            _offer_earliest_points(elements, count, shape.seed, parts)
        elif not _play_sifted(elements, count, shape.seed, parts):
            _play_in_tiles(elements, count, shape.seed, parts)
        write_levels(parts.least_points, shape, registers[row], parts.work)


LOG_ERROR = float32(4e-6)
"""A bound on the error of the rough log(-log(1 - p)), for a quantile p between the next two. A test checks it."""
LEAST_QUANTILE = float32(1e-9)
"""Here that logarithm is -21, where single-precision numbers are 2e-6 apart. Beyond, they grow further apart."""
GREATEST_QUANTILE = float32(0.99)
"""Here an error of 1e-7 in p becomes 1e-7 / ((1 - p) * -log(1 - p)) = 2e-6 in that logarithm. Beyond, it grows."""
_ROUNDING_ERROR = float32(4e-7)
"""The relative error allowed for scaling that logarithm to a level: a few roundings, of up to 6e-8 each."""
_GREATEST_ROUGH_LEVEL = 1 << 22
"""From here up, single precision keeps at most one bit of a number's fractional part."""


@inlined
def write_levels(least_points: Address, shape: Shape, registers: np.ndarray, work: Address) -> None:
    """Set each of the m registers to the level of its least point (int64), which must not be `NO_POINT`.

    The level is `level(variate(point))`: two logarithms, rounded down. It is first computed in single precision, in
    which a vector holds twice as many registers and the series are half as long. That result is right unless it lies
    within its own error of a whole number. Only those cases, one or two in a hundred, are recomputed in double
    precision.

    `work` holds:

        byte   array       type      items
        0      unsure      uint8     m       1 where the rough level may be wrong
        4 m    quantiles   float32   m       each point's position between 0 and 1
        8 m    logs        float32   m       its first logarithm, and then its second

    The gap after the first keeps the floats aligned, whatever m is.
    """
    m, least = len(registers), pointer(least_points, int64)
    unsure, quantiles, logs = pointer(work, uint8), pointer(work + 4 * m, float32), pointer(work + 8 * m, float32)
    # Before it is rounded down, the level of a variate x is intercept - slope * log(x).
    levels_per_log = 1.0 / log(shape.base)
    intercept, slope = float32(1.0 + log(shape.rate) * levels_per_log), float32(levels_per_log)
    highest = float32(min(shape.top, _GREATEST_ROUGH_LEVEL))
    quantile_per_point = float32(1.0 / (m * float(1 << FRACTION_BITS)))
    # One loop for all these steps would take a quarter longer: the CPU cannot overlap such long iterations.
    for i in range(m):
        quantiles[i] = float32(least[i]) * quantile_per_point
    for i in range(m):
        logs[i] = -rough_log1p(-quantiles[i])
    for i in range(m):
        logs[i] = rough_log(logs[i])
    for i in range(m):
        quantile, rough = quantiles[i], intercept - logs[i] * slope
        # Branchless: where the error is not bounded, 0 stands in. It is a whole number, so it is marked as unsure.
        bounded = (rough < highest) & (quantile < GREATEST_QUANTILE) & (quantile > LEAST_QUANTILE)
        rough = rough if bounded else float32(0)
        whole, error = np.floor(rough), slope * LOG_ERROR + rough * _ROUNDING_ERROR
        unsure[i] = abs(rough - whole - float32(0.5)) > float32(0.5) - error  # within `error` of a whole number
        registers[i] = int32(whole)
    for offset in range(0, m, VECTOR):
        flagged = flag_bits(work, offset, m)
        while flagged:
            i = offset + lowest_bit(flagged)
            flagged &= flagged - 1  # clears the lowest bit
            registers[i] = level(variate(least[i], m), shape)
