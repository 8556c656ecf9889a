"""The estimators of MinHash and ExpSketch, whose registers are minima of exponential variates.

The rate of each minimum is its set's size. Up to `jaccard_error`, equation numbers refer to Cohen, Katzir and
Yehezkel, "A Minimal Variance Estimator for the Cardinality of Big Data Set Intersection", unless marked as Ertl's.

From `Sample` on, they refer to Lemiesz, "Efficient framework for operating on data sketches", and the functions
estimate the weight of a set expression. A register's smallest value over all the sketches belongs to one element, drawn
by weight from their union. The sketches with that value are the ones that contain the element. So the expression can be
evaluated on the element itself. That counts what the paper's disjunctive normal form counts in (36), without its
exponentially many terms.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from lshindex.estimators.joint import share_error


class Minima(NamedTuple):
    """The sufficient statistics of two sketches, for the likelihood (4) and for their sizes."""

    left_first: int
    """The registers whose minimum comes from the left set alone."""
    right_first: int
    equal: int
    left_sum: float
    right_sum: float
    later_sum: float
    """The sum, over the registers, of the greater of the two minima."""
    earlier_sum: float
    """The sum of the lesser minima. It follows from the other three sums, but that difference can round to zero."""

    @property
    def registers(self) -> int:
        return self.left_first + self.right_first + self.equal

    @property
    def sizes(self) -> tuple[float, float, float]:
        """The left set, the right one and their union, by Ertl's (16)."""
        m = self.registers
        return m / self.left_sum, m / self.right_sum, m / self.earlier_sum


class Parts(NamedTuple):
    """The sizes of the three disjoint parts of a union."""

    only_left: float
    only_right: float
    common: float


def total(registers: np.ndarray) -> float:
    """Read unsigned integer registers as uniform numbers, convert them to exponential variates, and return the sum."""
    quantiles = (registers + 0.5) * 2.0 ** (-8 * registers.itemsize)
    return -float(np.log1p(-np.minimum(quantiles, 1.0 - 2.0**-53)).sum())


def summarise(left: np.ndarray, right: np.ndarray) -> Minima:
    counts = (int(np.count_nonzero(order(left, right))) for order in (np.less, np.greater, np.equal))
    return Minima._make((*counts, *map(total, (left, right, np.maximum(left, right), np.minimum(left, right)))))


def schemes(summary: Minima) -> tuple[float, float, float]:
    """Return the intersection by Schemes 1, 2 and 3 as published, which may lie outside what the sizes allow."""
    left, right, union = summary.sizes
    jaccard = summary.equal / summary.registers
    return left + right - union, jaccard * union, jaccard / (1.0 + jaccard) * (left + right)


def _own_part(first: int, second: int, minima: float, common: float) -> float:
    """Return the ML count x of elements in one set alone: the root of first / x + second / (x + common) = minima."""
    linear = first + second - minima * common
    root = math.sqrt(linear * linear + 4.0 * minima * first * common)
    return (linear + root) / (2.0 * minima) if linear >= 0.0 else 2.0 * first * common / (root - linear)


def _parts_at(summary: Minima, common: float) -> Parts:
    return Parts(
        _own_part(summary.left_first, summary.right_first, summary.left_sum, common),
        _own_part(summary.right_first, summary.left_first, summary.right_sum, common),
        common,
    )


def most_likely(summary: Minima) -> Parts:
    """Return the parts that maximise the likelihood (4).

    Algorithm 1 takes Newton's steps in three dimensions, which can leave the allowed range. But two of the parts
    follow from the third, and the likelihood is concave, so bisection finds the same maximum, even on a boundary.
    """
    if summary.equal == 0:
        return _parts_at(summary, 0.0)
    low, high = summary.equal / summary.later_sum, summary.registers / summary.later_sum
    while high - low > 1e-10 * high:
        only_left, only_right, common = _parts_at(summary, 0.5 * (low + high))
        slope = (
            summary.equal / common
            + summary.left_first / (only_right + common)
            + summary.right_first / (only_left + common)
        )
        low, high = (common, high) if slope > summary.later_sum else (low, common)
    return _parts_at(summary, high)


def jaccard_error(parts: Parts, registers: int) -> float:
    """Return the standard error of the ML estimate's Jaccard, from the Fisher information (9).

    A part smaller than one register's share may be there unseen. So the intersection gets a pseudocount of one
    register, and the other two parts share another, most of which goes to the smaller.
    """
    alpha, beta, n = np.array(parts) * (registers / sum(parts))
    rarer = beta / (alpha + beta) if alpha + beta > 0.0 else 0.5
    alpha, beta, n = shares = np.array([alpha + rarer, beta + (1.0 - rarer), n + 1.0]) / (registers + 2.0)
    left, right = np.array([1.0, 0.0, 1.0]) / (alpha + n), np.array([0.0, 1.0, 1.0]) / (beta + n)
    information = np.diag(1.0 / shares) + beta * np.outer(left, left) + alpha * np.outer(right, right)
    gradient = np.array([-n, -n, 1.0 - n])
    return math.sqrt(gradient @ np.linalg.solve(information, gradient) / registers)


class Sample(NamedTuple):
    """One element for each register, from the union of the sets in an expression."""

    minima: np.ndarray
    inside: np.ndarray
    """Whether the element is in the expression's set."""


def combine(operation: Callable[[np.ndarray, np.ndarray], np.ndarray], left: Sample, right: Sample) -> Sample:
    """Apply a boolean operation to two samples.

    In each register, the new element is the one with the lower minimum. It is in no set of a side with a higher one.
    """
    minima = np.minimum(left.minima, right.minima)
    return Sample(minima, operation(left.inside & (left.minima == minima), right.inside & (right.minima == minima)))


def total_weight(minima: np.ndarray) -> float:
    """Estimate a set's weight by (3). An empty set's registers are infinite, which gives 0."""
    return (len(minima) - 1) / float(minima.sum(dtype=np.float64))


def weight(sample: Sample) -> float:
    """Estimate the weight of an expression by (36)."""
    return float(sample.inside.mean()) * total_weight(sample.minima)


def weight_error(sample: Sample) -> float:
    """Return the standard error of `weight`, by (33). A set that no register sampled may still not be empty."""
    m, count = len(sample.minima), int(sample.inside.sum())
    variance = ((count / m) ** 2 + (m - 1) * share_error(count, m, 1.0) ** 2) / (m - 2)
    return total_weight(sample.minima) * math.sqrt(variance)
