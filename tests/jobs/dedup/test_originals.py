"""A giant group on both sides of a dedup: which stored set a copy names, and how much work that takes."""

import ctypes
import random

import pytest

from lshindex import Index, dedup
from lshindex.jobs.dedup import originals
from lshindex.jobs.dedup.originals import BUCKET_LIMIT, PANEL
from lshindex.progress import Display
from lshindex.search.plan import BANDS, is_complete
from tests.jobs.dedup.surveying import surveyed

pytestmark = pytest.mark.slow

COUNT = 3000
MEASURES = ["jaccard", "cosine", "containment", "coverage"]


def group(side, count=COUNT, own=2, core=60):
    """Sets with a common core, and up to `own` elements that no other set of any side has."""
    return [[*range(core), *(-(side * 10**6 + n) * 100 - e for e in range(own - n % 2))] for n in range(1, count + 1)]


def rows_in_tables(stored, plan):
    """The rows that a search can meet, removed ones included. In posting lists, it takes a row to have 60 elements."""
    tables, entries_a_row = (stored.lists, 60) if is_complete(plan) else (stored.bands, BANDS)
    slices = [(ctypes.c_int64 * (3 << int(table["slice_bits"]))).from_address(int(table["slices"])) for table in tables]
    return sum(sum(numbers[2::3]) for numbers in slices) // entries_a_row


@pytest.fixture
def work(monkeypatch):
    """Counts pairs: a full search as if it met every stored row, a panel by its size, and each row that is listed."""
    counted = []

    def count(name, cost):
        function = getattr(originals, name)

        def counting(*arguments, **options):
            counted.append(cost(*arguments))
            return function(*arguments, **options)

        monkeypatch.setattr(originals, name, counting)

    count("search", lambda stored, plan, sets: rows_in_tables(stored, plan) * len(sets.sizes))
    count("choose_among", lambda segment, plan, sets, queries, *_: int(segment["rows"][0]) * len(queries))
    count("_summarise", lambda snapshot, places: len(places))
    return counted


def assert_linear(work):
    assert PANEL * COUNT <= sum(work) <= 3 * PANEL * COUNT


@pytest.mark.parametrize("measure", MEASURES)
@pytest.mark.parametrize("exact", [True, False])
def test_equal_sets_all_name_the_first_key(work, measure, exact):
    items = group(0, own=0)
    result = dedup(items, against=items, within=False, measure=measure, exact=exact, workers=2)
    assert result.duplicates == [(key, 0, 1.0, 0.0, "against") for key in range(COUNT)]
    assert_linear(work)


@pytest.mark.parametrize("options", [{}, {"exact": False}, {"recall": 1}, {"threshold": 0.1}, {"weighted": True}])
def test_near_copies_each_name_their_equal(work, options):
    items = group(0)
    result = dedup(items, against=items, within=False, workers=2, **options)
    assert result.duplicates == [(key, key, 1.0, 0.0, "against") for key in range(COUNT)]
    assert_linear(work)


@pytest.mark.parametrize("role", ["against", "index"])
def test_sides_with_no_equal_pair_name_a_true_match(work, role):
    items, stored = group(0), group(1)
    with Index(exact=True) as index:
        index.add_many(range(COUNT, 2 * COUNT), stored)
        result = dedup(items, keys=range(COUNT), within=False, workers=2, **{role: index})
    assert result.kept == []
    for key, kept, score, _, source in result.duplicates:
        ours, theirs = set(items[key]), set(stored[kept - COUNT])
        assert (score, source) == (len(ours & theirs) / len(ours | theirs), role)
    assert_linear(work)


def test_copies_of_a_stored_group_in_the_same_batch_take_linear_work_and_repeat_themselves(work):
    items = [*group(0), *group(1), range(100, 200)]
    with Index(exact=True) as index:
        index.add_many(range(COUNT), items[:COUNT])
        first = dedup(items, keys=range(len(items)), index=index, within=False, workers=2)
        work.clear()
        assert dedup(items, keys=range(len(items)), index=index, within=False, workers=2).duplicates == first.duplicates
    assert len(first.duplicates) == COUNT
    assert_linear(work)


@pytest.mark.parametrize("recall", [0.99, 1], ids=["by bands", "by lists"])
def test_new_contents_for_the_keys_of_a_group_are_not_searched_among_the_old(work, recall):
    with Index(exact=True) as index:
        index.add_many(range(COUNT + 2), [*group(1), range(100, 200), range(59)])
        result = dedup(group(0), keys=range(COUNT), index=index, recall=recall, workers=2)
    assert result.groups == {COUNT + 1: list(range(COUNT))}
    assert sum(work) == 2 * COUNT


def test_the_survey_of_near_misses_takes_linear_work(work):
    class CountingTheLastStep(Display):
        def step(self, label, total=None):
            work.clear()
            return super().step(label, total)

    run = surveyed(group(0), display=CountingTheLastStep(), threshold=0.99, against=group(1), within=False, workers=2)
    assert len(run.near_misses.pairs) == len(run.result.kept) == COUNT
    assert_linear(work)


def varied(chance, count):
    return [chance.sample(range(100), 95) for _ in range(count)]


@pytest.mark.parametrize("exact", [True, False])
@pytest.mark.parametrize("count", [BUCKET_LIMIT - 50, 2 * BUCKET_LIMIT])
def test_names_depend_on_the_contents_alone(exact, count):
    chance = random.Random(0)
    stored, items = varied(chance, count), varied(chance, 600)
    with Index(exact=exact) as whole, Index(exact=exact) as pieced:
        whole.add_many(range(count), stored)
        keys = chance.sample(range(count + count // 5), count + count // 5)
        for part in (keys[:-400], keys[-400:-60], keys[-60:]):
            pieced.add_many(part, [stored[key % count] for key in part])
        with pieced.transaction():
            for key in range(count, len(keys)):
                pieced.remove(key)
        expected = dedup(items, against=whole, within=False, exact=exact, workers=1).duplicates
        again = dedup(items[::-1], keys=range(599, -1, -1), against=pieced, within=False, exact=exact, workers=2)
    assert len(expected) == 600
    assert again.duplicates[::-1] == expected


@pytest.mark.parametrize("threshold", [0.8, 0.94, 0.96])
def test_a_panel_drops_just_what_a_search_finds(threshold):
    chance = random.Random(1)
    stored = [chance.sample(range(100), 97) for _ in range(2 * BUCKET_LIMIT)]
    items = [chance.sample(range(100), chance.randint(70, 97)) for _ in range(200)]
    with Index(exact=True) as index:
        index.add_many(range(len(stored)), stored)
        found = index.query_many(items, threshold=threshold, recall=0.5)
        result = dedup(items, against=index, within=False, threshold=threshold, recall=0.5)
    assert 0 < len(result.kept) < len(items)
    assert result.kept == [key for key, matches in enumerate(found) if not matches]
    assert all(copy[1:4] in found[copy.key] for copy in result.duplicates)


@pytest.mark.parametrize("measure", MEASURES)
def test_outside_a_giant_group_a_copy_names_its_best_match(measure):
    chance = random.Random(2)
    # Boilerplate crowds the buckets, but only the few sets with the same body match.
    boilerplate, bodies = range(-60, 0), [range(100 * n, 100 * n + 40) for n in range(500)]
    stored = [[*boilerplate, *chance.sample(body, 36)] for body in bodies for _ in range(5)]
    stored += [chance.sample(range(-200, -100), 95) for _ in range(BUCKET_LIMIT)]
    items = [[*boilerplate, *chance.sample(body, 36)] for body in bodies[:100]]
    items += [chance.sample(range(-200, -100), 95) for _ in range(20)]
    with Index(exact=True) as index:
        index.add_many(range(len(stored)), stored)
        best = index.query_many(items, threshold=0.7, k=1, measure=measure)
        result = dedup(items, against=index, within=False, threshold=0.7, measure=measure)
    assert [[copy[1:4]] for copy in result.duplicates] == best
