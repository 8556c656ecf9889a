"""`link` with an index as its second side."""

import csv
import logging
import math
import re
from pathlib import Path

import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from lshindex import Index, LshIndexError, link, read
from lshindex.jobs.link import proposals, stored
from tests.jobs.link.test_matching import chosen, random_sets
from tests.store.runs import tiny_runs

pytestmark = pytest.mark.kernels

IDF = {"idf": True}
OURS = "id,name,zip\np1,Oak board,1\np2,Steel kettle 1.7 l,2\np3,,1\np4,Iron pan 28 cm,3\n"
THEIRS = "sku,title,code\nF24,iron pan 24cm,3\nF28,IRON PAN 28 CM,4\nE,,1\nK,steel kettle 1.7 L,2\n"


@pytest.fixture
def catalogue(run):
    Path("ours.csv").write_text(OURS)
    Path("theirs.csv").write_text(THEIRS)
    with Index("x.lsh", shingles="name", exact=True, **IDF) as index:
        index.add_many(read("theirs.csv", text="title", id="sku"), fields=["title", "code"])
    return "x.lsh"


def ours():
    return read("ours.csv", text="name")


def triples(pairs):
    return [pair[:3] for pair in pairs]


def keys(pairs):
    return [pair[:2] for pair in pairs]


def index_of(items, fields=None, **options):
    """The records are added in reverse, so that their order in the index is not that of their keys."""
    index = Index(shingles="name", exact=True, **options)
    index.add_many(range(len(items))[::-1], items[::-1], fields=fields and fields[::-1])
    return index


def every_pair(left, right, index):
    """Checked against the formula. The last bits are the package's own, so that ties are the same."""

    def weight(items):
        if not index.info().get("idf"):
            return len(items)
        counts = (max(sum(element in each for each in right), 1) for element in items)
        return math.fsum(math.log((sum(map(bool, right)) + 1) / count) ** 2 for count in counts)

    truth = {
        (a, b): weight(x & y) / math.sqrt(weight(x) * weight(y))
        for a, x in enumerate(left)
        for b, y in enumerate(right)
        if x & y
    }
    pairs = triples(link(left, index, k=10**30, threshold=0))
    assert len(pairs) == len(truth)
    assert {(a, b): score for a, b, score in pairs} == pytest.approx(truth, rel=1e-6)
    return pairs


tables = st.lists(st.sets(st.integers(0, 6), max_size=3), max_size=24)


@settings(max_examples=200)
@given(tables, tables, st.sampled_from([None, None, None, 1, 3]), st.sampled_from([{}, IDF]), st.data())
def test_links_are_those_of_comparing_every_pair(left, right, k, options, data):
    with index_of(right, **options) as index:
        pairs = every_pair(left, right, index)
        threshold = data.draw(st.sampled_from([0.0, 0.3, 1.0] + [score for *_, score in pairs]))
        assert triples(link(left, index, k=k, threshold=threshold)) == chosen(pairs, k, threshold)


@pytest.mark.parametrize("options", [{}, IDF])
@pytest.mark.parametrize(("counts", "longest", "elements"), [((90, 200), 8, 300), ((300, 150), 3, 12)])
def test_crowds_and_small_tasks_lose_nothing(counts, longest, elements, options, monkeypatch):
    monkeypatch.setattr(proposals, "_TASK_QUERIES", 7)
    left, right = (random_sets(seed, count, longest, elements) for seed, count in enumerate(counts))
    with index_of(right, **options) as index:
        pairs = every_pair(left, right, index)
        for k in (None, 2):
            for threshold, workers in [(0.0, 3), (0.3, 1), (0.7, 2)]:
                found = link(left, index, k=k, threshold=threshold, workers=workers)
                assert triples(found) == chosen(pairs, k, threshold)


@given(tables, tables, st.sampled_from([None, 2]), st.randoms())
def test_only_records_with_the_same_fields_match(left, right, k, random):
    zips, codes = ([random.choice([1, 2, None]) for _ in side] for side in (left, right))
    left = left and [each or {0} for each in left]
    table = pa.table({"id": range(len(left) + 1), "set": [*map(sorted, left), [99]], "zip": [*zips, 1]})
    with index_of(right, [{"code": code and str(code)} for code in codes] or None, **IDF) as index:
        pairs = [(a, b, score) for a, b, score in every_pair(left, right, index) if zips[a] and zips[a] == codes[b]]
        found = link(read(table, set="set"), index, k=k, threshold=0, same={"zip": "code"})
        assert triples(found) == chosen(pairs, k, 0)


def test_longer_lists_are_asked_for_only_when_needed_and_once_for_equal_records(monkeypatch):
    asked, find = [], stored._Searcher.find

    def noting(self, rows, k, threshold):
        asked.append((rows.tolist(), k))
        return find(self, rows, k, threshold)

    monkeypatch.setattr(stored._Searcher, "find", noting)
    with index_of([{1, 2}, {1, 9}, {5}, *[{7}] * 3000]) as index:
        assert keys(link([{1, 2, 3}, {5}, {1, 2}], index)) == [(0, 1), (1, 2), (2, 0)]
        assert asked == [([0, 1, 2], 1), ([0], 8)]
        asked.clear()
        assert keys(link([{7}] * 4000, index)) == [(row, row + 3) for row in range(3000)]
        assert asked == [([0], 4096)]


def test_removed_and_replaced_records_in_many_segments_are_left_out(tmp_path):
    with tiny_runs(), Index(shingles="name", exact=True) as index:
        for key in range(40):
            index.add(key, {key, 100}, fields={"n": key})
        for key in range(0, 40, 3):
            index.remove(key)
        index.add(1, {3}, fields={"n": -1})
        assert keys(link([{3}, {4}, {6}], index, how="right", output=tmp_path / "o.csv")) == [(0, 1), (1, 4)]
    rows = list(csv.DictReader((tmp_path / "o.csv").read_text().splitlines()))
    assert sorted((int(row["b"]), int(row["b.n"])) for row in rows) == [(1, -1)] + [
        (key, key) for key in range(2, 40) if key % 3
    ]


def test_a_path_an_index_and_the_command_agree(run, catalogue):
    expected = [("p2", "K", 1, 0), ("p4", "F28", 1, 0)]
    with Index(catalogue) as index:
        assert list(link(ours(), index)) == list(link(ours(), Path(catalogue))) == expected
        assert link(ours(), index).to_pandas()["b"].tolist() == ["K", "F28"]
        assert link([], index).to_arrow().column_names == ["a", "b", "score", "error"]
    outcome = run("link", "ours.csv", catalogue, "--text", "name")
    assert outcome.rows("a", "b", "score", "error") == expected
    assert re.search(r"^Compared 4 records with 4 in [\d.]+ s: 2 matched, 2 unmatched.\n", outcome.err, re.MULTILINE)


def test_the_left_side_is_read_from_the_fields_that_the_index_was(catalogue):
    table = pa.table({"name": ["iron pan 24cm"], "title": ["steel kettle"]})
    assert [pair.b for pair in link(read(table), catalogue)] == ["K"]


def test_stored_fields_are_shown_and_written(run, catalogue):
    both = ("link", "ours.csv", catalogue, "--text", "name")
    assert run(*both, "--show", "code").rows("b", "a.code", "b.code") == [("K", None, 2), ("F28", None, 4)]
    assert run(*both, "--same", "zip", "--other-same", "code").rows("b") == [("K",), ("F24",)]
    assert "IRON PAN 28 CM" in run(*both, terminal=True).out
    assert "2 of B unmatched" in run(*both, "-o", "out.csv", "--how", "full").err
    assert Path("out.csv").read_text().splitlines() == [
        "a,b,score,a.id,a.name,a.zip,b.code,b.title",
        "p1,,,p1,Oak board,1,,",
        "p2,K,1.0,p2,Steel kettle 1.7 l,2,2,steel kettle 1.7 L",
        "p3,,,p3,,1,,",
        "p4,F28,1.0,p4,Iron pan 28 cm,3,4,IRON PAN 28 CM",
        ",F24,,,,,3,iron pan 24cm",
        ",E,,,,,1,",
    ]
    link(ours(), catalogue, show="code", how="inner", output="out.csv")
    assert Path("out.csv").read_text() == "a,b,score,a.code,b.code\np2,K,1.0,,2\np4,F28,1.0,,4\n"


def test_the_report_shows_stored_texts_or_says_that_there_are_none(catalogue):
    link(ours(), catalogue, report="r.html", show="code")
    page = re.sub("<.*?>", "", Path("r.html").read_text())
    assert all(part in page for part in ("ours.csv to x.lsh", "Records of B4", "IRON PAN 28 CM"))
    with index_of(["oak boards", "oak board"]) as index:
        link(["oak board", "oak board", "oak board"], index, report="r.html")
    page = Path("r.html").read_text()
    assert "does not store the compared fields" in page
    assert "went to another record" in page
    assert "weighted by rarity" not in page


def test_placeholders_and_fields_that_never_agree_get_warnings(catalogue, caplog):
    with index_of(["N/A", "oak"], **IDF) as index:
        link(["n/a", "oak"], index)
    assert "1 match rests only on placeholders" in caplog.text
    assert not list(link(read(pa.table({"title": ["iron pan"], "code": [77]})), catalogue, same="code"))
    assert "nothing can match" in caplog.text


@pytest.mark.parametrize(
    ("options", "arguments", "message"),
    [
        ({"shingles": "char:3"}, {}, r"has the shingles char:3.*idf=True.*shingles='name'"),
        ({"exact": False}, {}, r"sketches alone.*idf=True"),
        ({"weighted": True}, {}, r"weights that came with its records.*idf=True"),
        ({}, {"boost": {"name": 2}}, r"boost.* Leave it out"),
        ({}, {"same": "zip"}, r"does not store that field"),
        ({}, {"show": "colour"}, r"no record has that field"),
    ],
)
def test_what_has_no_meaning_is_refused_with_the_cure(catalogue, options, arguments, message):
    with Index(**{"shingles": "name", "exact": True, **options}) as index:
        index.add("a", "oak")
        with pytest.raises(LshIndexError, match=message):
            link(ours(), index, output="out.csv", **arguments)
    assert not list(Path().glob("*out.csv*"))


def test_the_command_refuses_a_missing_index_and_options_for_a_file(run, catalogue):
    assert "gone.lsh" in run("link", "ours.csv", "gone.lsh", "--text", "name").error()
    assert not Path("gone.lsh").exists()
    assert "B is an index" in run("link", "ours.csv", catalogue, "--other-text", "title").error(2)


def test_an_index_without_idf_gets_a_note(caplog):
    with caplog.at_level(logging.INFO, "lshindex"), index_of(["oak"]) as index:
        assert keys(link(["oak"], index)) == [(0, 0)]
    assert "idf=True is more accurate" in caplog.text
    caplog.clear()
    with caplog.at_level(logging.INFO, "lshindex"), index_of(["oak"], **IDF) as index:
        assert keys(link(["oak"], index)) == [(0, 0)]
    assert not caplog.text


def test_a_link_sees_one_state_whatever_is_written_meanwhile(run, catalogue, monkeypatch):
    arguments = ("link", "ours.csv", catalogue, "--text", "name", "--show", "title", "-t", 0, "--format", "jsonl")
    arguments += ("-o", "out.csv", "--how", "full")
    expected, find = (run(*arguments).out, Path("out.csv").read_text()), stored._Searcher.find

    def after_a_write(*given, **options):
        with Index(catalogue) as writer:
            writer.add_many(["K", "new"], ["jug", "Oak board"], fields=[{"title": "changed"}, {}])
            writer.reweigh()
        return find(*given, **options)

    monkeypatch.setattr(stored._Searcher, "find", after_a_write)
    outcome = run(*arguments)
    assert (outcome.out, Path("out.csv").read_text()) == expected, outcome.err
    assert "new" in run(*arguments).out


def test_a_link_sees_the_callers_own_transaction_or_snapshot(catalogue):
    texts = ["oak board"] + [f"other {number}" for number in range(1000)]
    with Index(catalogue) as index:
        with index.transaction():
            index.add("O", "oak board")
            assert keys(link(texts[::-1], index, workers=2)) == [(1000, "O")]
        with index.snapshot():
            with Index(catalogue) as writer:
                writer.remove("O")
            assert keys(link(texts[::-1], index, workers=2)) == [(1000, "O")]
        assert not keys(link(texts, index))
