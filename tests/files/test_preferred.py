"""Queries are read from the fields that an index remembers, if the caller names none and the input has them."""

import io
import json
import sys
from pathlib import Path

import pyarrow as pa
import pytest

from lshindex import Index, read
from lshindex.files.fields import Fields
from lshindex.files.reader import items_at
from lshindex.files.records import open_records

TITLE = Fields(("title",))
BOTH = '{"Title": "red fox", "text": "tax law"}\n'


@pytest.fixture
def piped(monkeypatch):
    def piped(text):
        monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(text.encode())))
        return read("-")

    return piped


def items(records, preferred=TITLE):
    chunks = [load() for load in open_records(records, preferred).scan()]
    return [items_at(chunk, [0])[0] for chunk in chunks]


def test_a_pipe_of_queries_is_read_as_the_index_was_and_can_be_used_twice(piped):
    queries = piped(BOTH)
    with Index() as index:
        index.add_many(read(pa.table({"id": ["a"], "title": ["red fox"]}), text="title"))
        for _ in range(2):
            assert [[match.key for match in each] for each in index.query_many(queries, threshold=0.9)] == [["a"]]
    (note,) = queries.notes
    assert note.startswith('The queries are read from "title"')


@pytest.mark.parametrize(
    "text",
    [
        BOTH,
        f"[{BOTH}]",
        "title,text\nred fox,tax law\n",
        "title\nred fox\n",
        '{"text": "red fox"}\n',
        '{"title": ["not", "a", "text"], "text": "red fox"}\n',
        "red fox\n",
    ],
)
def test_the_field_is_read_where_it_is_and_otherwise_the_usual_one(piped, text):
    assert items(piped(text)) == ["red fox"]


def test_a_field_that_is_named_wins():
    Path("a.jsonl").write_text(BOTH)
    assert items(read("a.jsonl", text="text")) == ["tax law"]


def test_each_file_is_judged_alone():
    Path("a.jsonl").write_text('{"text": "owl"}\n')
    Path("b.jsonl").write_text(BOTH)
    assert items(read(["a.jsonl", "b.jsonl"])) == ["owl", "red fox"]


def test_a_preferred_list_is_a_set_and_not_a_list_of_records(piped):
    record = {"id": 1, "items": ["a", "b"], "counts": [2, 3]}
    assert items(piped(json.dumps(record)), Fields(set="items", weight="counts")) == [{"a": 2, "b": 3}]


def test_a_preferred_path_leads_into_a_table():
    table = pa.table({"text": ["tax law"], "meta": [{"title": "red fox"}]})
    assert items(read(table), Fields(("meta.title",))) == ["red fox"]


@pytest.mark.parametrize(("column", "item"), [("title", "red fox"), ("name", "name,n\nred fox,1\n")])
def test_a_folder_of_tables_holds_records_only_if_they_have_the_field(column, item):
    Path("in").mkdir()
    Path("in/a.csv").write_text(f"{column},n\nred fox,1\n")
    assert items(read("in")) == [item]
