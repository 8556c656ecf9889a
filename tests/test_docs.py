"""The manual's code runs, its links lead somewhere, and it names all that is public."""

import inspect
import re
import subprocess
import sys
from pathlib import Path

import pytest

import lshindex

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCKS = {page: re.findall(r"^```python\n(.*?)^```", page.read_text(), re.M | re.S) for page in PAGES}


@pytest.mark.parametrize("page", [page for page in PAGES if BLOCKS[page]], ids=lambda page: page.name)
def test_the_code_of_a_page_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"__name__": "__main__"}
    for block in BLOCKS[page]:
        exec(compile(block, str(page), "exec"), names)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_every_link_leads_to_a_file_and_a_heading(page):
    for path, heading in re.findall(
        r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", re.sub(r"```.*?```", "", page.read_text(), flags=re.S)
    ):
        target = page.parent / path if path else page
        assert target.exists(), path
        if heading:
            titles = re.findall(r"^#+ (.*)", target.read_text(), re.M)
            assert heading in [re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-") for title in titles]


def test_the_readme_lists_every_page():
    assert [page.name for page in PAGES[1:] if f"(docs/{page.name})" not in PAGES[0].read_text()] == []


def test_the_api_page_names_every_public_name_and_argument():
    words = set(re.findall(r"\w+", (ROOT / "docs" / "api.md").read_text()))
    methods = {name: value for name, value in vars(lshindex.Index).items() if not name.startswith("_")}
    functions = (lshindex.Index, lshindex.dedup, lshindex.distributed.add, *methods.values())
    arguments = {name for function in functions for name in inspect.signature(function).parameters} - {"self"}
    assert {*lshindex.__all__, *methods, *arguments} - words == set()


def test_shell_completion_offers_the_commands():
    environment = {"_LSHINDEX_COMPLETE": "complete_bash", "COMP_WORDS": "lshindex c", "COMP_CWORD": "1"}
    printed = subprocess.check_output([sys.executable, "-m", "lshindex"], env=environment, text=True, cwd=ROOT)
    assert printed.split() == ["check", "compact"]
