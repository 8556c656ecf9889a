"""The similarity measures. Each is a function of two sets' sizes, `query` and `stored`, and of their intersection."""

import math

from lshindex.compiled.jit import inlined

MEASURES = ("jaccard", "cosine", "containment", "coverage")
JACCARD, COSINE, CONTAINMENT, COVERAGE = range(4)
MIRRORED = {"containment": "coverage", "coverage": "containment"}
"""The asymmetric measures, and what each becomes when the two sets are swapped."""
ROUNDING = 2.0**-22
"""An upper bound on the relative rounding error of a score.

A set has under 2^28 weights, and each addition is off by at most 2^-53, so a total is off by under 2^-25. Jaccard uses
three totals, which makes the error up to four times as large. This constant doubles that for safety.
"""


@inlined
def denominator(measure: int, common: float, query: float, stored: float) -> float:
    """Return the score's denominator. A score must take only one division, so that 3/5 reaches a threshold of 0.6.

    The square root rounds a cosine a second time, so a reported cosine must come from `estimators.overlap.cosine`.
    """
    if measure == JACCARD:
        return query + stored - common
    if measure == COSINE:
        return math.sqrt(query * stored)
    return query if measure == CONTAINMENT else stored


@inlined
def needed_intersection(measure: int, score: float, query: float, stored: float) -> float:
    """Return the intersection that gives a score, lowered slightly so that rounding never loses a result."""
    if measure == JACCARD:
        return (query + stored) * (score / (1.0 + score) * (1.0 - ROUNDING))
    return denominator(measure, 0.0, query, stored) * score * (1.0 - ROUNDING)


@inlined
def needed_jaccard(measure: int, score: float, query: float, stored: float) -> float:
    """Convert a score to the Jaccard that sets of these sizes would have."""
    if measure == JACCARD:
        return score
    common = min(needed_intersection(measure, score, query, stored), query, stored)
    return common / (query + stored - common)


@inlined
def least_jaccard(measure: int, score: float) -> float:
    """Return the lowest Jaccard that sets of any sizes can have at this score."""
    return score if measure == JACCARD else score * score if measure == COSINE else 0.0
