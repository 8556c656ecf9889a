"""What `+plain` and `+symbols` must know of each character, fixed at Unicode 14.0, and the removals of `+plain`.

The table is apart from that of `unicode`, so that shingles without a modifier never load it.
"""

import functools
from pathlib import Path

import numpy as np
from numpy import uint8

from lshindex.compiled.jit import inlined, kernel, subkernel
from lshindex.compiled.machine import BLOCK, address_of, bytes_between, inside, int64, pointer
from lshindex.compiled.records import Address
from lshindex.ingest.unicode import decode

TRAITS_FILE = Path(__file__).with_name("unicode14_traits.npz")

# A character's traits are the bits of one number:
#
#     bits 8 up                                            3               2        1           0
#     its bare letter in UTF-8, first byte lowest, or 0    SHEDS_ACCENTS   ACCENT   INVISIBLE   STANDS_ALONE
STANDS_ALONE = 1
"""Under `+symbols`, the character is a word."""
INVISIBLE = 2
ACCENT = 4
SHEDS_ACCENTS = 8
"""Accents that follow the character are removed."""
BARE_SHIFT = 8


@functools.cache
def traits() -> np.ndarray:
    """One for each code point."""
    with np.load(TRAITS_FILE) as stored:
        return np.repeat(stored["values"], stored["lengths"])


@inlined
def _ascii_start(text: Address, length: int) -> int:
    """How many bytes, in whole blocks, come before the first that is not ASCII."""
    for block in range(0, length, BLOCK):
        if bytes_between(text + block, 0xC0, 0xFF) & inside(length - block):
            return block
    return length


@subkernel
def _remove(text: Address, length: int, table: np.ndarray, accents: bool) -> int:
    """Remove a text's accents, or else its invisible characters, and return the new length."""
    data = pointer(text, uint8)
    read = written = max(_ascii_start(text, length) - 1, 0)  # the last ASCII character may bear an accent
    shedding = True
    while read < length:
        code, size = decode(text + read)
        size = min(size, length - read)
        found = int64(table[code])
        removed = (found & ACCENT != 0 and shedding) if accents else found & INVISIBLE != 0
        if not removed:
            shedding = found & SHEDS_ACCENTS != 0
            bare = found >> BARE_SHIFT if accents and size > 1 else 0
            if not bare:
                for i in range(size):
                    data[written + i] = data[read + i]
                written += size
            while bare and written < read + size:  # in valid UTF-8, the bare letter always fits
                data[written] = bare & 0xFF
                written, bare = written + 1, bare >> 8
        read += size
    return written


@kernel
def _remove_from_each(data: np.ndarray, spans: np.ndarray, table: np.ndarray, accents: bool) -> None:
    for row in range(len(spans)):
        start = spans[row, 0]
        spans[row, 1] = start + _remove(address_of(data) + start, spans[row, 1] - start, table, accents)


def remove_invisible(data: np.ndarray, spans: np.ndarray) -> None:
    """Shorten texts in place. This comes before folding, since such a character keeps its neighbours from composing."""
    _remove_from_each(data, spans, traits(), False)


def remove_accents(data: np.ndarray, spans: np.ndarray) -> None:
    """Shorten folded texts in place."""
    _remove_from_each(data, spans, traits(), True)
