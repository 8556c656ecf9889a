"""The main loop of the batch insert: many elements offer their points together, a round at a time.

In round j, every element offers one point to one of the m registers, its target (`setsketch_points`). Each point of
round j is less than every point of a later round. So once a register has a point from round j or earlier, no later
round can change it. Until then it is called waiting, and the rounds end when no register is. For n elements that takes
about (m / n) ln m rounds, since it takes about m ln m random offers to reach all m registers.

While many registers are waiting, every element's point is offered. But most of the rounds go to filling the last few.
Those are then listed, and a vector comparison picks out the few elements whose target is on the list.
"""

from typing import NamedTuple

from numpy import uint8, uint16, uint64

from lshindex.compiled.jit import inlined, subkernel
from lshindex.compiled.machine import (
    LANES,
    VECTOR,
    count_bits,
    flag_bits,
    inside,
    int64,
    lanes_among,
    lowest_bit,
    pointer,
)
from lshindex.compiled.types import Address
from lshindex.sketches.draws import seeded
from lshindex.sketches.setsketch_points import Key, domain_of, key_from, next_draw, permute, point_at, round_of

_MOST_LISTED = 48
"""The most waiting registers that are listed. In a round, each costs one comparison for every `_COMPARED` elements.

It affects only the speed. At 256 registers the list saves a fifth or more of the time for sets of 50 to 1,000, and any
length from 12 to 160 does about as well."""
_COMPARED = 64
"""The targets that one call of `lanes_among` compares."""
_OFFERS_BEFORE_COUNTING = 3
"""Waiting registers are first counted after this many offers to the average one. A share of e^-3 then still waits,
which is 13 of the default 256. Listing them sooner is a little slower, and listing them later slows large sets."""


class _Tile(NamedTuple):
    """The addresses of the arrays for a tile, which is as many elements as are played together.

    Each of an element's numbers is in an array of its own, so that a vector loads the same number of many elements.
    The arrays lie end to end in the working space, in this order:

        array                type     items
        fractions            uint64   length         each element's fraction in the next round of `_offer_all`
        strides              uint64   length         what a round adds to that
        points               int64    length         its point in the present round, or at first its key's bits
        first_multipliers    uint16   length         the four parts of its permutation's `Key`
        first_addends        uint16   length
        second_multipliers   uint16   length
        second_addends       uint16   length
        targets              uint16   length         the register that it visits in this round
        waiting_list         uint16   _MOST_LISTED   the waiting registers, once they are few
        waiting_flags        uint8    m + VECTOR      1 for each waiting register, then slack for a vector read
    """

    length: int
    """The number of elements, padded to a multiple of `LANES` so that no loop has a remainder to take one by one."""
    fractions: Address
    strides: Address
    points: Address
    first_multipliers: Address
    first_addends: Address
    second_multipliers: Address
    second_addends: Address
    targets: Address
    waiting_list: Address
    waiting_flags: Address


@inlined
def most_in_tile(m: int) -> int:
    """Return the most elements in a tile. 1,024 take 34 KB, about the size of a level-1 cache.

    Each tile also pays for a pass over the registers, so with many registers it grows to spread that cost.
    """
    return max(1024, 4 * m)


@inlined
def tile_bytes(m: int) -> int:
    """Return working space enough for any tile.

    An element takes 34 bytes of a `_Tile`. The padding, the list and the flags take under 1,300 + m bytes in all.
    Allowing 40 bytes an element leaves 6 * max(1,024, 4 m) for those, which is always more.
    """
    return 40 * most_in_tile(m)


@inlined
def _lay_out(work: Address, count: int) -> _Tile:
    length = (count + LANES - 1) & -LANES  # rounded up to a multiple of LANES, which is a power of two
    wide, narrow = 8 * length, 2 * length  # the bytes of an array of uint64, and of uint16
    keys = work + 3 * wide
    targets = keys + 4 * narrow
    return _Tile(
        length=length,
        fractions=work,
        strides=work + wide,
        points=work + 2 * wide,
        first_multipliers=keys,
        first_addends=keys + narrow,
        second_multipliers=keys + 2 * narrow,
        second_addends=keys + 3 * narrow,
        targets=targets,
        waiting_list=targets + narrow,
        waiting_flags=targets + narrow + 2 * _MOST_LISTED,
    )


@inlined
def _load(tile: _Tile, elements: Address, count: int, seed: int) -> None:
    """Write each element's `element_draws` into the tile. The padding repeats the first, which changes no minimum.

    Each draw has a loop of its own. The CPU overlaps the iterations of a short loop, but not those of a long one.
    """
    hashes = pointer(elements, uint64)
    fractions, strides = pointer(tile.fractions, uint64), pointer(tile.strides, uint64)
    key_bits = pointer(tile.points, uint64)
    for e in range(count):
        fractions[e] = seeded(hashes[e], seed)
    for e in range(count, tile.length):
        fractions[e] = fractions[0]
    for e in range(tile.length):
        strides[e] = next_draw(fractions[e])
    for e in range(tile.length):
        key_bits[e] = next_draw(strides[e])
    for e in range(tile.length):
        key = key_from(key_bits[e])
        pointer(tile.first_multipliers, uint16)[e] = key.first_multiplier
        pointer(tile.first_addends, uint16)[e] = key.first_addend
        pointer(tile.second_multipliers, uint16)[e] = key.second_multiplier
        pointer(tile.second_addends, uint16)[e] = key.second_addend


@inlined
def _key(tile: _Tile, e: int) -> Key:
    return Key(
        pointer(tile.first_multipliers, uint16)[e],
        pointer(tile.first_addends, uint16)[e],
        pointer(tile.second_multipliers, uint16)[e],
        pointer(tile.second_addends, uint16)[e],
    )


@inlined
def _find_targets(tile: _Tile, round_: int, m: int) -> None:
    """Compute `register_of` for every element. Cycle walking has a separate loop, so that the first vectorises."""
    targets, domain = pointer(tile.targets, uint16), domain_of(m)
    for e in range(tile.length):
        targets[e] = permute(uint16(round_), _key(tile, e), domain)
    if m <= domain.mask:  # m is not a power of two
        for e in range(tile.length):
            while targets[e] >= m:
                targets[e] = permute(targets[e], _key(tile, e), domain)


@inlined
def _offer_all(tile: _Tile, count: int, round_: int, least_points: Address) -> None:
    """Offer every element's point to its target, and advance the fractions to the next round."""
    fractions, strides = pointer(tile.fractions, uint64), pointer(tile.strides, uint64)
    targets, least = pointer(tile.targets, uint16), pointer(least_points, int64)
    points = pointer(tile.points, int64)
    for e in range(tile.length):
        points[e] = point_at(round_, fractions[e])
        fractions[e] += strides[e]
    # Four targets are read before any store, so that the CPU can overlap their loads. The last four may reach into
    # the padding, which does no harm.
    for e in range(0, count, 4):
        four = targets[e], targets[e + 1], targets[e + 2], targets[e + 3]
        for i in range(4):
            least[four[i]] = min(least[four[i]], points[e + i])


@inlined
def _count_waiting(tile: _Tile, round_: int, least_points: Address, m: int) -> int:
    """Count the registers that are still waiting after a round. If they are few enough, list them too."""
    flags, listed = tile.waiting_flags, pointer(tile.waiting_list, uint16)
    for i in range(m):
        pointer(flags, uint8)[i] = round_of(pointer(least_points, int64)[i]) > round_
    waiting = 0
    for offset in range(0, m, VECTOR):
        waiting += count_bits(flag_bits(flags, offset, m))
    if waiting <= _MOST_LISTED:
        end = 0
        for offset in range(0, m, VECTOR):
            flagged = flag_bits(flags, offset, m)
            while flagged:
                listed[end] = offset + lowest_bit(flagged)
                flagged &= flagged - 1  # clears the lowest bit
                end += 1
    return waiting


@inlined
def _offer_to_listed(tile: _Tile, count: int, round_: int, lag: int, least_points: Address, waiting: int) -> int:
    """Offer only the points whose targets are on the list, whose length is `waiting`. Return its new length.

    So few fractions are needed that the tile's are no longer advanced. They are `lag` rounds behind this one.
    """
    fractions, strides = pointer(tile.fractions, uint64), pointer(tile.strides, uint64)
    targets, listed = pointer(tile.targets, uint16), pointer(tile.waiting_list, uint16)
    least = pointer(least_points, int64)
    for first in range(0, count, _COMPARED):
        # A bit for each element whose target is listed. `inside` drops those read from past the last element.
        hits = lanes_among(tile.targets + 2 * first, tile.waiting_list, waiting) & inside(count - first)
        while hits:
            e = first + lowest_bit(hits)
            hits &= hits - 1  # clears the lowest bit
            point = point_at(round_, fractions[e] + uint64(lag) * strides[e])
            least[targets[e]] = min(least[targets[e]], point)
    # Branchless filter: every register is copied down, but the end moves past it only if it is still waiting.
    end = 0
    for i in range(waiting):
        listed[end] = listed[i]
        end += round_of(least[listed[i]]) > round_
    return end


@subkernel
def play_rounds(elements: Address, count: int, seed: int, least_points: Address, m: int, work: Address) -> None:
    """Offer the points of one tile's elements (uint64) to the m registers' `least_points` (int64).

    `count` is from 1 to `most_in_tile(m)`.
    A register may have a point from another tile already, and then waits only until that point's round.
    `work` has `tile_bytes(m)` bytes, whose contents do not matter.
    """
    tile = _lay_out(work, count)
    _load(tile, elements, count, seed)
    waiting, have_list, full_rounds = m, False, 0
    for round_ in range(m):
        _find_targets(tile, round_, m)
        if have_list:
            waiting = _offer_to_listed(tile, count, round_, round_ - full_rounds, least_points, waiting)
        else:
            _offer_all(tile, count, round_, least_points)
            full_rounds += 1
            if full_rounds * count >= _OFFERS_BEFORE_COUNTING * m:
                waiting = _count_waiting(tile, round_, least_points, m)
                have_list = waiting <= _MOST_LISTED
        if waiting == 0:
            return
