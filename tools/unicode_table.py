"""Rebuild the tables lshindex/ingest/unicode14*.npz from Python 3.11's Unicode 14.0 database.

The tables are part of the stored format, so the results must never change: tests compare them with the files.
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
# Unicode's Default_Ignorable_Code_Point, but for the tags U+E0020 to U+E007F, which tell England's flag from Wales's.
INVISIBLE = [
    (0x00AD, 0x00AD),  # soft hyphen
    (0x034F, 0x034F),  # grapheme joiner
    (0x061C, 0x061C),  # Arabic letter mark
    (0x115F, 0x1160),  # Hangul fillers
    (0x17B4, 0x17B5),  # Khmer inherent vowels
    (0x180B, 0x180F),  # Mongolian selectors and vowel separator
    (0x200B, 0x200F),  # zero-width space and joiners, marks of direction
    (0x202A, 0x202E),  # embeddings and overrides of direction
    (0x2060, 0x206F),  # word joiner, invisible operators, isolates
    (0x3164, 0x3164),  # Hangul filler
    (0xFE00, 0xFE0F),  # variation selectors
    (0xFEFF, 0xFEFF),  # byte order mark
    (0xFFA0, 0xFFA0),  # Hangul filler
    (0xFFF0, 0xFFF8),  # reserved
    (0x1BCA0, 0x1BCA3),  # shorthand formats
    (0x1D173, 0x1D17A),  # musical formats
    (0xE0000, 0xE001F),  # language tag, reserved
    (0xE0080, 0xE0FFF),  # variation selectors, reserved
]
# The blocks of combining diacritical marks, and Cyrillic's own.
ACCENTS = [(0x0300, 0x036F), (0x0483, 0x0489), (0x1AB0, 0x1AFF), (0x1DC0, 0x1DFF), (0xFE20, 0xFE2F)]
# Unicode does not decompose these, but those who cannot type them write the bare letter: Lodz, Tromso, Izmir.
UNDECOMPOSED = dict(zip("\u0131\u0237øłđħŧ", "ijoldht", strict=True))

# The rest is for `+loose`. It includes every rule of Lucene's ArabicNormalizer and PersianNormalizer.
HEBREW_AND_ARABIC = [(0x0590, 0x06FF), (0x0750, 0x077F), (0x0870, 0x08FF), (0xFB1D, 0xFB4F)]
# Unicode calls these letters, but they only stretch a word or guide its reading, as the marks of those blocks do.
OPTIONAL_LETTERS = [
    (0x0640, 0x0640),  # tatweel, the stretching stroke
    (0x0674, 0x0674),  # high hamza
    (0x06E5, 0x06E6),  # small waw and yeh
    (0x0883, 0x0885),  # tatweel with a mark
    (0x08C9, 0x08C9),  # small Farsi yeh
    (0xFE73, 0xFE73),  # tail fragment
]
# Each text, and the letters that become it. They are positional forms, or what another keyboard has in its place.
# A letter that a language adds for a sound of its own, such as Persian's peh and gaf, is not a variant.
VARIANT_LETTERS = {
    "\u0627": [0x0671, 0x0672, 0x0673, *range(0x0870, 0x0883)],  # alef: with wasla, a wavy hamza, or Quranic marks
    "\u0643": [0x06A9, 0x06AA],  # kaf: keheh, swash kaf
    "\u0647": [0x0629, 0x06BE, 0x06C1, 0x06C3, 0x06D5],  # heh: teh marbuta, doachashmee, the two goal forms, ae
    "\u064a": [0x0649, 0x06CC, 0x06D2, 0x0886],  # yeh: alef maksura, Farsi yeh, yeh barree, thin yeh
    **{chr(final + 1): [final] for final in (0x05DA, 0x05DD, 0x05DF, 0x05E3, 0x05E5)},  # Hebrew's final letters
    "\u05d5\u05d5": [0x05F0],  # Yiddish ligatures
    "\u05d5\u05d9": [0x05F1],
    "\u05d9\u05d9": [0x05F2],
}
HANGUL_SYLLABLES = [(0xAC00, 0xD7A3)]
# The first and last of some katakana, and the hiragana for the first.
KATAKANA = [
    (0x30A1, 0x30F6, 0x3041),
    (0x30FD, 0x30FE, 0x309D),  # iteration marks
    (0x1B121, 0x1B121, 0x1B001),  # archaic ye
    (0x1B122, 0x1B122, 0x1B11F),  # archaic wu
    (0x1B164, 0x1B166, 0x1B150),  # small wi, we and wo
]
# Hiragana writes va, vi, ve and vo as a letter and a voicing mark, so these are decomposed first.
VOICED_KATAKANA = [(0x30F7, 0x30FA)]
LETTER_REPLACEMENTS = {
    **{code: text for text, codes in VARIANT_LETTERS.items() for code in codes},
    **{code: chr(code - first + to) for first, last, to in KATAKANA for code in range(first, last + 1)},
}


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


def traits_of(code: int) -> int:
    character, category = chr(code), unicodedata.category(chr(code))
    if code >= 0x20000 and code >> 12 != 0xE0:  # most code points, so this saves seconds
        return unicode.STANDS_ALONE if category == "Co" else 0
    if within(code, INVISIBLE):
        return unicode.INVISIBLE
    if category[0] == "M" and within(code, ACCENTS):
        return unicode.ACCENT
    if character.isspace():
        return unicode.SHEDS_ACCENTS  # NFKC makes an accent that stands alone into a space and a combining one
    if category[0] == "L" and unicodedata.name(character, "").startswith(("LATIN ", "GREEK ", "CYRILLIC ")):
        first = unicodedata.normalize("NFD", character)[0]
        bare = UNDECOMPOSED.get(first, first).encode()
        assert len(bare) <= min(len(character.encode()), 3) or first == character, "texts are rewritten in place"
        changed = bare != character.encode()
        return unicode.SHEDS_ACCENTS | changed * int.from_bytes(bare, "little") << unicode.BARE_SHIFT
    return unicode.STANDS_ALONE if kind_of(code) == unicode.SYMBOL and category != "Cc" else 0


def replacement_of(code: int) -> str:
    """Return what `+loose` makes of a character of a folded text."""
    character, category = chr(code), unicodedata.category(chr(code))
    if category == "Nd":
        return str(unicodedata.decimal(character))
    if within(code, OPTIONAL_LETTERS) or (category == "Mn" and within(code, HEBREW_AND_ARABIC)):
        return ""
    if within(code, HEBREW_AND_ARABIC):
        character = unicodedata.normalize("NFD", character)[0]  # drops a hamza or madda that NFKC joined to the letter
    elif within(code, HANGUL_SYLLABLES + VOICED_KATAKANA):
        character = unicodedata.normalize("NFD", character)
    return character.translate(LETTER_REPLACEMENTS)


def require_unicode_14() -> None:
    if unicodedata.unidata_version != "14.0.0":
        sys.exit(f"This needs Unicode 14.0.0 (Python 3.11), not {unicodedata.unidata_version}.")


def as_runs(values: np.ndarray) -> dict[str, np.ndarray]:
    starts = np.flatnonzero(np.r_[True, values[1:] != values[:-1]])
    return {"values": values[starts], "lengths": np.diff(starts, append=len(values)).astype(np.uint32)}


def build_traits() -> dict[str, np.ndarray]:
    require_unicode_14()
    return as_runs(np.fromiter(map(traits_of, range(0x110000)), np.uint32))


def build_variants() -> dict[str, np.ndarray]:
    require_unicode_14()
    offsets, replacements = np.zeros(0x110000, np.uint32), bytearray(1)
    for code in range(0x20000):  # the later planes have no digits, and none of these scripts
        if (replacement := replacement_of(code)) != chr(code):
            encoded = replacement.encode()
            assert len(encoded) <= unicode.MOST_GROWTH * len(chr(code).encode()), "the buffer has no more room"
            offsets[code] = len(replacements)
            replacements += bytes([len(encoded)]) + encoded
    return {**as_runs(offsets), "replacements": np.frombuffer(replacements, np.uint8)}


def build() -> dict[str, np.ndarray]:
    require_unicode_14()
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
    return {**as_runs(properties), "spellings": np.frombuffer(spellings, np.uint8)}


if __name__ == "__main__":
    np.savez_compressed(unicode.TABLE_FILE, **build())  # type: ignore[arg-type]
    np.savez_compressed(unicode.TRAITS_FILE, **build_traits())  # type: ignore[arg-type]
    np.savez_compressed(unicode.VARIANTS_FILE, **build_variants())  # type: ignore[arg-type]
