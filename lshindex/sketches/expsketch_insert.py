"""FastExpSketch: Algorithm 2 of Lemiesz, "Efficient framework for operating on data sketches"."""

import numpy as np

from lshindex.compiled.jit import inlined, kernel
from lshindex.compiled.logarithms import log
from lshindex.hashing.functions import GOLDEN, mix
from lshindex.sketches.setsketch_insert import seeded, uniform


@inlined
def _largest(registers: np.ndarray) -> float:
    largest = registers[0]
    for value in registers:
        largest = max(largest, value)
    return largest


@kernel
def lower_registers(
    hashes: np.ndarray, weights: np.ndarray, seed: int, registers: np.ndarray, space: np.ndarray
) -> int:
    """Deal out each element's variates in ascending order, while one can count. Return the number of comparisons.

    `space` is 2m zeros. It holds the shuffle, and for each place the element that last changed it. Rounding to the
    registers' type keeps the variates' order, so the order of the elements does not matter.
    """
    m, largest, comparisons = len(registers), _largest(registers), 0
    for e in range(len(hashes)):
        state, x, stale = seeded(hashes[e], seed), 0.0, False
        for j in range(m):
            state += GOLDEN
            x -= log(uniform(mix(state))) / (m - j)  # (6)
            value = np.float32(x / weights[e])
            if value > largest:
                break
            state += GOLDEN
            place = j + int(uniform(mix(state)) * (m - j))
            register = space[place] if space[m + place] == e + 1 else place
            space[place] = space[j] if space[m + j] == e + 1 else j
            space[m + place] = e + 1
            stale |= registers[register] == largest
            registers[register] = min(registers[register], value)
            comparisons += 1
        if stale:
            largest = _largest(registers)
    return comparisons
