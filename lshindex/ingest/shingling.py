"""Folded text to shingles.

A text is rewritten as its words joined by single spaces. A unit is a word or a character of that, and a
shingle is the bytes from one unit to a later one: so it hashes exactly as the same string does as an element.
"""

from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba import types
from numpy import int32, uint8, uint64

from lshindex.compiled import machine
from lshindex.compiled.jit import inlined, kernel, primitive, subkernel
from lshindex.compiled.machine import BLOCK, address_of, bytes_between, count_bits, inside, int64, lowest_bit, pointer
from lshindex.hashing.functions import hash_bytes
from lshindex.ingest.unicode import KIND, SPACE, UNSPACED, WORD, decode

_STRIDE = 32


class Shingler(NamedTuple):
    characters: bool
    """Whether the units are characters, and not words."""
    width: int


def space_length(text_bytes: int, characters: bool) -> int:
    """The bytes of working space for a text: two offsets a unit, then the joined words."""
    return 8 * (most_units(text_bytes, characters) + BLOCK) + 2 * text_bytes + 4 * BLOCK


@inlined
def most_units(text_bytes: int, characters: bool) -> int:
    return text_bytes + 1 if characters else text_bytes // 2 + 1


@primitive
def _copy_lowered(_: Any, target: Any, source: Any) -> Any:
    """Copy 32 bytes, making ASCII capitals small."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        block = machine.load(builder, args[1], ir.VectorType(machine.I8, _STRIDE))
        lowered = builder.or_(block, machine.splat(builder, block.type, 32))
        machine.store(builder, args[0], builder.select(machine.in_range(builder, block, 65, 90), lowered, block))
        return context.get_dummy_value()

    return types.none(types.int64, types.int64), build


@inlined
def _ascii_word_bytes(block: int) -> int:
    letters = bytes_between(block, 65, 90) | bytes_between(block, 97, 122)
    return letters | bytes_between(block, 48, 57) | bytes_between(block, 95, 95)


@subkernel
def _find_words(text: int, length: int, properties: np.ndarray, units: int) -> int:
    """Write where each word starts and ends, and count the words. A block of text is a 64-bit mask."""
    edges, count = pointer(units, int32), 0
    previous, carried_word, carried_break = 0, 0, 0
    for block in range(0, length + 1, BLOCK):
        valid = inside(length - block)
        word, breaks = _ascii_word_bytes(text + block) | carried_word, carried_break
        carried_word, carried_break = 0, 0
        leads = bytes_between(text + block, 0xC0, 0xFF) & valid
        while leads:
            at = lowest_bit(leads)
            leads &= leads - 1
            code, size = decode(text + block + at)
            kind = properties[code] & KIND
            if kind >= WORD:
                word |= ((1 << size) - 1) << at
                carried_word = ((1 << size) - 1) >> (63 - at) >> 1
            if kind == UNSPACED:
                breaks |= (1 << size | 1) << at
                carried_break = (1 << size) >> (63 - at) >> 1
        word &= valid
        before = word << 1 | previous
        previous = word >> 63 & 1
        changes, touching = word ^ before, word & before & breaks
        if touching:
            changes |= touching
            while changes:
                at = lowest_bit(changes)
                changes &= changes - 1
                edges[count] = edges[count + 1] = block + at
                count += 1 + (touching >> at & 1)
        else:
            # Whole groups are written, some in vain, since a loop of unknown length costs more.
            stop = count + count_bits(changes)
            while count < stop:
                for i in range(16):
                    edges[count + i] = block + lowest_bit(changes)
                    changes &= changes - 1
                count += 16
            count = stop
    return count >> 1


@subkernel
def _join_words(text: int, words: int, properties: np.ndarray, units: int, joined: int) -> None:
    """Copy the words to `joined`, and point their offsets there."""
    edges, end, after_unspaced = pointer(units, int32), 0, False
    for w in range(words):
        start, size = text + edges[2 * w], int64(edges[2 * w + 1] - edges[2 * w])
        unspaced = pointer(start, uint8)[0] >= 0xE0 and properties[decode(start)[0]] & KIND == UNSPACED
        end -= unspaced and after_unspaced
        after_unspaced = unspaced
        _copy_lowered(joined + end, start)
        for done in range(_STRIDE, size, _STRIDE):
            _copy_lowered(joined + end + done, start + done)
        edges[2 * w], edges[2 * w + 1] = end, end + size
        pointer(joined, uint8)[end + size] = 32
        end += size + 1


@subkernel
def _join_symbols(text: int, length: int, properties: np.ndarray, joined: int) -> int:
    """Copy a text without words, with one space for each gap inside it, and return the length."""
    source, target, read, end, gap = pointer(text, uint8), pointer(joined, uint8), 0, 0, False
    while read < length:
        code, size = decode(text + read)
        size = min(size, length - read)
        if properties[code] & KIND == SPACE:
            gap = end > 0
        else:
            target[end] = 32
            end += gap
            gap = False
            for i in range(size):
                target[end + i] = source[read + i]
            end += size
        read += size
    return end


@subkernel
def _find_characters(joined: int, length: int, limit: int, units: int) -> int:
    data, edges, count = pointer(joined, uint8), pointer(units, int32), 0
    for at in range(length):
        edges[2 * count] = at
        count = min(count + (data[at] & 0xC0 != 0x80), limit)
    edges[2 * count] = length
    for i in range(count):
        edges[2 * i + 1] = edges[2 * i + 2]
    return count


@subkernel
def _split(text: int, length: int, shingler: Shingler, properties: np.ndarray, space: int) -> tuple[int, int]:
    """Write the units' offsets at `space`. Return their count, and the address of the text they index."""
    limit = most_units(length, shingler.characters)
    edges, joined = pointer(space, int32), space + 8 * (limit + BLOCK)
    count = _find_words(text, length, properties, space)
    if count == 0:
        edges[0], edges[1] = 0, _join_symbols(text, length, properties, joined)
        return int64(edges[1] > 0), joined
    _join_words(text, count, properties, space, joined)
    if shingler.characters:
        count = _find_characters(joined, int64(edges[2 * count - 1]), limit, space)
    return count, joined


@kernel
def split_text(
    data: np.ndarray, span: np.ndarray, shingler: Shingler, properties: np.ndarray, space: np.ndarray
) -> tuple[int, int]:
    """Split one text into units. Return their count, and where in `space` the text that they index is."""
    count, joined = _split(address_of(data) + span[0], span[1] - span[0], shingler, properties, address_of(space))
    return count, joined - address_of(space)


@subkernel
def hash_text(text: int, length: int, shingler: Shingler, properties: np.ndarray, space: int, out: int) -> int:
    """Write the hash of each shingle of a text at the address `out`, and count them."""
    units, joined = _split(text, length, shingler, properties, space)
    if units == 0:
        return 0
    edges, hashes, width = pointer(space, int32), pointer(out, uint64), min(shingler.width, units)
    for i in range(units - width + 1):
        hashes[i] = hash_bytes(joined + edges[2 * i], int64(edges[2 * (i + width) - 1] - edges[2 * i]))
    return units - width + 1


@kernel
def hash_shingles(
    data: np.ndarray,
    spans: np.ndarray,
    shingler: Shingler,
    properties: np.ndarray,
    space: np.ndarray,
    hashes: np.ndarray,
    starts: np.ndarray,
) -> None:
    """Write the hashes of each text's shingles, and where each text's hashes start."""
    starts[0] = 0
    for row in range(len(spans)):
        text, length = address_of(data) + spans[row, 0], spans[row, 1] - spans[row, 0]
        out = address_of(hashes) + 8 * starts[row]
        starts[row + 1] = starts[row] + hash_text(text, length, shingler, properties, address_of(space), out)
