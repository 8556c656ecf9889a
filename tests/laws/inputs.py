"""Sets to test with: Hypothesis strategies, pairs with a known overlap, and padding."""

import contextlib
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
from hypothesis import strategies as st
from scipy import sparse

from lshindex import Index

PADDING = 17_000
"""Small indexes are scanned. This many sets make every kind of query use the tables."""


def runs(starts: Any, sizes: Any) -> sparse.csr_array:
    """A matrix whose rows are runs of consecutive integers."""
    sizes = np.broadcast_to(sizes, len(starts))
    ends = np.concatenate([[0], np.cumsum(sizes)])
    columns = np.arange(ends[-1]) + np.repeat(starts - ends[:-1], sizes)
    return sparse.csr_array((np.ones(len(columns), bool), columns, ends), shape=(len(sizes), 1 << 31))


def padding(count: int = PADDING) -> tuple[list[str], sparse.csr_array]:
    """Keys and sets that share nothing with each other, or with any other input."""
    rows = np.arange(count)
    return [f"padding-{row}" for row in range(count)], runs(10**9 + 40 * rows, 1 + rows % 40)


def padded(index: Index, count: int = PADDING) -> Index:
    index.add_many(*padding(count))
    return index


@contextlib.contextmanager
def holding(index: Index, sets: Mapping) -> Iterator[None]:
    """Lend sets to an index that outlives the example."""
    index.add_many(sets.keys(), sets.values())
    try:
        yield
    finally:
        index.remove_many(sets)


class Shape(NamedTuple):
    """The sizes of two sets, and of their intersection."""

    left: int
    right: int
    common: int

    def __str__(self) -> str:
        return f"{self.common}-of-{self.left}-and-{self.right}"

    @property
    def union(self) -> int:
        return self.left + self.right - self.common

    @property
    def jaccard(self) -> float:
        return self.common / self.union

    def planted(self, count: int) -> tuple[sparse.csr_array, sparse.csr_array]:
        """The two sides of `count` such pairs. No two pairs share an element, so they are independent trials."""
        starts = self.union * np.arange(count)
        return runs(starts, self.left), runs(starts + self.left - self.common, self.right)


keys = st.integers(-20, 20) | st.integers() | st.text("aB7é\U0001f600\uffff", max_size=3)
thresholds = st.sampled_from([0.1, 0.2, 0.25, 1 / 3, 0.5, 0.6, 2 / 3, 0.75, 0.8, 0.9, 1.0]) | st.floats(0, 1)
recalls = st.sampled_from([0.5, 0.9, 0.99, 1.0])


@st.composite
def families(draw: st.DrawFn) -> list[frozenset[int]]:
    """Two or more variations on one set, which may be tiny, so that ties, copies and near misses are common."""
    size = draw(st.sampled_from([2, 5, 12, 60, 700]))
    first = draw(st.integers(0, 10**6))
    edits = st.frozensets(st.integers(first, first + size + 3), max_size=4)
    trims = st.integers(0, size // 4) | st.integers(0, size)
    variations = draw(st.lists(st.tuples(trims, edits), min_size=2, max_size=12))
    return [frozenset(range(first + trim, first + size)) ^ edit for trim, edit in variations]


@st.composite
def scenes(draw: st.DrawFn) -> tuple[dict, frozenset[int]]:
    """Sets to store under keys, and a related query."""
    query, *sets = draw(families())
    names = draw(st.lists(keys, min_size=len(sets), max_size=len(sets), unique=True))
    return dict(zip(names, sets, strict=True)), query


def crowd(count: int, seed: int = 0) -> list[set[int]]:
    """Families of about ten sets, of 1 to 200 elements, with scores all over the range."""
    random = np.random.default_rng(seed)
    sets = []
    for family in random.integers(count // 10, size=count).tolist():
        pool = 1000 * family + np.arange([3, 8, 30, 200][family % 4])
        sets.append({1000 * family, *pool[random.random(len(pool)) < random.uniform(0.3, 1.1)].tolist()})
    return sets
