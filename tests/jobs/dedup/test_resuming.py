"""With `work`, a run reuses what an earlier one sketched, and its result is that of a run without."""

import gzip
import json
import logging
import os
import re
import signal
import subprocess
import sys
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from lshindex import dedup, read, system
from lshindex.cli import main
from lshindex.files.checkpoints import SavedWriter


def lines(name, count=40):
    """Records that have near copies in every file, whatever its name."""
    for number in range(count):
        text = " ".join(f"w{100 * (number % 25) + n}" for n in range(40 + len(name) + number // 25))
        yield {"id": f"{name}{number}", "text": text, "title": text[:30], "year": number * 7 % 10, "site": number % 2}


def as_json(records):
    return "".join(json.dumps(record) + "\n" for record in records)


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("in").mkdir()
    Path("in/a.jsonl").write_text(as_json(lines("a")))
    Path("in/b.jsonl.gz").write_bytes(gzip.compress(as_json(lines("bb")).encode()))
    pq.write_table(pa.Table.from_pylist(list(lines("ccc"))), "in/c.parquet", row_group_size=10)


@pytest.fixture
def resumed(caplog):
    """Run with `work`, check the result against a run without, and return what is said of the reuse."""
    caplog.set_level(logging.INFO, "lshindex")

    def run(records="in", **options):
        records = read(records) if isinstance(records, str) else records
        expected = dedup(records, **options)
        caplog.clear()
        found = dedup(records, work="work", **options)
        assert (found.kept, found.duplicates) == (expected.kept, expected.duplicates) and found.duplicates
        return re.findall(r"Reused (.*)\.", caplog.text)[-1].replace(" from work", "")

    return run


def saved_files():
    return sorted(Path("work").glob("*.sketches"))


@pytest.mark.parametrize(
    "options", [{}, {"same": "site", "keep": "max:year"}, {"idf": True}, {"exact": False}], ids=str
)
def test_a_second_run_sketches_nothing(resumed, options, monkeypatch):
    assert resumed(**options) == "0 of 3 files"
    monkeypatch.setattr("lshindex.files.checkpoints.open_part", None)
    assert resumed(**options) == resumed(threshold=0.5, **options) == "3 of 3 files"


def test_the_command_says_and_writes_the_same_as_without_work(capsys):
    pages = ({"body": f"<html><body><p>{each['title']}</p></body></html>", "year": 1} for each in lines("d"))
    Path("pages.jsonl").write_text(as_json(pages) + "{cut\n")
    Path("more.jsonl").write_text(as_json([{"body": "<html><body><p>x</p></body></html>", "year": 2}]))
    Path("empty.jsonl").touch()
    Path("latin.csv").write_bytes("text,year\ncafé au lait,3\n,4\n".encode("cp1252"))
    command = ["dedup", "empty.jsonl", "pages.jsonl", "more.jsonl", "latin.csv", "in", "--skip-bad", "--keep=max:year"]
    outcomes = []
    for work in ([], ["--work", "work"], ["--work", "work"]):
        assert main([*command, "--show", "year", "-o", "kept.jsonl", *work]) == 0
        out, err = capsys.readouterr()
        said = re.sub(r"(?m)^Reused.*\n| in [\d.]+ s", "", err)
        outcomes.append((out, said, Path("kept.jsonl").read_bytes()))
    assert outcomes[0] == outcomes[1] == outcomes[2]
    assert "Reused 7 of 7 files from work.\n" in err
    assert all(words in err for words in ("1 skipped", "Skipped: pages.jsonl line 41", "are HTML", '"body"', "empty"))


KILLED_IN_THE_SECOND_FILE = """
import os, signal, lshindex
from lshindex.files.checkpoints import SavedWriter
finish, finished = SavedWriter.finish, []
def finish_one(self, reading):
    if finished:
        os.kill(os.getpid(), signal.SIGKILL)
    finished.append(finish(self, reading))
SavedWriter.finish = finish_one
lshindex.dedup(lshindex.read("in"), work="work")
"""


def test_a_killed_run_is_resumed_and_its_half_written_file_is_written_over(resumed):
    assert subprocess.run([sys.executable, "-c", KILLED_IN_THE_SECOND_FILE], check=False).returncode == -signal.SIGKILL
    assert sorted(path.suffix for path in Path("work").iterdir() if path.stat().st_size) == [".partial", ".sketches"]
    assert resumed() == "1 of 3 files"
    assert sorted(Path("work").iterdir()) == saved_files()
    assert resumed() == "3 of 3 files"


def test_only_a_file_whose_time_or_size_has_changed_is_sketched_again(resumed):
    resumed()
    path = Path("in/a.jsonl")
    path.write_text(path.read_text().replace("w10", "x10"))
    os.utime(path, ns=(1, 1))
    assert resumed() == "2 of 3 files"
    path.write_text(as_json(lines("a", 30)))
    os.utime(path, ns=(1, 1))
    assert resumed() == "2 of 3 files"
    assert len(saved_files()) == 3


def test_a_folder_of_texts_is_sketched_again_if_one_is_renamed(resumed):
    Path("texts").mkdir()
    for record in lines("a"):
        Path("texts", f"{record['id']}.txt").write_text(record["text"])
    assert [resumed("texts"), resumed("texts")] == ["0 of 1 file", "1 of 1 file"]
    Path("texts/a0.txt").rename("texts/a00.txt")
    assert resumed("texts") == "0 of 1 file"


def test_each_setting_and_reading_option_has_its_own_sketches(resumed):
    settings = [{"shingles": "char:9"}, {"registers": 128}, {"seed": 1}, {"exact": False}, {"idf": True}]
    for options in ({}, *settings, {"weighted": True}, {"same": "site"}, {"keep": "min:year"}):
        assert resumed(**options) == "0 of 3 files", options
    for reading in ({"text": "title"}, {"id": False}, {"skip_bad": True}, {"encoding": "utf-8"}, {"extract": True}):
        assert resumed(read("in", **reading)) == "0 of 3 files", reading
    assert resumed(read(Path("in").absolute(), id=False)) == "0 of 3 files"
    assert resumed() == "3 of 3 files"


def test_a_large_file_is_resumed_part_by_part(resumed, monkeypatch):
    monkeypatch.setattr("lshindex.files.dataset.PART_BYTES", 3000)
    monkeypatch.setattr("lshindex.files.formats.jsonl.BLOCK_BYTES", 1000)
    records = read("in/a.jsonl", id=False)
    resumed(records)
    first, *others = saved_files()
    first.unlink()
    assert resumed(records) == f"{len(others)} of {len(others) + 1} parts of 1 file"


def test_a_damaged_file_is_not_trusted(resumed):
    resumed()
    path, other, _ = saved_files()
    whole = path.read_bytes()
    flipped = [whole[:at] + bytes([whole[at] ^ 1]) + whole[at + 1 :] for at in (0, 16, 30, 5000, len(whole) - 1)]
    for damaged in (*flipped, b"", whole[:16], whole[:-1], whole + b"\0", other.read_bytes()):
        path.write_bytes(damaged)
        assert resumed() == "2 of 3 files"
    assert path.read_bytes() == whole


def test_other_files_in_the_folder_are_left_alone(resumed):
    Path("work").mkdir()
    others = [Path("work", name) for name in ("notes.txt", "mine.partial", "mine.sketches")]
    for path in others:
        path.write_text("mine")
    resumed()
    assert [path.read_text() for path in others] == ["mine"] * 3


def test_a_run_that_starts_in_the_middle_of_another_harms_neither(resumed, monkeypatch):
    finish, inner = SavedWriter.finish, []

    def run_another_first(self, reading):
        monkeypatch.setattr(SavedWriter, "finish", finish)
        inner.append(dedup(read("in"), work="work"))
        finish(self, reading)

    monkeypatch.setattr(SavedWriter, "finish", run_another_first)
    assert resumed() == "2 of 3 files"
    assert inner[0].duplicates == dedup(read("in")).duplicates
    assert resumed() == "3 of 3 files"


def test_a_file_that_another_run_has_just_finished_is_not_emptied(resumed, monkeypatch):
    take_lock = system.take_lock

    def run_another_first(descriptor):
        monkeypatch.setattr(system, "take_lock", take_lock)
        dedup(read("in"), work="work")
        return take_lock(descriptor)

    monkeypatch.setattr(system, "take_lock", run_another_first)
    assert [resumed(), resumed()] == ["2 of 3 files", "3 of 3 files"]


def test_a_failed_run_keeps_the_good_files_and_leaves_no_partial_one(resumed):
    Path("in/d.jsonl").write_text(as_json(lines("d")) + "{cut\n")
    with pytest.raises(ValueError, match=r"d\.jsonl line 41"):
        dedup(read("in"), work="work")
    assert sorted(Path("work").iterdir()) == saved_files()
    Path("in/d.jsonl").write_text(as_json(lines("d")))
    assert resumed() == "3 of 4 files"


def test_reused_files_are_checked_as_fresh_ones_are(resumed):
    resumed(read("in", id=False))
    with pytest.raises(ValueError, match="needs real ids"):
        dedup(read("in", id=False), work="work", index="seen")
    resumed()
    Path("in/d.jsonl").write_text(as_json(lines("a", 1)))
    with pytest.raises(ValueError, match=r"d\.jsonl line 1: .* before, at .*a\.jsonl line 1\."):
        dedup(read("in"), work="work")


def test_what_cannot_be_resumed_is_refused():
    for items in (["a text"], read(pa.table({"text": ["a text"]}))):
        with pytest.raises(TypeError, match="not read from files"):
            dedup(items, work="work")
    reading, writing = os.pipe()
    os.close(writing)
    with open(reading), pytest.raises(ValueError, match="is a pipe"):
        dedup(read(f"/dev/fd/{reading}"), work="work")
    with pytest.raises(ValueError, match="inside the input in"):
        dedup(read("in"), work="in/work")
    with pytest.raises(OSError, match="it is not a folder"):
        dedup(read("in/a.jsonl"), work="in/c.parquet")
    with pytest.raises(TypeError, match="path of a folder"):
        dedup(read("in"), work=True)
    assert os.listdir() == ["in"] and len(os.listdir("in")) == 3
