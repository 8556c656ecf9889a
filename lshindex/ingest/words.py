"""A text as a sequence of words, for the jobs that need their order and their offsets.

The words are those of `word:N`. In a script without spaces, each character is such a word, but says much less than a
real one. So every word has a **length**, counted in quarters of a word:

    a word between spaces or punctuation                         4
    a Chinese or Japanese character                              2
    a letter or a mark of Thai, Khmer or another such alphabet   1

A **window** starts at some word, and takes the fewest words that reach a given length.
"""

import functools
import itertools
import unicodedata
from typing import NamedTuple

import numpy as np
from numpy import int32, uint8, uint64

from lshindex.batches.ragged import starts_from
from lshindex.compiled.jit import inlined, kernel, subkernel
from lshindex.compiled.machine import address_of, int64, load_word, pointer
from lshindex.compiled.scratch import Scratch
from lshindex.compiled.types import Address, Array, Matrix, Out
from lshindex.hashing.functions import GOLDEN, mix
from lshindex.ingest import unicode
from lshindex.ingest.shingles import LEAD_OF_THREE, find_words, space_length
from lshindex.ingest.texts import Texts, decoded, folded, from_strings
from lshindex.ingest.unicode import COMBINING_SHIFT, CONTEXTUAL, KIND, SPACE, SPELLING_SHIFT, UNSPACED, decode

WORD_LENGTH = 4
"""The length of an ordinary word. The lowest two bits of a word's hash are its length, less 1."""
NO_WINDOW = uint64(0)
"""Stands in for the hash of a window that the text's end cuts short."""
UNITS = ("word", "line", "sentence")
_WORD, _LINE, _SENTENCE = range(len(UNITS))
INSIDE = -1
"""In the result of `unit_edges`: the word is not at that edge of its unit."""

_FIRST_IDEOGRAPH, _JAVANESE, _AFTER_TAI_VIET = 0x3000, 0xA980, 0xAB00
"""The alphabets without spaces come before the first of these code points, or between the other two."""
_CASE_BITS = uint64(0x2020202020202020)
_BASE, _BASE_INVERSE = GOLDEN, uint64(pow(int(GOLDEN), -1, 1 << 64))
"""The base of a window's polynomial hash. It is odd, so it has an inverse modulo 2^64."""

_BREAK, _STOP, _WIDE_STOP, _CLOSER = range(1, 5)
_PUNCTUATION = np.zeros(1 << 16, np.uint8)
"""For each code point up to U+FFFF, its part in ending a line or a sentence. A wide stop needs no space after it."""
_PUNCTUATION[list(map(ord, "\n\r\x85\u2028\u2029"))] = _BREAK
_PUNCTUATION[list(map(ord, ".!?\u2026\u061f\u06d4\u0589\u0964\u0965\u1362"))] = _STOP
_PUNCTUATION[list(map(ord, "\u3002\uff01\uff1f\uff61\u104b\u17d4"))] = _WIDE_STOP
_PUNCTUATION[list(map(ord, ")\u2019\u201d\u300d\u300f\uff09"))] = _CLOSER
_RETURN, _NEWLINE = b"\r\n"

_space = Scratch(np.uint8)
_hashes = Scratch(np.uint64)
_bounds = Scratch(np.int32)


class Words(NamedTuple):
    """The words of some texts, end to end."""

    starts: Array[np.int64]
    """Where each text's words start, and where the last one's end."""
    hashes: Array[np.uint64]


class Located(NamedTuple):
    """The words of some texts, and where they are. An offset counts code points from the start of the word's text."""

    words: Words
    bounds: Matrix[np.int32]
    """The offsets of each word's start and end. One character, such as ½, can be in two words."""
    sizes: Array[np.int32]
    """The bytes of each folded word."""
    codes: Array[np.uint32]
    """The code points of the texts as they were given, end to end."""
    code_starts: Array[np.int64]


def split_words(texts: Texts) -> Words:
    """Hash the words of some texts. This overwrites the texts, and the thread's next call overwrites the hashes."""
    return _split(texts, with_bounds=False)[0]


def locate_words(texts: Texts) -> Located:
    """Hash the words of some texts, and find their offsets. The texts are not changed."""
    strings = decoded(texts)
    whole = "".join(strings)
    codes = np.frombuffer(whole.encode("utf-32-le", "surrogatepass"), np.uint32)
    code_starts = starts_from(np.fromiter(map(len, strings), np.int64, len(strings)))
    (starts, hashes), bounds = _split(from_strings(strings), with_bounds=True)
    located = Located(Words(starts, hashes.copy()), bounds.copy(), bounds[:, 1] - bounds[:, 0], codes, code_starts)
    if not whole.isascii():
        _to_code_points(starts, code_starts, _folded_sizes(whole, codes, code_starts), located.bounds)
    return located


def _split(texts: Texts, *, with_bounds: bool) -> tuple[Words, np.ndarray]:
    """Return the words and, if asked, their bounds as offsets in bytes into each folded text."""
    (data, spans), longest = folded(texts)
    most = int(np.diff(spans).sum()) // 2 + len(spans)  # a word takes at least two bytes, counting its separator
    starts, hashes = np.zeros(len(spans) + 1, np.int64), _hashes.get(most)
    bounds = _bounds.get(2 * most)[: 2 * most * with_bounds].reshape(-1, 2)
    space = _space.get(space_length(longest, False, False))
    _hash_words(data, spans, unicode.table().properties, space, Words(starts, hashes), bounds)
    return Words(starts, hashes[: starts[-1]]), bounds[: starts[-1]]


@kernel
def _hash_words(
    data: Array[np.uint8],
    spans: Matrix[np.int64],
    properties: Array[np.uint32],
    space: Out[Array[np.uint8]],
    words: Out[Words],
    bounds: Out[Matrix[np.int32]],
) -> None:
    found = pointer(address_of(space), int32)
    for row in range(len(spans)):
        text, first = address_of(data) + spans[row, 0], words.starts[row]
        count = find_words(text, spans[row, 1] - spans[row, 0], properties, None, address_of(space))
        for i in range(count):
            words.hashes[first + i] = _hash_word(text + found[2 * i], found[2 * i + 1] - found[2 * i], properties)
        for i in range(count if len(bounds) else 0):
            bounds[first + i, 0], bounds[first + i, 1] = found[2 * i], found[2 * i + 1]
        words.starts[row + 1] = first + count


@inlined
def _hash_word(word: Address, size: int, properties: np.ndarray) -> uint64:
    """Hash a word eight bytes at a time. For such short strings, that is twice as fast as `hash_bytes`."""
    state, length = GOLDEN, WORD_LENGTH
    for at in range(0, size, 8):
        chars = load_word(word + at) << uint64(8 * max(at + 8 - size, 0))  # the shift drops what follows the word
        # A byte 01xxxxxx gets the bit of the small letters. Of the other bytes in words, that changes only "_".
        state = mix(state + (chars | chars >> uint64(1) & ~(chars >> uint64(2)) & _CASE_BITS))
    if pointer(word, uint8)[0] >= LEAD_OF_THREE:
        code = decode(word)[0]
        if properties[code] & KIND == UNSPACED:
            length = 1 if code < _FIRST_IDEOGRAPH or _JAVANESE <= code < _AFTER_TAI_VIET else 2
    return max(state & ~uint64(3), uint64(4)) | uint64(length - 1)


@inlined
def length_of(word: uint64) -> int:
    return int64(word & uint64(3)) + 1


def lengths_before(hashes: np.ndarray) -> np.ndarray:
    """Return the total length of the words before each word, and then of them all."""
    return starts_from((hashes.view(np.int64) & 3) + 1)


@subkernel
def hash_windows(words: np.ndarray, length: int, out: np.ndarray) -> int:
    """Write the hash of the window that starts at each of some words, or `NO_WINDOW`. Count the whole windows.

    `total` is the sum of word i times `_BASE`^i over the window. Dividing by the first word's power makes it the same
    wherever the window is.
    """
    total, entering, leaving, inverse = uint64(0), uint64(1), uint64(1), uint64(1)
    start = have = 0
    for end in range(len(words)):
        total, entering, have = total + words[end] * entering, entering * _BASE, have + length_of(words[end])
        while have >= length:
            out[start] = max(mix(total * inverse), uint64(1))
            total, have = total - words[start] * leaving, have - length_of(words[start])
            leaving, inverse, start = leaving * _BASE, inverse * _BASE_INVERSE, start + 1
    for rest in range(start, len(words)):
        out[rest] = NO_WINDOW
    return start


@kernel
def windows_of(words: Words, length: int, out: Out[Array[np.uint64]]) -> None:
    """Do as `hash_windows` does, for each text."""
    for row in range(len(words.starts) - 1):
        first, stop = words.starts[row], words.starts[row + 1]
        hash_windows(words.hashes[first:stop], length, out[first:stop])


@inlined
def window_end(words: np.ndarray, start: int, length: int) -> int:
    """Return the position after the last word of a window, which must be whole."""
    while length > 0:
        length, start = length - length_of(words[start]), start + 1
    return start


# From offsets in the folded text to offsets in the given one


@functools.cache
def _sizes_alone() -> np.ndarray:
    """Return the bytes that each code point folds to, or 0 if that depends on its neighbours."""
    properties, spellings = unicode.table()
    sizes = np.repeat(np.arange(1, 5, dtype=np.uint8), np.diff([0, 0x80, 0x800, 0x10000, len(properties)]))
    changed = np.flatnonzero(properties >> SPELLING_SHIFT)
    sizes[changed] = spellings[properties[changed] >> SPELLING_SHIFT]
    sizes[properties & CONTEXTUAL != 0] = 0
    return sizes


def _folded_sizes(whole: str, codes: np.ndarray, code_starts: np.ndarray) -> np.ndarray:
    """Return the bytes that each character folds to. Of characters that compose, the first has all, and the rest 0.

    Only a **cluster** needs Python's normaliser: a character with the marks and contextual characters that follow it.
    """
    sizes = _sizes_alone()[codes].astype(np.int32)
    if len(contextual := np.flatnonzero(sizes == 0)):
        opens = np.append(unicode.table().properties[codes] & (CONTEXTUAL | 255 << COMBINING_SHIFT) == 0, True)
        opens[code_starts] = True
        edges = np.flatnonzero(opens)
        after = np.unique(np.searchsorted(edges, contextual, "right"))
        for start, stop in zip(edges[after - 1].tolist(), edges[after].tolist(), strict=True):
            sizes[start:stop] = _cluster_sizes(whole[start:stop])
    return sizes


@functools.lru_cache(maxsize=1 << 14)
def _cluster_sizes(cluster: str) -> list[int]:
    def size(text: str) -> int:
        return len(unicode.fold(text).encode("utf-8", "surrogatepass"))

    # Cut before each character that is not a mark, and that does not compose with what comes before it.
    cuts, sizes = [0], list[int]()
    for at, character in enumerate(cluster[1:], 1):
        if not unicodedata.combining(unicodedata.normalize("NFKD", character)[0]):
            before = cluster[cuts[-1] : at]
            if unicode.fold(before + character) == unicode.fold(before) + unicode.fold(character):
                cuts.append(at)
    for start, stop in itertools.pairwise([*cuts, len(cluster)]):
        part = cluster[start:stop]
        is_unjoined = unicode.fold(part) == "".join(map(unicode.fold, part))
        sizes += map(size, part) if is_unjoined else [size(part), *[0] * (len(part) - 1)]
    return sizes


@kernel
def _to_code_points(
    starts: Array[np.int64], code_starts: Array[np.int64], sizes: Array[np.int32], bounds: Out[Matrix[np.int32]]
) -> None:
    """Convert the bounds from bytes of the folded texts. A bound inside a character's folding moves outwards."""
    for row in range(len(starts) - 1):
        own = sizes[code_starts[row] : code_starts[row + 1]]
        at, reached = 0, own[0] if len(own) else 0  # the characters up to `at` fold to `reached` bytes
        for word in range(starts[row], starts[row + 1]):
            for side in range(2):
                while reached <= bounds[word, side] - side and at + 1 < len(own):
                    at, reached = at + 1, reached + own[at + 1]
                bounds[word, side] = at + side
            while bounds[word, 1] < len(own) and own[bounds[word, 1]] == 0:
                bounds[word, 1] += 1


# Lines and sentences


def unit_edges(located: Located, unit: str) -> np.ndarray:
    """Return, for each word, the offsets at which its unit starts and ends. `unit` is one of `UNITS`.

    Only the unit's first word has the start, and only its last has the end. Others have `INSIDE`. A line includes its
    line break, and a sentence the spaces after it. The unit of a word leaves out a character that it shares.
    """
    edges = np.full_like(located.bounds, INSIDE)
    _find_edges(located, UNITS.index(unit), unicode.table().properties, edges)
    return edges


@kernel
def _find_edges(located: Located, unit: int, properties: Array[np.uint32], edges: Out[Matrix[np.int32]]) -> None:
    starts, bounds = located.words.starts, located.bounds
    for row in range(len(starts) - 1):
        text = located.codes[located.code_starts[row] : located.code_starts[row + 1]]
        first, stop = starts[row], starts[row + 1]
        for word in range(first, stop + 1 if stop > first else first):  # the gap before each word, and the last gap
            left = int64(bounds[word - 1, 1]) if word > first else 0
            right = int64(bounds[word, 0]) if word < stop else len(text)
            if unit == _WORD:
                closing, opening = min(left, right), max(left, right)
            else:
                closing, opening = _ends_in_gap(text, left, right, unit, properties)
            if word > first:
                edges[word - 1, 1] = len(text) if word == stop and closing == INSIDE else closing
            if word < stop:
                edges[word, 0] = 0 if word == first and opening == INSIDE else opening


@inlined
def _ends_in_gap(text: np.ndarray, start: int, stop: int, unit: int, properties: np.ndarray) -> tuple[int, int]:
    """Return the first and the last offset between two words at which a line or a sentence ends, or `INSIDE`.

    A sentence ends after a stop and the spaces that follow it, and at a blank line.
    """
    first = last = INSIDE
    stop_seen = breaks = 0
    for at in range(start, stop):
        code, following = text[at], text[min(at + 1, len(text) - 1)] * (at + 1 < len(text))
        part = _PUNCTUATION[min(code, len(_PUNCTUATION) - 1)]
        ends = part == _BREAK and not (code == _RETURN and following == _NEWLINE)
        if unit == _SENTENCE:
            is_space = properties[code] & KIND == SPACE
            stop_seen = int64(part) if part in (_STOP, _WIDE_STOP) else stop_seen
            breaks = breaks + ends if is_space else 0
            if properties[following] & KIND == SPACE:
                ends = False
            elif is_space:
                ends = stop_seen != 0 or breaks > 1
            else:
                ends = stop_seen == _WIDE_STOP and _PUNCTUATION[min(following, len(_PUNCTUATION) - 1)] == 0
        if ends:
            first, last, stop_seen = at + 1 if first == INSIDE else first, at + 1, 0
    return first, last
