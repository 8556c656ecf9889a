"""HyperMinHash (Yu and Weber), as sections 1.4 and 4.3 of Ertl's SetSketch paper describe it."""

import struct
from collections.abc import Iterable
from typing import Any

import numpy as np

from lshindex import arguments
from lshindex.estimators import cardinality
from lshindex.sketches.loglog import MAX_PRECISION, MIN_PRECISION, LogLogSketch, insert_ranks


class HyperMinHash(LogLogSketch):
    """A HyperLogLog with more bits in each register, for better overlaps.

    The default estimator of the size is "ml", since "corrected" ignores the extra bits.

    Args:
        elements: The initial elements: ints, strs, bytes, or tuples of those.
        precision: There are 2^`precision` registers. It is from 4 to 24, and adding 2 halves the errors.
        extra_bits: The bits added to each register, from 1 to 12. At the default, a register takes two bytes.
        seed: Chooses the hash functions, from 0 to 2^64 - 1. Only sketches with the same seed can be combined.

    Raises:
        InvalidTypeError: An argument or an element has a type that cannot be used.
        InvalidValueError: An argument is out of its range.

    Examples:
        >>> from lshindex.sketches import HyperMinHash
        >>> round(HyperMinHash(range(1000)).compare(HyperMinHash(range(500, 1500))).jaccard, 2)
        0.33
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
        """The constructor's keyword arguments. Only sketches with the same ones can be combined.

        Examples:
            >>> from lshindex.sketches import HyperMinHash
            >>> HyperMinHash(seed=7).settings
            {'precision': 12, 'extra_bits': 10, 'seed': 7}
        """
        return {"precision": self._precision, "extra_bits": self._extra_bits, "seed": self._seed % (1 << 64)}

    def _insert(self, values: np.ndarray, hashes: np.ndarray) -> None:
        insert_ranks(hashes, self._seed, self._precision, self._depth, self._extra_bits, values)

    def _tails(self) -> np.ndarray:
        at_levels = np.append(0.5 ** np.arange(self._depth + 1), 0.0)
        return np.interp(np.arange(self._top + 1), np.arange(len(at_levels)) << self._extra_bits, at_levels)

    def _corrected(self) -> float:
        levels = ((self._values.astype(np.int64) - 1) >> self._extra_bits) + 1
        return cardinality.corrected(levels, cardinality.Scale(2.0, 1.0 / len(levels), self._depth + 1))
