"""What a newcomer tries, and must not get a plausible wrong answer for."""

import numpy as np
import pandas as pd
import pytest

from lshindex import Index, LshIndexError, dedup
from lshindex.sketches import ExpSketch, HyperLogLog

MISTAKES = {
    "csr_array": lambda: dedup(np.array([[1, 0, 1, 0], [0, 1, 0, 1]])),
    "to_dict": lambda: dedup([pd.Series(list("aab")).value_counts()], weighted=True),
    "to_numpy": lambda: ExpSketch(pd.Series({"tea": 30, "jam": 30})),
    "dropna": lambda: HyperLogLog(pd.Series([1, None], dtype="Int64")),
    "missing value": lambda: dedup(["a", None]),
    "one field": lambda: dedup([{"id": 1, "text": "a"}]),
    "against is a whole table": lambda: dedup(["a"], against=pd.DataFrame({"text": ["a"]})),
    "its texts as against": lambda: dedup(["a"], against=__file__),
    "temporary index": lambda: Index(":memory:"),
}


@pytest.mark.parametrize("cure", MISTAKES)
def test_the_error_names_the_cure(cure, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(LshIndexError, match=cure):
        MISTAKES[cure]()
    assert list(tmp_path.iterdir()) == []


def test_what_only_looks_like_those_is_taken():
    assert dedup(np.array([[0, 1, 2], [2, 1, 0], [0, 1, 3]])).groups == {0: [1]}
    assert ExpSketch(pd.Series([4, 5])) == ExpSketch([4, 5])
