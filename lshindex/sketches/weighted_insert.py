"""Registers for a weighted set, sampled consistently under each weight.

Each element owns a Poisson process of darts over (height, time), and each dart has a random register. A
register takes the earliest dart that lies under its element's weight. That time is exponential with the total
weight as its rate, as in ExpSketch, and two sets share it as often as their sum of minima over their sum of
maxima, as in BagMinHash. Heights are cut into layers that double, so at most half of the darts are wasted.
"""

import numpy as np
from numpy import float64, uint64

from lshindex.compiled.jit import inlined, kernel, subkernel
from lshindex.compiled.logarithms import log, log1p
from lshindex.compiled.machine import address_of, int64, pointer
from lshindex.hashing.functions import GOLDEN, mix
from lshindex.hashing.weights import LEAST_WEIGHT
from lshindex.sketches.setsketch_insert import Shape, level, seeded, uniform

_STREAMS = 1024
_MOST_LAYERS = 64


def space_length(registers: int) -> int:
    """The float64 items of working space that `insert_weighted_sets` needs."""
    return registers + 4 * (_STREAMS + _MOST_LAYERS)


@inlined
def _column(space: int, number: int) -> int:
    return space + 8 * number * (_STREAMS + _MOST_LAYERS)


@subkernel
def _throw(count: int, horizon: float, earliest: np.ndarray, space: int) -> None:
    """Advance `count` streams of darts together, one dart a step, until each is past the horizon."""
    draws, times = pointer(_column(space, 0), uint64), pointer(_column(space, 1), float64)
    gaps, limits = pointer(_column(space, 2), float64), pointer(_column(space, 3), float64)
    while count:
        for i in range(count):
            times[i] -= log1p(-uniform(draws[i])) * gaps[i]
            draws[i] = mix(draws[i] + GOLDEN)
        remaining = 0
        for i in range(count):
            draw, time, limit = draws[i], times[i], limits[i]
            register = (draw & uint64(0xFFFFFFFF)) * uint64(len(earliest)) >> uint64(32)
            counts = (int64(draw >> uint64(32)) < limit) & (time <= horizon)
            earliest[register] = min(earliest[register], time + 1e300 * (1 - counts))
            draws[remaining], times[remaining], gaps[remaining], limits[remaining] = draw, time, gaps[i], limit
            remaining += time <= horizon
        count = remaining
        for i in range(count):
            draws[i] = mix(draws[i] + GOLDEN)


@subkernel
def _lower(
    hashes: np.ndarray, weights: np.ndarray, seed: int, horizon: float, earliest: np.ndarray, space: int
) -> None:
    """Apply every dart before the horizon. Most layers have none, which their first draw shows."""
    draws, times = pointer(_column(space, 0), uint64), pointer(_column(space, 1), float64)
    gaps, limits = pointer(_column(space, 2), float64), pointer(_column(space, 3), float64)
    m, count = len(earliest), 0
    for e in range(len(hashes)):
        state, floor, width = seeded(hashes[e], seed), 0.0, LEAST_WEIGHT
        while floor < weights[e]:
            state += GOLDEN
            draw = mix(state)
            if int64(draw >> uint64(12)) <= (2.0**52 * 1.001 * horizon * m) * width:  # since -log(1 - u) >= u
                draws[count], times[count], gaps[count] = draw, 0.0, 1.0 / (m * width)
                limits[count] = 2.0**32 * (weights[e] - floor) / width
                count += 1
            floor = width = floor + width
        if count >= _STREAMS or e == len(hashes) - 1:
            _throw(count, horizon, earliest, space)
            count = 0


@kernel
def insert_weighted_sets(
    hashes: np.ndarray, weights: np.ndarray, starts: np.ndarray, shape: Shape, registers: np.ndarray, space: np.ndarray
) -> None:
    """Write each set's registers into its row. Its hashes are distinct, and its weights in range."""
    m = registers.shape[1]
    earliest = space[:m]
    for row in range(len(registers)):
        start, stop, total = starts[row], starts[row + 1], 0.0
        for i in range(start, stop):
            total += weights[i]
        for i in range(m):
            earliest[i] = 1e300
        # All m registers are filled by this time in twelve sets of thirteen. The rest go again, for longer.
        horizon, latest = (log(float(m)) + 2.5) / total, 1e300 if stop > start else 0.0
        while latest > horizon:
            _lower(hashes[start:stop], weights[start:stop], shape.seed, horizon, earliest, address_of(space) + 8 * m)
            latest = 0.0
            for i in range(m):
                latest = max(latest, earliest[i])
            horizon *= 1.5 if latest > horizon else 1.0
        for i in range(m):
            registers[row, i] = level(earliest[i], shape)
