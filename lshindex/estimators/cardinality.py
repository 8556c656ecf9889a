"""Estimators of a set's size from registers that lie from 0 to `top` (q + 1 in the SetSketch paper).

The functions up to `likeliest_size` are from that paper. The rest are for sketches that send each element to one
register, under the Poisson model. They follow section 5 of Ertl, "New cardinality estimation algorithms for HyperLogLog
sketches", and cite its equations. An element **offers** its register a random value, and the register keeps the
highest. The paper's 2^-k is replaced by `tails[k]`, the probability that an offer is over k. The three `parts` are the
sizes of the left set alone, of the right set alone, and of the intersection (a, b and x in that paper).
"""

import math
from typing import NamedTuple

import numpy as np

from lshindex.compiled.jit import kernel
from lshindex.compiled.logarithms import decay, log
from lshindex.compiled.types import Array
from lshindex.estimators import joint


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
    """Estimate the size by (12), which holds while no register is at either end of its range."""
    return _from_sum(len(registers), _sum_of_powers(registers, scale.base), scale)


@kernel
def reproducible(registers: Array[np.uint16], scale: Scale) -> float:
    """Estimate the size by (12) without libm, so that a stored size is the same on every machine."""
    highest, powers = 0, 0.0
    for value in registers:
        highest = max(highest, value)
        powers += decay(0.5 * value * log(scale.base)) ** 2  # base^-value, halved to stay within `decay`'s range
    if highest == 0:
        return 0.0
    return len(registers) * (1.0 - 1.0 / scale.base) / (scale.rate * log(scale.base) * powers)


def corrected(registers: np.ndarray, scale: Scale) -> float:
    """Estimate the size by (18), which allows for registers at 0 and at the top."""
    m = len(registers)
    inside = registers[(registers > 0) & (registers < scale.top)]
    empty, full = int((registers == 0).sum()), int((registers == scale.top).sum())
    if empty == m:
        return 0.0
    powers = m * _sigma(empty / m, scale.base) + _sum_of_powers(inside, scale.base)
    powers += m * scale.base ** (1.0 - scale.top) * _tau(1.0 - full / m, scale.base)
    return _from_sum(m, powers, scale)


def _exponents(base: float, limit: float) -> tuple[np.ndarray, float]:
    """Return the exponents k log(base), k >= 0, at which to evaluate a series, and the stride between the k.

    The stride is 1, except at a base very near to 1, where one term stands for many.
    """
    stride = max(1, int(1e-4 / math.log(base)))
    return np.arange(0.0, limit, stride * math.log(base)), stride


def _sigma(x: float, base: float) -> float:
    """Return the series sigma_b of (18), for the share x of empty registers.

    The series is truncated where x^(base^k) is under e^-50.
    """
    if x == 0.0:
        return 0.0
    exponents, stride = _exponents(base, math.log(50.0 / -math.log(x)) + 1.0)
    powers = np.exp(exponents)
    return x + (base - 1.0) * stride * float((powers * np.exp(math.log(x) * base * powers)).sum())


def _tau(x: float, base: float) -> float:
    """Return the series tau_b of (18), for the share x of registers that are not full.

    The series is truncated where base^-k is e^-20.
    """
    if x in (0.0, 1.0):
        return 0.0
    exponents, stride = _exponents(base, 20.0)
    powers = np.exp(-exponents)
    return 1.0 - x + (base - 1.0) / base * stride * float((powers * np.expm1(math.log(x) * powers)).sum())


def maximum_likelihood(registers: np.ndarray, scale: Scale) -> float:
    """Return the size that maximises the likelihood of the registers under (4)."""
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
    """Return the size that maximises sum(counts * log(1 - exp(-size * widths))) - size * above, starting at `start`."""
    from scipy.optimize import brentq

    def gradient(log_size: float) -> float:
        x = math.exp(log_size) * widths
        return float((counts * x * np.exp(-x) / -np.expm1(-x)).sum()) - math.exp(log_size) * above

    return math.exp(brentq(gradient, math.log(start) - 30.0, math.log(start) + 30.0, xtol=1e-12))


# Where two registers differ, which of the three parts can have produced a value? The rows are for the higher value if
# it is on the left, the higher on the right, the lower on the left, and the lower on the right.
_CAUSES = np.array([[1.0, 0.0, 0.0], [0.0, 1.0, 0.0], [1.0, 0.0, 1.0], [0.0, 1.0, 1.0]])
_NEGLIGIBLE = 1e-10
"""The optimiser never quite reaches 0, so a part under this share of its greatest possible size is taken as empty."""


def _histogram(values: np.ndarray, tails: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the count of each nonzero value that occurs, and the probability that an element offers that value."""
    levels, counts = np.unique(values[values > 0], return_counts=True)
    return counts, tails[levels - 1] - tails[levels]


def most_likely_size(values: np.ndarray, tails: np.ndarray, start: float) -> float:
    """Return the ML size of one set, starting at `start`."""
    above = float(tails[values].mean())
    if start == 0.0 or above == 0.0:
        return start
    counts, widths = _histogram(values, tails)
    return likeliest_size(counts, widths / len(values), above, min(start, len(values) / above))


def _tie(parts: np.ndarray, widths: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return, for each value, the probability that both sets offer it, and the gradient in `parts * widths`."""
    expected = np.outer(parts, widths)
    (ya, yb, yx), (za, zb, zx) = np.exp(-expected), -np.expm1(-expected)  # (71)
    return zx + yx * za * zb, yx * np.array([ya * zb, yb * za, ya + za * yb])


def most_likely_parts(
    left: np.ndarray, right: np.ndarray, tails: np.ndarray, sizes: tuple[float, float, float]
) -> np.ndarray:
    """Return the parts that maximise (68). `sizes` are finite, nonzero estimates for left, right and union."""
    from scipy.optimize import minimize

    m = len(left)
    touched = np.flatnonzero((left | right) > 0)
    left, right = left[touched], right[touched]
    greater, less, lower = left > right, left < right, np.minimum(left, right)
    unequal = [_histogram(values, tails) for values in (left[greater], right[less], left[less], right[greater])]
    counts, widths = (np.concatenate(column) for column in zip(*unequal, strict=True))
    causes = np.repeat(_CAUSES, [len(found) for found, _ in unequal], axis=0) * (widths / m)[:, None]
    ties, tie_widths = _histogram(left[left == right], tails)
    above = np.array([tails[values].sum() + (m - len(touched)) for values in (left, right, lower)]) / m

    # The unknowns are the parts' square roots. Unlike the paper's logarithms, they let a part reach 0.
    units = _units(sizes[0], sizes[1])

    def cost(roots: np.ndarray) -> tuple[float, np.ndarray]:
        parts = units * (roots * roots + 1e-30)
        expected = causes @ parts
        hit = -np.expm1(-expected)
        tie, slopes = _tie(parts, tie_widths / m)
        value = counts @ np.log(hit) + ties @ np.log(tie) - above @ parts
        gradient = (counts * np.exp(-expected) / hit) @ causes + slopes @ (ties * tie_widths / m / tie) - above
        return -value / len(touched), -2.0 * roots * units * gradient / len(touched)

    start = np.array([sizes[2] - sizes[1], sizes[2] - sizes[0], sizes[0] + sizes[1] - sizes[2]]) / units
    found = minimize(cost, np.sqrt(start.clip(0.01, 1.0)), jac=True, method="BFGS", options={"gtol": 1e-7})
    shares = found.x**2
    parts = units * np.where(shares < _NEGLIGIBLE, 0.0, shares)
    if not len(ties) and not (greater.any() and less.any()):
        # One sketch dominates the other, so every split of the smaller set is equally likely. Assume no overlap.
        parts = np.array([parts[0], parts[1], 0.0]) + parts[2] * np.array([less.any(), greater.any(), 0.0])
    return parts


def _units(left: float, right: float) -> np.ndarray:
    """Return the most that each part can be."""
    return np.array([left, right, min(left, right)])


def _information(rates: np.ndarray, tails: np.ndarray) -> np.ndarray:
    """Return one register's Fisher information about the parts' rates: the expected curvature of (65)."""
    above, widths = tails[1:], -np.diff(tails)
    a, b, x = rates
    clear = np.exp(-(a + b + x) * above)
    others = (
        clear * np.exp(-(b + x) * widths),
        clear * np.exp(-(a + x) * widths),
        np.exp(-(a + x) * above) * -np.expm1(-b * above),
        np.exp(-(b + x) * above) * -np.expm1(-a * above),
    )
    information = np.zeros((3, 3))
    for cause, chance in zip(_CAUSES, others, strict=True):
        expected = (cause @ rates) * widths
        information += np.outer(cause, cause) * (chance * widths**2 * np.exp(-expected) / -np.expm1(-expected)).sum()
    tie, slopes = _tie(rates, widths)
    weights = clear * widths**2
    da, db, dx = slopes @ weights
    cross = -np.exp(-(a + b + x) * widths) @ weights
    bend = np.array([[da, cross, da], [cross, db, db], [da, db, dx]])
    return information + (slopes * (weights / tie)) @ slopes.T + bend


def jaccard_error(parts: np.ndarray, tails: np.ndarray, registers: int) -> float:
    """Return the standard error of the ML Jaccard, by the delta method."""
    left, right = parts[0] + parts[2], parts[1] + parts[2]
    units = _units(left, right)
    # If the registers say nothing, the Jaccard is anywhere in the range that the sizes allow.
    highest = min(left, right) / max(left, right)
    unknown = highest**2 / 12.0 + (parts[2] / parts.sum() - highest / 2.0) ** 2
    # An empty part would give infinite information, and so no error. But a part smaller than one register's share of
    # the union may be there unseen, so each part is raised to that size.
    parts = np.maximum(parts, np.minimum(parts.sum() / registers, units))
    union, roots = parts.sum(), np.sqrt(units)
    gradient = (np.array([0.0, 0.0, 1.0]) - parts[2] / union) / union
    information = _information(parts / registers, tails) / registers * np.outer(roots, roots)
    variance = (gradient * roots) @ np.linalg.pinv(information) @ (gradient * roots)
    # The model treats the parts' sizes as Poisson variates. Real sizes are fixed, so remove that variance.
    variance -= parts @ gradient**2
    return math.sqrt(min(max(variance, 0.0), unknown))


def sum_rule_error(left: float, right: float, common: float, registers: int) -> float:
    """Return the standard error of the Jaccard that is estimated by inclusion-exclusion.

    This interpolates between the errors for small sets and for large ones. For small sets, the only error comes from
    a left-only element and a right-only element that fall in the same register.
    """
    union = left + right - common
    few = (left - common) * (right - common) / registers * ((left + right) / union**2) ** 2
    many = joint.sum_rule_error(left, right, common, registers) ** 2
    weight = 1.0 / (1.0 + 0.5 * union / registers)
    return math.sqrt(weight * few + (1.0 - weight) * many)
