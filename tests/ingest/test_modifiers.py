"""`+plain`, `+loose` and `+symbols`. They are part of the stored format, so the known answers here never change."""

import hashlib
import re
import unicodedata
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from lshindex import Index, dedup
from lshindex.errors import InvalidValueError
from lshindex.ingest import texts, unicode
from lshindex.ingest.shingles import most_units
from lshindex.settings import Shingler
from tests import oracle
from tools import unicode_table

pytestmark = pytest.mark.kernels

AWKWARD = "aZ_9 \n\0\x7f!~+<éßİıǰǿŁйёΆᾳ…≠\xb4\xad\u0301\u0323\u0338\u0345\u034f\u0483\u200b\u200d\ufe0f\u20e3\u3164"
AWKWARD += "\u0e01\u0e34\u0915\u093c\u09c7\u09be今。か\u3099\u1100\u1161\ud800\ue000𐐀😀\U000e0067\U000e0100"
AWKWARD += (
    "\u0627\u06cc\u06c0\u0640\u064e\u0654\u0663\u05dd\u05b8\u05f2\ufefc\ufe77\u0e53한가\u11ab\u3131カヷ\uff76\uff9e"
)
ASSIGNED = np.flatnonzero((unicode.table().properties & unicode.UNASSIGNED) == 0)
characters = st.sampled_from(AWKWARD) | st.sampled_from(ASSIGNED[ASSIGNED < 0x20000].tolist()).map(chr)
pieces = (
    st.sampled_from(AWKWARD)
    | characters
    | st.sampled_from(["Word ", "x" * 31, "y" * 63, "+" * 63, "é" * 32, "한" * 21])
)
any_text = st.lists(pieces, max_size=40).map("".join)
specs = st.tuples(
    st.sampled_from(["word:1", "word:2", "word:5", "char:1", "char:3", "char:70"]),
    st.sampled_from(["+plain", "+symbols", "+plain+symbols", "+loose", "+loose+symbols"]),
).map("".join) | st.just("name")


def shingles(text, spec):
    return texts.shingles_of(text, Shingler.parse(spec))


def unescaped(text):
    return re.sub("<([0-9A-F]{4})>", lambda code: chr(int(code[1], 16)), text)


def known_answers():
    page = (Path(__file__).parents[2] / "docs" / "format.md").read_text("utf-8")
    rows = re.findall(r"^\| `(.+)` \| `((?:word|char):.+?)` \| `(.+)` \| `(\w{16})` \|$", page, re.MULTILINE)
    for text, spec, expected, fingerprint in rows:
        yield unescaped(text), spec, set(unescaped(expected).split("`, `")), int(fingerprint, 16)


def test_the_known_answers_of_the_format_page_hold():
    answers = list(known_answers())
    assert len(answers) == 22
    for text, spec, expected, fingerprint in answers:
        assert shingles(text, spec) == oracle.shingles(text, spec) == expected
        assert sum(set(texts.hash_string(text, Shingler.parse(spec))[0].tolist())) % 2**64 == fingerprint


def test_the_table_of_traits_is_unchanged():
    digest = hashlib.sha256(unicode.traits().tobytes()).hexdigest()
    assert digest == "7b68ad0474a95d4563a7fcd98d355c393653d476e245f0f43967d584523b1390"


def test_the_table_of_variants_is_unchanged():
    digest = hashlib.sha256(b"".join(array.tobytes() for array in unicode.variants())).hexdigest()
    assert digest == "bc5280d91a3c88cb786b4611e13a27d10878b8e6cd1a35df16fd241808cc2a63"


@pytest.mark.skipif(unicodedata.unidata_version != "14.0.0", reason="needs Python 3.11's Unicode")
@pytest.mark.parametrize(
    ("file", "build"),
    [(unicode.TRAITS_FILE, unicode_table.build_traits), (unicode.VARIANTS_FILE, unicode_table.build_variants)],
)
def test_the_shipped_tables_are_unicode_14(file, build):
    with np.load(file) as shipped:
        for name, array in build().items():
            assert np.array_equal(shipped[name], array)


@settings(max_examples=200)
@given(st.lists(any_text, min_size=1, max_size=3), specs)
def test_shingles_and_their_hashes_follow_the_definition(batch, spec):
    hashes, starts = texts.hash_texts(texts.from_strings(batch), Shingler.parse(spec))
    found = [set(part.tolist()) for part in np.split(hashes, starts[1:-1])]
    for text, own in zip(batch, found, strict=True):
        expected = oracle.shingles(text, spec)
        assert shingles(text, spec) == expected
        assert own == set(map(oracle.hash_element, expected))
        assert own == set(texts.hash_string(text, Shingler.parse(spec))[0].tolist())


def test_every_character_of_the_alphabets_and_symbols_follows_the_definition():
    codes = ASSIGNED[(ASSIGNED < 0x3400) | (ASSIGNED >> 12 == 0xA) | (ASSIGNED >> 12 == 0xF) | (ASSIGNED >> 12 == 0xE0)]
    for part in np.array_split(codes, 100):
        text = " ".join(f"a{chr(code)}\u0323" for code in part.tolist())
        assert shingles(text, "word:9999+plain+symbols") == oracle.shingles(text, "word:9999+plain+symbols")


def test_loose_replaces_every_character_as_defined_and_once_is_enough():
    every = list(map(chr, ASSIGNED[ASSIGNED < 0x20000].tolist()))
    shingler = Shingler.parse("word:1+loose")
    plain = texts.decoded(texts.prepared(texts.from_strings(every), Shingler.parse("word:1+plain"))[0])
    loose = texts.decoded(texts.prepared(texts.from_strings(every), shingler)[0])
    assert loose == ["".join(map(oracle.loosened, text)) for text in plain]
    assert texts.decoded(texts.prepared(texts.from_strings(loose), shingler)[0]) == loose


@pytest.mark.parametrize("spec", ["word:2+plain+symbols", "word:2+loose+symbols"])
@pytest.mark.parametrize(
    "tail", ["+", "++a", "€a", "😀今", "今+今", "q\u0301", "\u0301", "\xadb", "é+", "한", "\u0663a"]
)
def test_a_special_character_may_lie_at_the_edge_of_a_block(tail, spec):
    for text in (start * length + tail for start in "a+1" for length in range(59, 68)):
        assert shingles(text, spec) == oracle.shingles(text, spec)


def test_there_is_room_for_hangul_to_triple():
    hashes, starts = texts.hash_texts(texts.from_strings(["한" * 50_000, "a"]), Shingler.parse("char:1+loose"))
    assert starts.tolist() == [0, 150_000, 150_001]
    assert set(hashes.tolist()) == set(map(oracle.hash_element, "\u1112\u1161\u11aba"))


def test_the_limit_on_a_text_counts_its_growth(monkeypatch):
    monkeypatch.setattr(texts, "MAX_TEXT_BYTES", 80)
    assert shingles("한" * 10, "word:1+plain")
    with pytest.raises(InvalidValueError, match="90 bytes is over the limit"):
        shingles("한" * 10, "word:1+loose")


def test_a_character_that_is_cut_short_is_not_completed_by_the_next_text():
    data, _ = texts.from_strings(["한"])
    spans = np.array([[0, 1], [1, 3]])
    copies, longest = unicode.unify_variants(data, spans)
    assert (copies[:3].tobytes(), spans.tolist(), longest) == ("한".encode(), [[0, 1], [1, 3]], 2)


@pytest.mark.parametrize("spec", ["word:1+symbols", "char:1+symbols"])
def test_there_is_room_for_a_text_of_symbols_alone(spec):
    shingler = Shingler.parse(spec)
    units = len(texts.hash_string("+" * 1000, shingler)[0])
    assert units == (1999 if shingler.characters else 1000) <= most_units(1000, shingler.characters, True)


ENGLAND, WALES = ("🏴" + "".join(chr(0xE0000 + ord(tag)) for tag in f"gb{code}\x7f") for code in ("eng", "wls"))


@pytest.mark.parametrize("size", ["word:5", "char:3"])
@pytest.mark.parametrize(
    "pair",
    [("What is 12 + 4?", "What is 12 - 4?"), ("C++", "C#"), ("ok 😀", "ok 😡"), (f"go {ENGLAND}", f"go {WALES}")],
)
def test_symbols_keep_texts_apart(pair, size):
    assert shingles(pair[0], size) == shingles(pair[1], size)
    for spec in (f"{size}+symbols", f"{size}+symbols+plain"):
        assert shingles(pair[0], spec) != shingles(pair[1], spec)


@pytest.mark.parametrize("size", ["word:5", "char:3"])
@pytest.mark.parametrize(
    "pair",
    [
        ("İZMİR", "İzmir"),
        ("DİYARBAKIR", "Diyarbakır"),
        ("Café", "Cafe"),
        ("Vie\u0323\u0302t", "Viet"),
        ("govern\xadment", "government"),
        ("ΟΔΟΣ", "οδός"),
        ("ёлка", "елка"),
        ("\u09c7\u200d\u09be", "\u09cb"),
    ],
)
def test_plain_makes_spellings_one(pair, size):
    assert shingles(pair[0], size) != shingles(pair[1], size)
    assert shingles(pair[0], f"{size}+plain") == shingles(pair[1], f"{size}+plain")


@pytest.mark.parametrize("text", ["कुल किला क़", "กิน ข้าว", "がぱ", "한국", "كَتَبَ أ", "שָׁלוֹם", "\u0710\u0308"])
def test_plain_leaves_other_scripts_alone(text):
    assert shingles(text, "char:3+plain") == shingles(text, "char:3")


@pytest.mark.parametrize("size", ["word:5", "char:3"])
@pytest.mark.parametrize(
    "pair",
    [
        ("کیک یزدی", "كيك يزدي"),
        ("مُحَمَّد", "محـــمد"),
        ("أحمد إبراهيم", "احمد ابراهيم"),
        ("فاطمة مصطفى", "فاطمه مصطفي"),
        ("خانۀ", "خانه\u0654"),
        ("لاہور", "لاهور"),
        ("יְרוּשָׁלַיִם", "ירושלימ"),
        ("١٢٣ ۴۵۶ ७८९ ๑๐", "123 456 789 10"),
        ("トウキョウ ヴ ヾ", "とうきょう ゔ ゞ"),
        ("ｶﾞｽ ヷ", "がす わ\u3099"),
    ],
)
def test_loose_makes_further_spellings_one(pair, size):
    assert shingles(pair[0], f"{size}+plain") != shingles(pair[1], f"{size}+plain")
    assert shingles(pair[0], f"{size}+loose") == shingles(pair[1], f"{size}+loose")


@pytest.mark.parametrize(
    "text", ["Łódź gov\xadern", "कुल किला", "กิน ข้าว", "がぱー", "東京 三", "پچژگ ٹڈڑں ء", "\u0710\u0730"]
)
def test_loose_keeps_the_letters_and_marks_that_tell_words_apart(text):
    assert shingles(text, "char:3+loose") == shingles(text, "char:3+plain")


def test_loose_includes_plain_and_is_stored_without_it():
    for modifiers in ("+symbols+loose", "+plain+loose+symbols", "+loose+symbols+plain"):
        assert Shingler.parse(f"word:2{modifiers}") == Shingler(False, 2, symbols=True, loose=True)
        assert str(Shingler.parse(f"word:2{modifiers}")) == "word:2+loose+symbols"


def test_characters_that_came_after_unicode_14_have_fixed_parts():
    """Unicode 15 added U+1FAE8, an emoji, and U+1E08F, a Cyrillic accent."""
    assert shingles("a\U0001fae8и\U0001e08f", "word:1+plain+symbols") == {"a", "\U0001fae8", "и\U0001e08f"}


def test_loose_leaves_characters_that_came_after_unicode_14():
    """Unicode 15 added a Kawi digit, an Arabic mark and a small katakana."""
    assert shingles("\U00011f51\U00010efd\U0001b155", "word:9+loose") == {"\U00011f51\U00010efd \U0001b155"}


def test_either_order_is_one_stored_setting(tmp_path):
    with Index(tmp_path, shingles="word:2+symbols+plain") as index:
        index.add("a", "Café + thé")
    for spec in (None, "word:2+plain+symbols", "word:2+symbols+plain"):
        with Index(tmp_path, shingles=spec) as index:
            assert index.info()["shingles"] == "word:2+plain+symbols"
            assert index.shingle("É<b") == {"e <", "< b"}
            assert [(match.key, match.score) for match in index.query("cafe+the")] == [("a", 1.0)]
    with pytest.raises(InvalidValueError, match="shingles"):
        Index(tmp_path, shingles="word:2+plain")


def test_dedup_takes_the_modifiers():
    assert dedup(["What is 12 + 4?", "What is 12 - 4?", "Whát is 12+4?"], shingles="word:5+symbols+plain").kept == [
        0,
        1,
    ]


@pytest.mark.parametrize(
    "spec",
    ["word:5+", "word:5+symbol", "word+plain", "word:5+plain+plain", "word:5+plain\n", "word:5+loose+symbols+loose"],
)
def test_a_wrong_modifier_is_refused_with_the_right_ones(spec):
    with pytest.raises(InvalidValueError, match=r'"\+symbols", "\+plain" or both.*"\+loose"'):
        Index(shingles=spec)
