"""Tell apart the hash functions that filled other libraries' sketches."""

import contextlib
from collections.abc import Callable
from typing import Any

from lshindex.errors import InvalidValueError, brief


def identify(hashfunc: Callable[[Any], int]) -> int:
    """Know a function by what it does, since lambdas share a name and a function can have several."""
    for probe in (b"lshindex", "lshindex", 0x6C7368):
        with contextlib.suppress(Exception):  # it may take one type only, and refuse others in any way
            return int(hashfunc(probe)) % (1 << 64)
    raise InvalidValueError(
        f"The hashfunc {brief(hashfunc)} hashes neither bytes, text nor an integer, so it cannot be identified. "
        "Give from_datasketch a hashfunc that stands for it, and for a MinHash, a LeanMinHash of the sketch."
    )
