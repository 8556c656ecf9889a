import csv
import io

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from lshindex.files.formats.split_lines import split_lines
from lshindex.ingest.texts import decoded


def split(text, count, width, quoted=True):
    columns = split_lines(io.StringIO(text, newline=""), np.arange(count) + 1, width, ",", quoted=quoted)
    return None if columns is None else [list(row) for row in zip(*map(decoded, columns), strict=True)]


@given(
    st.lists(st.lists(st.text('aé", \0\ud800'), min_size=2, max_size=2), max_size=4),
    st.sampled_from(["\n", "\r\n", "\r"]),
    st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
)
def test_what_the_csv_module_writes_comes_back_with_or_without_its_last_line_end(rows, end, quoting):
    text = io.StringIO(newline="")
    csv.writer(text, lineterminator=end, quoting=quoting).writerows(rows)
    assert split(text.getvalue(), len(rows), 2) == split(text.getvalue().removesuffix(end), len(rows), 2) == rows


@pytest.mark.parametrize("text", ["", "a\n", "a,b,c\n", 'a,"b\n', 'a,"b"c\n', 'a,"b', "\ufeffa,b\n"])
def test_a_line_that_is_not_one_plain_record_is_left_to_the_caller(text):
    assert split(text, 1, 2) is None


def test_quotes_are_text_inside_a_cell_and_in_a_file_without_quoting():
    assert split('7" disc,b\n', 1, 2) == [['7" disc', "b"]]
    assert split('"a,b"\n', 1, 2, quoted=False) == [['"a', 'b"']]


@pytest.mark.parametrize("block", range(1, 12))
def test_lines_are_chosen_by_number_wherever_a_block_ends(block, monkeypatch):
    monkeypatch.setattr("lshindex.files.formats.split_lines._BLOCK_CHARACTERS", block)
    text = io.StringIO('1\r\n2\r"3\n\né5\r\n6\r\r8', newline="")
    (column,) = split_lines(text, np.array([2, 5, 6, 8]), 1, ",", quoted=True)
    assert decoded(column) == ["2", "é5", "6", "8"]
