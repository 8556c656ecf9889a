"""Reading the manual's pages, and running their examples.

A block's language says how it is tested:

- `python` is run.
- `pycon` is run as a doctest.
- `console` is a transcript. Each line that starts with "$ " is run, and must print the lines below it, as it would on a
  terminal. `...` stands for any text, and times are ignored.
- `sh` is not run. It is for installing, for benchmarks, and for commands that need another machine.
"""

import doctest
import io
import os
import re
import shlex
import subprocess
import sys
from contextlib import redirect_stderr, redirect_stdout
from pathlib import Path
from typing import NamedTuple

from lshindex.cli import main

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").glob("*.md"))]
DOCTEST_FLAGS = doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE

_BLOCK = re.compile(r"^```(\w*)\n(.*?)^```", re.M | re.S)
_STEP = re.compile(r"^\$ (.*)\n((?:(?!\$ ).*\n)*)", re.M)
_NEEDS_A_SHELL = re.compile(r"[|<>*$;&]")
_PLAIN_QUOTE = re.compile(r'"[^"$]*"')


class Block(NamedTuple):
    language: str
    text: str


def blocks(page: Path) -> list[Block]:
    return [Block(*found) for found in _BLOCK.findall(page.read_text())]


def prose(page: Path) -> str:
    return _BLOCK.sub("", page.read_text())


def run_block(block: Block, names: dict) -> None:
    """Run a block in the working folder. A page's Python blocks share `names`."""
    if block.language == "python":
        exec(compile(block.text, "<manual>", "exec"), names)
    elif block.language == "pycon":
        test = doctest.DocTestParser().get_doctest(block.text, names, "the manual", None, 0)
        run_doctest(test)
        names.update(test.globs)
    elif block.language == "console":
        assert block.text.startswith("$ "), "A transcript starts with a command."
        for command, expected in _STEP.findall(block.text):
            printed = run_command(command)
            same = doctest.OutputChecker().check_output(_steady(expected), _steady(printed), DOCTEST_FLAGS)
            assert same, f"$ {command}\nprinted:\n{printed}\nbut the page shows:\n{expected}"


def run_doctest(test: doctest.DocTest) -> None:
    report = io.StringIO()
    runner = doctest.DocTestRunner(verbose=False, optionflags=DOCTEST_FLAGS)
    assert runner.run(test, out=report.write, clear_globs=False).failed == 0, report.getvalue()


def run_command(command: str) -> str:
    """Return all that a command prints. Only one that shows an error may fail."""
    in_process = command.startswith("lshindex ") and not _NEEDS_A_SHELL.search(_PLAIN_QUOTE.sub("", command))
    status, printed = _run_in_process(command) if in_process else _run_in_shell(command)
    assert status == 0 or printed.startswith("Error: ") or command.startswith("diff "), f"$ {command}\n{printed}"
    return printed


class _Screen(io.TextIOWrapper):
    def __init__(self, shown: io.BytesIO, terminal: bool) -> None:
        super().__init__(shown, encoding="utf-8", write_through=True)
        self._terminal = terminal

    def isatty(self) -> bool:
        return self._terminal


def _run_in_process(command: str) -> tuple[int, str]:
    """Standard output is a terminal, so results are tables. Standard error is not, so there are no progress bars."""
    shown = io.BytesIO()
    out, err = _Screen(shown, terminal=True), _Screen(shown, terminal=False)
    with redirect_stdout(out), redirect_stderr(err):
        status = main(shlex.split(command)[1:])
    return status, re.sub(r"\x1b\[[\d;]*m", "", shown.getvalue().decode())


def _run_in_shell(command: str) -> tuple[int, str]:
    aliases = f'python() {{ {shlex.quote(sys.executable)} "$@"; }}; lshindex() {{ python -m lshindex "$@"; }}'
    done = subprocess.run(
        ["bash", "-o", "pipefail", "-c", f"{aliases}; {command}"],
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        encoding="utf-8",
        env=os.environ | {"PYTHONPATH": str(ROOT), "PYTHONUTF8": "1"},
    )
    return done.returncode, done.stdout


def _steady(output: str) -> str:
    """Leave out what differs between runs: the time taken."""
    return re.sub(r" in [\d,.]+ s\b", "", output).strip()
