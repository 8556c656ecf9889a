"""Sizes and overlaps from MaxLogHash's registers.

The paper is Wang et al., "A Memory-Efficient Sketch Method for Estimating High Similarities in Streaming Sets". A
level is the paper's log-rank plus 1, or 0 in an empty register. An element reaches a register with the chance `reach`:
1 in MaxLogHash, and 1/k in MaxLogOPH.
"""

import math

import numpy as np

ALPHA = 0.5 / math.log(2.0)
"""The limit of `lone_chance` for large sets: the paper's 0.7213."""

_HALVINGS = 0.5 ** np.arange(128.0)
"""For each level, the chance that an element's own is higher. The sums over levels stop where that is 2^-127."""


def _log_chance_below(reach: float) -> np.ndarray:
    """For each level, the log of the chance that one element leaves a register no higher. Never is -700."""
    with np.errstate(divide="ignore"):
        return np.maximum(np.log1p(-reach * _HALVINGS), -700.0)


def lone_chance(size: float, reach: float) -> float:
    """The chance that one element alone has the top rank in a register that is not empty: alpha_n of Theorem 1."""
    below = _log_chance_below(reach)
    lone = size * reach * float((0.5 * _HALVINGS * np.exp((size - 1.0) * below)).sum())
    return min(1.0, lone / -math.expm1(size * below[0]))


def most_likely_size(levels: np.ndarray, top: int, reach: float) -> float:
    """The size that maximises the likelihood of the levels. It is no Poisson limit, so it holds for tiny sets."""
    from scipy.optimize import brentq

    counts = np.bincount(levels, minlength=top + 1)
    if counts[0] == len(levels) or counts[top] == len(levels):
        return 0.0 if counts[0] else math.inf
    below = np.append(_log_chance_below(reach)[:top], 0.0)
    # A register at level k has the chance exp(size * below[k]) * (1 - exp(-size * widths[k - 1])).
    widths, slope = np.diff(below), float(counts @ below)

    def gradient(log_size: float) -> float:
        x = math.exp(log_size) * widths
        return float(counts[1:] @ (x * np.exp(-x) / -np.expm1(-x))) + math.exp(log_size) * slope

    return max(1.0, math.exp(brentq(gradient, -30.0, 70.0, xtol=1e-9)))


def jaccard_error(differing: float, filled: float, alpha: float, sampled_share: float) -> float:
    """The standard error of 1 - differing / (filled * alpha), by Theorem 2, with one more of each outcome.

    MaxLogOPH samples the union without replacement, so the `sampled_share` of it that won a register adds no variance.
    """
    lone = filled * alpha
    distance = min(1.0, (differing + 1.0 - sampled_share) / (lone + 2.0 * (1.0 - sampled_share)))
    return math.sqrt(distance * ((1.0 - distance) * (1.0 - sampled_share) + distance * (1.0 - alpha)) / lone)
