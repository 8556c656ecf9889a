"""ExpSketch, a sketch of a weighted set, and set expressions over several of them.

It is from Lemiesz, "Efficient framework for operating on data sketches". The insert is that paper's Algorithm 2.
"""

import struct
from collections.abc import Callable, ItemsView, Iterable, Mapping
from typing import Any, Self, overload

import numpy as np

from lshindex import arguments
from lshindex.compiled.jit import inlined, kernel
from lshindex.compiled.logarithms import log
from lshindex.compiled.types import Array, Matrix, Out
from lshindex.errors import InvalidTypeError
from lshindex.estimators import joint, minima
from lshindex.estimators.overlap import overlap, overlap_of_counts
from lshindex.hashing.elements import hash_elements
from lshindex.hashing.functions import GOLDEN, mix
from lshindex.hashing.weights import Weighted, collect_weighted, refuse_labelled_numbers, warn_of_pairs, weigh
from lshindex.results import Overlap
from lshindex.settings import MAX_REGISTERS
from lshindex.sketches import sketch
from lshindex.sketches.draws import deal_register, new_shuffle, seeded, uniform
from lshindex.sketches.sketch import Sketch

_COMPARE = ("ml", "count", "inclusion-exclusion")


@inlined
def _largest(registers: np.ndarray) -> float:
    largest = registers[0]
    for value in registers:
        largest = max(largest, value)
    return largest


@kernel
def lower_registers(
    hashes: Array[np.uint64],
    weights: Array[np.float64],
    seed: int,
    registers: Out[Array[np.float32]],
    shuffle: Out[Matrix[np.int64]],
) -> int:
    """Insert weighted elements, generating each one's variates in ascending order. Return the number of comparisons.

    A register keeps the least variate that it is offered, so an element stops once its variates exceed every register.
    Rounding to float32 keeps the variates' order, so the order of the elements does not matter. `shuffle` is from
    `new_shuffle`.
    """
    m, largest, comparisons = len(registers), _largest(registers), 0
    for e in range(len(hashes)):
        state, x, largest_may_fall = seeded(hashes[e], seed), 0.0, False
        for j in range(m):
            state += GOLDEN
            x -= log(uniform(mix(state))) / (m - j)  # (6)
            value = np.float32(x / weights[e])
            if value > largest:
                break
            state += GOLDEN
            register = deal_register(shuffle, e, j, mix(state))
            largest_may_fall |= registers[register] == largest
            registers[register] = min(registers[register], value)
            comparisons += 1
        if largest_may_fall:
            largest = _largest(registers)
    return comparisons


class SetExpression:
    """A set made from ExpSketches with `&`, `|` and `-`. Later changes to those sketches do not affect it.

    Those operators create an expression, and also accept one as an operand. Do not construct it directly.

    Raises:
        InvalidTypeError: An operand is neither an ExpSketch nor an expression.
        SettingsMismatchError: The operands differ in a setting.

    Examples:
        >>> from lshindex.sketches import ExpSketch
        >>> a, b, c = ExpSketch(range(1000)), ExpSketch(range(500, 1500)), ExpSketch(range(900, 1000))
        >>> (a & b) - c  # truly 400
        <SetExpression of weight 503.931, with an error of 57>
    """

    def __init__(self, sample: minima.Sample, settings: dict[str, Any]) -> None:
        self._sample, self._settings = sample, settings

    def cardinality(self) -> float:
        """Estimate the set's total weight, without bias.

        Examples:
            >>> from lshindex.sketches import ExpSketch
            >>> round((ExpSketch(range(1000)) - ExpSketch(range(400))).cardinality())
            747
        """
        return minima.weight(self._sample)

    def cardinality_error(self) -> float:
        """Return the standard error of `cardinality`.

        It is about sqrt(size * union / registers), where the union is that of all the operands.

        Examples:
            >>> from lshindex.sketches import ExpSketch
            >>> round((ExpSketch(range(1000)) - ExpSketch(range(400))).cardinality_error())
            59
        """
        return minima.weight_error(self._sample)

    def _combine(self, operation: Callable[[np.ndarray, np.ndarray], np.ndarray], other: Any) -> "SetExpression":
        if isinstance(other, ExpSketch):
            other = other._expression()
        if not isinstance(other, SetExpression):
            raise InvalidTypeError(
                f"An expression takes ExpSketches and other expressions, not a {type(other).__name__}. "
                "Sketch that set with ExpSketch."
            )
        arguments.require_same(self._settings, other._settings, "one sketch", "the other")
        return SetExpression(minima.combine(operation, self._sample, other._sample), self._settings)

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

    It is from Lemiesz's "Efficient framework for operating on data sketches", whose equations are cited by number.

    **An element must weigh the same in every set.** If its weights differ, it counts only in the set where it is
    heavier. In one sketch, and in a union, a repeated element has its largest weight.

    Args:
        elements: The initial elements, which weigh 1 each, or a mapping from element to weight.
        registers: How many four-byte numbers the sketch holds, from 3 to 65,536. Four times as many halve the errors.
        seed: Chooses the hash functions, from 0 to 2^64 - 1. Only sketches with the same seed can be combined.

    Raises:
        InvalidTypeError: An argument, an element or a weight has a type that cannot be used.
        InvalidValueError: An argument or a weight is out of its range.

    Examples:
        >>> from lshindex.sketches import ExpSketch
        >>> monday, tuesday = ExpSketch({"tea": 30, "milk": 70}), ExpSketch({"milk": 70, "rice": 50})
        >>> round((monday & tuesday).cardinality())
        81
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
        """The constructor's keyword arguments. Only sketches with the same ones can be combined.

        Examples:
            >>> from lshindex.sketches import ExpSketch
            >>> ExpSketch(seed=7).settings
            {'registers': 256, 'seed': 7}
        """
        return {"registers": len(self._values), "seed": self._seed % (1 << 64)}

    def add(self, element: Any, weight: float = 1) -> None:
        """Add one element.

        Args:
            element: An int, a str, bytes, or a tuple of those.
            weight: From 1e-6 to 1e9, or 0 for an absent element.

        Raises:
            InvalidTypeError: The element or the weight has a type that cannot be used.
            InvalidValueError: The weight is out of its range.

        Examples:
            >>> from lshindex.sketches import ExpSketch
            >>> sketch = ExpSketch()
            >>> sketch.add("tea", 30)
            >>> round(sketch.cardinality())
            30
        """
        self._update_weighted(weigh([element], [weight]))

    def update(self, elements: Iterable[Any] | Mapping[Any, float]) -> None:
        """Add many elements. If one is refused, none is added.

        Args:
            elements: Elements, which weigh 1 each, or a mapping from element to weight.

        Raises:
            InvalidTypeError: An element or a weight has a type that cannot be used.
            InvalidValueError: A weight is neither 0 nor from 1e-6 to 1e9.

        Examples:
            >>> from lshindex.sketches import ExpSketch
            >>> sketch = ExpSketch()
            >>> sketch.update({"tea": 30, "milk": 70})
            >>> round(sketch.cardinality())
            103
        """
        if isinstance(elements, Mapping):
            self._update_weighted(collect_weighted(elements))
        else:
            refuse_labelled_numbers(elements)
            if isinstance(elements, list | ItemsView):
                warn_of_pairs(elements, elements)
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
        """Estimate the set's total weight.

        Args:
            method: Only "ml", the maximum-likelihood estimator with its bias removed (equation 3).

        Raises:
            InvalidValueError: The method is unknown.

        Examples:
            >>> from lshindex.sketches import ExpSketch
            >>> round(ExpSketch(range(1000)).cardinality())
            1174
        """
        arguments.choice("method", method or "ml", ("ml",))
        return minima.total_weight(self._values)

    def cardinality_error(self) -> float:
        """Return the standard error of `cardinality` (equation 5).

        Examples:
            >>> from lshindex.sketches import ExpSketch
            >>> round(ExpSketch(range(1000)).cardinality_error())
            74
        """
        return self.cardinality() / (len(self._values) - 2) ** 0.5

    def compare(self, other: Self, method: str | None = None) -> Overlap:
        """Estimate how this set, the left one, overlaps another, by weight.

        Args:
            other: A sketch of the same class, with the same settings.
            method: The estimator.

                - "ml", the default: Cohen, Katzir and Yehezkel's, which fits the weights of all three parts at once.
                - "count": from counts of registers (equations 17, 20 and 25). It agrees with `&` and `-`.
                - "inclusion-exclusion": from the weights of the two sets and of their union.

        Returns:
            The Jaccard similarity with its standard error, and the weights of the parts.

        Raises:
            InvalidTypeError: `other` is of another class.
            SettingsMismatchError: The sketches differ in a setting or in their hash functions.
            InvalidValueError: The method is unknown.

        Examples:
            >>> from lshindex.sketches import ExpSketch
            >>> overlap = ExpSketch(range(1000)).compare(ExpSketch(range(100, 1100)))  # the true Jaccard is 0.82
            >>> round(overlap.jaccard, 2), round(overlap.error, 2)
            (0.8, 0.03)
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
        rows = (self._values, other._values, np.maximum(self._values, other._values), self._merged(other))
        summary = minima.Minima._make((ours, theirs, equal, *(float(row.sum(dtype=np.float64)) for row in rows)))
        only_left, only_right, common = parts = minima.most_likely(summary)
        return overlap(only_left + common, only_right + common, common, minima.jaccard_error(parts, m))

    def _expression(self) -> SetExpression:
        return SetExpression(minima.Sample(self._values, np.isfinite(self._values)), self.settings)

    def __and__(self, other: "ExpSketch | SetExpression") -> SetExpression:
        return self._expression() & other

    def __sub__(self, other: "ExpSketch | SetExpression") -> SetExpression:
        return self._expression() - other

    @overload  # type: ignore[override]
    def __or__(self, other: Self) -> Self: ...

    @overload
    def __or__(self, other: SetExpression) -> SetExpression: ...

    def __or__(self, other: Any) -> Any:
        """Return the sketch of the union of two sketches. With an expression, the union is an expression."""
        return self._expression() | other if isinstance(other, SetExpression) else super().__or__(other)

    def _merged(self, other: Self) -> np.ndarray:
        return np.minimum(self._values, other._values)

    def _unpack(self, data: bytes) -> None:
        super()._unpack(data)
        # One element fills every register.
        if not (self._values > 0.0).all() or np.isinf(self._values).any() != np.isinf(self._values).all():
            raise sketch.damaged("a register is out of range")
