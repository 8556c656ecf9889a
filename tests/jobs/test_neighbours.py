"""`pairs` with a `k`, and the matrix that the results of `pairs` make."""

import itertools
import random
import warnings

import numpy as np
import pyarrow as pa
import pytest
from scipy.sparse.csgraph import connected_components

import lshindex
from lshindex import AccuracyWarning, Index, LshIndexError, pairs, read
from lshindex.search import neighbours
from lshindex.search.postings.tally import STRIPE_ROWS
from lshindex.sketches import SetSketch
from tests.search import brute_force
from tests.search.brute_force import MEASURES, SHAPES, STORED, collection, key

pytestmark = pytest.mark.kernels


def nearest(scores, rows, k, threshold=None):
    """The answer by brute force, from a matrix of scores in which the pairs that are not allowed are 0."""
    return [(key(row), *match) for row in rows for match in brute_force.matches(scores[row], threshold, k)]


def shuffled(rows):
    return random.Random(0).sample(rows, len(rows))


def by_similar(index, keys, **question):
    return [(each, *match) for each in keys for match in index.similar(each, **question)]


@pytest.fixture
def work(search_work):
    """What each search for neighbours has cost, in postings."""
    return search_work(neighbours)


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("shape", SHAPES)
def test_neighbours_are_those_of_brute_force_with_its_ties(shape, weighted):
    sets = collection(shape, weighted)
    rows = shuffled(range(sets.matrix.shape[0]))
    for measure in sets.measures:
        scores = sets.scores(measure).copy()
        np.fill_diagonal(scores, 0)
        for k, threshold, workers in ((1, None, 1), (10, None, 3), (4, 0.6, 2)):
            options = {"k": k, "threshold": threshold, "measure": measure, "weighted": weighted, "workers": workers}
            found = pairs(sets.matrix[rows], keys=map(key, rows), **options)
            assert list(found) == nearest(scores, sorted(rows), k, threshold) != []


@pytest.mark.parametrize("measure", MEASURES)
@pytest.mark.parametrize("threshold", [None, 0.5])
def test_neighbours_come_from_the_second_side_and_the_same_group(measure, threshold):
    sets = collection("skewed", False)
    rows = np.arange(sets.matrix.shape[0])
    groups = np.where(rows % 50 == 0, rows, rows % 3)  # three large groups, and some of one record
    fields = [{"group": None if row % 7 == 3 else int(groups[row]), "odd": bool(row % 2)} for row in rows]
    allowed = (groups[:, None] == groups) & (rows % 7 != 3) & (rows[:, None] % 7 != 3) & (rows[:, None] != rows)
    scores, question = sets.scores(measure), {"k": 3, "measure": measure, "threshold": threshold}

    def per_record(found):
        return sorted(found, key=lambda pair: str(pair[0]))

    with Index(exact=True) as stored, Index(exact=True) as queries:
        for index, own in ((stored, shuffled(range(STORED))), (queries, range(STORED, len(rows)))):
            index.add_many(map(key, own), sets.matrix[own], fields=[fields[row] for row in own])
        expected = nearest(scores * (rows < STORED), rows[STORED:], 3, threshold)
        assert list(queries.pairs(other=stored, **question)) == expected != []
        assert [pair[1:] for pair in pairs(sets.matrix[STORED:], stored, **question)] == [each[1:] for each in expected]

        scores = scores * allowed * (rows < STORED)
        found = queries.pairs(other=stored, same="group", **question)
        assert per_record(found) == per_record(nearest(scores, rows[STORED:], 3, threshold))
        found = list(stored.pairs(same="group", where={"odd": False}, **question))
        assert per_record(found) == per_record(nearest(scores * (rows % 2 == 0), rows[:STORED:2], 3, threshold))
        runs = [group for group, _ in itertools.groupby(stored.fields(pair.a)["group"] for pair in found)]
        assert sorted(runs) == [0, 1, 2]


def test_neighbours_equal_similar_in_an_index_of_several_stripes_and_a_history():
    rng, count = np.random.default_rng(0), 2 * STRIPE_ROWS + 5000
    items = (rng.zipf(1.1, (count, 5)) % 40_000 + rng.integers(8, size=(count, 5)) * 40_000).tolist()
    with Index(exact=True) as index:
        index.add_many(shuffled(range(count)), items, fields=[{"half": row % 2} for row in range(count)])
        index.remove_many(range(1, count, 100))
        sample = range(0, count, 50)
        assert [pair for pair in index.pairs(k=5) if pair.a % 50 == 0] == by_similar(index, sample, k=5)
        expected = [pair for a in sample for pair in by_similar(index, [a], k=5, where=index.fields(a))]
        assert sorted(pair for pair in index.pairs(k=5, same="half") if pair.a % 50 == 0) == sorted(expected)


@pytest.mark.filterwarnings("ignore::lshindex.AccuracyWarning")
@pytest.mark.parametrize("measure", MEASURES)
def test_neighbours_in_a_sketch_only_index_equal_similar(measure):
    sets = collection("skewed", False).matrix[:STORED]
    with Index() as index:
        index.add_many(range(STORED), sets, fields=[{"third": row % 3} for row in range(STORED)])
        for threshold in (None, 0.5):
            question = {"k": 3, "measure": measure, "threshold": threshold}
            expected = by_similar(index, index, **question)
            assert list(index.pairs(**question)) == list(pairs(sets, exact=False, **question)) == expected != []
            expected = [pair for a in index for pair in by_similar(index, [a], where=index.fields(a), **question)]
            assert sorted(index.pairs(same="third", **question)) == sorted(expected)


def test_sketches_warn_once_as_a_query_does():
    unrelated = [range(10 * row, 10 * row + 10) for row in range(17_000)]
    with pytest.warns(AccuracyWarning, match="too unlike the query.*leave out exact=False") as caught:
        assert list(pairs(unrelated, k=2, exact=False)) == []
    assert len(caught) == 1
    with pytest.warns(AccuracyWarning, match="cannot resolve"):
        list(pairs([range(3), range(100_000)], k=1, exact=False, measure="containment"))
    with warnings.catch_warnings(action="error"):
        assert list(pairs(unrelated, k=2, threshold=0.5, exact=False)) == []


def test_idf_ranks_the_neighbours_by_rare_elements():
    sets = [["the", "of", "zebra"], ["the", "of", "a"], ["zebra", "a", "in"], *[["the", "of", n] for n in range(30)]]
    every = pairs(sets, threshold=0, idf=True, measure="cosine").to_scipy().toarray()
    expected = [(a, b, score, 0.0) for a in range(len(sets)) for b, score, _ in brute_force.matches(every[a], k=2)]
    assert list(pairs(sets, k=2, idf=True, measure="cosine")) == expected
    assert (expected[0][1], next(pairs(sets, k=1)).b) == (2, 1)


def test_a_record_is_never_its_own_neighbour_where_query_many_would_not_list_it_first():
    sets = [{1, 2}] * 13 + [{1, 2, 3}]
    with Index(exact=True) as index:
        index.add_many(range(len(sets)), sets)
        assert [matches[0].key for matches in index.query_many(sets, k=11)] == [0] * 13 + [13]
        found = list(index.pairs(k=10))
    for a in range(len(sets)):
        assert [pair.b for pair in found if pair.a == a] == [b for b in range(13) if b != a][:10]


@pytest.mark.parametrize("exact", [True, False])
def test_identical_copies_take_linear_time(exact, work):
    count = 100_000
    graph = pairs([(1, 2, 3)] * count, k=3, exact=exact).to_scipy()
    assert graph.indices.reshape(count, 3).tolist() == [[1, 2, 3], [0, 2, 3], [0, 1, 3]] + [[0, 1, 2]] * (count - 3)
    assert 0 < sum(work) < 100 * count


def test_identical_sketches_take_linear_time(work):
    sketch = SetSketch()
    sketch.update(range(100))
    assert [pair.b for pair in pairs([sketch] * 5000, k=1, exact=False)] == [1] + [0] * 4999
    assert 0 < sum(work) < 100 * 5000


def test_copies_in_other_groups_and_a_common_footer_are_not_visited(work):
    table = pa.table({"tags": [[1, 2, 3]] * 6000, "shop": np.arange(6000) // 2, "id": range(6000)})
    assert [pair.b for pair in pairs(read(table, set="tags"), k=5, same="shop")] == [a ^ 1 for a in range(6000)]
    footed = [[-1, -2, *range(row // 2 * 8, row // 2 * 8 + 8)] for row in range(6000)]
    assert [pair.b for pair in pairs(footed, k=5, threshold=0.8, measure="coverage")] == [a ^ 1 for a in range(6000)]
    assert 0 < sum(work) < 200 * 6000


def test_iterating_streams(work):
    found = pairs([{row, row + 1} for row in range(20_000)], k=2, workers=1)
    assert not work
    assert next(found) == (0, 1, 1 / 3, 0.0)
    assert len(work) == 1


def test_there_may_be_fewer_than_k_neighbours():
    assert list(pairs([{1}, set(), {1, 2}, {9}], k=10**30)) == [(0, 2, 0.5, 0.0), (2, 0, 0.5, 0.0)]
    for sides in ([[]], [[{1}]], [[set(), set()]], [[{1}], []], [[], [{1}]]):
        assert list(pairs(*sides, k=3)) == []
    assert list(pairs([{1}], [{1}], k=1)) == [(0, 0, 1.0, 0.0)]  # equal keys on two sides are two records


@pytest.mark.parametrize("k", [0, -1, 1.5, "3", True])
def test_a_bad_k_is_refused_at_once(k):
    with pytest.raises(LshIndexError, match="k must be"):
        pairs([{1}], k=k)


def test_neighbours_are_written_with_their_fields_and_still_returned(tmp_path):
    table = pa.table({"id": ["x", "y"], "tags": [[1, 2], [2]], "name": ["Ex", "Why"]})
    found = pairs(read(table, set="tags"), k=1, output=tmp_path / "out.csv", show="name", progress=True)
    lines = (tmp_path / "out.csv").read_text().split()
    assert lines == ["a,b,score,error,a.name,b.name", "x,y,0.5,0.0,Ex,Why", "y,x,0.5,0.0,Why,Ex"]
    assert found.to_scipy().toarray().tolist() == [[0, 0.5], [0.5, 0]]
    assert len(list(found)) == 2


# The matrix

KEYS, SETS = ["d", "b", 7, "c", "a"], [{1, 2, 3, 4}, {9}, {1, 2}, set(), {1}]


def dense(found):
    return found.to_scipy().toarray().tolist()


@pytest.mark.parametrize("measure", MEASURES)
def test_the_matrix_of_a_batch_has_every_score_in_the_order_of_the_input(measure):
    sets = collection("uneven", False)
    rows = shuffled(range(200))
    expected = sets.scores(measure)[np.ix_(rows, rows)] * (1 - np.eye(200))
    matrix = pairs(sets.matrix[rows], keys=map(key, rows), threshold=0.1, measure=measure).to_scipy()
    assert np.array_equal(matrix.toarray(), expected * (expected >= 0.1))
    assert matrix.nnz == (expected >= 0.1).sum() > 0
    assert (matrix.format, matrix.indices.dtype, matrix.has_canonical_format) == ("csr", np.int32, True)


def test_the_matrix_of_neighbours_has_a_row_for_each_record():
    nothing = [0] * 5
    expected = [[0, 0, 0.5, 0, 0], nothing, [0, 0, 0, 0, 0.5], nothing, [0, 0, 0.5, 0, 0]]
    assert dense(pairs(SETS, keys=KEYS, k=1)) == expected


def test_the_matrix_of_an_index_follows_its_keys():
    with Index(exact=True) as index:
        index.add_many(["gone", *KEYS], [{1}, *SETS], fields=[{"n": n} for n in range(6)])
        index.remove("gone")
        for where in (None, {"n": [1, 2, 5]}):
            sets = [SETS[KEYS.index(each)] for each in index.keys(where)]
            assert dense(index.pairs(0.1, where=where)) == dense(pairs(sets, threshold=0.1))
        assert dense(pairs([{9}, {3}], index, k=1)) == [[0, 0, 1, 0, 0], [0, 0, 0, 0, 0.25]]
        assert dense(pairs(index, [{9}, {3}], threshold=0.1)) == [[0, 0], [0, 0], [1, 0], [0, 0], [0, 0.25]]


def test_a_matrix_without_pairs_keeps_its_shape():
    for sides, shape in (([[]], (0, 0)), ([[{1}, {2}]], (2, 2)), ([[{1}], []], (1, 0)), ([[], [{1}]], (0, 1))):
        for k in (None, 1):
            matrix = pairs(*sides, k=k).to_scipy()
            assert (matrix.shape, matrix.nnz, matrix.dtype) == (shape, 0, np.float64)


def test_matrices_and_tables_share_one_search_until_iterating_begins(work):
    found = pairs(SETS, k=1)
    assert found.to_arrow().num_rows == 3
    found.to_scipy().data[:] = 0
    assert found.to_scipy().data.tolist() == [0.5] * 3
    assert next(found) == (0, 2, 0.5, 0.0)
    assert len(work) == 1
    with pytest.raises(ValueError, match="Ask for the matrix before you iterate"):
        found.to_scipy()


def test_other_results_say_that_they_make_no_matrix():
    for found in (lshindex.link(["Ada"], ["Ada"]), lshindex.passages(["a b c"], min_words=3)):
        with pytest.raises(TypeError, match="Only the results of pairs"):
            found.to_scipy()


def test_a_split_by_components_leaks_nothing_where_one_by_dedup_groups_does():
    chains = [range(1000 * chain + step, 1000 * chain + step + 10) for chain in range(20) for step in range(6)]
    matches = list(pairs(chains, threshold=0.8, recall=1))

    def leaks(labels):
        return sum(labels[a] != labels[b] for a, b, _, _ in matches)

    count, components = connected_components(pairs(chains, threshold=0.8, recall=1).to_scipy(), directed=False)
    assert (count, leaks(components)) == (20, 0)
    assert leaks(lshindex.dedup(chains, threshold=0.8).labels) == 40
