"""On an exact index, a question that gets a complete plan has the answer of brute force, ties included."""

import itertools

import numpy as np
import pytest

import lshindex
from lshindex import Index, dedup
from lshindex.index import internals
from lshindex.search import queries
from lshindex.search.join import driver, lists
from lshindex.search.plan import ask, needs_complete_plan, reach
from lshindex.search.tables import layout
from lshindex.settings import Settings
from lshindex.store import segment
from tests.search.brute_force import QUERIES, SHAPES, STORED, collection, key, matches, nth_best, passes

pytestmark = [pytest.mark.slow, pytest.mark.kernels, pytest.mark.filterwarnings("error::lshindex.AccuracyWarning")]

ROWS, OTHERS = range(STORED), range(STORED, STORED + QUERIES)
KEYS = [key(row) for row in range(STORED + QUERIES)]
TOO_LOW_FOR_BANDS = {"jaccard": 0.374, "cosine": 0.611, "containment": 1.0, "coverage": 1.0}
"""The highest thresholds whose answers are complete at the default recall."""


@pytest.fixture(scope="module", params=[(shape, weighted) for shape in SHAPES for weighted in (False, True)], ids=str)
def data(request):
    return collection(*request.param)


def add(index, data, rows, contents=None):
    index.add_many([key(row) for row in rows], data.matrix[list(rows if contents is None else contents)])


def state(index):
    return internals(index).handle.environment.read(lambda snapshot: snapshot.manifest)


def add_in_pieces(index, data):
    """The same contents, with a past: shuffled batches, and rows that were removed, replaced or extended."""
    rng = np.random.default_rng(1)
    rows = rng.permutation(STORED).tolist()
    replaced, extended = rows[:40], rows[40:46]
    # These equal the queries, so any that a search failed to leave out would be the best match.
    add(index, data, [*OTHERS, *replaced, *rows[46:700]], [*OTHERS, *OTHERS[:40], *rows[46:700]])
    for start in range(700, STORED, 100):
        add(index, data, rows[start : start + 100])
    add(index, data, replaced)
    index.remove_many(map(key, OTHERS))
    for row in extended:
        item = data.item(row)
        half = {element: weight / 2 for element, weight in list(item.items())[::2]} if data.weighted else item[::2]
        index.add(key(row), half)
        index.extend(key(row), item)


@pytest.fixture(scope="module", params=["whole", "in pieces"])
def index(request, data):
    with Index(exact=True, weighted=data.weighted, workers=2) as index:
        if request.param == "whole":
            add(index, data, ROWS)
        else:
            with pytest.MonkeyPatch.context() as patch:
                patch.setattr(segment, "MAX_ROWS", 256)
                patch.setattr(layout, "SLICE_BUCKET_BITS", 7)
                add_in_pieces(index, data)
            runs = state(index).runs
            assert len(runs) > 2 and any(len(run.members) > 1 for run in runs) and index.info()["removed"]
        yield index


def questions(scores, measure):
    """Most of the thresholds are scores that occur, so that ties at the threshold are tried."""
    low, high = nth_best(scores, 40 * len(scores)), nth_best(scores, 3 * len(scores))
    yield from ({"k": k} for k in (1, 3, 10, 100))
    yield from ({"k": k, "threshold": threshold} for k, threshold in ((2, high), (30, low), (5, 1.0)))
    yield from ({"threshold": threshold, "recall": 1} for threshold in (high, 1.0))
    yield {"threshold": min(low, TOO_LOW_FOR_BANDS[measure]), "recall": 0.99}


def expected(scores, question):
    return matches(scores, question.get("threshold"), question.get("k"))


def test_query_many(data, index):
    for measure in data.measures:
        scores = data.scores(measure)[STORED:, :STORED]
        for question in questions(scores, measure):
            found = index.query_many(data.matrix[STORED:], measure=measure, **question)
            assert found == [expected(row, question) for row in scores], (measure, question)


def test_query_with_no_limit_on_its_results(data, index):
    for measure in data.measures:
        scores = data.scores(measure)[:, :STORED]
        for row in OTHERS[:2]:
            assert index.query(data.item(row), measure=measure) == matches(scores[row], k=10)
            for question in ({"k": 10**9}, {"threshold": 0}):
                assert index.query(data.item(row), measure=measure, **question) == matches(scores[row])


def test_similar(data, index):
    rows = [*range(0, STORED, 100), int(data.common.diagonal()[:STORED].argmax())]
    for measure in data.measures:
        scores = data.scores(measure)[rows, :STORED]
        scores[range(len(rows)), rows] = 0
        for question in questions(scores, measure):
            found = [index.similar(key(row), measure=measure, **question) for row in rows]
            assert found == [expected(row, question) for row in scores], (measure, question)


def test_top_k_does_not_depend_on_recall(data, index):
    scores = data.scores("jaccard")[STORED:, :STORED]
    assert index.query_many(data.matrix[STORED:], k=5, recall=0.01) == [matches(row, k=5) for row in scores]


def test_a_space_that_is_too_small_grows_and_leaves_no_count_behind(monkeypatch):
    data = collection("dense", False)
    scores = data.scores("jaccard")[STORED:, :STORED]
    monkeypatch.setattr(queries, "FIRST_RESULTS", 2)
    with Index(exact=True, workers=1) as index:
        add(index, data, ROWS)
        for k in (1, 50):
            monkeypatch.setattr(queries, "_rooms", queries._Rooms())
            assert index.query_many(data.matrix[STORED:], k=k) == [matches(row, k=k) for row in scores]


def test_the_lists_of_a_deleted_segment_lead_nowhere(monkeypatch):
    """Its rows stay in its run's tables until the next merge."""
    monkeypatch.setattr(segment, "MAX_ROWS", 128)
    data = collection("skewed", False)
    with Index(exact=True, workers=1) as index:
        with index.transaction():
            for start in range(0, STORED, 120):
                add(index, data, ROWS[start : start + 120])
        (run,) = state(index).runs
        edges = np.cumsum([0, *(member.rows for member in run.members)])
        gone = [*range(edges[0], edges[1]), *range(edges[4], edges[5])]
        index.remove_many(map(key, gone))
        assert state(index).runs[0].gone_rows == len(gone)
        for measure in data.measures:
            scores = data.scores(measure)[STORED:, :STORED]
            scores[:, gone] = 0
            for question in questions(scores, measure):
                found = index.query_many(data.matrix[STORED:], measure=measure, **question)
                assert found == [expected(row, question) for row in scores], (measure, question)


def test_answers_hold_at_every_step_of_a_merge(monkeypatch):
    """Meanwhile, some of a query's elements are looked up in the new tables, and the others in the old."""
    monkeypatch.setattr(segment, "MAX_ROWS", 256)
    monkeypatch.setattr(layout, "SLICE_BUCKET_BITS", 7)
    monkeypatch.setattr("lshindex.store.upkeep._PACE", 1e-9)  # one step after each write
    data, split_lists = collection("skewed", False), 0
    scores = data.scores("cosine")[STORED:, :STORED]
    with Index(exact=True, workers=1) as index:
        for start in range(0, 800, 200):
            add(index, data, range(start, start + 200))
        count = 800
        while (merge := state(index).merge) is not None:
            split_lists += 0 < merge.edge(layout.LIST_TABLE) < layout.EVERY_HASH
            found = index.query_many(data.matrix[STORED:], k=5, measure="cosine")
            assert found == [matches(row[:count], k=5) for row in scores]
            add(index, data, [count])
            count += 1
    assert split_lists


@pytest.mark.parametrize("measure", ["jaccard", "containment", "coverage"])
def test_weights_of_every_size_are_not_lost_to_rounding(measure):
    """At a threshold of 0 nothing is pruned. Those scores are checked, and the other answers must be parts of them."""
    rng, matrix = np.random.default_rng(2), collection("skewed", True).matrix[:400].copy()
    matrix.data = 10 ** rng.uniform(-6, 9, matrix.nnz)
    weights = matrix.toarray()
    with Index(exact=True, weighted=True, workers=1) as index:
        index.add_many(range(400), matrix)
        for row, everything in enumerate(index.query_many(matrix[:30], threshold=0, measure=measure)):
            common, sizes = np.minimum(weights, weights[row]).sum(axis=1), weights.sum(axis=1)
            total = {"jaccard": sizes + sizes[row] - common, "containment": sizes[row], "coverage": sizes}[measure]
            truth = {other: (common / total)[other] for other in np.flatnonzero(common).tolist()}
            assert {match.key: match.score for match in everything} == pytest.approx(truth, rel=1e-12, abs=0)
            for k in (2, 7, 40):
                query, threshold = matrix[[row]], everything[:k][-1].score
                assert index.query_many(query, k=k, measure=measure) == [everything[:k]]
                found = index.query_many(query, threshold=threshold, measure=measure, recall=1)
                assert found == [[match for match in everything if match.score >= threshold]]


def join_questions(scores, measure, results):
    """A threshold that about so many pairs pass. It needs `recall=1` only if the bands would take it."""
    threshold = nth_best(scores, results)
    return {"threshold": threshold, "measure": measure, "recall": 1 if threshold > TOO_LOW_FOR_BANDS[measure] else 0.99}


def pairs_in(scores, threshold, first_a=0, first_b=0):
    a, b = np.nonzero(passes(scores, threshold))
    found = zip((a + first_a).tolist(), (b + first_b).tolist(), scores[a, b].tolist(), strict=True)
    return {(KEYS[a], KEYS[b], score, 0.0) for a, b, score in found}


def assert_same_pairs(found, expected):
    found = list(found)
    assert len(found) == len(expected) > 0
    assert set(found) == expected


@pytest.fixture(params=["as chosen", "by lists alone"])
def join_method(request, monkeypatch):
    """On data this small a join soon turns to a scan, unless it is told that a scan is very slow."""
    if request.param == "by lists alone":
        follow = lists.follow_lists
        monkeypatch.setattr(lists, "follow_lists", lambda *given: follow(*given[:4], 1e6, *given[5:]))
        monkeypatch.setattr(driver.Join, "_scan", lambda *_: pytest.fail("It scanned."))
        monkeypatch.setattr(driver, "_RANKS_FOLLOWED_AT_ONCE", 300)


@pytest.mark.usefixtures("join_method")
def test_pairs_within_one_side(data):
    with Index(exact=True, weighted=data.weighted, workers=2) as index:
        add(index, data, ROWS[::-1])
        for measure in data.measures:
            scores = data.scores(measure)[:STORED, :STORED]
            np.fill_diagonal(scores, 0)
            scores = scores if measure in ("containment", "coverage") else np.triu(scores)
            question = join_questions(scores, measure, 4000)
            assert_same_pairs(index.pairs(**question), pairs_in(scores, question["threshold"]))


@pytest.mark.usefixtures("join_method")
def test_pairs_between_two_sides(data, index):
    with Index(exact=True, weighted=data.weighted) as other:
        add(other, data, OTHERS)
        for measure in data.measures:
            scores = data.scores(measure)
            question = join_questions(scores[STORED:, :STORED], measure, 1000)
            threshold = question["threshold"]
            assert_same_pairs(
                other.pairs(other=index, **question), pairs_in(scores[STORED:, :STORED], threshold, STORED)
            )
            question = join_questions(scores[:STORED, STORED:], measure, 1000)
            wanted = pairs_in(scores[:STORED, STORED:], question["threshold"], 0, STORED)
            assert_same_pairs(index.pairs(other=other, **question), wanted)


def test_pairs_of_batches(data):
    scores = data.scores("containment")[STORED:, :STORED]
    threshold = nth_best(scores, 1000)
    sides = data.matrix[STORED:], data.matrix[:STORED]
    found = lshindex.pairs(*sides, threshold=threshold, measure="containment", weighted=data.weighted)
    found = [(key(STORED + a), key(b), score, error) for a, b, score, error in found]
    assert_same_pairs(found, pairs_in(scores, threshold, STORED))


def drops_within(scores, threshold, order):
    """Each row in turn, unless it has been dropped, drops its later matches. A dropped row is the query."""
    waiting, drops = np.zeros(len(scores), bool), {}
    waiting[order] = True
    for row in order:
        if waiting[row]:
            waiting[row] = False
            for copy in np.flatnonzero(waiting & passes(scores[:, row], threshold)).tolist():
                waiting[copy], drops[copy] = False, (key(copy), key(row), scores[copy, row], 0.0, "input")
    return drops


def drops_for_stored(scores, threshold, rows, stored, source):
    best = {row: matches(scores[row, :stored], threshold, 1) for row in rows}
    return {row: (key(row), *found[0], source) for row, found in best.items() if found}


def in_order(drops):
    assert drops
    return [drops[row] for row in sorted(drops)]


@pytest.mark.usefixtures("join_method")
def test_dedup(data):
    sizes = data.common.diagonal()
    orders = {"first": list(range(len(sizes))), "longest": np.argsort(-sizes, kind="stable").tolist()}
    for measure, (keep, order) in zip(data.measures, itertools.cycle(orders.items())):
        scores = data.scores(measure)
        question = join_questions(scores, measure, 5000)
        found = dedup(data.matrix, keys=KEYS, keep=keep, weighted=data.weighted, workers=2, **question)
        assert found.duplicates == in_order(drops_within(scores, question["threshold"], order)), measure


def test_dedup_against_an_index(data, index):
    for measure in data.measures:
        scores = data.scores(measure)
        question = join_questions(scores[STORED:, :STORED], measure, 100)
        found = dedup(data.matrix[STORED:], keys=KEYS[STORED:], against=index, within=False, **question)
        assert found.duplicates == in_order(drops_for_stored(scores, question["threshold"], OTHERS, STORED, "against"))


@pytest.mark.parametrize("role", ["against", "index"])
def test_dedup_of_a_batch_after_an_earlier_one(data, role):
    earlier, rows = 100, range(100, len(KEYS))
    for measure in data.measures:
        scores = data.scores(measure)
        question = join_questions(scores, measure, 5000)
        drops = drops_for_stored(scores, question["threshold"], rows, earlier, role)
        drops |= drops_within(scores, question["threshold"], [row for row in rows if row not in drops])
        with Index(exact=True, weighted=data.weighted) as index:
            add(index, data, range(earlier))
            source = {role: index if role == "index" else data.matrix[:earlier]}
            found = dedup(data.matrix[earlier:], keys=KEYS[earlier:], weighted=data.weighted, **source, **question)
            assert found.duplicates == in_order(drops), measure
            assert len(index) == (len(KEYS) - len(drops) if role == "index" else earlier)


@pytest.mark.parametrize(
    ("threshold", "k", "measure", "recall", "complete"),
    [
        *((threshold, None, measure, 0.99, True) for measure, threshold in TOO_LOW_FOR_BANDS.items()),
        (0.375, None, "jaccard", 0.99, False),
        (0.612, None, "cosine", 0.99, False),
        (reach(2, 0.9999) - 0.001, None, "jaccard", 0.9999, True),
        (0.9, None, "jaccard", 1, True),
        (0.9, 3, "jaccard", 0.5, True),
        (None, None, "jaccard", 0.99, True),
    ],
)
def test_the_question_and_the_settings_decide_which_answers_are_complete(threshold, k, measure, recall, complete):
    exact = Settings(exact=True)
    question = ask(exact, threshold, k, measure, recall)
    assert (needs_complete_plan(exact, question), needs_complete_plan(Settings(), question)) == (complete, False)
