"""SetSketch (Ertl, "SetSketch: Filling the Gap between MinHash and HyperLogLog")."""

import math
import struct
from collections.abc import Iterable
from typing import Any, Self

import numpy as np

from lshindex import arguments
from lshindex.errors import InvalidValueError
from lshindex.estimators import cardinality, joint
from lshindex.estimators.overlap import overlap, overlap_of_counts
from lshindex.results import Overlap
from lshindex.settings import BASE, MAX_REGISTERS, RATE
from lshindex.sketches import serial
from lshindex.sketches.draws import new_shuffle
from lshindex.sketches.levels import Shape
from lshindex.sketches.setsketch_insert import insert_sets, space_length
from lshindex.sketches.setsketch_stream import stream_intervals, stream_spacings
from lshindex.sketches.sketch import Sketch

_CARDINALITY = {"corrected": cardinality.corrected, "simple": cardinality.simple, "ml": cardinality.maximum_likelihood}
_COMPARE = ("ml", "count", "inclusion-exclusion", "lower-bound", "upper-bound")
# A register is 1 + log(RATE / x) to the base. The least x is 2^-53 shared among 2^16 registers, and RATE is under 2^5,
# so the base to the power of a register stays under 2^75. Far above that, the estimators overflow.
_GREATEST_POWER = 2.0**80


class SetSketch(Sketch):
    """A mergeable sketch of a set, for its size and its overlap with others.

    Errors fall with the root of `registers`. A `base` near 1 is best for overlaps, and takes two bytes a
    register; from 1.27 up it takes one. `variant` 1 has independent registers; 2 is faster, and better
    for small sets.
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
        # The narrowest registers whose range, base^top, holds any real set.
        self._values = np.zeros(count, "<u1" if base >= 1.27 else "<u2" if base >= 1.0009 else "<u4")
        self._shape = Shape(base, RATE, (1 << 8 * self._values.itemsize) - 1, arguments.seed_bits(seed))
        self.update(elements)

    @property
    def settings(self) -> dict[str, Any]:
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
        """Estimate the set's size: by "corrected" (18), which is the default, "simple" (12), or "ml"."""
        estimator = _CARDINALITY[arguments.choice("method", method or "corrected", _CARDINALITY)]
        if not self._values.any():
            return 0.0
        return estimator(self._values, cardinality.Scale(*self._shape[:3]))

    def compare(self, other: Self, method: str | None = None) -> Overlap:
        """Estimate how this set, the left one, overlaps another.

        The default method is "ml", the joint maximum-likelihood estimator. The others are "count", from the
        shares of registers that are equal, greater and less, which suits a base near 1 only;
        "inclusion-exclusion" (13); and "lower-bound" and "upper-bound" (15).
        """
        union = (self | other).cardinality()
        base, m = self._shape.base, len(self._values)
        method = arguments.choice("method", method or "ml", _COMPARE)
        left, right = self.cardinality(), other.cardinality()
        if left == 0.0 or right == 0.0:
            return overlap(left, right, 0.0, 0.0)
        greater, less = (float(np.sum(order(self._values, other._values))) for order in (np.greater, np.less))
        seen = joint.Evidence(greater, less, m - greater - less, left, right, base)
        common, error = joint.estimate_joint(seen, self._variant == 2)
        if method == "ml":
            return overlap(left, right, common, error)
        factor = joint.variance_factor(union, m) if self._variant == 2 else 1.0
        error = joint.share_error(seen.equal, m, factor)
        if method == "count":
            return overlap_of_counts(greater, less, seen.equal, union, error)
        if method == "inclusion-exclusion":
            common = max(0.0, min(left + right - union, left, right))
            return overlap(left, right, common, joint.sum_rule_error(left, right, common, m))
        jaccard = joint.jaccard_bounds(seen.equal / m, base)[method == "upper-bound"]
        return overlap(left, right, joint.intersection_at(jaccard, left, right), error)

    def _unpack(self, data: bytes) -> None:
        super()._unpack(data)
        if self._values.max() > math.log(_GREATEST_POWER, self._shape.base):
            raise serial.damaged(f"a register holds {self._values.max()}, which no element can give")
