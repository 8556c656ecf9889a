"""Read datasketch's MinHash, and tell apart the hash functions that registers come from."""

import functools
import sys
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import xxhash

from lshindex import arguments
from lshindex.errors import InvalidTypeError, InvalidValueError, SettingsMismatchError
from lshindex.hashing.foreign import identify

SCHEMES = ("lshindex", "legacy", "affine32", "affine64")
"""Ours, then datasketch's. A scheme is stored as its position here."""


class Hashing(NamedTuple):
    """The identity of a MinHash's hash functions."""

    scheme: int
    digest: int
    """Of datasketch's permutations, and of what its `hashfunc` makes of a probe."""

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


def read(sketch: Any, hashfunc: Callable[[Any], int] | None) -> tuple[Hashing, int, np.ndarray]:
    """The hashing, the seed and the registers of datasketch's MinHash or LeanMinHash."""
    datasketch = sys.modules.get("datasketch")  # whoever has one of its sketches has imported it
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
    """An empty sketch, for the defaults that a LeanMinHash leaves out. Before 2.0, datasketch takes no scheme."""
    return minhash(registers, seed, **({"scheme": scheme} if scheme else {}))
