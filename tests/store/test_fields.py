"""Stored fields: what comes back, what is refused, and what they cost."""

import datetime as dt
import decimal
import json
import math
import tempfile
from unittest import mock

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import lshindex
from lshindex import Index
from lshindex.store import columns, segment
from tests import plain_reader
from tests.golden.inputs import EVERY_KIND, unpack
from tests.store.runs import manifest_of, tiny_runs
from tests.store.sample import block

values = st.one_of(
    st.none(),
    st.booleans(),
    st.integers(-(2**63), 2**63 - 1),
    st.floats(allow_nan=False),
    st.text(st.characters(), max_size=4),
    st.dates(),
    st.datetimes(timezones=st.sampled_from([None, dt.UTC])).map(lambda time: time.replace(fold=0)),
    st.times().map(lambda time: time.replace(fold=0)),
)


def add_all(index, fields, count=None):
    keys = range(len(fields) if count is None else count)
    index.add_many(keys, map(block, keys), fields=fields)


def spelt(record):
    """So that 1, 1.0 and True differ."""
    return repr(sorted(record.items()))


@settings(max_examples=30)
@given(st.lists(st.dictionaries(st.sampled_from(["a", "é", "\ud800"]), values), max_size=12))
def test_values_come_back_as_they_went_in_and_are_stored_as_specified(records):
    with tempfile.TemporaryDirectory() as folder, Index(folder) as index:
        add_all(index, records)
        index.check()
        assert [spelt(index.fields(key)) for key in index] == list(map(spelt, records))
        index.close()
        assert [spelt(row.fields) for row in plain_reader.live_rows(folder)] == list(map(spelt, records))


@pytest.mark.parametrize(
    "value, expected",
    [
        (np.int8(-3), -3),
        (np.float32(0.5), 0.5),
        (np.True_, True),
        (np.str_("x"), "x"),
        (decimal.Decimal("1.50"), 1.5),
        (decimal.Decimal(2**62 + 1), 2**62 + 1),
        (np.datetime64("2020-02-29"), dt.date(2020, 2, 29)),
        (pd.Timestamp("2020-01-01 00:00:00.000001999"), dt.datetime(2020, 1, 1, 0, 0, 0, 1)),
        (pd.Timestamp("2020-01-01T01:00+02:00"), dt.datetime(2019, 12, 31, 23, tzinfo=dt.UTC)),
        *((null, None) for null in (math.nan, pd.NA, pd.NaT, np.datetime64("NaT", "s"))),
    ],
)
def test_the_scalars_of_other_libraries_become_pythons_own(index, value, expected):
    index.add("key", [1], fields={"x": value})
    assert repr(index.fields("key")) == repr({"x": expected})


@pytest.mark.parametrize(
    "form", [lambda t: t, lambda t: t.to_batches()[0], lambda t: t.to_pandas(types_mapper=pd.ArrowDtype), pl.from_arrow]
)
def test_a_table_gives_each_item_its_row(index, form):
    records = [dict.fromkeys(EVERY_KIND), EVERY_KIND] * 2100  # more than one chunk
    add_all(index, form(pa.Table.from_pylist([EVERY_KIND, *records])[1:]), len(records))
    assert [spelt(index.fields(key)) for key in (0, 1, 4198, 4199)] == list(map(spelt, records[:4]))
    index.check()


def test_categories_and_columns_of_several_kinds_are_stored(index):
    add_all(index, pd.DataFrame({"a": pd.Categorical(["x", None]), "b": [1, "one"], "c": [0.5, None]}, index=[7, 3]))
    assert [index.fields(0), index.fields(1)] == [{"a": "x", "b": 1, "c": 0.5}, {"a": None, "b": "one", "c": None}]
    add_all(index, pl.DataFrame({"a": ["x", None]}, schema={"a": pl.Categorical}))
    assert [index.fields(0), index.fields(1)] == [{"a": "x"}, {"a": None}]


def test_a_generator_may_reuse_its_dict(index):
    def records(record):
        for record["n"] in range(3):
            yield record

    add_all(index, records({}), 3)
    assert [index.fields(key) for key in range(3)] == [{"n": 0}, {"n": 1}, {"n": 2}]


def test_records_store_the_fields_that_are_named(tmp_path):
    lines = [{"id": 1, "text": "a", "meta": {"year": 2020}, "zip": "x"}, {"id": 2, "text": "b"}]
    (tmp_path / "a.jsonl").write_text("\n".join(map(json.dumps, lines)))
    (tmp_path / "b.csv").write_text("id,text,meta.year,zip\nc,c,2021,12345\n")
    with Index(exact=True) as index:
        for name in ("a.jsonl", "b.csv"):
            index.add_many(lshindex.read(tmp_path / name), fields=["meta.year", "zip"])
        expected = [{"meta.year": 2020, "zip": "x"}, {}, {"meta.year": 2021, "zip": "12345"}]
        assert list(map(index.fields, index)) == expected
        with pytest.raises(TypeError, match="a list of names"):
            index.add_many(lshindex.read(tmp_path / "b.csv"), fields=[{"a": 1}])


def test_replacing_a_key_replaces_its_fields_and_extend_keeps_them(index):
    index.add(1, [1], fields={"a": 1, "b": 2})
    index.add(1, [1], fields=EVERY_KIND)
    index.extend(1, [2])
    assert spelt(index.fields(1)) == spelt(EVERY_KIND)
    index.add(1, [1])
    assert index.fields(1) == index.fields(2) == {}
    with pytest.raises(KeyError, match="no key 99"):
        index.fields(99)


def test_fields_go_through_every_rewrite(tmp_path):
    expected = {key: {"n": key, **({"rare": str(key)} if key % 7 == 0 else {})} for key in range(60)}
    with tiny_runs(rows_a_segment=16, slice_bucket_bits=4), Index(exact=True) as index, Index(exact=True) as other:
        for keys in (*np.arange(48).reshape(-1, 8).tolist(), *([key] for key in range(48, 60))):
            index.add_many(keys, map(block, keys), fields=[expected[key] for key in keys])
        for key in range(1, 60, 2):  # so that segments decay
            index.remove(key)
            del expected[key]
        index.backup(tmp_path / "copy")
        other.merge(index)
        assert {key: index.fields(key) for key in index} == expected
        index.compact()
        with Index(tmp_path / "copy") as copy:
            for each in (index, other, copy):
                assert {key: each.fields(key) for key in each} == expected
                assert each.info()["fields"] == {"n": ["integer"], "rare": ["text"]}
                each.check()


def test_names_outlive_their_records_but_not_a_transaction_that_is_undone(index):
    add_all(index, [{"a": "x"}, {"a": 1}])
    with index.transaction(), pytest.raises(KeyError), index.transaction():
        index.add(0, [1], fields={"a": 0.5, "b": 1})
        index.remove("absent")
    index.remove_many(list(index))
    index.compact()
    assert index.info()["fields"] == {"a": ["integer", "text"]}


def test_format_1_says_to_compact_first(tmp_path):
    with Index(unpack("format1-exact", tmp_path)) as index:
        index.add("plain", [1], fields={})
        with pytest.raises(ValueError, match=r"format 1.*compact"):
            index.add("new", [1], fields={"a": 1})
        assert "new" not in index
        index.compact()
        index.add("new", [1], fields={"a": 1})
        assert (index.fields("new"), index.fields("plain")) == ({"a": 1}, {})


LONGEST = "x" * columns.MAX_VALUE_BYTES
REFUSED = [
    ([{}, {"a": [1]}], TypeError, r"item 1: the field 'a' holds the list \[1\].*JSON"),
    ([{}, {"a": 2**63}], ValueError, "item 1.*64 bits"),
    ([{}, {"a": dt.time(1, tzinfo=dt.UTC)}], ValueError, "zone but no date"),
    ([{}, {"a": np.timedelta64(1, "s")}], TypeError, "timedelta64"),
    (pa.table({"a": pa.array([0, 2**62], pa.timestamp("s"))}), ValueError, "item 1.*years 1 to 9999"),
    ([{}, {"a": pd.Period("2020-01")}], TypeError, "Period"),
    (pd.DataFrame([[1, 2]] * 2, columns=["a", "a"]), ValueError, "two columns named 'a'"),
    ([{}, {1: 1}], TypeError, "name must be a str"),
    ([{}, {"": 1}], ValueError, "1 to 255 bytes"),
    ([{}, {"é" * 128: 1}], ValueError, "1 to 255 bytes"),
    ([{}, dict.fromkeys(map(str, range(257)))], ValueError, "256 names.*'256'"),
    ([{}, {"a": LONGEST + "x"}], ValueError, "'a' of the key 1.*1 MiB"),
    ([{}, dict.fromkeys("abcde", LONGEST)], ValueError, "the key 1.*4 MiB"),
    ([{}], ValueError, "more items than the 1 rows"),
    ([{}] * 3, ValueError, "more rows of fields than the 2 items"),
    (["title", "year"], TypeError, "only with Records"),
    ({"a": [1, 2]}, TypeError, "a dict for each item"),
]


@pytest.mark.parametrize("fields, error, message", REFUSED, ids=[message for *_, message in REFUSED])
def test_fields_that_cannot_be_stored_change_nothing(index, fields, error, message):
    before = manifest_of(index)
    with pytest.raises(error, match=message):
        add_all(index, fields, 2)
    assert manifest_of(index) == before


def test_the_limits_themselves_are_allowed_and_names_add_up(index):
    record = dict.fromkeys(map(str, range(251))) | dict.fromkeys("abcd", LONGEST) | {"n" * 255: 1}
    index.add(0, [1], fields=record)
    assert index.fields(0) == record
    with pytest.raises(ValueError, match=r"256 names.*'more'"):
        index.add(1, [1], fields={"more": 1})


def test_a_batch_of_long_fields_is_divided_among_segments(monkeypatch):
    monkeypatch.setattr(segment, "MAX_BYTES", 10 << 20)
    with Index() as index:
        add_all(index, [{"a": LONGEST}] * 12)
        assert index.info()["segments"] == 2
        assert index.fields(11) == {"a": LONGEST}


def test_a_rare_field_takes_bytes_only_where_it_is_and_none_takes_none():
    with Index() as index:
        add_all(index, [None, {}] * 500)
        assert [entry.field_bytes for entry in manifest_of(index).entries()] == [0]
        add_all(index, [{str(key % 100): key} for key in range(1000)])
        (entry,) = manifest_of(index).entries()
        assert entry.field_bytes <= 17 * 1000 + 50 * 100


def test_pairs_reads_no_fields(index):
    index.add("copy", block(1), fields={"a": 1})
    with mock.patch.object(columns.Section, "values", side_effect=AssertionError):
        assert len(list(index.pairs(0.9))) == 1


@pytest.mark.parametrize("settings", [{}, {"exact": True}, {"weighted": True}, {"idf": True}])
def test_update_fields_changes_the_named_fields_and_nothing_else(settings):
    with Index(**settings) as index:
        index.add_many(["a", "b"], [range(10), range(5, 20)], fields=[EVERY_KIND, {"text": "b"}])
        index.extend("a", [99])
        before = index.query(range(8), k=2)
        index.update_fields("a", {"text": None, "new": 1.5})
        index.update_fields("b", {})
        assert index.fields("a") == EVERY_KIND | {"text": None, "new": 1.5}
        assert (index.fields("b"), index.query(range(8), k=2)) == ({"text": "b"}, before)
        assert list(index.keys({"new": {">": 1}})) == ["a"]
        index.check()


@pytest.mark.parametrize(
    ("key", "fields", "error", "message"),
    [
        ("absent", {"n": 2}, KeyError, "absent"),
        ("absent", {}, KeyError, "absent"),
        ("a", None, TypeError, "must be a dict of the values to change"),
        ("a", {"n": [2]}, TypeError, "key 'a': the field 'n' holds the list"),
        ("a", {"n": "x" * (2 << 20)}, ValueError, "over the limit"),
    ],
)
def test_update_fields_refuses_a_mistake_and_changes_nothing(key, fields, error, message):
    with Index() as index:
        index.add("a", {1}, fields={"n": 1})
        with pytest.raises(error, match=message):
            index.update_fields(key, fields)
        assert [(key, index.fields(key)) for key in index] == [("a", {"n": 1})]
