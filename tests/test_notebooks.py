"""What a notebook shows. IPython is played by a stand-in that records the outputs."""

import sys
from types import SimpleNamespace

import pytest

from lshindex import dedup, read


@pytest.fixture
def outputs(monkeypatch):
    """For each output of the cell, everything that it has shown in turn."""
    outputs = []

    def display(contents, *, raw, display_id):
        outputs.append(shown := [contents])
        return SimpleNamespace(update=lambda contents, *, raw: shown.append(contents))

    shell = SimpleNamespace(kernel=object())
    ipython = SimpleNamespace(get_ipython=lambda: shell, display=SimpleNamespace(display=display))
    monkeypatch.setitem(sys.modules, "IPython", ipython)
    return outputs


def test_all_the_progress_of_a_call_is_one_output(outputs, capfd):
    dedup([f"w{number}" for number in range(10_000)], progress=True)
    [shown] = outputs
    assert shown[0]["text/plain"] == "Sketching 0/10,000"
    assert shown[-1]["text/plain"] == "Sketching 10,000/10,000\nMatching 10,000/10,000"
    assert shown[-1]["text/html"].count('<progress value="1.000">') == 2
    assert capfd.readouterr() == ("", "")


def test_reading_a_file_is_counted_in_per_cents_in_the_same_output(outputs, tmp_path):
    (tmp_path / "lines.txt").write_text("one two\nthree four\none two\n")
    dedup(read(tmp_path / "lines.txt"), output=tmp_path / "kept.txt", progress=True)
    [shown] = outputs
    assert shown[-1]["text/plain"].startswith("Reading (%) 100/100\nMatching 3/3")


def test_a_result_shows_its_counts_and_its_lowest_pairs_escaped():
    items = [range(100), *(range(size) for size in range(99, 89, -1)), ()]
    page = dedup(items, keys=["<script>\ud800", *range(11)])._repr_html_()
    assert "12 items:</b> 2 kept (1 empty), 10 dropped. The largest group has 11." in page
    assert page.count("<td>&#x27;&lt;script&gt;\\ud800&#x27;</td>") == 5
    assert page.index("0.900") < page.index("0.940")
    assert "<script" not in page


def test_a_result_without_duplicates_shows_no_table():
    assert dedup([])._repr_html_() == "<p><b>0 items:</b> 0 kept, 0 dropped.</p>"
