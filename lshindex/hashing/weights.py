"""Weighted sets: the checks on weights, and the kernels that put a set in its canonical form.

In that form the hashes ascend, and each occurs once, with its largest weight.
"""

import array
from collections.abc import Callable, ItemsView, Mapping
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
from numpy import uint64

from lshindex.compiled.jit import kernel
from lshindex.compiled.machine import bit_length, float_bits, int64
from lshindex.compiled.types import Array, Out
from lshindex.errors import InvalidTypeError, InvalidValueError, brief, warn_caller
from lshindex.hashing.elements import Elements, collect
from lshindex.hashing.functions import mix
from lshindex.messages import Message

LEAST_WEIGHT = 2.0**-20
GREATEST_WEIGHT = 2.0**30
"""The powers of two just outside the weights that are allowed, which are from 1e-6 to 1e9."""


class Weighted(NamedTuple):
    """A copy of one mapping's elements and weights."""

    elements: Elements
    weights: np.ndarray


def refuse_labelled_numbers(item: Any) -> None:
    """Refuse a pandas Series of numbers that has its own index, such as the result of `value_counts`.

    The numbers could be weights or elements, and a wrong guess would go unnoticed.
    """
    series = type(item).__name__ == "Series" and hasattr(item, "index")
    if series and item.dtype.kind in "iuf" and type(item.index).__name__ != "RangeIndex":
        raise InvalidTypeError(
            "A Series of numbers could be weights or elements. "
            "Give series.to_dict() if they are the weights of its labels, or series.to_numpy() if they are elements."
        )


def collect_unweighted(item: Any) -> Elements:
    """Collect an item that has no weights, for a weighted index."""
    refuse_labelled_numbers(item)
    elements = collect(item)
    warn_of_pairs(item, elements)
    return elements


def warn_of_pairs(item: Any, elements: Any) -> None:
    """Warn if an item's elements, which must not be lazy, look like elements paired with their weights."""
    # Pairs of integers are common as elements, so the warning is given only if they come straight from a mapping.
    element_types = object if isinstance(item, ItemsView) else str | bytes | tuple
    if len(elements) and all(_is_counted(element, element_types) for element in elements):
        warn_caller(
            "An item is made of (element, number) pairs, and each pair is taken as one element with the weight 1. "
            "If the numbers are weights, give a mapping: the Counter itself, or dict(pairs).",
            UserWarning,
        )


def _is_counted(element: Any, element_types: Any) -> bool:
    pair = isinstance(element, tuple) and len(element) == 2
    return pair and isinstance(element[0], element_types) and isinstance(element[1], Real)


def collect_weighted(mapping: Mapping[Any, Any]) -> Weighted:
    return weigh(list(mapping), list(mapping.values()))


def weigh(elements: list[Any], numbers: list[Any]) -> Weighted:
    """Pair elements with their weights, which are checked."""
    try:
        weights = np.frombuffer(array.array("d", numbers), np.float64)
    except (TypeError, ValueError, OverflowError):
        element, weight = next(pair for pair in zip(elements, numbers, strict=True) if not _is_number(pair[1]))
        if isinstance(weight, int):
            raise _out_of_range(element, weight) from None
        raise InvalidTypeError(f"The weight of {brief(element)} is {brief(weight)}, not a number.") from None
    return Weighted(collect(elements), checked(weights, elements.__getitem__))


def _is_number(value: Any) -> bool:
    try:
        array.array("d", [value])
    except (TypeError, ValueError, OverflowError):
        return False
    return True


def checked(weights: np.ndarray, element_at: Callable[[int], Any]) -> np.ndarray:
    """Return the weights as float64, if each is zero or in range."""
    if weights.dtype.kind not in "biuf":
        raise InvalidTypeError(f"Weights must be real numbers, not {weights.dtype}.")
    weights = weights.astype(np.float64)
    allowed = ((weights >= LEAST_WEIGHT) & (weights <= GREATEST_WEIGHT)) | (weights == 0.0)
    if not allowed.all():
        position = int(allowed.argmin())
        raise _out_of_range(element_at(position), float(weights[position]))
    return weights


def _out_of_range(element: Any, weight: float) -> InvalidValueError:
    problem = (
        "NaN" if weight != weight else "negative" if weight < 0 else "infinite" if weight == np.inf else "out of range"
    )
    return InvalidValueError(
        Message(
            "The weight of {} is {}: {}. A weight must be from 1e-6 to 1e9, or 0 for an absent element. Scale or "
            "drop the others.",
            brief(element),
            problem,
            brief(weight),
        )
    )


def bucket_count(elements: int) -> int:
    """Return the length of `buckets` for a set: one more than the next power of two above its size, at least."""
    return 2 * elements + 4


@kernel
def sort_weighted(
    hashes: Array[np.uint64],
    weights: Array[np.float64],
    starts: Out[Array[np.int64]],
    elements: Out[Array[np.uint64]],
    kept_weights: Out[Array[np.float64]],
    buckets: Out[Array[np.int64]],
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
            target = first + buckets[bucket]
            elements[target], kept_weights[target] = (
                max(hashes[i], uint64(1)),
                weights[i],
            )  # 0 marks a table's empty slot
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
    elements: Array[np.uint64],
    weights: Array[np.float64],
    starts: Array[np.int64],
    sizes: Out[Array[np.float64]],
    fingerprints: Out[Array[np.uint64]],
) -> None:
    """Sum each set in the order of its hashes, so that equal sets have equal totals to the last bit."""
    for row in range(len(sizes)):
        total, fingerprint = 0.0, uint64(0)
        for i in range(starts[row], starts[row + 1]):
            total += weights[i]
            fingerprint += mix(elements[i] + uint64(float_bits(weights[i])))
        sizes[row], fingerprints[row] = total, max(fingerprint, uint64(1))
