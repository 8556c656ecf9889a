"""The weight of any expression over ExpSketches (Lemiesz, "Efficient framework for operating on data sketches").

A register's smallest value over all the sketches belongs to one element, drawn by weight from their union, and the
sketches that have that value are those that hold the element. So an expression can be tested on the element itself.
That counts what the paper's disjunctive normal form counts in (36), without its exponentially many terms.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from lshindex.estimators.joint import share_error


class Sample(NamedTuple):
    """One element for each register, from the union of the sets in an expression."""

    minima: np.ndarray
    inside: np.ndarray
    """Whether the element is in the expression's set."""


def combine(operation: Callable[[np.ndarray, np.ndarray], np.ndarray], left: Sample, right: Sample) -> Sample:
    """Apply an operation on truth values. An element that beats a side's own is in none of that side's sets."""
    minima = np.minimum(left.minima, right.minima)
    return Sample(minima, operation(left.inside & (left.minima == minima), right.inside & (right.minima == minima)))


def total_weight(minima: np.ndarray) -> float:
    """Estimator (3). An empty set's registers are infinite, which gives 0."""
    return (len(minima) - 1) / float(minima.sum(dtype=np.float64))


def weight(sample: Sample) -> float:
    """Estimator (36)."""
    return float(sample.inside.mean()) * total_weight(sample.minima)


def weight_error(sample: Sample) -> float:
    """The standard error of `weight`, by (33). A set that no register sampled may still not be empty."""
    m, count = len(sample.minima), int(sample.inside.sum())
    variance = ((count / m) ** 2 + (m - 1) * share_error(count, m, 1.0) ** 2) / (m - 2)
    return total_weight(sample.minima) * math.sqrt(variance)
