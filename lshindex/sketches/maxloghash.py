"""MaxLogHash, with its insert kernels and its estimators.

It is from Wang et al., "A Memory-Efficient Sketch Method for Estimating High Similarities in Streaming Sets".

A register holds twice its level, plus 1 if only one element has reached that level. A level is the paper's log-rank
plus 1, or 0 in an empty register. `reach` is the probability that an element updates a given register: 1 in MaxLogHash,
and 1/k in its one-permutation variant, MaxLogOPH, which has k registers.
"""

import math
import struct
from collections.abc import Iterable
from typing import Any, NoReturn, Self

import numpy as np
from numpy import uint64

from lshindex import arguments
from lshindex.compiled.jit import inlined, kernel
from lshindex.compiled.machine import bit_length, int64
from lshindex.compiled.types import Array, Out
from lshindex.errors import InvalidTypeError, InvalidValueError
from lshindex.estimators.overlap import overlap, overlap_of_counts
from lshindex.hashing.elements import hash_stream
from lshindex.hashing.functions import GOLDEN, mix
from lshindex.results import Overlap
from lshindex.settings import MAX_REGISTERS
from lshindex.sketches import sketch
from lshindex.sketches.draws import seeded
from lshindex.sketches.sketch import Sketch

ALPHA = 0.5 / math.log(2.0)
"""The limit of `lone_chance` for large sets: the paper's 0.7213."""

_HALVINGS = 0.5 ** np.arange(128.0)
"""For each level, the probability that an element draws a higher one. The table stops at 2^-127."""


@inlined
def _updated(register: int, draw: uint64, top: int) -> int:
    """Return a register after one more element (section 4.3). The level is 1 plus the draw's leading zeros."""
    alone = 2 * min(64 - bit_length(int64(draw >> uint64(1))), top) + 1
    return alone - 1 if register | 1 == alone else max(register, alone)


@kernel
def raise_every_register(hashes: Array[np.uint64], seed: int, top: int, registers: Out[Array[np.uint8]]) -> None:
    """Insert distinct elements as MaxLogHash does: each draws a level for every register."""
    for e in range(len(hashes)):
        state = seeded(hashes[e], seed)
        for i in range(len(registers)):
            registers[i] = _updated(int64(registers[i]), mix(state + uint64(i + 1) * GOLDEN), top)


@kernel
def raise_one_register(hashes: Array[np.uint64], seed: int, top: int, registers: Out[Array[np.uint8]]) -> None:
    """Insert distinct elements as MaxLogOPH does (section 4.6): each draws a level for one register."""
    for e in range(len(hashes)):
        state = seeded(hashes[e], seed)
        i = (state >> uint64(32)) * uint64(len(registers)) >> uint64(32)
        registers[i] = _updated(int64(registers[i]), mix(state + GOLDEN), top)


def _log_chance_below(reach: float) -> np.ndarray:
    """Return the log probability that an element stays at or below each level. -700 stands for log(0)."""
    with np.errstate(divide="ignore"):
        return np.maximum(np.log1p(-reach * _HALVINGS), -700.0)


def lone_chance(size: float, reach: float) -> float:
    """Return the chance that only one element has the top level of a filled register: alpha_n of Theorem 1."""
    below = _log_chance_below(reach)
    lone = size * reach * float((0.5 * _HALVINGS * np.exp((size - 1.0) * below)).sum())
    return min(1.0, lone / -math.expm1(size * below[0]))


def most_likely_size(levels: np.ndarray, top: int, reach: float) -> float:
    """Return the size that maximises the levels' likelihood. The model is exact, so it holds for tiny sets."""
    from scipy.optimize import brentq

    counts = np.bincount(levels, minlength=top + 1)
    if counts[0] == len(levels) or counts[top] == len(levels):
        return 0.0 if counts[0] else math.inf
    below = np.append(_log_chance_below(reach)[:top], 0.0)
    # A register at level k has the chance exp(size * below[k]) * (1 - exp(-size * widths[k - 1])).
    widths, slope = np.diff(below), float(counts @ below)

    def gradient(log_size: float) -> float:
        x = math.exp(log_size) * widths
        return float(counts[1:] @ (x * np.exp(-x) / -np.expm1(-x))) + math.exp(log_size) * slope

    return max(1.0, math.exp(brentq(gradient, -30.0, 70.0, xtol=1e-9)))


def jaccard_error(differing: float, filled: float, alpha: float, sampled_share: float) -> float:
    """Return the standard error of 1 - differing / (filled * alpha), by Theorem 2, with pseudocounts.

    MaxLogOPH samples the union without replacement, so the variance falls with `sampled_share`, the share that it saw.
    """
    lone = filled * alpha
    distance = min(1.0, (differing + 1.0 - sampled_share) / (lone + 2.0 * (1.0 - sampled_share)))
    return math.sqrt(distance * ((1.0 - distance) * (1.0 - sampled_share) + distance * (1.0 - alpha)) / lone)


class MaxLogHash(Sketch):
    """A sketch of a set in a few bits a register, for high similarities.

    **No element may be added in two calls.** Repeats within a call are dropped, but a later repeat looks like a tie
    between two elements, and inflates the Jaccard. For the same reason there is no `|`.

    Args:
        elements: The initial elements: ints, strs, bytes, or tuples of those.
        registers: How many numbers the sketch holds, from 2 to 65,536. Four times as many halve the errors.
        bits: The bits of a stored register: 7, or 6 for sets of up to about 10^8 elements.
        one_permutation: Whether it is MaxLogOPH, where an element updates one register and not all of them.
        seed: Chooses the hash functions, from 0 to 2^64 - 1. Only sketches with the same seed can be combined.

    Raises:
        InvalidTypeError: An argument or an element has a type that cannot be used.
        InvalidValueError: An argument is out of its range.

    Examples:
        >>> from lshindex.sketches import MaxLogHash
        >>> round(MaxLogHash(range(1000)).compare(MaxLogHash(range(950))).jaccard, 2)
        0.95
    """

    _HEADER = struct.Struct("<IBBQ")
    _SETTINGS = ("registers", "bits", "one_permutation", "seed")

    def __init__(
        self,
        elements: Iterable[Any] = (),
        *,
        registers: int = 256,
        bits: int = 7,
        one_permutation: bool = False,
        seed: int = 0,
    ) -> None:
        self._values = np.zeros(arguments.whole_number("registers", registers, 2, MAX_REGISTERS), np.uint8)
        self._bits = arguments.whole_number("bits", bits, 6, 7)
        self._one_permutation = arguments.flag("one_permutation", one_permutation)
        self._seed = arguments.seed_bits(seed)
        self._top = (1 << self._bits - 1) - 1
        self._reach = 1.0 / len(self._values) if self._one_permutation else 1.0
        self.update(elements)

    @property
    def settings(self) -> dict[str, Any]:
        """The constructor's keyword arguments. Only sketches with the same ones can be combined.

        Examples:
            >>> from lshindex.sketches import MaxLogHash
            >>> MaxLogHash(seed=7).settings
            {'registers': 256, 'bits': 7, 'one_permutation': False, 'seed': 7}
        """
        return {
            "registers": len(self._values),
            "bits": self._bits,
            "one_permutation": self._one_permutation,
            "seed": self._seed % (1 << 64),
        }

    def update(self, elements: Iterable[Any]) -> None:
        """Add elements that no earlier call added. To drop repeats, this holds all their hashes in memory.

        Args:
            elements: An iterable or a flat array of ints, strs, bytes, or tuples of those.

        Raises:
            InvalidTypeError: An element has another type, or `elements` is a str, bytes or a mapping.

        Examples:
            >>> from lshindex.sketches import MaxLogHash
            >>> sketch = MaxLogHash(range(500))
            >>> sketch.update(range(500, 1000))
            >>> sketch == MaxLogHash(range(1000))
            True
        """
        hashes = np.concatenate([np.empty(0, np.uint64), *hash_stream(elements)])
        hashes.sort()
        values = self._values.copy()
        self._insert(values, np.append(hashes[:1], hashes[1:][hashes[1:] != hashes[:-1]]))
        self._values = values

    def _insert(self, values: np.ndarray, hashes: np.ndarray) -> None:
        (raise_one_register if self._one_permutation else raise_every_register)(hashes, self._seed, self._top, values)

    def _size(self, values: np.ndarray) -> float:
        return most_likely_size(values >> 1, self._top, self._reach)

    def cardinality(self, method: str | None = None) -> float:
        """Estimate the set's size from the levels in the registers, as HyperLogLog does.

        Args:
            method: Only "ml", the maximum-likelihood estimator.

        Raises:
            InvalidValueError: The method is unknown.

        Examples:
            >>> from lshindex.sketches import MaxLogHash
            >>> round(MaxLogHash(range(1000)).cardinality())
            994
        """
        arguments.choice("method", method or "ml", ("ml",))
        return self._size(self._values)

    def compare(self, other: Self, method: str | None = None) -> Overlap:
        """Estimate how this set, the left one, overlaps another.

        Args:
            other: A sketch of the same class, with the same settings.
            method: The estimator.

                - "corrected", the default: Theorem 1 of Wang et al. at the union's estimated size, leaving out
                  registers that are empty in both sketches.
                - "count": their estimator for large sets. It is biased for a union of two elements, and in MaxLogOPH
                  for a union under about twice `registers`.

        Returns:
            The Jaccard similarity with its standard error, and the sizes of the parts.

        Raises:
            InvalidTypeError: `other` is of another class.
            SettingsMismatchError: The sketches differ in a setting or in their hash functions.
            InvalidValueError: The method is unknown, or every register of the union is full.

        Examples:
            >>> from lshindex.sketches import MaxLogHash
            >>> overlap = MaxLogHash(range(1000)).compare(MaxLogHash(range(100, 1100)))  # the true Jaccard is 0.82
            >>> round(overlap.jaccard, 2), round(overlap.error, 2)
            (0.8, 0.03)
        """
        self._require_like(other)
        method = arguments.choice("method", method or "corrected", ("corrected", "count"))
        left, right = self._values, other._values
        if not left.any() or not right.any():
            return overlap(self.cardinality(), other.cardinality(), 0.0, 0.0)
        union = self._size(np.maximum(left, right))
        if union == math.inf:
            raise InvalidValueError("Every register is full, so no overlap can be estimated. Use bits=7.")
        ours, theirs = (int(np.count_nonzero((a >> 1 > b >> 1) & a)) for a, b in ((left, right), (right, left)))
        filled, alpha, sampled_share = len(left), ALPHA, 0.0
        if method == "corrected":
            filled = int(np.count_nonzero(left | right))
            alpha = lone_chance(max(2, round(union)), self._reach)
            sampled_share = filled * alpha / max(union, filled) if self._one_permutation else 0.0
        error = jaccard_error(ours + theirs, filled, alpha, sampled_share)
        return overlap_of_counts(ours, theirs, max(0.0, filled * alpha - ours - theirs), union, error)

    def __or__(self, other: Self) -> NoReturn:
        raise InvalidTypeError(
            "A MaxLogHash has no union, since it cannot tell a shared element from a tie between two. "
            "Use compare(other).union for the union's size, or a SetSketch to merge."
        )

    @classmethod
    def _from_header(cls, header: tuple[Any, ...]) -> Self:
        registers, bits, one_permutation, seed = header
        if one_permutation > 1:
            raise sketch.damaged("one_permutation is neither 0 nor 1")
        return cls(registers=registers, bits=bits, one_permutation=bool(one_permutation), seed=seed)

    def _pack(self) -> bytes:
        bits = np.unpackbits(self._values[:, None], axis=1, count=self._bits, bitorder="little")
        return np.packbits(bits, bitorder="little").tobytes()

    def _unpack(self, data: bytes) -> None:
        bits, used = np.unpackbits(np.frombuffer(data, np.uint8), bitorder="little"), len(self._values) * self._bits
        values = np.packbits(bits[:used].reshape(-1, self._bits), axis=1, bitorder="little").ravel()
        partly_empty = values.any() and not values.all()
        if bits[used:].any() or (values == 1).any() or (partly_empty and not self._one_permutation):
            raise sketch.damaged("a register is out of range")
        self._values = values
