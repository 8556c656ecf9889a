"""Weighted sets in one canonical form: ascending hashes, each once, with its largest weight."""

import numpy as np
from numpy import uint64

from lshindex.compiled.jit import kernel
from lshindex.compiled.machine import bit_length, float_bits, int64
from lshindex.hashing.functions import mix

LEAST_WEIGHT = 2.0**-20
GREATEST_WEIGHT = 2.0**30


@kernel
def sort_weighted(
    hashes: np.ndarray,
    weights: np.ndarray,
    starts: np.ndarray,
    elements: np.ndarray,
    kept: np.ndarray,
    space: np.ndarray,
) -> None:
    """Write the sets to `elements` and `kept`, without zeros, and update `starts`.

    Hashes are uniform, so a counting sort on their top bits leaves little for an insertion sort. `space` has
    twice as many items as the largest set, and four more.
    """
    start = starts[0]
    for row in range(len(starts) - 1):
        stop, first = starts[row + 1], starts[row]
        bits = bit_length(stop - start | 1)
        for bucket in range((1 << bits) + 1):
            space[bucket] = 0
        for i in range(start, stop):
            space[int64(hashes[i] >> uint64(64 - bits)) + 1] += 1
        for bucket in range(1 << bits):
            space[bucket + 1] += space[bucket]
        for i in range(start, stop):
            bucket = int64(hashes[i] >> uint64(64 - bits))
            elements[first + space[bucket]], kept[first + space[bucket]] = max(hashes[i], uint64(1)), weights[i]
            space[bucket] += 1
        end = first
        for i in range(first, first + stop - start):
            element, weight, at = elements[i], kept[i], end
            while at > first and elements[at - 1] > element:
                at -= 1
            if at > first and elements[at - 1] == element:
                kept[at - 1] = max(kept[at - 1], weight)
            elif weight > 0.0:
                for j in range(end, at, -1):
                    elements[j], kept[j] = elements[j - 1], kept[j - 1]
                elements[at], kept[at] = element, weight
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
