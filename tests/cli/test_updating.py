"""The commands that change an index or look after it."""

import os
from pathlib import Path

import pytest

from lshindex import Index
from lshindex.errors import StorageError
from lshindex.index import writes
from lshindex.index.paths import open_or_create
from tests.golden.inputs import unpack

DAMAGED = b'{"id":1,"text":"one"}\n\n{"id":2,"text":null}\n{"id":3,"text":"two"}\n{"id":4,"text":"caf\xc3'
NEWS_KEYS = {"a", "b", 7, "z"}


def keys(path):
    with Index(path, readonly=True) as index:
        return set(index)


def test_add_creates_an_index_with_the_settings(run, news):
    outcome = run("add", "x.lsh", "news.jsonl", "--shingles", "char:3", "--registers", 128, "--seed", 9)
    assert outcome == (0, "", "Added 4 records. x.lsh holds 4.\n")
    assert sorted(os.listdir()) == ["news.jsonl", "x.lsh"]
    assert (
        run("add", "x.lsh", "news.jsonl").err == "Added 4 records, of which 4 replaced a stored one. x.lsh holds 4.\n"
    )
    assert run("info", "x.lsh").rows("shingles", "registers", "seed", "exact") == [("char:3", 128, 9, False)]
    assert ["shingles", "char:3"] in map(str.split, run("info", "x.lsh", terminal=True).out.splitlines())


def test_a_different_setting_is_refused_by_name(run, index):
    assert "seed" in run("add", index, "news.jsonl", "--seed", 3).error()


def test_a_failed_add_changes_nothing(run, index):
    Path("bad.jsonl").write_bytes(DAMAGED)
    for path in (index, "new.lsh"):
        assert "bad.jsonl line 5" in run("add", path, "bad.jsonl").error()
        assert "absent.jsonl does not exist" in run("add", path, "news.jsonl", "absent.jsonl").error()
    assert keys(index) == NEWS_KEYS
    assert sorted(os.listdir()) == ["bad.jsonl", "news.jsonl", "news.lsh"]


def test_skip_bad_goes_on_and_reports(run):
    Path("bad.jsonl").write_bytes(DAMAGED)
    hint, skipped, summary = run("add", "new.lsh", "bad.jsonl", "--skip-bad").err.splitlines()
    assert "--shingles char:3" in hint
    assert skipped.startswith("Skipped: bad.jsonl line 5 ")
    assert summary == "Added 3 records, and skipped 1. new.lsh holds 3."
    assert keys("new.lsh") == {1, 2, 3}


def test_a_folder_or_a_file_that_is_not_an_index_is_left_alone(run, news):
    os.mkdir("docs")
    Path("docs/a.txt").write_text("words")
    assert "docs" in run("add", "docs", "news.jsonl").error()
    assert "news.jsonl" in run("add", "news.jsonl", "docs").error()
    assert os.listdir("docs") == ["a.txt"]
    assert Path("news.jsonl").read_text() == "".join(news)


def test_an_index_is_not_read_as_a_folder_of_texts(run, index):
    assert "news.lsh is an index" in run("dedup", index, "--skip-bad").error()


def test_two_writers_that_create_one_index_both_succeed(tmp_path):
    path = tmp_path / "shared.lsh"
    with open_or_create(path, {}, may_merge=True) as slow:
        slow.add("slow", "one")
        with open_or_create(path, {}, may_merge=True) as fast:
            fast.add("fast", "two")
    assert keys(path) == {"slow", "fast"}
    assert os.listdir(tmp_path) == [path.name]


def test_a_storage_error_names_a_new_index_as_the_user_did(tmp_path):
    with (
        pytest.raises(StorageError, match=r"Cannot use .*/new\.lsh\."),
        open_or_create(tmp_path / "new.lsh", {}, may_merge=True),
    ):
        raise StorageError(f"Cannot use {next(tmp_path.iterdir())}.")


def test_ctrl_c_leaves_no_new_index(run, news, monkeypatch):
    def interrupt(*_, **__):
        raise KeyboardInterrupt

    monkeypatch.setattr(writes, "add_source", interrupt)
    assert run("add", "new.lsh", "news.jsonl") == (130, "", "")
    assert os.listdir() == ["news.jsonl"]


def test_remove_is_all_or_nothing(run, index):
    assert "'nope'" in run("remove", index, "a", "nope").error()
    assert keys(index) == NEWS_KEYS
    assert run("remove", index, "a", 7, "a") == (0, "", "Removed 2 records. news.lsh holds 2.\n")
    assert keys(index) == {"b", "z"}


@pytest.mark.parametrize("bad", ["seeded.lsh", "absent.lsh"])
def test_merge_is_all_or_nothing(run, index, save, bad):
    save("more.jsonl", {"new": "red fox"})
    run("add", "more.lsh", "more.jsonl", "--exact")
    run("add", "seeded.lsh", "more.jsonl", "--exact", "--seed", 1)
    run("merge", index, "more.lsh", bad).error()
    assert keys(index) == NEWS_KEYS
    assert run("merge", index, "more.lsh").status == 0
    assert keys(index) == NEWS_KEYS | {"new"}


def test_a_compacted_index_and_its_backup_answer_the_same(run, index):
    run("remove", index, "b")
    assert run("compact", index).status == 0
    assert run("backup", index, "copy.lsh").status == 0
    assert run("check", "copy.lsh") == (0, "", "copy.lsh is undamaged, and holds 3 records.\n")
    assert run("query", "copy.lsh", "--key", "a").rows("key", "score") == [(7, 0.6)]


def test_info_tells_of_the_upgrade_until_compact_has_made_it(run):
    unpack("format1-exact", Path("old.lsh"))
    assert "`lshindex compact` upgrades it" in run("info", "old.lsh").err
    assert run("compact", "old.lsh").status == 0
    upgraded = run("info", "old.lsh")
    assert (upgraded.rows("format"), upgraded.err) == ([(2,)], "")


def test_add_warns_if_it_replaces_records_whose_keys_were_only_lines(run, index):
    assert "Warning" not in run("add", index, "news.jsonl").err
    Path("day.txt").write_text("one two three four five six seven\n")
    assert "Warning" not in run("add", index, "day.txt").err
    assert run("add", index, "day.txt").err.startswith("Warning: records without ids")


def test_swapped_arguments_are_told(run, index):
    assert "before the inputs" in run("add", "news.jsonl", index).error()


def test_add_with_mirror_says_what_it_changed(run, index, save, story):
    save("today.jsonl", {"a": story(1, 100), "b": story(200, 300), "new": story(1, 9)})
    summary = "Added 2 records, of which 1 replaced a stored one. Left 1 unchanged, and removed 2. news.lsh holds 3.\n"
    assert run("add", index, "today.jsonl", "--mirror") == (0, "", summary)
    Path("bad.jsonl").write_bytes(DAMAGED)
    assert "Warning: No record was removed" in run("add", index, "bad.jsonl", "--mirror", "--skip-bad").err
    assert keys(index) == {"a", "b", "new", 1, 2, 3}
    assert "Give --index" in run("dedup", "today.jsonl", "--mirror").error(2)
    assert "The input lacks 3 stored records" in run("dedup", "today.jsonl", "--mirror", "--index", index).err
    assert keys(index) == {"a", "b", "new"}


def test_idf_learns_from_the_first_batch_and_again_with_reweigh(run, index, save, story):
    def learnt():
        return run("info", "x.lsh").rows("idf", "exact", "weights_learnt_from", "changed_since_weights")

    Index("x.lsh", idf=True).close()
    assert "every element weighs 1" in run("info", "x.lsh").err
    save("more.jsonl", {"more": story(1, 50)})
    assert run("add", "x.lsh", "news.jsonl", "--idf").status == run("add", "x.lsh", "more.jsonl").status == 0
    assert learnt() == [(True, True, 4, 1)]
    assert run("reweigh", "x.lsh") == (0, "", "Learnt the weights of x.lsh from 5 records.\n")
    assert learnt() == [(True, True, 5, 0)]
    assert "a new index with --idf" in run("reweigh", index).error()
    assert "The setting idf differs" in run("add", index, "news.jsonl", "--idf").error()
    assert "Leave out --no-exact" in run("add", "y.lsh", "news.jsonl", "--idf", "--no-exact").error(2)


def test_list_gives_the_records_that_pass(run):
    Path("bugs.csv").write_text("id,text,state\nb,two,closed\na,one,open\nc,three,\n")
    assert run("add", "x.lsh", "bugs.csv", "--store", "state").status == 0
    assert run("list", "x.lsh").rows("key") == [("a",), ("b",), ("c",)]
    assert run("list", "x.lsh", "--where", "state!=closed", "--where", "state!=", "--show", "state").rows() == [
        {"key": "a", "key.state": "open"}
    ]
    assert run("list", "x.lsh", "--where", "state=closed", "--count") == (0, "1\n", "")
    assert run("list", "x.lsh", "--where", "state=lost", "--show", "state", "--format", "csv").out.split() == [
        "key,key.state"
    ]
    assert "stat" in run("list", "x.lsh", "--show", "stat").error()
    assert "--count prints only a number" in run("list", "x.lsh", "--count", "--show", "state").error(2)
    assert "no index" in run("list", "absent.lsh").error()
