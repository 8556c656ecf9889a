"""Damaged files. Each is opened in a child process, so that a crash is a failure and not the end of the run."""

import contextlib
import os
import random
import shutil
import struct

import lmdb
import pytest

from lshindex import DamagedIndexError, Index, LshIndexError
from lshindex.index import internals
from lshindex.store import encoding, manifest
from lshindex.store.segment import TABLE_NAMES, arrays_in, layout_of
from tests.store.runs import manifest_of
from tests.store.sample import assert_holds, block, fill, in_child

pytestmark = pytest.mark.slow


def answers(index):
    fields = [index.info()["fields"], *map(index.fields, index)]
    return list(index), index.query(range(5, 400), k=50), index.similar(7), list(index.pairs(0.01)), 3 in index, fields


@pytest.fixture
def closed(index, path):
    """The index's answers, once it has several segments, removed rows and free pages."""
    fill(index, range(20, 150))
    for key in range(140, 155):
        index.add(key, block(key), fields={"title": str(key)})
    expected = answers(index)
    index.check()
    index.close()
    return expected


def outcome(path, expected):
    """What a user who opens, checks and then uses an index is told."""
    try:
        with Index(path) as index:
            index.check()
            found = answers(index)
            index.add("more", [1])
    except LshIndexError as error:
        assert path.name in str(error)
        return "refused"
    return "intact" if found == expected else "wrong"


def damaged_copies(path, tmp_path, versions):
    for data in versions:
        shutil.rmtree(tmp_path / "copy", ignore_errors=True)
        shutil.copytree(path, tmp_path / "copy")
        (tmp_path / "copy" / "data.mdb").write_bytes(data)
        yield tmp_path / "copy"


def test_a_truncated_file_is_refused(closed, path, tmp_path):
    with Index(path) as index:
        fill(index, range(200, 600))  # so that the last page is in use
    data = (path / "data.mdb").read_bytes()
    lengths = [0, 1, 100, 4096, 4200, 8192, 12288, len(data) // 2, len(data) - 4096, len(data) - 1]
    for copy in damaged_copies(path, tmp_path, (data[:length] for length in lengths)):
        with pytest.raises(DamagedIndexError):
            in_child(Index, copy)


def test_a_file_that_lacks_only_free_pages_is_sound(index, path, page_size):
    """LMDB leaves such a file if a commit takes new pages at the end, and frees them again."""
    fill(index, range(20, 1000))
    index.remove_many(range(20, 1000))
    for _ in range(5):  # these move the trees' own pages away from the end
        fill(index, [0])
    index.close()
    os.truncate(path / "data.mdb", (path / "data.mdb").stat().st_size - 2 * page_size)

    def use():
        with Index(path) as reopened:
            assert_holds(reopened, range(20))
            fill(reopened, range(20, 2000))
            assert_holds(reopened, range(2000))

    in_child(use)


def test_check_notices_a_truncation_of_an_open_index(index, path):
    def truncate():
        len(index)
        with open(path / "data.mdb", "r+b") as file:
            file.truncate(8192)
        index.check(progress=True)

    with pytest.raises(DamagedIndexError):
        in_child(truncate)


@pytest.mark.parametrize("start, length", [(0, 4096), (8, 8), (16, 16), (16, 120), (3900, 196), (4000, 40)])
@pytest.mark.parametrize("filling", ["zeros", "ones", "noise"])
def test_an_overwritten_page_is_refused_or_does_no_harm(closed, path, tmp_path, filling, start, length):
    data, rng = (path / "data.mdb").read_bytes(), random.Random(0)

    def overwritten(at):
        junk = {"zeros": bytes(length), "ones": b"\xff" * length, "noise": rng.randbytes(length)}[filling]
        return data[:at] + junk + data[at + length :]

    copies = damaged_copies(path, tmp_path, map(overwritten, range(start, len(data), 4096)))
    outcomes = in_child(lambda: [outcome(copy, closed) for copy in copies])
    assert "refused" in outcomes
    assert "wrong" not in outcomes


def rewrite_first_segment(path, change, reseal):
    """Change a segment's arrays. With `reseal`, its checksum is made to agree, as after a bug of ours."""
    with lmdb.open(str(path), map_size=1 << 30) as env, env.begin(write=True) as txn:
        stored = encoding.decode(txn.get)
        (first,), key = stored.runs[0].members, encoding.segment_key(stored.runs[0].members[0])
        data = bytearray(txn.get(key))
        change(arrays_in(data, layout_of(encoding.read_settings(txn.get, ""), first)))
        txn.put(key, data)
        if reseal:
            run = stored.runs[0].with_members((first._replace(checksum=manifest.checksum(data)),))
            txn.put(b"manifest", encoding.encode(stored._replace(runs=(run, *stored.runs[1:]))))


SECTIONS = ["registers", "sizes", "fingerprints", "key_starts", "key_data", "starts", "elements", *TABLE_NAMES]


@pytest.mark.parametrize("section", SECTIONS)
@pytest.mark.parametrize("reseal", [False, True])
def test_junk_in_a_segment_crashes_no_query_and_fails_check(closed, path, section, reseal):
    def spoil(arrays):
        arrays[section].view("u1").flat = list(random.Random(0).randbytes(arrays[section].nbytes))

    def use():
        with Index(path) as index:
            uses = [lambda: list(index), lambda: index.query(range(400), k=9), lambda: index.similar(7, recall=1)]
            for action in [*uses, lambda: index.compare(1, 2), lambda: index.extend(3, [1])][: 3 if reseal else 5]:
                try:
                    action()
                except LshIndexError:
                    continue
            index.check()

    rewrite_first_segment(path, spoil, reseal)
    with pytest.raises(DamagedIndexError):
        in_child(use)


def rows_of(index):
    return internals(index).handle.environment.read(lambda snapshot: list(snapshot.live_parts()))


def test_any_wrong_byte_in_the_fields_crashes_nothing_and_fails_check(path, tmp_path):
    """The checksum is made to agree, as after a bug of ours."""
    with Index(path, exact=True) as index:
        index.add_many(range(3), [[1]] * 3, fields=[{"a": "é", "b": None}, {"a": "x"}, {}])
        size = manifest_of(index).runs[0].members[0].field_bytes

    def with_wrong_byte(copy, at):
        def spoil(arrays):
            arrays["fields"][at] ^= 0x81

        rewrite_first_segment(copy, spoil, reseal=True)
        with Index(copy) as index:
            for action in (lambda: list(map(index.fields, index)), lambda: rows_of(index)):
                with contextlib.suppress(DamagedIndexError):
                    action()
            with pytest.raises(DamagedIndexError, match="field"):
                index.check()

    copies = damaged_copies(path, tmp_path, [(path / "data.mdb").read_bytes()] * size)
    assert in_child(lambda: len([with_wrong_byte(copy, at) for at, copy in enumerate(copies)])) == size > 100


@pytest.mark.parametrize("listed", [None, b"junk", encoding.seal(b"[1]"), encoding.seal(b'{"title": [3]}')])
def test_a_wrong_list_of_fields_is_found(closed, path, listed):
    with lmdb.open(str(path)) as env, env.begin(write=True) as txn:
        txn.put(b"fields", listed) if listed else txn.delete(b"fields")
    with pytest.raises(DamagedIndexError, match="field"), Index(path) as index:
        index.check()


def test_damage_is_not_copied_under_a_new_checksum(closed, path, tmp_path):
    rewrite_first_segment(path, lambda arrays: arrays["registers"].fill(9), reseal=False)
    with Index(path) as index, Index(exact=True) as other:
        for action in (index.compact, lambda: index.backup(tmp_path / "copy"), lambda: other.merge(index)):
            with pytest.raises(DamagedIndexError, match=r"index\.lsh is damaged.*checksum"):
                action()


def test_a_newer_format_is_refused_by_name(closed, path):
    with lmdb.open(str(path)) as env, env.begin(write=True) as txn:
        txn.put(b"format", b"lshindex 4")
    with pytest.raises(LshIndexError, match=r"format 4.*Upgrade"):
        Index(path)


def test_another_programs_database_is_left_alone(path):
    with lmdb.open(str(path), lib_version=0) as env, env.begin(write=True) as txn:
        txn.put(b"theirs", struct.pack("i", 1))
    before = (path / "data.mdb").read_bytes()
    with pytest.raises(LshIndexError, match="another program"):
        Index(path)
    assert (path / "data.mdb").read_bytes() == before


def test_a_missing_data_file_is_not_taken_for_a_new_index(closed, path):
    (path / "data.mdb").unlink()
    with pytest.raises(DamagedIndexError, match="missing"):
        Index(path)
