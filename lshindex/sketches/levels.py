"""What a register stores: the logarithm of the least random number that it was offered, rounded to a whole level."""

from typing import NamedTuple

from lshindex.compiled.jit import inlined
from lshindex.compiled.logarithms import log


class Shape(NamedTuple):
    """What a kernel must know of a sketch, beside its number of registers. The letters are the SetSketch paper's."""

    base: float
    """b: the ratio between the numbers of two neighbouring levels."""
    rate: float
    """a: it shifts all the levels up, so that even a set of one element leaves no register at 0."""
    top: int
    """q + 1: the highest level."""
    seed: int
    """The seed's 64 bits, as a signed integer."""


@inlined
def level(x: float, shape: Shape) -> int:
    """The level of an exponential variate of rate 1: floor(1 - log_b(x / a)), the paper's (6). It rises as x falls."""
    value = 1.0 + (log(shape.rate) - log(x)) * (1.0 / log(shape.base))
    return int(min(max(value, 0.0), float(shape.top)))
