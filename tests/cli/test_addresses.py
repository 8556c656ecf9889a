"""Addresses on the command line."""

import json
import os

import pytest


@pytest.fixture
def stored(bucket, news):
    return bucket.put("in/news.jsonl", "".join(news))


def test_dedup_reads_and_writes_a_store(run, bucket, stored, news):
    bucket.put("test/z.jsonl", news[3])
    outputs = ["-o", bucket / "kept.jsonl", "--duplicates", bucket / "d.csv", "--report", bucket / "r.html"]
    assert run("dedup", stored, "--against", bucket / "test/*.jsonl", *outputs).status == 0
    assert bucket.get("kept.jsonl").decode() == news[0] + news[2]
    assert bucket.get("d.csv").count(b"\n") == 3
    assert b"news.jsonl" in bucket.get("r.html")
    assert os.listdir() == ["news.jsonl"]


def test_the_other_commands_take_addresses(run, bucket, stored):
    assert run("pairs", bucket / "in/", "-o", bucket / "pairs.jsonl").status == 0
    assert json.loads(bucket.get("pairs.jsonl"))["b"] == "b"
    assert run("link", stored, "news.jsonl", "-o", bucket / "l.csv", "--report", bucket / "l.html").status == 0
    assert bucket.get("l.csv").count(b"\n") == 5
    assert run("add", "news.lsh", stored).status == 0
    assert ("z", "z") in run("query", "news.lsh", "--file", stored).rows("query", "key")


@pytest.mark.parametrize(
    ("command", "status"),
    [
        ("add @ news.jsonl", 2),
        ("query @ fox", 2),
        ("info @", 2),
        ("merge news.lsh @", 2),
        ("backup news.lsh @", 2),
        ("dedup news.jsonl --index @", 2),
        ("dedup news.jsonl --work @", 2),
        ("dedup news.jsonl --against @", 1),
        ("pairs @", 1),
    ],
)
def test_an_index_at_an_address_is_refused(run, news, command, status):
    message = run(*command.replace("@", "s3://me:hunter2@bucket/a.lsh").split()).error(status)
    assert "s3://bucket/a.lsh is an address" in message
    assert "Give the path of a local folder" in message
    assert "hunter2" not in message
    assert os.listdir() == ["news.jsonl"]


def test_a_copy_of_an_index_in_a_store_is_not_read_as_texts(run, bucket, news):
    bucket.put("copy/data.mdb", "bytes")
    assert "an index must be on a local disk" in run("dedup", "news.jsonl", "--against", bucket / "copy").error()


def test_wrong_usage_does_not_repeat_a_signature(run):
    assert "hunter2" not in run("info", "a.lsh", "https://127.0.0.1/a?sig=hunter2").error(2)


def test_an_error_about_the_other_side_names_its_options(run, bucket, news):
    bucket.put("test/a.jsonl", '{"a": 1}\n')
    assert "--other-text" in run("dedup", "news.jsonl", "--against", bucket / "test/").error()
