"""SetSketch's inserts. Every path gives the same registers.

In SetSketch2, round j draws each element's point from the j-th of m intervals, and a keyed bijection says
which register it goes to. A point is an integer: its round, then a fraction of the interval. The smallest
point of each register decides its value, so logarithms are taken once a register.
"""

from typing import NamedTuple

import numpy as np
from numpy import float32, int32, uint8, uint16, uint64

from lshindex.compiled.jit import inlined, kernel, subkernel
from lshindex.compiled.logarithms import log, log1p, rough_log, rough_log1p
from lshindex.compiled.machine import (
    BLOCK,
    LANES,
    address_of,
    bit_length,
    bytes_between,
    count_bits,
    inside,
    int64,
    lanes_among,
    lowest_bit,
    pointer,
)
from lshindex.hashing.functions import GOLDEN, mix

FRACTION_BITS = 46
_NO_POINT = (1 << 63) - 1
_TINY_SET = 32
_SIFTED = 1024
_FEW_REGISTERS = 48


class Shape(NamedTuple):
    """What a kernel must know of a sketch, beside its number of registers."""

    base: float
    rate: float
    top: int
    seed: int
    """The seed's 64 bits, as a signed integer."""


@inlined
def _tile_length(registers: int) -> int:
    return max(1024, 4 * registers)


@inlined
def _sifted_length(registers: int) -> int:
    """Room for a third more than m (ln m + 4) elements, which leave a register empty one time in fifty."""
    width = 1
    while 1 << width < registers:
        width += 1
    return 4 * registers * (7 * width + 40) // 30 + 64


@inlined
def space_length(registers: int) -> int:
    """The int64 items of working space: the points, a tile, and the sifted elements."""
    return registers + 5 * _tile_length(registers) + _sifted_length(registers)


@inlined
def seeded(element: uint64, seed: int) -> uint64:
    """The start of an element's random numbers under a seed."""
    return mix(element ^ mix(uint64(seed) + GOLDEN))


@inlined
def level(x: float, shape: Shape) -> int:
    """The register value of an exponential variate of rate 1: floor(1 - log_b(x / a)), as in (6)."""
    value = 1.0 + (log(shape.rate) - log(x)) * (1.0 / log(shape.base))
    return int(min(max(value, 0.0), float(shape.top)))


@inlined
def _variate(point: int, registers: int) -> float:
    """The exponential variate whose quantile is a point."""
    quantile = (point + 0.5) * (1.0 / (registers * float(1 << FRACTION_BITS)))
    return -log1p(-min(quantile, 1.0 - 2.0**-53))


@inlined
def _draws(element: uint64, seed: int) -> tuple[uint64, uint64, uint64]:
    """An element's fraction in round 0, what each round adds to that, and the key of its bijection."""
    fraction = seeded(element, seed)
    step = fraction * GOLDEN
    step ^= step >> uint64(32)
    key = step * GOLDEN
    return fraction, step, key ^ (key >> uint64(32))


@inlined
def _point(round_: int, fraction: uint64) -> int:
    return (int64(round_) << FRACTION_BITS) | int64(fraction >> uint64(64 - FRACTION_BITS))


@inlined
def _domain(registers: int) -> tuple[uint16, uint16]:
    """The mask of the power of two that the bijection works on, and half its width."""
    bits = bit_length(registers - 1)
    return uint16((1 << bits) - 1), uint16(((bits + 1) >> 1) & 15)


@inlined
def _key_parts(key: uint64) -> tuple[uint16, uint16, uint16, uint16]:
    odd = key | uint64(0x0000000100000001)
    return uint16(odd), uint16(odd >> uint64(16)), uint16(odd >> uint64(32)), uint16(odd >> uint64(48))


@inlined
def _fold(x: uint16, mask: uint16, half: uint16) -> uint16:
    """Fold the high half of the bits into the low half. It is its own inverse."""
    x = uint16(x & mask)
    return uint16(x ^ (x >> half))


@inlined
def _shuffle(x: uint16, parts: tuple[uint16, uint16, uint16, uint16], mask: uint16, half: uint16) -> uint16:
    x = _fold(uint16(x * parts[0] + parts[1]), mask, half)
    x = _fold(uint16(x * parts[2] + parts[3]), mask, half)
    return _fold(uint16(x * uint16(0x9E6D)), mask, half)


@inlined
def _inverse(odd: uint16) -> uint16:
    """The inverse modulo 2^16, by Newton's iteration."""
    x = uint16(odd * uint16(3)) ^ uint16(2)
    for _ in range(2):
        x = uint16(x * uint16(uint16(2) - odd * x))
    return uint16(x)


@inlined
def _register_of(round_: int, key: uint64, registers: int) -> int:
    """The register of an element's point in a round. Past the last one, it walks on along the cycle."""
    mask, half = _domain(registers)
    register = _shuffle(uint16(round_), _key_parts(key), mask, half)
    while register >= registers:
        register = _shuffle(register, _key_parts(key), mask, half)
    return int64(register)


@inlined
def _unshuffle(x: uint16, undo: tuple[uint16, uint16, uint16, uint16], mask: uint16, half: uint16) -> uint16:
    """The round that goes to a register. `undo` is the key's parts, with the multipliers inverted."""
    x = uint16(_fold(x, mask, half) * _inverse(uint16(0x9E6D)))
    x = uint16(uint16(_fold(x, mask, half) - undo[3]) * undo[2])
    return uint16(uint16(uint16(_fold(x, mask, half) - undo[1]) * undo[0]) & mask)


@subkernel
def _lower_by_element(elements: int, count: int, seed: int, m: int, space: int) -> None:
    """For a tiny set: invert each element's bijection, and lower all the registers' points in one sweep."""
    hashes, points, rounds = pointer(elements, uint64), pointer(space, int64), pointer(space + 8 * m, uint16)
    mask, half = _domain(m)
    for e in range(count):
        fraction, step, key = _draws(hashes[e], seed)
        a, b, c, d = _key_parts(key)
        undo = _inverse(a), b, _inverse(c), d
        for i in range(m):
            rounds[i] = _unshuffle(uint16(i), undo, mask, half)
        for i in range(m):
            points[i] = min(points[i], _point(rounds[i], fraction + uint64(rounds[i]) * step))


@inlined
def _list_waiting(points: int, m: int, round_: int, flags: int, out: int) -> int:
    """Count the registers that have no point from the rounds so far, and list them if they are few."""
    marks, waiting = pointer(flags, uint8), 0
    for i in range(m):
        marks[i] = pointer(points, int64)[i] >> FRACTION_BITS > round_
    for block in range(0, m, BLOCK):
        waiting += count_bits(bytes_between(flags + block, 1, 1) & inside(m - block))
    listed = 0
    for block in range(0, m if waiting <= _FEW_REGISTERS else 0, BLOCK):
        marked = bytes_between(flags + block, 1, 1) & inside(m - block)
        while marked:
            pointer(out, uint16)[listed] = block + lowest_bit(marked)
            marked &= marked - 1
            listed += 1
    return waiting


@subkernel
def _lower_by_round(elements: int, count: int, seed: int, m: int, space: int) -> None:
    """Play rounds until every register has a point from an earlier one."""
    hashes, points, start = pointer(elements, uint64), pointer(space, int64), space + 8 * m
    lanes = (count + LANES - 1) & -LANES  # whole vectors, so that no loop ends in scalar steps
    fractions, steps = pointer(start, uint64), pointer(start + 8 * lanes, uint64)
    a, b = pointer(start + 16 * lanes, uint16), pointer(start + 18 * lanes, uint16)
    c, d = pointer(start + 20 * lanes, uint16), pointer(start + 22 * lanes, uint16)
    targets, empty = pointer(start + 24 * lanes, uint16), pointer(start + 26 * lanes, uint16)
    padding = hashes[0]  # a repeat changes no minimum
    for e in range(lanes):
        fractions[e], steps[e], key = _draws(hashes[e] if e < count else padding, seed)
        a[e], b[e], c[e], d[e] = _key_parts(key)
    mask, half = _domain(m)
    waiting, drawn = _FEW_REGISTERS + 1, 0  # too many registers to list, so far; and the round of `fractions`
    for round_ in range(m):
        for e in range(lanes):
            targets[e] = _shuffle(uint16(round_), (a[e], b[e], c[e], d[e]), mask, half)
        if m <= mask:
            for e in range(lanes):
                while targets[e] >= m:
                    targets[e] = _shuffle(targets[e], (a[e], b[e], c[e], d[e]), mask, half)
        if waiting > _FEW_REGISTERS:
            for e in range(lanes if round_ else 0):
                fractions[e] += steps[e]
            drawn = round_
            for e in range(0, count, 4):
                # With the four addresses known before any store, the loads need not wait for each other.
                four = targets[e], targets[e + 1], targets[e + 2], targets[e + 3]
                for i in range(4):
                    points[four[i]] = min(points[four[i]], _point(round_, fractions[e + i]))
            if (round_ + 1) * count >= 2 * m:
                waiting = _list_waiting(space, m, round_, start + 26 * lanes + 2 * BLOCK, start + 26 * lanes)
        else:
            # Most rounds are for the last few registers: pick out the elements that go to one of them.
            for first in range(0, count, 2 * LANES):
                hits = lanes_among(start + 24 * lanes + 2 * first, start + 26 * lanes, waiting) & inside(count - first)
                while hits:
                    e = first + lowest_bit(hits)
                    hits &= hits - 1
                    point = _point(round_, fractions[e] + uint64(round_ - drawn) * steps[e])
                    points[targets[e]] = min(points[targets[e]], point)
            listed, waiting = waiting, 0
            for i in range(listed):
                empty[waiting] = empty[i]
                waiting += points[empty[i]] >> FRACTION_BITS > round_
        if waiting == 0:
            return


@subkernel
def _sift(elements: int, count: int, seed: int, limit: uint64, flags: int, out: int, room: int) -> int:
    """Copy the hashes whose point in round 0 has a fraction under `limit`, and count them."""
    hashes, marks, kept, found = pointer(elements, uint64), pointer(flags, uint8), pointer(out, uint64), 0
    for start in range(0, count, _SIFTED):
        length = min(_SIFTED, count - start)
        for e in range(length):
            marks[e] = seeded(hashes[start + e], seed) < limit
        for block in range(0, length, BLOCK):
            marked = bytes_between(flags + block, 1, 1) & inside(length - block)
            while marked and found < room:
                kept[found] = hashes[start + block + lowest_bit(marked)]
                marked &= marked - 1
                found += 1
    return found


@inlined
def _highest(points: np.ndarray, m: int) -> int:
    highest = 0
    for i in range(m):
        highest = max(highest, points[i])
    return highest


@inlined
def _quantise(address: int, shape: Shape, filled: bool, out: np.ndarray, spare: int) -> None:
    """Turn points into register values. Single precision settles all but the few near the edge of a step."""
    m, points, unsure = len(out), pointer(address, int64), pointer(spare, uint8)
    quantiles, steps = pointer(spare + 4 * m, float32), 1.0 / log(shape.base)
    zero, slope = float32(1.0 + log(shape.rate) * steps), float32(steps)
    highest, unit = float32(min(shape.top, 1 << 22) * filled), float32(1.0 / (m * float(1 << FRACTION_BITS)))
    for i in range(m):
        quantiles[i] = float32(points[i]) * unit
    for i in range(m):
        quantile = quantiles[i]
        value = zero - rough_log(-rough_log1p(-quantile)) * slope
        value = value if (value < highest) & (quantile < float32(0.99)) & (quantile > float32(1e-9)) else float32(0)
        whole = np.floor(value)
        margin = float32(0.5) - (slope * float32(4e-6) + value * float32(4e-7))
        unsure[i] = abs(value - whole - float32(0.5)) > margin
        out[i] = int32(whole)
    for block in range(0, m * filled, BLOCK):
        marked = bytes_between(spare + block, 1, 1) & inside(m - block)
        while marked:
            i = block + lowest_bit(marked)
            marked &= marked - 1
            out[i] = level(_variate(points[i], m), shape)


@kernel
def insert_sets(hashes: np.ndarray, starts: np.ndarray, shape: Shape, registers: np.ndarray, space: np.ndarray) -> None:
    """Write the SetSketch2 of each set into its row of `registers`."""
    m, seed, points = registers.shape[1], shape.seed, address_of(space)
    room, tile = _sifted_length(m), _tile_length(m)
    sifted = points + 8 * (m + 5 * tile)
    for row in range(len(registers)):
        elements, count = address_of(hashes) + 8 * starts[row], starts[row + 1] - starts[row]
        for i in range(m):
            space[i] = _NO_POINT
        if count <= _TINY_SET and m & (m - 1) == 0:
            _lower_by_element(elements, count, seed, m, points)
        else:
            # In a large set, the few elements with the least fractions nearly always decide every register.
            limit = uint64(min(0.75 * room / max(count, 1), 0.9) * 2.0**63) << uint64(1)
            for sifting in range(int64(count > room + room // 4), -1, -1):
                source = sifted if sifting else elements
                length = _sift(elements, count, seed, limit, points + 8 * m, sifted, room) if sifting else count
                tiles = -(-length // tile)
                for part in range(tiles):
                    first, stop = length * part // tiles, length * (part + 1) // tiles
                    _lower_by_round(source + 8 * first, stop - first, seed, m, points)
                if sifting and length < room and _highest(space, m) < _point(0, limit):
                    break
        _quantise(points, shape, count > 0, registers[row], points + 8 * m)


@inlined
def _raise_register(registers: np.ndarray, register: int, value: int, bound: np.ndarray) -> None:
    """Apply one update, and refresh the lower bound after every m of them (section 2.2).

    `bound` holds the lower bound, and the count of updates since it was refreshed.
    """
    if value > registers[register]:
        registers[register] = value
        bound[1] += 1
        if bound[1] >= len(registers):
            bound[0], bound[1] = value, 0
            for i in range(len(registers)):
                bound[0] = min(bound[0], registers[i])


@kernel
def stream_intervals(hashes: np.ndarray, shape: Shape, registers: np.ndarray, bound: np.ndarray) -> None:
    """Algorithm 1 for SetSketch2, into a sketch that may hold elements already."""
    m = len(registers)
    for e in range(len(hashes)):
        fraction, step, key = _draws(hashes[e], shape.seed)
        for round_ in range(m):
            value = level(_variate(_point(round_, fraction + uint64(round_) * step), m), shape)
            if value <= bound[0]:
                break
            _raise_register(registers, _register_of(round_, key, m), value, bound)


@inlined
def uniform(bits: uint64) -> float:
    """A number strictly between 0 and 1, from the top 52 bits."""
    return (int64(bits >> uint64(12)) + 0.5) * 2.0**-52


@kernel
def stream_spacings(
    hashes: np.ndarray, shape: Shape, registers: np.ndarray, bound: np.ndarray, space: np.ndarray
) -> None:
    """Algorithm 1 for SetSketch1: exponential spacings (7), dealt out by Fisher-Yates.

    `space` is 2m zeros. It holds the shuffle, and for each place the element that last changed it.
    """
    m = len(registers)
    for e in range(len(hashes)):
        state, x = seeded(hashes[e], shape.seed), 0.0
        for j in range(m):
            state += GOLDEN
            x -= log(uniform(mix(state))) / (m - j)
            value = level(x, shape)
            if value <= bound[0]:
                break
            state += GOLDEN
            place = j + int(uniform(mix(state)) * (m - j))
            register = space[place] if space[m + place] == e + 1 else place
            space[place] = space[j] if space[m + j] == e + 1 else j
            space[m + place] = e + 1
            _raise_register(registers, register, value, bound)
