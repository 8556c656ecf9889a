"""The layout of the report. `tests/cli/test_report.py` tests the judging of pairs."""

import re
from pathlib import Path

import pytest

import lshindex
from tools.browser import CHROMIUM, chromium

pytestmark = pytest.mark.slow

MEMBERS = Path(__file__).parents[3] / "examples" / "data" / "members.csv"


@pytest.fixture
def page(tmp_path):
    if not CHROMIUM:
        pytest.skip("Chromium is not installed.")
    lshindex.resolve(lshindex.read(MEMBERS), report=tmp_path / "report.html")
    with chromium() as browser:
        page = browser.new_page(viewport={"width": 400, "height": 800})
        page.goto((tmp_path / "report.html").as_uri())
        yield page


def test_near_misses_are_near_and_every_weight_is_readable_on_a_phone(page):
    chances = [float(each.strip("%")) for each in page.locator("#near-miss th b").all_inner_texts()]
    assert chances
    assert min(chances) >= 0.3
    assert all(re.fullmatch(r"[×÷][\d,.]+", each) for each in page.locator("td.worth").all_inner_texts())
    heights = page.locator("#fields td.worth").evaluate_all("cells => cells.map(cell => cell.offsetHeight)")
    assert max(heights) < 40  # one line
    assert page.evaluate("document.documentElement.scrollWidth") == 400
