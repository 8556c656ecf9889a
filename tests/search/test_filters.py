"""A filtered question is answered as it is by an index that holds only the records which pass."""

import contextlib
import datetime as dt
import functools
import math
import operator
import random
import warnings
from unittest import mock

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from lshindex import AccuracyWarning, DamagedIndexError, Index
from lshindex.batches.rows import join_sets
from lshindex.index import internals
from lshindex.search import plan
from lshindex.search.filters.ranges import any_of_each
from lshindex.search.queries import search
from tests.store.runs import tiny_runs

pytestmark = [pytest.mark.kernels, pytest.mark.filterwarnings("ignore:The filter on")]

OPERATORS = {">=": operator.ge, ">": operator.gt, "<=": operator.le, "<": operator.lt, "!=": operator.ne}
KINDS = {"exact": {"exact": True}, "sketches": {}, "weighted": {"exact": True, "weighted": True}}
KINDS["weighted sketches"] = {"weighted": True}
NUMBERS = [-math.inf, -(2**63), -2.5, -1, -0.0, 0, 5e-324, 1, 1.0, 2.5, 2**53, 2**53 + 1, 2.0**53, 2**63 - 1, 2.0**63]
TEXTS = ["", "\0", "1", "a", "a\0", "ab", "b", "é", "\ud800", "\uffff", "😀"]
DAY = dt.date(1969, 12, 31)
TIMES = [DAY, dt.date(1970, 1, 1), dt.datetime(1969, 12, 31), dt.datetime(1969, 12, 31, 9), dt.datetime(1970, 1, 1)]
ZONED = [dt.datetime(1970, 1, 1, hour, tzinfo=dt.timezone(dt.timedelta(hours=1))) for hour in range(3)]
VALUES = [None, True, False, dt.time(0), dt.time(9), *NUMBERS, math.inf, *TEXTS, *TIMES, *ZONED]


def comparable(left, right):
    """Both values in a form that Python compares, or None if they are of unlike types."""
    if {type(left), type(right)} == {dt.date, dt.datetime}:
        zone = dt.UTC if getattr(left, "tzinfo", None) or getattr(right, "tzinfo", None) else None
        return [dt.datetime.combine(each, dt.time(), zone) if type(each) is dt.date else each for each in (left, right)]
    types = [(float if type(each) is int else type(each), not getattr(each, "tzinfo", None)) for each in (left, right)]
    return (left, right) if types[0] == types[1] else None


def meets(value, wanted):
    def holds(compare, reading, other):
        return (both := comparable(reading, other)) is not None and compare(*both)

    readings = ["1", 1] if value == "1" else [value]  # the one text here that spells a value
    if isinstance(wanted, dict):
        return any(all(holds(OPERATORS[name], each, bound) for name, bound in wanted.items()) for each in readings)
    others = wanted if isinstance(wanted, list) else [wanted]
    return any(holds(operator.eq, each, other) for each in readings for other in others)


def passes(fields, where):
    return all(name in fields and meets(fields[name], wanted) for name, wanted in where.items())


def conditions(values, bounds):
    comparisons = st.dictionaries(st.sampled_from(list(OPERATORS)), bounds, min_size=1, max_size=2)
    return values | st.lists(values, max_size=5) | comparisons


@pytest.fixture(scope="module")
def every_value():
    with Index(exact=True) as index:
        index.add_many(range(len(VALUES)), [{1}] * len(VALUES), fields=[{"x": value} for value in VALUES])
        index.add("lacks it", {1})
        yield index


def keys_where(index, where):
    return [match.key for match in index.query({1}, threshold=1, where=where)]


@pytest.mark.parametrize("name", ["=", *OPERATORS])
def test_every_value_compares_with_every_other_as_in_python(every_value, name):
    for value in [*VALUES[name != "=" :], 2**63, -(2**63) - 1, 10**400, -(10**400), 0.5, "aa"]:
        wanted = value if name == "=" else {name: value}
        assert keys_where(every_value, {"x": wanted}) == [i for i, each in enumerate(VALUES) if meets(each, wanted)]


@given(conditions(st.sampled_from(VALUES), st.sampled_from(VALUES[1:])))
def test_lists_and_two_bounds_pass_what_their_parts_do(every_value, wanted):
    expected = [i for i, each in enumerate(VALUES) if meets(each, wanted)]
    assert keys_where(every_value, {"x": wanted}) == expected
    # With a second field, each row is tested too, and not only found in the order of the values.
    with Index(exact=True) as index:
        index.add_many(range(len(VALUES)), [{1}] * len(VALUES), fields=[{"x": value, "y": 1} for value in VALUES])
        assert keys_where(index, {"y": 1, "x": wanted}) == expected


@given(st.lists(st.sampled_from(VALUES[1:]), min_size=1, max_size=4))
def test_not_equal_to_a_list_is_not_equal_to_each(every_value, unwanted):
    def differs(reading):
        return all((both := comparable(reading, other)) is not None and both[0] != both[1] for other in unwanted)

    expected = [i for i, each in enumerate(VALUES) if differs(each) or (each == "1" and differs(1))]
    assert keys_where(every_value, {"x": {"!=": unwanted}}) == expected


def random_item(rng, weighted):
    """Most are near one of a few families, so that buckets are full and lists are long."""
    family = 20 * rng.randrange(3)
    elements = {family + i for i in range(20) if rng.random() < 0.85} | set(rng.sample(range(100, 400), 3))
    elements = elements if rng.random() < 0.97 else set()
    return {element: 1 + element % 3 / 2 for element in elements} if weighted else elements


def random_fields(rng):
    fields = {"tenant": f"t{rng.randrange(12)}", "year": rng.choice([None, 2001.5, *range(2000, 2008)])}
    return fields | ({"rare": rng.randrange(4)} if rng.random() < 0.2 else {})


def filled(stack, kind, records, at_once=10**6):
    index, keys = stack.enter_context(Index(workers=1, **KINDS[kind])), list(records)
    for start in range(0, len(keys), at_once):
        add(index, {key: records[key] for key in keys[start : start + at_once]})
    return index


def add(index, records):
    index.add_many(records, [item for item, _ in records.values()], fields=[fields for _, fields in records.values()])


@contextlib.contextmanager
def small_plans():
    """Plans change at 16 sets and at 64, and have one floor of chance, so that even sketches must agree exactly."""
    floor = functools.partial(plan._least_beyond_chance, count=1000)
    with (
        mock.patch.multiple(plan, ALWAYS_SCANNED=16, _SCANNED_FOR_TOP_K=64),
        mock.patch.object(plan, "_least_beyond_chance", lambda registers, count: floor(registers)),
        mock.patch.object(plan, "_plan", plan._plan.__wrapped__),
        warnings.catch_warnings(action="ignore", category=AccuracyWarning),
    ):
        yield


tenants, years = st.sampled_from([f"t{i}" for i in range(13)]), st.sampled_from([2001.5, *range(1999, 2009)])
wheres = st.fixed_dictionaries(
    {},
    optional={
        "tenant": conditions(tenants, tenants),
        "year": conditions(years | st.none(), years),
        "rare": conditions(st.integers(0, 4), st.integers(0, 4)),
    },
)
QUESTIONS = [{"k": 3}, {"k": 40}, {"threshold": 0.7}, {"threshold": 0.2}, {"threshold": 0.55, "k": 4, "recall": 0.5}]
QUESTIONS += [{"threshold": 0.8, "measure": "containment"}, {"k": 2, "measure": "coverage"}]


@pytest.mark.parametrize("kind", KINDS)
@settings(max_examples=4)
@given(seed=st.integers(0, 2**32), filters=st.lists(wheres, min_size=3, max_size=3), uncommitted=st.booleans())
def test_a_filtered_question_equals_one_to_an_index_of_the_passing_records(kind, seed, filters, uncommitted):
    rng, weighted = random.Random(seed), "weighted" in kind
    records = {key: (random_item(rng, weighted), random_fields(rng)) for key in range(300)}
    queries = [random_item(rng, weighted) for _ in range(4)]
    with contextlib.ExitStack() as stack, small_plans():
        with tiny_runs(rows_a_segment=256):
            index = filled(stack, kind, records, at_once=130)
        if uncommitted:
            stack.enter_context(index.transaction())
        changed = {key: (random_item(rng, weighted), random_fields(rng)) for key in range(290, 310)}
        add(index, changed)
        records |= changed
        index.remove_many([key for key in rng.sample(list(records), 25) if records.pop(key)])
        for where in [*filters, {"tenant": "t1"}, {"year": {">": 2001}}]:
            passing = {key: record for key, record in records.items() if passes(record[1], where)}
            subset = filled(stack, kind, passing)
            for asked in QUESTIONS:
                expected = subset.query_many(queries, **asked)
                assert index.query_many(queries, where=where, **asked) == expected
                assert index.query(queries[0], where=where, **asked) == expected[0]
                for key in list(passing)[:1]:
                    assert index.similar(key, where=where, **asked) == subset.similar(key, **asked)
            assert list(index.pairs(0.75, where=where)) == list(subset.pairs(0.75))
        assert index.remove_where(where) == len(passing)
        assert list(index) == sorted(records.keys() - passing.keys())


@pytest.fixture(scope="module")
def crowded():
    """Two blocks of rows that all share some elements, with tenants of every size."""
    rng = np.random.default_rng(0)
    items = [{-1, -2, *row} for row in rng.integers(0, 30, (34_000, 6)).tolist()]
    owners = np.minimum(rng.geometric(0.5, len(items)), 14).tolist()
    with Index(exact=True, registers=64) as index:
        index.add_many(range(len(items)), items, fields=[{"tenant": owner} for owner in owners])
        yield index, items, owners


def test_each_way_to_search_the_lists_gives_the_true_best(crowded):
    index, items, owners = crowded
    scores = sorted((-len(item & items[0]) / len(item | items[0]), key) for key, item in enumerate(items))
    for tenant in range(1, 16):
        expected = [(key, -score) for score, key in scores if owners[key] == tenant][:10]
        assert [match[:2] for match in index.query(items[0], k=10, where={"tenant": tenant})] == expected


@pytest.mark.parametrize("question", [plan.Question(0.7, None, "jaccard", 0.99), plan.Question(0.1, 3, "jaccard", 1)])
def test_each_query_of_a_batch_can_have_its_own_filter(crowded, question):
    index, items, owners = crowded
    handle, sketcher, _ = internals(index)
    wanted, numbers = [[1], [5, "5"], [9.0, 14], [14], []], np.arange(10) % 5
    sets = join_sets([sketcher.sketch_one(item) for item in items[:10]])
    made = plan.make_plan(handle.settings, question, len(items))

    def ask(snapshot):
        selection = snapshot.select(any_of_each(["tenant"], [[each] for each in wanted])).for_queries(numbers)
        return search(snapshot.searchable, made, sets, selection=selection).matches()

    for item, number, found in zip(items, numbers, handle.environment.read(ask), strict=False):
        everyone = index.query(item, threshold=question.threshold, recall=question.recall)
        assert found == [match for match in everyone if owners[match.key] in wanted[number]][: question.k]


def test_damaged_fields_are_never_read_out_of_bounds_nor_get_a_record_removed():
    rng = random.Random(0)
    records = {key: (random_item(rng, False), random_fields(rng)) for key in range(200)}
    with Index(exact=True) as index, pytest.raises(DamagedIndexError, match="checksum"), index.transaction():
        add(index, records)
        stored = internals(index).handle.environment.read(lambda snapshot: snapshot.parts[0][1].arrays()["fields"])
        sound = stored.copy()  # until it is committed, the segment is in ordinary memory
        for _ in range(200):
            stored[:] = sound
            for _ in range(20):
                stored[int(len(stored) * rng.random() ** 3)] = rng.choice([0, 1, 127, 255])
            for where in ({"tenant": ["t1", "t2"]}, {"rare": {">": 0}, "tenant": {"<": "t5"}, "year": 2001}):
                for asked in ({"k": 200}, {"threshold": 0.5}):
                    assert {match.key for match in index.query(range(20), where=where, **asked)} <= records.keys()
        stored[:] = sound
        stored[len(stored) // 2] ^= 1
        index.remove_where({"year": {">": 0}})
