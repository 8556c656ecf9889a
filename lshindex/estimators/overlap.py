"""The scores of two sets, from their sizes and their intersection.

Each score is rounded only once, so two scores that are mathematically equal are equal floats.

A ratio of whole numbers is one division, so it rounds once. A cosine is not: 3 / sqrt(54) and 1 / sqrt(6) are the same
number, but the root and the division each round, and the results differ in the last bit. So the steps are done here in
double-double arithmetic, which keeps about 104 bits, and only the result is rounded to a float's 53.
"""

import math

from lshindex.compiled.jit import inlined, subkernel
from lshindex.results import Overlap

NO_OVERLAP = Overlap(*[0.0] * len(Overlap._fields))


def overlap(left: float, right: float, common: float, error: float) -> Overlap:
    """Derive every score from the two sizes and the intersection. `error` is the Jaccard's standard error."""
    union = left + right - common
    if left == 0.0 or right == 0.0:
        return NO_OVERLAP._replace(union=union, only_left=left, only_right=right)
    return Overlap(
        jaccard=common / union,
        error=error,
        intersection=common,
        union=union,
        only_left=left - common,
        only_right=right - common,
        cosine=cosine(common, left, right),
        containment=common / left,
        coverage=common / right,
    )


def overlap_of_counts(greater: float, less: float, equal: float, union: float, error: float) -> Overlap:
    """Divide a union's size among its three parts, in proportion to the greater, less and equal registers."""
    shares = overlap(equal + greater, equal + less, equal, error)
    unit = union / (greater + less + equal)
    return shares._replace(intersection=equal * unit, union=union, only_left=greater * unit, only_right=less * unit)


Wide = tuple[float, float]
"""A double-double number: a float, and the rounding error that must be added to it."""

_SPLITTER = 2.0**27 + 1.0
"""Multiplying by this splits a float's 53 bits into two halves."""


@inlined
def add(total: Wide, term: float) -> Wide:
    """Add a term that is not negative, by one step of Neumaier's compensated sum."""
    rounded = total[0] + term
    return rounded, total[1] + (max(total[0], term) - rounded + min(total[0], term))


@inlined
def _halves(number: float) -> Wide:
    """Split a float by Dekker's method into two parts, so short that their products are exact."""
    scaled = _SPLITTER * number
    high = scaled - (scaled - number)
    return high, number - high


@inlined
def _multiply(left: float, right: float) -> Wide:
    """Multiply exactly, by Dekker's method."""
    (a, b), (c, d), product = _halves(left), _halves(right), left * right
    return product, a * c - product + a * d + b * c + b * d


@inlined
def _divide(top: Wide, bottom: Wide) -> Wide:
    rounded = top[0] / bottom[0]
    product, lost = _multiply(rounded, bottom[0])
    return rounded, (top[0] - product - lost + top[1] - rounded * bottom[1]) / bottom[0]


@inlined
def ratio(top: Wide, bottom: Wide) -> float:
    rounded, lost = _divide(top, bottom)
    return rounded + lost


@subkernel
def wide_cosine(common: Wide, left: Wide, right: Wide) -> float:
    """Return the float nearest to common / sqrt(left * right). Swapping `left` and `right` changes no bit."""
    (a, a_lost), (b, b_lost) = _divide(common, left), _divide(common, right)
    square, lost = _multiply(a, b)
    if square <= 0.0:
        return 0.0
    root = math.sqrt(square)
    back, back_lost = _multiply(root, root)
    shortfall = (square - back) + (lost - back_lost) + (a * b_lost + b * a_lost)
    return root + shortfall / (2.0 * root)  # one step of Newton's method


@inlined
def cosine(common: float, left: float, right: float) -> float:
    """Return the cosine of two sets that are not empty, from their intersection and their sizes."""
    return wide_cosine((common, 0.0), (left, 0.0), (right, 0.0))
