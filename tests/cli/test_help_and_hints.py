"""The help of options whose meaning depends on the command, and the hints that follow a summary."""

import json
from pathlib import Path

import pytest

REPEAT = " ".join(f"w{word}" for word in range(60))


def write(*texts):
    Path("texts.jsonl").write_text("".join(json.dumps({"text": text}) + "\n" for text in texts))


def test_resolve_explains_its_own_threshold_and_fields(run):
    shown = " ".join(run("resolve", "--help").out.split())
    assert "--threshold T Merge two groups of rows" in shown
    assert "--text FIELD Compare this field." in shown
    assert "join" not in shown


@pytest.mark.parametrize("command", ["passages", "trim", "resolve"])
def test_a_command_that_needs_texts_offers_no_sets(run, command):
    assert "--set" not in run(command, "--help").out


def test_trim_says_how_to_cut_inside_a_line(run):
    write(f"first {REPEAT} one", f"second {REPEAT} two")
    assert "use --cut sentence or --cut word" in run("trim", "texts.jsonl").err
    (summary,) = run("trim", "texts.jsonl", "--cut", "word").err.splitlines()
    assert "cut 60 of 124 words" in summary


def test_trim_says_that_its_output_lacks_the_emptied_records(run):
    write(REPEAT, REPEAT)
    assert "leaves out" not in run("trim", "texts.jsonl").err
    assert "The output leaves out" in run("trim", "texts.jsonl", "-o", "clean.jsonl").err
    assert len(Path("clean.jsonl").read_text().splitlines()) == 1
