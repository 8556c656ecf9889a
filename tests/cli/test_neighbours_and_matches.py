"""`pairs -k` and `query -o`."""

import json
import os
from pathlib import Path

import pyarrow.parquet as pq
import pytest


@pytest.mark.parametrize("source", ["news.lsh", "news.jsonl"])
def test_pairs_lists_neighbours_at_any_score_unless_there_is_a_threshold(run, index, source):
    assert run("pairs", source, "-k", 1).rows("a", "b") == [(7, "b"), ("a", "b"), ("b", "a")]
    assert run("pairs", source, "-k", 1, "-t", 0.7).rows("a", "b") == [("a", "b"), ("b", "a")]
    assert run("pairs", source).rows("a", "b") == [("a", "b")]


def test_pairs_says_when_there_is_no_neighbour(run, save):
    save("apart.jsonl", {1: "one two three four five", 2: "six seven eight nine ten"})
    assert run("pairs", "apart.jsonl", "-k", 1, terminal=True).err.endswith("No pair scores more than 0.\n")
    assert run("pairs", "apart.jsonl", terminal=True).err.endswith("No pair scores 0.8 or more.\n")
    assert run("pairs", "apart.jsonl", "-k", 0).status == 2


@pytest.fixture(params=["text", "key", "file"])
def asking(request, run, news, story):
    """The arguments of one kind of query, against an index with a stored field."""
    assert run("add", "news.lsh", "news.jsonl", "--exact", "--store", "text").status == 0
    kinds = {"text": [story(1, 95)], "key": ["--key", "7"], "file": ["--file", "news.jsonl"]}
    return "query", "news.lsh", *kinds[request.param], "--show", "text"


def test_query_writes_what_it_would_print(run, asking):
    expected = run(*asking).rows()
    assert list(expected[0]) == ["query", "key", "score", "error", "key.text"]
    assert run(*asking, "-o", "out.jsonl") == (0, "", "")
    assert list(map(json.loads, Path("out.jsonl").read_text().splitlines())) == expected
    assert run(*asking, "-o", "out.parquet", "--format", "jsonl").rows() == expected
    assert pq.read_table("out.parquet")["score"].to_pylist() == [row["score"] for row in expected]


def test_a_file_without_matches_has_its_columns(run, asking):
    for name in ("out.csv", "out.parquet", "out.xlsx", "out.json"):
        assert run(*asking, "--where", "text=none", "-o", name)[:2] == (0, "")
    assert Path("out.csv").read_text().split() == ["query,key,score,error,key.text"]
    assert pq.read_table("out.parquet").shape == (0, 5)


def test_query_never_writes_inside_its_index(run, asking):
    before = sorted(os.listdir("news.lsh"))
    os.symlink("news.lsh", "alias")
    for name in ("news.lsh/out.csv", "alias/out.csv"):
        assert "is inside the index" in run(*asking, "-o", name).error()
    assert "is a file of the index" in run(*asking, "-o", "news.lsh/data.mdb").error()
    assert sorted(os.listdir("news.lsh")) == before


def test_query_never_writes_over_its_input(run, index, news):
    assert "is an input" in run("query", index, "--file", "news.jsonl", "-o", "./news.jsonl").error()
    assert Path("news.jsonl").read_text() == "".join(news)


def test_a_failed_query_leaves_the_old_file(run, index, news):
    Path("bad.jsonl").write_text("".join(news) * 3000 + "{broken\n")
    Path("out.csv").write_text("old")
    before = sorted(os.listdir())
    assert "bad.jsonl line 12001" in run("query", index, "--file", "bad.jsonl", "-o", "out.csv").error()
    assert "absent" in run("query", index, "--key", "absent", "-o", "out.csv").error()
    assert (Path("out.csv").read_text(), sorted(os.listdir())) == ("old", before)
