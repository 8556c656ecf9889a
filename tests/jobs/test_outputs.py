"""The files that `dedup` writes, from Python."""

import os
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from scipy.sparse import csr_array

from lshindex import LshIndexError, dedup, read

SETS = [[*range(9), 4242], [*range(9), 1717]]
BATCHES = {
    "list": lambda: SETS,
    "iterator": lambda: map(set, SETS),
    "array": lambda: np.array(SETS),
    "pandas": lambda: pd.Series(SETS),
    "arrow": lambda: pa.chunked_array([SETS]),
    "sparse": lambda: csr_array((np.ones(20), np.ravel(SETS), [0, 10, 20])),
}


@pytest.mark.parametrize("kind", BATCHES)
def test_the_report_shows_the_items_of_a_batch_in_memory(tmp_path, kind):
    dedup(BATCHES[kind](), keys=iter("xy"), report=tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text()
    assert "4242</del>" in page
    assert "1717</ins>" in page


def test_the_report_shows_the_texts_of_a_protected_batch(tmp_path, story):
    dedup([story(1, 50)], against=iter([story(1, 50) + " tail"]), report=tmp_path / "report.html")
    assert "tail</del>" in (tmp_path / "report.html").read_text()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"items": ["a"], "output": "kept.jsonl", "duplicates": "d.csv"}, "needs a batch from lshindex.read"),
        ({"output": "news.jsonl"}, "is an input"),
        ({"output": 1}, "path of a file"),
        ({"output": "x.csv", "duplicates": "x.csv"}, "two outputs"),
        ({"report": "report.txt"}, "does not end in .html"),
        ({"report": "report.html", "scheduler": "local"}, "one machine"),
        ({"keys": range(4)}, "their own keys"),
        ({"output": "kept.jsonl", "threshold": 80}, "from 0 to 1"),
        ({"output": "kept.jsonl", "against": "absent.lsh"}, "no index at"),
    ],
)
def test_a_call_that_cannot_work_is_refused_and_leaves_no_file(news, options, message):
    with pytest.raises(LshIndexError, match=message):
        dedup(**{"items": read("news.jsonl"), **options})
    assert os.listdir() == ["news.jsonl"]
    assert Path("news.jsonl").read_text() == "".join(news)
