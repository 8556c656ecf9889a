"""The `dedup` command."""

import gzip
import json
import os
import re
import subprocess
import sys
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
        ("-o x.docx", "does not name a format"),
        ("--duplicates x.ods", "does not name a format"),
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


def test_the_longest_can_be_kept(run, save, story):
    save("in.jsonl", {"short": story(1, 90), "long": story(1, 100)})
    assert run("dedup", "in.jsonl", "--keep", "longest").rows("key", "kept") == [("short", "long")]


def test_daily_batches_are_remembered_and_can_be_run_again(run, news, save, story):
    assert run("dedup", "news.jsonl", "--index", "seen.lsh").rows("key") == [("b",)]
    lines = save("today.jsonl", {"new-1": story(1, 95), "new-2": story(201, 300)})
    for _ in range(2):
        outcome = run("dedup", "today.jsonl", "--index", "seen.lsh", "-o", "kept.jsonl")
        assert outcome.rows("key", "kept", "score", "source") == [("new-1", "a", 0.95, "index")]
        assert Path("kept.jsonl").read_text() == lines[1]
        assert run("info", "seen.lsh").rows("sets", "exact") == [(4, True)]


def test_an_index_needs_real_ids(run):
    Path("in.jsonl").write_text('{"text": "red fox"}\n')
    assert "--id" in run("dedup", "in.jsonl", "--index", "seen.lsh").error()
    assert os.listdir() == ["in.jsonl"]


@pytest.mark.parametrize("against", ["news.lsh", "news.jsonl"])
def test_a_protected_source_is_an_index_or_an_input(run, index, save, story, against):
    save("in.jsonl", {"a1": story(1, 100), "a2": story(201, 300), "a3": story(201, 300), "quote": story(400, 900)})
    before = Path(index, "data.mdb").read_bytes()
    command, columns = ("dedup", "in.jsonl", "--against", against), ("key", "kept", "source")
    assert run(*command).rows(*columns) == [("a1", "a", "against"), ("a3", "a2", "input")]
    assert run(*command, "--no-within").rows("key") == [("a1",)]
    assert run(*command, "--no-within", "--measure", "coverage").rows("key", "score") == [("a1", 1.0), ("quote", 1.0)]
    assert Path(index, "data.mdb").read_bytes() == before


def test_an_index_of_sketches_is_warned_of(run, news):
    run("add", "sketches.lsh", "news.jsonl")
    assert "Warning: sketches.lsh holds sketches alone" in run("dedup", "news.jsonl", "--against", "sketches.lsh").err


def test_weights_and_encodings_reach_the_reader(run):
    Path("in.csv").write_text("id,film,stars\nя,5,3\nя,9,1\nю,5,1\nю,9,1\nю,7,2\n", "cp1251")
    outcome = run("dedup", "in.csv", "--set", "film", "--weight", "stars", "--encoding", "cp1251", "-t", 0.3)
    assert outcome.rows("key", "kept", "score") == [("ю", "я", 1 / 3)]


@pytest.mark.parametrize(
    ("arguments", "status", "message"),
    [
        ("--no-within", 2, "nothing to compare with"),
        ("--report page.jsonl", 2, "does not end in .html"),
        ("--report nowhere/page.html --index new.lsh", 1, "no folder nowhere"),
        ("--against ./in.jsonl", 1, "both an input and under --against"),
        ("--against news.jsonl -o news.jsonl", 1, "is an input"),
        ("--against news.lsh --index news.lsh", 1, "must stay untouched"),
        ("--against missing.lsh --index new.lsh", 1, "no index at missing.lsh"),
        ("--index news.lsh --seed 1", 1, "seed"),
        ("--index news.jsonl", 1, "not an index"),
        ("--index new.lsh --text body --skip-bad", 1, '"body"'),
    ],
)
def test_a_run_that_makes_no_sense_is_refused_and_leaves_nothing(run, index, save, arguments, status, message):
    save("in.jsonl", {"new": "red fox"})
    assert message in run("dedup", "in.jsonl", *arguments.split()).error(status)
    assert sorted(os.listdir()) == ["in.jsonl", "news.jsonl", "news.lsh"]


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="there is no device that is always full")
@pytest.mark.parametrize("option", ["-o", "--duplicates"])
def test_an_output_that_fails_leaves_the_index_unchanged_or_absent(run, index, save, option):
    save("in.jsonl", {"new": "red fox", "copy": "red fox"})
    for path in (index, "new.lsh"):
        outcome = run("dedup", "in.jsonl", "--index", path, "--report", "r.html", option, "/dev/full")
        assert (outcome.status, outcome.out) == (1, "")
        assert "No space left" in outcome.err
    assert run("info", index).rows("sets") == [(4,)]
    assert sorted(os.listdir()) == ["in.jsonl", "news.jsonl", "news.lsh"]


def test_a_batch_is_remembered_when_the_reader_of_its_results_has_seen_enough(run, news):
    reader, writer = os.pipe()
    os.close(reader)
    command = [sys.executable, "-m", "lshindex", "dedup", "news.jsonl", "--index", "seen.lsh"]
    process = subprocess.run(command, stdout=writer, stderr=subprocess.PIPE)
    os.close(writer)
    assert process.returncode == 0, process.stderr
    assert run("info", "seen.lsh").rows("sets") == [(3,)]


@pytest.mark.parametrize(("threshold", "keys"), [(0.8, ["b"]), (1, [])])
def test_duplicates_in_a_json_file_are_an_array(run, news, threshold, keys):
    assert run("dedup", "news.jsonl", "-t", threshold, "--duplicates", "dropped.json").status == 0
    assert [row["key"] for row in json.loads(Path("dropped.json").read_text())] == keys


@pytest.mark.parametrize("suffix", ["json", "jsonl.xz", "csv.bz2", "tsv", "xlsx", "parquet", "arrow", "feather"])
def test_each_output_format_is_written_quietly_and_read_back(run, save, story, suffix):
    save("in.jsonl", {"a": story(1, 50), "b": story(1, 50), "c": story(100, 150)})
    [summary] = run("dedup", "in.jsonl", "-o", f"kept.{suffix}").err.splitlines()
    assert summary.startswith("Read 3 records")
    assert run("pairs", f"kept.{suffix}", "in.jsonl").rows("a", "b") == [("a", "a"), ("a", "b"), ("c", "c")]
