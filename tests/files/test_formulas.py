"""What Excel would run or garble in a CSV or TSV output."""

import csv
import io
import logging
from pathlib import Path

import numpy as np
import openpyxl
import pytest

from lshindex.files.formats.formulas import Findings, log_findings
from lshindex.files.result_lines import CSV, write_lines
from tests.files.saving import opened, read

FORMULAS = ["=1+1", "+1-555", "-A1", "@SUM(1)", '=T("a,b;c")', "=1\n+2", "\t=1", "- a point", "-1+2"]
OTHERS = ["-5", "+1.5e-3", "-1,5", "-1,234.50", "-5%", "-", "--", "", "a=b", "a,=b;=c\t=d|=e", 'a\n=b"', '"=1"', "'=1"]


def table(rows, delimiter=","):
    text = io.StringIO(newline="")
    csv.writer(text, delimiter=delimiter).writerows(rows)
    return text.getvalue()


def written(inputs, name, escape=False):
    mask, output = np.ones(len(read(inputs)), bool), io.BytesIO()
    findings = inputs.copier(Path(name), escape_formulas=escape)(mask, output)
    return findings, output.getvalue()


@pytest.mark.parametrize("delimiter", ",;\t|")
def test_formulas_are_counted_or_escaped_and_nothing_else_changes(delimiter):
    def rows(mark):
        cells = [mark + cell for cell in FORMULAS] + OTHERS
        return [[mark + "=a", "id", "text", "z"], *([cell, f"k{n}", cell, cell] for n, cell in enumerate(cells))]

    inputs = opened("in.csv", table(rows(""), delimiter))
    assert written(inputs, "out.csv") == (Findings(3 * len(FORMULAS) + 1), table(rows(""), delimiter).encode())
    assert written(inputs, "out.csv", escape=True) == (Findings(), table(rows("'"), delimiter).encode())


def test_a_formula_is_escaped_after_every_kind_of_space_in_records_and_in_results():
    spaces = [*filter(str.isspace, map(chr, range(0x10000))), *"\u180e\u200b\u2060\ufeff", "\xa0 \u3000"]
    formulas = [f"{space}{sign}A1" for space in spaces for sign in "=+-@"]
    others = ["\u2020=A1", "à=A1", "\xa0a"]  # their bytes are much like those of spaces
    expected = [*("'" + cell for cell in formulas), *others]

    def rows(cells):
        first = [cell for cell in cells if "\ufeff" not in cell]  # at the start of a line, it is a byte-order mark
        return [["a", "text"], *([cell, "b"] for cell in first), *(["b", cell] for cell in cells)]

    inputs = opened("in.csv", table(rows(formulas + others)))
    assert written(inputs, "out.csv")[0].formulas == 2 * len(formulas) - len("=+-@")
    assert written(inputs, "out.csv", escape=True)[1].decode() == table(rows(expected))
    write_lines(results := io.BytesIO(), CSV, ["a"], [formulas + others], [np.arange(len(expected))], 1)
    assert results.getvalue().decode() == table([cell] for cell in expected)


def test_only_tables_of_text_are_watched():
    inputs = opened("in.jsonl", '{"text":"=1+1"}\n')
    assert written(inputs, "out.tsv", escape=True) == (Findings(), b"text\r\n'=1+1\r\n")
    assert written(inputs, "/dev/stdout", escape=True) == (Findings(), b'{"text":"=1+1"}\n')
    assert written(inputs, "out.xlsx")[0] == Findings()
    assert written(opened("in.txt", "=1+1\n"), "out.txt", escape=True) == (Findings(), b"=1+1\n")
    assert written(opened("in.csv", "text\n=1+1\n"), "/dev/stdout", escape=True)[1] == b"text\n'=1+1\n"


@pytest.mark.parametrize(
    ("encoding", "garbled"), [("cp1252", True), ("utf-8-sig", False), ("utf-16", False), ("utf-8", False)]
)
def test_garbling_is_found_where_the_output_is_worse_in_excel_than_the_input(encoding, garbled):
    inputs = opened("in.csv", "id,text\n1,café au lait\n".encode(encoding))
    assert written(inputs, "out.csv")[0] == Findings(garbled=garbled)


@pytest.mark.parametrize(("text", "garbled"), [("café", True), ("tea", False)])
def test_a_workbook_written_as_csv_is_garbled_unless_it_is_ascii(text, garbled):
    book, saved = openpyxl.Workbook(), io.BytesIO()
    book.active.append(["text"])
    book.active.append([text])
    book.save(saved)
    assert written(opened("in.xlsx", saved.getvalue()), "out.csv")[0] == Findings(garbled=garbled)


def test_the_findings_of_shards_are_added_up(caplog):
    caplog.set_level(logging.INFO, "lshindex")
    log_findings(Path("clean.csv"), [Findings()])
    log_findings(Path("kept"), [Findings(2), Findings(1, garbled=True)])
    note, warning = caplog.records
    assert (note.levelname, warning.levelname) == ("INFO", "WARNING")
    assert ".xlsx" in note.message
    assert "kept has 3 cells" in warning.message
    assert "escape_formulas=True" in warning.message
