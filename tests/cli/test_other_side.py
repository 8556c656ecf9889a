"""Several protected sources, and a second input whose fields differ from the first's."""

import json
from pathlib import Path

import pyarrow as pa
import pytest

from lshindex import Index, dedup, read


@pytest.fixture
def protected(save, story):
    """Two files whose ids are the same. One holds a copy of the record a, and the other of z."""
    save("test-1.jsonl", {1: story(1, 100)})
    save("test-2.jsonl", {1: story(900, 950), 2: story(500, 600)})


def test_every_protected_source_is_used(run, news, protected):
    found = run("dedup", "news.jsonl", "--against", "test-1.jsonl", "--against", "test-2.jsonl", "--no-within")
    assert found.rows("key", "kept", "source") == [("a", 1, "against"), ("b", 1, "against"), ("z", 2, "against")]
    assert found.err.startswith("Read 4 records")


def test_a_quoted_pattern_protects_each_of_its_files(run, news, protected):
    arguments = ("dedup", "news.jsonl", "--against", "test-*.jsonl", "--no-within")
    assert "--no-id" in run(*arguments).error()
    assert run(*arguments, "--no-id").rows("key", "kept") == [
        ("news.jsonl:1", "test-1.jsonl:1"),
        ("news.jsonl:2", "test-1.jsonl:1"),
        ("news.jsonl:4", "test-2.jsonl:2"),
    ]


@pytest.mark.parametrize(
    "arguments",
    [
        ("news.jsonl", "--against", "test-1.jsonl", "test-2.jsonl", "-o", "clean.jsonl"),
        ("--against", "test-1.jsonl", "test-2.jsonl", "news.jsonl"),
    ],
)
def test_a_pattern_that_the_shell_expanded_is_warned_of(run, news, protected, arguments):
    warning = run("dedup", *arguments).err.splitlines()[0]
    assert "not protected: test-2.jsonl. " in warning and "quote" in warning


def test_an_input_after_against_is_no_cause_for_a_warning(run, news, protected):
    assert run("dedup", "--against", "test-1.jsonl", "news.jsonl").err.startswith("Read 4 records")


def test_records_and_indexes_are_protected_together(run, news, protected, story):
    with Index(exact=True) as index:
        index.add("stored", story(500, 600))
        result = dedup(read("news.jsonl"), against=[read("test-1.jsonl"), index], within=False, report="r.html")
        assert [each[:2] for each in result.duplicates] == [("a", 1), ("b", 1), ("z", "stored")]
        with pytest.raises(TypeError, match="also"):
            dedup(["a"], against=[index, ["b"]])
    assert dedup(["a red fox", "an owl"], against=["a red fox", "a hen"]).kept == [1]


def test_the_other_side_has_its_own_fields(run, news, story):
    Path("questions.csv").write_text(f"name,question,text\nq1,{story(500, 600)},nothing like it at all\n")
    other = ("--other-text", "question", "--other-id", "name")
    assert run("dedup", "news.jsonl", "--against", "questions.csv", "--no-within", *other).rows("kept") == [("q1",)]
    assert run("pairs", "news.jsonl", "questions.csv", *other).rows("a", "b") == [("z", "q1")]


@pytest.mark.parametrize("name", ["exam.jsonl", "exam.csv"])
@pytest.mark.parametrize(("column", "key"), [("url", "q"), ("id", "q"), ("note", None)])
def test_the_other_side_need_not_have_the_first_s_id_field(run, story, name, column, key):
    Path("a.csv").write_text(f"url,text\n/a,{story(1, 50)}\n")
    as_json = json.dumps({column: "q", "text": story(1, 50)})
    Path(name).write_text(f"{column},text\nq,{story(1, 50)}" if name == "exam.csv" else f"\n{as_json}")
    expected = [("/a", key or f"{name}:2")]
    assert run("dedup", "a.csv", "--id", "url", "--against", name).rows("key", "kept") == expected
    assert run("pairs", "a.csv", name, "--id", "url").rows("a", "b") == expected


@pytest.mark.parametrize("other", ["exam/a.jsonl", "exam/*.jsonl", "exam"])
@pytest.mark.parametrize("command", [("dedup", "news.jsonl", "--against"), ("pairs", "news.jsonl")])
def test_an_error_advises_the_option_of_the_side_that_it_is_about(run, news, command, other):
    Path("exam").mkdir()
    Path("exam/a.jsonl").write_text('{"question": "Who wrote the play about Hamlet?"}\n')
    assert "with --other-text or --other-set." in run(*command, other, "--text", "text").error()
    assert "with --other-text or --other-set." in run(*command, other, "--text", "text", "--skip-bad").error()
    assert "with --other-id." in run(*command, other, "--other-text", "question", "--other-id", "url").error()
    assert "with --text or --set." in run(*command, other, "--text", "question").error()


def test_one_file_is_paired_with_another_of_its_own_fields(run):
    Path("sets.jsonl").write_text('{"id": 1, "x": [1, 2], "y": [3]}\n{"id": 2, "x": [9], "y": [1, 2]}\n')
    assert run("pairs", "sets.jsonl", "sets.jsonl", "--set", "x", "--other-set", "y").rows("a", "b") == [(1, 2)]


@pytest.mark.parametrize(
    "arguments",
    [
        ("dedup", "news.jsonl", "--other-text", "x"),
        ("pairs", "news.jsonl", "--other-id", "x"),
        ("pairs", "news.jsonl", "news.jsonl", "--other-text", "x", "--other-set", "y"),
        ("dedup", "news.jsonl", "--id", "id", "--no-id"),
    ],
)
def test_options_that_contradict_or_would_do_nothing_are_wrong_usage(run, news, arguments):
    assert arguments[-1 if arguments[-1] == "--no-id" else -2] in run(*arguments).error(2)


def test_queries_are_read_from_the_field_that_the_index_was(run, story, save):
    Path("pages.csv").write_text(f"id,title,body\n1,{story(1, 10)},{story(100, 400)}\n")
    assert run("add", "titles.lsh", "pages.csv", "--text", "title").status == 0
    assert run("backup", "titles.lsh", "copy.lsh").status == run("compact", "copy.lsh").status == 0
    for index in ("titles.lsh", "copy.lsh"):
        found = run("query", index, "--file", "pages.csv")
        assert found.rows("key", "score") == [("1", 1.0)] and 'read from "title"' in found.err
    assert run("query", "titles.lsh", "--file", "pages.csv", "--text", "body").rows() == []
    # An input without that field is read as usual.
    save("other.jsonl", {"q": story(1, 10)})
    Path("lines.txt").write_text(story(1, 10))
    for name in ("other.jsonl", "lines.txt"):
        found = run("query", "titles.lsh", "--file", name)
        assert (found.rows("key"), found.err) == ([("1",)], "")


def test_the_field_is_remembered_only_if_the_batch_is_stored(story):
    table = pa.table({"id": [1], "title": [story(1, 10)], "body": [story(100, 400)]})
    with Index() as index:
        index.add_many(read(table, text="title"))
        with pytest.raises(RuntimeError), index.transaction():
            index.add_many(read(table, text="body"))
            raise RuntimeError
        index.add("later", "a record without fields")
        assert [[match.key for match in each] for each in index.query_many(read(table), threshold=0.9)] == [[1]]
