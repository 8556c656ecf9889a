"""Law 3: a set at the threshold is examined with the probability that was asked for.

`tests/search/test_complete.py` has the other half of the law: the answers that miss nothing.
"""

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from lshindex import dedup
from tests.laws import oracle
from tests.laws.inputs import PADDING, Shape, crowd, holding, padded, scenes, thresholds
from tests.laws.kinds import EXACT
from tests.laws.sampling import most_failures

pytestmark = pytest.mark.slow

TRIALS = 1100
RECALLS = [0.5, 0.9, 0.99]
TINY = [Shape(1, 2, 1), Shape(2, 2, 1), Shape(3, 3, 2), Shape(4, 5, 4)]
LARGER = [Shape(60, 60, 20), Shape(65, 65, 30), Shape(85, 85, 70), Shape(90, 90, 80), Shape(50, 100, 50)]
CASES = [(shape, 256) for shape in TINY + LARGER] + [
    (Shape(2, 3, 1), 64),
    (Shape(30, 30, 20), 100),
    (Shape(3, 3, 2), 1024),
]


@pytest.mark.parametrize(("shape", "registers"), CASES, ids=str)
def test_sets_at_the_threshold_are_found_with_the_stated_recall(kind, shape, registers):
    left, right = shape.planted(TRIALS)
    with kind.index(registers=registers, workers=1) as index:
        index.add_many(range(TRIALS), right)
        index.add_many(range(TRIALS, 2 * TRIALS), left)
        # Without the elements, only the pairs whose estimate passes are owed. They agree in more registers.
        owed = {row for row in range(TRIALS) if index.compare(TRIALS + row, row).jaccard >= shape.jaccard}
        assert len(owed) == TRIALS or not kind.exact
        assert TRIALS - len(owed) <= most_failures(TRIALS, 0.55), "about half of the estimates pass"
        for recall in RECALLS:
            answers = index.query_many(left, threshold=shape.jaccard, recall=recall)
            queried = {row for row, answer in enumerate(answers) if row in [match.key for match in answer]}
            joined = {min(pair[:2]) for pair in index.pairs(shape.jaccard, recall=recall)}
            for found in (queried, joined):
                assert found <= owed
                assert len(owed - found) <= most_failures(len(owed), 1 - recall), recall


@pytest.mark.parametrize("shape", [Shape(3, 3, 2), Shape(90, 90, 80)], ids=str)
@pytest.mark.parametrize("recall", [0.9, 0.99])
def test_dedup_drops_sets_at_the_threshold_with_the_stated_recall(shape, recall):
    sets = [side.indices.reshape(TRIALS, -1) for side in shape.planted(TRIALS)]
    result = dedup([*sets[0], *sets[1]], threshold=shape.jaccard, recall=recall, workers=1)
    assert TRIALS - len(result.duplicates) <= most_failures(TRIALS, 1 - recall)


def test_a_better_set_is_found_more_often():
    with EXACT.index(workers=1) as index:
        found = []
        for shape in (Shape(75, 75, 50), Shape(80, 80, 60), Shape(90, 90, 80)):
            left, right = shape.planted(TRIALS)
            index.add_many(range(TRIALS), right)
            found.append(sum(map(len, index.query_many(left, threshold=0.5, recall=0.5))))
    assert found[0] < found[1] <= found[2]


@pytest.fixture(params=[1, 2], ids=["format 1", "format 2"])
def allowed_share(request, monkeypatch):
    """The share of hard questions that a new exact index may get wrong. In format 1 it has only its bands."""
    monkeypatch.setattr("lshindex.store.database.format_for", lambda _: request.param)
    return 0.01 if request.param == 1 else 0


@pytest.mark.parametrize("shape", [Shape(1, 7, 1), Shape(52, 52, 4), Shape(51, 50, 1)], ids=str)
def test_a_threshold_below_the_reach_of_the_tables_keeps_the_recall(shape, allowed_share):
    left, right = shape.planted(TRIALS)
    with EXACT.index(workers=1) as index:
        index.add_many(range(TRIALS), right)
        answers = index.query_many(left[:500], threshold=shape.jaccard)
    assert answers.count([]) <= most_failures(500, allowed_share)


@pytest.mark.parametrize("shape", [Shape(4, 4, 1), Shape(115, 115, 30), Shape(75, 75, 50)], ids=str)
def test_top_k_keeps_the_recall_down_to_a_jaccard_of_a_seventh(kind, shape):
    left, right = shape.planted(TRIALS)
    with padded(kind.index(workers=1)) as index:
        index.add_many(range(TRIALS), right)
        answers = index.query_many(left, k=1)
    missed = sum([match.key for match in answer] != [row] for row, answer in enumerate(answers))
    assert missed <= most_failures(TRIALS, 0 if kind.exact else 0.01)


@pytest.mark.filterwarnings("ignore::lshindex.AccuracyWarning")
def test_top_k_still_returns_what_it_finds_below_that(kind):
    left, right = Shape(110, 110, 20).planted(200)
    with padded(kind.index(workers=1)) as index:
        index.add_many(range(200), right)
        assert sum(map(bool, index.query_many(left, k=1))) > 100


def test_top_k_is_not_cut_short_by_a_worse_set_that_is_found_first(allowed_share):
    left, best = Shape(130, 130, 60).planted(TRIALS)
    with padded(EXACT.index(workers=1)) as index:
        index.add_many(range(TRIALS), best)
        index.add_many(range(TRIALS, 2 * TRIALS), left.indices.reshape(TRIALS, -1)[:, :38])
        answers = index.query_many(left, k=1)
    assert sum(answer[0].key != row for row, answer in enumerate(answers)) <= most_failures(TRIALS, allowed_share)


@pytest.fixture(scope="module", params=[0, PADDING], ids=["small", "large"])
def exact_index(request):
    with padded(EXACT.index(workers=1), request.param) as index:
        yield index


@settings(max_examples=40)
@given(scenes(), st.none() | thresholds, st.none() | st.integers(1, 5))
def test_an_exact_query_with_a_recall_of_one_equals_brute_force(exact_index, scene, threshold, k):
    stored, query = scene
    with holding(exact_index, stored):
        found = exact_index.query(query, threshold=threshold, k=k, recall=1)
    expected = oracle.matches(stored, query, threshold, 10 if threshold is None and k is None else k)
    assert [match[:2] for match in found] == expected


@pytest.mark.parametrize("registers", [64, 256])
def test_exact_pairs_with_a_recall_of_one_equal_brute_force(registers):
    stored = dict(enumerate(crowd(300)))
    everything = oracle.pairs(stored, 0)
    with padded(EXACT.index(registers=registers, workers=1), 900) as index, holding(index, stored):
        for threshold in (0, 0.1, 0.5, 0.8, 1):
            found = {frozenset(pair[:2]): pair.score for pair in index.pairs(threshold, recall=1)}
            assert found == {pair: score for pair, score in everything.items() if score >= threshold}
