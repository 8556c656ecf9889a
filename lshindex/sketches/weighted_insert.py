"""Registers for a weighted set, sampled consistently under each weight.

Picture darts that land at random on a plane of height against time, one plane for each element. Each dart names a
random one of the m registers. A dart counts if it lies under its element's weight, and a register takes the time of the
earliest dart that counts. That time is exponential with the total weight as its rate, as in ExpSketch. An element has
the same darts in every set. So the probability that two sets agree in a register is their weighted Jaccard, as in
BagMinHash.

    height
      4w +-----------------------
         |   x        x     x        x  a dart above the weight, which is wasted
         | - - - - - - - - - - -     the element's weight
      2w +-----o---------o------     o  a dart that counts
         |  o        o
       w +---------------------
         |       o        o          w is LEAST_WEIGHT
       0 +---------------------- time

Heights are cut into layers that double, so at most half of the darts are wasted. The darts of one layer of one element,
in order of time, are a stream: a Poisson process of m darts for each unit of height and of time. Streams are followed
only up to a time, the horizon, by which every register probably has a dart.

Layers let two sets give an element different weights. If its weight is **fixed**, the same in every set that will be
compared, one layer of that height is enough. That wastes no dart, and saves examining about 25 layers for each element.
"""

from typing import NamedTuple

import numpy as np
from numpy import float64, uint64

from lshindex.compiled.jit import inlined, kernel, subkernel
from lshindex.compiled.logarithms import log, log1p
from lshindex.compiled.machine import address_of, int64, pointer
from lshindex.compiled.types import Address, Array, Matrix, Out
from lshindex.hashing.functions import GOLDEN, mix
from lshindex.hashing.weights import LEAST_WEIGHT
from lshindex.sketches.draws import Shape, level, seeded, uniform

_STREAMS_AT_ONCE = 1024
"""Streams are gathered until there are this many, and then followed together, in vectors. They take 32 KB."""
_MOST_LAYERS = 64
"""More than the 51 layers that reach from 0 to `GREATEST_WEIGHT`."""
_STREAM_ROOM = _STREAMS_AT_ONCE + _MOST_LAYERS
"""The last element to be gathered can add all its layers."""
_NEVER = 1e300
"""Later than any dart. Unlike infinity, it gives 0 when it is multiplied by 0."""
_HORIZON_MARGIN = 2.5
"""This is c in the first horizon, (ln m + c) / total weight. By then all m registers have a dart with the probability
exp(-exp(-c)), which is 12 sets in 13. This constant and the next affect only the speed."""
_HORIZON_GROWTH = 1.5
"""The other sets start again, with a horizon that is this many times as late."""
_ROUNDING_ALLOWANCE = 1.001
"""A margin, so that rounding cannot rule out a stream whose first dart is just before the horizon."""


class _Streams(NamedTuple):
    """The addresses of four arrays, each of `_STREAM_ROOM` items, which follow the m earliest times in the space."""

    draws: Address
    """uint64: the random bits that the stream uses next."""
    times: Address
    """float64: the time of its latest dart."""
    mean_gaps: Address
    """float64: the mean time between its darts."""
    limits: Address
    """float64: how far up the layer the weight lies, in units of 2^-32 of the layer. A dart under that counts."""


def space_length(registers: int) -> int:
    """Return the float64 items of working space that `insert_weighted_sets` needs."""
    return registers + len(_Streams._fields) * _STREAM_ROOM


@inlined
def _lay_out(start: Address) -> _Streams:
    size = 8 * _STREAM_ROOM
    return _Streams(start, start + size, start + 2 * size, start + 3 * size)


@subkernel
def _throw_darts(count: int, horizon: float, earliest: np.ndarray, work: Address) -> None:
    """Advance `count` streams together, one dart a step, until each is past the horizon.

    A dart takes two draws. The first gives its time. The second gives its register, from the low 32 bits, and its
    height in the layer, from the high 32. Only the middle loop below is scalar.
    """
    streams = _lay_out(work)
    draws, times = pointer(streams.draws, uint64), pointer(streams.times, float64)
    mean_gaps, limits = pointer(streams.mean_gaps, float64), pointer(streams.limits, float64)
    while count:
        for i in range(count):
            times[i] -= log1p(-uniform(draws[i])) * mean_gaps[i]
            draws[i] = mix(draws[i] + GOLDEN)
        kept = 0
        for i in range(count):
            draw, time, limit = draws[i], times[i], limits[i]
            register = (draw & uint64(0xFFFFFFFF)) * uint64(len(earliest)) >> uint64(32)  # scales 32 bits to 0..m-1
            counts = (int64(draw >> uint64(32)) < limit) & (time <= horizon)
            # Branchless: a dart that does not count is made too late to matter.
            earliest[register] = min(earliest[register], time + _NEVER * (1 - counts))
            # Branchless filter: every stream is copied down, but the end moves past it only if it goes on.
            draws[kept], times[kept], mean_gaps[kept], limits[kept] = draw, time, mean_gaps[i], limit
            kept += time <= horizon
        count = kept
        for i in range(count):
            draws[i] = mix(draws[i] + GOLDEN)


@subkernel
def _apply_darts(
    hashes: np.ndarray, weights: np.ndarray, fixed: bool, seed: int, horizon: float, earliest: np.ndarray, work: Address
) -> None:
    """Lower each register's earliest time by all of one set's darts before the horizon."""
    streams = _lay_out(work)
    draws, times = pointer(streams.draws, uint64), pointer(streams.times, float64)
    mean_gaps, limits = pointer(streams.mean_gaps, float64), pointer(streams.limits, float64)
    m, count = len(earliest), 0
    # Most streams have no dart before the horizon. The first comes at -log(1 - u) / (m * thickness), for a uniform u,
    # and -log(1 - u) >= u. So u > horizon * m * thickness rules a stream out, without a logarithm. u has 52 bits.
    greatest_draw_per_height = 2.0**52 * _ROUNDING_ALLOWANCE * horizon * m
    for e in range(len(hashes)):
        state, bottom, thickness = seeded(hashes[e], seed), 0.0, weights[e] if fixed else LEAST_WEIGHT
        while bottom < weights[e]:
            state += GOLDEN
            draw = mix(state)
            if int64(draw >> uint64(12)) <= greatest_draw_per_height * thickness:
                draws[count], times[count], mean_gaps[count] = draw, 0.0, 1.0 / (m * thickness)
                limits[count] = 2.0**32 * (weights[e] - bottom) / thickness
                count += 1
            bottom = thickness = bottom + thickness  # the next layer is as thick as all those under it
        if count >= _STREAMS_AT_ONCE or e == len(hashes) - 1:
            _throw_darts(count, horizon, earliest, work)
            count = 0


@kernel
def insert_weighted_sets(
    hashes: Array[np.uint64],
    weights: Array[np.float64],
    starts: Array[np.int64],
    shape: Shape,
    registers: Out[Matrix[np.uint16]],
    space: Out[Array[np.float64]],
    fixed: bool,
) -> None:
    """Write each set's registers into its row.

    Args:
        hashes: uint64, the elements of all the sets, end to end. Those of one set are distinct.
        weights: float64, one for each hash, from `LEAST_WEIGHT` to `GREATEST_WEIGHT`.
        starts: int64, where each set starts in `hashes`, and where the last one ends.
        shape: The sketches' base, rate, highest level and seed.
        registers: A row of m for each set. They are overwritten.
        space: float64, `space_length(m)` items at least: each register's earliest time, and then the `_Streams`.
        fixed: Whether the weights are fixed. The registers cannot then be compared with those made otherwise.
    """
    m = registers.shape[1]
    earliest, work = space[:m], address_of(space) + 8 * m
    for row in range(len(registers)):
        start, stop, total = starts[row], starts[row + 1], 0.0
        for i in range(start, stop):
            total += weights[i]
        for i in range(m):
            earliest[i] = _NEVER  # its level is 0, as an empty set's registers must be
        horizon = (log(float(m)) + _HORIZON_MARGIN) / total
        while stop > start:
            _apply_darts(hashes[start:stop], weights[start:stop], fixed, shape.seed, horizon, earliest, work)
            latest = 0.0
            for i in range(m):
                latest = max(latest, earliest[i])
            if latest <= horizon:
                break
            horizon *= _HORIZON_GROWTH
        for i in range(m):
            registers[row, i] = level(earliest[i], shape)
