import logging
import pickle
from pathlib import Path

import pyarrow as pa
import pytest

import lshindex
from lshindex import Index
from lshindex.files.advice import advise_on_query
from lshindex.files.dataset import open_part
from lshindex.files.records import open_records
from lshindex.ingest.pipeline import sketched
from lshindex.ingest.sketcher import Sketcher
from lshindex.progress import SILENT
from lshindex.settings import Settings

LONG = [" ".join(f"w{text}x{word}" for word in range(30)) for text in range(20)]
NAMES = ["Steel kettle 1.7 l", "Cast iron frying pan 28 cm", "Oak chopping board", "Linen tea towel, set of 4", ""]
INDEX_FOR_NAMES = "For names and titles, build the index with shingles='name' and idf=True."


@pytest.fixture
def notes(caplog):
    caplog.set_level(logging.INFO, "lshindex")
    return lambda: [message for message in caplog.messages if "shingle" in message]


def saved(lines):
    Path("a.txt").write_text("".join(f"{line}\n" for line in lines), "utf-8")
    return lshindex.read("a.txt")


@pytest.mark.parametrize("form", [list, pa.array, saved])
def test_one_short_protected_text_is_counted_and_the_cure_finds_it(form, notes, caplog):
    protected = form([*LONG * 300, "Who wrote Hamlet?"])  # the last is not in the first block
    quoting = ["She asked the class who wrote Hamlet, and nobody knew."]
    assert lshindex.dedup(quoting, against=protected, measure="coverage", within=False).kept == [0]
    (note,) = notes()
    assert note.startswith("1 of 6,001 protected texts is shorter than a shingle of 5 words.")
    assert "shingles='word:3' with measure='coverage'" in note
    assert caplog.records[-1].levelno == logging.WARNING
    assert lshindex.dedup(quoting, against=protected, measure="coverage", within=False, shingles="word:3").kept == []
    assert notes() == [note]


@pytest.mark.parametrize(
    ("text", "spec", "expected"),
    [
        ("Who wrote Hamlet?", "word:5", "word:3"),
        ("Who wrote Hamlet?", "word:5+symbols", "word:4+symbols"),
        ("今天下雨", "word:5", "word:4"),
        ("Fe\xadz", "char:4+plain", "char:3+plain"),
        ("Who wrote Hamlet?", "word:3", None),
        (" ", "word:5", None),
    ],
)
def test_a_query_is_measured_as_it_is_shingled(text, spec, expected, notes):
    advise_on_query(text, spec)
    assert [note.split("shingles=")[1].split()[0] for note in notes()] == ([f"{expected!r}."] if expected else [])
    assert all(note.endswith(INDEX_FOR_NAMES) == spec.startswith("word") for note in notes())
    assert all(note.startswith("The query is shorter than a shingle") for note in notes())


def test_one_short_query_among_many_is_counted(notes):
    with Index() as index:
        index.query_many(saved([*LONG, "red fox"]))
    (note,) = notes()
    assert note.startswith("1 of 21 queries is shorter than a shingle of 5 words.")
    assert note.endswith("build the index with shingles='word:2'.")


def test_names_get_a_note_when_they_are_added_or_asked_for(notes):
    with Index(shingles="word:5+plain") as index:
        index.add_many(saved(NAMES))
        index.query_many(saved(NAMES))
    added, asked = notes()
    assert added.startswith("1 of 4 texts is shorter than a shingle of 5 words.")
    assert asked.startswith("1 of 4 queries is shorter")
    assert added.endswith("shingles='name' with idf=True. To find their near-copies, use shingles='char:3+plain'.")
    assert asked.endswith(INDEX_FOR_NAMES)
    assert all("exact" not in note for note in notes())


def test_names_that_just_fill_a_shingle_get_a_note(notes):
    lshindex.dedup(saved(["Cast iron frying pan 28cm", "Cast iron frying pan 30cm"]))
    (note,) = notes()
    assert note.startswith("2 of 2 texts have fewer than 10 words")


@pytest.mark.parametrize(
    ("lines", "spec"),
    [
        ([*LONG, "Thanks!", "Me too", *[""] * 30], "word:5"),
        ([*(f"this is short sentence number {i} here" for i in range(20)), "Thanks!"], "word:5"),
        (NAMES, "char:3"),
        (NAMES, "word:1"),
    ],
)
def test_an_ordinary_corpus_is_quiet(lines, spec, notes):
    lshindex.dedup(saved(lines), shingles=spec)
    assert notes() == []


def test_the_counts_of_workers_reach_the_client(notes):
    inputs = open_records(saved(NAMES))
    with inputs.watched(SILENT, "word:5"):
        for part in map(open_part, inputs.parts()):
            with sketched(part, Sketcher(Settings()), 1) as batches:
                list(batches)
            inputs.adopt(pickle.loads(pickle.dumps(part.reading())))
    (note,) = notes()
    assert note.startswith("1 of 4 texts")
