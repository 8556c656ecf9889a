"""Tolerances from sampling distributions."""

from scipy import stats

SIGNIFICANCE = 1e-4
"""The chance that one comparison fails, under a random seed, although its law holds."""


def most_failures(trials: int, chance: float) -> int:
    """The most failures that independent trials explain, if each fails with this chance."""
    return int(stats.binom.isf(SIGNIFICANCE, trials, chance))


def rms_slack(trials: int) -> float:
    """The factor by which the RMS of normal deviations may fall short of their standard deviation."""
    return (trials / stats.chi2.ppf(SIGNIFICANCE, trials)) ** 0.5


def unseen_chance(trials: int) -> float:
    """The highest chance that an event may have, if it happened in none of the trials."""
    return 1 - SIGNIFICANCE ** (1 / trials)
