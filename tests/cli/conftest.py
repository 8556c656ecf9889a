import json
import sys
from pathlib import Path
from typing import NamedTuple

import pytest

from lshindex.cli import main


class Outcome(NamedTuple):
    status: int
    out: str
    err: str

    def rows(self, *columns):
        assert self.status == 0, self.err
        records = [json.loads(line) for line in self.out.splitlines()]
        return [tuple(record[name] for name in columns) for record in records] if columns else records

    def error(self, status=1):
        """Return the message of a command that must have failed cleanly."""
        assert (self.status, self.out) == (status, "")
        assert self.err.startswith("Error: ")
        assert self.err.count("\n") == 1
        return self.err


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """Run a command in this process, in an empty folder."""
    monkeypatch.chdir(tmp_path)

    def run(*arguments, terminal=False):
        with monkeypatch.context() as patch:
            patch.setattr(sys.stdout, "isatty", lambda: terminal)
            status = main([str(argument) for argument in arguments])
        out, err = capsys.readouterr()
        return Outcome(status, out, err)

    return run


@pytest.fixture
def save(run):
    """Write {key: item} as JSON Lines."""

    def save(name, items, field="text"):
        lines = [json.dumps({"id": key, field: item}) + "\n" for key, item in items.items()]
        Path(name).write_text("".join(lines))
        return lines

    return save


@pytest.fixture
def story():
    """Make a text whose word 5-grams are numbered from `first` to `last`, so that scores are known."""
    return lambda first, last: " ".join(f"w{number}" for number in range(first, last + 5))


@pytest.fixture
def news(save, story):
    """The lines of news.jsonl, in which a and b score 0.9, a and 7 score 0.6, and b and 7 score 2/3."""
    return save("news.jsonl", {"a": story(1, 100), "b": story(1, 90), 7: story(1, 60), "z": story(500, 600)})


@pytest.fixture
def index(run, news):
    assert run("add", "news.lsh", "news.jsonl", "--exact").status == 0
    return "news.lsh"
