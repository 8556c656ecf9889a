"""The tokenizer: kernels that split normalised text into words or characters, and hash its shingles.

A text is first rewritten as its words joined by single spaces. A **unit** is a word or a character of that text. A
**shingle** is the bytes from one unit to a later one, so it has the same hash as that string has as an element.

The working space for a text has two parts:

    bounds   int32   a start and an end for each of `most_units`, and room for `VECTOR` more that are overwritten
    joined   uint8   the rewritten text, and padding

For "Hello,  big World" and units of words, `joined` is "hello big world" and `bounds` is 0 5, 6 9, 10 15.

`traits` is the table `unicode.traits()` under `+symbols`, and otherwise None. Each kernel is compiled separately for
the two cases, so shingles without that modifier pay nothing for it.
"""

from typing import Any

import numpy as np
from numpy import int32, uint8, uint64

from lshindex.compiled.jit import inlined, kernel, primitive, subkernel
from lshindex.compiled.machine import VECTOR, address_of, bytes_between, count_bits, inside, int64, lowest_bit, pointer
from lshindex.compiled.types import Address, Array, Matrix, Out
from lshindex.hashing.functions import hash_bytes
from lshindex.ingest.unicode import KIND, SPACE, STANDS_ALONE, UNSPACED, WORD, decode

STRIDE = 32
"""The bytes of a word that are copied in one step. Few words are longer."""
_SET_BITS = np.argsort(~np.arange(256)[:, None] >> np.arange(8) & 1, kind="stable").astype(np.int32)
"""For each byte, the positions of its set bits, followed by those of the others."""
_UNIT_BYTES = 8
"""A unit's start and end, as int32."""
_SPACE, _UNDERSCORE, _DIGIT_0, _DIGIT_9, _CAPITAL_A, _CAPITAL_Z, _SMALL_A, _SMALL_Z = b" _09AZaz"
_FIRST_VISIBLE, _LAST_VISIBLE = b"!~"
_SMALL_LETTER_BIT = _SMALL_A - _CAPITAL_A
_LEAD_OF_TWO, LEAD_OF_THREE = 0xC0, 0xE0
"""In UTF-8, the least first byte of a character of that many bytes. Every unspaced character has three or more."""


def space_length(text_bytes: int, characters: bool, symbols: bool) -> int:
    """Return the bytes of working space for a text.

    Joining can add a space after each word, so it may double the text.
    """
    return _UNIT_BYTES * (most_units(text_bytes, characters, symbols) + VECTOR) + 2 * text_bytes + 4 * VECTOR


@inlined
def most_units(text_bytes: int, characters: bool, symbols: bool) -> int:
    """Return an upper bound on the units in a text.

    A word takes at least two bytes, counting its separator. A symbol takes one byte, and gains a space.
    """
    if symbols:
        return 2 * text_bytes + 1 if characters else text_bytes + 1
    return text_bytes + 1 if characters else text_bytes // 2 + 1


@primitive
def copy_lowered(llvm: Any, target: Any, source: Any) -> Any:
    """Copy `STRIDE` bytes, making ASCII capitals small."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        chars = llvm.load(builder, args[1], llvm.vector(8, STRIDE))
        lowered = builder.or_(chars, llvm.splat(builder, chars.type, _SMALL_LETTER_BIT))
        capitals = llvm.in_range(builder, chars, _CAPITAL_A, _CAPITAL_Z)
        llvm.store(builder, args[0], builder.select(capitals, lowered, chars))
        return context.get_dummy_value()

    return llvm.types.none(llvm.types.int64, llvm.types.int64), build


@primitive
def _store_sums(llvm: Any, target: Any, source: Any, addend: Any) -> Any:
    """Copy eight int32, adding a number to each."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        numbers = llvm.load(builder, args[1], llvm.vector(32, 8))
        addends = llvm.splat(builder, numbers.type, builder.trunc(args[2], llvm.I32))
        llvm.store(builder, args[0], builder.add(numbers, addends))
        return context.get_dummy_value()

    return llvm.types.none(llvm.types.int64, llvm.types.int64, llvm.types.int64), build


@inlined
def _ascii_word_bytes(at: Address) -> int:
    """Return a bit for each byte of a vector that is an ASCII letter, digit or underscore."""
    letters = bytes_between(at, _CAPITAL_A, _CAPITAL_Z) | bytes_between(at, _SMALL_A, _SMALL_Z)
    return letters | bytes_between(at, _DIGIT_0, _DIGIT_9) | bytes_between(at, _UNDERSCORE, _UNDERSCORE)


@subkernel
def find_words(text: Address, length: int, properties: np.ndarray, traits: np.ndarray | None, units: Address) -> int:
    """Write where each word starts and ends in the text, and count the words.

    The text is read 64 bytes at a time, and what is known of each byte is one bit of a mask, lowest first:

        the text   to be, or
        word       110110011   the byte is in a word
        before     011011001   the byte before it is
        changes    101101010   a word starts here, or has just ended

    Two words can touch only beside an unspaced character or a symbol, whose two borders are marked in `breaks`. A
    character can reach into the next vector, and its bits are then carried there. The last vector reaches past the
    text's end, so that the last word ends too.
    """
    bounds, count = pointer(units, int32), 0
    previous, carried_word, carried_break = 0, 0, 0
    for offset in range(0, length + 1, VECTOR):
        valid = inside(length - offset)
        word, breaks = _ascii_word_bytes(text + offset) | carried_word, carried_break
        carried_word, carried_break = 0, 0
        if traits is not None:
            symbols = bytes_between(text + offset, _FIRST_VISIBLE, _LAST_VISIBLE) & ~word
            word |= symbols
            breaks |= symbols | symbols << 1
            carried_break = symbols >> 63 & 1
        leads = bytes_between(text + offset, _LEAD_OF_TWO, 0xFF) & valid
        while leads:
            at = lowest_bit(leads)
            leads &= leads - 1  # clears the lowest bit
            code, size = decode(text + offset + at)
            kind = properties[code] & KIND
            if traits is not None:  # noqa: SIM102  (numba drops the branch only if the test is alone)
                if traits[code] & STANDS_ALONE:
                    kind = UNSPACED
            # The carries shift by 64 - at in two steps, since a single shift by 64 is undefined.
            if kind >= WORD:
                word |= ((1 << size) - 1) << at
                carried_word = ((1 << size) - 1) >> (63 - at) >> 1
            if kind == UNSPACED:
                breaks |= (1 << size | 1) << at
                carried_break |= (1 << size) >> (63 - at) >> 1
        word &= valid
        before = word << 1 | previous
        previous = word >> 63 & 1
        changes, touching = word ^ before, word & before & breaks
        if touching:
            changes |= touching
            while changes:
                at = lowest_bit(changes)
                changes &= changes - 1
                # Branchless: the bound is written twice, and counted twice if it ends one word and starts another.
                bounds[count] = bounds[count + 1] = offset + at
                count += 1 + (touching >> at & 1)
        else:
            # Write eight bounds for each byte of the mask, even past its last, since a branch is more expensive.
            for shift in range(0, VECTOR, 8):
                bits = changes >> shift & 255
                _store_sums(units + 4 * count, address_of(_SET_BITS) + 32 * bits, offset + shift)
                count += count_bits(bits)
    return count >> 1  # two bounds for each word


@subkernel
def _join_words(text: Address, words: int, properties: np.ndarray, units: Address, joined: Address) -> None:
    """Copy the words to `joined`, each with a space after it, and make their bounds refer to the copy."""
    bounds, end, after_unspaced = pointer(units, int32), 0, False
    for w in range(words):
        start, size = text + bounds[2 * w], int64(bounds[2 * w + 1] - bounds[2 * w])
        unspaced = pointer(start, uint8)[0] >= LEAD_OF_THREE and properties[decode(start)[0]] & KIND == UNSPACED
        end -= unspaced and after_unspaced  # takes back the space between two unspaced characters
        after_unspaced = unspaced
        copy_lowered(joined + end, start)
        for done in range(STRIDE, size, STRIDE):
            copy_lowered(joined + end + done, start + done)
        bounds[2 * w], bounds[2 * w + 1] = end, end + size
        pointer(joined, uint8)[end + size] = _SPACE
        end += size + 1


@subkernel
def _join_symbols(text: Address, length: int, properties: np.ndarray, joined: Address) -> int:
    """Copy a text without words, with one space for each gap inside it, and return the length."""
    source, target, read, end, gap = pointer(text, uint8), pointer(joined, uint8), 0, 0, False
    while read < length:
        code, size = decode(text + read)
        size = min(size, length - read)
        if properties[code] & KIND == SPACE:
            gap = end > 0
        else:
            # Branchless: a space is always written, but is kept only after a gap.
            target[end] = _SPACE
            end += gap
            gap = False
            for i in range(size):
                target[end + i] = source[read + i]
            end += size
        read += size
    return end


@subkernel
def find_characters(joined: Address, length: int, limit: int, units: Address) -> int:
    """Write where each character of the joined text starts and ends, and count them, up to `limit`."""
    data, bounds, count = pointer(joined, uint8), pointer(units, int32), 0
    for at in range(length):
        # Branchless: every byte is written as a start, but is kept only if it is not a continuation, 10xxxxxx.
        bounds[2 * count] = at
        count = min(count + (data[at] & 0xC0 != 0x80), limit)
    bounds[2 * count] = length
    for i in range(count):
        bounds[2 * i + 1] = bounds[2 * i + 2]
    return count


@subkernel
def split_units(
    text: Address, length: int, characters: bool, properties: np.ndarray, traits: np.ndarray | None, space: Address
) -> tuple[int, Address]:
    """Fill the working space. Return the number of units, and the address of the joined text.

    A text that has symbols but no words is one unit.
    """
    limit = most_units(length, characters, traits is not None)
    bounds, joined = pointer(space, int32), space + _UNIT_BYTES * (limit + VECTOR)
    count = find_words(text, length, properties, traits, space)
    if count == 0:
        bounds[0], bounds[1] = 0, _join_symbols(text, length, properties, joined)
        return int64(bounds[1] > 0), joined
    _join_words(text, count, properties, space, joined)
    if characters:
        count = find_characters(joined, int64(bounds[2 * count - 1]), limit, space)
    return count, joined


@kernel
def split_text(
    data: Array[np.uint8],
    span: Array[np.int64],
    characters: bool,
    properties: Array[np.uint32],
    traits: Array[np.uint32] | None,
    space: Out[Array[np.uint8]],
) -> tuple[int, int]:
    """Split one text into units. Return their count, and the offset of the joined text in `space`."""
    text, length = address_of(data) + span[0], span[1] - span[0]
    count, joined = split_units(text, length, characters, properties, traits, address_of(space))
    return count, joined - address_of(space)


@subkernel
def hash_units(space: Address, units: int, joined: Address, width: int, out: Address) -> int:
    """Write the hash of each shingle of a split text at the address `out`, and count them."""
    if units == 0:
        return 0
    bounds, hashes, width = pointer(space, int32), pointer(out, uint64), min(width, units)
    for i in range(units - width + 1):
        hashes[i] = hash_bytes(joined + bounds[2 * i], int64(bounds[2 * (i + width) - 1] - bounds[2 * i]))
    return units - width + 1


@kernel
def hash_shingles(
    data: Array[np.uint8],
    spans: Matrix[np.int64],
    characters: bool,
    width: int,
    properties: Array[np.uint32],
    traits: Array[np.uint32] | None,
    space: Out[Array[np.uint8]],
    hashes: Out[Array[np.uint64]],
    starts: Out[Array[np.int64]],
) -> tuple[int, int]:
    """Write the hashes of each text's shingles, and where each text's hashes start.

    `data` is padded UTF-8, and each row of `spans` is a text's start and end in it. `properties` is the Unicode
    table's. `space` has `space_length` bytes for the longest text, and `hashes` has `most_units` items for each.

    Return how many texts are shorter than a shingle but not empty, and the units of the shortest, or else `width`.
    """
    starts[0], short, shortest = 0, 0, width
    for row in range(len(spans)):
        text, length = address_of(data) + spans[row, 0], spans[row, 1] - spans[row, 0]
        units, joined = split_units(text, length, characters, properties, traits, address_of(space))
        out = address_of(hashes) + 8 * starts[row]
        starts[row + 1] = starts[row] + hash_units(address_of(space), units, joined, width, out)
        if 0 < units < width:
            short, shortest = short + 1, min(shortest, units)
    return short, shortest
