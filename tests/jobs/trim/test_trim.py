"""`trim` cuts exactly what its rule says."""

import collections
import itertools
import random
import re

import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st

import lshindex
from lshindex import Cut, trim
from lshindex.ingest import columns
from lshindex.jobs.trim import repeats

pytestmark = pytest.mark.kernels

WORD = re.compile("[a-zA-ZÉé]+")
UNIT_ENDS = {"line": re.compile(r"\r\n|\n"), "sentence": re.compile(r"\.\s+")}


def plain_cuts(texts, against, width, min_copies, within, unit):
    """Apply the rule word by word."""
    found = [list(WORD.finditer(text)) for text in against + texts]
    places = collections.defaultdict(list)
    for record, own in enumerate(found):
        for at in range(len(own) - width + 1):
            places[tuple(word[0].lower() for word in own[at : at + width])].append((record, at))
    repeated = {
        place: each[0]
        for each in places.values()
        if each[0][0] < len(against) or (within and len(each) >= min_copies)
        for place in each[1:]
    }
    for record, text in enumerate(texts, len(against)):
        own, units = found[record], []
        if unit == "word":
            units = [(word.span(), [at]) for at, word in enumerate(own)]
        else:
            for start, end in itertools.pairwise(
                [0, *(each.end() for each in UNIT_ENDS[unit].finditer(text)), len(text)]
            ):
                units += filter(
                    lambda each: each[1],
                    [((start, end), [at for at, word in enumerate(own) if start <= word.start() < end])],
                )
        going = {at + i for at in range(len(own)) if (record, at) in repeated for i in range(width)}
        for is_cut, group in itertools.groupby(
            [(*each, going >= set(each[1])) for each in units], lambda each: each[2]
        ):
            if is_cut:
                group = list(group)
                window = max(at for at in range(group[0][1][0] + 1) if (record, at) in repeated)
                kept, at = repeated[record, window]
                source, key = ("against", kept) if kept < len(against) else ("input", kept - len(against))
                yield Cut(record - len(against), group[0][0][0], group[-1][0][1], key, found[kept][at].start(), source)


TEXT = st.lists(
    st.tuples(
        st.sampled_from(["a", "A", "b", "cé", "CÉ"]), st.sampled_from([" ", " ", ", ", "\n", ". ", ".\r\n", " -\n- "])
    ),
    max_size=25,
).map(lambda parts: "".join(itertools.chain(*parts)))


@given(
    st.lists(TEXT, max_size=6),
    st.lists(TEXT, max_size=2),
    st.integers(1, 5),
    st.integers(2, 4),
    st.booleans(),
    st.sampled_from(["word", "line", "sentence"]),
)
def test_the_cuts_are_those_of_the_rule(texts, against, width, min_copies, within, unit):
    result = trim(texts, against=against, min_words=width, min_copies=min_copies, within=within, cut=unit)
    expected = list(plain_cuts(texts, against, width, min_copies, within, unit))
    assert result.cuts == expected
    left = list(texts)
    for cut in reversed(expected):
        left[cut.key] = left[cut.key][: cut.start] + left[cut.key][cut.end :]
    assert list(result.texts()) == left
    assert result.mask.tolist() == [bool(WORD.search(text)) for text in left]
    assert result.word_count - result.cut_word_count == sum(len(WORD.findall(text)) for text in left)


@pytest.mark.parametrize("workers", [1, 3])
def test_threads_chunks_and_temporary_files_change_nothing(monkeypatch, workers):
    monkeypatch.setattr(columns, "CHUNK_BYTES", 300)
    monkeypatch.setattr(repeats, "_WAITING_ROWS", 5000)
    monkeypatch.setattr(repeats, "_READ_ROWS", 50)
    rng = random.Random(0)
    texts = [
        "".join(rng.choice("abcdefgh") + rng.choice("  \n") for _ in range(rng.randrange(60))) for _ in range(1500)
    ]
    expected = list(plain_cuts(texts[50:], texts[:50], 6, 2, True, "line"))
    assert len(expected) > 500
    assert trim(iter(texts[50:]), against=pa.array(texts[:50]), min_words=6, workers=workers).cuts == expected


def test_offsets_are_those_of_the_text_as_given():
    texts = ["👩‍👩‍👧 İİ ½ DIE STRAẞE ﬁndet Cafe\u0301", "ﬃ…die strasse findet caf\u00e9 🙂"]
    result = trim(texts, keys=["a", "b"], min_words=4, cut="word")
    assert result.cuts == [Cut("b", 2, 25, "a", texts[0].index("DIE"), "input")]
    assert list(result.texts()) == [texts[0], "ﬃ… 🙂"]


def test_a_window_of_chinese_has_two_characters_for_each_word():
    assert list(trim(["天地玄黄", "甲天地玄乙", "丙天地玄黄丁"], min_words=2, cut="word").texts())[1:] == [
        "甲天地玄乙",
        "丙丁",
    ]


def test_a_text_of_one_word_keeps_that_word():
    assert list(trim(["ha " * 100_000], cut="word").texts()) == ["ha  "]


def test_each_source_of_against_has_its_own_keys():
    sources = [lshindex.read(pa.table({"id": [name], "text": [text]})) for name, text in [("p", "- a b"), ("q", "c d")]]
    assert trim(["c d", "a b"], against=sources, min_words=2).cuts == [
        Cut(0, 0, 3, "q", 0, "against"),
        Cut(1, 0, 3, "p", 2, "against"),
    ]


@pytest.mark.parametrize("texts", [[], [""], ["too short", "too short", "!!!", "!!!"]])
def test_nothing_to_cut(texts):
    for result in trim(texts), trim(texts, against=[]), trim(texts, min_words=10**30, min_copies=10**30):
        assert (result.cuts, list(result.texts())) == ([], texts)
        assert result.to_arrow().column_names == list(Cut._fields)


def test_texts_refuses_a_list_that_has_changed():
    result = trim(texts := ["a b c", "a b d"], min_words=2, cut="word")
    texts.reverse()
    texts[0] += " e"
    with pytest.raises(ValueError, match="changed after it was first read"):
        list(result.texts())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"cut": "paragraph"}, "word, line, sentence"),
        ({"min_copies": 1}, "2 or more"),
        ({"min_words": 0}, "1 or more"),
        ({"within": False}, "Give against"),
        ({"against": "seen.lsh"}, "needs the texts themselves"),
        ({"output": "out.jsonl"}, r"lshindex\.read.*texts\(\)"),
        ({"keys": [1, 1]}, "used before"),
    ],
)
def test_mistakes(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        trim(["a", "b"], **options)
