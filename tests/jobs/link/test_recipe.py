"""The elements of a text, against a plain statement of the recipe."""

import itertools
import re

import pytest
from hypothesis import given
from hypothesis import strategies as st

from lshindex import link
from lshindex.ingest.texts import from_strings
from lshindex.jobs.link.elements import hash_words_and_grams
from tests import oracle

pytestmark = pytest.mark.kernels


def found(texts):
    hashes, starts = hash_words_and_grams(from_strings(texts))
    return [set(hashes[start:end].tolist()) for start, end in itertools.pairwise(starts)]


def hashed(words, grams):
    return {oracle.hash_element(element) for element in [*(f"word:{word}" for word in words), *grams]}


@pytest.mark.parametrize(
    ("text", "words", "grams"),
    [
        ("Fox", "fox", "fox"),
        ("KX-TS108", "kx ts108 ts 108", "kxt xts ts1 s10 108"),
        ("a1b22", "a1b22 a 1 b 22", "a1b 1b2 b22"),
        ("Café Ü", "cafe u", "caf afe feu"),
        ("ab c\nde f", "ab c de f", "abc def"),
        ("abc\r\n--\n\nde", "abc de", "abc"),
        ("東京都", "東 京 都", "東京都"),
        ("?!", "?!", ""),
        (" \n ", "", ""),
        ("", "", ""),
    ],
)
def test_a_text_gives_its_words_their_runs_and_each_lines_grams(text, words, grams):
    assert found([text]) == [hashed(words.split(), grams.split())]


@given(st.lists(st.text("abя19 -\n", max_size=150).map("a".__add__), max_size=4))
def test_any_batch_of_texts_follows_the_recipe(texts):
    def expected(text):
        lines = [re.sub(r"\W", "", line) for line in text.split("\n")]
        grams = [line[at : at + 3] for line in lines for at in range(len(line) - 2)]
        return hashed(re.findall(r"\w+", text) + re.findall(r"\d+|[^\W\d]+", text), grams)

    assert found(texts) == list(map(expected, texts))


def test_the_densest_text_fits_its_buffer():
    assert found(["a1" * 50_000]) == [hashed(["a1" * 50_000, "a", "1"], ["a1a", "1a1"])]


def test_two_keyboards_link_exactly_and_a_korean_name_survives_a_changed_vowel():
    left, right = ["کیک یزدی", "مُحَمَّد", "שָׁלוֹם", "١٢٣", "한솔문구"], ["كيك يزدي", "محمد", "שלום", "123", "한술문구"]
    scores = {(pair.a, pair.b): pair.score for pair in link(left, right)}
    assert 0 < scores.pop((4, 4)) < 1
    assert scores == pytest.approx({(row, row): 1 for row in range(4)})
