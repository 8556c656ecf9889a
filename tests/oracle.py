"""Slow, plain versions of the definitions in docs/format.md and in Ertl's SetSketch paper."""

import contextlib
import itertools
import math
import re
import unicodedata

from scipy.optimize import minimize_scalar

from tools.unicode_table import ACCENTS, INVISIBLE, SELECTORS, UNSPACED, within

MASK = (1 << 64) - 1
GOLDEN = 0x9E3779B97F4A7C15
BARE = str.maketrans("\u0131\u0237øłđħŧ", "ijoldht")
OPTIONAL = re.compile(
    "ARABIC (TATWEEL( WITH (OVERSTRUCK|TWO).*)?|LETTER HIGH HAMZA|SMALL (WAW|YEH|FARSI YEH)|TAIL FRAGMENT)"
)
ARABIC_VARIANTS = {
    "ALEF": "ALEF WASLA|ALEF WITH (WAVY|ATTACHED|RIGHT|LEFT|DOT) .*",
    "KAF": "KEHEH|SWASH KAF",
    "HEH": "TEH MARBUTA( GOAL)?|HEH (GOAL|DOACHASHMEE)|AE",
    "YEH": "ALEF MAKSURA|(FARSI|THIN) YEH|YEH BARREE",
}
YIDDISH = {"DOUBLE VAV": ("VAV", "VAV"), "VAV YOD": ("VAV", "YOD"), "DOUBLE YOD": ("YOD", "YOD")}


def mix(x):
    x &= MASK
    x = (x ^ x >> 30) * 0xBF58476D1CE4E5B9 & MASK
    x = (x ^ x >> 27) * 0x94D049BB133111EB & MASK
    return x ^ x >> 31


def hash_bytes(data):
    state = ~(len(data) * GOLDEN) & MASK
    for start in range(0, max(len(data), 1), 64):
        for lane in range(8):
            word = int.from_bytes(data[start + 8 * lane : start + 8 * lane + 8], "little")
            for _ in range(2):
                word = word * (mix((lane + 1) * GOLDEN) | 1) & MASK
                word ^= word >> 32
            state += word
        state = mix(state)
    return state


def spell(element):
    if isinstance(element, str):
        return element.encode("utf-8", "surrogatepass")
    if isinstance(element, bytes):
        return b"\xffb" + element
    if isinstance(element, int):
        return b"\xffi" + element.to_bytes(element.bit_length() // 8 + 1, "little", signed=True)
    return b"\xfft" + b"".join(len(part).to_bytes(8, "little") + part for part in map(spell, element))


def hash_element(element):
    if isinstance(element, int) and -(2**63) <= element < 2**63:
        return mix(element + GOLDEN)
    if isinstance(element, int) and 0 < element < 2**64:
        return mix(mix(element + GOLDEN) + GOLDEN)
    return hash_bytes(spell(element))


def without_accents(text):
    kept, shedding = "", True
    for character in text:
        category = unicodedata.category(character)[0]
        if shedding and category == "M" and within(ord(character), ACCENTS):
            continue
        letter = category == "L" and unicodedata.name(character, "").split(" ")[0] in ("LATIN", "GREEK", "CYRILLIC")
        kept += unicodedata.normalize("NFD", character)[0].translate(BARE) if letter else character
        shedding = letter or character.isspace()
    return kept


def loosened(character):
    """The replacement under `+loose`. It goes by Unicode's names, whereas the shipped table goes by code points."""
    name, parts = unicodedata.name(character, ""), unicodedata.normalize("NFD", character)
    if character.isdecimal():
        return str(int(character))
    if name.startswith("HANGUL SYLLABLE"):
        return parts
    if name.startswith("KATAKANA "):
        with contextlib.suppress(KeyError):
            hiragana = unicodedata.lookup(unicodedata.name(parts[0]).replace("KATAKANA", "HIRAGANA"))
            return unicodedata.normalize("NFC", hiragana + parts[1:])
    if name.startswith(("ARABIC ", "HEBREW ")):
        if unicodedata.category(character) == "Mn" or OPTIONAL.fullmatch(name):
            return ""
        name = unicodedata.name(parts[0])
        for letter, variants in ARABIC_VARIANTS.items():
            if re.fullmatch(f"ARABIC LETTER ({variants})", name):
                return unicodedata.lookup(f"ARABIC LETTER {letter}")
        if letters := YIDDISH.get(name.removeprefix("HEBREW LIGATURE YIDDISH ")):
            return "".join(unicodedata.lookup(f"HEBREW LETTER {letter}") for letter in letters)
        return unicodedata.lookup(name.replace("HEBREW LETTER FINAL", "HEBREW LETTER"))
    return character


def kind_of(character, symbols=False):
    category = unicodedata.category(character)
    if (category[0] in "LMN" or character == "_") and not within(ord(character), SELECTORS):
        return "unspaced" if within(ord(character), UNSPACED) else "word"
    unseen = character.isspace() or category == "Cc" or within(ord(character), INVISIBLE)
    return "symbol" if symbols and not unseen else "gap"


def split(folded, symbols=False):
    words = []
    for found, run in itertools.groupby(folded, lambda character: kind_of(character, symbols)):
        letters = "".join(run)
        words += {"gap": [], "unspaced": list(letters), "symbol": list(letters), "word": [letters]}[found]
    return words


def words_of(text):
    return split(unicodedata.normalize("NFKC", text).casefold())


def name_elements(text):
    text = "".join(character for character in text if not within(ord(character), INVISIBLE))
    text = "".join(map(loosened, without_accents(unicodedata.normalize("NFKC", text).casefold())))
    lines = [words for line in text.split("\n") if (words := split(line))] or [[" ".join(text.split())]]
    found = set()
    for words in lines:
        for word in filter(None, words):
            pieces = ("".join(piece) for _, piece in itertools.groupby(word, "0123456789".__contains__))
            found |= {f"word:{each}" for each in (word, *pieces)}
        letters = "".join(words).replace(" ", "")
        found |= {letters[at : at + 3] for at in range(len(letters) - 2)}
    return found


def shingles(text, spec):
    if spec == "name":
        return name_elements(text)
    size, *modifiers = spec.split("+")
    unit, width = size.split(":")
    plain = "plain" in modifiers or "loose" in modifiers
    if plain:
        text = "".join(character for character in text if not within(ord(character), INVISIBLE))
    text = unicodedata.normalize("NFKC", text).casefold()
    if plain:
        text = without_accents(text)
    if "loose" in modifiers:
        text = "".join(map(loosened, text))
    words = split(text, "symbols" in modifiers)
    if not words:
        return {" ".join(text.split())} - {""}

    def join(words):
        touching = [kind_of(a[0]) == kind_of(b[0]) == "unspaced" for a, b in itertools.pairwise(words)]
        return words[0] + "".join(
            ("" if touch else " ") + word for touch, word in zip(touching, words[1:], strict=True)
        )

    units, glue = (words, join) if unit == "word" else (join(words), str)
    return {glue(units[i : i + int(width)]) for i in range(max(1, len(units) - int(width) + 1))}


def seeded(element, seed):
    return mix(hash_element(element) ^ mix(seed + GOLDEN))


def interval_variates(element, m, seed):
    """SetSketch2: one exponential from each of m equally likely intervals, by register."""
    fraction = seeded(element, seed)
    step = fraction * GOLDEN & MASK
    step ^= step >> 32
    key = step * GOLDEN & MASK
    key ^= key >> 32
    bits = (m - 1).bit_length()

    def shuffle(x):
        for multiplier, addend in ((key | 1, key >> 16), (key >> 32 | 1, key >> 48), (0x9E6D, 0)):
            x = (x * multiplier + addend) % (1 << bits)
            x ^= x >> (bits + 1) // 2
        return x if x < m else shuffle(x)

    quantiles = {shuffle(j): (j + (((fraction + j * step & MASK) >> 18) + 0.5) / 2**46) / m for j in range(m)}
    return [-math.log1p(-quantiles[i]) for i in range(m)]


def spacing_variates(element, m, seed):
    """SetSketch1: the spacings (7), shuffled."""
    draws = (((mix(seeded(element, seed) + i * GOLDEN) >> 12) + 0.5) / 2**52 for i in itertools.count(1))
    order, variates, x = list(range(m)), [0.0] * m, 0.0
    for j in range(m):
        x -= math.log(next(draws)) / (m - j)
        place = j + int(next(draws) * (m - j))
        order[j], order[place] = order[place], order[j]
        variates[order[j]] = x
    return variates


def registers(elements, registers=256, base=1.001, variant=2, seed=0, rate=20.0):
    """Definition (6), with no early exit."""
    m = registers
    draw = interval_variates if variant == 2 else spacing_variates
    columns = zip(*(draw(element, m, seed) for element in elements), strict=True)
    return [max(0, math.floor(1 - math.log(min(column) / rate, base))) for column in columns] or [0] * m


def weighted_registers(weights, registers=256, seed=0):
    """Every dart of every layer, up to a time by which a register is empty with a chance of e^-25."""
    earliest, horizon = [math.inf] * registers, 25 / sum(weights.values())
    for element, weight in weights.items():
        for layer in range(1, 52):
            floor, width = (0, 2**-20) if layer == 1 else (2.0 ** (layer - 22),) * 2
            draw, x = mix(seeded(element, seed) + layer * GOLDEN), 0.0
            while floor < weight and x < horizon:
                x -= math.log1p(-((draw >> 12) + 0.5) / 2**52) / (registers * width)
                draw = mix(draw + GOLDEN)
                if floor + width * (draw >> 32) / 2**32 < weight:
                    register = draw % 2**32 * registers >> 32
                    earliest[register] = min(earliest[register], x)
                draw = mix(draw + GOLDEN)
    return [max(0, math.floor(1 - math.log(x / 2e7, 1.001))) for x in earliest]


def order_probabilities(jaccard, left, right, base):
    """Equation (14)."""
    u, v = left / (left + right), right / (left + right)
    greater, less = (-math.log1p(-x * (base - 1) / base) / math.log(base) for x in (u - v * jaccard, v - u * jaccard))
    return greater, less, 1 - greater - less


def joint_ml(counts, left, right, base):
    """The Jaccard that SciPy finds likeliest, given the counts of greater, less and equal registers."""

    def cost(jaccard):
        chances = order_probabilities(jaccard, left, right, base)
        return -sum(count * math.log(max(p, 1e-300)) for count, p in zip(counts, chances, strict=True))

    top = min(left, right) / max(left, right)
    return minimize_scalar(cost, bounds=(0, top), method="bounded", options={"xatol": 1e-12}).x
