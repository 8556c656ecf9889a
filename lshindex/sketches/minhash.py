"""MinHash, with the estimators of Ertl (section 4.1) and of Cohen, Katzir and Yehezkel."""

import struct
from collections.abc import Callable, Iterable
from typing import Any, Self

import numpy as np

from lshindex import arguments
from lshindex.compiled.jit import kernel
from lshindex.errors import InvalidValueError
from lshindex.estimators import joint, minima
from lshindex.estimators.overlap import overlap, overlap_of_counts
from lshindex.hashing.functions import GOLDEN, mix
from lshindex.results import Overlap
from lshindex.settings import MAX_REGISTERS
from lshindex.sketches import minhash_import, serial
from lshindex.sketches.draws import seeded
from lshindex.sketches.sketch import Sketch

_COMPARE = ("ml", "order", "count", "count-and-sizes", "inclusion-exclusion")


@kernel
def lower_minima(hashes: np.ndarray, seed: int, registers: np.ndarray) -> None:
    """Give each register a number of its own from each element, and keep the least."""
    for e in range(len(hashes)):
        state = seeded(hashes[e], seed)
        for i in range(len(registers)):
            state += GOLDEN
            registers[i] = min(registers[i], mix(state))


class MinHash(Sketch):
    """The classic sketch for the Jaccard similarity: in each of its `registers`, the least of a hash function.

    A register takes eight bytes, and every element visits every register. SetSketch is as accurate in a quarter
    of the space, and much faster on large sets.
    """

    _HEADER = struct.Struct("<IQBQ")
    _SETTINGS = ("registers", "seed")

    def __init__(self, elements: Iterable[Any] = (), *, registers: int = 256, seed: int = 0) -> None:
        self._values = np.full(arguments.whole_number("registers", registers, 2, MAX_REGISTERS), (1 << 64) - 1, "<u8")
        self._seed = arguments.seed_bits(seed)
        self._hashing = minhash_import.OURS
        self.update(elements)

    @classmethod
    def from_datasketch(cls, sketch: Any, *, hashfunc: Callable[[Any], int] | None = None) -> Self:
        """Copy a datasketch `MinHash` or `LeanMinHash`. The copy takes no elements, and combines only with its like.

        A `LeanMinHash` does not record its `hashfunc`: give it here, unless it was datasketch's default.
        """
        hashing, seed, values = minhash_import.read(sketch, hashfunc)
        ours = cls._from_header((len(values), seed, *hashing))
        ours._values = values
        return ours

    @property
    def settings(self) -> dict[str, Any]:
        return {"registers": len(self._values), "seed": self._seed % (1 << 64)}

    @property
    def hashing(self) -> str:
        """Whose hash functions filled the registers: "lshindex", or "datasketch:", its scheme and a digest."""
        return str(self._hashing)

    def _insert(self, values: np.ndarray, hashes: np.ndarray) -> None:
        if self._hashing != minhash_import.OURS:
            raise InvalidValueError(
                "This MinHash has datasketch's hashes, so lshindex cannot add to it. "
                "Sketch the new elements with datasketch, import that too, and join the two with |."
            )
        lower_minima(hashes, self._seed, values)

    def _require_like(self, other: Any) -> None:
        # The scheme explains a mismatch best, and the digest worst, since it changes with the settings too.
        if isinstance(other, MinHash) and self._hashing.scheme != other._hashing.scheme:
            self._hashing.require_same(other._hashing)
        super()._require_like(other)
        self._hashing.require_same(other._hashing)

    def _merged(self, other: Self) -> np.ndarray:
        return np.minimum(self._values, other._values)

    def _header(self) -> tuple[Any, ...]:
        return (*super()._header(), *self._hashing)

    @classmethod
    def _from_header(cls, header: tuple[Any, ...]) -> Self:
        sketch = super()._from_header(header[:2])
        hashing = sketch._hashing = minhash_import.Hashing(*header[2:])
        if hashing.scheme >= len(minhash_import.SCHEMES) or (hashing.scheme == 0 and hashing.digest):
            raise serial.damaged("they name an unknown hash function")
        sketch._values = sketch._values.astype(hashing.dtype)
        return sketch

    def _is_empty(self) -> bool:
        return bool(self._values.min() == np.iinfo(self._values.dtype).max)

    def cardinality(self, method: str | None = None) -> float:
        """Estimate the set's size. The one method is "ml", which is Ertl's (16)."""
        arguments.choice("method", method or "ml", ("ml",))
        return 0.0 if self._is_empty() else len(self._values) / minima.total(self._values)

    def compare(self, other: Self, method: str | None = None) -> Overlap:
        """Estimate how this set, the left one, overlaps another.

        The default method is "ml", Cohen, Katzir and Yehezkel's, which fits all three sizes at once. "order" is
        Ertl's closed form (17). The others are Schemes 1 to 3: "inclusion-exclusion"; "count", the share of equal
        registers and the union's size; and "count-and-sizes", that share and the sizes of the two sets.
        """
        self._require_like(other)
        method = arguments.choice("method", method or "ml", _COMPARE)
        if self._is_empty() or other._is_empty():
            return overlap(self.cardinality(), other.cardinality(), 0.0, 0.0)
        seen = minima.summarise(self._values, other._values)
        m, (left, right, union) = seen.registers, seen.sizes
        if method == "ml":
            only_left, only_right, common = parts = minima.most_likely(seen)
            return overlap(only_left + common, only_right + common, common, minima.jaccard_error(parts, m))
        if method == "order":
            order = joint.Evidence(float(seen.left_first), float(seen.right_first), float(seen.equal), left, right, 1.0)
            return overlap(left, right, joint.closed_form(order), joint.estimate_joint(order, False)[1])
        error = joint.share_error(seen.equal, m, 1.0)
        if method == "count":
            return overlap_of_counts(seen.left_first, seen.right_first, seen.equal, union, error)
        by_sum_rule, _, by_sizes = (max(0.0, min(common, left, right)) for common in minima.schemes(seen))
        if method == "count-and-sizes":
            return overlap(left, right, by_sizes, error)
        return overlap(left, right, by_sum_rule, joint.sum_rule_error(left, right, by_sum_rule, m))
