"""ExpSketch (Lemiesz, "Efficient framework for operating on data sketches"), and expressions over several."""

import struct
from collections.abc import Callable, Iterable, Mapping
from typing import Any, Self, overload

import numpy as np

from lshindex import arguments
from lshindex.errors import InvalidTypeError
from lshindex.estimators import expression, joint, minima
from lshindex.estimators.overlap import overlap, overlap_of_counts
from lshindex.hashing.elements import hash_elements
from lshindex.hashing.mappings import Weighted, collect_weighted, refuse_labelled_numbers, weigh
from lshindex.results import Overlap
from lshindex.settings import MAX_REGISTERS
from lshindex.sketches import serial
from lshindex.sketches.draws import new_shuffle
from lshindex.sketches.expsketch_insert import lower_registers
from lshindex.sketches.sketch import Sketch

_COMPARE = ("ml", "count", "inclusion-exclusion")


class SetExpression:
    """A set made from ExpSketches with `&`, `|` and `-`. Later changes to those sketches do not affect it."""

    def __init__(self, sample: expression.Sample, settings: dict[str, Any]) -> None:
        self._sample, self._settings = sample, settings

    def cardinality(self) -> float:
        """Estimate the set's total weight, without bias."""
        return expression.weight(self._sample)

    def cardinality_error(self) -> float:
        """The standard error of `cardinality`: about sqrt(size * union / registers), for the union of all operands."""
        return expression.weight_error(self._sample)

    def _combine(self, operation: Callable[[np.ndarray, np.ndarray], np.ndarray], other: Any) -> "SetExpression":
        if isinstance(other, ExpSketch):
            other = other._expression()
        if not isinstance(other, SetExpression):
            raise InvalidTypeError(
                f"An expression takes ExpSketches and other expressions, not a {type(other).__name__}. "
                "Sketch that set with ExpSketch."
            )
        arguments.require_same(self._settings, other._settings, "one sketch", "the other")
        return SetExpression(expression.combine(operation, self._sample, other._sample), self._settings)

    def __and__(self, other: "ExpSketch | SetExpression") -> "SetExpression":
        return self._combine(np.logical_and, other)

    def __or__(self, other: "ExpSketch | SetExpression") -> "SetExpression":
        return self._combine(np.logical_or, other)

    def __sub__(self, other: "ExpSketch | SetExpression") -> "SetExpression":
        return self._combine(lambda left, right: left & ~right, other)

    def __repr__(self) -> str:
        return f"<SetExpression of weight {self.cardinality():.6g}, with an error of {self.cardinality_error():.2g}>"


class ExpSketch(Sketch):
    """A mergeable sketch of a weighted set, for the total weight of any expression such as `(a & b) - c`.

    It takes elements, which weigh 1 each, or a mapping from element to weight. A register takes four bytes.

    **An element must weigh the same in every set.** With two weights, it counts as lying only in the set where it
    is heavier. In one sketch, and in a union, a repeated element has its largest weight.
    """

    _HEADER = struct.Struct("<IQ")
    _SETTINGS = ("registers", "seed")

    def __init__(
        self, elements: Iterable[Any] | Mapping[Any, float] = (), *, registers: int = 256, seed: int = 0
    ) -> None:
        # With fewer than three registers, the variance (5) is infinite.
        self._values = np.full(arguments.whole_number("registers", registers, 3, MAX_REGISTERS), np.inf, "<f4")
        self._seed = arguments.seed_bits(seed)
        self.update(elements)

    @property
    def settings(self) -> dict[str, Any]:
        return {"registers": len(self._values), "seed": self._seed % (1 << 64)}

    def add(self, element: Any, weight: float = 1) -> None:
        """Add one element. A weight is from 1e-6 to 1e9, or 0 for an absent element."""
        self._update_weighted(weigh([element], [weight]))

    def update(self, elements: Iterable[Any] | Mapping[Any, float]) -> None:
        """Add many elements, or a mapping from element to weight. If one is refused, none is added."""
        if isinstance(elements, Mapping):
            self._update_weighted(collect_weighted(elements))
        else:
            refuse_labelled_numbers(elements)
            super().update(elements)

    def _update_weighted(self, item: Weighted) -> None:
        values, present = self._values.copy(), item.weights > 0.0
        self._lower(values, hash_elements(item.elements)[present], item.weights[present])
        self._values = values

    def _insert(self, values: np.ndarray, hashes: np.ndarray) -> None:
        self._lower(values, hashes, np.ones(len(hashes)))

    def _lower(self, values: np.ndarray, hashes: np.ndarray, weights: np.ndarray) -> None:
        lower_registers(hashes, weights, self._seed, values, new_shuffle(len(values)))

    def cardinality(self, method: str | None = None) -> float:
        """Estimate the set's total weight. The one method is "ml", with its bias removed (3)."""
        arguments.choice("method", method or "ml", ("ml",))
        return expression.total_weight(self._values)

    def cardinality_error(self) -> float:
        """The standard error of `cardinality` (5)."""
        return self.cardinality() / (len(self._values) - 2) ** 0.5

    def compare(self, other: Self, method: str | None = None) -> Overlap:
        """Estimate how this set, the left one, overlaps another, by weight.

        The default method is "ml", Cohen, Katzir and Yehezkel's, which holds for any exponential minima. "count" is
        (17), (20) and (25), and agrees with expressions. The third is "inclusion-exclusion".
        """
        self._require_like(other)
        method = arguments.choice("method", method or "ml", _COMPARE)
        left, right, union = self.cardinality(), other.cardinality(), (self | other).cardinality()
        if left == 0.0 or right == 0.0:
            return overlap(left, right, 0.0, 0.0)
        m = len(self._values)
        if method == "inclusion-exclusion":
            common = max(0.0, min(left + right - union, left, right))
            return overlap(left, right, common, joint.sum_rule_error(left, right, common, m))
        ours, theirs = (int(np.sum(order(self._values, other._values))) for order in (np.less, np.greater))
        equal = m - ours - theirs
        if method == "count":
            return overlap_of_counts(ours, theirs, equal, union, joint.share_error(equal, m, 1.0))
        rows = (self._values, other._values, np.maximum(self._values, other._values))
        seen = minima.Minima._make((ours, theirs, equal, *(float(row.sum(dtype=np.float64)) for row in rows)))
        only_left, only_right, common = parts = minima.most_likely(seen)
        return overlap(only_left + common, only_right + common, common, minima.jaccard_error(parts, m))

    def _expression(self) -> SetExpression:
        return SetExpression(expression.Sample(self._values, np.isfinite(self._values)), self.settings)

    def __and__(self, other: "ExpSketch | SetExpression") -> SetExpression:
        return self._expression() & other

    def __sub__(self, other: "ExpSketch | SetExpression") -> SetExpression:
        return self._expression() - other

    @overload  # type: ignore[override]
    def __or__(self, other: Self) -> Self: ...

    @overload
    def __or__(self, other: SetExpression) -> SetExpression: ...

    def __or__(self, other: Any) -> Any:
        """The sketch of the union of two sketches. With an expression, the union is an expression."""
        return self._expression() | other if isinstance(other, SetExpression) else super().__or__(other)

    def _merged(self, other: Self) -> np.ndarray:
        return np.minimum(self._values, other._values)

    def _unpack(self, data: bytes) -> None:
        super()._unpack(data)
        # One element fills every register.
        if not (self._values > 0.0).all() or np.isinf(self._values).any() != np.isinf(self._values).all():
            raise serial.damaged("a register is out of range")
