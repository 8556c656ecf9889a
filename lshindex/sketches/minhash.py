"""MinHash, and its import from datasketch.

The estimators are those of Ertl's SetSketch paper (section 4.1), and of Cohen, Katzir and Yehezkel.
"""

import functools
import struct
import sys
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple, Self

import numpy as np
import xxhash

from lshindex import arguments
from lshindex.compiled.jit import kernel
from lshindex.compiled.types import Array, Out
from lshindex.errors import InvalidTypeError, InvalidValueError, SettingsMismatchError
from lshindex.estimators import joint, minima
from lshindex.estimators.overlap import overlap, overlap_of_counts
from lshindex.hashing.functions import GOLDEN, identify, mix
from lshindex.results import Overlap
from lshindex.settings import MAX_REGISTERS
from lshindex.sketches.draws import seeded
from lshindex.sketches.sketch import Sketch, damaged

_COMPARE = ("ml", "order", "count", "count-and-sizes", "inclusion-exclusion")


SCHEMES = ("lshindex", "legacy", "affine32", "affine64")
"""The families of hash functions: lshindex's own, then datasketch's. Each is stored as its position here."""


class Hashing(NamedTuple):
    """The identity of a MinHash's hash functions."""

    scheme: int
    digest: int
    """A hash of datasketch's permutations, and of what its `hashfunc` returns for a fixed test value."""

    @property
    def dtype(self) -> str:
        return "<u4" if SCHEMES[self.scheme] in ("legacy", "affine32") else "<u8"

    def __str__(self) -> str:
        return f"datasketch:{SCHEMES[self.scheme]}:{self.digest:016x}" if self.scheme else SCHEMES[0]

    def require_same(self, other: "Hashing") -> None:
        if self.scheme != other.scheme:
            ours, theirs = (f"datasketch's {SCHEMES[s]}" if s else "lshindex's" for s in (self.scheme, other.scheme))
            raise SettingsMismatchError(
                f"The hash functions differ: one sketch has {ours}, and the other has {theirs}. "
                "Sketch both sets in the same way."
            )
        if self.digest != other.digest:
            raise SettingsMismatchError(
                "The hash functions differ: datasketch made these sketches with another hashfunc or other "
                "permutations. Use the same for both, and give from_datasketch the hashfunc of a LeanMinHash."
            )


OURS = Hashing(0, 0)


@kernel
def lower_minima(hashes: Array[np.uint64], seed: int, registers: Out[Array[np.uint64]]) -> None:
    """Draw one number for each element and register, and keep each register's minimum."""
    for e in range(len(hashes)):
        state = seeded(hashes[e], seed)
        for i in range(len(registers)):
            state += GOLDEN
            registers[i] = min(registers[i], mix(state))


class MinHash(Sketch):
    """The classic sketch for the Jaccard similarity: each register holds the least value of one hash function.

    A register takes eight bytes, and every element visits every register. SetSketch is as accurate in a quarter
    of the space, and much faster on large sets.

    Args:
        elements: The initial elements: ints, strs, bytes, or tuples of those.
        registers: How many hash functions there are, from 2 to 65,536. Four times as many halve the errors.
        seed: Chooses the hash functions, from 0 to 2^64 - 1. Only sketches with the same seed can be combined.

    Raises:
        InvalidTypeError: An argument or an element has a type that cannot be used.
        InvalidValueError: An argument is out of its range.

    Examples:
        >>> from lshindex.sketches import MinHash
        >>> round(MinHash(["a", "b", "c"]).compare(MinHash(["b", "c", "d"])).jaccard, 1)
        0.5
    """

    _HEADER = struct.Struct("<IQBQ")
    _SETTINGS = ("registers", "seed")

    def __init__(self, elements: Iterable[Any] = (), *, registers: int = 256, seed: int = 0) -> None:
        self._values = np.full(arguments.whole_number("registers", registers, 2, MAX_REGISTERS), (1 << 64) - 1, "<u8")
        self._seed = arguments.seed_bits(seed)
        self._hashing = OURS
        self.update(elements)

    @classmethod
    def from_datasketch(cls, sketch: Any, *, hashfunc: Callable[[Any], int] | None = None) -> Self:
        """Import a sketch that the datasketch library made.

        You cannot add to the result, and it combines only with imports that used the same hash functions.

        Args:
            sketch: A datasketch `MinHash` or `LeanMinHash`.
            hashfunc: The hash function of a `LeanMinHash`, which does not record it. Leave it out if it was the
                default.

        Raises:
            InvalidTypeError: `sketch` is of another class.
            InvalidValueError: The sketch records another `hashfunc`, or holds values that its scheme cannot give.

        Examples:
            >>> import datasketch
            >>> from lshindex.sketches import MinHash
            >>> theirs = datasketch.MinHash(num_perm=128)
            >>> theirs.update(b"apple")
            >>> MinHash.from_datasketch(theirs).settings
            {'registers': 128, 'seed': 1}
        """
        hashing, seed, values = _read_datasketch(sketch, hashfunc)
        ours = cls._from_header((len(values), seed, *hashing))
        ours._values = values
        return ours

    @property
    def settings(self) -> dict[str, Any]:
        """The constructor's keyword arguments. Only sketches with the same ones can be combined.

        Examples:
            >>> from lshindex.sketches import MinHash
            >>> MinHash(seed=7).settings
            {'registers': 256, 'seed': 7}
        """
        return {"registers": len(self._values), "seed": self._seed % (1 << 64)}

    @property
    def hashing(self) -> str:
        """Whose hash functions filled the registers: "lshindex", or "datasketch:", its scheme and a digest.

        Examples:
            >>> from lshindex.sketches import MinHash
            >>> MinHash().hashing
            'lshindex'
        """
        return str(self._hashing)

    def _insert(self, values: np.ndarray, hashes: np.ndarray) -> None:
        if self._hashing != OURS:
            raise InvalidValueError(
                "This MinHash has datasketch's hashes, so lshindex cannot add to it. "
                "Sketch the new elements with datasketch, import that too, and join the two with |."
            )
        lower_minima(hashes, self._seed, values)

    def _require_like(self, other: Any) -> None:
        # Report the most telling difference first. The digest comes last, since it also changes with the settings.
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
        hashing = sketch._hashing = Hashing(*header[2:])
        if hashing.scheme >= len(SCHEMES) or (hashing.scheme == 0 and hashing.digest):
            raise damaged("they name an unknown hash function")
        sketch._values = sketch._values.astype(hashing.dtype)
        return sketch

    def _is_empty(self) -> bool:
        return bool(self._values.min() == np.iinfo(self._values.dtype).max)

    def cardinality(self, method: str | None = None) -> float:
        """Estimate the set's size.

        Args:
            method: Only "ml", the maximum-likelihood estimator, which is equation 16 of Ertl's SetSketch paper.

        Raises:
            InvalidValueError: The method is unknown.

        Examples:
            >>> from lshindex.sketches import MinHash
            >>> round(MinHash(range(1000)).cardinality())
            983
        """
        arguments.choice("method", method or "ml", ("ml",))
        return 0.0 if self._is_empty() else len(self._values) / minima.total(self._values)

    def compare(self, other: Self, method: str | None = None) -> Overlap:
        """Estimate how this set, the left one, overlaps another.

        Args:
            other: A sketch of the same class, with the same settings.
            method: The estimator.

                - "ml", the default: Cohen, Katzir and Yehezkel's, which fits the sizes of all three parts at once.
                - "order": from the counts of greater, less and equal registers (Ertl's SetSketch paper, equation 17).
                - "inclusion-exclusion": from the sizes of the two sets and of their union. It is Cohen's Scheme 1.
                - "count": from the share of equal registers, and the union's size. It is Scheme 2.
                - "count-and-sizes": from that share, and the sizes of the two sets. It is Scheme 3.

        Returns:
            The Jaccard similarity with its standard error, and the sizes of the parts.

        Raises:
            InvalidTypeError: `other` is of another class.
            SettingsMismatchError: The sketches differ in a setting or in their hash functions.
            InvalidValueError: The method is unknown.

        Examples:
            >>> from lshindex.sketches import MinHash
            >>> overlap = MinHash(range(1000)).compare(MinHash(range(100, 1100)))  # the true Jaccard is 0.82
            >>> round(overlap.jaccard, 2), round(overlap.error, 2)
            (0.82, 0.02)
        """
        self._require_like(other)
        method = arguments.choice("method", method or "ml", _COMPARE)
        if self._is_empty() or other._is_empty():
            return overlap(self.cardinality(), other.cardinality(), 0.0, 0.0)
        summary = minima.summarise(self._values, other._values)
        m, (left, right, union) = summary.registers, summary.sizes
        if method == "ml":
            only_left, only_right, common = parts = minima.most_likely(summary)
            return overlap(only_left + common, only_right + common, common, minima.jaccard_error(parts, m))
        if method == "order":
            order = joint.Evidence(
                float(summary.left_first), float(summary.right_first), float(summary.equal), left, right, 1.0
            )
            return overlap(left, right, joint.closed_form(order), joint.estimate_joint(order, False)[1])
        error = joint.share_error(summary.equal, m, 1.0)
        if method == "count":
            return overlap_of_counts(summary.left_first, summary.right_first, summary.equal, union, error)
        by_sum_rule, _, by_sizes = (max(0.0, min(common, left, right)) for common in minima.schemes(summary))
        if method == "count-and-sizes":
            return overlap(left, right, by_sizes, error)
        return overlap(left, right, by_sum_rule, joint.sum_rule_error(left, right, by_sum_rule, m))


def _read_datasketch(sketch: Any, hashfunc: Callable[[Any], int] | None) -> tuple[Hashing, int, np.ndarray]:
    """Return the hashing, the seed and the registers of datasketch's MinHash or LeanMinHash."""
    datasketch = sys.modules.get("datasketch")  # a caller with one of its sketches has imported it
    if datasketch is None or not isinstance(sketch, datasketch.MinHash):
        raise InvalidTypeError(
            f"from_datasketch takes datasketch's MinHash or LeanMinHash, not a {type(sketch).__name__}."
        )
    scheme = arguments.choice("datasketch's scheme", getattr(sketch, "scheme", "legacy"), SCHEMES[1:])
    seed = arguments.whole_number("datasketch's seed", sketch.seed, 0, (1 << 32) - 1)
    usual = _blank(datasketch.MinHash, len(sketch), seed, getattr(sketch, "scheme", None))
    answer = identify(getattr(sketch, "hashfunc", hashfunc or usual.hashfunc))
    if hashfunc is not None and identify(hashfunc) != answer:
        raise InvalidValueError("This MinHash records another hashfunc than the one given. Leave hashfunc out.")
    permutations = np.array(getattr(sketch, "permutations", usual.permutations), "<u8")
    hashing = Hashing(SCHEMES.index(scheme), xxhash.xxh64_intdigest(permutations.tobytes(), answer))
    if (highest := int(sketch.hashvalues.max())) > np.iinfo(hashing.dtype).max:
        raise InvalidValueError(f"The scheme {scheme} cannot give the hash value {highest}. Check the sketch's scheme.")
    return hashing, seed, sketch.hashvalues.astype(hashing.dtype)


@functools.lru_cache(maxsize=8)
def _blank(minhash: type, registers: int, seed: int, scheme: str | None) -> Any:
    """Return an empty sketch, for the defaults that a LeanMinHash leaves out.

    Before 2.0, datasketch takes no scheme.
    """
    return minhash(registers, seed, **({"scheme": scheme} if scheme else {}))
