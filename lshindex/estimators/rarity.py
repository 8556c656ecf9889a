"""How much an element counts for, given how many records hold it: its inverse document frequency, squared."""

import numpy as np

from lshindex.compiled.jit import kernel
from lshindex.compiled.logarithms import log1p


def rarity_weights(frequencies: np.ndarray, records: int) -> np.ndarray:
    """The weight ln((N + 1) / df)² for each of some frequencies df, from 1 to N, the same on every machine.

    N is `records`: those of all sides together, without the empty ones. An element's frequency is how many of them
    hold it. Every weight is above 0, although that of an element in every record is only about 1 / N².

    The logarithm is the element's entry in a binary TF-IDF vector. So the total weight of two sets' common elements is
    the dot product of their vectors, and a set's own total is the square of its vector's length.
    """
    weights = np.array(frequencies, np.float64, order="C")
    _weigh(weights.reshape(-1), float(records))
    return weights


@kernel
def _weigh(values: np.ndarray, records: float) -> None:
    """Replace each frequency with its weight. The ratio is taken less 1, so it keeps its digits when df is near N."""
    for i in range(len(values)):
        logarithm = log1p((records + 1.0 - values[i]) / values[i])
        values[i] = logarithm * logarithm
