"""`shingles="name"`. Its elements are part of the stored format, so the known answers here never change.

`test_modifiers.py` compares them with the oracle on random texts.
"""

import logging
import re
from pathlib import Path

import pyarrow as pa
import pytest

import lshindex
from lshindex import Index
from lshindex.files.advice import advise_on_query
from lshindex.ingest import texts
from lshindex.settings import NAME
from tests import oracle
from tests.ingest.test_modifiers import unescaped

pytestmark = pytest.mark.kernels

NAMES = ["Panasonic KX-TS108", "Oak chopping board", "panasonic kx ts108", "Łódź", "LODZ", ""]


def test_the_known_answers_of_the_format_page_hold():
    page = (Path(__file__).parents[2] / "docs" / "format.md").read_text("utf-8")
    rows = re.findall(r"^\| `(.+)` \| `name` \| `(.+)` \| `(\w{16})` \|$", page, re.MULTILINE)
    assert len(rows) == 8
    for text, expected, fingerprint in rows:
        text, elements = unescaped(text), set(unescaped(expected).split("`, `"))
        assert texts.shingles_of(text, NAME) == oracle.shingles(text, "name") == elements
        assert sum(map(oracle.hash_element, elements)) % 2**64 == int(fingerprint, 16)
        assert sum(set(texts.hash_string(text, NAME)[0].tolist())) % 2**64 == int(fingerprint, 16)


@pytest.mark.parametrize("text", ["a1" * 40_000, "a1 " * 40_000, "a1\n" * 40_000, "1東" * 40_000, "!" * 80_000])
def test_the_densest_texts_fit_their_buffers(text):
    assert texts.shingles_of(text, NAME) == oracle.shingles(text, "name")
    assert set(texts.hash_string(text, NAME)[0].tolist()) == set(
        map(oracle.hash_element, oracle.shingles(text, "name"))
    )


@pytest.mark.parametrize("spec", ["name+loose", "name+plain", "name+symbols", "name:3", "names"])
def test_a_modifier_or_a_width_is_refused(spec):
    with pytest.raises(ValueError, match='"name"'):
        Index(shingles=spec)


@pytest.mark.parametrize("exact", [True, False])
def test_every_job_takes_the_setting(tmp_path, exact):
    options = {"shingles": "name", "exact": exact}
    assert lshindex.dedup(NAMES, threshold=0.7, **options).mask.tolist() == [True, True, False, True, False, True]
    assert [pair[:3] for pair in lshindex.pairs(NAMES, threshold=0.7, **options)] == [(0, 2, 1), (3, 4, 1)]
    with Index(tmp_path, **options) as index:
        index.add_many(range(2), pa.array(NAMES[:2]))
        index.add(2, "Panasonic")
        index.extend(2, "Łódź")
        assert (index.info()["shingles"], index.info()["format"]) == ("name", 3)
        found = index.query_many([NAMES[2], "lodz\npanasonic"], threshold=0.9)
        assert [[match.key for match in each] for each in found] == [[0], [2]]


def test_no_text_is_called_too_short(tmp_path, caplog):
    (tmp_path / "names.txt").write_text("Al\nBo\nX\nX\n")
    with caplog.at_level(logging.INFO, "lshindex"):
        advise_on_query("Al", "name")
        result = lshindex.dedup(["Al", "Cy"], against=lshindex.read(tmp_path / "names.txt"), shingles="name")
        lshindex.dedup(lshindex.read(tmp_path / "names.txt"), shingles="name", report=tmp_path / "r.html")
    assert result.mask.tolist() == [False, True]
    assert not caplog.text
    assert "shingles name" in (tmp_path / "r.html").read_text()


def test_the_warning_about_symbols_suggests_a_setting_that_exists(caplog):
    lshindex.dedup(lshindex.read(pa.table({"text": ["C++", "C#"]})), shingles="name")
    assert "shingles='char:3+loose+symbols'" in caplog.text


def test_passages_refuses_such_an_index():
    with Index(shingles="name", exact=True) as index, pytest.raises(ValueError, match="not runs of words"):
        lshindex.passages(["one two three"], index)


@pytest.mark.slow
def test_a_cluster_and_a_work_folder_give_the_same_result(tmp_path):
    (tmp_path / "names.txt").write_text("\n".join(NAMES[:5]))
    records = lshindex.read(tmp_path / "names.txt")
    for options in ({"scheduler": "local", "workers": 1}, {"work": tmp_path / "work"}, {"work": tmp_path / "work"}):
        assert lshindex.dedup(records, shingles="name", **options).mask.tolist() == [True, True, False, True, False]
