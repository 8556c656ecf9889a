"""The weights of two tables' elements, and the in-memory posting lists of one table.

Weights are integers, so a sum is exact in any order. An element that occurs in only one table cannot be shared, so it
is added to its row's total and then dropped. The others are renumbered from the rarest to the most common.

Rows with the same remaining elements, total and group id are **twins**. They have the same score with every other row,
so they are listed only once, as one **profile**. Profiles are numbered by group id, and then by norm. An element's
posting list holds the profiles that contain it, in ascending order.

Each posting has a 64-bit Bloom filter of the profile's more common elements. It lets a search bound the score without
reading the profile or any other list.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy import uint64

from lshindex.batches.ragged import starts_from, take
from lshindex.compiled.jit import inlined, kernel
from lshindex.compiled.machine import VECTOR, int64
from lshindex.compiled.types import Array, Out
from lshindex.hashing.functions import GOLDEN, mix
from lshindex.ingest.frequencies import rarity_weights
from lshindex.jobs.link.elements import ElementRows, Vocabulary
from lshindex.search.join.state import NO_GROUP
from lshindex.threads import all_at_once

NO_ROW = -1
_TOTAL_BITS = 62
"""Weights are scaled so that every row's total fits in this many bits, before they are rounded up."""
_UNSHARED = -1


class Weighed(NamedTuple):
    """The rows of one table, with the weights of their elements."""

    starts: Array[np.int64]
    elements: Array[np.uint32]
    """Only the elements that occur in both tables. A row with the group id NO_GROUP has none."""
    totals: Array[np.int64]
    """The total weight of each row. It is the square of the row's **norm**, the length of its TF-IDF vector."""
    group_ids: Array[np.uint64]
    fingerprints: Array[np.uint64]
    """A hash of each row's elements, total and group id. Twins have equal fingerprints."""
    weights: Array[np.int64]
    """The weight of each element."""


@inlined
def cosine(shared: int, total: int, other_total: int) -> float:
    """Compute the score from the shared weight. The square root of a rounded square is exact, so equal sets get 1."""
    return float(shared) / math.sqrt(float(total) * float(other_total))


@inlined
def element_hash(element: int) -> uint64:
    return mix(uint64(element) + GOLDEN)


def weigh(
    sides: list[ElementRows], vocabulary_size: int, workers: int, thicknesses: Sequence[float] = (1.0,)
) -> list[Weighed]:
    """Weigh the elements of the two sides. Their arrays are overwritten.

    If the elements are in layers (see `boost.py`), `thicknesses` has the factor of each layer.
    """

    def count(side: ElementRows) -> np.ndarray:
        counts = np.zeros(vocabulary_size * len(thicknesses), np.int64)
        count_each(side.elements, counts)
        return counts

    ours, theirs = all_at_once(count, sides, workers)
    frequencies, shared = ours + theirs, np.flatnonzero(np.minimum(ours, theirs))
    sizes = np.concatenate([np.diff(side.starts) for side in sides])
    # Every record that has an element has its first layer.
    weights = rarity_weights(frequencies[:vocabulary_size], int(np.count_nonzero(sizes)))
    weights = _whole_weights(np.outer(thicknesses, weights).ravel(), sizes)
    shared = shared[np.argsort(frequencies[shared], kind="stable")]
    numbers = np.full(len(weights), _UNSHARED, np.int32)
    numbers[shared] = np.arange(len(shared))

    def weighed(side: ElementRows) -> Weighed:
        totals, fingerprints = np.empty(len(side.group_ids), np.int64), np.empty(len(side.group_ids), np.uint64)
        _weigh_rows(side, weights, numbers, totals, fingerprints)
        return Weighed(
            side.starts, side.elements[: side.starts[-1]], totals, side.group_ids, fingerprints, weights[shared]
        )

    return all_at_once(weighed, sides, workers)


def _whole_weights(weights: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Scale the weights to integers, rounding up so that none is 0. With rows of 1,000 elements, that adds < 1e-13."""
    _, bits = math.frexp(weights.max(initial=0) * sizes.max(initial=0))
    return np.ceil(np.ldexp(weights, _TOTAL_BITS - bits)).astype(np.int64)


@kernel
def count_each(elements: Array[np.uint32], counts: Out[Array[np.int64]]) -> None:
    """Count the elements like `np.bincount`, but without first copying them to 64 bits."""
    for element in elements:
        counts[element] += 1


@kernel
def _weigh_rows(
    side: Out[ElementRows],
    weights: Array[np.int64],
    numbers: Array[np.int32],
    totals: Out[Array[np.int64]],
    fingerprints: Out[Array[np.uint64]],
) -> None:
    start = kept = 0
    for row in range(len(totals)):
        total, fingerprint = 0, uint64(0)
        for element in side.elements[start : side.starts[row + 1]]:
            total += weights[element]
            # Branchless: every element is written, but only one that can be shared is kept.
            keep = (numbers[element] != _UNSHARED) & (side.group_ids[row] != NO_GROUP)
            side.elements[kept] = numbers[element]
            fingerprint += element_hash(element) * uint64(keep)
            kept += keep
        start, side.starts[row + 1] = side.starts[row + 1], kept
        totals[row] = total
        fingerprints[row] = max(mix(mix(fingerprint + uint64(total)) + side.group_ids[row]), uint64(1))


class Twins(NamedTuple):
    """The rows of each profile, as a linked list in ascending order that ends in `NO_ROW`."""

    firsts: Out[Array[np.int64]]
    """The first row of each profile. Advancing it hides that row from all searches."""
    nexts: Array[np.int64]
    """For each row, the next row of the same profile."""
    profiles: Array[np.uint32]
    """For each row, its profile."""


class Lists(NamedTuple):
    starts: Array[np.int64]
    """Where each element's postings start, and where the last one's end."""
    postings: Array[np.uint32]
    blooms: Array[np.int64]
    """A Bloom filter for each posting, plus padding so that a search can always read a whole batch."""
    profiles: Weighed
    """One row for each profile."""
    twins: Twins


@inlined
def bloom_bits(element: int) -> int:
    """Return the two bits that an element sets in a Bloom filter. Two make false positives rare in short rows."""
    bits = int64(element_hash(element))
    return 1 << (bits & 63) | 1 << (bits >> 6 & 63)


def build_lists(rows: Weighed) -> Lists:
    twins = _find_twins(rows)
    firsts = twins.firsts
    starts, elements = take(rows.starts, rows.elements, firsts)
    profiles = Weighed(
        starts, elements, rows.totals[firsts], rows.group_ids[firsts], rows.fingerprints[:0], rows.weights
    )
    lengths = np.zeros(len(rows.weights), np.int64)
    count_each(elements, lengths)
    postings, blooms = np.empty(len(elements), np.uint32), np.zeros(len(elements) + VECTOR, np.int64)
    lists = Lists(starts_from(lengths), postings, blooms, profiles, twins)
    _fill(lists, lists.starts.copy(), np.zeros(len(firsts), np.int64))
    return lists


def _find_twins(rows: Weighed) -> Twins:
    distinct = Vocabulary()
    numbers = distinct.number(rows.fingerprints)
    firsts, nexts = np.full(distinct.size, NO_ROW, np.int64), np.empty(len(numbers), np.int64)
    _chain(numbers, firsts, nexts)
    order = np.argsort(rows.totals[firsts])
    order = order[np.argsort(rows.group_ids[firsts[order]], kind="stable")]
    profiles = np.empty(distinct.size, np.uint32)
    profiles[order] = np.arange(distinct.size)
    return Twins(firsts[order], nexts, profiles[numbers])


@kernel
def _chain(numbers: Array[np.uint32], firsts: Out[Array[np.int64]], nexts: Out[Array[np.int64]]) -> None:
    for row in range(len(numbers) - 1, -1, -1):
        nexts[row], firsts[numbers[row]] = firsts[numbers[row]], row


@kernel
def _fill(lists: Out[Lists], ends: Out[Array[np.int64]], blooms: Out[Array[np.int64]]) -> None:
    """Write the postings. Then build each profile's Bloom filter, from its most common element to its rarest."""
    profiles = lists.profiles
    for profile in range(len(blooms)):
        for element in profiles.elements[profiles.starts[profile] : profiles.starts[profile + 1]]:
            lists.postings[uint64(ends[element])] = profile
            ends[element] += 1
    for element in range(len(profiles.weights) - 1, -1, -1):
        bits = bloom_bits(element)
        for at in range(uint64(lists.starts[element]), uint64(lists.starts[element + 1])):
            lists.blooms[at] = blooms[lists.postings[at]]
            blooms[lists.postings[at]] |= bits
