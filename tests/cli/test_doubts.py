"""The warnings about records that were dropped, and may not be copies."""

import json
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import lshindex


@pytest.mark.parametrize(
    "texts",
    [("What is 12 + 4?", "What is 12 - 4?"), ("I write C++", "I write C#"), ("So 😀", "So 😭"), ("at -4", "at 4")],
)
def test_a_drop_that_differs_only_in_symbols_is_counted(run, texts):
    Path("a.txt").write_text("\n".join(texts), "utf-8")
    found = run("dedup", "a.txt")
    assert found.rows("score") == [(1.0,)]
    assert "1 dropped record differs from the kept one only in symbols" in found.err
    assert "--shingles word:5+symbols" in found.err


@pytest.mark.parametrize(("drops", "differing", "warned"), [(26, 1, False), (30, 2, False), (30, 3, True)])
def test_symbols_are_doubted_only_if_a_tenth_of_the_drops_differ_in_them(run, story, drops, differing, warned):
    Path("a.txt").write_text(f"{story(1, 9)}\n" * (1 + drops - differing) + f"{story(1, 9)} +\n" * differing)
    found = run("dedup", "a.txt")
    assert len(found.rows()) == drops
    assert ("only in symbols" in found.err) == warned


def test_case_and_ordinary_punctuation_are_no_cause_for_doubt(run, story):
    Path("a.txt").write_text(f'{story(1, 9)}, a well-known "fox" + hen.\n{story(1, 9)} A well known fox + hen!\n')
    assert run("dedup", "a.txt").err.startswith("Read 2 records")


@pytest.mark.parametrize(("last", "shingles"), [(99, "word:5"), (100, "word:5+symbols")])
def test_nothing_is_read_again_if_no_warning_can_follow(run, save, story, monkeypatch, last, shingles):
    for method in ("take", "items"):
        monkeypatch.setattr(f"lshindex.files.dataset.Dataset.{method}", lambda *_: pytest.fail("read again"))
    save("a.jsonl", {1: story(1, 100), 2: story(1, last)})
    assert run("dedup", "a.jsonl", "--shingles", shingles).rows("key") == [(2,)]


def test_of_many_drops_a_sample_is_counted(run, story):
    Path("a.txt").write_text("".join(f"{story(1, 9)} {'+' * (row % 2)}\n" for row in range(500)))
    assert "Of a sample of 200 dropped records, 100 differ from" in run("dedup", "a.txt").err


@pytest.mark.parametrize("name", ["a.jsonl", "a.csv"])
def test_a_guessed_field_is_doubted_if_another_tells_the_records_apart(run, story, name):
    rows = [("u/1", "Who came?"), ("u/2", "Why not?"), ("u/3", "Who came?")]
    records = [{"link": link, "context": story(1, 100), "question": question} for link, question in rows]
    lines = map(json.dumps, records) if name == "a.jsonl" else map(",".join, [records[0], *map(dict.values, records)])
    Path(name).write_text("\n".join(lines))
    found = run("dedup", name, "--report", "report.html")
    assert len(found.rows()) == 2
    assert '1 dropped record differs from the kept one in "question", which was not compared' in found.err
    assert 'compares "<bdi>context</bdi>"' in Path("report.html").read_text()
    assert run("dedup", name, "--text", "context").err.startswith("Read 3 records")


@pytest.mark.parametrize("field", ["context", "meta.body", "turns[].content", None])
def test_doubts_are_raised_beside_columns_that_only_parquet_can_hold(run, story, field):
    texts = [f"{story(1, 100)} {sign}" for sign in "+="]
    columns = [
        ("content" if field is None else "context", texts),
        ("question", pa.array(["Who came?", "Why not?"]).dictionary_encode()),
        ("meta", [{"body": text} for text in texts]),
        ("turns", [[{"content": text}] for text in texts]),
        ("far", pa.array([1 << 60] * 2, pa.timestamp("us"))),
        ("fine", pa.array([1, 2], pa.duration("ns"))),
        *[("twice", [1, 2])] * 2,
    ]
    pq.write_table(pa.table([values for _, values in columns], [name for name, _ in columns]), "a.parquet")
    found = run("dedup", "a.parquet", *(("--text", field) if field else ()))
    assert found.rows("key") == [("a.parquet:2",)] and "only in symbols" in found.err
    assert ('in "question", which was not compared' in found.err) == (field is None)


@pytest.mark.parametrize("shingles", ["word:5", "word:5+symbols", "word:1", "char:3"])
def test_drops_of_placeholders_are_made_and_counted(run, shingles):
    Path("a.txt").write_text("N/A\nAcme\nNULL\nN/A\n-\nAcme\nNULL\nN/A\n-\nNan\nNan\n")
    found = run("dedup", "a.txt", "--shingles", shingles)
    assert len(found.rows()) == 6
    assert "Warning: 4 drops rest only on placeholders for a missing value, such as 'N/A' and 'NULL'," in found.err


def test_a_common_placeholder_is_found_after_many_true_copies(caplog):
    lshindex.dedup([*(f"name{row // 2}" for row in range(1000)), *["N/A"] * 4])
    assert caplog.messages[-1].startswith("At least 3 drops rest only on placeholders")


@pytest.mark.parametrize(("name", "warned"), [("NULL", True), ("Acme", False)])
def test_a_placeholder_beside_a_real_value_is_no_cause_for_doubt(run, name, warned):
    Path("a.csv").write_text("name,phone\n" + f"{name},N/A\n" * 2)
    assert ("placeholders" in run("dedup", "a.csv", "--text", "name", "--text", "phone").err) == warned


CUSTOMERS = """id,name,street,city
1,Marta de la Cruz Oyelaran,14 Quince Lane North,Milton Keynes
2,Tobias Wrenfield,Flat 2 at 3 Old Harbour Road,Leeds
"""


@pytest.mark.parametrize(
    ("options", "pointed"),
    [
        ("", True),
        ("-o kept.csv", True),
        ("--text name", True),
        ("--text name --text street --text city", True),
        ("--text name --text street --shingles char:3", False),
        ("--text nmae", False),
        ("--text name --against b.csv", False),
    ],
)
def test_a_table_of_customers_is_pointed_to_resolve(run, options, pointed):
    for name in ("a.csv", "b.csv"):
        Path(name).write_text(CUSTOMERS)
    assert run("dedup", "a.csv", *options.split()).err.count("lshindex resolve") == pointed


def test_only_dedup_points_to_resolve_and_python_names_the_function(run):
    Path("a.csv").write_text(CUSTOMERS)
    assert "resolve" not in run("pairs", "a.csv").error()
    with pytest.raises(ValueError, match=r"Choose one with text= or set=.* use resolve\(\)"):
        lshindex.dedup(lshindex.read("a.csv"))


@pytest.mark.parametrize("options", ["", "--text title", "--text title --text question"])
@pytest.mark.parametrize("spaced", [True, False])
def test_prose_is_not_pointed_to_resolve(run, story, options, spaced):
    prose = story(1, 30) if spaced else "今天下雨" * 30
    Path("a.csv").write_text("title,question,answer\n" + f"A title,{prose},{prose}\n" * 3, "utf-8")
    assert "resolve" not in run("dedup", "a.csv", *options.split()).err


def test_formulas_in_a_csv_output_are_counted_or_escaped(run, story):
    Path("a.csv").write_text(f"text,sum\n{story(1, 9)},=1+1\n{story(20, 29)},-2\n")
    assert "--escape-formulas" in run("dedup", "a.csv", "-o", "kept.csv").err
    assert Path("kept.csv").read_text() == Path("a.csv").read_text()
    assert run("dedup", "a.csv", "-o", "kept.csv", "--escape-formulas").err.startswith("Read 2 records")
    assert Path("kept.csv").read_text() == Path("a.csv").read_text().replace("=1+1", "'=1+1")


def test_markup_in_a_field_is_noted_or_extracted(run, save, story):
    style = f"<style>{story(1, 200)}</style>"
    save("pages.jsonl", {n: f"<html>{style}<p>{story(1000 * n, 1000 * n + 5)}</p></html>" for n in (1, 2)})
    plain = run("dedup", "pages.jsonl")
    assert plain.rows("key") == [(2,)] and "2 of 2 sampled texts are HTML" in plain.err
    extracted = run("dedup", "pages.jsonl", "--extract", "--report", "report.html")
    assert extracted.rows() == [] and extracted.err.startswith("Read 2 records")


def test_a_query_that_is_shorter_than_a_shingle_is_noted(run, index, story):
    assert "The query is shorter than a shingle of 5 words" in run("query", index, "w1 w2 w3").err
    assert run("query", index, story(1, 100)).err == ""
