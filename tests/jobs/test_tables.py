"""Results as tables, for Arrow, pandas, Polars and DuckDB."""

import sys
from collections.abc import Iterator
from unittest import mock

import duckdb
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import lshindex
from lshindex import Index, Pair

SETS = [{1, 2}, {7}, {1, 2}, {1, 2}]


def from_index(sets):
    with Index(exact=True) as index:
        index.add_many(range(len(sets)), sets)
        return index.pairs(0.5)


JOBS = {
    "pairs": lshindex.pairs,
    "written pairs": lambda sets: lshindex.pairs(sets, output="/dev/null"),
    "Index.pairs": from_index,
    "link": lambda sets: lshindex.link(sets, [{1, 2}], k=1),
}
each_job = pytest.mark.parametrize("job", JOBS.values(), ids=JOBS)


@each_job
def test_every_library_gets_the_whole_result_again_and_again(job):
    expected, found = list(job(SETS)), job(SETS)
    assert len(expected) == 3 and isinstance(found, Iterator) and iter(found) is found
    for _ in range(2):
        assert [Pair(**row) for row in found.to_arrow().to_pylist()] == expected
        assert pa.table(found) == found.to_arrow()
        assert list(found.to_pandas().itertuples(index=False)) == expected
        assert pl.DataFrame(found).rows() == expected
        assert duckdb.sql("select * from found").fetchall() == expected
    assert list(found) == expected and type(expected[0]) is Pair
    assert list(pd.DataFrame(job(SETS)).columns) == list(Pair._fields)


@each_job
@pytest.mark.parametrize("begin", [next, list])
def test_no_table_is_given_once_iterating_has_begun(job, begin):
    found = job(SETS)
    found.to_arrow()
    begin(found)
    for ask in (found.to_arrow, found.to_pandas, found.__arrow_c_stream__):
        with pytest.raises(ValueError, match="before you iterate"):
            ask()


@each_job
def test_an_empty_table_has_the_columns_and_the_types_of_a_full_one(job):
    table = job([{8}, {9}]).to_arrow()
    assert table.num_rows == 0 and table.schema == job(SETS).to_arrow().schema
    assert job([]).to_pandas().columns.tolist() == list(Pair._fields)


def test_a_table_that_was_interrupted_is_whole_when_it_is_asked_for_again():
    found = lshindex.pairs(SETS)
    with (
        mock.patch("lshindex.index.found_pairs.pair_table", side_effect=KeyboardInterrupt),
        pytest.raises(KeyboardInterrupt),
    ):
        found.to_arrow()
    assert found.to_arrow().num_rows == 3


def test_keys_of_two_types_become_texts_in_a_table_alone():
    found = lshindex.pairs([{1}] * 3, keys=[1, "b", 2**70])
    assert found.to_arrow().select(["a", "b"]).to_pydict() == {"a": ["1", "1", str(2**70)], "b": [str(2**70), "b", "b"]}
    assert [pair[:2] for pair in found] == [(1, 2**70), (1, "b"), (2**70, "b")]


def test_the_result_of_dedup_is_a_table_too():
    result = lshindex.dedup(SETS)
    assert pl.DataFrame(result).rows() == duckdb.sql("select * from result").fetchall() == result.duplicates
    assert list(result.to_pandas().itertuples(index=False)) == result.duplicates


def test_to_pandas_says_what_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "pandas", None)
    with pytest.raises(ImportError, match="pip install pandas"):
        lshindex.pairs(SETS).to_pandas()


def test_an_index_pairs_only_records_that_are_the_same_in_a_field():
    with Index(exact=True) as index:
        index.add_many(list("abc"), [{1}] * 3, fields=[{"zip": 1}, {"zip": 2}, {"zip": 1}])
        assert [pair[:2] for pair in index.pairs(0.5, same="zip")] == [("a", "c")]
        with pytest.raises(ValueError, match="does not store that field"):
            index.pairs(0.5, same=["town"])
