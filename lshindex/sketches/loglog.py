"""The base class and the insert kernels of HyperLogLog and HyperMinHash.

The top `precision` bits of an element's hash choose one register. The other bits give the element a level, and the
register keeps the highest level that it is offered.
"""

import math
from abc import abstractmethod
from typing import ClassVar, Self

import numpy as np
from numpy import uint64

from lshindex import arguments
from lshindex.compiled.jit import kernel
from lshindex.compiled.machine import bit_length, int64
from lshindex.compiled.types import Array, Out
from lshindex.errors import InvalidValueError
from lshindex.estimators import joint
from lshindex.estimators.cardinality import jaccard_error, most_likely_parts, most_likely_size, sum_rule_error
from lshindex.estimators.overlap import overlap
from lshindex.hashing.functions import GOLDEN, mix
from lshindex.results import Overlap
from lshindex.sketches import sketch
from lshindex.sketches.draws import Shape, level, seeded, uniform
from lshindex.sketches.sketch import Sketch

MIN_PRECISION, MAX_PRECISION = 4, 24
"""A sketch has 2^precision registers: from 16 to about 17 million."""


@kernel
def insert_ranks(
    hashes: Array[np.uint64],
    seed: int,
    precision: int,
    depth: int,
    extra_bits: int,
    registers: Out[Array[np.uint8] | Array[np.uint16] | Array[np.uint32]],
) -> None:
    """Insert by Algorithm 1 of Ertl's HyperLogLog paper. Each level is split into 2^extra_bits equal parts."""
    for e in range(len(hashes)):
        bits = seeded(hashes[e], seed)
        register = int64(bits >> uint64(64 - precision))
        zeros = min(63 - bit_length(int64(bits << uint64(precision) >> uint64(1))), depth)
        extra = int64(mix(bits + GOLDEN) >> uint64(32)) >> (32 - extra_bits)
        registers[register] = max(int64(registers[register]), (zeros << extra_bits) + extra + 1)


@kernel
def insert_levels(
    hashes: Array[np.uint64], shape: Shape, precision: int, registers: Out[Array[np.uint8] | Array[np.uint16]]
) -> None:
    """Insert at any base b: the level is floor(1 - log_b(u)) for a uniform u (Ertl's SetSketch paper, 1.3)."""
    for e in range(len(hashes)):
        bits = seeded(hashes[e], shape.seed)
        register = int64(bits >> uint64(64 - precision))
        registers[register] = max(int64(registers[register]), level(uniform(mix(bits + GOLDEN)), shape))


class LogLogSketch(Sketch):
    """A sketch of 2^precision registers. Each holds a level from 0 to `_top`: roughly a logarithm to the `_base`."""

    _DEFAULT_CARDINALITY: ClassVar[str]
    _base: float
    _top: int

    def _allocate(self, precision: int, base: float, top: int) -> None:
        self._base, self._top = base, top
        self._values = np.zeros(1 << precision, np.min_scalar_type(top).newbyteorder("<"))

    @property
    def _precision(self) -> int:
        return len(self._values).bit_length() - 1

    @abstractmethod
    def _tails(self) -> np.ndarray:
        """Return, for each value of a register, the chance that an element offers more."""

    @abstractmethod
    def _corrected(self) -> float:
        """Return the corrected raw estimate of the size."""

    def cardinality(self, method: str | None = None) -> float:
        """Estimate the set's size. It is infinite once every register is full.

        Args:
            method: "corrected", Ertl's corrected raw estimator, which is HyperLogLog's default; or "ml", the
                maximum-likelihood estimator, which is HyperMinHash's.

        Raises:
            InvalidValueError: The method is unknown.

        Examples:
            >>> from lshindex.sketches import HyperLogLog
            >>> round(HyperLogLog(range(1000)).cardinality())
            992
        """
        method = arguments.choice("method", method or self._DEFAULT_CARDINALITY, ("corrected", "ml"))
        size = self._corrected()
        return size if method == "corrected" else most_likely_size(self._values, self._tails(), size)

    def compare(self, other: Self, method: str | None = None) -> Overlap:
        """Estimate how this set, the left one, overlaps another.

        Args:
            other: A sketch of the same class, with the same settings.
            method: The estimator.

                - "ml", the default: maximum likelihood for the intersection and both differences. It suits any size.
                - "order": SetSketch's estimator, which counts the greater, less and equal registers. It is faster.
                - "inclusion-exclusion": from the sizes of the two sets and of their union.

        Returns:
            The Jaccard similarity with its standard error, and the sizes of the parts.

        Raises:
            InvalidTypeError: `other` is of another class.
            SettingsMismatchError: The sketches differ in a setting or in their hash functions.
            InvalidValueError: The method is unknown, every register of the union is full, or the method is "order"
                and a register is empty or full in both sketches.

        Examples:
            >>> from lshindex.sketches import HyperLogLog
            >>> overlap = HyperLogLog(range(1000)).compare(HyperLogLog(range(100, 1100)))  # the true Jaccard is 0.82
            >>> round(overlap.jaccard, 2), overlap.error < 0.01
            (0.82, True)
        """
        merged = self | other
        method = arguments.choice("method", method or "ml", ("ml", "order", "inclusion-exclusion"))
        left, right, union = self._corrected(), other._corrected(), merged._corrected()
        if math.isinf(union):
            raise InvalidValueError(
                "Every register of the union is full, so the overlap cannot be estimated. "
                "Sketch the sets with a greater depth or precision."
            )
        if left == 0.0 or right == 0.0:
            return overlap(self.cardinality(), other.cardinality(), 0.0, 0.0)
        if method == "order":
            return self._compare_order(other)
        m, tails = len(self._values), self._tails()
        if method == "ml":
            parts = most_likely_parts(self._values, other._values, tails, (left, right, union))
            only_left, only_right, common = parts.tolist()
            return overlap(only_left + common, only_right + common, common, jaccard_error(parts, tails, m))
        common = max(0.0, min(left + right - union, left, right))
        # The maximum-likelihood error is a lower bound. Unlike `sum_rule_error`, it allows for full registers.
        least = jaccard_error(np.array([left - common, right - common, common]), tails, m)
        return overlap(left, right, common, max(least, sum_rule_error(left, right, common, m)))

    def _compare_order(self, other: Self) -> Overlap:
        equal = self._values[self._values == other._values]
        if stuck := np.count_nonzero((equal == 0) | (equal == self._top)):
            raise InvalidValueError(
                f'The method "order" does not hold here: {stuck:,} of the {len(self._values):,} registers are empty '
                'or full in both sketches. Use "ml", the default.'
            )
        left, right = self.cardinality(), other.cardinality()
        greater = float(np.count_nonzero(self._values > other._values))
        less = len(self._values) - len(equal) - greater
        evidence = joint.Evidence(greater, less, float(len(equal)), left, right, self._base)
        return overlap(left, right, *joint.estimate_joint(evidence, False))

    def _unpack(self, data: bytes) -> None:
        super()._unpack(data)
        if self._values.max() > self._top:
            raise sketch.damaged(f"a register holds {self._values.max()}, but the most is {self._top}")
