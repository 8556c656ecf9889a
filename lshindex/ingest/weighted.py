"""Weighted items to sketched sets."""

import array
import itertools
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from lshindex.compiled.scratch import Scratch
from lshindex.errors import InvalidTypeError, InvalidValueError, brief
from lshindex.hashing.elements import Elements, collect
from lshindex.hashing.weights import sort_weighted, total_weights
from lshindex.ingest.sets import Sets
from lshindex.sketches.setsketch_insert import Shape
from lshindex.sketches.weighted_insert import GREATEST_WEIGHT, LEAST_WEIGHT, insert_weighted_sets, space_length

_buckets = Scratch(np.int64)
_space = Scratch(np.float64)


class Weighted(NamedTuple):
    """One mapping, in hand."""

    elements: Elements
    weights: np.ndarray


def collect_weighted(mapping: Mapping[Any, Any]) -> Weighted:
    try:
        weights = np.frombuffer(array.array("d", list(mapping.values())), np.float64)
    except (TypeError, ValueError, OverflowError):
        element, weight = next(pair for pair in mapping.items() if not _is_number(pair[1]))
        if isinstance(weight, int):
            raise _out_of_range(element, weight) from None
        raise InvalidTypeError(f"The weight of {brief(element)} is {brief(weight)}, not a number.") from None
    return Weighted(collect(list(mapping)), checked(weights, lambda i: next(itertools.islice(mapping, i, None))))


def _is_number(value: Any) -> bool:
    try:
        array.array("d", [value])
    except (TypeError, ValueError, OverflowError):
        return False
    return True


def checked(weights: np.ndarray, element_at: Callable[[int], Any]) -> np.ndarray:
    """The weights as float64, if each is zero or in range."""
    if weights.dtype.kind not in "biuf":
        raise InvalidTypeError(f"Weights must be real numbers, not {weights.dtype}.")
    weights = weights.astype(np.float64)
    allowed = ((weights >= LEAST_WEIGHT) & (weights <= GREATEST_WEIGHT)) | (weights == 0.0)
    if not allowed.all():
        position = int(allowed.argmin())
        raise _out_of_range(element_at(position), float(weights[position]))
    return weights


def _out_of_range(element: Any, weight: float) -> InvalidValueError:
    fault = (
        "NaN" if weight != weight else "negative" if weight < 0 else "infinite" if weight == np.inf else "out of range"
    )
    return InvalidValueError(
        f"The weight of {brief(element)} is {fault}: {brief(weight)}. "
        "A weight must be from 1e-6 to 1e9, or 0 for an absent element. Scale or drop the others."
    )


def sketch_weighted(hashes: np.ndarray, weights: np.ndarray, starts: np.ndarray, shape: Shape, m: int) -> Sets:
    """Sketch sets of hashes with checked weights. A repeat has its larger weight. `starts` is overwritten."""
    count, longest = len(starts) - 1, int(np.diff(starts).max(initial=0))
    elements, kept = np.empty(len(hashes), np.uint64), np.empty(len(hashes), np.float64)
    sort_weighted(hashes, weights, starts, elements, kept, _buckets.get(2 * longest + 4))
    sets = Sets(
        np.empty((count, m), np.uint16),
        np.empty(count, np.float64),
        np.empty(count, np.uint64),
        starts,
        elements[: starts[-1]],
        kept[: starts[-1]],
    )
    total_weights(elements, kept, starts, sets.sizes, sets.fingerprints)
    insert_weighted_sets(elements, kept, starts, shape, sets.registers, _space.get(space_length(m)))
    return sets
