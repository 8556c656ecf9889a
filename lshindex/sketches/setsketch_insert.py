"""SetSketch's inserts. Every path gives the same registers.

In SetSketch2, round j draws each element's point from the j-th of m intervals, and a keyed bijection says
which register it goes to. A point is an integer: its round, then a fraction of the interval. The smallest
point of each register decides its value, so logarithms are taken once a register.
"""

from typing import NamedTuple

import numpy as np
from numpy import uint16, uint64

from lshindex.compiled.jit import inlined, kernel, subkernel
from lshindex.compiled.logarithms import log, log1p
from lshindex.compiled.machine import address_of, bit_length, int64, pointer
from lshindex.hashing.functions import GOLDEN, mix

FRACTION_BITS = 46
_NO_POINT = (1 << 63) - 1
_TINY_SET = 24


class Shape(NamedTuple):
    """What a kernel must know of a sketch, beside its number of registers."""

    base: float
    rate: float
    top: int
    seed: int
    """The seed's 64 bits, as a signed integer."""


def space_length(registers: int) -> int:
    """The int64 items of working space that `insert_sets` needs."""
    return registers + 4 * max(1024, 4 * registers)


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


@subkernel
def _lower_by_register(elements: int, count: int, seed: int, m: int, space: int) -> None:
    """For a tiny set: invert each element's bijection, and lower all the registers' points in one sweep."""
    hashes, points, rounds = pointer(elements, uint64), pointer(space, int64), pointer(space + 8 * m, uint16)
    mask, half = _domain(m)
    for e in range(count):
        fraction, step, key = _draws(hashes[e], seed)
        a, b, c, d = _key_parts(key)
        undo_a, undo_c, undo_last = _inverse(a), _inverse(c), _inverse(uint16(0x9E6D))
        for i in range(m):
            x = uint16(_fold(uint16(i), mask, half) * undo_last)
            x = uint16(uint16(_fold(x, mask, half) - d) * undo_c)
            rounds[i] = uint16(uint16(_fold(x, mask, half) - b) * undo_a) & mask
        for i in range(m):
            points[i] = min(points[i], _point(rounds[i], fraction + uint64(rounds[i]) * step))


@subkernel
def _lower_by_round(elements: int, count: int, seed: int, m: int, space: int) -> None:
    """Play rounds until every register has a point from an earlier one."""
    hashes, points = pointer(elements, uint64), pointer(space, int64)
    lanes = (count + 31) & -32  # whole vectors, so that no loop ends in scalar steps
    start = space + 8 * m
    fractions, steps = pointer(start, uint64), pointer(start + 8 * lanes, uint64)
    a, b = pointer(start + 16 * lanes, uint16), pointer(start + 18 * lanes, uint16)
    c, d = pointer(start + 20 * lanes, uint16), pointer(start + 22 * lanes, uint16)
    targets = pointer(start + 24 * lanes, uint16)
    for e in range(count):
        fractions[e], steps[e], key = _draws(hashes[e], seed)
        a[e], b[e], c[e], d[e] = _key_parts(key)
    mask, half = _domain(m)
    settled = 0
    for round_ in range(m):
        for e in range(lanes):
            targets[e] = _shuffle(uint16(round_), (a[e], b[e], c[e], d[e]), mask, half)
        if m <= mask:
            for e in range(count):
                while targets[e] >= m:
                    targets[e] = _shuffle(targets[e], (a[e], b[e], c[e], d[e]), mask, half)
        for e in range(count):
            points[targets[e]] = min(points[targets[e]], _point(round_, fractions[e]))
        while settled < m and points[settled] >> FRACTION_BITS <= round_:
            settled += 1
        if settled == m:
            return
        for e in range(lanes):
            fractions[e] += steps[e]


@subkernel
def insert_set(elements: int, count: int, shape: Shape, registers: np.ndarray, space: np.ndarray) -> None:
    """Write the SetSketch2 of the hashes at the address `elements`."""
    m = len(registers)
    if count == 0:
        for i in range(m):
            registers[i] = 0
        return
    for i in range(m):
        space[i] = _NO_POINT
    if count <= _TINY_SET and m & (m - 1) == 0:
        _lower_by_register(elements, count, shape.seed, m, address_of(space))
    else:
        tile = max(1024, 4 * m)
        for done in range(0, count, tile):
            _lower_by_round(elements + 8 * done, min(tile, count - done), shape.seed, m, address_of(space))
    for i in range(m):
        registers[i] = level(_variate(space[i], m), shape)


@kernel
def insert_sets(hashes: np.ndarray, starts: np.ndarray, shape: Shape, registers: np.ndarray, space: np.ndarray) -> None:
    """Write the SetSketch2 of each set into its row of `registers`."""
    for row in range(len(registers)):
        count = starts[row + 1] - starts[row]
        insert_set(address_of(hashes) + 8 * starts[row], count, shape, registers[row], space)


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
