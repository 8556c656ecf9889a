"""The `dedup` command."""

import gzip
import json
import os
import re
from pathlib import Path

import pytest

REUTERS = Path(__file__).parents[3] / "shared" / "data" / "text" / "reuters21578.jsonl.gz"


def test_duplicates_go_to_stdout_and_the_summary_to_stderr(run, news):
    outcome = run("dedup", "news.jsonl")
    assert outcome.rows() == [{"key": "b", "kept": "a", "score": 0.9, "error": 0.0, "source": "input"}]
    assert re.fullmatch(r"Read 4 records in [\d.]+ s: 3 kept, 1 dropped\. The largest group has 2\.\n", outcome.err)


def test_both_outputs_are_written(run, news):
    outcome = run("dedup", "news.jsonl", "-t", 0.55, "-o", "kept.jsonl.gz", "--duplicates", "dropped.csv")
    assert outcome.rows() == []
    assert gzip.decompress(Path("kept.jsonl.gz").read_bytes()).decode() == news[0] + news[3]
    lines = Path("dropped.csv").read_text().splitlines()
    assert lines[0] == "key,kept,score,error,source"
    assert sorted(lines[1:]) == ["7,a,0.6,0.0,input", "b,a,0.9,0.0,input"]


def test_short_and_empty_records(run, save):
    save("in.jsonl", dict(enumerate(["red fox", "tax law", "red fox", "", "", "!!!", "???"])))
    outcome = run("dedup", "in.jsonl")
    assert outcome.rows("key", "kept", "score") == [(2, 0, 1.0)]
    assert "6 kept (2 empty), 1 dropped" in outcome.err


@pytest.mark.parametrize("workers", [1, 3])
def test_copies_are_found_across_files(run, save, story, workers):
    files = [save(f"{n}.jsonl", {f"copy{n}": story(1, 50), n: story(n * 100, n * 101)}) for n in (1, 2, 3)]
    assert run("dedup", "1.jsonl", "2.jsonl", "3.jsonl", "-o", "kept.jsonl", "--workers", workers).status == 0
    assert Path("kept.jsonl").read_text() == "".join([*files[0], files[1][1], files[2][1]])


def test_a_folder_is_written_as_records(run):
    Path("docs").mkdir()
    for name in "ab":
        Path("docs", name).write_text("red fox")
    assert run("dedup", "docs", "-o", "docs/kept.jsonl").rows("key", "kept") == [("b", "a")]
    assert Path("docs/kept.jsonl").read_text() == '{"id":"a","text":"red fox"}\n'


def test_settings_reach_the_library(run, save, news):
    save("in.jsonl", {1: "red fox", 2: "fox red"})
    assert run("dedup", "in.jsonl").rows() == []
    assert run("dedup", "in.jsonl", "--shingles", "word:1").rows("key") == [(2,)]
    [(score, error)] = run("dedup", "news.jsonl", "--no-exact", "--registers", 512).rows("score", "error")
    assert error > 0
    assert score == pytest.approx(0.9, abs=4 * error)


def test_an_empty_input_gives_an_empty_output(run):
    Path("in.jsonl").write_text("\n")
    assert run("dedup", "in.jsonl", "-o", "kept.jsonl").rows() == []
    assert Path("kept.jsonl").read_text() == ""


def test_a_repeated_id_names_its_place_and_nothing_is_written(run, news, save):
    save("more.jsonl", {"new": "words", "b": "other words"})
    message = run("dedup", "news.jsonl", "more.jsonl", "-o", "kept.jsonl", "--duplicates", "d.csv").error()
    assert "more.jsonl line 2" in message
    assert sorted(os.listdir()) == ["more.jsonl", "news.jsonl"]


@pytest.mark.parametrize(
    ("outputs", "message"),
    [
        ("-o ./bad.jsonl", "is an input"),
        ("--duplicates bad.jsonl", "is an input"),
        ("-o x.jsonl --duplicates x.jsonl", "two outputs"),
        ("-o nowhere/x.jsonl --duplicates y.jsonl", "no folder nowhere"),
        ("-o x.parquet", "ends in .jsonl"),
        ("--duplicates x.xlsx", "ends in .jsonl or .csv"),
        ("-o .", "is a folder"),
    ],
)
def test_a_bad_output_is_refused_before_the_input_is_read(run, outputs, message):
    Path("bad.jsonl").write_text("broken")
    assert message in run("dedup", "bad.jsonl", *outputs.split()).error()
    assert os.listdir() == ["bad.jsonl"]
    assert Path("bad.jsonl").read_text() == "broken"


def test_skipping_every_record_is_a_failure(run, news):
    message = run("dedup", "news.jsonl", "--text", "body", "--skip-bad", "-o", "kept.jsonl").error()
    assert 'news.jsonl line 1 has no field "body"' in message
    assert not Path("kept.jsonl").exists()


@pytest.mark.skipif(not REUTERS.exists(), reason="the Reuters-21578 corpus is not in ../shared")
def test_each_reuters_story_is_kept_or_names_a_kept_one(run):
    duplicates = run("dedup", REUTERS, "-o", "kept.jsonl").rows("key", "kept", "score")
    dropped = {key for key, _, _ in duplicates}
    assert ("16", "4") in {(key, kept) for key, kept, _ in duplicates}
    assert all(kept not in dropped and score >= 0.8 for _, kept, score in duplicates)
    with gzip.open(REUTERS) as lines:
        expected = b"".join(line for line in lines if json.loads(line)["id"] not in dropped)
    assert Path("kept.jsonl").read_bytes() == expected
