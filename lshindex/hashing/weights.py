"""Weighted sets in one canonical form: ascending hashes, each once, with its largest weight."""

import numpy as np
from numpy import uint64

from lshindex.compiled.jit import kernel
from lshindex.compiled.machine import bit_length, float_bits, int64
from lshindex.hashing.functions import mix

LEAST_WEIGHT = 2.0**-20
GREATEST_WEIGHT = 2.0**30
"""The powers of two just outside the weights that are allowed, which are from 1e-6 to 1e9."""


def bucket_count(elements: int) -> int:
    """Enough for the least power of two above a set's size, which is 2 at least, and one more."""
    return 2 * elements + 4


@kernel
def sort_weighted(
    hashes: np.ndarray,
    weights: np.ndarray,
    starts: np.ndarray,
    elements: np.ndarray,
    kept_weights: np.ndarray,
    buckets: np.ndarray,
) -> None:
    """Write the sets to `elements` and `kept_weights`, without those that weigh 0, and update `starts`.

    Hashes are uniform, so a counting sort on their top bits leaves little for an insertion sort. `buckets` is int64
    working space, of `bucket_count` items for the largest set.
    """
    start = starts[0]
    for row in range(len(starts) - 1):
        stop, first = starts[row + 1], starts[row]
        # The counting sort: count each bucket, add up where each starts, and move the elements there.
        bits = bit_length(stop - start | 1)
        for bucket in range((1 << bits) + 1):
            buckets[bucket] = 0
        for i in range(start, stop):
            buckets[int64(hashes[i] >> uint64(64 - bits)) + 1] += 1
        for bucket in range(1 << bits):
            buckets[bucket + 1] += buckets[bucket]
        for i in range(start, stop):
            bucket = int64(hashes[i] >> uint64(64 - bits))
            place = first + buckets[bucket]
            elements[place], kept_weights[place] = max(hashes[i], uint64(1)), weights[i]  # 0 marks a table's empty slot
            buckets[bucket] += 1
        # The insertion sort, which also drops repeats and zeros. The elements from `first` to `end` are in order.
        end = first
        for i in range(first, first + stop - start):
            element, weight, at = elements[i], kept_weights[i], end
            while at > first and elements[at - 1] > element:
                at -= 1
            if at > first and elements[at - 1] == element:
                kept_weights[at - 1] = max(kept_weights[at - 1], weight)
            elif weight > 0.0:
                for j in range(end, at, -1):
                    elements[j], kept_weights[j] = elements[j - 1], kept_weights[j - 1]
                elements[at], kept_weights[at] = element, weight
                end += 1
        start, starts[row + 1] = stop, end


@kernel
def total_weights(
    elements: np.ndarray, weights: np.ndarray, starts: np.ndarray, sizes: np.ndarray, fingerprints: np.ndarray
) -> None:
    """Sum each set in the order of its hashes, so that equal sets have equal totals to the last bit."""
    for row in range(len(sizes)):
        total, fingerprint = 0.0, uint64(0)
        for i in range(starts[row], starts[row + 1]):
            total += weights[i]
            fingerprint += mix(elements[i] + uint64(float_bits(weights[i])))
        sizes[row], fingerprints[row] = total, max(fingerprint, uint64(1))
