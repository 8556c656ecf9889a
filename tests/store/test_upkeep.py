import math
import os
import resource
import subprocess
import sys

import numpy as np
import pytest

from lshindex import Index
from lshindex.store import builder, segment
from lshindex.store.folder import Folder
from tests.store.runs import manifest_of
from tests.store.sample import assert_holds, block, fill, in_child


@pytest.mark.slow
def test_expiry(path):
    sizes = []
    with Index(path) as index:
        for round_ in range(20):
            fill(index, range(1000 * round_, 1000 * round_ + 1000))
            previous = range(1000 * round_ - 1000, 1000 * round_)
            assert index.remove_many(previous) == (1000 if round_ else 0)
            assert not any(index.query_many(map(block, previous), k=5))
            sizes.append(index.info()["bytes"])
        assert_holds(index, range(19_000, 20_000))
    assert sizes[-1] == sizes[9]


@pytest.mark.slow
def test_single_adds_leave_few_segments():
    with Index(exact=True) as index:
        for key in range(1500):
            index.add(key, block(key))
            assert index.info()["segments"] <= 3 * (1 + math.log(key + 1, 4))
        assert_holds(index, range(1500))


@pytest.mark.slow
def test_segments_stay_within_their_limit_and_shed_removed_rows(small_segments):
    with Index(exact=True) as index:
        for start in range(0, 20_000, 500):
            fill(index, range(start, start + 500))
        rows = [entry.rows for entry in manifest_of(index).entries()]
        assert max(rows) <= segment.MAX_ROWS
        assert sum(count <= segment.SMALL * segment.MAX_ROWS for count in rows) <= 1
        assert len(manifest_of(index).runs) <= 7
        index.remove_many(range(0, 20_000, 2))
        assert index.info()["removed"] == 0
        assert_holds(index, range(1, 20_000, 2))


@pytest.mark.slow
def test_large_sets_are_merged_within_the_limit_of_a_value(monkeypatch):
    monkeypatch.setattr(segment, "MAX_BYTES", 8 << 20)
    monkeypatch.setattr(builder, "_GREATEST_VALUE", 12 << 20)
    with Index(exact=True) as index, Index(exact=True) as other:
        other.add_many(range(8), [np.arange(key, 400_000) for key in range(8)])
        index.merge(other)
        with pytest.raises(ValueError, match="too many to store"):
            index.add("huge", np.arange(2_000_000))
        assert index.compare(0, 7).only_left == 7
        assert len(index) == 8


def test_adding_the_same_batch_again_changes_no_answer(index):
    before = index.query(range(35), k=5)
    fill(index, range(20))
    assert (index.query(range(35), k=5), len(index)) == (before, 20)


def test_compact_gives_space_back(index, path):
    fill(index, range(10_000))
    index.remove_many(range(100, 10_000))
    os.chmod(path / "data.mdb", 0o640)
    before = index.info()["bytes"]
    index.compact()
    assert index.info()["bytes"] == (path / "data.mdb").stat().st_size < before / 30
    assert (path / "data.mdb").stat().st_mode & 0o777 == 0o640
    fill(index, [100])
    assert_holds(index, range(101))


def test_a_copy_that_cannot_be_finished_leaves_nothing(index, path, tmp_path):
    def without_room():
        resource.setrlimit(resource.RLIMIT_FSIZE, (12_000, resource.RLIM_INFINITY))
        with Index(path) as reopened:
            for action in (reopened.compact, lambda: reopened.backup(tmp_path / "copy")):
                with pytest.raises(OSError, match="disk may be full"):
                    action()
            assert_holds(reopened, range(20))

    index.compact()  # so that the child need not write compiled code
    assert_holds(index, range(20))
    index.close()
    in_child(without_room)
    assert {file.name for file in tmp_path.rglob("*")} == {"index.lsh", "data.mdb", "lock.mdb", "write.lock"}


def test_a_backup_replaces_nothing(index, path, tmp_path):
    (tmp_path / "notes").write_text("mine")
    for target in (path, tmp_path / "notes", tmp_path):
        with pytest.raises(OSError, match="exists already"):
            index.backup(target)
    assert_holds(index, range(20))


def test_a_backup_removes_what_a_killed_one_left_but_not_a_running_one(index, path, tmp_path, monkeypatch):
    backups, install = tmp_path / "backups", Folder.install_new
    killed = f"""
import os, lshindex.store.folder
lshindex.store.folder.Folder.install_new = lambda *_, **__: os._exit(9)
lshindex.Index({str(path)!r}).backup({str(backups / "killed")!r})
"""
    assert subprocess.run([sys.executable, "-c", killed], check=False).returncode == 9
    assert len(os.listdir(backups)) == 1
    (backups / ".lshindex-0123.partial").mkdir()  # another job's unfinished output

    def back_up_meanwhile(folder, durable):
        monkeypatch.setattr(Folder, "install_new", install)
        index.backup(backups / "inner")
        install(folder, durable)

    monkeypatch.setattr(Folder, "install_new", back_up_meanwhile)
    index.backup(backups / "outer")
    assert sorted(os.listdir(backups)) == [".lshindex-0123.partial", "inner", "outer"]
    with Index(backups / "outer") as copy:
        assert_holds(copy, range(20))


def test_compact_and_backup_are_refused_inside_a_transaction(index, tmp_path):
    with index.transaction():
        for action in (index.compact, lambda: index.backup(tmp_path / "copy")):
            with pytest.raises(ValueError, match="inside a transaction"):
                action()


def test_info_describes_the_index(index, path):
    index.remove(0)
    assert index.info() == {
        "path": str(path.resolve()),
        "format": 2,
        "shingles": "word:5",
        "registers": 256,
        "seed": 0,
        "exact": True,
        "weighted": False,
        "sets": 19,
        "removed": 1,
        "segments": 1,
        "bytes": (path / "data.mdb").stat().st_size,
        "lowest_covered_score": 0.14,
        "fields": {},
    }


@pytest.mark.parametrize("folder_mode, file_mode", [(0o700, 0o600), (0o755, 0o600), (0o750, 0o640), (0o700, 0o644)])
def test_a_copy_is_never_open_to_more_users_than_the_original(
    index, path, tmp_path, monkeypatch, folder_mode, file_mode
):
    path.chmod(folder_mode)
    (path / "data.mdb").chmod(file_mode)
    real, modes = builder.build_segment, []

    def build(*args):
        modes.extend(file.stat().st_mode & 0o777 for file in tmp_path.rglob("new.mdb"))
        return real(*args)

    monkeypatch.setattr(builder, "build_segment", build)
    index.backup(tmp_path / "copy")
    index.compact()
    assert modes == [file_mode] * 2
    assert (tmp_path / "copy").stat().st_mode & 0o777 == folder_mode
    assert (tmp_path / "copy" / "data.mdb").stat().st_mode & 0o777 == file_mode
