"""The inserts of HyperLogLog and HyperMinHash. The top `precision` bits of a hash choose the register."""

import numpy as np
from numpy import uint64

from lshindex.compiled.jit import kernel
from lshindex.compiled.machine import bit_length, int64
from lshindex.hashing.functions import GOLDEN, mix
from lshindex.sketches.draws import seeded, uniform
from lshindex.sketches.levels import Shape, level


@kernel
def insert_ranks(
    hashes: np.ndarray, seed: int, precision: int, depth: int, extra_bits: int, registers: np.ndarray
) -> None:
    """Algorithm 1 of Ertl's HyperLogLog paper, with each rank cut into 2^extra_bits equally likely values."""
    for e in range(len(hashes)):
        bits = seeded(hashes[e], seed)
        register = int64(bits >> uint64(64 - precision))
        zeros = min(63 - bit_length(int64(bits << uint64(precision) >> uint64(1))), depth)
        extra = int64(mix(bits + GOLDEN) >> uint64(32)) >> (32 - extra_bits)
        registers[register] = max(int64(registers[register]), (zeros << extra_bits) + extra + 1)


@kernel
def insert_levels(hashes: np.ndarray, shape: Shape, precision: int, registers: np.ndarray) -> None:
    """GHLL: offer floor(1 - log_b(u)) for a uniform u (section 1.3 of Ertl's SetSketch paper)."""
    for e in range(len(hashes)):
        bits = seeded(hashes[e], shape.seed)
        register = int64(bits >> uint64(64 - precision))
        registers[register] = max(int64(registers[register]), level(uniform(mix(bits + GOLDEN)), shape))
