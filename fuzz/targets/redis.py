"""Redis's HyperLogLog: any string is read or refused, and registers that are written in either encoding are read back.

An input is a byte for the method of comparison, and the string. What follows the string's header also serves as runs
of registers, two bytes each: a value and a length.
"""

from collections.abc import Iterator
from contextlib import suppress
from itertools import groupby

import numpy as np

from fuzz import files
from fuzz.using import use
from lshindex.errors import LshIndexError
from lshindex.sketches import HyperLogLog

WORDS = [b"HYLL", b"\x7f\xff", b"\x7f\xfe", b"\x5f\xff", b"\x40\0", b"\x33\xff", b"\x32\xff"]

_REGISTERS = 1 << 14
_HIGHEST, _HIGHEST_SPARSE = 51, 32
_DENSE, _SPARSE = (b"HYLL" + bytes([encoding]) + bytes(11) for encoding in (0, 1))


def seeds() -> Iterator[bytes]:
    yield b"\0" + _SPARSE + b"\x7f\xff"
    yield b"\1" + _SPARSE + b"\x84\x03\xff\x7f\xf6"
    yield b"\5" + _DENSE + bytes(range(1, 41))


def check(data: bytes) -> None:
    choice, data = files.choose(range(256), data)
    sketches = []
    with suppress(LshIndexError):
        sketches.append(HyperLogLog.from_redis(data))
    runs = np.frombuffer(data[len(_DENSE) :], np.uint8)
    registers = np.resize(np.repeat(runs[:-1:2] & 63, runs[1::2].astype(int) + 1), _REGISTERS)
    try:
        sketches.append(HyperLogLog.from_redis(_dense(registers)))
    except LshIndexError:
        assert registers.max() > _HIGHEST
    else:
        assert np.array_equal(sketches[-1].values, registers)
    # A short stretch is enough to try the sparse encoding, and far quicker.
    start = np.minimum(registers[:256], _HIGHEST_SPARSE).tolist()
    sketches.append(HyperLogLog.from_redis(_sparse(start)))
    assert sketches[-1].values.tolist() == start + [0] * (_REGISTERS - len(start))
    use(sketches[0], sketches[1 % len(sketches)], choice)


def _dense(registers: np.ndarray) -> bytes:
    """Four registers fill three bytes."""
    words = registers.reshape(-1, 4) @ (1 << np.arange(0, 24, 6))
    return _DENSE + words.astype("<u4").view(np.uint8).reshape(-1, 4)[:, :3].tobytes()


def _sparse(start: list[int]) -> bytes:
    """Encode the first registers, and zeros for the rest."""
    codes = []
    for value, run in groupby(start):
        length, longest = len(list(run)), 4 if value else 64
        for done in range(0, length, longest):
            codes.append((0x80 | value - 1 << 2 if value else 0) | min(length - done, longest) - 1)
    return _SPARSE + bytes(codes) + (0x4000 | _REGISTERS - len(start) - 1).to_bytes(2, "big")
