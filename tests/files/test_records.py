"""`lshindex.read`, of paths and of tables."""

import io
import json
import pickle
import sys
from pathlib import Path

import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from lshindex import Index, LshIndexError, dedup, read

COLUMNS = {"url": ["/a", "/b", "/c"], "text": ["red fox", None, "Red Fox"], "tags": [[1, 2], [], [3]]}


def dataset(columns):
    import datasets

    reversed_columns = {name: values[::-1] for name, values in columns.items()}
    return datasets.Dataset.from_dict(reversed_columns).select([2, 1, 0])  # a view, as `filter` and `shuffle` give


@pytest.mark.parametrize("make", [pd.DataFrame, pl.DataFrame, pa.table, pa.record_batch, dataset])
def test_every_kind_of_table_is_read_and_written_alike(make):
    table = make(COLUMNS)
    assert list(read(table).items()) == [(0, "red fox"), (1, ""), (2, "Red Fox")]
    assert list(read(table, set="tags", id="url").items()) == [("/a", [1, 2]), ("/b", []), ("/c", [3])]
    assert dedup(read(table, id="url"), output="kept.parquet").groups == {"/a": ["/c"]}
    assert pq.read_table("kept.parquet").to_pydict() == {name: values[:2] for name, values in COLUMNS.items()}
    assert list(read(table).items())[2] == (2, "Red Fox"), "shingling folds the case, but only of a copy"


def test_a_table_of_many_blocks_keeps_its_rows_in_order():
    table = pa.table({"text": [f"w{number % 9000}" for number in range(10_000)]})
    assert dedup(read(table), output="kept.csv").kept == list(range(9000))
    assert Path("kept.csv").read_text().split() == ["text", *(f"w{number}" for number in range(9000))]


@pytest.mark.parametrize(
    ("labels", "written"),
    [
        (pd.Index([30, 10, 20]), {}),
        (pd.Index(["x", "y", "z"]), {"index": "x"}),
        (pd.Index([30, 10, 20], name="number"), {"number": 30}),
    ],
)
def test_a_frame_without_ids_is_keyed_by_its_index(labels, written):
    frame = pd.DataFrame({"text": ["a", "b", "a"]}, labels)
    assert dedup(read(frame), output="kept.jsonl").kept == list(labels[:2])
    assert json.loads(Path("kept.jsonl").read_text().splitlines()[0]) == written | {"text": "a"}
    assert list(read(frame.assign(id=[7, 8, 9])).keys()) == [7, 8, 9]


def test_a_column_of_mixed_values_matters_only_if_it_is_used():
    frame = pd.DataFrame({"text": ["a", "a"], "mixed": ["x", 1]})
    assert dedup(read(frame)).kept == [0]
    for use in (lambda: dedup(read(frame, text="mixed")), lambda: dedup(read(frame), output="kept.parquet")):
        with pytest.raises(ValueError, match='column "mixed"'):
            use()
    assert list(Path().iterdir()) == []


def test_patterns_and_lists_are_read_in_order_and_once():
    Path("in/deep").mkdir(parents=True)
    for name in ("in/b.jsonl", "in/a.jsonl", "in/deep/c.jsonl", "[1].jsonl"):
        Path(name).write_text(json.dumps({"id": Path(name).stem, "text": "x"}))
    assert list(read("in/*.jsonl").keys()) == ["a", "b"]
    assert list(read(["[1].jsonl", Path("in/**")]).keys()) == ["[1]", "a", "b", "c"]
    assert list(read(Path("in/deep").glob("*")).keys()) == ["c"]


def test_each_use_reads_the_file_as_it_then_is():
    Path("in.txt").write_text("a\n")
    records = read("in.txt")
    assert len(dedup(records).kept) == 1
    Path("in.txt").write_text("a\nb\n")
    assert len(dedup(records, output="kept.txt").kept) == 2
    assert list(pickle.loads(pickle.dumps(records)).keys()) == ["in.txt:1", "in.txt:2"]


def test_a_pipe_can_be_used_twice(monkeypatch):
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(b'{"id": 1, "text": "a"}\n')))
    records = read("-")
    assert list(records.keys()) == dedup(records).kept == [1]


FRAME = pd.DataFrame({"text": ["a", "b"]})
MISTAKES = {
    "does not exist": lambda: read("absent.jsonl"),
    "matches no file": lambda: read("*.jsonl"),
    "list of files is empty": lambda: read([]),
    "a batch already": lambda: read([{"text": "a"}]),
    "not a Series": lambda: dedup(read(FRAME["text"])),
    "not a ChunkedArray": lambda: dedup(read(pa.chunked_array([["a"]]))),
    "Collect a lazy table": lambda: dedup(read(pl.LazyFrame({"text": ["a"]}))),
    "name of a field": lambda: read(FRAME, text=0),
    "not both": lambda: read(FRAME, text="a", set="b"),
    "with --set": lambda: read(FRAME, weight="a"),
    "not a known encoding": lambda: read(FRAME, encoding="rot13"),
    'has no column "body"': lambda: dedup(read(FRAME, text="body")),
    "MultiIndex": lambda: dedup(read(FRAME.set_index([[1, 2], [3, 4]]))),
    "row 2: the key 0 was used before": lambda: dedup(read(pd.concat([FRAME, FRAME]))),
    "needs real ids": lambda: dedup(read(FRAME), index="new.lsh"),
    "Workers cannot read a table": lambda: dedup(read(FRAME), scheduler="local"),
    "their own keys": lambda: Index().add_many([1, 2], read(FRAME)),
    "Give the items too": lambda: Index().add_many([1, 2]),
    "weighted differs": lambda: Index().add_many(read(FRAME, set="a", weight="b")),
    "with lshindex.read": lambda: dedup(FRAME),
}


@pytest.mark.parametrize("message", MISTAKES)
def test_a_mistake_is_named(message):
    with pytest.raises(LshIndexError, match=message):
        MISTAKES[message]()
    assert list(Path().iterdir()) == []
