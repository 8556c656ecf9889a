"""`lshindex.pairs`."""

import itertools
import random

import pyarrow as pa
import pytest

from lshindex import Index, LshIndexError, pairs, read


def random_sets(seed):
    chance = random.Random(seed)
    return [set(chance.sample(range(12), chance.randrange(8))) for _ in range(60)]


def true_pairs(candidates):
    scores = {(i, j): len(a & b) / len(a | b) for (i, a), (j, b) in candidates if a and b}
    return {ends: score for ends, score in scores.items() if score >= 0.5}


def test_the_pairs_in_a_batch_are_the_true_ones():
    sets = random_sets(0)
    found = {(a, b): score for a, b, score, _ in pairs(sets, threshold=0.5)}
    assert found == true_pairs(itertools.combinations(enumerate(sets), 2)) != {}


def test_either_side_may_be_a_batch_or_an_index():
    left, right = random_sets(1), random_sets(2)
    expected = true_pairs(itertools.product(enumerate(left), enumerate(right)))
    with Index(exact=True, seed=3) as ours, Index(exact=True, seed=3) as theirs:
        ours.add_many(range(60), left)
        theirs.add_many(range(60), right)
        for sides in itertools.product((left, ours), (right, theirs)):
            assert {(a, b): score for a, b, score, _ in pairs(*sides, threshold=0.5)} == expected != {}


def test_an_empty_side_has_no_pairs():
    assert list(pairs([])) == list(pairs([{1}, {1}], [])) == list(pairs([], [{1}, {1}])) == []


def test_records_with_weights_are_compared_by_them():
    table = pa.table({"id": [1, 1, 2, 2], "film": [5, 9, 5, 9], "stars": [3, 1, 1, 1]})
    assert list(pairs(read(table, set="film", weight="stars"), threshold=0.1)) == [(1, 2, 0.5, 0.0)]


def test_misuse_is_explained_before_anything_is_iterated(index):
    for call, message in (
        (lambda: pairs(["a", "b"], keys=[1, 1]), "was used before"),
        (lambda: pairs("news.jsonl"), "with lshindex.read"),
        (lambda: pairs(index, keys=[1]), "its own keys"),
        (lambda: pairs(["a"], index, seed=4), "seed differs"),
        (lambda: pairs(["a"], 0.5), "other must be a list"),
    ):
        with pytest.raises(LshIndexError, match=message):
            call()


def test_an_exact_index_paired_with_one_of_sketches_gives_estimates():
    with Index(exact=True) as exact, Index(exact=False) as sketched:
        exact.add("a", range(1000))
        sketched.add("b", range(100, 1100))
        with pytest.warns(UserWarning, match="Only one of the two indexes is exact"):
            [(a, b, score, error)] = exact.pairs(0.5, other=sketched)
    assert (a, b) == ("a", "b") and error > 0 and score == pytest.approx(9 / 11, abs=4 * error)
