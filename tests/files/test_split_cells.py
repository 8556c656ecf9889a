"""Runs of CSV that are cut in a kernel give what reading a row at a time gives."""

from unittest import mock

from hypothesis import given, settings
from hypothesis import strategies as st

import lshindex
from lshindex.files.formats import delimited
from lshindex.files.formats.delimited import DelimitedReader

usual = st.sampled_from(["7", "fox", "é", '"a,b"', '"say ""no"""', "東京", "it"])
unusual = st.sampled_from(["", " ", " 7", "7\xa0", "id", '"a\nb"', '"a"b', "a,b", "\ufeffa", "a\rb", "\x1a"])
rows = st.lists(st.one_of(usual, usual, usual, usual.map("x".__add__), unusual), min_size=3, max_size=3).map(",".join)
lines = st.lists(st.one_of(rows, rows, rows, st.sampled_from(["", ",,", "id,a,b"])), max_size=8)


@settings(max_examples=200)
@given(lines, st.sampled_from(["\n", "\r\n"]), st.sampled_from(["id", "c"]), st.sampled_from(["a", ["b", "a"]]))
def test_both_ways_give_the_same_records_and_notes(tmp_path, lines, end, first, text):
    path = tmp_path / "table.csv"
    path.write_bytes(end.join([f"{first},a,b", "1,one,two", "2,three,four", "3,five,six", *lines]).encode())

    def read():
        records = lshindex.read(path, text=text, skip_bad=True)
        return list(records.items()), records.skipped, records.notes

    with mock.patch.object(delimited, "_RUN_CHARACTERS", 8):
        quick = read()
    with mock.patch.object(DelimitedReader, "_usual_columns", return_value=None):
        assert read() == quick


def test_usual_lines_are_not_parsed_one_at_a_time(tmp_path):
    (tmp_path / "table.csv").write_text('id,text\n1,"a, b"\n2,c\n')
    with mock.patch.object(DelimitedReader, "_parse", side_effect=AssertionError):
        assert list(lshindex.read(tmp_path / "table.csv").items()) == [("1", "a, b"), ("2", "c")]
