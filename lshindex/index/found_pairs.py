"""The pairs that a search finds, and their two forms: tables of keys, and a sparse matrix of scores."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from lshindex.batches.keys import Keys, key_order, take_keys
from lshindex.files.results import Column, Results, Table, as_results, from_rows
from lshindex.results import Pair
from lshindex.search.join.pairs import PairRows

if TYPE_CHECKING:
    import scipy.sparse

_NO_PAIRS = PairRows(np.zeros(0, np.int64), np.zeros(0, np.int64), np.zeros(0), np.zeros(0))


def pair_table(a_keys: Keys, b_keys: Keys, found: PairRows) -> Table:
    a, b = Column.of_keys("a", a_keys, found.a), Column.of_keys("b", b_keys, found.b)
    return [a, b, Column.of_floats("score", found.score), Column.of_floats("error", found.error)]


class SideRows(NamedTuple):
    """The range of rows that came from one input. The search numbers the rows of all its inputs consecutively."""

    first: int
    length: int
    is_index: bool

    def positions(self, rows: np.ndarray, keys: Keys) -> np.ndarray:
        """Convert the search's row numbers to positions in this input. An index's rows are counted in key order."""
        if not self.is_index:
            return rows - self.first
        positions = np.empty(self.length, np.int64)
        positions[key_order(take_keys(keys, self.first + np.arange(self.length)))] = np.arange(self.length)
        return positions[rows - self.first]


class FoundPairs:
    """The pairs that `find` yields, as row numbers in `keys`. Each use repeats the search, until `hold` caches them.

    If `is_mutual`, the search reports only (a, b), and `to_scipy` adds (b, a) with the same score.
    """

    def __init__(
        self, find: Callable[[], Iterable[PairRows]], keys: Keys, sides: Sequence[SideRows], is_mutual: bool
    ) -> None:
        self._find, self._keys, self._sides, self._is_mutual = find, keys, sides, is_mutual
        self._held: PairRows | None = None

    def hold(self) -> PairRows:
        """Find all the pairs, and cache them in memory, so that later uses do not search again."""
        if self._held is None:
            held = self._held = PairRows(*map(np.concatenate, zip(_NO_PAIRS, *self._find(), strict=True)))
            self._find = lambda: [held]
        return self._held

    def batches(self) -> Iterator[Table]:
        yield from_rows(Pair._fields, [])
        for found in self._find():
            yield pair_table(self._keys, self._keys, found)

    def to_scipy(self) -> "scipy.sparse.csr_array":
        import scipy.sparse

        (a, b, scores, _), left, right = self.hold(), self._sides[0], self._sides[-1]
        if left is right:  # one call, so that the keys are sorted once
            rows, columns = np.split(left.positions(np.concatenate([a, b]), self._keys), 2)
        else:
            rows, columns = left.positions(a, self._keys), right.positions(b, self._keys)
        if self._is_mutual:
            rows, columns, scores = np.append(rows, columns), np.append(columns, rows), np.tile(scores, 2)
        # Much of scikit-learn refuses 64-bit indices, and SciPy keeps the type that it is given.
        kind = np.int32 if max(left.length, right.length) <= np.iinfo(np.int32).max else np.int64
        return scipy.sparse.csr_array((scores, (rows.astype(kind), columns.astype(kind))), (left.length, right.length))

    def results(self) -> Results[Pair]:
        return as_results(Pair, self.batches, self._keys, self)
