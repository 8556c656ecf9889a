import runpy
import sys
from pathlib import Path

import pytest

EXAMPLES = Path(__file__).parent.parent / "examples"


@pytest.fixture
def run(monkeypatch, capsys):
    def run(name, *arguments):
        monkeypatch.setattr(sys, "argv", [name, *map(str, arguments)])
        runpy.run_path(str(EXAMPLES / name), run_name="__main__")
        return capsys.readouterr().out.splitlines()

    return run


def test_a_story_is_new_again_once_it_has_expired(run):
    assert [line.partition("... ")[2] for line in run("expiring_stream.py")] == [
        "is new; 0 expired",
        "is new; 0 expired",
        "copies 00000001/0 (0.94); 0 expired",
        "copies 00000002/1 (0.94); 0 expired",
        "is new; 2 expired",
    ]


def test_the_modules_that_quote_a_licence_are_found(run):
    assert "logging/handlers.py holds 100% of the passage" in run("find_quotes.py")


def test_users_who_rate_alike_are_found(run, tmp_path):
    assert run("similar_users.py")[0] == "user 1: user 2 (0.85), user 3 (0.05)"
    (tmp_path / "ratings.csv").write_text("user,film,rating\na,x,4\nb,x,2\n")
    assert run("similar_users.py", tmp_path / "ratings.csv") == ["a: b (0.50)", "b: a (0.50)"]
