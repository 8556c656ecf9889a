"""Text normalisation, fixed at Unicode 14.0 whatever Python's own version is.

To **fold** a text is to apply NFKC and then case folding. A kernel folds the texts whose characters can be replaced one
by one. The other texts go to Python's normaliser. It is given only the characters that 14.0 assigns, whose normal forms
and foldings Unicode promises never to change.

There are three tables of characters, which tools/unicode_table.py builds. `table` has what folding and tokenizing
need. `traits` has what the modifiers `+plain` and `+symbols` need, and `variants` has the replacements that `+loose`
adds. Each is loaded only when it is used.
"""

import functools
import re
import unicodedata
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy import uint8

from lshindex.compiled.jit import inlined, kernel, subkernel
from lshindex.compiled.machine import VECTOR, address_of, bytes_between, copy_bytes, inside, int64, lowest_bit, pointer
from lshindex.compiled.types import Address, Array, Matrix, Out

TABLE_FILE = Path(__file__).with_name("unicode14.npz")

# A character's properties are the bits of one number:
#
#     bits 12 up                                  11 to 4               3            2            1 and 0
#     where its folding is in `spellings`, or 0   its combining class   UNASSIGNED   CONTEXTUAL   its KIND
SYMBOL, SPACE, WORD, UNSPACED = range(4)
"""The kinds. An UNSPACED character is of a script that has no spaces between words, and is a word alone."""
KIND = 3
CONTEXTUAL = 4
"""The character's normal form depends on its neighbours, or takes more bytes than the character."""
UNASSIGNED = 8
COMBINING_SHIFT = 4
SPELLING_SHIFT = 12

_UNCHANGED, _SIMPLE, _HARD = range(3)
"""What folding a text takes: nothing, a replacement for each character, or Python's normaliser."""


class Table(NamedTuple):
    properties: Array[np.uint32]
    """One for each code point."""
    spellings: Array[np.uint8]
    """Foldings in UTF-8, each after its length."""


@functools.cache
def table() -> Table:
    with np.load(TABLE_FILE) as stored:
        return Table(np.repeat(stored["values"], stored["lengths"]), stored["spellings"])


@functools.cache
def _assigned_ranges() -> re.Pattern[str]:
    edges = np.flatnonzero(np.diff(table().properties & UNASSIGNED, prepend=UNASSIGNED, append=UNASSIGNED))
    ranges = "".join(rf"\U{first:08x}-\U{stop - 1:08x}" for first, stop in edges.reshape(-1, 2).tolist())
    return re.compile(f"[{ranges}]+")


def fold(text: str) -> str:
    """Return the case folding of a text's NFKC form."""
    if unicodedata.unidata_version == "14.0.0":
        return unicodedata.normalize("NFKC", text).casefold()
    return _assigned_ranges().sub(lambda found: unicodedata.normalize("NFKC", found[0]).casefold(), text)


@inlined
def decode(address: Address) -> tuple[int, int]:
    """Return the code point at an address, and its length in UTF-8. Any bytes at all give a valid code point."""
    data = pointer(address, uint8)
    lead, second = int64(data[0]), int64(data[1] & 63)
    if lead < 0xC0:
        return lead, 1
    if lead < 0xE0:
        return (lead & 31) << 6 | second, 2
    if lead < 0xF0:
        return (lead & 15) << 12 | second << 6 | (data[2] & 63), 3
    return min((lead & 7) << 18 | second << 12 | (data[2] & 63) << 6 | (data[3] & 63), 0x10FFFF), 4


@subkernel
def _survey(text: Address, length: int, properties: np.ndarray) -> int:
    """Return which kind of folding a text needs, ignoring ASCII capitals. This is Unicode's quick check."""
    found, last_class, last_end = _UNCHANGED, 0, 0
    for offset in range(0, length, VECTOR):
        leads = bytes_between(text + offset, 0xC0, 0xFF) & inside(
            length - offset
        )  # first bytes of non-ASCII characters
        while leads:
            at = offset + lowest_bit(leads)
            leads &= leads - 1
            code, size = decode(text + at)
            value = properties[code]
            combining = int64(value >> COMBINING_SHIFT) & 255
            if value & CONTEXTUAL or (at == last_end and 0 < combining < last_class):
                return _HARD
            if value >> SPELLING_SHIFT:
                found = _SIMPLE
            last_class, last_end = combining, at + size
    return found


@subkernel
def _replace_characters(text: Address, length: int, unicode: Table) -> int:
    """Replace each character with its folding, which is no longer, and return the new length."""
    data, read, written = pointer(text, uint8), 0, 0
    while read < length:
        code, size = decode(text + read)
        size = min(size, length - read)
        spelling = int64(unicode.properties[code] >> SPELLING_SHIFT) if code >= 0xA0 and size > 1 else 0
        source = text + read
        read += size
        if spelling:
            source, size = (address_of(unicode.spellings) + spelling + 1, min(size, int64(unicode.spellings[spelling])))
        for i in range(size):
            data[written + i] = pointer(source, uint8)[i]
        written += size
    return written


@kernel
def fold_simple(
    data: Out[Array[np.uint8]], spans: Out[Matrix[np.int64]], unicode: Table, hard: Out[Array[np.int64]]
) -> tuple[int, int]:
    """Fold texts in place, except for ASCII capitals. List in `hard` the texts that need `fold`.

    Return the number of those texts, and the length of the longest text.
    """
    count = longest = 0
    for row in range(len(spans)):
        text, length = address_of(data) + spans[row, 0], spans[row, 1] - spans[row, 0]
        found, longest = _survey(text, length, unicode.properties), max(longest, length)
        if found == _SIMPLE:
            spans[row, 1] = spans[row, 0] + _replace_characters(text, length, unicode)
        elif found == _HARD:
            hard[count] = row
            count += 1
    return count, longest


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
    """Return the traits of every code point."""
    with np.load(TRAITS_FILE) as stored:
        return np.repeat(stored["values"], stored["lengths"])


@inlined
def _ascii_start(text: Address, length: int) -> int:
    """Return the length of the text's ASCII prefix, rounded down to whole vectors unless it is the whole text."""
    for offset in range(0, length, VECTOR):
        if bytes_between(text + offset, 0xC0, 0xFF) & inside(length - offset):
            return offset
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
def _remove_from_each(
    data: Out[Array[np.uint8]], spans: Out[Matrix[np.int64]], table: Array[np.uint32], accents: bool
) -> None:
    for row in range(len(spans)):
        start = spans[row, 0]
        spans[row, 1] = start + _remove(address_of(data) + start, spans[row, 1] - start, table, accents)


def remove_invisible(data: np.ndarray, spans: np.ndarray) -> None:
    """Remove invisible characters in place. Call it before folding, since they keep neighbours from composing."""
    _remove_from_each(data, spans, traits(), False)


def remove_accents(data: np.ndarray, spans: np.ndarray) -> None:
    """Remove the accents of folded texts, in place."""
    _remove_from_each(data, spans, traits(), True)


VARIANTS_FILE = Path(__file__).with_name("unicode14_variants.npz")
MOST_GROWTH = 3
"""No replacement has more than this many times the bytes of its character: a Hangul syllable becomes three letters."""


class Variants(NamedTuple):
    """The characters that `+loose` replaces or removes."""

    offsets: Array[np.uint32]
    """For each code point, where its replacement is in `replacements`, or 0 if it stays."""
    replacements: Array[np.uint8]
    """Texts in UTF-8, each after its length. A character that is removed has an empty one."""


@functools.cache
def variants() -> Variants:
    with np.load(VARIANTS_FILE) as stored:
        return Variants(np.repeat(stored["values"], stored["lengths"]), stored["replacements"])


@subkernel
def _copy_unified(text: Address, length: int, table: Variants, target: Address) -> int:
    """Copy a text, replacing its variants, and return the length of the copy."""
    read = written = _ascii_start(text, length)
    copy_bytes(target, text, read)
    while read < length:
        code, size = decode(text + read)
        offset = int64(table.offsets[code]) if size <= length - read else 0  # a character that is cut short stays
        source, size = text + read, min(size, length - read)
        read += size
        if offset:
            source, size = address_of(table.replacements) + offset + 1, int64(table.replacements[offset])
        for i in range(size):
            pointer(target, uint8)[written + i] = pointer(source, uint8)[i]
        written += size
    return written


@kernel
def _copy_each_unified(
    data: Array[np.uint8], spans: Out[Matrix[np.int64]], table: Variants, copies: Out[Array[np.uint8]]
) -> tuple[int, int]:
    end = longest = 0
    for row in range(len(spans)):
        text, length = address_of(data) + spans[row, 0], spans[row, 1] - spans[row, 0]
        length = _copy_unified(text, length, table, address_of(copies) + end)
        spans[row, 0], spans[row, 1] = end, end + length
        end, longest = end + length, max(longest, length)
    return end, longest


def unify_variants(data: np.ndarray, spans: np.ndarray) -> tuple[np.ndarray, int]:
    """Apply the replacements of `+loose` to folded texts.

    Texts can grow, so they are copied to a new padded buffer, and `spans` is changed to refer to it. Return that
    buffer, and the length of the longest text.
    """
    copies = np.empty(MOST_GROWTH * len(data) + VECTOR, np.uint8)  # pages that are never written take no memory
    end, longest = _copy_each_unified(data, spans, variants(), copies)
    copies[end : end + VECTOR] = 0
    return copies[: end + VECTOR], longest
