"""The random numbers that are derived from an element's hash and the seed, and the levels that they round to.

The generator is SplitMix64: its state starts at `seeded` and advances by `GOLDEN`, and `mix(state)` is a draw.

Each element **offers** a random number to some or all of the registers. A register stores a **level**: the negated
logarithm of the smallest number that it was offered, rounded down.
"""

from typing import NamedTuple

import numpy as np
from numpy import uint64

from lshindex.compiled.jit import inlined
from lshindex.compiled.logarithms import log
from lshindex.compiled.machine import int64
from lshindex.hashing.functions import GOLDEN, mix

_REGISTER, _WRITER = range(2)
"""The rows of a shuffle."""


@inlined
def seeded(element: uint64, seed: int) -> uint64:
    """Return the generator's first state for an element and a seed."""
    return mix(element ^ mix(uint64(seed) + GOLDEN))


@inlined
def uniform(bits: uint64) -> float:
    """Return a number strictly between 0 and 1, from the top 52 bits. Adding a half still fits in a double."""
    return (int64(bits >> uint64(12)) + 0.5) * 2.0**-52


def new_shuffle(registers: int) -> np.ndarray:
    """Return the working space of `deal_register`, for one batch of elements.

    Column i is position i in a list of the registers. The row _REGISTER holds the register in that position, and the
    row _WRITER holds 1 plus the number of the element that put it there. An element ignores what others wrote, so each
    starts from the list 0, 1, 2, ... without the cost of resetting it.
    """
    return np.zeros((2, registers), np.int64)


@inlined
def deal_register(shuffle: np.ndarray, element: int, dealt: int, bits: uint64) -> int:
    """Pick a random register that this element has not visited yet, by one step of a Fisher-Yates shuffle.

    `element` is the element's number in its batch, and `dealt` is how many registers it has visited. The unvisited
    registers are at the positions from `dealt` onwards.
    """
    writer = element + 1
    position = dealt + int(uniform(bits) * (shuffle.shape[1] - dealt))
    register = shuffle[_REGISTER, position] if shuffle[_WRITER, position] == writer else position
    shuffle[_REGISTER, position] = shuffle[_REGISTER, dealt] if shuffle[_WRITER, dealt] == writer else dealt
    shuffle[_WRITER, position] = writer
    return register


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
    """Return the level of an exponential variate of rate 1: floor(1 - log_b(x / a)), the paper's (6).

    It rises as x falls.
    """
    value = 1.0 + (log(shape.rate) - log(x)) * (1.0 / log(shape.base))
    return int(min(max(value, 0.0), float(shape.top)))
