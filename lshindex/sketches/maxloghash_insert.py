"""MaxLogHash's inserts. A register is twice its level, plus 1 if one element alone has reached that level."""

import numpy as np
from numpy import uint64

from lshindex.compiled.jit import inlined, kernel
from lshindex.compiled.machine import bit_length, int64
from lshindex.hashing.functions import GOLDEN, mix
from lshindex.sketches.draws import seeded


@inlined
def _updated(register: int, draw: uint64, top: int) -> int:
    """Section 4.3 of Wang et al. The level is 1 plus the leading zeros of the draw."""
    alone = 2 * min(64 - bit_length(int64(draw >> uint64(1))), top) + 1
    return alone - 1 if register | 1 == alone else max(register, alone)


@kernel
def raise_every_register(hashes: np.ndarray, seed: int, top: int, registers: np.ndarray) -> None:
    """MaxLogHash: each of the distinct elements has a rank in every register."""
    for e in range(len(hashes)):
        state = seeded(hashes[e], seed)
        for i in range(len(registers)):
            registers[i] = _updated(int64(registers[i]), mix(state + uint64(i + 1) * GOLDEN), top)


@kernel
def raise_one_register(hashes: np.ndarray, seed: int, top: int, registers: np.ndarray) -> None:
    """MaxLogOPH (section 4.6): each of the distinct elements has a rank in one register."""
    for e in range(len(hashes)):
        state = seeded(hashes[e], seed)
        i = (state >> uint64(32)) * uint64(len(registers)) >> uint64(32)
        registers[i] = _updated(int64(registers[i]), mix(state + GOLDEN), top)
