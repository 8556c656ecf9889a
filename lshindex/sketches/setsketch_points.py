"""The points that an element offers to the registers of a SetSketch2.

The range from 0 to 1 is cut into m equal intervals, where m is the number of registers. In round j, an element draws a
random point in interval j, and offers it to the register that its own permutation puts in place j. So over m rounds it
offers one point to each register, in ascending order. A register's value is the level of the least point it is offered.

A point is held as an integer, which orders points as their places in the range do:

    bit 63   bits 62 to 46   bits 45 to 0
    0        the round       how far into the round's interval it lies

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
def element_draws(element: uint64, seed: int) -> tuple[uint64, uint64, uint64]:
    """All that is random about an element: its fraction in round 0, its step, and the bits of its permutation's key.

    A fraction counts in units of 2^-64. That of round j is `fraction + j * step`, wrapping round at 1.
    """
    fraction = seeded(element, seed)
    step = fraction * GOLDEN
    step ^= step >> uint64(32)
    key = step * GOLDEN
    return fraction, step, key ^ (key >> uint64(32))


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
    """The exponential variate whose quantile is a point's place between 0 and 1."""
    quantile = (point + 0.5) * (1.0 / (registers * float(1 << FRACTION_BITS)))
    return -log1p(-min(quantile, _BELOW_ONE))
