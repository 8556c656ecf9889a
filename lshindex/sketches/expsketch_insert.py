"""FastExpSketch: Algorithm 2 of Lemiesz, "Efficient framework for operating on data sketches"."""

import numpy as np

from lshindex.compiled.jit import inlined, kernel
from lshindex.compiled.logarithms import log
from lshindex.hashing.functions import GOLDEN, mix
from lshindex.sketches.draws import deal_register, seeded, uniform


@inlined
def _largest(registers: np.ndarray) -> float:
    largest = registers[0]
    for value in registers:
        largest = max(largest, value)
    return largest


@kernel
def lower_registers(
    hashes: np.ndarray, weights: np.ndarray, seed: int, registers: np.ndarray, shuffle: np.ndarray
) -> int:
    """Deal out each element's variates in ascending order, while one can count. Return the number of comparisons.

    A register keeps the least variate that it is dealt, so an element stops at the first that is above the largest
    register. Rounding to the registers' type keeps the variates' order, so the order of the elements does not matter.
    `shuffle` is from `new_shuffle`.
    """
    m, largest, comparisons = len(registers), _largest(registers), 0
    for e in range(len(hashes)):
        state, x, largest_may_fall = seeded(hashes[e], seed), 0.0, False
        for j in range(m):
            state += GOLDEN
            x -= log(uniform(mix(state))) / (m - j)  # (6)
            value = np.float32(x / weights[e])
            if value > largest:
                break
            state += GOLDEN
            register = deal_register(shuffle, e, j, mix(state))
            largest_may_fall |= registers[register] == largest
            registers[register] = min(registers[register], value)
            comparisons += 1
        if largest_may_fall:
            largest = _largest(registers)
    return comparisons
