"""Help, usage, messages and the ends of a process."""

import logging
import os
import re
import subprocess
import sys
import warnings
from pathlib import Path

import pytest

from lshindex import __version__
from lshindex.cli.messages import library_messages
from lshindex.errors import AccuracyWarning

COMMANDS = ["dedup", "pairs", "query", "add", "remove", "merge", "info", "check", "compact", "backup", "recover"]


def test_the_version_is_shown(run):
    assert run("--version") == (0, f"lshindex {__version__}\n", "")


def test_no_command_lists_the_commands(run):
    outcome = run()
    assert outcome.status == 2
    assert all(f"\n  {command} " in outcome.err for command in COMMANDS)


@pytest.mark.parametrize("command", COMMANDS)
def test_help_has_an_example_and_the_manual_has_every_option(run, command):
    outcome = run(command, "--help")
    assert outcome.status == 0
    assert re.search(rf"Examples?:\n +lshindex {command} ", outcome.out)
    manual = (Path(__file__).parents[2] / "docs" / "commands.md").read_text()
    assert [option for option in re.findall(r"--[a-z-]+", outcome.out) if option not in manual] == []


@pytest.mark.parametrize(
    ("command", "named"),
    [
        ("dedup news.jsonl -t 80", "80 is not between 0 and 1"),
        ("dedup news.jsonl -t nan", "--threshold"),
        ("pairs news.jsonl -t -0.1", "--threshold"),
        ("pairs news.jsonl --recall 0", "--recall"),
        ("pairs news.jsonl --format xml", "--format"),
        ("add new.lsh news.jsonl --shingles word:0", '"word:N" or "char:N"'),
        ("add new.lsh news.jsonl --registers 8", "--registers"),
        ("add new.lsh news.jsonl --text a --set b", "not both"),
        ("add new.lsh", "INPUT"),
        ("query new.lsh", "exactly one"),
        ("query new.lsh words --key a", "exactly one"),
        ("query new.lsh --text words", "exactly one"),
        ("query new.lsh words -k 0", "-k"),
        ("dedupe news.jsonl", "dedup"),
    ],
)
def test_wrong_usage_is_one_line_and_status_2(run, news, command, named):
    assert named in run(*command.split()).error(status=2)
    assert os.listdir() == ["news.jsonl"]


def test_the_log_and_warnings_are_plain_lines(capsys):
    with library_messages():
        logger = logging.getLogger("lshindex.part")
        logger.debug("Hidden.")
        logger.info("Working.")
        logger.warning("Slow %s.", "disk")
        for _ in range(2):
            warnings.warn("Rough.", AccuracyWarning, stacklevel=1)
    assert capsys.readouterr() == ("", "Working.\nWarning: Slow disk.\nWarning: Rough.\n")


def test_a_closed_pipe_ends_quietly_after_the_files_are_written(run, news):
    reading, writing = os.pipe()
    os.close(reading)
    command = [sys.executable, "-m", "lshindex", "dedup", "news.jsonl", "-o", "kept.jsonl"]
    process = subprocess.run(command, stdout=writing, stderr=subprocess.PIPE)
    os.close(writing)
    assert (process.returncode, process.stderr) == (0, b"")
    assert len(Path("kept.jsonl").read_text().splitlines()) == 3


def test_progress_is_drawn_on_a_terminal(run, news, monkeypatch):
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    outcome = run("dedup", "news.jsonl")
    assert outcome.rows("key") == [("b",)]
    assert "Reading" in outcome.err
    assert "Matching" in outcome.err
