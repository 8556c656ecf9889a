"""FastSketchLSH: the fast similarity sketch, with banded LSH.

It holds a hash in eight bytes. Four would estimate as well, so it gets as many hashes as the other peers.
"""

from collections.abc import Iterable

import numpy as np
from FastSketchLSH import LSH, FastSimilaritySketch, estimate_jaccard
from numpy.typing import NDArray

from benchmarks.peers import HASHES

NAME = "FastSketchLSH"
# The bands must divide the signature.
BANDS = (8, 16, 32, 64)


def sketch(sets: list[list[bytes]], seed: int) -> NDArray[np.uint64]:
    return FastSimilaritySketch(size=HASHES, seed=seed).batch(sets)


def estimate(left: NDArray[np.uint64], right: NDArray[np.uint64]) -> float:
    return estimate_jaccard(left, right)


def candidates(sketches: NDArray[np.uint64], bands: int) -> Iterable[list[int]]:
    """For each row, the rows that share a band with it."""
    index = LSH(num_perm=HASHES, num_bands=bands)
    index.insert(sketches)
    return index.query(sketches)
