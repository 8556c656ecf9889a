"""Cohen, Katzir and Yehezkel's variances of the intersection, as m Var(estimate / n), beside their formulas.

Their sets have |A| = 10^6, |B| = f |A| and n = alpha |A|. Ours have |A| = 100: a minimum is exactly exponential
at any size, so the relative errors have the same distribution.
"""

import math
from collections.abc import Iterator

import numpy as np

from lshindex.estimators import minima
from lshindex.sketches import MinHash

REGISTERS, TRIALS, LEFT = 1000, 4000, 100
CASES = [(1, 0.1), (1, 0.5), (1, 0.9), (5, 0.5), (10, 0.9)]


def cramer_rao(parts: minima.Parts, registers: int) -> float:
    """Return the least variance of an unbiased estimate of the intersection (Corollary 2)."""
    alpha, beta, n = parts
    left, right = (alpha + n) ** 2 + alpha * beta, (beta + n) ** 2 + alpha * beta
    return n * sum(parts) / registers * left * right / (n * (alpha * left + beta * right) + left * right)


def published_variances(a: int, b: int, n: int) -> list[float]:
    """Corollary 2, and Theorems 3 to 5, for one register."""
    alpha, beta, u = a - n, b - n, a + b - n
    left, right = a * a + alpha * beta, b * b + alpha * beta
    z = alpha * n * left + beta * n * right + left * right
    return [
        cramer_rao(minima.Parts(alpha, beta, n), 1) / n**2,
        (u * u - a * a - b * b) / n**2 - 2 * a * b / (u * n) + 2 * u * (a * a * right + b * b * left) / (z * n),
        u / n,
        1 + 2 * a * b / (u * (a + b)) + (alpha + beta) * u * u / (n * (a + b) ** 2),
    ]


def derived_variances(a: int, b: int, n: int) -> dict[int, float]:
    """Schemes 1 and 3 by the delta method, which differs from Theorems 3 and 5 in three places.

    The estimates of a and u have the covariance a^2 / m, not that of Lemma 8. Those of a and the Jaccard are not
    independent: their covariance is n a (u - a) / (m u^2). And the share that a + b adds is Lemma 6's variance
    over (a + b)^2, which is at most 1, where Theorem 5 has more than 1.
    """
    u = a + b - n
    from_sizes = (a * a + b * b + 2 * a * b * n / u) / (a + b) ** 2
    from_jaccard = (u - n) * u * u / (n * (a + b) ** 2)
    from_both = 2 * (a * (u - a) + b * (u - b)) / (a + b) ** 2
    return {1: (u * u - a * a - b * b + 2 * a * b * n / u) / n**2, 3: from_sizes + from_jaccard + from_both}


def estimates(a: int, b: int, n: int, seed: int) -> tuple[float, ...]:
    sets = np.arange(a), np.arange(a - n, a - n + b)
    summary = minima.summarise(*(MinHash(each, registers=REGISTERS, seed=seed).values for each in sets))
    return minima.most_likely(summary).common, *minima.schemes(summary)


def rows() -> Iterator[tuple[str, float, float, float]]:
    for number, (f, alpha) in enumerate(CASES):
        case, sizes = f"f = {f}, alpha = {alpha}", (LEFT, f * LEFT, round(alpha * LEFT))
        found = np.array([estimates(*sizes, number * TRIALS + trial) for trial in range(TRIALS)]) / sizes[2]
        squares = REGISTERS * np.square(found - found.mean(axis=0))
        ours, errors = squares.mean(axis=0), squares.std(axis=0) / math.sqrt(TRIALS)
        published, derived = published_variances(*sizes), derived_variances(*sizes)
        yield f"{case}: ML, beside the Cramér-Rao bound", published[0], ours[0], errors[0]
        for scheme in (1, 2, 3):
            ours_is = f" (we derive {derived[scheme]:.4g})" if scheme in derived else ""
            what = f"{case}: Scheme {scheme}, beside Theorem {scheme + 2}{ours_is}"
            yield what, published[scheme], ours[scheme], errors[scheme]
