"""Sniffing a table's delimiter."""

import csv
import io

import pytest

from tests.files.saving import opened, read


@pytest.mark.parametrize("delimiter", ",;\t|")
@pytest.mark.parametrize("header", [("id", "text"), ("id", "words")])
@pytest.mark.parametrize(
    "text",
    [
        "The fields:\n| id | name | description |\n| 1 | a | b |",
        "See | id | name | description | for the fields",
        'Pasted:\ntitle\ttext\n"a" b\tc',
        "Pasted:\nid,title,text\n1,a,b",
    ],
)
def test_a_table_inside_a_text_is_not_taken_for_the_file(delimiter, header, text):
    records = [("a", text), ("b", "plain words")]
    table = io.StringIO(newline="")
    csv.writer(table, delimiter=delimiter).writerows([header, *records])
    assert read(opened("in.csv", table.getvalue())) == records


def test_a_title_with_another_delimiter_is_not_taken_for_the_header():
    data = "Name, and price\nid;text;price\n1;tea;1,5\n2;milk;2,5\n3;rice;3,5\n"
    assert read(opened("in.csv", data)) == [("1", "tea"), ("2", "milk"), ("3", "rice")]
