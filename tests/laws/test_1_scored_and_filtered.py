"""Law 1: results are scored, filtered and ordered, and chance is never a result."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from lshindex import Index
from tests.laws import oracle
from tests.laws.inputs import PADDING, Shape, holding, runs, scenes, thresholds

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::lshindex.AccuracyWarning")]


@settings(max_examples=40)
@given(scenes(), st.none() | thresholds, st.none() | st.integers(1, 5))
def test_matches_reach_the_threshold_and_come_best_first(kind, index, scene, threshold, k):
    stored, query = scene
    with holding(index, stored):
        found = index.query(query, threshold=threshold, k=k)
    assert found == oracle.ranked(found)
    assert len({match.key for match in found}) == len(found) <= (k or len(stored))
    for match in found:
        truth = oracle.jaccard(query, stored[match.key])
        assert truth > 0 and 0 < match.score <= 1 and match.score >= (threshold or 0)
        assert (match.score == 1) == (truth == 1)
        assert not kind.exact or (match.score, match.error) == (truth, 0)


@settings(max_examples=25)
@given(scenes())
def test_a_score_equal_to_the_threshold_counts_and_one_just_below_does_not(index, scene):
    stored, query = scene
    with holding(index, stored):
        for match in index.query(query, threshold=0.1, recall=1):
            assert match in index.query(query, threshold=match.score, recall=1)
            if match.score < 1:
                assert match not in index.query(query, threshold=np.nextafter(match.score, 1), recall=1)


@pytest.mark.parametrize("recall", [0.99, 1])
@pytest.mark.parametrize("shape", [Shape(10, 5, 3), Shape(2000, 2000, 800), Shape(3000, 100, 80)], ids=str)
@pytest.mark.parametrize("weighted", [False, True])
def test_no_shortcut_rejects_an_estimate_that_equals_the_threshold(weighted, shape, recall):
    """About one estimate in a hundred is well above the closed form, which a search looks at first."""
    left, right = shape.planted(400)
    with Index(weighted=weighted, workers=1) as index:
        index.add_many(range(400), left)
        for query in np.split(right.indices, right.indptr[1:-1]):
            for match in index.query(query, measure="containment", k=1, recall=1):
                assert index.query(query, measure="containment", threshold=match.score, recall=recall) == [match]


@settings(max_examples=8)
@given(scenes(), thresholds.filter(lambda threshold: threshold >= 0.4))
def test_pairs_reach_the_threshold_and_come_once(kind, index, scene, threshold):
    stored, _ = scene
    with holding(index, stored):
        found = list(index.pairs(threshold))
    assert len({frozenset(pair[:2]) for pair in found}) == len(found)
    for a, b, score, error in found:
        truth = oracle.jaccard(stored[a], stored[b])
        assert a != b and truth > 0 and threshold <= score <= 1
        assert (score == 1) == (truth == 1)
        assert not kind.exact or (score, error) == (truth, 0)


@pytest.mark.parametrize("k", [1, 4, 9, 100])
def test_ties_are_ordered_by_key_with_integers_first(index, k):
    keys = [-(2**70), -300, -1, 0, 2, 10, 256, 2**63, 2**70, "", "10", "2", "B", "a", "ab", "é", "\U0001f600"]
    with holding(index, dict.fromkeys(keys[::-2] + keys[1::2], range(30))):
        assert [match.key for match in index.query(range(30), k=k)] == keys[:k]


@pytest.mark.parametrize("shape", [Shape(5000, 4999, 4999), Shape(5000, 5000, 4999)], ids=str)
def test_sets_that_differ_in_one_element_never_score_one(index, shape):
    left, right = shape.planted(20)
    with holding(index, dict(enumerate(np.split(right.indices, right.indptr[1:-1])))):
        assert index.query_many(left, threshold=1.0) == [[]] * 20
        assert all(0.95 < best.score < 1 for (best,) in index.query_many(left, k=1))


@pytest.mark.parametrize(("registers", "size"), [(64, 60), (256, 1), (256, 60), (1024, 5)])
def test_chance_is_never_a_match_among_many_disjoint_sets(kind, registers, size):
    with kind.index(registers=registers, workers=1) as index:
        index.add_many(range(PADDING), runs(size * np.arange(PADDING), size))
        strangers = runs(size * np.arange(PADDING, PADDING + 20), size)
        for question in ({"k": 10}, {"k": 10, "recall": 1}, {"threshold": 0.0}, {"threshold": 0.2}):
            assert not any(index.query_many(strangers, **question))
        assert list(index.pairs(0.4)) == []


def test_chance_is_never_a_pair_even_at_a_threshold_of_zero(kind):
    with kind.index(workers=1) as index:
        index.add_many(range(1500), runs(100 * np.arange(1500), 100))
        assert list(index.pairs(0.0)) == []
