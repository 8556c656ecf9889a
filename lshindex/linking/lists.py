"""The element lists of one table, in memory.

Rows with one fingerprint are **twins**: they score alike, so they are listed once, under one **rank**. Ranks ascend by
label, and then by norm. An element's list holds the ranks that have it, in order, and each of those is a **posting**.

A posting comes with a **signature**: a Bloom filter, of 64 bits, of the commoner elements of the same row. It lets a
search bound the row's score without reading the row, or any other list.
"""

from typing import NamedTuple

import numpy as np
from numpy import uint64

from lshindex.batches.ragged import starts_from, take
from lshindex.compiled.jit import inlined, kernel
from lshindex.compiled.machine import BLOCK, int64
from lshindex.linking.vocabulary import Vocabulary
from lshindex.linking.weighing import Weighed, count_each, element_hash

NO_ROW = -1


class Twins(NamedTuple):
    """The rows of each rank, as a chain in ascending order that ends in `NO_ROW`."""

    firsts: np.ndarray
    """For each rank, its first row. To move this on hides a row from all searches."""
    nexts: np.ndarray
    """For each row, the next of its rank."""
    ranks: np.ndarray
    """For each row, its rank."""


class Lists(NamedTuple):
    starts: np.ndarray
    """Where each element's postings start, and where the last one's end."""
    postings: np.ndarray
    signatures: np.ndarray
    """One for each posting, and `BLOCK` more as slack."""
    ranked: Weighed
    """A row for each rank."""
    twins: Twins


@inlined
def signature_of(element: int) -> int:
    """The bits that an element sets in a signature. With two, a short row seldom seems to hold one that it lacks."""
    bits = int64(element_hash(element))
    return 1 << (bits & 63) | 1 << (bits >> 6 & 63)


def build_lists(rows: Weighed) -> Lists:
    twins = _find_twins(rows)
    firsts = twins.firsts
    starts, elements = take(rows.starts, rows.elements, firsts)
    ranked = Weighed(starts, elements, rows.totals[firsts], rows.labels[firsts], rows.fingerprints[:0], rows.weights)
    lengths = np.zeros(len(rows.weights), np.int64)
    count_each(elements, lengths)
    postings, signatures = np.empty(len(elements), np.uint32), np.zeros(len(elements) + BLOCK, np.int64)
    lists = Lists(starts_from(lengths), postings, signatures, ranked, twins)
    _fill(lists, lists.starts.copy(), np.zeros(len(firsts), np.int64))
    return lists


def _find_twins(rows: Weighed) -> Twins:
    distinct = Vocabulary()
    numbers = distinct.number(rows.fingerprints)
    firsts, nexts = np.full(distinct.size, NO_ROW, np.int64), np.empty(len(numbers), np.int64)
    _chain(numbers, firsts, nexts)
    order = np.argsort(rows.totals[firsts])
    order = order[np.argsort(rows.labels[firsts[order]], kind="stable")]
    ranks = np.empty(distinct.size, np.uint32)
    ranks[order] = np.arange(distinct.size)
    return Twins(firsts[order], nexts, ranks[numbers])


@kernel
def _chain(numbers: np.ndarray, firsts: np.ndarray, nexts: np.ndarray) -> None:
    for row in range(len(numbers) - 1, -1, -1):
        nexts[row], firsts[numbers[row]] = firsts[numbers[row]], row


@kernel
def _fill(lists: Lists, ends: np.ndarray, signatures: np.ndarray) -> None:
    """Write the postings. Then each rank's signature grows, from the commonest element to the rarest."""
    ranked = lists.ranked
    for rank in range(len(signatures)):
        for element in ranked.elements[ranked.starts[rank] : ranked.starts[rank + 1]]:
            lists.postings[uint64(ends[element])] = rank
            ends[element] += 1
    for element in range(len(ranked.weights) - 1, -1, -1):
        bits = signature_of(element)
        for at in range(uint64(lists.starts[element]), uint64(lists.starts[element + 1])):
            lists.signatures[at] = signatures[lists.postings[at]]
            signatures[lists.postings[at]] |= bits
