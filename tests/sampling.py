"""Tolerances from sampling distributions. Each check would fail by chance about once in 16,000 seeds."""

import numpy as np

SIGMAS = 4


def rms(errors):
    return float(np.sqrt(np.mean(np.square(errors))))


def assert_rmse_matches(errors, published, published_trials=None, rounding=0.0):
    """Compare an RMSE with one that is exact, or that was itself measured in `published_trials`."""
    squares = np.square(errors)
    relative = squares.std() / (2 * squares.mean())  # of the RMSE, for one trial
    allowed = SIGMAS * relative * np.sqrt(1 / len(squares) + (1 / published_trials if published_trials else 0))
    assert abs(rms(errors) - published) <= allowed * published + rounding, (rms(errors), published)
