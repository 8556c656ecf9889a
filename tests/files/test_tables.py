"""CSV, TSV and workbooks as other programs and careless hands write them."""

import csv
import logging
import random
import zipfile
from datetime import date
from pathlib import Path

import openpyxl
import pytest

import lshindex
from lshindex.files import limits
from lshindex.files.dataset import open_part
from lshindex.files.formats import delimited, xlsx
from lshindex.files.reader import Caution
from tests.files.saving import keep, opened, read

TABLES = ["in.csv", "in.tsv", "in.xlsx"]
MAIN = 'xmlns="http://schemas.openxmlformats.org/spreadsheetml/2006/main"'
SHEET, STYLES = "xl/worksheets/sheet1.xml", "xl/styles.xml"


def saved(name, rows):
    if name.endswith(".xlsx"):
        book = openpyxl.Workbook()
        for row in rows:
            book.active.append(row)
        book.save(name)
    else:
        with open(name, "w", newline="", encoding="utf-8") as file:
            csv.writer(file, delimiter="\t" if name.endswith(".tsv") else ",").writerows(rows)
    return name


def edit(name, part, old, new):
    """Replace some of a workbook's XML. A part that is missing is taken as empty."""
    with zipfile.ZipFile(name) as archive:
        parts = {each: archive.read(each).decode() for each in archive.namelist()}
    assert old in parts.get(part, "")
    parts[part] = parts.get(part, "").replace(old, new, 1)
    with zipfile.ZipFile(name, "w") as archive:
        for each, text in parts.items():
            archive.writestr(each, text)


@pytest.mark.parametrize("name", TABLES)
def test_no_id_numbers_the_records_and_keeps_the_column(name):
    saved(name, [("id", "text"), (1, "red fox"), (1, "red fox"), (None, "owl")])
    expected = [(f"{name}:2", "red fox"), (f"{name}:3", "red fox"), (f"{name}:4", "owl")]
    assert list(lshindex.read(name, id=False).items()) == expected
    inputs = opened(name, no_id=True)
    assert read(open_part(inputs.parts()[0])) == expected
    assert keep(inputs, [1, 0, 1], "out.csv").read_text() == "id,text\n1,red fox\n,owl\n"
    assert not inputs.has_ids


@pytest.mark.parametrize("name", TABLES)
def test_a_long_table_cannot_do_without_its_ids(name):
    with pytest.raises(ValueError, match="Leave out id=False"):
        read(opened(saved(name, [("id", "item"), (1, "tea")]), set="item", no_id=True))


def test_whole_floats_in_a_workbook_are_their_digits():
    name = saved("in.xlsx", [("id", "zip"), (101, 90210)])
    edit(name, SHEET, "<v>101</v>", "<v>101.0</v>")
    edit(name, SHEET, "<v>90210</v>", "<v>9.021E4</v>")
    assert read(opened(name, text=("zip",))) == [("101", "90210")]


@pytest.mark.parametrize("name", TABLES[:2])
def test_numbers_in_a_file_without_types_keep_their_spelling(name):
    saved(name, [("id", "zip"), ("101.0", "90210"), ("101", "02134")])
    assert read(opened(name, text=("zip",))) == [("101.0", "90210"), ("101", "02134")]


@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("delimiter", ",;\t|")
@pytest.mark.parametrize("after", ["", "→x"])
def test_stray_quotes_that_swallow_rows_are_warned_of(delimiter, line_end, after, caplog):
    lines = ["id→text", '2→"open', "3→plain", '4→shut"', "5→plain", '6→"again', '7→shut"']
    data = "".join(line + after + line_end for line in lines).replace("→", delimiter)
    Path("in.csv").write_bytes(data.encode())
    assert list(lshindex.read("in.csv").keys()) == ["2", "5", "6"]
    (warning,) = [record.message for record in caplog.records if record.levelno == logging.WARNING]
    assert warning.startswith("in.csv line 2 has a quoted cell that runs to line 4")
    assert "1 more cell." in warning


def test_a_worker_s_warning_reaches_the_client():
    inputs = opened("in.tsv", 'id\ttext\na\t"open\nb\tshut"\n')
    worker = open_part(inputs.parts()[0])
    read(worker)
    inputs.adopt(worker.reading())
    assert [type(note) for note in inputs.notes] == [Caution]


@pytest.mark.parametrize("name", TABLES[:2])
@pytest.mark.parametrize("text", ["Dear Al,\nthanks,\nBo", "one\ntwo", "a\n1, b", "f():\n\tx\ny", "a\n1,b,c\n2\tb\tc"])
def test_ordinary_cells_of_several_lines_pass_quietly(name, text):
    inputs = opened(saved(name, [("id", "text"), (1, text)]))
    assert (read(inputs), inputs.notes) == ([("1", text)], [])


@pytest.mark.parametrize("width", [2, 3, 4])
@pytest.mark.parametrize("name", ["Oak School, Ada\nB.", "Vexa, \nLtd", "Vexa Works,Ltd,UK,North,East\nBranch"])
def test_a_name_with_a_comma_and_a_line_break_passes_quietly(name, width):
    rows = [("name", "street", "zip", "phone")[:width], (name, "4 Elm Road", 60651, 5550100)[:width]]
    inputs = opened(saved("in.csv", rows), text=("name",))
    assert ([text for _, text in read(inputs)], inputs.notes) == ([name], [])


def test_a_repeated_header_is_skipped_with_a_note():
    inputs = opened("in.csv", "id,text\n1,red fox\nid,text\n2,grey owl\n")
    assert len(read(inputs)) == 2
    assert inputs.notes == ["in.csv repeats its header further down. The repeats are not read as records."]


def test_quotes_that_are_read_as_text_swallow_nothing():
    inputs = opened("in.tsv", 'id\ttext\n1\t"open\n2\tshut"\n3\t"a" b\n')
    assert len(read(inputs)) == 3
    assert [type(note) for note in inputs.notes] == [str]


@pytest.mark.parametrize("run", [1, 7, 1 << 16])
def test_cells_of_many_lines_are_read_whole_and_their_lines_counted(run, monkeypatch):
    monkeypatch.setattr(delimited, "_PIECE_CHARACTERS", run)
    choose = random.Random(run).choices
    pieces = ["a", "\n", "\r\n", "\r", '"', ",", "é"]
    rows = [["x" + "".join(choose(pieces, k=length)) for _ in range(2)] for length in (5, 900, 250, 3, 2000, 300)]
    name = saved("in.csv", [("text", "body"), *rows])
    with open(name, newline="", encoding="utf-8") as file:
        reader = csv.reader(file)
        ends = [reader.line_num for _ in reader]
    expected = [(f"in.csv:{end + 1}", "\n".join(row)) for end, row in zip(ends[:-1], rows, strict=True)]
    assert read(opened(name, text=("text", "body"))) == expected


@pytest.mark.parametrize("line", ["a\n", "\r", '""\r\n'])
def test_a_cell_of_too_many_short_lines_is_refused_without_splitting_them(line, monkeypatch):
    monkeypatch.setattr(limits, "MAX_RECORD_BYTES", 1 << 20)
    inputs = opened("in.csv", 'id,text\n1,a\n2,"' + line * (2 << 20))
    with pytest.raises(ValueError, match="line 3 is over the limit"):
        read(inputs)
    lines = delimited._RecordLines(inputs.readers[0].file)
    with pytest.raises(ValueError, match="over the limit"):
        list(opened_quote(lines))
    assert lines.last < 200


def opened_quote(lines):
    """Take the lines as the csv module would: the third record never ends."""
    for line in lines:
        yield line
        if lines.last < 3:
            lines.start()


@pytest.mark.parametrize(
    ("part", "old", "new"),
    [
        (STYLES, "<fill>", "<fill/><fill>"),
        (STYLES, '<family val="2"', '<family val="34"'),
        (STYLES, "<border>", '<border><left style="none of ours"/></border><border>'),
        (STYLES, '<cellStyle name="Normal" xfId="0"', '<cellStyle xfId="9"'),
        (STYLES, "<xf ", '<xf unheardOf="1" '),
        ("docProps/core.xml", "</dcterms:created>", " o'clock</dcterms:created><unheardOf/>"),
        (SHEET, "<sheetView ", '<sheetView unheardOf="1" '),
        (SHEET, '<c r="A2"', '<c r="A2" s="99"'),
    ],
)
def test_faults_in_a_workbook_s_looks_do_not_matter(part, old, new):
    book = openpyxl.Workbook()
    book.active.append(["id", "code", "day"])
    book.active.append([1, 7, date(2020, 2, 3)])
    book.active["B2"].number_format = "000"
    book.save("in.xlsx")
    edit("in.xlsx", part, old, new)
    assert read(opened("in.xlsx", text=("code", "day"))) == [("1", "007\n2020-02-03")]


def test_a_workbook_with_too_much_text_is_refused_and_not_called_damaged(monkeypatch):
    with zipfile.ZipFile(saved("in.xlsx", [("text",), ("a",)]), "a") as book:
        book.writestr("xl/sharedStrings2.xml", " " * 2000)
    monkeypatch.setattr(xlsx, "_MAX_STRINGS_BYTES", 1000)
    with pytest.raises(lshindex.LshIndexError, match=r"^in\.xlsx is over the limit"):
        read(opened("in.xlsx"))


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("</sheetData>", ""),
        ('<row r="2"', '<row r="1"'),
        ('r="A2"', 'r="2A"'),
        ("<v>7", "<v>seven"),
        ('t="n"', 't="s"'),
    ],
)
def test_a_workbook_that_cannot_be_understood_is_named(old, new):
    edit(saved("in.xlsx", [("text",), (7,)]), SHEET, old, new)
    with pytest.raises(lshindex.LshIndexError, match=r"in\.xlsx .* save it again"):
        read(opened("in.xlsx"))


@pytest.mark.parametrize("kind", ["s", "inlineStr", "str"])
@pytest.mark.parametrize(
    ("spelled", "text"),
    [
        ("a_xD83D__xDE00__xd83d__xde01_b_x000D_", "a😀😁b\r"),
        ("caf_x00E9_ _x4e2d__x0020__x0041__x41_", "café 中 A_x41_"),
        ("half _xD83D_", "half _xD83D_"),
        ("_x005F_xD83D__x005F_xDE00_ _x005F_x000D_", "_xD83D__xDE00_ _x000D_"),
    ],
)
def test_escapes_in_a_workbook_are_decoded_once(spelled, text, kind):
    name = saved("in.xlsx", [("text",)])
    inside = {"s": "<v>0</v>", "inlineStr": f"<is><t>{spelled}</t></is>", "str": f"<f>B1</f><v>{spelled}</v>"}[kind]
    cell = f'<c t="{kind}">{inside}</c>'
    sheet = f'<row r="1"><c t="inlineStr"><is><t>text</t></is></c></row><row r="2">{cell}</row>'
    with zipfile.ZipFile(name) as archive:
        edit(name, SHEET, archive.read(SHEET).decode(), f"<worksheet {MAIN}><sheetData>{sheet}</sheetData></worksheet>")
    runs = f"<r><t>{spelled}</t></r><r><t></t></r><rPh><t>how it sounds</t></rPh>"
    edit(name, "xl/texts.xml", "", f"<sst {MAIN}><si>{runs}</si></sst>")
    media = "application/vnd.openxmlformats-officedocument.spreadsheetml.sharedStrings+xml"
    edit(
        name, "[Content_Types].xml", "<Override", f'<Override PartName="/xl/texts.xml" ContentType="{media}"/><Override'
    )
    inputs = opened(name)
    assert read(inputs) == [("in.xlsx:2", text)]
    assert read(opened(keep(inputs, [1], "out.xlsx"))) == [("out.xlsx:2", text)]
