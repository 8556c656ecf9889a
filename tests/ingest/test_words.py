"""Words keep their offsets in the text as it was given, whatever folding does to it."""

import unicodedata

import pytest
from hypothesis import example, given
from hypothesis import strategies as st

from lshindex.ingest.texts import from_strings
from lshindex.ingest.words import INSIDE, lengths_before, locate_words, split_words, unit_edges
from tests.oracle import words_of

pytestmark = pytest.mark.kernels

AWKWARD = [
    *("Straße", "İstanbul", "ﬁnal", "ΟΔΟΣ", "e\u0301te\u0301", "\u1112\u1161\u11ab\u1100\u1173\u11af", "ｶﾞ", "Ǆ", "ŉ"),
    *(
        "q\u0323\u0307",
        "q\u0307\u0323",
        "Ⅷ",
        "𝐁𝐨𝐥𝐝",
        "東京",
        "क\u093c",
        "ＦＵＬＬ",
        "snake_case",
        "a" * 70,
        "ẞ",
        "\u212b",
    ),
]
GAPS = [" ", "\r\n", "\xa0", " … ", " 👩‍👩‍👧 ", "\u2028", " ❤️ ", "\ud800", "—", "\u3000"]


def located(text):
    return [text[start:end] for start, end in locate_words(from_strings([text])).bounds.tolist()]


@given(st.lists(st.tuples(st.sampled_from(AWKWARD), st.sampled_from(GAPS))))
def test_each_word_is_found_as_it_was_written(parts):
    expected = [each for word, _ in parts for each in {"東京": "東京", "ｶﾞ": ["ｶﾞ"]}.get(word, [word])]
    assert located("".join(word + gap for word, gap in parts)) == expected


@given(
    st.lists(
        st.text(st.characters(exclude_categories=["Cn"])) | st.text("a½ \u0301\u0323ﷺ㍿ｶﾞ\u1100\u1161\u11a8가¨\u0e33ก"),
        max_size=4,
    )
)
@example(["e", "\u0301", ""])
def test_the_text_at_a_word_s_offsets_holds_that_word(texts):
    found = locate_words(from_strings(texts))
    assert found.words.hashes.tolist() == split_words(from_strings(texts)).hashes.tolist()
    for text, first, stop in zip(texts, found.words.starts[:-1], found.words.starts[1:], strict=True):
        bounds = found.bounds[first:stop].tolist()
        assert bounds == sorted(bounds)
        for word, (start, end) in zip(words_of(text), bounds, strict=True):
            assert 0 <= start < end <= len(text)
            assert set(unicodedata.normalize("NFD", word)) <= set(
                unicodedata.normalize("NFD", "".join(words_of(text[start:end])))
            )


@pytest.mark.slow
def test_no_character_shifts_the_offsets_after_it():
    texts = [f"e{chr(code)}\u0301 {chr(code)} end" for code in range(0x80, 0x20000)]
    found = locate_words(from_strings(texts))
    assert set(map(tuple, found.bounds[found.words.starts[1:] - 1].tolist())) == {(6, 9)}


def test_words_are_equal_exactly_if_they_fold_alike():
    text = "Long_Word_Of_20_Bytes long_word_of_20_bytes long_word_of_20_byte 12345678 123456789 a A _ é É 0 p P"
    hashes, words = split_words(from_strings([text])).hashes.tolist(), words_of(text)
    assert [hashes.index(each) for each in hashes] == [words.index(each) for each in words]


def test_a_character_of_an_unspaced_script_is_part_of_a_word():
    assert lengths_before(split_words(from_strings(["word 한글 東か กข"])).hashes).tolist() == [0, 4, 8, 10, 12, 13, 14]


@pytest.mark.parametrize(
    ("unit", "text", "expected"),
    [
        ("word", "(a, b) 1½2", ["a", "b", "1", "2"]),
        ("line", "/*\n * a b\r\n\r\n  c.\rd", [" * a b\r\n", "  c.\r", "d"]),
        ("sentence", 'It is 3.5. "Is it?"  Yes\nit is\n\nEnd', ["It is 3.5. ", '"Is it?"  ', "Yes\nit is\n\n", "End"]),
        ("sentence", "「雨だ。」「そうか」と言う。次", ["「雨だ。」", "「そうか」と言う。", "次"]),
    ],
)
def test_where_units_start_and_end(unit, text, expected):
    starts, ends = (column[column != INSIDE] for column in unit_edges(locate_words(from_strings([text])), unit).T)
    assert [text[start:end] for start, end in zip(starts, ends, strict=True)] == expected
