"""An index that cannot answer a question well says how to get one that can: once, and only then."""

import json
import warnings

import numpy as np
import pytest
import scipy.sparse

import lshindex
from lshindex import AccuracyWarning, Index, dedup
from lshindex.cli import main

pytestmark = pytest.mark.kernels

COUNT = 17_000
"""More than are scanned for top-k."""
DOCUMENT, PASSAGE = range(-5000, 0), range(-20, 0)
CURE = "to a new index with exact=True"

HARD = [
    {},
    {"k": 4},
    {"threshold": 0.005},
    {"threshold": 0.005, "k": 1},
    {"threshold": 0.9, "measure": "containment"},
    {"k": 1, "measure": "containment"},
    {"threshold": 0.05, "measure": "cosine"},
]
ORDINARY = [
    {"k": 2},
    {"threshold": 0.8},
    {"threshold": 0.1},
    {"threshold": 0.5, "k": 10},
    {"threshold": 0.8, "recall": 1},
    {"threshold": 0.8, "measure": "cosine"},
    {"threshold": 0.9, "measure": "coverage"},
]
each_hard = pytest.mark.parametrize("question", HARD, ids=str)


def elements(row):
    """The sets come in threes, which score 9/11 with each other and share nothing with the rest."""
    return [*range(100 * (row // 3), 100 * (row // 3) + 18), *(100 * (row // 3) + 20 + 2 * (row % 3) + np.arange(2))]


def build(path, exact):
    columns = np.concatenate([elements(row) for row in range(COUNT)])
    with Index(path, exact=exact) as index:
        index.add_many(
            range(COUNT), scipy.sparse.csr_array((np.ones(len(columns)), columns, 20 * np.arange(COUNT + 1)))
        )
        index.add("document", DOCUMENT)
    return Index(path, readonly=True)


@pytest.fixture(scope="module")
def sketches(tmp_path_factory):
    with build(tmp_path_factory.mktemp("sketches"), exact=False) as index:
        yield index


@pytest.fixture(scope="module")
def exact(tmp_path_factory):
    with build(tmp_path_factory.mktemp("exact"), exact=True) as index:
        yield index


def warnings_of(call, action="always"):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter(action)
        call()
    assert all((each.category, each.filename) == (AccuracyWarning, __file__) for each in caught)
    return [str(each.message) for each in caught]


def ways_to_ask(index, question):
    many = [elements(row) for row in range(600 if "measure" not in question and "threshold" not in question else 3)]
    return [
        lambda: index.query(elements(0), **question),
        lambda: index.similar(0, **question),
        lambda: index.query_many(many, **question),
    ]


@each_hard
def test_each_call_warns_once_and_names_the_cure(sketches, question):
    for call in ways_to_ask(sketches, question):
        (message,) = warnings_of(call)
        assert CURE in message


@each_hard
def test_a_loop_of_queries_shows_one_warning(sketches, question):
    assert len(warnings_of(lambda: [sketches.query(elements(row), **question) for row in range(5)], "default")) == 1


@pytest.mark.parametrize("question", ORDINARY, ids=str)
def test_ordinary_questions_are_quiet(sketches, question):
    assert [warnings_of(call) for call in ways_to_ask(sketches, question)] == [[], [], []]


@each_hard
def test_an_exact_index_is_quiet(exact, question):
    assert [warnings_of(call) for call in ways_to_ask(exact, question)] == [[], [], []]


def test_top_k_is_quiet_where_every_sketch_is_scanned():
    with Index() as index:
        index.add_many(range(2000), map(elements, range(2000)))
        assert warnings_of(lambda: index.similar(0)) == []


def test_an_exact_index_in_format_1_says_to_upgrade(tmp_path, monkeypatch):
    monkeypatch.setattr("lshindex.store.database.format_for", lambda _: 1)
    build(tmp_path, exact=True).close()
    with Index(tmp_path) as index:
        (message,) = warnings_of(lambda: index.similar(0))
        assert "compact()" in message and "exact=True" not in message
        index.compact()
        assert warnings_of(lambda: index.similar(0)) == []


@pytest.mark.parametrize("job", [dedup, lambda *given, **options: list(lshindex.pairs(*given, **options))])
@pytest.mark.parametrize("question", [{"measure": "containment"}, {"threshold": 0.002}], ids=str)
def test_a_job_without_an_index_says_which_option_to_drop(job, question):
    items = [DOCUMENT, PASSAGE, *map(elements, range(5))]
    (message,) = warnings_of(lambda: job(items, exact=False, **question))
    assert "leave out exact=False" in message
    assert warnings_of(lambda: job(items, **question)) == warnings_of(lambda: job(items, exact=False)) == []


@pytest.mark.parametrize(
    ("options", "hard"),
    [([], True), (["-t", "0.005"], True), (["--measure", "containment"], True), (["-t", "0.8"], False)],
    ids=str,
)
def test_a_command_warns_in_one_line(sketches, exact, options, hard, tmp_path, capsys):
    queries = tmp_path / "queries.jsonl"
    queries.write_text("".join(json.dumps({"tags": list(map(int, elements(row)))}) + "\n" for row in range(20)))
    for index in (sketches, exact):
        for asked in (["--key", "0"], ["--file", str(queries), "--set", "tags"]):
            assert main(["query", str(index.info()["path"]), *asked, *options]) == 0
            out, err = capsys.readouterr()
            said = [line for line in err.splitlines() if line.startswith("Warning: ")]
            assert out and ["to a new index with --exact" in line for line in said] == (
                [True] if hard and index is sketches else []
            )
