"""Weighted items to sketched sets."""

import numpy as np

from lshindex.batches.sets import Sets
from lshindex.compiled.scratch import Scratch
from lshindex.hashing.weights import bucket_count, sort_weighted, total_weights
from lshindex.sketches.levels import Shape
from lshindex.sketches.weighted_insert import insert_weighted_sets, space_length

_buckets = Scratch(np.int64)
_space = Scratch(np.float64)


def sketch_weighted(
    hashes: np.ndarray, weights: np.ndarray, starts: np.ndarray, shape: Shape, m: int, fixed: bool = False
) -> Sets:
    """Sketch sets of hashes with checked weights. A repeat has its larger weight. `starts` is overwritten.

    `fixed` promises that an element has the same weight in every set that these will be compared with.
    """
    count, longest = len(starts) - 1, int(np.diff(starts).max(initial=0))
    elements, kept = np.empty(len(hashes), np.uint64), np.empty(len(hashes), np.float64)
    sort_weighted(hashes, weights, starts, elements, kept, _buckets.get(bucket_count(longest)))
    sets = Sets(
        np.empty((count, m), np.uint16),
        np.empty(count, np.float64),
        np.empty(count, np.uint64),
        starts,
        elements[: starts[-1]],
        kept[: starts[-1]],
    )
    total_weights(elements, kept, starts, sets.sizes, sets.fingerprints)
    insert_weighted_sets(elements, kept, starts, shape, sets.registers, _space.get(space_length(m)), fixed)
    return sets
