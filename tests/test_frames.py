"""Columns go in, and masks and results come out, with the real libraries."""

import datasets
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

from lshindex import Index, dedup

STORY = "heavy showers continued throughout the week in the cocoa zone ending the drought"
COLUMNS = {"id": list("abcde"), "text": [STORY, None, "tax law", STORY, None], "items": [[1, 2], [3], None, [2, 1], []]}
COPY = {"key": "d", "kept": "a", "score": 1.0, "error": 0.0, "source": "input"}


def chunked_table():
    table = pa.table(COLUMNS)
    return pa.concat_tables([table[:2], table[2:2], table[2:]])


LIBRARIES = {
    "pandas": (lambda: pd.DataFrame(COLUMNS, index=range(9, 4, -1)), lambda frame, mask: frame[mask]),
    "pandas on Arrow": (lambda: chunked_table().to_pandas(types_mapper=pd.ArrowDtype), lambda frame, mask: frame[mask]),
    "Polars": (lambda: pl.from_arrow(chunked_table(), rechunk=False), lambda frame, mask: frame.filter(mask)),
    "Arrow": (chunked_table, lambda frame, mask: frame.filter(mask).to_pydict()),
    "datasets": (lambda: datasets.Dataset(chunked_table()), lambda frame, mask: frame.select(np.flatnonzero(mask))),
}


@pytest.mark.parametrize("column", ["text", "items"])
@pytest.mark.parametrize("library", LIBRARIES)
def test_a_column_goes_in_and_the_mask_filters_its_frame(library, column):
    make, keep = LIBRARIES[library]
    frame = make()
    result = dedup(frame[column], keys=frame["id"])
    assert (result.groups, result.empty_count) == ({"a": ["d"]}, 2)
    assert list(keep(frame, result.mask)["id"]) == list("abce")


@pytest.mark.parametrize("library", LIBRARIES)
def test_a_whole_frame_is_refused(library):
    with pytest.raises(TypeError, match="one column"):
        dedup(LIBRARIES[library][0]())


def test_a_dataset_is_read_as_it_shows_itself():
    reordered = datasets.Dataset(chunked_table()).select([3, 1, 0])
    assert dedup(reordered["text"], keys=reordered["id"]).groups == {"d": ["a"]}
    constant = reordered.with_transform(lambda rows: {"text": ["same"] * len(rows["text"])})
    assert dedup(constant["text"]).groups == {0: [1, 2]}
    assert dedup(reordered.to_iterable_dataset()["text"]).groups == {0: [2]}


def test_results_become_a_frame_in_one_call():
    table = chunked_table()
    result = dedup(table["text"], keys=table["id"])
    assert pd.DataFrame(result.duplicates).to_dict("records") == pl.DataFrame(result.duplicates).to_dicts() == [COPY]
    assert result.to_arrow().to_pylist() == [COPY]
    with Index() as index:
        index.add_many(table["id"], table["text"])
        pair = {"a": "a", "b": "d", "score": 1.0, "error": 0.0}
        assert pd.DataFrame(index.pairs(0.8)).to_dict("records") == pl.DataFrame(index.pairs(0.8)).to_dicts() == [pair]
        assert list(pd.DataFrame(index.query(STORY))) == ["key", "score", "error"]


def test_the_library_prints_nothing_until_it_is_asked_for_progress(capfd):
    for progress in (False, True):
        with Index() as index:
            index.add_many(range(3), [STORY] * 3, progress=progress)
            assert len(list(index.pairs(0.8, progress=progress))) == 3
            assert "3 sets" in repr(index)
        assert repr(dedup([STORY] * 3, progress=progress)) == "<DedupResult: 1 kept (0 empty), 2 dropped>"
        out, err = capfd.readouterr()
        assert (out, "Sketching" in err and "Joining" in err, bool(err)) == ("", progress, progress)
