"""HyperMinHash (Yu and Weber), as sections 1.4 and 4.3 of Ertl's SetSketch paper describe it."""

import struct
from collections.abc import Iterable
from typing import Any

import numpy as np

from lshindex import arguments
from lshindex.estimators import cardinality
from lshindex.sketches.loglog import MAX_PRECISION, MIN_PRECISION, LogLogSketch
from lshindex.sketches.loglog_insert import insert_ranks


class HyperMinHash(LogLogSketch):
    """A HyperLogLog with `extra_bits` more in each of its 2^`precision` registers, for better overlaps.

    A register takes two bytes at the default. The default estimator of the size is "ml", since "corrected"
    leaves the extra bits unread.
    """

    _HEADER = struct.Struct("<BBQ")
    _SETTINGS = ("precision", "extra_bits", "seed")
    _DEFAULT_CARDINALITY = "ml"

    def __init__(
        self, elements: Iterable[Any] = (), *, precision: int = 12, extra_bits: int = 10, seed: int = 0
    ) -> None:
        precision = arguments.whole_number("precision", precision, MIN_PRECISION, MAX_PRECISION)
        self._extra_bits = arguments.whole_number("extra_bits", extra_bits, 1, 12)
        self._seed = arguments.seed_bits(seed)
        self._depth = 64 - precision
        self._allocate(precision, 2.0**2.0**-self._extra_bits, (self._depth + 1) << self._extra_bits)
        self.update(elements)

    @property
    def settings(self) -> dict[str, Any]:
        return {"precision": self._precision, "extra_bits": self._extra_bits, "seed": self._seed % (1 << 64)}

    def _insert(self, values: np.ndarray, hashes: np.ndarray) -> None:
        insert_ranks(hashes, self._seed, self._precision, self._depth, self._extra_bits, values)

    def _tails(self) -> np.ndarray:
        at_ranks = np.append(0.5 ** np.arange(self._depth + 1), 0.0)
        return np.interp(np.arange(self._top + 1), np.arange(len(at_ranks)) << self._extra_bits, at_ranks)

    def _corrected(self) -> float:
        ranks = ((self._values.astype(np.int64) - 1) >> self._extra_bits) + 1
        return cardinality.corrected(ranks, cardinality.Scale(2.0, 1.0 / len(ranks), self._depth + 1))
