"""The kernel reads CSV exactly as the csv module does."""

import csv
import io
import subprocess
import sys
from unittest import mock

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

import lshindex
from lshindex.files.fields import Fields
from lshindex.files.formats import csv_columns
from lshindex.files.formats.delimited import DelimitedReader
from lshindex.files.limits import BLOCK_ROWS
from lshindex.files.streams.stored import StoredFile
from lshindex.ingest.texts import decoded


def split(text, width, quoted=True):
    """Return each record's first line and cells, or None if they are left to the csv module."""
    records = []
    for batch in csv_columns.batches(io.StringIO(text, newline=""), 1, width, ",", quoted=quoted):
        if batch is None:
            return None
        cells = zip(*[decoded(batch.column(position)) for position in range(width)], strict=True)
        records += zip(batch.lines.tolist(), cells, strict=True)
    return records


def split_by_csv_module(text):
    reader, records, line = csv.reader(io.StringIO(text, newline=""), strict=True), [], 1
    for row in reader:
        records += [(line, tuple(row))] if row else []
        line = reader.line_num + 1
    return records


@given(
    st.lists(st.lists(st.text('aé", \r\n\ud800'), min_size=2, max_size=2), max_size=4),
    st.sampled_from(["\n", "\r\n", "\r"]),
    st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
)
def test_what_the_csv_module_writes_comes_back_with_or_without_its_last_line_end(rows, end, quoting):
    text = ""
    for row in rows:
        csv.writer(line := io.StringIO(newline=""), quoting=quoting).writerow(row)
        text += line.getvalue().removesuffix("\r\n") + end
    assert split(text, 2) == split(text.removesuffix(end), 2) == split_by_csv_module(text)
    assert [list(cells) for _, cells in split(text, 2)] == rows


@settings(max_examples=500)
@given(st.text('a",\r\n', max_size=12), st.integers(1, 2))
def test_any_text_is_parsed_as_by_the_csv_module_or_left_to_it_with_good_reason(text, width):
    try:
        expected = split_by_csv_module(text)
    except csv.Error:
        expected = None
    is_regular = expected is not None and all(len(cells) == width for _, cells in expected)
    assert split(text, width) == (expected if is_regular else None)


@pytest.mark.parametrize("text", ["a\n", "a,b,c\n", 'a,"b\n', 'a,"b"c\n', 'a,"b', "\ufeffa,b\n"])
def test_a_line_that_is_not_one_plain_record_is_left_to_the_caller(text):
    assert split(text, 2) is None


def test_empty_lines_are_skipped_and_a_zero_byte_is_text():
    assert split("\n\r\na\0,b\n\r", 2) == [(3, ("a\0", "b"))]


def test_more_records_than_a_block_holds_keep_their_lines():
    text = "".join(f'{number},"a\nb"\n' + "\n" * (number % 3) for number in range(2 * BLOCK_ROWS + 1))
    assert split(text, 2) == split_by_csv_module(text)


def test_quotes_are_text_inside_a_cell_and_in_a_file_without_quoting():
    assert split('7" disc,b\n', 2) == [(1, ('7" disc', "b"))]
    assert split('"a,b"\n', 2, quoted=False) == [(1, ('"a', 'b"'))]


@pytest.mark.parametrize("size", range(6, 18))
def test_records_are_chosen_by_line_wherever_a_batch_ends(size, tmp_path, monkeypatch):
    monkeypatch.setattr(csv_columns, "_BATCH_CHARACTERS", size)
    (tmp_path / "table.csv").write_bytes('text\n2\r\n3\r"4\r\n"\né6\r\n7"\r\r9'.encode())
    reader = DelimitedReader(StoredFile(tmp_path / "table.csv"), Fields())
    assert decoded(reader.simple_columns(np.array([3, 4, 6, 7, 9]))["text"]) == ["3", "4\r\n", "é6", '7"', "9"]


usual = st.sampled_from(["7", "fox", "é", '"a,b"', '"say ""no"""', "東京", "it", '"a\nb"', '"a\r\n1,b"', '"a,\nb, c"'])
unusual = st.sampled_from(
    ["", " ", " 7", "7\xa0", "id", '"a\n1,"', '"a"b', "a,b", "\ufeffa", "a\rb", "\x1a", '"', "\0"]
)
rows = st.lists(st.one_of(usual, usual, usual, usual.map("x".__add__), unusual), min_size=3, max_size=3).map(",".join)
lines = st.lists(st.one_of(rows, rows, rows, st.sampled_from(["", ",,", "id,a,b"])), max_size=8)
LONG_ENOUGH = [f"{number},one,two" for number in range(100, 131)]
"""More rows than are searched for the header, since that search would itself make the notes."""


@settings(max_examples=200)
@given(
    lines, st.sampled_from(["\n", "\r\n"]), st.sampled_from(["id", "c", '"c\nd"']), st.sampled_from(["a", ["b", "a"]])
)
@example(['4,"a\n5,b,c\n6,d",e', '"a,b\nc",f,g'], "\n", "id", "a")
@example(['4,"a\n5,",e', "5, b,c"], "\n", "id", "a")
def test_both_ways_give_the_same_records_and_notes(tmp_path, lines, end, first, text):
    path = tmp_path / "table.csv"
    path.write_bytes(end.join([f"{first},a,b", *LONG_ENOUGH, *lines]).encode())

    def read():
        records = lshindex.read(path, text=text, skip_bad=True)
        return list(records.items()), records.skipped, records.notes

    with mock.patch.object(csv_columns, "batches", return_value=[None]):
        expected = read()
    assert read() == expected
    with mock.patch.object(csv_columns, "_BATCH_CHARACTERS", 40):
        assert read() == expected


def test_regular_records_are_not_parsed_one_at_a_time_even_with_quoted_line_breaks(tmp_path):
    path = tmp_path / "table.csv"
    path.write_bytes(b'text,"two\nlines"\n"a,\r\n\r\nb, c",1\nd,2\n')
    with mock.patch.object(DelimitedReader, "_parse", side_effect=AssertionError):
        assert list(lshindex.read(path).items()) == [(f"{path}:3", "a,\r\n\r\nb, c"), (f"{path}:6", "d")]


def test_no_file_imports_pyarrow_or_pandas(tmp_path):
    (tmp_path / "small.csv").write_text("id,text\n" + "1,some words\n" * 100)
    (tmp_path / "large.csv").write_text("id,text\n" + "1,some words\n" * 30_000)
    program = """
import sys, lshindex
for name in ("small.csv", "large.csv"):
    list(lshindex.read(f"{sys.argv[1]}/{name}").items())
    print(*{"pyarrow", "pandas"} & set(sys.modules))
"""
    assert subprocess.check_output([sys.executable, "-c", program, tmp_path], text=True) == "\n\n"
