"""What `where` accepts and refuses, in Python and as text. `search/test_filters.py` tests the answers."""

import datetime as dt
import warnings
import weakref
from unittest import mock

import numpy as np
import pytest

from lshindex import AccuracyWarning, Index, pairs
from lshindex.index import filters, internals
from lshindex.jobs.where import where_from_text

NOON = dt.datetime(2024, 1, 31, 12)
RECORDS = {
    "a": {"site": "wire", "year": 2019, "zip": "01234", "at": NOON, "paid": True, "a<b": 1},
    "b": {"site": "blog", "year": 2020, "zip": "1234", "at": NOON.replace(hour=0), "paid": False},
    "c": {"site": "", "year": None, "utc": NOON.replace(tzinfo=dt.UTC), "day": NOON.date(), "clock": NOON.time()},
    "d": {"site": "x=y", "year": 2**53 + 1},
}


@pytest.fixture
def index():
    with Index(exact=True) as index:
        index.add_many(RECORDS, [{1}] * len(RECORDS), fields=RECORDS.values())
        yield index


def keys_where(index, where):
    return "".join(match.key for match in index.query({1}, where=where))


def each_use(index, where):
    return [
        lambda: index.query({1}, where=where),
        lambda: index.query_many([], where=where),
        lambda: index.similar("a", where=where),
        lambda: index.pairs(0.5, where=where),
        lambda: index.remove_where(where),
        lambda: index.count(where),
        lambda: index.keys(where),
    ]


def test_not_equal_passes_no_null_no_absent_field_and_no_value_that_it_cannot_compare():
    states = {"a": "open", "b": "closed", "c": None, "d": 7, "e": "7", "f": "8"}
    with Index(exact=True) as index:
        index.add_many(states, [{1}] * 6, fields=[{"state": state} for state in states.values()])
        index.add("g", {1})
        with pytest.warns(AccuracyWarning, match="skips 1 record whose value cannot be compared .* the integer 7"):
            assert keys_where(index, {"state": {"!=": "closed"}}) == "aef"
        with pytest.warns(AccuracyWarning, match="skips 2 records whose value cannot be compared"):
            assert keys_where(index, {"state": {"!=": 7.0}}) == "f"
        with warnings.catch_warnings(action="error"):
            assert keys_where(index, {"state": {"!=": None}}) == "abdef"


@pytest.mark.parametrize("several", [list, tuple, set, frozenset, np.array])
def test_any_collection_means_any_of_its_values(index, several):
    assert keys_where(index, {"year": several([2019, 2020]), "site": several(["blog", "news"])}) == "b"


@pytest.mark.parametrize(
    ("where", "error", "message"),
    [
        ({"sight": "wire"}, ValueError, r"'sight', which is not a stored field.*'site' \(text\).*'year' \(integer\)"),
        ({"year": "2020"}, TypeError, r"'year' with the text '2020'.*'year' \(integer\)"),
        ({"year": [2020, True]}, TypeError, "'year' with the boolean True"),
        ({"paid": 1}, TypeError, "'paid' with the integer 1"),
        ({"utc": {"<": NOON}}, TypeError, r"'utc' with the datetime.*'utc' \(zoned datetime\)"),
        ({"year": {"$gt": 1}}, ValueError, r"the operator '\$gt'"),
        ({"year": {}}, ValueError, "no operator"),
        ({"year": {"<": None}}, ValueError, "Leave that bound out"),
        ({"year": {"<": float("nan")}}, ValueError, "Leave that bound out"),
        ({"year": {"<": [1]}}, TypeError, "holds the list"),
        ({"site": b"wire"}, TypeError, "holds the bytes"),
        ({"site": str.isupper}, TypeError, "A value must be"),
        ({1: 1}, TypeError, "names of fields"),
        ("year > 2000", TypeError, "where must be a dict"),
    ],
)
def test_a_mistake_is_refused_wherever_it_is_made(index, where, error, message):
    for use in each_use(index, where):
        with pytest.raises(error, match=message):
            use()
    assert len(index) == len(RECORDS)


def test_an_empty_index_takes_any_filter_and_one_without_fields_says_how_to_store_them():
    where = {"tenant": "a"}
    with Index() as index:
        assert index.query({1}, where=where) == list(index.pairs(0.5, where=where)) == []
        assert index.query_many([{1}], where=where_from_text(["year>=2020"], index)) == [[]]
        assert index.remove_where(where) == 0
        index.add("a", {1})
        with pytest.raises(ValueError, match=r"stores no fields.*fields="):
            index.query({1}, where=where)


@pytest.mark.parametrize("empty", [{}, None])
def test_an_empty_filter_passes_everything_but_removes_nothing(index, empty):
    with pytest.raises(ValueError, match="would remove every record"):
        index.remove_where(empty)
    assert keys_where(index, empty) == "abcd"


def test_removal_in_parts_is_one_commit(index):
    index.add_many(range(50), [{1}] * 50, fields=[{"year": 1999}] * 50)
    where, display = {"year": {"<": 2020}}, mock.MagicMock()
    display.step().__exit__.return_value = False
    display.step().__enter__().side_effect = [None, KeyboardInterrupt]
    with mock.patch.object(filters, "_PLACES_AT_ONCE", 1):
        with mock.patch("lshindex.index.display_for", return_value=display), pytest.raises(KeyboardInterrupt):
            index.remove_where(where)
        assert len(index) == 54
        assert index.remove_where(where) == 51
    assert list(index) == ["b", "c", "d"]
    index.check()


def test_pairs_filters_both_indexes_and_no_batch(index):
    where = {"site": "wire"}
    with Index(exact=True) as other:
        other.add_many(["x", "y"], [{1}, {1}], fields=[{"site": "blog"}, {"site": "wire"}])
        assert [pair[:2] for pair in index.pairs(1, other=other, where=where)] == [("a", "y")]
        assert [pair[:2] for pair in pairs(other, index, where=where)] == [("y", "a")]
    with pytest.raises(ValueError, match="each input must be one"):
        pairs(index, [{1}], where=where)


@pytest.mark.parametrize(
    ("conditions", "keys"),
    [
        (["site=wire", "site==blog"], "ab"),
        (["site = wire"], "a"),
        (["site= wire"], ""),
        (["site=x=y"], "d"),
        (["site="], "c"),
        (["site!=wire"], "bcd"),
        (["site!=wire", "site != blog", "site!="], "d"),
        (["year!=2020"], "ad"),
        (["year!="], "abd"),
        (["year!=2019", "year<3000"], "b"),
        (["zip!=01234"], "b"),
        (["paid!=true"], "b"),
        (["year="], "c"),
        (["zip=01234"], "a"),
        (["year>=2019.5", "year<9007199254740993"], "b"),
        (["year=9007199254740993"], "d"),
        (["paid=False"], "b"),
        (["a<b=1"], "a"),
        (["year<02020"], "a"),
        (["year<inf", "year>2_019"], "bd"),
        (["day<20240201"], "c"),
        (["at>2024-01-31"], "a"),
        (["at<=2024-01-31 11:00"], "b"),
        (["utc=2024-01-31T13:00+01:00", "day=2024-01-31", "clock>11:59"], "c"),
    ],
)
def test_a_text_is_read_as_the_type_of_its_field(index, conditions, keys):
    assert keys_where(index, where_from_text(conditions, index)) == keys


@pytest.mark.parametrize(
    ("conditions", "message"),
    [
        (["year"], "not a condition"),
        (["=1"], "not a condition"),
        (["year<>1"], "the operator <>"),
        (["year!=soon"], "not a value"),
        (["year=1", "year!=2"], "both a value and a bound"),
        (["site=>a"], "the operator =>"),
        (["yeer=1"], "not a stored field"),
        (["year>soon"], r"'soon' is not a value.*'year' \(integer\)"),
        (["year=02020"], "a leading zero are a code"),
        (["day<11/02/2024"], "can be read in two ways"),
        (["year=nan"], "not a value"),
        (["year<"], "not a value"),
        (["utc<2024-01-31T09:30"], "with a zone"),
        (["year=1", "year>0"], "both a value and a bound"),
        (["year>1", "year>0"], "two bounds"),
    ],
)
def test_a_condition_that_cannot_be_read_is_refused(index, conditions, message):
    with pytest.raises(ValueError, match=message):
        where_from_text(conditions, index)


@pytest.mark.parametrize("value", [0.1, 0.7])
def test_a_float32_is_found_in_the_widened_form_that_older_indexes_hold(value):
    narrow = np.float32(value)
    with Index() as index:
        stored = {"new": narrow, "old": float(narrow), "other": value + 1e-6}
        index.add_many(stored, [{1}] * 3, fields=[{"x": each} for each in stored.values()])
        for wanted in (value, narrow, float(narrow), {">=": narrow, "<=": narrow}):
            assert list(index.keys({"x": wanted})) == ["new", "old"]
        assert list(index.keys({"x": {">": narrow}})) == ["other"]
        assert index.count({"x": {"<": narrow}}) == index.count({"x": value + 1e-12}) == 0


def test_a_view_outlives_its_eviction_from_the_cache_while_it_is_searched(monkeypatch):
    real = filters.tally

    def evict_and_tally(snapshot, chosen):
        memory = weakref.ref(snapshot.derived["view", "n"][1].sections[0][0])
        for owner in (snapshot, snapshot.parts[0][1]):  # as another thread's filter on this field would
            owner.derived.clear()
        assert memory() is not None
        return real(snapshot, chosen)

    monkeypatch.setattr(filters, "tally", evict_and_tally)
    with Index(exact=True) as index:
        index.add_many([1, 2], [{1}, {2}], fields=[{"n": "7"}, {"n": "n/a"}])
        assert internals(index).handle.environment.read(lambda snapshot: filters.typed_values(snapshot, "n")) == (
            1,
            "7",
        )


def test_a_repeated_filter_repeats_its_warnings_without_searching_again_until_a_write(monkeypatch):
    def warned(where):
        with warnings.catch_warnings(record=True, action="always") as caught:
            index.count(where)
        return [str(each.message).split(" whose")[0] for each in caught]

    wire, spring = {"site": "wire"}, {"day": {">=": dt.date(2024, 3, 1)}}
    with Index() as index:
        index.add(1, {1}, fields={"site": "Wire", "day": "02/11/2024"})
        expected = [["The filter on 'site' skips 1 record"], ["The filter on 'day' skips 1 record"]]
        assert [warned(wire), warned(spring)] == expected
        assert warned({"site": "Wire"}) == warned({"day": {">=": dt.date(2024, 1, 1)}}) == []
        with monkeypatch.context() as patched:
            patched.delattr(filters, "passing_rows")
            assert [warned(wire), warned(spring)] == expected
        index.add(2, {2}, fields={"site": "WIRE"})
        assert warned(wire) == ["The filter on 'site' skips 2 records"]
