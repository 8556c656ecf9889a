"""Scores in bins, one of whose edges is the threshold."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from lshindex.duplicates.near_misses import NearMisses
from lshindex.results import Duplicate

WIDTH = 0.025
"""Of a bin. At the default threshold that makes 21 bins, which fit across the page with their labels."""


class Bin(NamedTuple):
    """The scores from `low` to just under `high`. The last bin holds those of exactly 1."""

    low: float
    high: float
    records: int
    dropped: bool
    estimated: bool
    at_least: int
    """The records in this bin and all higher ones: about as many as a threshold of `low` would drop."""


def histogram(duplicates: Sequence[Duplicate], misses: NearMisses, threshold: float) -> list[Bin]:
    """Count every dropped record, and scale the sampled near misses up to all the kept ones."""
    below = math.ceil(round((threshold - misses.floor) / WIDTH, 6))
    above = math.ceil(round((1 - threshold) / WIDTH, 6))
    lows = [max(round(threshold + step * WIDTH, 9), misses.floor) for step in range(-below, above)] + [1.0]
    lows[below] = threshold
    scale = misses.population / max(misses.sampled, 1)
    counts = np.rint(_count(misses.pairs, lows) * scale).astype(int) + _count(duplicates, lows)
    totals = counts[::-1].cumsum()[::-1]
    return [
        Bin(low, high, int(counts[i]), i >= below, i < below and scale > 1, int(totals[i]))
        for i, (low, high) in enumerate(zip(lows, [*lows[1:], 1.0], strict=True))
    ]


def _count(pairs: Sequence[Duplicate], lows: list[float]) -> np.ndarray:
    scores = np.fromiter((pair.score for pair in pairs), float, len(pairs))
    return np.bincount(np.searchsorted(lows, scores, "right") - 1, minlength=len(lows))
