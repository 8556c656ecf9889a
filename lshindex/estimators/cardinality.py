"""The size of a set from its registers, which lie from 0 to `top` (q + 1 in the paper)."""

import math
from typing import NamedTuple

import numpy as np

from lshindex.compiled.jit import kernel
from lshindex.compiled.logarithms import decay, log


class Scale(NamedTuple):
    """How registers relate to a set's size: P(register <= k) = exp(-size * rate * base^-k), which is (4)."""

    base: float
    rate: float
    top: int
    """The highest value that a register can hold."""


def _from_sum(registers: int, powers: float, scale: Scale) -> float:
    if powers == 0.0:
        return math.inf
    return registers * (1.0 - 1.0 / scale.base) / (scale.rate * math.log(scale.base) * powers)


def _sum_of_powers(registers: np.ndarray, base: float) -> float:
    return float(np.exp(-math.log(base) * registers.astype(np.float64)).sum())


def simple(registers: np.ndarray, scale: Scale) -> float:
    """Estimator (12), which holds while no register is at either end of its range."""
    return _from_sum(len(registers), _sum_of_powers(registers, scale.base), scale)


@kernel
def reproducible(registers: np.ndarray, scale: Scale) -> float:
    """Estimator (12) without libm, for a size that is stored: it is the same on every machine."""
    highest, powers = 0, 0.0
    for value in registers:
        highest = max(highest, value)
        powers += decay(0.5 * value * log(scale.base)) ** 2  # base^-value, halved to stay within `decay`'s range
    if highest == 0:
        return 0.0
    return len(registers) * (1.0 - 1.0 / scale.base) / (scale.rate * log(scale.base) * powers)


def corrected(registers: np.ndarray, scale: Scale) -> float:
    """Estimator (18), which allows for registers at 0 and at the top."""
    m = len(registers)
    inside = registers[(registers > 0) & (registers < scale.top)]
    empty, full = int((registers == 0).sum()), int((registers == scale.top).sum())
    if empty == m:
        return 0.0
    powers = m * _sigma(empty / m, scale.base) + _sum_of_powers(inside, scale.base)
    powers += m * scale.base ** (1.0 - scale.top) * _tau(1.0 - full / m, scale.base)
    return _from_sum(m, powers, scale)


def _exponents(base: float, span: float) -> tuple[np.ndarray, float]:
    """The k log(base), k >= 0, that a series needs, and how many terms each stands for (1, but for tiny bases)."""
    stride = max(1, int(1e-4 / math.log(base)))
    return np.arange(0.0, span, stride * math.log(base)), stride


def _sigma(x: float, base: float) -> float:
    """The series sigma_b of (18), for the share x of empty registers. It is cut where x^(base^k) is under e^-50."""
    if x == 0.0:
        return 0.0
    exponents, stride = _exponents(base, math.log(50.0 / -math.log(x)) + 1.0)
    powers = np.exp(exponents)
    return x + (base - 1.0) * stride * float((powers * np.exp(math.log(x) * base * powers)).sum())


def _tau(x: float, base: float) -> float:
    """The series tau_b of (18), for the share x of registers that are not full. It is cut where base^-k is e^-20."""
    if x in (0.0, 1.0):
        return 0.0
    exponents, stride = _exponents(base, 20.0)
    powers = np.exp(-exponents)
    return 1.0 - x + (base - 1.0) / base * stride * float((powers * np.expm1(math.log(x) * powers)).sum())


def maximum_likelihood(registers: np.ndarray, scale: Scale) -> float:
    """The size that maximises the likelihood of the registers under (4)."""
    start = corrected(registers, scale)
    if start in (0.0, math.inf):
        return start
    values, counts = np.unique(registers, return_counts=True)
    # A register at k has the chance exp(-size * above) * (1 - exp(-size * width)).
    rates = scale.rate * np.exp(-math.log(scale.base) * values.astype(np.float64))
    above = float((counts * rates)[values < scale.top].sum())
    widths = (rates * np.where(values < scale.top, scale.base - 1.0, scale.base))[values > 0]
    return likeliest_size(counts[values > 0], widths, above, start)


def likeliest_size(counts: np.ndarray, widths: np.ndarray, above: float, start: float) -> float:
    """The size that maximises sum(counts * log(1 - exp(-size * widths))) - size * above, from a rough one."""
    from scipy.optimize import brentq

    def gradient(log_size: float) -> float:
        x = math.exp(log_size) * widths
        return float((counts * x * np.exp(-x) / -np.expm1(-x)).sum()) - math.exp(log_size) * above

    return math.exp(brentq(gradient, math.log(start) - 30.0, math.log(start) + 30.0, xtol=1e-12))
