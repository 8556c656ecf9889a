"""Joining only rows with equal labels. `state.py` defines the terms.

A **label** is a 64-bit number that stands for a row's values in some fields. Rows with one label are a **group**. The
join puts each group's ranks next to each other, on either side of its split, and keeps their order within the group.
A rank's partners are then one range, which bounds every search.
"""

from typing import NamedTuple

import numpy as np

from lshindex.batches.ragged import starts_from

NO_LABEL = 0
"""The label of a row that lacks a value. It matches nothing, so it must be left out of a join, as an empty set is."""


class Groups(NamedTuple):
    """A join's own order of some ranks."""

    given: np.ndarray
    """For each of its ranks, the one that the caller gave."""
    numbers: np.ndarray
    """The group of each of its ranks. They are numbered from 0, in the order of their labels."""
    starts: np.ndarray
    """Where each group's ranks from the split on start, and where the last one's end."""

    def mean_partners(self) -> float:
        after = np.maximum(self.starts[self.numbers], np.arange(1, len(self.numbers) + 1))
        return float((self.starts[self.numbers + 1] - after).sum()) / max(len(self.numbers), 1)


def arrange(labels: np.ndarray, split: int) -> Groups:
    """Bring the groups together, given the label of each rank."""
    distinct, numbers = np.unique(labels, return_inverse=True)
    before, after = (np.argsort(part, kind="stable") for part in (numbers[:split], numbers[split:]))
    given = np.concatenate([before, after + split])
    return Groups(given, numbers[given], split + starts_from(np.bincount(numbers[split:], minlength=len(distinct))))


def by_first_rank(labels: np.ndarray, order: np.ndarray) -> np.ndarray:
    """New labels for the rows in `order`, which ascend as the groups first appear in it."""
    _, firsts, numbers = np.unique(labels[order], return_index=True, return_inverse=True)
    relabelled = np.full(len(labels), NO_LABEL, np.uint64)
    relabelled[order] = firsts[numbers] + 1
    return relabelled
