"""Rebuild lshindex/ingest/unicode14.npz from Python 3.11's Unicode 14.0 database.

The table is part of the stored format, so the result must never change: a test compares the two.
"""

import sys
import unicodedata

import numpy as np

from lshindex.ingest import unicode

# The blocks of scripts that are written without spaces between words.
UNSPACED = [
    (0x0E00, 0x0FFF),  # Thai, Lao, Tibetan
    (0x1000, 0x109F),  # Myanmar
    (0x1780, 0x17FF),  # Khmer
    (0x1950, 0x19DF),  # Tai Le, New Tai Lue
    (0x1A00, 0x1AAF),  # Buginese, Tai Tham
    (0x1B00, 0x1B7F),  # Balinese
    (0x3000, 0x312F),  # ideographic marks, kana, Bopomofo
    (0x3190, 0x9FFF),  # Han, and extensions of kana and Bopomofo
    (0xA000, 0xA4CF),  # Yi
    (0xA980, 0xA9FF),  # Javanese, Myanmar
    (0xAA60, 0xAADF),  # Myanmar, Tai Viet
    (0xF900, 0xFAFF),  # Han
    (0x16FE0, 0x18D7F),  # Tangut, Khitan
    (0x1AFF0, 0x1B2FF),  # kana, Nushu
    (0x20000, 0x3FFFF),  # Han
]
# Later versions fill these blocks with symbols. Any other unassigned character counts as a letter, since
# to ignore the letters of a new script would make all its texts alike.
SYMBOLS = [(0x2000, 0x2BFF), (0x2E00, 0x2FFF), (0xFDD0, 0xFDEF), (0xFFF0, 0xFFFF), (0x1F000, 0x1FBFF)]
# Variation selectors are marks, but only choose a glyph: as words they would make unlike emoji equal.
SELECTORS = [(0xFE00, 0xFE0F), (0xE0100, 0xE01EF)]


def within(code: int, ranges: list[tuple[int, int]]) -> bool:
    return any(first <= code <= last for first, last in ranges)


def kind_of(code: int) -> int:
    category = unicodedata.category(chr(code))
    if chr(code).isspace():
        return unicode.SPACE
    word = not within(code, SYMBOLS) if category == "Cn" else category[0] in "LMN" or chr(code) == "_"
    if not word or within(code, SELECTORS):
        return unicode.SYMBOL
    return unicode.UNSPACED if within(code, UNSPACED) else unicode.WORD


def build() -> dict[str, np.ndarray]:
    if unicodedata.unidata_version != "14.0.0":
        sys.exit(f"This needs Unicode 14.0.0 (Python 3.11), not {unicodedata.unidata_version}.")
    characters = [chr(code) for code in range(0x110000)]
    joins_previous = set()
    for character in characters:
        parts = unicodedata.normalize("NFD", character)
        if len(parts) > 1 and unicodedata.normalize("NFC", parts) == character:
            joins_previous.update(parts[1:])
    properties = np.zeros(len(characters), np.uint32)
    spellings = bytearray(1)
    for code, character in enumerate(characters):
        value = kind_of(code) | unicodedata.combining(character) << unicode.COMBINING_SHIFT
        if unicodedata.category(character) == "Cn":
            value |= unicode.UNASSIGNED
        normal, parts = (unicodedata.normalize(form, character) for form in ("NFKC", "NFKD"))
        folded, own = (text.encode("utf-8", "surrogatepass") for text in (normal.casefold(), character))
        holds_marks = normal != character and any(map(unicodedata.combining, parts))
        if parts[0] in joins_previous or holds_marks or len(folded) > len(own):
            value |= unicode.CONTEXTUAL
        elif folded != own:
            value |= len(spellings) << unicode.SPELLING_SHIFT
            spellings += bytes([len(folded)]) + folded
        properties[code] = value
    starts = np.flatnonzero(np.r_[True, properties[1:] != properties[:-1]])
    return {
        "values": properties[starts],
        "lengths": np.diff(starts, append=len(properties)).astype(np.uint32),
        "spellings": np.frombuffer(spellings, np.uint8),
    }


if __name__ == "__main__":
    np.savez_compressed(unicode.TABLE_FILE, **build())  # type: ignore[arg-type]
