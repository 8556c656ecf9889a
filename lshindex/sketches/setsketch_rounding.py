"""The last step of the batch insert: from each register's least point to the level that it stores.

That is `level(variate(point))`: two logarithms, and then a rounding down. In single precision a vector takes twice as
many registers, and the logarithms' series are half as long. The rough result rounds to the right level unless it lies
within its own error of a whole number. Only those, one or two in a hundred, are done again in double precision.
"""

import numpy as np
from numpy import float32, int32, uint8

from lshindex.compiled.jit import inlined
from lshindex.compiled.logarithms import log, rough_log, rough_log1p
from lshindex.compiled.machine import BLOCK, flag_bits, int64, lowest_bit, pointer
from lshindex.compiled.records import Address
from lshindex.sketches.levels import Shape, level
from lshindex.sketches.setsketch_points import FRACTION_BITS, variate

LOG_ERROR = float32(4e-6)
"""A bound on the error of the rough log(-log(1 - p)), for a quantile p between the next two. A test checks it."""
LEAST_QUANTILE = float32(1e-9)
"""Here that logarithm is -21, where single-precision numbers are 2e-6 apart. Beyond, they grow further apart."""
GREATEST_QUANTILE = float32(0.99)
"""Here an error of 1e-7 in p becomes 1e-7 / ((1 - p) * -log(1 - p)) = 2e-6 in that logarithm. Beyond, it grows."""
_ROUNDING_ERROR = float32(4e-7)
"""The relative error allowed for scaling that logarithm to a level: a few roundings, of up to 6e-8 each."""
_GREATEST_ROUGH_LEVEL = 1 << 22
"""From here up, single precision keeps at most one bit of a number's fractional part."""


@inlined
def write_levels(least_points: Address, shape: Shape, registers: np.ndarray, work: Address) -> None:
    """Set each of the m registers to the level of its least point (int64). None may be `NO_POINT`.

    `work` holds:

        byte   array       type      items
        0      unsure      uint8     m       1 where the rough level may be wrong
        4 m    quantiles   float32   m       each point's place between 0 and 1
        8 m    logs        float32   m       its first logarithm, and then its second

    The gap after the first keeps the floats aligned, whatever m is.
    """
    m, least = len(registers), pointer(least_points, int64)
    unsure, quantiles, logs = pointer(work, uint8), pointer(work + 4 * m, float32), pointer(work + 8 * m, float32)
    # Before it is rounded down, the level of a variate x is intercept - slope * log(x).
    levels_per_log = 1.0 / log(shape.base)
    intercept, slope = float32(1.0 + log(shape.rate) * levels_per_log), float32(levels_per_log)
    highest = float32(min(shape.top, _GREATEST_ROUGH_LEVEL))
    quantile_per_point = float32(1.0 / (m * float(1 << FRACTION_BITS)))
    # One loop for all these steps would take a quarter longer: the CPU cannot overlap such long iterations.
    for i in range(m):
        quantiles[i] = float32(least[i]) * quantile_per_point
    for i in range(m):
        logs[i] = -rough_log1p(-quantiles[i])
    for i in range(m):
        logs[i] = rough_log(logs[i])
    for i in range(m):
        quantile, rough = quantiles[i], intercept - logs[i] * slope
        # Branchless: where the error is not bounded, 0 stands in. It is a whole number, so it is marked as unsure.
        bounded = (rough < highest) & (quantile < GREATEST_QUANTILE) & (quantile > LEAST_QUANTILE)
        rough = rough if bounded else float32(0)
        whole, error = np.floor(rough), slope * LOG_ERROR + rough * _ROUNDING_ERROR
        unsure[i] = abs(rough - whole - float32(0.5)) > float32(0.5) - error  # within `error` of a whole number
        registers[i] = int32(whole)
    for block in range(0, m, BLOCK):
        flagged = flag_bits(work, block, m)
        while flagged:
            i = block + lowest_bit(flagged)
            flagged &= flagged - 1  # clears the lowest bit
            registers[i] = level(variate(least[i], m), shape)
