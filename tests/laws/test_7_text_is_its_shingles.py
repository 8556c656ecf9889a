"""Law 7: adding a text equals adding its shingles."""

import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

pytestmark = pytest.mark.slow

PIECES = [*"ab_7 \n.!\0\ud800\udfffßİﬁ①今天かなกิ\u0301😀", "word ", "Word ", "x" * 70, "the quick brown fox "]
texts = st.lists(st.sampled_from(PIECES), max_size=60).map("".join) | st.text()


@pytest.fixture(scope="module", params=["word:1", "word:5", "char:1", "char:4", "name"])
def shingled(request, kind):
    with kind.index(shingles=request.param, workers=1) as index:
        yield index


@settings(max_examples=50)
@given(texts, texts)
@example("!!!", "???")
@example(" ".join(map(str, range(3000))), "one more")
def test_a_text_and_its_shingles_are_the_same_set(shingled, text, ending):
    shingles = shingled.shingle(text)
    shingled.add_many(["text", "shingles"], [text, shingles])
    overlap = shingled.compare("text", "shingles")
    assert (overlap.jaccard, overlap.union) == (1.0 if shingles else 0.0, len(shingles))
    assert shingled.query(text + ending) == shingled.query(shingled.shingle(text + ending))


@pytest.mark.parametrize(
    ("shingles", "text", "expected"),
    [
        ("word:2", "The cat, the CAT_2!", {"the cat", "cat the", "the cat_2"}),
        ("word:5", "Too  short.", {"too short"}),
        ("word:1", "Straße ﬁn Ａ cafe\u0301", {"strasse", "fin", "a", "café"}),
        ("word:2", "今天好", {"今天", "天好"}),
        ("word:1", "a\0b\ud800c", {"a", "b", "c"}),
        ("char:3", "Ab,  cd", {"ab ", "b c", " cd"}),
        ("char:9", "Ab,  cd", {"ab cd"}),
        ("word:5", "!!!", {"!!!"}),
        ("word:5", " \t\n", set()),
    ],
)
def test_shingles_are_runs_of_normalised_words(kind, shingles, text, expected):
    with kind.index(shingles=shingles) as index:
        assert index.shingle(text) == expected
