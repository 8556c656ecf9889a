"""The envelope of a serialised sketch: a signature, a version, the kind, the body and a checksum.

bytes 0 to 3   4           5          6 onwards   the last 4
SIGNATURE      VERSION     the kind   the body    XXH32 of all before it, little-endian
"""

from typing import Any

import xxhash

from lshindex.errors import InvalidTypeError, InvalidValueError

SIGNATURE = b"LSHS"
VERSION = 1
KINDS = ("SetSketch", "MinHash", "HyperLogLog", "HyperMinHash", "ExpSketch", "MaxLogHash")
"""A kind is stored as its position here."""


def seal(kind: str, body: bytes) -> bytes:
    data = SIGNATURE + bytes([VERSION, KINDS.index(kind)]) + body
    return data + xxhash.xxh32_intdigest(data).to_bytes(4, "little")


def unseal(kind: str, data: Any) -> bytes:
    """Check the envelope, and return the body."""
    if not isinstance(data, bytes | bytearray | memoryview):
        raise InvalidTypeError(f"from_bytes takes the bytes from to_bytes, not a {type(data).__name__}.")
    data = bytes(data)
    if len(data) < 10 or not data.startswith(SIGNATURE):
        raise InvalidValueError("These bytes are not a sketch of lshindex. Give the bytes from to_bytes.")
    if data[4] > VERSION:
        raise InvalidValueError(
            f"This sketch has format {data[4]}, but this lshindex reads up to {VERSION}. Upgrade lshindex."
        )
    if xxhash.xxh32_intdigest(data[:-4]) != int.from_bytes(data[-4:], "little"):
        raise damaged("they fail their checksum")
    if data[5] != KINDS.index(kind):
        found = KINDS[data[5]] if data[5] < len(KINDS) else "newer kind of sketch"
        raise InvalidValueError(f"These bytes hold a {found}, not a {kind}. Use that class's from_bytes.")
    return data[6:-4]


def damaged(fault: str) -> InvalidValueError:
    return InvalidValueError(f"This sketch's bytes are damaged: {fault}. Restore them, or sketch the set again.")
