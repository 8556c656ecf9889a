"""The points that an element offers to the registers of a SetSketch2.

The range from 0 to 1 is cut into m equal intervals, where m is the number of registers. In round j, an element draws a
random point in interval j, and offers it to the register that its own permutation puts in place j. So over m rounds it
offers one point to each register, in ascending order. A register stores the level of the least that it is offered.

A point is held as an integer, which orders points as their places in the range do:

    bit 63   bits 62 to 46   bits 45 to 0
    0        the round       the fraction: how far into the round's interval it lies

Stored sketches depend on every constant here.
"""

from numpy import uint64

from lshindex.compiled.jit import inlined
from lshindex.compiled.logarithms import log1p
from lshindex.compiled.machine import int64
from lshindex.hashing.functions import GOLDEN
from lshindex.sketches.draws import seeded

FRACTION_BITS = 46
"""What is left of 63 bits after 16 for the round, and one that puts `NO_POINT` later than any round."""
NO_POINT = (1 << 63) - 1
"""The least point of a register that has been offered none."""
_BELOW_ONE = 1.0 - 2.0**-53
"""The greatest double under 1."""


@inlined
def next_draw(draw: uint64) -> uint64:
    """Scramble a number: a product with a large odd one carries low bits upwards, and an XOR brings them back down."""
    draw *= GOLDEN
    return draw ^ (draw >> uint64(32))


@inlined
def element_draws(element: uint64, seed: int) -> tuple[uint64, uint64, uint64]:
    """All that is random about an element: its fraction in round 0, its stride, and the bits of its permutation's key.

    A fraction counts in units of 2^-64. That of round j is `fraction + j * stride`, modulo 1, so any round's costs one
    multiplication.
    """
    fraction = seeded(element, seed)
    stride = next_draw(fraction)
    return fraction, stride, next_draw(stride)


@inlined
def point_at(round_: int, fraction: uint64) -> int:
    """The point that lies a fraction of the way into a round's interval."""
    return (int64(round_) << FRACTION_BITS) | int64(fraction >> uint64(64 - FRACTION_BITS))


@inlined
def round_of(point: int) -> int:
    """The round that a point is from. For `NO_POINT`, it is later than any."""
    return point >> FRACTION_BITS


@inlined
def variate(point: int, registers: int) -> float:
    """-ln(1 - p), where the quantile p is a point's place between 0 and 1.

    Levels are defined on exponentially distributed numbers, and this turns a uniform number into one of those.
    """
    # Each integer stands for a tiny range of places, and 0.5 takes its middle, so that p is never 0.
    quantile = (point + 0.5) * (1.0 / (registers * float(1 << FRACTION_BITS)))
    return -log1p(-min(quantile, _BELOW_ONE))
