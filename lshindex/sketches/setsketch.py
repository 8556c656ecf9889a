"""SetSketch, and the kernels that insert one element at a time.

It is from Ertl, "SetSketch: Filling the Gap between MinHash and HyperLogLog". The kernels are its Algorithm 1. An
element draws m ascending random numbers, and offers the level of each to a different register. A smaller number has a
higher level, so the levels descend. A register keeps the highest level that it is offered. The element can therefore
stop at the first level that does not exceed a lower bound on all the registers.

The paper's two variants, SetSketch1 and SetSketch2, differ only in how the numbers are drawn. For SetSketch2,
`setsketch_insert` computes the same registers faster when it is given many elements at once.
"""

import math
import struct
from collections.abc import Iterable
from typing import Any, Self

import numpy as np
from numpy import uint64

from lshindex import arguments
from lshindex.compiled.jit import inlined, kernel
from lshindex.compiled.logarithms import log
from lshindex.compiled.machine import int64
from lshindex.compiled.types import Array, Matrix, Out
from lshindex.errors import InvalidValueError
from lshindex.estimators import cardinality, joint
from lshindex.estimators.overlap import overlap, overlap_of_counts
from lshindex.hashing.functions import GOLDEN, mix
from lshindex.results import Overlap
from lshindex.settings import BASE, MAX_REGISTERS, RATE
from lshindex.sketches import sketch
from lshindex.sketches.draws import Shape, deal_register, level, new_shuffle, seeded, uniform
from lshindex.sketches.setsketch_insert import insert_sets, space_length
from lshindex.sketches.setsketch_points import element_draws, key_from, point_at, register_of, variate
from lshindex.sketches.sketch import Sketch

_CARDINALITY = {"corrected": cardinality.corrected, "simple": cardinality.simple, "ml": cardinality.maximum_likelihood}
_COMPARE = ("ml", "count", "inclusion-exclusion", "lower-bound", "upper-bound")
# A register is 1 + log(RATE / x) to the base. The least x is 2^-53 shared among 2^16 registers, and RATE is under 2^5,
# so the base to the power of a register stays under 2^75. Far above that, the estimators overflow.
_GREATEST_POWER = 2.0**80
# From these bases up, a register of that width reaches such a power: 1.27^255 is 2^87, and 1.0009^65535 is 2^85.
_ONE_BYTE_BASE, _TWO_BYTE_BASE = 1.27, 1.0009


class SetSketch(Sketch):
    """A mergeable sketch of a set, for its size and its overlap with others.

    It is from Ertl's "SetSketch: Filling the Gap between MinHash and HyperLogLog", whose equations are cited by number.

    Args:
        elements: The initial elements: ints, strs, bytes, or tuples of those.
        registers: How many numbers the sketch holds, from 2 to 65,536. Four times as many halve the errors.
        base: How coarsely a register is rounded, from 1.0000001 to 2. Near 1 is best for overlaps. A register takes
            one byte from 1.27 up, two from 1.0009, and otherwise four.
        variant: 1 has independent registers. 2 is faster, and more accurate for small sets.
        seed: Chooses the hash functions, from 0 to 2^64 - 1. Only sketches with the same seed can be combined.

    Raises:
        InvalidTypeError: An argument or an element has a type that cannot be used.
        InvalidValueError: An argument is out of its range.

    Examples:
        >>> from lshindex.sketches import SetSketch
        >>> left, right = SetSketch(range(1000)), SetSketch(range(500, 1500))
        >>> round((left | right).cardinality()), round(left.compare(right).intersection)
        (1558, 481)
    """

    _HEADER = struct.Struct("<IdBQ")
    _SETTINGS = ("registers", "base", "variant", "seed")

    def __init__(
        self, elements: Iterable[Any] = (), *, registers: int = 256, base: float = BASE, variant: int = 2, seed: int = 0
    ) -> None:
        count = arguments.whole_number("registers", registers, 2, MAX_REGISTERS)
        base = arguments.real_number("base", base)
        if not 1.0000001 <= base <= 2.0:
            raise InvalidValueError(f"base must be above 1 (1.0000001 at least) and at most 2, not {base}.")
        self._variant = arguments.whole_number("variant", variant, 1, 2)
        kind = "<u1" if base >= _ONE_BYTE_BASE else "<u2" if base >= _TWO_BYTE_BASE else "<u4"
        self._values = np.zeros(count, kind)
        self._shape = Shape(base, RATE, (1 << 8 * self._values.itemsize) - 1, arguments.seed_bits(seed))
        self.update(elements)

    @property
    def settings(self) -> dict[str, Any]:
        """The constructor's keyword arguments. Only sketches with the same ones can be combined.

        Examples:
            >>> from lshindex.sketches import SetSketch
            >>> SetSketch(seed=7).settings
            {'registers': 256, 'base': 1.001, 'variant': 2, 'seed': 7}
        """
        return {
            "registers": len(self._values),
            "base": self._shape.base,
            "variant": self._variant,
            "seed": self._shape.seed % (1 << 64),
        }

    def _insert(self, values: np.ndarray, hashes: np.ndarray) -> None:
        if self._variant == 1:
            stream_spacings(hashes, self._shape, values, new_shuffle(len(values)))
        elif len(hashes) == 1:
            stream_intervals(hashes, self._shape, values)
        else:
            fresh = np.empty((1, len(values)), values.dtype)
            space = np.empty(space_length(len(values)), np.int64)
            insert_sets(hashes, np.array([0, len(hashes)]), self._shape, fresh, space)
            np.maximum(values, fresh[0], out=values)

    def cardinality(self, method: str | None = None) -> float:
        """Estimate the set's size.

        Args:
            method: "corrected" (18), the default, which allows for empty and full registers; "simple" (12); or "ml",
                the maximum-likelihood estimator.

        Raises:
            InvalidValueError: The method is unknown.

        Examples:
            >>> from lshindex.sketches import SetSketch
            >>> round(SetSketch(range(1000)).cardinality())
            1089
        """
        estimator = _CARDINALITY[arguments.choice("method", method or "corrected", _CARDINALITY)]
        if not self._values.any():
            return 0.0
        return estimator(self._values, cardinality.Scale(*self._shape[:3]))

    def compare(self, other: Self, method: str | None = None) -> Overlap:
        """Estimate how this set, the left one, overlaps another.

        Args:
            other: A sketch of the same class, with the same settings.
            method: The estimator.

                - "ml", the default: the joint maximum-likelihood estimator.
                - "count": from the shares of registers that are equal, greater and less. It suits a base near 1 only.
                - "inclusion-exclusion" (13): from the sizes of the two sets and of their union.
                - "lower-bound" and "upper-bound" (15): from the share of equal registers alone.

        Returns:
            The Jaccard similarity with its standard error, and the sizes of the parts.

        Raises:
            InvalidTypeError: `other` is of another class.
            SettingsMismatchError: The sketches differ in a setting or in their hash functions.
            InvalidValueError: The method is unknown.

        Examples:
            >>> from lshindex.sketches import SetSketch
            >>> overlap = SetSketch(range(1000)).compare(SetSketch(range(100, 1100)))  # the true Jaccard is 0.82
            >>> round(overlap.jaccard, 2), round(overlap.error, 2)
            (0.85, 0.02)
        """
        union = (self | other).cardinality()
        base, m = self._shape.base, len(self._values)
        method = arguments.choice("method", method or "ml", _COMPARE)
        left, right = self.cardinality(), other.cardinality()
        if left == 0.0 or right == 0.0:
            return overlap(left, right, 0.0, 0.0)
        greater, less = (float(np.sum(order(self._values, other._values))) for order in (np.greater, np.less))
        evidence = joint.Evidence(greater, less, m - greater - less, left, right, base)
        common, error = joint.estimate_joint(evidence, self._variant == 2)
        if method == "ml":
            return overlap(left, right, common, error)
        factor = joint.variance_factor(union, m) if self._variant == 2 else 1.0
        error = joint.share_error(evidence.equal, m, factor)
        if method == "count":
            return overlap_of_counts(greater, less, evidence.equal, union, error)
        if method == "inclusion-exclusion":
            common = max(0.0, min(left + right - union, left, right))
            return overlap(left, right, common, joint.sum_rule_error(left, right, common, m))
        jaccard = joint.jaccard_bounds(evidence.equal / m, base)[method == "upper-bound"]
        return overlap(left, right, joint.intersection_at(jaccard, left, right), error)

    def _unpack(self, data: bytes) -> None:
        super()._unpack(data)
        if self._values.max() > math.log(_GREATEST_POWER, self._shape.base):
            raise sketch.damaged(f"a register holds {self._values.max()}, which no element can give")


@inlined
def _lowest(registers: np.ndarray) -> int:
    lowest = registers[0]
    for i in range(len(registers)):
        lowest = min(lowest, registers[i])
    return int64(lowest)


@inlined
def _offer(registers: np.ndarray, register: int, value: int, bound: int, rises: int) -> tuple[int, int]:
    """Offer a level to a register. Return the lower bound, and how often a register has risen since it was found.

    Finding the bound reads all m registers, so that is done only once in m rises (section 2.2 of the paper).
    """
    if value > registers[register]:
        registers[register] = value
        rises += 1
        if rises == len(registers):
            bound, rises = _lowest(registers), 0
    return bound, rises


@kernel
def stream_intervals(
    hashes: Array[np.uint64], shape: Shape, registers: Out[Array[np.uint8] | Array[np.uint16] | Array[np.uint32]]
) -> None:
    """Insert as SetSketch2 does: one point from each of m intervals, as `setsketch_points` defines them."""
    m, bound, rises = len(registers), _lowest(registers), 0
    for e in range(len(hashes)):
        fraction, stride, key_bits = element_draws(hashes[e], shape.seed)
        for round_ in range(m):
            value = level(variate(point_at(round_, fraction + uint64(round_) * stride), m), shape)
            if value <= bound:
                break
            bound, rises = _offer(registers, register_of(round_, key_from(key_bits), m), value, bound, rises)


@kernel
def stream_spacings(
    hashes: Array[np.uint64],
    shape: Shape,
    registers: Out[Array[np.uint8] | Array[np.uint16] | Array[np.uint32]],
    shuffle: Out[Matrix[np.int64]],
) -> None:
    """Insert as SetSketch1 does: m exponential variates, drawn in ascending order by equation (7).

    Each is the one before plus a random gap, and goes to a register that `deal_register` picks with `shuffle`.
    """
    m, bound, rises = len(registers), _lowest(registers), 0
    for e in range(len(hashes)):
        state, x = seeded(hashes[e], shape.seed), 0.0
        for j in range(m):
            state += GOLDEN
            x -= log(uniform(mix(state))) / (m - j)
            value = level(x, shape)
            if value <= bound:
                break
            state += GOLDEN
            bound, rises = _offer(registers, deal_register(shuffle, e, j, mix(state)), value, bound, rises)
