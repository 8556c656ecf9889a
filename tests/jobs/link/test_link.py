"""`lshindex.link` and its command: what they take, what they write, and what they refuse."""

import csv
import json
import re
from pathlib import Path

import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import scipy.sparse

from lshindex import Index, LshIndexError, link, read

pytestmark = pytest.mark.kernels

OURS = "id,name,price\np1,Oak board,18.00\np2,Steel kettle 1.7 l,29.00\np3,,1.00\np4,Iron pan 28 cm,41.50\np5,Jug,2\n"
THEIRS = "sku,title\nF24,iron pan 24cm\nF28,IRON PAN 28 CM\nE,\nK,steel kettle 1.7 L\n"
BOTH = ("ours.csv", "theirs.csv", "--text", "name", "--other-text", "title", "--other-id", "sku")
COLUMNS = ["a", "b", "score", "a.id", "a.name", "a.price", "b.sku", "b.title"]


@pytest.fixture
def tables(run):
    Path("ours.csv").write_text(OURS)
    Path("theirs.csv").write_text(THEIRS)
    return read("ours.csv", text="name"), read("theirs.csv", text="title", id="sku")


def keys(pairs):
    return [(pair.a, pair.b) for pair in pairs]


def screen(run, *arguments):
    """The cells of each line that a terminal shows, without their styles."""
    lines = re.sub(r"\x1b\[\d+m", "", run("link", *arguments, terminal=True).out).splitlines()
    return [re.split(r"\s{2,}", line.strip()) for line in lines]


def written(name):
    """The rows of an output, with None for an empty cell."""
    path = Path(name)
    if path.suffix == ".parquet":
        rows = pq.read_table(path).to_pylist()
    elif path.suffix == ".xlsx":
        header, *cells = openpyxl.load_workbook(path).active.values
        rows = [dict(zip(header, row, strict=True)) for row in cells]
    elif path.suffix in (".csv", ".tsv"):
        rows = list(csv.DictReader(path.read_text().splitlines(True), delimiter="," if path.suffix == ".csv" else "\t"))
    else:
        text = path.read_text()
        rows = json.loads(text) if path.suffix == ".json" else list(map(json.loads, text.splitlines()))
    return [{name: None if value == "" else value for name, value in row.items()} for row in rows]


def test_the_command_gives_the_pairs_of_the_function_and_counts_the_rest(run, tables):
    outcome = run("link", *BOTH)
    assert outcome.rows("a", "b", "score", "error") == list(link(*tables)) == [("p2", "K", 1, 0), ("p4", "F28", 1, 0)]
    assert re.fullmatch(r"Compared 5 records with 4 in [\d.]+ s: 2 matched, 3 unmatched.\n", outcome.err)
    outcome = run("link", *BOTH, "-k", 2, "-t", 0)
    assert outcome.rows("a", "b") == [("p2", "K"), ("p4", "F28"), ("p4", "F24")]
    assert outcome.err.endswith("2 matched (3 pairs), 3 unmatched.\n")


@pytest.mark.parametrize("suffix", ["csv", "tsv", "jsonl", "json", "parquet", "xlsx"])
def test_an_output_has_every_left_record_beside_its_matches_without_iterating(tables, suffix):
    found = link(*tables, k=2, threshold=0, output=f"out.{suffix}")
    rows = written(f"out.{suffix}")
    assert [list(row) for row in rows] == [COLUMNS] * 6
    assert [(row["a"], row["a.price"], row["b"], row["b.title"]) for row in rows] == [
        ("p1", "18.00", None, None),
        ("p2", "29.00", "K", "steel kettle 1.7 L"),
        ("p3", "1.00", None, None),
        ("p4", "41.50", "F28", "IRON PAN 28 CM"),
        ("p4", "41.50", "F24", "iron pan 24cm"),
        ("p5", "2", None, None),
    ]
    assert [row["score"] is None for row in rows] == [row["b"] is None for row in rows]
    assert [float(row["score"]) for row in rows if row["b"]] == pytest.approx([pair.score for pair in found], abs=1e-15)


@pytest.mark.parametrize("suffix", ["csv", "jsonl", "parquet", "xlsx"])
@pytest.mark.parametrize(
    ("how", "expected"),
    [
        ("inner", "p2:K p4:F28"),
        ("left", "p1: p2:K p3: p4:F28 p5:"),
        ("right", "p2:K p4:F28 :F24 :E"),
        ("full", "p1: p2:K p3: p4:F28 p5: :F24 :E"),
    ],
)
def test_how_chooses_the_unmatched_records_of_an_output(tables, suffix, how, expected):
    assert keys(link(*tables, how=how, output=f"out.{suffix}")) == [("p2", "K"), ("p4", "F28")]
    rows = written(f"out.{suffix}")
    assert [f"{row['a'] or ''}:{row['b'] or ''}" for row in rows] == expected.split()
    assert all((row["a"], row["b"]) == (row["a.id"], row["b.sku"]) for row in rows)
    assert [row["score"] is None for row in rows] == [None in (row["a"], row["b"]) for row in rows]


@pytest.mark.parametrize(("left", "right"), [([], ["oak"]), (["oak"], []), ([], [])])
def test_a_full_join_with_an_empty_side_holds_the_other(run, left, right):
    link(left, right, how="full", output="out.jsonl")
    assert [(row["a"], row["b"]) for row in written("out.jsonl")] == [(0, None)] * len(left) + [(None, 0)] * len(right)


def test_the_summary_and_the_report_name_the_options(run, tables):
    options = "--how full -o out.csv -k 2 --boost name=2.5 --report r.html"
    assert run("link", *BOTH, *options.split()).err.endswith("3 unmatched, 1 of B unmatched.\n")
    page = Path("r.html").read_text()
    assert '"<bdi>name</bdi>" counts 2.5 times' in page and "<dt>Unmatched in B</dt><dd>1</dd>" in page
    run("link", *BOTH, "--same", "name", "--other-same", "title", "--report", "r.html")
    assert '(in B, "<bdi>title</bdi>")' in Path("r.html").read_text()


ADDRESS = "Unit 14, Riverside Business Park,\n220 Old Mill Road, Northampton"


@pytest.mark.parametrize("suffix", ["csv", "jsonl", "json", "parquet", "xlsx"])
def test_a_boost_lets_a_name_outweigh_a_long_address(run, suffix):
    Path("a.csv").write_text(f'id,address,name\nours,"{ADDRESS}",Vexa Ltd\n')
    rows = [("vexa", "9 Quay Street, Leeds", "Vexa Ltd"), ("pomm", ADDRESS.replace("14", "15"), "Pomm Ltd")]
    table = pd.DataFrame(rows, columns=["id", "street", "company"])
    {
        "csv": table.to_csv,
        "jsonl": lambda path: table.to_json(path, orient="records", lines=True),
        "json": lambda path: table.to_json(path, orient="records"),
        "parquet": table.to_parquet,
        "xlsx": table.to_excel,
    }[suffix](f"b.{suffix}")
    command = f"link a.csv b.{suffix} --text address --text name --other-text street --other-text company".split()
    assert run(*command).rows("b") == [("pomm",)]
    assert run(*command, "--boost", "name=10").rows("b") == [("vexa",)]
    assert run(*command, "--boost", "name=1").rows("score") == run(*command).rows("score")


def test_a_boost_finds_the_fields_on_either_side_of_a_list(run):
    rows = [("oak", ["red", "fox"], "elm"), ("oak", [], "fox"), ("elm", ["red", "hen", "oak"], "")]
    Path("a.jsonl").write_text("".join(json.dumps(dict(zip("abc", row, strict=True))) + "\n" for row in rows))
    nested = read("a.jsonl", text=["a", "b[]", "c"])
    flat = read(pd.DataFrame([(a, "\n".join(b), c) for a, b, c in rows], columns=list("abc")), text=list("abc"))
    found = link(nested, nested, k=3, threshold=0, boost={"a": 2, "b[]": 5})
    expected = link(flat, flat, k=3, threshold=0, boost={"a": 2, "b": 5})
    assert [pair.score for pair in found] == [pair.score for pair in expected]


def test_a_boost_refuses_fields_whose_borders_are_unclear():
    table = pa.table({"a": ["x\x1fy"], "b": [["z"]], "c": [["z"]], "d": ["z"]})
    for text, message in [(["a", "d"], "U.001F"), (["b[]", "c[]"], "at most one path")]:
        with pytest.raises(ValueError, match=message):
            link(read(table, text=text), read(table, text=text), boost={text[0]: 2})


def test_same_can_name_a_field_of_each_side(run):
    Path("a.csv").write_text("id,text,zip,code\nx,acme,n1,n3\ny,acme,n2,n9\nz,acme,,n9\n")
    Path("b.csv").write_text("id,text,zip,code\nu,acme,n1,n3\nv,acme,n1,n2\nw,acme,n1,N2\nt,acme,n1,\n")
    assert keys(link(read("a.csv"), read("b.csv"), same={"zip": "code"})) == [("y", "v")]
    outcome = run("link", "a.csv", "b.csv", "--same", "zip", "--other-same", "code")
    assert outcome.rows("a", "b") == [("y", "v")]
    for warning in ('1 record has no value in "zip",', '1 record has no value in "code",', '"zip" (or "code") that'):
        assert warning in outcome.err
    assert 'other table in "zip" (or "id")' in run("link", "a.csv", "b.csv", "--same", "zip", "--other-same", "id").err


@pytest.mark.parametrize("batch", [list, pd.Series, pa.array, lambda texts: read(pa.table({"text": texts}))])
def test_matches_of_placeholders_are_kept_and_counted(batch, caplog):
    names = ["Acme", "N/A", "-", "NULL", "Nan", "None Such Ltd"]
    assert keys(link(batch(names), batch(names))) == [(row, row) for row in range(6)]
    (warning,) = caplog.messages
    assert warning.startswith("3 matches rest only on placeholders for a missing value, such as 'N/A' and '-',")


def test_a_placeholder_is_found_after_many_true_matches(caplog):
    names = [*(f"Company number {row}" for row in range(1000)), "N/A"]
    link(names, names)
    assert caplog.messages[0].startswith("At least 1 match rests only on placeholders")


@pytest.mark.parametrize(("name", "warned"), [("Pomm", True), ("Vexxa", False)])
def test_a_placeholder_beside_other_fields_is_doubted_only_if_nothing_else_is_shared(caplog, name, warned):
    assert keys(link(["Vexa\nnot available"], [f"{name}\nnot available"], threshold=0.1)) == [(0, 0)]
    assert ("placeholders" in caplog.text) == warned


def test_show_chooses_the_fields_of_a_file_and_adds_them_to_a_pipe(run, tables):
    assert run("link", *BOTH, "--show", "price", "-o", "out.csv").out == ""
    assert Path("out.csv").read_text().splitlines()[:3] == [
        "a,b,score,a.price,b.price",
        "p1,,,18.00,",
        "p2,K,1.0,29.00,",
    ]
    lines = run("link", *BOTH, "--show", "price", "--format", "csv").out.splitlines()
    assert lines == ["a,b,score,error,a.price,b.price", "p2,K,1.0,0.0,29.00,", "p4,F28,1.0,0.0,41.50,"]


def test_a_terminal_shows_both_texts_however_far_into_the_input(run, tables, monkeypatch):
    monkeypatch.setattr("lshindex.files.dataset.NEAR_RECORDS", 1)
    Path("parts").mkdir()
    Path("parts/1.csv").write_text("sku,title\nZ,zinc\n")
    Path("parts/2.csv").write_text(THEIRS)
    heading, _, first, _ = screen(run, "ours.csv", "parts/*.csv", *BOTH[2:])
    assert heading == ["a", "b", "score", "text of a", "text of b"]
    assert first == ["p2", "K", "1.000", "Steel kettle 1.7 l", "steel kettle 1.7 L"]


def test_a_terminal_leaves_out_a_shown_field_of_the_side_that_lacks_it(run, tables):
    heading = screen(run, *BOTH, "--show", "name", "--show", "title")[0]
    assert heading == ["a", "b", "score", "a.name", "b.title"]


@pytest.mark.parametrize("batch", [list, iter, pd.Series, pa.array])
def test_a_batch_of_texts_is_keyed_by_position_and_written_as_text(run, batch):
    found = link(batch(["oak", "red fox"]), batch(["Red Fox", "owl"]), output="out.jsonl", report="r.html")
    assert list(found) == [(1, 0, 1, 0)]
    assert written("out.jsonl") == [
        {"a": 0, "b": None, "score": None, "a.text": "oak", "b.text": None},
        {"a": 1, "b": 0, "score": 1, "a.text": "red fox", "b.text": "Red Fox"},
    ]


@pytest.mark.parametrize("right", [[[5], [1, 2]], scipy.sparse.csr_matrix([[0, 0, 0, 1], [0, 1, 1, 0]])])
def test_sets_are_linked_and_written_as_they_are(run, right):
    assert keys(link([{1, 2}], right, output="out.jsonl", report="r.html")) == [(0, 1)]
    assert written("out.jsonl") == [{"a": 0, "b": 1, "score": 1, "a.set": [1, 2], "b.set": [1, 2]}]


def test_a_typed_table_keeps_its_types_in_parquet(run):
    table = pa.table({"id": [7, 8], "text": ["oak", "elm"], "size": pa.array([1, 2], pa.int8())})
    link(read(table), read(table.slice(1)), output="out.parquet")
    assert pq.read_table("out.parquet")["b.size"].combine_chunks() == pa.array([None, 2], pa.int8())


def test_skipped_records_are_counted_and_shift_no_field(run, tables):
    Path("theirs.csv").write_text(THEIRS.replace("F28", "one,cell,too many\nF28"))
    assert run("link", *BOTH, "--skip-bad", "-o", "out.csv").err.endswith("3 unmatched, 1 skipped.\n")
    assert [row["b.sku"] for row in written("out.csv")] == [None, "K", None, "F28", None]


def test_empty_texts_match_nothing_even_at_a_threshold_of_zero():
    for k in (None, 3):
        assert keys(link(["", " - ", "oak"], ["", "oak", "?"], k=k, threshold=0)) == [(2, 1)]


@pytest.mark.parametrize("k", [None, 1])
def test_two_identical_tables_link_each_record_to_itself(k):
    texts = [f"pan {size} {kind}" for size in range(20, 40) for kind in ("", "iron", "iron lid")]
    assert list(link(texts, texts, k=k, threshold=1)) == [(row, row, 1, 0) for row in range(len(texts))]


@pytest.mark.parametrize("suffix", ["csv", "json", "parquet", "xlsx"])
@pytest.mark.parametrize(("ours", "theirs"), [(0, 0), (0, 1), (1, 0), (1, 1)])
def test_one_row_or_none_on_either_side(run, ours, theirs, suffix):
    Path("a.csv").write_text("id,text\n" + "x,oak\n" * ours)
    Path("b.csv").write_text("id,text\n" + "y,oak\n" * theirs)
    outcome = run("link", "a.csv", "b.csv", "-o", f"out.{suffix}", "--report", "r.html", "--format", "jsonl")
    assert outcome.rows("a", "b", "score") == [("x", "y", 1)] * (ours * theirs)
    assert [(row["a.id"], row["b.id"]) for row in written(f"out.{suffix}")] == [("x", "y" if theirs else None)] * ours


def test_same_requires_a_field_to_agree(run):
    ours = read(pa.table({"text": ["acme", "acme"], "zip": ["1", "2"], "id": ["x", "y"]}))
    theirs = read(pa.table({"text": ["acme", "acme ltd"], "zip": ["3", "2"], "id": ["u", "v"]}))
    assert keys(link(ours, theirs, same="zip", threshold=0)) == [("y", "v")]


@pytest.mark.parametrize(("phone", "warned"), [("310-246", True), ("310/246", False)])
def test_a_warning_says_when_the_tables_share_no_value_of_same(caplog, phone, warned):
    ours = read(pa.table({"text": ["acme", "bolt"], "phone": ["310/246", None]}))
    theirs = read(pa.table({"text": ["acme", "bolt"], "phone": [phone, None]}))
    assert keys(link(ours, theirs, same="phone")) == ([] if warned else [(0, 0)])
    assert ('of the other table in "phone"' in caplog.text) == warned


def test_an_error_advises_one_field_for_both_tables_if_none_was_named(run):
    Path("a.csv").write_text("name,body\nOak board,A board that is made of oak\n")
    Path("b.csv").write_text("name,maker\nOak board,Acme Ltd\n")
    assert "same field of both tables, give --text." in run("link", "a.csv", "b.csv").err
    assert "both tables" not in run("link", "a.csv", "b.csv", "--text", "body").error()


def test_a_word_in_two_text_fields_is_one_element():
    twice = read(pa.table({"maker": ["sony"], "name": ["sony"]}), text=["maker", "name"])
    assert [pair.score for pair in link(twice, ["sony", "oak"])] == [1]


def test_values_stay_text_in_csv_in_a_workbook_and_on_a_terminal(run, save):
    text = "=1+2 [bold]oak\x1b[2J"
    save("a.jsonl", {"@key": text})
    for name in ("out.csv", "out.xlsx"):
        assert run("link", "a.jsonl", "a.jsonl", "-o", name).status == 0
    assert [(row["a"], row["b.text"]) for row in written("out.csv")] == [("'@key", f"'{text}")]
    cell = openpyxl.load_workbook("out.xlsx").active["E2"]
    assert (cell.data_type, cell.value[:14]) == ("s", "=1+2 [bold]oak")
    assert run("link", "a.jsonl", "a.jsonl", terminal=True).out.count(r"=1+2 [bold]oak\u001b[2J") == 2


@pytest.mark.parametrize("name", ["ours.csv", "theirs.csv"])
def test_a_repeated_id_is_refused_and_nothing_is_written(run, tables, name):
    lines = Path(name).read_text().splitlines(True)
    Path(name).write_text("".join([*lines, lines[1]]))
    message = run("link", *BOTH, "-o", "out.csv", "--report", "r.html").error()
    assert f"{name} line 2" in message
    assert lines[1].split(",")[0] in message
    assert sorted(path.name for path in Path().iterdir()) == ["ours.csv", "theirs.csv"]


@pytest.mark.parametrize(
    ("arguments", "status", "message"),
    [
        ("-k 0", 2, "-k"),
        ("-t 1.5", 2, "not between 0 and 1"),
        ("-t nan", 2, "not between 0 and 1"),
        ("--report r.csv", 2, "does not end in .html"),
        ("-o theirs.csv", 1, "is an input"),
        ("-o nowhere/out.csv", 1, "no folder nowhere"),
        ("--show colour", 1, "no record has that field"),
        ("--same price", 1, "Choose one with --other-same."),
        ("--same cost --other-same sku", 1, "Choose one with --same."),
        ("--other-same sku", 2, "one for each --same"),
        ("--same id --same price --other-same sku", 2, "one for each --same"),
        ("--how outer", 2, "--how"),
        ("--how full", 2, "Name the file with -o"),
        ("--boost name", 2, "such as name=3"),
        ("--boost 3", 2, "such as name=3"),
        ("--boost name=0", 2, "above 0"),
        ("--boost name=nan", 2, "above 0"),
        ("--boost name=1e9", 2, "a million times"),
        ("--boost name=2 --boost name=3", 2, "twice"),
        ("--boost name=2 --boost NAME=3", 2, "twice"),
        ("--boost title=3", 2, 'text fields are "name"'),
        ("--boost name=3 --text price", 2, 'the first has "name", "price" and the second has "title"'),
        ("--boost name=3 --extract", 2, "--extract makes one text"),
    ],
)
def test_the_command_refuses_bad_options(run, tables, arguments, status, message):
    assert message in run("link", *BOTH, *arguments.split()).error(status)


def test_a_field_that_the_right_side_lacks_points_to_other_text(run, tables):
    assert "--other-text" in run("link", *BOTH[:4]).error()


@pytest.mark.parametrize(
    ("arguments", "kind", "message"),
    [
        ({"k": 0}, ValueError, "k must be 1 or more"),
        ({"k": 1.5}, TypeError, "k must be an integer"),
        ({"threshold": 30}, ValueError, "from 0 to 1"),
        ({"threshold": "0.3"}, TypeError, "must be a number"),
        ({"output": 1}, TypeError, "path of a file"),
        ({"show": "name"}, ValueError, "Give output or report"),
        ({"same": "zip"}, TypeError, "have no fields"),
        ({"same": {"zip": 1}}, TypeError, "same must map"),
        ({"how": "outer"}, ValueError, "one of inner, left, right, full"),
        ({"boost": "name"}, TypeError, "must map fields to factors"),
        ({"boost": {"name": "3"}}, TypeError, "must be a number"),
        ({"boost": {"name": 3}}, ValueError, "none is named for the first table"),
    ],
)
def test_the_function_refuses_bad_arguments_when_it_is_called(arguments, kind, message):
    with pytest.raises(kind, match=message) as caught:
        link(["oak"], ["oak"], **arguments)
    assert isinstance(caught.value, LshIndexError)


def test_an_index_on_the_left_or_a_bare_path_is_refused_with_the_cure(run, tables):
    with Index("some.lsh") as index:
        for side in (index, "ours.csv"):
            with pytest.raises(TypeError, match=r"left side .* lshindex\.read"):
                link(side, ["oak"])
    with pytest.raises(TypeError, match=r"right side .* lshindex\.read"):
        link(["oak"], "theirs.csv")
    error = run("link", "some.lsh", "ours.csv").error()
    assert "Swap the sides" in error and "Python" not in error


def test_a_failed_output_leaves_no_report(run, save):
    save("a.jsonl", {"long": "oak " * 10_000})
    assert "A cell of a sheet" in run("link", "a.jsonl", "a.jsonl", "-o", "out.xlsx", "--report", "r.html").error()
    assert [path.name for path in Path().iterdir()] == ["a.jsonl"]


def test_the_hint_for_short_texts_points_to_link_and_idf(run, tables):
    hint = run("pairs", "ours.csv", "--text", "name").err
    assert "--idf" in hint
    assert "lshindex link" in hint
