"""`mirror`: an index ends up equal to its input, and nothing is removed on an input that was not wholly read."""

import gzip
import json
import os

import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from hypothesis import given
from hypothesis import strategies as st

import lshindex
from lshindex import Index
from lshindex.errors import UsageError
from lshindex.sketches import SetSketch
from tests.store.runs import manifest_of, tiny_runs
from tests.store.sample import block

values = st.sampled_from([None, 1, 1.0, True, "", "1"])
records = st.tuples(st.integers(0, 7), st.frozensets(st.integers(0, 2)), st.dictionaries(st.sampled_from("ab"), values))


def text(number):
    return " ".join(f"w{word}" for word in block(number))


def write_shard(path, numbers):
    path.parent.mkdir(exist_ok=True)
    path.write_text("".join(json.dumps({"id": number, "text": text(number)}) + "\n" for number in numbers))


def rows_written(index):
    return sum(entry.rows for entry in manifest_of(index).entries())


@given(st.lists(records, max_size=8), st.lists(records, min_size=1, max_size=8), st.booleans())
def test_an_index_equals_a_fresh_build_of_the_mirrored_batch(before, batch, exact):
    with Index(exact=exact) as index, Index(exact=exact) as fresh:
        for key, elements, fields in before:
            index.add(key, elements, fields=fields)
        keys, items, fields = zip(*batch, strict=True)
        index.add_many(keys, items, fields=fields, mirror=True)
        fresh.add_many(keys, items, fields=fields)
        assert repr([(key, index.fields(key)) for key in index]) == repr([(key, fresh.fields(key)) for key in fresh])
        probes = [{0}, {1}, {2}]
        assert index.query_many(probes, threshold=0) == fresh.query_many(probes, threshold=0)


@pytest.mark.parametrize("settings", [{}, {"exact": True}, {"idf": True}, {"weighted": True}])
def test_only_the_records_that_changed_are_written(settings):
    keys = range(5000)
    fields = [{"n": key, **({"rare": "x"} if key % 9 == 0 else {})} for key in keys]
    with Index(**settings) as index:
        index.add_many(keys, map(block, keys), fields=fields)
        before = manifest_of(index)
        index.add_many(keys, map(block, keys), fields=fields, mirror=True)
        assert manifest_of(index) is before

        items = [*map(block, range(4998)), block(9000), block(9001)]
        fields[9], fields[10] = {"n": 9}, {"n": 10, "rare": "x"}
        index.add_many([*range(4999), "new"], items, fields=fields, mirror=True)
        assert (rows_written(index), list(index)) == (5004, [*range(4999), "new"])
        assert (index.fields(9), index.fields(10)) == (fields[9], fields[10])
        assert index.query(block(9000), k=1)[0].key == 4998


def test_a_key_that_comes_back_to_its_stored_item_in_a_later_chunk_is_written():
    with tiny_runs(rows_a_segment=4096), Index(exact=True) as index:
        index.add("a", {1})
        keys = ["a", *range(20_000), "a"]
        index.add_many(keys, [{2}, *([0] for _ in range(20_000)), {1}], mirror=True)
        assert index.query({1}) == [("a", 1.0, 0.0)]


def test_a_field_that_the_whole_input_lacks_is_lost_with_a_warning(caplog):
    with Index() as index:
        index.add_many(["a", "b"], [{1}, {2}], fields=[{"n": 1, "title": "A"}, {"n": 2}])
        index.add_many(["a", "b"], [{1}, {2}], fields=[{"title": "A"}, {"n": 2}], mirror=True)
        assert not caplog.text
        index.add_many(["a", "b"], [{1}, {2}], fields=[{}, {"n": 2}], mirror=True)
        assert (index.fields("a"), 'Stored records have lost "title"' in caplog.text) == ({}, True)


def test_sketches_are_compared_by_their_registers():
    with Index() as index:
        index.add_many(["a", "b"], [SetSketch(block(1)), SetSketch(block(2))])
        index.add_many(["a", "b"], [SetSketch(block(1)), SetSketch(block(3))], mirror=True)
        assert index.query(block(3), k=1)[0].key == "b"


def test_an_index_with_idf_learns_again_only_if_nothing_is_left():
    with Index(idf=True) as index:
        index.add_many(range(3), map(block, range(3)), mirror=True)
        index.add_many(range(2, 7), map(block, range(2, 7)), mirror=True)
        assert (index.info()["weights_learnt_from"], index.info()["changed_since_weights"]) == (3, 6)
        index.add_many(range(10, 14), map(block, range(4)), mirror=True)
        assert (index.info()["weights_learnt_from"], index.info()["changed_since_weights"]) == (4, 0)


def mirror_by_add(index, records):
    index.add_many(records, mirror=True)


def mirror_by_dedup(index, records):
    lshindex.dedup(records, index=index, mirror=True)


@pytest.fixture(params=[mirror_by_add, mirror_by_dedup])
def mirror(request):
    return request.param


@pytest.fixture
def stored(tmp_path):
    """An index of the two shards in the folder `crawl`."""
    write_shard(tmp_path / "crawl" / "a.jsonl", [1, 2])
    write_shard(tmp_path / "crawl" / "b.jsonl", [3, 4])
    with Index(exact=True) as index:
        index.add_many(lshindex.read(tmp_path / "crawl"))
        yield index


def test_the_records_of_a_deleted_shard_are_removed(stored, mirror, tmp_path, caplog):
    (tmp_path / "crawl" / "b.jsonl").unlink()
    mirror(stored, lshindex.read(tmp_path / "crawl"))
    assert (list(stored), caplog.text) == ([1, 2], "")


@pytest.mark.parametrize("name", ["crawl/c.jsonl", "crwal", "crawl/*.josnl"])
def test_a_mistyped_path_changes_nothing(stored, mirror, tmp_path, name):
    with pytest.raises(OSError, match=r"does not exist|matches no file"):
        mirror(stored, lshindex.read([tmp_path / "crawl" / "a.jsonl", tmp_path / name]))
    assert list(stored) == [1, 2, 3, 4]


@pytest.mark.parametrize("contents", ['{"id": 3, "text": "cut sh', '{"id": 1, "text": "a key twice"}'])
def test_an_error_changes_nothing(stored, mirror, tmp_path, contents):
    write_shard(tmp_path / "crawl" / "a.jsonl", [1, 5])
    (tmp_path / "crawl" / "b.jsonl").write_text(contents)
    with pytest.raises(ValueError, match=r"b.jsonl line 1"):
        mirror(stored, lshindex.read(tmp_path / "crawl"))
    assert list(stored) == [1, 2, 3, 4]


def skipped_record(folder, monkeypatch):
    (folder / "crawl" / "b.jsonl").write_text('{"id": 3, "text": "cut sh')
    return lshindex.read(folder / "crawl", skip_bad=True)


def broken_link(folder, monkeypatch):
    (folder / "crawl" / "b.jsonl").unlink()
    (folder / "crawl" / "b.jsonl").symlink_to(folder / "unmounted" / "b.jsonl")
    return lshindex.read(folder / "crawl")


def empty_folder(folder, monkeypatch):
    (folder / "unmounted").mkdir()
    return lshindex.read([folder / "crawl" / "a.jsonl", folder / "unmounted"])


def closed_folder(folder, monkeypatch):
    (
        folder / "closed"
    ).mkdir()  # the superuser can read any folder, so this one is empty, and is only said to be closed
    monkeypatch.setattr(
        os, "access", lambda path, mode, access=os.access: access(path, mode) and not str(path).endswith("closed")
    )
    return lshindex.read(folder / "*" / "a.jsonl")


def unmounted_folder_in_a_pattern(folder, monkeypatch):
    (folder / "disk").symlink_to(folder / "unmounted" / "crawl")
    return lshindex.read(folder / "*" / "a.jsonl")


def linked_folder(folder, monkeypatch):
    (folder / "moved").mkdir()
    (folder / "crawl" / "b.jsonl").rename(folder / "moved" / "b.jsonl")
    (folder / "crawl" / "more").symlink_to(folder / "moved")
    return lshindex.read(folder / "crawl")


def shard_without_bytes(folder, monkeypatch):
    (folder / "crawl" / "b.jsonl").write_bytes(b"")
    return lshindex.read(folder / "crawl")


def with_shard(name, contents):
    def spoil(folder, monkeypatch):
        (folder / name).write_bytes(contents)
        return lshindex.read([folder / "crawl" / "a.jsonl", folder / name])

    return spoil


def with_shard_of_hive(contents):
    def spoil(folder, monkeypatch):
        (folder / "hive").mkdir()
        pq.write_table(pa.table({"id": [1, 5], "text": [text(1), text(5)]}), folder / "hive" / "000000_0")
        (folder / "hive" / "000001_0").write_bytes(contents)
        return lshindex.read(folder / "hive", text="text")

    return spoil


@pytest.mark.parametrize(
    ("spoil", "reason"),
    [
        (skipped_record, "1 bad record could not be read"),
        (broken_link, "Symbolic links that lead nowhere"),
        (empty_folder, "unmounted has no files"),
        (closed_folder, "folders that cannot be read"),
        (unmounted_folder_in_a_pattern, "disk"),
        (linked_folder, "Symbolic links to folders"),
        (shard_without_bytes, "b.jsonl is empty"),
        (with_shard("b.jsonl.gz", gzip.compress(b"")), "b.jsonl.gz is empty"),
        (with_shard("b.csv", "\ufeff\r\n".encode()), "b.csv is empty"),
        (with_shard_of_hive(bytes(100)), "000001_0"),
        (with_shard_of_hive(b""), "000001_0"),
    ],
)
def test_an_input_that_was_not_wholly_read_adds_and_removes_nothing(
    stored, mirror, tmp_path, monkeypatch, caplog, spoil, reason
):
    write_shard(tmp_path / "crawl" / "a.jsonl", [1, 5])
    mirror(stored, spoil(tmp_path, monkeypatch))
    assert list(stored) == [1, 2, 3, 4, 5]
    (warning,) = (message for message in caplog.messages if "No record was removed" in message)
    assert reason in warning
    assert "seemed to lack 3 stored records" in warning


@pytest.mark.parametrize(
    ("spoil", "reason"),
    [
        (with_shard("b.jsonl", b'{"id": "odd", "message": "Not found"}'), "an error message"),
        (with_shard("b.csv", b"id,text\nodd," + b"fox " * 20 + bytes(100)), "b.csv has a stretch of zero bytes"),
    ],
)
def test_a_failed_download_that_parses_removes_nothing(stored, mirror, tmp_path, monkeypatch, caplog, spoil, reason):
    write_shard(tmp_path / "crawl" / "a.jsonl", [1, 5])
    mirror(stored, spoil(tmp_path, monkeypatch))
    assert list(stored) == [1, 2, 3, 4, 5, "odd"]
    (warning,) = (message for message in caplog.messages if "No record was removed" in message)
    assert reason in warning
    assert "seemed to lack 3 stored records" in warning


def test_a_stray_file_that_turns_shards_into_texts_changes_nothing(stored, mirror, tmp_path):
    (tmp_path / "crawl" / "notes.txt").write_text("Fetched on Monday")
    with pytest.raises(ValueError, match=r"would remove 4 stored records.* since notes\.txt is not Parquet or JSON"):
        mirror(stored, lshindex.read(tmp_path / "crawl"))
    assert list(stored) == [1, 2, 3, 4]


def test_a_sound_input_does_not_hide_a_stray_file_in_another(stored, mirror, tmp_path):
    write_shard(tmp_path / "more" / "c.jsonl", [5, 6])
    folders = [tmp_path / "crawl", tmp_path / "more"]
    mirror(stored, lshindex.read(folders))
    (tmp_path / "more" / "c.jsonl.part").write_text("half")
    with pytest.raises(ValueError, match=r"would remove 2 stored records.*more has none of the stored keys"):
        mirror(stored, lshindex.read(folders))
    assert list(stored) == [1, 2, 3, 4, 5, 6]


def test_a_folder_of_texts_may_hold_a_file_of_records(mirror, tmp_path):
    write_shard(tmp_path / "project" / "data.jsonl", [1, 2])
    for number in (3, 4):
        (tmp_path / "project" / f"{number}.txt").write_text(text(number))
    with Index(exact=True) as index:
        mirror(index, lshindex.read(tmp_path / "project"))
        (tmp_path / "project" / "4.txt").unlink()
        mirror(index, lshindex.read(tmp_path / "project"))
        assert list(index) == ["3.txt", "data.jsonl"]


@pytest.mark.parametrize(("name", "contents"), [("b.csv", "id,text\n"), ("b.json", "[]")])
def test_a_file_that_was_written_without_records_does_not_stop_removals(stored, mirror, tmp_path, name, contents):
    (tmp_path / name).write_text(contents)
    mirror(stored, lshindex.read([tmp_path / "crawl" / "a.jsonl", tmp_path / name]))
    assert list(stored) == [1, 2]


def test_records_that_have_lost_their_ids_remove_nothing(stored, tmp_path, caplog):
    with pytest.raises(ValueError, match=r"would remove 4 stored records.* Name their field with id="):
        stored.add_many(lshindex.read(tmp_path / "crawl", id=False), mirror=True)
    (tmp_path / "download").write_text("503 Service Unavailable")
    stored.add_many(lshindex.read([tmp_path / "crawl" / "a.jsonl", tmp_path / "download"]), mirror=True)
    assert {1, 2, 3, 4} <= set(stored)
    assert "download has no ids, unlike the rest" in caplog.text


def test_lines_without_ids_are_mirrored_by_their_numbers(tmp_path):
    with Index() as index:
        for count in (3, 2):
            (tmp_path / "a.txt").write_text("\n".join(map(text, range(count))))
            index.add_many(lshindex.read(tmp_path / "a.txt"), mirror=True)
            assert len(index) == count


def test_an_empty_input_removes_nothing(stored, mirror, tmp_path, caplog):
    (tmp_path / "empty.jsonl").touch()
    mirror(stored, lshindex.read(tmp_path / "empty.jsonl"))
    stored.add_many([], [], mirror=True)
    assert list(stored) == [1, 2, 3, 4]
    for name in (tmp_path / "empty.jsonl", "the input"):
        assert caplog.text.count(f"No record was removed for being absent, since {name} is empty") == 1


def test_a_renamed_file_is_kept_under_its_new_name(tmp_path):
    (tmp_path / "box").mkdir()
    for name, number in {"a.txt": 1, "b.txt": 2, "copy.txt": 2}.items():
        (tmp_path / "box" / name).write_text(text(number))
    options = {"index": tmp_path / "box.lsh", "output": tmp_path / "kept.jsonl", "mirror": True}
    assert lshindex.dedup(lshindex.read(tmp_path / "box"), **options).kept == ["a.txt", "b.txt"]
    (tmp_path / "box" / "a.txt").rename(tmp_path / "box" / "renamed.txt")
    (tmp_path / "box" / "b.txt").unlink()
    assert lshindex.dedup(lshindex.read(tmp_path / "box"), **options).kept == ["copy.txt", "renamed.txt"]
    assert list(lshindex.read(tmp_path / "kept.jsonl").keys()) == list(Index(tmp_path / "box.lsh"))


@given(st.lists(st.dictionaries(st.integers(0, 5), st.integers(0, 3), min_size=1), max_size=4), st.booleans())
def test_after_dedup_the_index_holds_exactly_the_kept_records(batches, within):
    with Index(exact=True) as index:
        for batch in batches:
            options = {"index": index, "against": [block(0)], "within": within, "mirror": True}
            result = lshindex.dedup(map(block, batch.values()), keys=list(batch), **options)
            assert list(index) == sorted(result.kept)
            assert all(key in [match.key for match in index.query(block(batch[key]))] for key in index)
            assert {batch[key] for key in index} == set(batch.values()) - {0}
            assert all(each.kept in result.kept for each in result.duplicates if each.source != "against")


def test_dedup_needs_an_index_to_mirror():
    with pytest.raises(UsageError, match=r"none is named. Give index="):
        lshindex.dedup([{1}], mirror=True)
