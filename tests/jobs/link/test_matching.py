"""Links, against a comparison of every pair."""

import collections
import contextlib
import math
import random
import re

import numpy as np
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import lshindex
from lshindex.index.sources import as_source
from lshindex.ingest.texts import from_strings
from lshindex.jobs.link import partners
from lshindex.jobs.link.elements import Splitter, hash_words_and_grams
from lshindex.jobs.link.links import NO_ROW, LinkOptions, find_links
from lshindex.progress import SILENT, Display

pytestmark = pytest.mark.kernels


def link(left, right, k=None, threshold=0.0, same=(), workers=1, display=SILENT, **options):
    sources = (as_source(items, None, Splitter()) for items in (left, right))
    matching = LinkOptions(k=k, threshold=threshold, same=same, runners_up=True, **options)
    return find_links(*sources, matching, workers, display)


def triples(links):
    return list(zip(links.left_rows.tolist(), links.right_rows.tolist(), links.scores.tolist(), strict=True))


def true_scores(left, right):
    frequencies = collections.Counter(element for items in left + right for element in items)
    records = sum(map(bool, left + right))

    def weight(items):
        return math.fsum(math.log((records + 1) / frequencies[element]) ** 2 for element in items)

    ours, theirs = list(map(weight, left)), list(map(weight, right))
    return {
        (a, b): weight(x & y) / math.sqrt(ours[a] * theirs[b])
        for a, x in enumerate(left)
        for b, y in enumerate(right)
        if x & y
    }


def every_pair(left, right):
    """Checked against the formula. The last bits are the package's own, so that ties are the same."""
    pairs = triples(link(left, right, k=10**12))
    truth = true_scores(left, right)
    assert len(pairs) == len(truth)
    np.testing.assert_allclose([score for *_, score in pairs], [truth[a, b] for a, b, _ in pairs], rtol=1e-9)
    return pairs


def chosen(pairs, k, threshold):
    lefts, rights, kept = collections.Counter(), set(), []
    for a, b, score in sorted(pairs, key=lambda pair: (-pair[2], pair[0], pair[1])):
        if score >= threshold and lefts[a] < (k or 1) and (k or b not in rights):
            lefts[a] += 1
            rights.add(b)
            kept.append((a, b, score))
    return sorted(kept, key=lambda pair: pair[0])


def random_sets(seed, count, longest, elements):
    """Small numbers are the common elements."""
    draw = random.Random(seed)
    return [{int(elements ** draw.random()) for _ in range(draw.randint(0, longest))} for _ in range(count)]


tables = st.lists(st.sets(st.integers(0, 7), max_size=4), max_size=14)
ks = st.sampled_from([None, None, 1, 2, 5])


@settings(max_examples=300)
@given(tables, tables, ks, st.data())
def test_links_are_those_of_comparing_every_pair(left, right, k, data):
    pairs = every_pair(left, right)
    threshold = data.draw(st.sampled_from([0.0, 0.3, 1.0] + [score for *_, score in pairs]))
    assert triples(link(left, right, k, threshold)) == chosen(pairs, k, threshold)


@pytest.mark.parametrize(
    ("counts", "longest", "elements"), [((90, 900), 8, 300), ((400, 300), 4, 30), ((30, 200), 300, 900)]
)
def test_long_lists_long_sets_and_small_tasks_lose_nothing(counts, longest, elements, monkeypatch):
    monkeypatch.setattr(partners, "_TASK_POSTINGS", 5_000)
    left, right = (random_sets(seed, count, longest, elements) for seed, count in enumerate(counts))
    pairs = every_pair(left, right)
    for k in (None, 1, 10):
        for threshold, workers in [(0.0, 3), (0.3, 1), (0.7, 2)]:
            assert triples(link(left, right, k, threshold, workers=workers)) == chosen(pairs, k, threshold)


def boosted_elements(cells, factors):
    """Map each element of a record to its factor. Which elements it has does not depend on the factors."""

    def elements(text):
        return set(hash_words_and_grams(from_strings([text]))[0].tolist())

    worded = [(elements(cell), factor) for cell, factor in zip(cells, factors, strict=True) if re.search(r"\w", cell)]
    return {
        element: max((factor for own, factor in worded if element in own), default=1)
        for element in elements("\n".join(cells))
    }


def check_boosted(left, right, factors, settings):
    ours, theirs = ([boosted_elements(cells, factors) for cells in rows] for rows in (left, right))
    frequencies = collections.Counter(element for record in ours + theirs for element in record)
    records = sum(map(bool, ours + theirs))

    def shared(x, y):
        return math.fsum(min(x[e], y[e]) * math.log((records + 1) / frequencies[e]) ** 2 for e in x.keys() & y.keys())

    our_totals, their_totals = ([shared(x, x) for x in side] for side in (ours, theirs))
    truth = {
        (a, b): weight / math.sqrt(our_totals[a] * their_totals[b])
        for a, x in enumerate(ours)
        for b, y in enumerate(theirs)
        if (weight := shared(x, y))
    }
    tables = [
        lshindex.read(pa.table(list(zip(*rows, strict=True)), names=list(names)), text=list(names))
        for rows, names in ((left, "abc"), (right, "cxa"))
    ]
    boost = dict(zip("abc", factors, strict=True))
    pairs = triples(link(*tables, k=10**12, boost=boost))
    assert {(a, b): score for a, b, score in pairs} == pytest.approx(truth, rel=1e-8)
    assert all(0 < score <= 1 and (score == 1 or ours[a] != theirs[b]) for a, b, score in pairs)
    for k, threshold in settings:
        assert triples(link(*tables, k, threshold, boost=boost)) == chosen(pairs, k, threshold)


rows_of_three = st.lists(st.tuples(*[st.text("aÉ1 -\n", max_size=5)] * 3), min_size=1, max_size=8)


@given(rows_of_three, rows_of_three, st.tuples(*[st.sampled_from([0.25, 1, 3, 1000])] * 3), ks, st.floats(0, 1))
def test_boosted_links_are_those_of_comparing_every_pair(left, right, factors, k, threshold):
    check_boosted(left, right, factors, [(k, threshold)])


def test_boosted_long_lists_lose_nothing():
    left, right = (
        list(
            zip(
                *([" ".join(f"w{n}" for n in each) for each in random_sets(seed, count, 4, 200)] for seed in seeds),
                strict=True,
            )
        )
        for seeds, count in [((0, 1, 2), 60), ((3, 4, 5), 400)]
    )
    check_boosted(left, right, (5, 1, 0.5), [(k, threshold) for k in (None, 3) for threshold in (0.0, 0.3, 0.7)])


def test_pairing_can_pause_after_any_search(monkeypatch):
    left, right = random_sets(0, 150, 5, 40), random_sets(1, 150, 5, 40)
    expected = chosen(every_pair(left, right), None, 0.0)
    monkeypatch.setattr(partners, "_WORK_AT_ONCE", 1)
    assert triples(link(left, right)) == expected


@given(tables, tables, ks, st.sampled_from([0.0, 0.6]))
def test_a_runner_up_is_the_best_row_apart_from_the_first_match(left, right, k, threshold):
    pairs, links = chosen(every_pair(left, right), 99, 0.0), link(left, right, k, threshold)
    first = {a: b for a, b, _ in reversed(triples(links))}
    best = {a: (b, score) for a, b, score in reversed(pairs) if first.get(a) != b}
    assert list(zip(*links.runners_up, strict=True)) == [best.get(a, (NO_ROW, 0.0)) for a in range(len(left))]


records = st.lists(
    st.tuples(st.text("ab ", max_size=6), st.sampled_from([None, "x", "y", "z"])), min_size=1, max_size=14
)


@given(records, records, ks)
def test_same_leaves_out_other_pairs_and_changes_no_score(left, right, k):
    left, right = [*left, ("ab", "x")], [*right, ("ab", "y")]
    read = [lshindex.read(pa.table(list(zip(*rows, strict=True)), names=["text", "zip"])) for rows in (left, right)]
    pairs = [(a, b, score) for a, b, score in triples(link(*read, k=99)) if left[a][1] == right[b][1] is not None]
    assert triples(link(*read, k, same=("zip",))) == chosen(pairs, k, 0.0)


@pytest.mark.parametrize("k", [None, 1])
def test_equal_sets_score_exactly_1_in_any_order(k):
    sets = [[*items, -row] for row, items in enumerate(random_sets(0, 200, 60, 500))]
    links = link(sets, [items[::-1] for items in sets], k, threshold=1.0)
    assert triples(links) == [(row, row, 1.0) for row in range(200)]


@pytest.mark.parametrize("k", [None, 3])
@pytest.mark.parametrize(
    ("left", "right", "expected"),
    [
        ([], [], []),
        (["fox"], [], []),
        ([], ["fox"], []),
        (["", " "], ["", " "], []),
        (["fox"], ["hen"], []),
        (["fox"], ["", "FOX"], [(0, 1, 1.0)]),
        (["fox"], ["fox"], [(0, 0, 1.0)]),
    ],
)
def test_tiny_tables_work_and_a_score_of_0_never_matches(left, right, expected, k):
    links = link(left, right, k)
    assert (triples(links), links.left_count, links.right_count) == (expected, len(left), len(right))


@pytest.mark.parametrize("numbered", [False, True])
def test_rows_that_score_alike_are_listed_once(numbered, monkeypatch):
    """So the work grows with their number, and not with its square."""
    count, postings, search_each = 5_000, [], partners._search_each

    def watched(queries, rows, lists, *rest):
        postings.append(len(lists.postings))
        return search_each(queries, rows, lists, *rest)

    monkeypatch.setattr(partners, "_search_each", watched)
    left, right = ([{"acme", f"{side}{row}" if numbered else "ltd"} for row in range(count)] for side in "ab")
    assert link(left, right).right_rows.tolist() == list(range(count))
    assert link(left, right, k=2).right_rows.tolist() == [0, 1] * count
    assert max(postings) <= 2


@pytest.mark.parametrize("k", [None, 2])
def test_each_step_is_reported_to_its_end(k):
    left_to_do = []

    class Counting(Display):
        @contextlib.contextmanager
        def step(self, label, total=None):
            done = []
            yield done.append
            left_to_do.append((label, total - sum(done)))

    link(random_sets(0, 50, 5, 40), random_sets(1, 60, 5, 40), k, display=Counting())
    assert ("Matching", 0) in left_to_do
    assert not any(count for _, count in left_to_do)
