"""What `passages` finds, and its guarantee."""

import collections
import itertools
import json
import logging
import random
import re
from pathlib import Path

import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st

import lshindex
from lshindex import Index, Passage, passages
from lshindex.jobs.passages import candidates, search

pytestmark = pytest.mark.kernels


@pytest.fixture(params=["every pair", "by shingles"], scope="module", autouse=True)
def choice_of_pairs(request):
    with pytest.MonkeyPatch.context() as patch:
        if request.param == "by shingles":
            patch.setattr(candidates, "_EVERY_PAIR_WORDS", -1)
        yield request.param


def words(name, count):
    return " ".join(f"{name}{number}" for number in range(count))


def quoted(found, a, b):
    return [(a[each.a][each.a_start : each.a_end], b[each.b][each.b_start : each.b_end]) for each in found]


def plain_runs(ours, theirs, least):
    """Yield the start in each list and the length of every maximal run of equal words."""
    for i, j in itertools.product(range(len(ours)), range(len(theirs))):
        if not (i and j and ours[i - 1] == theirs[j - 1]):
            length = len(
                list(itertools.takewhile(lambda pair: pair[0] == pair[1], zip(ours[i:], theirs[j:], strict=False)))
            )
            if length >= least:
                yield i, j, length


PHRASES = st.lists(st.lists(st.sampled_from("abcdefg"), min_size=1, max_size=9), min_size=1, max_size=5)
TEXTS = PHRASES.flatmap(
    lambda phrases: st.lists(st.lists(st.sampled_from(phrases), max_size=8), min_size=2, max_size=5)
)


@given(TEXTS, st.integers(1, 12), st.integers(2, 6), st.booleans())
def test_every_verbatim_run_is_reported_unless_it_is_boilerplate(parts, least, max_copies, two_sides):
    lists = [list(itertools.chain(*each)) for each in parts]
    texts, width = list(map(" ".join, lists)), min(5, least)
    shingles = [[tuple(each[i : i + width]) for i in range(len(each) - width + 1)] for each in lists]
    holders = collections.Counter(itertools.chain(*map(set, shingles)))

    def is_boilerplate(record, start, length):
        """Whether each shingle of a run is common, or overlaps `least` words in which all are."""
        common = [holders[each] > max_copies for each in shingles[record]]
        span = least - width + 1
        long = [i for i in range(len(common) - span + 1) if all(common[i : i + span])]
        return all(
            common[i] or any(at - width < i < at + least for at in long)
            for i in range(start, start + length - width + 1)
        )

    every, required = set(), set()
    for a, b in itertools.combinations(range(len(texts)), 2):
        for i, j, length in plain_runs(lists[a], lists[b], least) if a == 0 or not two_sides else ():
            every.add(run := Passage(a, b - two_sides, 2 * i, 2 * (i + length) - 1, 2 * j, 2 * (j + length) - 1, 1.0))
            if not is_boilerplate(a, i, length) and not is_boilerplate(b, j, length):
                required.add(run)
    sides = (texts[:1], texts[1:]) if two_sides else (texts,)
    verbatim = list(passages(*sides, min_words=least, max_copies=max_copies, verbatim=True))
    assert len(set(verbatim)) == len(verbatim)
    assert required <= set(verbatim) <= every
    found = list(passages(*sides, min_words=least, max_copies=max_copies))
    assert all(0 < each.score <= 1 for each in found)
    for run in required:
        assert any(
            each[:2] == run[:2]
            and each.a_start <= run.a_start
            and run.a_end <= each.a_end
            and each.b_start <= run.b_start
            and run.b_end <= each.b_end
            for each in found
        )


@pytest.mark.parametrize("verbatim", [False, True])
def test_swapped_passages_and_one_that_is_used_twice(verbatim):
    p, q = words("p", 30), words("q", 30)
    a, b = [f"{p} {words('x', 150)} {q} {words('y', 150)} {p}"], [f"{q} {words('z', 150)} {p}"]
    assert quoted(passages(a, b, verbatim=verbatim), a, b) == [(p, p), (q, q), (p, p)]


def test_offsets_are_those_of_the_text_as_given():
    ours = "👩‍👩‍👧 İİ ½ ﬃ\r\nDIE STRAẞE ﬁndet\r\ndas Cafe\u0301 nicht… 🙂 x"
    theirs = "y: die strasse findet das caf\u00e9 Nicht. z"
    expected = ("DIE STRAẞE ﬁndet\r\ndas Cafe\u0301 nicht", "die strasse findet das caf\u00e9 Nicht")
    assert quoted(passages([ours], [theirs], min_words=6), [ours], [theirs]) == [expected]


def test_an_edited_passage_is_found_whole_and_scored():
    original = words("p", 60).split()
    edited = [f"new{at}" if at % 6 == 0 else word for at, word in enumerate(original)]
    a = [f"{words('x', 40)}. {' '.join(edited)}. {words('y', 40)}"]
    b = [f"{words('z', 40)}. {' '.join(original)}."]
    [found] = passages(a, b)
    assert quoted([found], a, b) == [(" ".join(edited), " ".join(original))]
    assert found.score == pytest.approx(5 / 6)
    assert not list(passages(a, b, verbatim=True))


def test_in_a_small_input_a_passage_needs_no_five_words_in_a_row(choice_of_pairs):
    edited = " ".join("new" if at % 4 == 3 else f"p{at}" for at in range(63))
    assert len(list(passages([edited, words("p", 63)]))) == (choice_of_pairs == "every pair")


def test_an_edited_passage_that_is_used_twice_is_found_twice():
    copies = [" ".join("new" if at % step == 5 else f"p{at}" for at in range(64)) for step in (9, 12)]
    a, b = [f"{copies[0]}. {words('x', 200)}. {copies[1]}"], [words("p", 64)]
    assert quoted(passages(a, b), a, b) == [(each, b[0]) for each in copies]
    assert quoted(passages(b, a), b, a) == [(b[0], each) for each in copies]


def test_a_verbatim_quotation_inside_a_sentence_keeps_its_own_ends():
    a, b = [f"She wrote that {words('p', 25)} and left."], [f"Thus {words('p', 25)} indeed."]
    assert quoted(passages(a, b), a, b) == [(words("p", 25),) * 2]
    assert not list(passages(a, b, min_words=26))


@pytest.mark.parametrize(("first", "per_word"), [(0x4E00, 2), (0x0E01, 4)])
def test_characters_of_unspaced_scripts_count_as_parts_of_words(first, per_word):
    text = "".join(chr(first + code) for code in random.Random(0).choices(range(40), k=25 * per_word))
    assert [each.a_end for each in passages([text, text])] == [25 * per_word]
    assert not list(passages([text[1:], text[1:]]))


def test_a_common_footer_is_passed_over_even_between_records_that_share_more(caplog):
    texts = [f"{words(f'own{n}x', 30)} last{n % 3} {words('footer', 40)}" for n in range(9)]
    texts[:2] = [f"{words('p', 30)} {words(f'far{n}x', 200)} {text}" for n, text in enumerate(texts[:2])]
    with caplog.at_level(logging.INFO, "lshindex"):
        assert quoted(passages(texts, max_copies=8), texts, texts) == [(words("p", 30),) * 2]
    assert "Passed over 36 shingles as boilerplate, which more than 8 records hold" in caplog.text
    assert len(list(passages(texts, max_copies=9))) == 9 * 8 // 2 + 1


def test_a_text_of_one_word_is_one_passage():
    texts = ["ha " * 50_000, "ha " * 30_001]
    assert list(passages(texts)) == [Passage(0, 1, 0, 149_999, 0, 90_002, 1.0)]
    assert len(list(passages(texts, verbatim=True))) == 2


def test_threads_and_the_size_of_the_working_space_change_nothing(monkeypatch):
    rng = random.Random(1)
    phrases = [" ".join(rng.choices(words("w", 300).split(), k=rng.randint(3, 30))) + "." for _ in range(80)]
    texts = [" ".join(rng.choices(phrases, k=rng.randint(1, 12))) for _ in range(60)]
    expected = list(passages(texts, workers=1))
    assert len(expected) > 100
    monkeypatch.setattr(search, "_TASK_WORDS", 200)
    monkeypatch.setattr(search, "_FIRST_HITS", 1)
    assert list(passages(texts, workers=3)) == expected


@pytest.mark.parametrize("texts", [[], [""], ["", "", "!!!", "!!!"], ["too short", "too short"]])
def test_nothing_to_find(texts):
    for found in passages(texts), passages(texts, texts), passages(["a b"], texts), passages(texts, min_words=10**30):
        assert found.to_arrow().column_names == list(Passage._fields)
        assert not list(found)


@pytest.fixture
def library():
    texts = [
        f"{words(f'own{n}x', 20)}. {words(f'p{n % 4}x', 30)}. {words(f'far{n}x', 120)}. {words('footer', 30)}"
        for n in range(12)
    ]
    return pa.table({"id": [f"d{n:02}" for n in range(12)], "text": texts, "shelf": [n % 3 for n in range(12)]})


def test_quotes_shown_fields_and_same(library, tmp_path):
    found = passages(lshindex.read(library), same="shelf", max_copies=20, min_words=31)
    assert not list(found)
    found = passages(lshindex.read(library), max_copies=5, quote=True, show="shelf", output=tmp_path / "out.jsonl")
    rows = found.to_arrow().to_pylist()
    assert rows == list(map(json.loads, (tmp_path / "out.jsonl").read_text().splitlines()))
    assert [tuple(row.values())[:7] for row in rows] == list(found)
    assert list(rows[0].items())[7:] == [
        ("a_text", words("p0x", 30)),
        ("b_text", words("p0x", 30)),
        ("a.shelf", 0),
        ("b.shelf", 1),
    ]
    shelves = {(int(each.a[1:]) % 3, int(each.b[1:]) % 3) for each in passages(lshindex.read(library), same="shelf")}
    assert shelves == {(0, 0), (1, 1), (2, 2)}


@pytest.mark.parametrize("options", [{}, {"max_copies": 5}, {"max_copies": 5, "same": "shelf", "show": "shelf"}])
def test_an_index_gives_what_its_records_would(library, options):
    essays = lshindex.read(
        pa.table({"text": [f"{words('p1x', 30)} {words('x', 150)} {words('footer', 30)}"], "shelf": [2]})
    )
    with Index(exact=True) as index:
        index.add("gone", words("p1x", 30), fields={"text": words("p1x", 30), "shelf": 2})
        index.add_many(lshindex.read(library), fields=["text", "shelf"])
        index.remove("gone")
        found = passages(essays, index, stored="text", quote=True, **options).to_arrow()
    assert len(found)
    assert found.equals(passages(essays, lshindex.read(library), quote=True, **options).to_arrow())


@pytest.mark.parametrize(
    ("settings", "fields", "options", "message"),
    [
        ({}, {"text": "x"}, {"stored": "text"}, "holds sketches alone.*exact=True"),
        ({"exact": True, "shingles": "char:5"}, {"text": "x"}, {"stored": "text"}, "characters, not of words"),
        ({"exact": True}, None, {"stored": "text"}, "stores none in \"text\".*fields='text'"),
        ({"exact": True}, None, {}, "stores none.*fields='text'"),
        ({"exact": True}, {"body": "x"}, {}, 'stored=: it has texts in "body"'),
        ({"exact": True}, {"text": "x"}, {"stored": "text", "min_words": 4}, "Raise min_words= to 5"),
        ({"exact": True}, {"text": "x"}, {"stored": "text"}, "record 'bare' .* has no text in \"text\""),
    ],
)
def test_an_index_that_cannot_serve_is_refused_with_the_cure(settings, fields, options, message):
    with Index(**settings) as index:
        index.add("a", "x", fields=fields)
        index.add("bare", words("p", 30))
        with pytest.raises(ValueError, match=message):
            passages([words("p", 30)], index, **options)


@pytest.mark.parametrize("job", [passages, lshindex.trim])
@pytest.mark.parametrize(
    ("items", "message"),
    [
        (["a", {1, 2}], "item 1: .* not a set.*dedup"),
        (pa.array([[1, 2]]), "not a set"),
        (lshindex.read(pa.table({"s": [[1]]}), set="s"), "not a set.*text="),
        (["a", None], "item 1: .* not the NoneType"),
        ("essays.jsonl", re.escape("lshindex.read(path)")),
    ],
)
def test_only_texts_are_taken(job, items, message):
    with pytest.raises(TypeError, match=message):
        job(items)


def test_the_command(run, save):
    save("a.jsonl", {"essay": f"I say {words('p', 30)}"})
    save("b.jsonl", {7: f"{words('p', 30)}!", 8: "other"}, field="body")
    outcome = run("passages", "a.jsonl", "b.jsonl", "--other-text", "body", "--quote")
    assert outcome.rows("a", "b", "a_start", "b_start", "score", "b_text") == [("essay", 7, 6, 0, 1.0, words("p", 30))]
    assert re.fullmatch(r"Compared 1 record with 2 in [0-9.]+ s: 1 passage in 1 pair\.\n", outcome.err)
    assert "p0 p1" in run("passages", "a.jsonl", "b.jsonl", "--other-text", "body", terminal=True).out
    assert run("add", "b.lsh", "b.jsonl", "--text", "body", "--exact", "--store", "body").status == 0
    assert "--stored" in run("passages", "a.jsonl", "b.lsh").error()
    assert run("passages", "a.jsonl", "b.lsh", "--stored", "body", "--quote").out == outcome.out


def test_a_failed_run_leaves_no_output(run, save):
    Path("a.jsonl").write_text("".join(save("a.jsonl", {1: "x"}) * 2))
    assert "was used before" in run("passages", "a.jsonl", "-o", "out.csv", "--report", "out.html").error()
    assert [path.name for path in Path().iterdir()] == ["a.jsonl"]
