"""`idf`, against a brute force that shares no code with it."""

import collections
import itertools
import json
import logging
import math
import random

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import lshindex
from lshindex.batches import spill
from lshindex.errors import UsageError
from lshindex.hashing.weights import GREATEST_WEIGHT, LEAST_WEIGHT
from lshindex.index import idf
from lshindex.ingest import frequencies

MEASURES = ("jaccard", "cosine", "containment", "coverage")
UNTIED = (0.0, 0.2137, 0.5519, 0.8123)
"""Thresholds that no score equals, so that the brute force's own rounding cannot matter."""
batches = st.lists(st.frozensets(st.integers(0, 9), max_size=7), max_size=12)


def scorer(measure, *sides):
    filled = [each for side in sides for each in side if each]
    counts = collections.Counter(itertools.chain(*filled))
    weights = {element: math.log((len(filled) + 1) / count) ** 2 for element, count in counts.items()}

    def score(a, b):
        if not a & b:
            return 0.0
        common, left, right, union = (math.fsum(map(weights.get, each)) for each in (a & b, a, b, a | b))
        wholes = {"jaccard": union, "cosine": math.sqrt(left * right), "containment": left, "coverage": right}
        return common / wholes[measure]

    return score


def true_pairs(measure, threshold, left, right=None):
    score = scorer(measure, left, right or [])
    if right is not None:
        places = itertools.product(range(len(left)), range(len(right)))
    else:
        places = (itertools.combinations if measure in MEASURES[:2] else itertools.permutations)(range(len(left)), 2)
    scores = {(a, b): score(left[a], (right or left)[b]) for a, b in places}
    return {pair: found for pair, found in scores.items() if found >= threshold and found > 0}


def scores_of(pairs):
    return {(pair.a, pair.b): pair.score for pair in pairs}


def families(count, size, seed=0):
    """Pairs of near copies. All sets share a few elements, and hold some that are fairly common."""
    rng, sets = random.Random(seed), []
    for family in range(count):
        base = [*range(5), *rng.sample(range(5, 300), 6), *range(1000 * (family + 1), 1000 * (family + 1) + size)]
        sets += [frozenset(base), frozenset(base[: len(base) - rng.randrange(size // 2)])]
    return sets


@given(batches, st.none() | batches, st.sampled_from(MEASURES), st.sampled_from(UNTIED))
def test_pairs_equal_brute_force(left, right, measure, threshold):
    found = lshindex.pairs(left, right, idf=True, measure=measure, threshold=threshold, recall=1)
    assert scores_of(found) == pytest.approx(true_pairs(measure, threshold, left, right), rel=1e-12)


@given(batches, batches, st.sampled_from(MEASURES), st.sampled_from(UNTIED), st.sampled_from(["first", "longest"]))
def test_dedup_equals_brute_force(items, protected, measure, threshold, keep):
    score, kept, expected = scorer(measure, items, protected), [], {}
    for row in sorted(range(len(items)), key=lambda row: -len(items[row]) * (keep == "longest")):
        best = max((score(items[row], each) for each in protected), default=0.0)
        scores = [best, *(score(items[row], items[other]) for other in kept)]
        if passing := [each for each in scores if each >= threshold and each > 0]:
            expected[row] = passing[0]
        else:
            kept.append(row)
    result = lshindex.dedup(items, against=protected, idf=True, measure=measure, threshold=threshold, keep=keep)
    assert {each.key: each.score for each in result.duplicates} == pytest.approx(expected, rel=1e-12)
    for each in result.duplicates:
        named = (items if each.source == "input" else protected)[each.kept]
        assert (each.score, each.error) == (pytest.approx(score(items[each.key], named), rel=1e-12), 0)


def test_cosine_is_that_of_binary_tf_idf_vectors():
    matrix = np.random.default_rng(0).random((30, 40)) < np.linspace(0.1, 0.9, 40)
    matrix[0] = True
    vectors = matrix * np.log(31 / matrix.sum(axis=0))
    vectors /= np.linalg.norm(vectors, axis=1, keepdims=True)
    found = lshindex.pairs(list(map(np.flatnonzero, matrix)), idf=True, measure="cosine", threshold=0)
    expected = {(a, b): vectors[a] @ vectors[b] for a, b in itertools.combinations(range(30), 2)}
    assert scores_of(found) == pytest.approx(expected, rel=1e-12)


@pytest.mark.parametrize("measure", MEASURES)
def test_a_score_that_equals_the_threshold_passes(measure):
    # Every element is in two sets, so all weigh the same, and each set shares 3 of its 6 with each other one.
    sets = [{1, 2, 3, 4, 5, 6}, {4, 5, 6, 7, 8, 9}, {7, 8, 9, 1, 2, 3}]
    threshold = 1 / 3 if measure == "jaccard" else 0.5
    assert {pair.score for pair in lshindex.pairs(sets, idf=True, measure=measure, threshold=threshold)} == {threshold}


@pytest.mark.parametrize("measure", MEASURES)
def test_equal_sets_score_one_even_if_every_record_has_their_elements(measure):
    # Their weights are far under the least that a weighted set allows. The protected ones are a crowd.
    result = lshindex.dedup([{1, 2, 3}] * 3000, idf=True, measure=measure, threshold=1)
    assert result.kept == [0]
    assert {each.score for each in result.duplicates} == {1.0}
    result = lshindex.dedup([{1, 2, 3}], against=[{1, 2, 3}] * 3000, idf=True, measure=measure, threshold=1)
    assert result.duplicates == [(0, 0, 1.0, 0.0, "against")]


@pytest.mark.parametrize("records", [1, 1000, 5000, 2_000_000, 3_000_000])
def test_weights_are_storable_and_keep_their_ratios_up_to_two_million_records(records):
    weights = frequencies.storable_weights(records, records)
    assert LEAST_WEIGHT <= weights.min() <= weights.max() <= GREATEST_WEIGHT
    true_ratio = (math.log1p(1 / records) / math.log(records + 1)) ** 2
    assert math.isclose(weights[-1] / weights[0], true_ratio, rel_tol=1e-12) == (records <= 2_000_000)


@pytest.mark.parametrize("measure", MEASURES)
def test_a_large_batch_meets_its_recall_whatever_the_threads_and_the_spilling(measure, monkeypatch):
    sets, threshold = families(700, 30), 0.8123
    score = scorer(measure, sets)
    places = [(a, a ^ 1) for a in range(0, len(sets), 2 if measure in MEASURES[:2] else 1)]
    expected = {(a, b): found for a, b in places if (found := score(sets[a], sets[b])) >= threshold}
    asked = {"idf": True, "measure": measure, "threshold": threshold}
    assert scores_of(lshindex.pairs(sets, recall=1, **asked)) == pytest.approx(expected, rel=1e-12)
    usual = list(lshindex.pairs(sets, workers=1, **asked))
    assert scores_of(usual).keys() <= expected.keys()
    assert len(usual) >= 0.99 * len(expected) > 100

    monkeypatch.setattr(idf, "_PART_ELEMENTS", 1000)
    monkeypatch.setattr(frequencies, "_SHARE_ELEMENTS", 1000)
    monkeypatch.setattr(spill.Corpus.__init__, "__defaults__", (1000,))
    monkeypatch.setattr(frequencies, "_HELD_BYTES", 1000)
    assert list(lshindex.pairs(sets, workers=3, **asked)) == usual


@pytest.mark.parametrize(("measure", "recall"), [("jaccard", 0.9), ("jaccard", 0.99), ("cosine", 0.99)])
def test_pairs_right_at_the_threshold_are_found_with_the_recall(measure, recall):
    sets = [{*range(3), *range(100 * pair + 3, 100 * pair + end)} for pair in range(2000) for end in (23, 28)]
    threshold = scorer(measure, sets)(sets[0], sets[1]) - 1e-9
    found = list(lshindex.pairs(sets, idf=True, measure=measure, threshold=threshold, recall=recall))
    assert 2000 * recall <= len(found) <= 2000


@pytest.fixture
def site(tmp_path):
    """60 different pages that are mostly one template, and then page 7 with a word added."""
    template = " ".join(f"menu{i}" for i in range(400))
    texts = [f"{template} {' '.join(f'p{page}w{i}' for i in range(40))}" for page in range(60)]
    records = [{"id": key, "text": text, "lang": "en"} for key, text in enumerate([*texts, texts[7] + " updated"])]
    path = tmp_path / "site.jsonl"
    path.write_text("".join(json.dumps(record) + "\n" for record in records))
    return path


def test_boilerplate_no_longer_makes_pages_alike_and_true_copies_still_go(site):
    assert lshindex.dedup(lshindex.read(site)).kept == [0]
    assert lshindex.dedup(lshindex.read(site), idf=True).groups == {7: [60]}
    assert list(scores_of(lshindex.pairs(lshindex.read(site), idf=True))) == [(7, 60)]


def test_longest_is_the_most_elements_and_not_the_most_weight():
    common, core = {1, 2, 3}, set(range(10, 40))
    items = [core | {99}, core | common, *(common | {100 + i} for i in range(20))]
    assert lshindex.dedup(items, idf=True, keep="longest").groups == {1: [0]}


def test_marks_shown_fields_and_the_report_work_and_the_report_names_rarity(site, tmp_path):
    marked, report = tmp_path / "marked.jsonl", tmp_path / "report.html"
    asked = {"same": "lang", "show": "lang", "mark": True, "output": marked, "report": report}
    result = lshindex.dedup(lshindex.read(site), idf=True, keep="longest", measure="cosine", **asked)
    assert result.to_arrow().select(["key", "kept", "kept.lang"]).to_pylist() == [
        {"key": 7, "kept": 60, "kept.lang": "en"}
    ]
    assert json.loads(marked.read_text().splitlines()[7])["dedup_group"] == 60
    assert "weighted by rarity" in report.read_text()
    assert "updated" in report.read_text()
    lshindex.dedup(lshindex.read(site), **asked)
    assert "rarity" not in report.read_text()


def test_same_restricts_matches_in_every_source_and_rarity_is_counted_over_all_groups(tmp_path):
    def records(name, *rows):
        path = tmp_path / f"{name}.jsonl"
        path.write_text("".join(json.dumps({"id": key, "tags": tags, "zip": code}) + "\n" for key, tags, code in rows))
        return lshindex.read(path, set="tags")

    items = records("items", ("a", [1, 2, 3], 1), ("b", [1, 2, 3], 2), ("c", [1, 2, 3], 3))
    first, second = records("first", ("x", [1, 2, 3, 4], 1)), records("second", ("y", [1, 2, 3], 2), ("z", [4], 9))
    score = scorer("jaccard", [{1, 2, 3}] * 4, [{1, 2, 3, 4}, {4}])({1, 2, 3}, {1, 2, 3, 4})
    asked = {"idf": True, "same": "zip", "threshold": 0.1}
    result = lshindex.dedup(items, against=[first, second], report=tmp_path / "report.html", **asked)
    assert [each[:3] for each in result.duplicates] == [("a", "x", pytest.approx(score)), ("b", "y", 1.0)]
    assert scores_of(lshindex.pairs(items, second, **asked)) == {("b", "y"): 1.0}


def test_a_short_protected_text_is_still_warned_of(caplog):
    with caplog.at_level(logging.WARNING, "lshindex"):
        lshindex.dedup(["one two three four five six"], against=["one two"], idf=True)
    assert "shorter than a shingle" in caplog.text


@pytest.mark.parametrize(
    ("arguments", "reason"),
    [
        ({"index": "seen.lsh", "keys": ["a"]}, "change with each batch"),
        ({"scheduler": "local"}, "sees only a part"),
        ({"weighted": True}, "own weights"),
        ({"exact": False}, "always exact"),
    ],
)
def test_dedup_refuses_what_rarity_cannot_serve_and_writes_nothing(arguments, reason, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(UsageError, match=reason):
        lshindex.dedup([{1}], idf=True, duplicates="dropped.csv", **arguments)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("arguments", [{"weighted": True}, {"exact": False}])
def test_pairs_refuses_weights_and_estimates(arguments):
    with pytest.raises(UsageError, match="leave out idf=True"):
        lshindex.pairs([{1}], idf=True, **arguments)


@pytest.mark.parametrize(
    "call",
    [
        lambda side: lshindex.dedup([{1}], against=side, idf=True),
        lambda side: lshindex.pairs(side, idf=True),
        lambda side: lshindex.pairs([{1}], side, idf=True),
    ],
)
def test_no_side_may_be_an_index_or_have_weights(call, tmp_path):
    with lshindex.Index(exact=True) as index, pytest.raises(UsageError, match="A stored index was sketched without"):
        call(index)
    (tmp_path / "ratings.csv").write_text("id,film,stars\n1,a,3\n")
    with pytest.raises(UsageError, match="own weights"):
        call(lshindex.read(tmp_path / "ratings.csv", set="film", weight="stars"))
