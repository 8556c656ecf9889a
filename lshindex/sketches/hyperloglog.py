"""HyperLogLog at any base, and its import from Redis and from datasketch.

The estimators are from Ertl, "New cardinality estimation algorithms for HyperLogLog sketches".
"""

import decimal
import functools
import struct
from collections.abc import Callable, Iterable
from typing import Any, Self

import numpy as np
import xxhash

from lshindex import arguments
from lshindex.errors import InvalidTypeError, InvalidValueError, SettingsMismatchError
from lshindex.estimators import cardinality
from lshindex.hashing.functions import identify
from lshindex.sketches.draws import Shape
from lshindex.sketches.loglog import MAX_PRECISION, MIN_PRECISION, LogLogSketch, insert_levels, insert_ranks
from lshindex.sketches.sketch import damaged

# The identity of a hash function. Any greater number stands for one that datasketch used.
_OURS, _REDIS = 0, 1


class HyperLogLog(LogLogSketch):
    """The most compact mergeable sketch for estimating a set's size.

    Args:
        elements: The initial elements: ints, strs, bytes, or tuples of those.
        precision: There are 2^`precision` registers. It is from 4 to 24, and adding 2 halves the errors.
        base: The base of the registers' logarithms, from 1.0001 to 16. Any but 2 makes a generalised HyperLogLog
            (GHLL). Nearer 1 is better for overlaps, but below about 1.15 a register takes more than one byte.
        depth: A register holds from 0 to `depth` + 1. It is Ertl's q, and by default the most that the hash allows.
        seed: Chooses the hash functions, from 0 to 2^64 - 1. Only sketches with the same seed can be combined.

    Raises:
        InvalidTypeError: An argument or an element has a type that cannot be used.
        InvalidValueError: An argument is out of its range.

    Examples:
        >>> from lshindex.sketches import HyperLogLog
        >>> round(HyperLogLog(range(100_000)).cardinality())
        100444
    """

    _HEADER = struct.Struct("<BdIQI")
    _SETTINGS = ("precision", "base", "depth", "seed")
    _DEFAULT_CARDINALITY = "corrected"

    def __init__(
        self,
        elements: Iterable[Any] = (),
        *,
        precision: int = 12,
        base: float = 2.0,
        depth: int | None = None,
        seed: int = 0,
    ) -> None:
        precision = arguments.whole_number("precision", precision, MIN_PRECISION, MAX_PRECISION)
        base = arguments.real_number("base", base)
        if not 1.0001 <= base <= 16.0:
            raise InvalidValueError(f"base must be from 1.0001 to 16, not {base}.")
        most = 64 - precision if base == 2.0 else _greatest_depth(base)
        depth = most if depth is None else arguments.whole_number("depth", depth, 0, most)
        self._seed = arguments.seed_bits(seed)
        self._hashing = _OURS
        self._allocate(precision, base, depth + 1)
        self.update(elements)

    @classmethod
    def from_redis(cls, data: bytes) -> Self:
        """Read a HyperLogLog that Redis made. Its estimated size, once rounded, is what PFCOUNT returns.

        You cannot add to the result, and it combines only with other sketches from Redis.

        Args:
            data: The reply to GET for a key that PFADD wrote, not decoded.

        Raises:
            InvalidTypeError: `data` is not bytes.
            InvalidValueError: The bytes are not a Redis HyperLogLog, or are damaged.

        Examples:
            >>> from lshindex.sketches import HyperLogLog
            >>> reply = b"HYLL" + bytes([1, *[0] * 11, 0x80, 0x7F, 0xFE])  # a key with one element
            >>> round(HyperLogLog.from_redis(reply).cardinality())
            1
        """
        registers = _read_redis(data)
        return cls._imported(registers, _REDIS_PRECISION, _REDIS_DEPTH, _REDIS)

    @classmethod
    def from_datasketch(cls, sketch: Any, *, hashfunc: Callable[[Any], int] | None = None) -> Self:
        """Import a sketch that the datasketch library made.

        You cannot add to the result, and it combines only with imports that used the same hash function.

        Args:
            sketch: A datasketch `HyperLogLog` or `HyperLogLogPlusPlus`.
            hashfunc: The sketch's hash function, which datasketch forgets on pickling or serialising. Leave it out if
                it was the default.

        Raises:
            InvalidTypeError: `sketch` is of another class.
            InvalidValueError: The sketch's registers are out of range.

        Examples:
            >>> import datasketch
            >>> from lshindex.sketches import HyperLogLog
            >>> theirs = datasketch.HyperLogLog()
            >>> theirs.update(b"apple")
            >>> round(HyperLogLog.from_datasketch(theirs).cardinality())
            1
        """
        if not all(hasattr(sketch, name) for name in ("reg", "p", "max_rank", "hashfunc")):
            raise InvalidTypeError(f"from_datasketch takes a datasketch HyperLogLog, not a {type(sketch).__name__}.")
        answer = identify(sketch.hashfunc if hashfunc is None else hashfunc)
        identity = xxhash.xxh32_intdigest(struct.pack("<BQ", sketch.p + sketch.max_rank, answer))
        return cls._imported(np.asarray(sketch.reg), sketch.p, sketch.max_rank, max(identity, _REDIS + 1))

    @classmethod
    def _imported(cls, registers: np.ndarray, precision: int, depth: int, hashing: int) -> Self:
        sketch = cls(precision=precision, depth=depth)
        if registers.shape != sketch._values.shape or not np.isin(registers, np.arange(depth + 2)).all():
            raise InvalidValueError(
                f"This sketch is damaged: it must have {1 << precision:,} registers, each from 0 to {depth + 1}. "
                "Restore it, or sketch the set again."
            )
        sketch._values, sketch._hashing = registers.astype(np.uint8), hashing
        return sketch

    @property
    def settings(self) -> dict[str, Any]:
        """The constructor's keyword arguments. Only sketches with the same ones can be combined.

        Examples:
            >>> from lshindex.sketches import HyperLogLog
            >>> HyperLogLog(seed=7).settings
            {'precision': 12, 'base': 2.0, 'depth': 52, 'seed': 7}
        """
        return {
            "precision": self._precision,
            "base": self._base,
            "depth": self._top - 1,
            "seed": self._seed % (1 << 64),
        }

    @property
    def hashing(self) -> str:
        """Whose hash function filled the registers: "lshindex", "redis", or "datasketch:" and a digest of it.

        Examples:
            >>> from lshindex.sketches import HyperLogLog
            >>> HyperLogLog().hashing
            'lshindex'
        """
        return {_OURS: "lshindex", _REDIS: "redis"}.get(self._hashing, f"datasketch:{self._hashing:08x}")

    def reduce(self, *, precision: int | None = None, depth: int | None = None) -> Self:
        """Return exactly the sketch that the same elements would have given with a smaller precision or depth.

        Args:
            precision: No more than this sketch's, which is the default. It can be reduced only at base 2.
            depth: By default the greatest possible, which is this sketch's depth plus the precision that is given up.
                In a sketch from Redis or datasketch it cannot grow.

        Raises:
            InvalidTypeError: An argument is not an integer.
            InvalidValueError: An argument is out of its range.

        Examples:
            >>> from lshindex.sketches import HyperLogLog
            >>> HyperLogLog(range(1000)).reduce(precision=8) == HyperLogLog(range(1000), precision=8)
            True
        """
        old = self._precision
        precision = old if precision is None else arguments.whole_number("precision", precision, MIN_PRECISION, old)
        if precision < old and self._base != 2.0:
            raise InvalidValueError(
                f"The precision can be reduced only at base 2, not at {self._base}. Sketch the set again."
            )
        most = self._top - 1 + (old - precision if self._hashing == _OURS else 0)
        depth = most if depth is None else arguments.whole_number("depth", depth, 0, most)
        if self._hashing == _OURS:
            values = _fold(self._values, old - precision)
        else:
            # Redis and datasketch choose the register by the hash's lowest bits, so the freed bits are dropped.
            values = self._values.reshape(-1, 1 << precision).max(axis=0)
        reduced = self._from_header((precision, self._base, depth, self.settings["seed"], self._hashing))
        reduced._values = np.minimum(values, depth + 1).astype(reduced._values.dtype)
        return reduced

    def _insert(self, values: np.ndarray, hashes: np.ndarray) -> None:
        if self._hashing != _OURS:
            raise InvalidValueError(
                f"This sketch was filled by another hash function ({self.hashing}), so elements cannot be added "
                "here. Add them where it was made, and import it again."
            )
        if self._base == 2.0:
            insert_ranks(hashes, self._seed, self._precision, self._top - 1, 0, values)
        else:
            insert_levels(hashes, Shape(self._base, 1.0, self._top, self._seed), self._precision, values)

    def _tails(self) -> np.ndarray:
        return np.append(self._base ** -np.arange(self._top), 0.0)

    def _corrected(self) -> float:
        return cardinality.corrected(self._values, cardinality.Scale(self._base, 1.0 / len(self._values), self._top))

    def _require_like(self, other: Any) -> None:
        if isinstance(other, HyperLogLog) and other._hashing != self._hashing:
            raise SettingsMismatchError(
                f"The hash function differs: one sketch has {self.hashing!r}, and the other has {other.hashing!r}. "
                "Sketch both sets in the same way."
            )
        super()._require_like(other)

    def _header(self) -> tuple[Any, ...]:
        return *super()._header(), self._hashing

    @classmethod
    def _from_header(cls, header: tuple[Any, ...]) -> Self:
        sketch = super()._from_header(header[:-1])
        sketch._hashing = header[-1]
        return sketch


@functools.lru_cache
def _greatest_depth(base: float) -> int:
    """Return how many levels 52 random bits can reach.

    The result is stored, so it is computed with `decimal`, whose logarithms round alike on every machine.
    """
    exact = decimal.Context(prec=28, rounding=decimal.ROUND_HALF_EVEN, traps=[])
    return int(exact.divide(exact.ln(1 << 52), exact.ln(decimal.Decimal.from_float(base))))


def _fold(values: np.ndarray, freed: int) -> np.ndarray:
    """Merge each 2^freed neighbouring registers. The bits that told them apart now count as leading hash bits."""
    groups = values.reshape(-1, 1 << freed).astype(np.int32)
    levels = freed + 1 - np.frexp(np.arange(1 << freed))[1]
    offers = np.where(groups > 0, levels, 0)
    offers[:, 0] = np.where(groups[:, 0] > 0, groups[:, 0] + freed, 0)
    return offers.max(axis=1)


_REDIS_PRECISION, _REDIS_DEPTH = 14, 50
"""Of a 64-bit hash, Redis takes 14 bits to choose the register, and counts zeros in the other 50."""
_REDIS_REGISTERS = 1 << _REDIS_PRECISION
_REDIS_HEADER_BYTES = 16


def _read_redis(data: Any) -> np.ndarray:
    """Parse the string in which Redis stores a HyperLogLog: a 16-byte header, then dense or sparse registers."""
    if not isinstance(data, bytes | bytearray | memoryview):
        raise InvalidTypeError(
            f"from_redis takes bytes, not a {type(data).__name__}. Give the reply to GET for a key that exists, "
            "from a client that does not decode replies."
        )
    data = bytes(data)
    if len(data) < _REDIS_HEADER_BYTES or not data.startswith(b"HYLL"):
        raise InvalidValueError(
            "These bytes are not a Redis HyperLogLog. Give the reply to GET for a key that PFADD wrote."
        )
    if data[4] > 1:
        raise damaged(f"their encoding is {data[4]}, which is neither dense (0) nor sparse (1)")
    return (_sparse if data[4] else _dense)(data[_REDIS_HEADER_BYTES:])


def _dense(body: bytes) -> np.ndarray:
    """Unpack registers of six bits each, lowest bit first."""
    if len(body) != _REDIS_REGISTERS * 6 // 8:
        raise damaged("they hold the wrong number of registers")
    bits = np.unpackbits(np.frombuffer(body, np.uint8), bitorder="little")
    return np.packbits(bits.reshape(_REDIS_REGISTERS, 6), axis=1, bitorder="little").ravel()


def _sparse(body: bytes) -> np.ndarray:
    """Expand run-length codes. Each code stands for l registers with the value v, and stores l - 1 and v - 1.

    The codes are 00llllll and 01llllll llllllll for registers that hold 0, and 1vvvvvll for the others.
    """
    registers = bytearray()
    codes = iter(body)
    for code in codes:
        if code & 0x80:
            registers += bytes([(code >> 2 & 31) + 1]) * ((code & 3) + 1)
        elif not code & 0x40:
            registers += bytes(code + 1)
        elif (low := next(codes, None)) is None:
            raise damaged("the last code is cut short")
        else:
            registers += bytes(((code & 63) << 8 | low) + 1)
        if len(registers) > _REDIS_REGISTERS:
            break
    if len(registers) != _REDIS_REGISTERS:
        raise damaged("they hold the wrong number of registers")
    return np.frombuffer(registers, np.uint8)
