"""One of our figures beside a published one."""

import math
from typing import Any

import numpy as np

Row = tuple[str, float, float, float]
"""What it is, the published figure or NaN, ours, and the standard error of the difference."""


def rmse_row(
    what: str, published: float, errors: Any, published_trials: float = math.inf, rounding: float = 0.0
) -> Row:
    """A published RMSE has a sampling error of its own if it was measured, and may have been rounded."""
    squares = np.square(errors)
    variance = squares.var() / (4 * squares.mean()) * (1 / len(squares) + 1 / published_trials)
    return what, published, math.sqrt(squares.mean()), math.sqrt(variance + rounding**2 / 12)
