"""`trim` cuts each text field in place, and leaves the rest of a record alone."""

import csv
import gzip
import json
import re
from pathlib import Path

import pyarrow as pa
import pyarrow.feather
import pyarrow.parquet as pq
import pytest

import lshindex
from lshindex import trim
from lshindex.jobs.trim import local

FOOTER = "sent from my phone"
RECORDS = [
    {"id": "a", "title": "one two", "text": f"three four\n{FOOTER}", "note": FOOTER},
    {"id": "b", "title": FOOTER, "text": f"héllo\x1fthere\n{FOOTER}\nbye", "note": FOOTER},
    {"id": "c", "title": "one two", "text": "three four", "note": "x"},  # a window would have to span two fields
    {"id": "d", "title": "", "text": FOOTER, "note": "y"},
]
TRIMMED = [RECORDS[0], RECORDS[1] | {"title": "", "text": "héllo\x1fthere\nbye"}, RECORDS[2]]


def write(name, records):
    if name.endswith(".csv"):
        with open(name, "w", newline="") as file:
            writer = csv.DictWriter(file, list(records[0]))
            writer.writeheader()
            writer.writerows(records)
    elif name.endswith((".parquet", ".arrow")):
        (pq.write_table if name.endswith(".parquet") else pa.feather.write_feather)(pa.Table.from_pylist(records), name)
    else:
        text = json.dumps({"data": records}) if name.endswith(".json") else "\n".join(map(json.dumps, records))
        Path(name).write_bytes((gzip.compress if name.endswith(".gz") else bytes)(text.encode()))


def read(name):
    if name.endswith(".csv"):
        with open(name, newline="", encoding="utf-8-sig") as file:
            return list(csv.DictReader(file))
    if name.endswith(".parquet"):
        return pq.read_table(name).to_pylist()
    text = Path(name).read_text()
    if name.endswith(".json"):
        return whole["data"] if isinstance(whole := json.loads(text), dict) else whole
    return list(map(json.loads, text.splitlines()))


@pytest.mark.parametrize("output", ["out.jsonl", "out.json", "out.csv", "out.parquet"])
@pytest.mark.parametrize("name", ["in.jsonl.gz", "in.json", "in.csv", "in.parquet", "in.arrow"])
def test_each_field_is_cut_in_place(run, name, output):
    write(name, RECORDS)
    before = Path(name).read_bytes()
    result = trim(lshindex.read(name, text=["title", "text"]), min_words=4, output=output)
    assert read(output) == TRIMMED
    assert list(result.texts()) == [f"{each['title']}\n{each['text']}" for each in TRIMMED] + ["\n"]
    assert [cut[:5] for cut in result.cuts] == [("b", 0, 18, "a", 19), ("b", 31, 50, "a", 19), ("d", 1, 19, "a", 19)]
    assert Path(name).read_bytes() == before


@pytest.mark.parametrize("name", ["in.jsonl", "in.json", "in.parquet"])
@pytest.mark.parametrize("fields", [["chat[].say"], ["none[]", "chat[].say", "meta.note"]])
def test_the_messages_of_a_chat_are_cut_in_place(run, name, fields):
    def record(key, *messages):
        return {
            "id": key,
            "none": [],
            "chat": [{"who": FOOTER, "say": each} for each in messages],
            "meta": {"note": "n"},
        }

    records = [record(1, FOOTER), record(2, None, "sent from", "my phone", f"hi\n{FOOTER}", "ok"), record(3)]
    write(name, records)
    trim(lshindex.read(name, text=fields), min_words=4, output=(output := name.replace("in", "out")))
    assert (
        read(output)
        == [records[0], record(2, None, "sent from", "my phone", "hi\n", "ok"), records[2]][: 2 + (len(fields) > 1)]
    )


def test_a_line_of_json_changes_only_inside_its_text(run):
    line = '{ "n": 1.10, "big":1e400, "text":"decoy", "a\\"b" : "%s", "text" :\t"%s", "id": %d }\r\n'
    Path("in.jsonl").write_bytes(
        (line % (FOOTER, FOOTER, 1) + line % (FOOTER, f"\\u00e9\\ud800\\n{FOOTER}", 2)).encode()
    )
    trim(lshindex.read("in.jsonl"), min_words=4, output="out.jsonl")
    assert Path("out.jsonl").read_bytes().decode() == line % (FOOTER, FOOTER, 1) + line % (
        FOOTER,
        "\\u00e9\\ud800\\n",
        2,
    )


def test_lines_folders_arrays_of_strings_and_several_inputs(run):
    Path("in.txt").write_bytes(f"{FOOTER}\r\n\r\nhi {FOOTER}\r{FOOTER}\nend".encode())
    trim(lshindex.read("in.txt"), min_words=4, cut="word", output="out.txt")
    assert Path("out.txt").read_bytes() == f"{FOOTER}\r\nhi \rend\n".encode()
    Path("in.json").write_text(json.dumps([FOOTER, f"hi\n{FOOTER}"]))
    trim(lshindex.read("in.json"), min_words=4, output="out.json")
    assert read("out.json") == [FOOTER, "hi\n"]
    Path("box").mkdir()
    Path("box/a.txt").write_text(f"yo\n{FOOTER}")
    trim(lshindex.read(["in.json", "box"]), min_words=4, output="out.jsonl")
    assert read("out.jsonl") == [{"text": FOOTER}, {"text": "hi\n"}, {"id": "a.txt", "text": "yo\n"}]


@pytest.mark.parametrize("output", ["out.jsonl", "out.parquet"])
def test_an_extracted_text_is_written_with_its_key(run, output):
    pytest.importorskip("turbohtml")
    write("in.jsonl", [{"id": key, "url": "u", "html": f"<p>page {key}</p><p>{FOOTER}</p>"} for key in (1, 2)])
    result = trim(lshindex.read("in.jsonl", text="html", extract=True), min_words=4, output=output)
    assert [cut.key for cut in result.cuts] == [2]
    assert read(output) == [{"id": key, "text": text} for key, text in enumerate(result.texts(), 1)]


@pytest.mark.parametrize("kind", [pa.string_view(), pa.large_string(), pa.dictionary(pa.int32(), pa.string())])
def test_a_table_in_memory_keeps_its_other_columns(run, kind):
    table = pa.table(
        {"text": pa.array([FOOTER, None, f"hi\n{FOOTER}"], kind), "at": pa.array([1, 2, 3], pa.timestamp("ns"))}
    )
    trim(lshindex.read(table), min_words=4, output="out.parquet")
    written = pq.read_table("out.parquet")
    assert written["text"].to_pylist() == [FOOTER, "hi\n"]
    assert written["at"].equals(table["at"].take([0, 2]))


def test_skipped_records_do_not_shift_the_cuts(run):
    Path("in.jsonl").write_text("".join(f'oops\n\n{{"id": {key}, "text": "x{key}\\n{FOOTER}"}}\n' for key in range(3)))
    outcome = run("trim", "in.jsonl", "--min-words", 4, "--skip-bad", "-o", "out.jsonl")
    assert outcome.rows("key", "start", "kept", "source") == [(1, 3, 0, "input"), (2, 3, 0, "input")]
    assert [each["text"] for each in read("out.jsonl")] == [f"x0\n{FOOTER}", "x1\n", "x2\n"]
    summary = (
        r"Read 3 records in [0-9.]+ s: cut 8 of 15 words \(53%\) in 2 places, from 2 records\. 3 records skipped\."
    )
    assert re.fullmatch(summary, outcome.err.splitlines()[-1])


def test_the_command_with_against(run, save):
    save("in.jsonl", {1: f"a b\n{FOOTER}", 2: "a b"})
    save("test.jsonl", {"q": FOOTER}, field="question")
    options = ["--against", "test.jsonl", "--other-text", "question", "--no-within", "--min-words", 2]
    assert run("trim", "in.jsonl", *options, "--cuts", "cuts.csv").out == ""
    assert read("cuts.csv") == [
        {"key": "1", "start": "4", "end": "22", "kept": "q", "kept_start": "0", "source": "against"}
    ]
    assert "kept_start" in run("trim", "in.jsonl", *options, terminal=True).out
    assert "both an input and under --against" in run("trim", "in.jsonl", "--against", "in.jsonl").error()
    assert "in.jsonl" in run("trim", "in.jsonl", "-o", "in.jsonl").error()


def test_a_file_that_changes_between_the_passes_leaves_no_output(run, save, monkeypatch):
    save("in.jsonl", {1: FOOTER, 2: FOOTER})
    count = local.repeats_in
    monkeypatch.setattr(local, "repeats_in", lambda *given: save("in.jsonl", {1: "other"}) and count(*given))
    assert "changed" in run("trim", "in.jsonl", "--min-words", 2, "-o", "out.jsonl", "--cuts", "cuts.csv").error()
    assert [path.name for path in Path().iterdir()] == ["in.jsonl"]
