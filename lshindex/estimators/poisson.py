"""ML estimators for sketches that send each element to one register, under the Poisson model.

They follow section 5 of Ertl, "New cardinality estimation algorithms for HyperLogLog sketches", with its 2^-k
replaced by `tails[k]`: the chance that an element offers its register more than k. That falls from 1 to 0.
The three `parts` are the sizes of the left set alone, the right alone, and both (a, b and x in the paper).
"""

import math

import numpy as np

from lshindex.estimators import cardinality, joint

# The parts that can have set a register that is the greater (left, then right), or the less (left, then right).
_CAUSES = np.array([[1.0, 0.0, 0.0], [0.0, 1.0, 0.0], [1.0, 0.0, 1.0], [0.0, 1.0, 1.0]])
_NEGLIGIBLE = 1e-10
"""The minimiser only approaches an empty part, so a share under this is taken to be 0."""


def _histogram(values: np.ndarray, tails: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each value above 0 that occurs: how often, and the chance that an element offers it."""
    levels, counts = np.unique(values[values > 0], return_counts=True)
    return counts, tails[levels - 1] - tails[levels]


def most_likely_size(values: np.ndarray, tails: np.ndarray, start: float) -> float:
    """The ML size of one set, from a rough one."""
    above = float(tails[values].mean())
    if start == 0.0 or above == 0.0:
        return start
    counts, widths = _histogram(values, tails)
    return cardinality.likeliest_size(counts, widths / len(values), above, min(start, len(values) / above))


def _tie(parts: np.ndarray, widths: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The chance that both sets offer a register some value, and its gradient in `parts * widths`."""
    expected = np.outer(parts, widths)
    (ya, yb, yx), (za, zb, zx) = np.exp(-expected), -np.expm1(-expected)  # (71)
    return zx + yx * za * zb, yx * np.array([ya * zb, yb * za, ya + za * yb])


def most_likely_parts(
    left: np.ndarray, right: np.ndarray, tails: np.ndarray, sizes: tuple[float, float, float]
) -> np.ndarray:
    """Maximise (68). `sizes` are rough ones of the left set, the right and the union: finite, and not 0."""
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

    # The unknowns are the parts' roots. Unlike the paper's logarithms, they reach a part of 0 as an ordinary optimum.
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
        # One sketch hides the other, and any split of the smaller set is as likely. Nothing shows an overlap.
        parts = np.array([parts[0], parts[1], 0.0]) + parts[2] * np.array([less.any(), greater.any(), 0.0])
    return parts


def _units(left: float, right: float) -> np.ndarray:
    """The most that each part can be."""
    return np.array([left, right, min(left, right)])


def _information(rates: np.ndarray, tails: np.ndarray) -> np.ndarray:
    """One register's Fisher information about the parts' rates: the expected curvature of (65)."""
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
    """The standard error of the ML Jaccard, by the delta method."""
    left, right = parts[0] + parts[2], parts[1] + parts[2]
    units = _units(left, right)
    # If the registers say nothing, the Jaccard is anywhere in the range that the sizes allow.
    highest = min(left, right) / max(left, right)
    unknown = highest**2 / 12.0 + (parts[2] / parts.sum() - highest / 2.0) ** 2
    # The information is infinite at a part of 0, though less than one register's share of the union would go unseen.
    parts = np.maximum(parts, np.minimum(parts.sum() / registers, units))
    union, roots = parts.sum(), np.sqrt(units)
    gradient = (np.array([0.0, 0.0, 1.0]) - parts[2] / union) / union
    information = _information(parts / registers, tails) / registers * np.outer(roots, roots)
    variance = (gradient * roots) @ np.linalg.pinv(information) @ (gradient * roots)
    # In the model the sizes are themselves Poisson variates, and a real set's is fixed.
    variance -= parts @ gradient**2
    return math.sqrt(min(max(variance, 0.0), unknown))


def sum_rule_error(left: float, right: float, common: float, registers: int) -> float:
    """The standard error of the Jaccard by inclusion-exclusion, between its limits for few and for many elements.

    With few, the only error is that an element of the left set alone shares a register with one of the right.
    """
    union = left + right - common
    few = (left - common) * (right - common) / registers * ((left + right) / union**2) ** 2
    many = joint.sum_rule_error(left, right, common, registers) ** 2
    weight = 1.0 / (1.0 + 0.5 * union / registers)
    return math.sqrt(weight * few + (1.0 - weight) * many)
