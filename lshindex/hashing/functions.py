"""The hash functions of integers and of byte strings, and a way to identify another library's hash function."""

import contextlib
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy import uint64

from lshindex.compiled.jit import inlined, kernel, primitive
from lshindex.compiled.machine import VECTOR, address_of
from lshindex.compiled.types import Address, Array, Out
from lshindex.errors import InvalidValueError, brief

GOLDEN = uint64(0x9E3779B97F4A7C15)
"""2^64 over the golden ratio, made odd. It is the step of the SplitMix64 generator."""
_LANE_KEYS = (
    0xE220A8397B1DCDAF,
    0x6E789E6AA1B965F5,
    0x06C45D188009454F,
    0xF88BB8A8724C81ED,
    0x1B39896A51A8749B,
    0x53CB9F0C747EA2EB,
    0x2C829ABE1F4532E1,
    0xC584133AC916AB3D,
)
"""SplitMix64's first eight outputs from the seed 0, made odd. Stored hashes depend on them."""


@inlined
def mix(x: uint64) -> uint64:
    """Scramble 64 bits with SplitMix64's finaliser, a bijection in which each input bit affects every output bit."""
    x = (x ^ (x >> uint64(30))) * uint64(0xBF58476D1CE4E5B9)
    x = (x ^ (x >> uint64(27))) * uint64(0x94D049BB133111EB)
    return x ^ (x >> uint64(31))


@primitive
def _vector_sum(llvm: Any, address: Any, length: Any) -> Any:
    """Scramble each 8-byte lane of a vector with its own key, and add them. Bytes past `length` are zero."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        data, words = llvm.vector(8, VECTOR), llvm.vector(64, 8)
        limit = llvm.splat(builder, data, builder.trunc(args[1], llvm.I8))
        inside = builder.icmp_signed("<", data(list(range(VECTOR))), limit)
        vector = builder.select(inside, llvm.load(builder, args[0], data), data(None))
        lanes = builder.bitcast(vector, words)
        for _ in range(2):
            lanes = builder.mul(lanes, words(list(_LANE_KEYS)))
            lanes = builder.xor(lanes, builder.lshr(lanes, llvm.splat(builder, words, 32)))
        return llvm.call(builder, "llvm.vector.reduce.add.v8i64", llvm.I64, lanes)

    return llvm.types.uint64(llvm.types.int64, llvm.types.int64), build


@inlined
def hash_bytes(address: Address, length: int) -> uint64:
    """Hash a byte string. Up to 64 bytes, which is nearly every shingle, it takes no branch on the length."""
    state = ~(uint64(length) * GOLDEN)
    while length > VECTOR:
        state = mix(state + _vector_sum(address, VECTOR))
        address += VECTOR
        length -= VECTOR
    return mix(state + _vector_sum(address, length))


@kernel
def hash_strings(data: Array[np.uint8], starts: Array[np.int64], hashes: Out[Array[np.uint64]]) -> None:
    """Hash each of the byte strings that lie end to end in `data`."""
    for i in range(len(hashes)):
        hashes[i] = hash_bytes(address_of(data) + starts[i], starts[i + 1] - starts[i])


@kernel
def hash_integers(values: Array[np.int32] | Array[np.int64] | Array[np.uint64], hashes: Out[Array[np.uint64]]) -> None:
    """Hash integers of any width. Those from 2^63 up take a second step, to differ from the negative ones."""
    for i in range(len(values)):
        once = mix(uint64(np.int64(values[i])) + GOLDEN)
        hashes[i] = mix(once + GOLDEN) if values[i] > 0 and np.int64(values[i]) < 0 else once


def identify(hashfunc: Callable[[Any], int]) -> int:
    """Identify a hash function by its result for a test value. Names cannot do that: all lambdas share one."""
    for probe in (b"lshindex", "lshindex", 0x6C7368):
        with contextlib.suppress(Exception):  # it may take one type only, and refuse others in any way
            return int(hashfunc(probe)) % (1 << 64)
    raise InvalidValueError(
        f"The hashfunc {brief(hashfunc)} hashes neither bytes, text nor an integer, so it cannot be identified. "
        "Give from_datasketch a substitute hashfunc that does. Convert a MinHash to a LeanMinHash first."
    )
