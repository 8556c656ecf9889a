"""Exact Jaccard by sparse matrix product. Elements are numbered, not hashed, so nothing can collide."""

from collections.abc import Iterator, Sequence

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array

# A product can be dense, so only this many of its rows exist at a time.
BLOCK = 128


def incidence(sets: list[list[bytes]]) -> csr_array:
    """Make the matrix with one row a set and one column an element. No set may repeat an element."""
    numbers: dict[bytes, int] = {}
    columns = [numbers.setdefault(element, len(numbers)) for elements in sets for element in elements]
    offsets = np.cumsum([0, *map(len, sets)])
    return csr_array((np.ones(len(columns), np.int32), columns, offsets))


def jaccard_rows(sets: list[list[bytes]], queries: Sequence[int]) -> Iterator[NDArray[np.float64]]:
    """Yield each query row's Jaccard with every row. Its own is set to 0, as it is never an answer."""
    matrix = incidence(sets)
    transposed = matrix.T.tocsr()
    sizes = np.diff(matrix.indptr)
    for start in range(0, len(queries), BLOCK):
        block = list(queries[start : start + BLOCK])
        for query, shared in zip(block, (matrix[block] @ transposed).toarray(), strict=True):
            shared[query] = 0
            yield shared / (sizes[query] + sizes - shared)


def true_pairs(sets: list[list[bytes]], threshold: float) -> dict[tuple[int, int], float]:
    """Give the Jaccard of every pair of rows that reaches the threshold, the lower row first."""
    return {
        (left, right): float(scores[right])
        for left, scores in enumerate(jaccard_rows(sets, range(len(sets))))
        for right in np.flatnonzero(scores >= threshold).tolist()
        if left < right
    }
