"""An index is in format 3 only if its settings need that, and no write changes its format."""

import json

import lmdb
import pytest

import lshindex
from lshindex import Index
from tests import plain_reader
from tests.store.runs import tiny_runs

TEXTS = {key: f"한솔문구 {key} کیک" for key in range(40)}


def stored_header(path):
    with lmdb.open(str(path), readonly=True, lock=False) as env, env.begin() as txn:
        return txn.get(b"format"), plain_reader.unsealed(txn.get(b"settings"))


@pytest.mark.parametrize(
    ("shingles", "format"),
    [("word:5", 2), ("char:3+plain+symbols", 2), ("char:3+loose", 3), ("word:1+loose+symbols", 3)],
)
def test_every_write_keeps_the_format_that_the_settings_need(tmp_path, shingles, format):
    with tiny_runs(), Index(tmp_path / "first", shingles=shingles, exact=True) as index:
        for key, text in TEXTS.items():
            index.add(key, text, fields={"n": key})
        index.update_fields(7, {"n": 7})
        index.add_many(list(TEXTS)[1:], list(TEXTS.values())[1:], fields=[{"n": n} for n in TEXTS if n], mirror=True)
        index.backup(tmp_path / "backup")
        index.backup(tmp_path / "compacted")
        with Index(tmp_path / "merged", shingles=shingles, exact=True) as merged:
            merged.merge(index)
    with Index(tmp_path / "compacted") as index:
        index.compact()
    lshindex.recover(tmp_path / "first", tmp_path / "recovered")

    # A release that reads only format 2 reports any further key as damage.
    settings = {
        "shingles": shingles,
        "registers": 256,
        "seed": 0,
        "exact": True,
        "weighted": False,
        "base": 1.001,
        "rate": 20.0,
    }
    for name in ("first", "backup", "compacted", "merged", "recovered"):
        assert stored_header(tmp_path / name) == (b"lshindex %d" % format, json.dumps(settings).encode())
        assert len(plain_reader.live_rows(tmp_path / name)) == len(TEXTS) - 1
        with Index(tmp_path / name) as index:
            index.check()
            assert (index.info()["format"], index.fields(7)) == (format, {"n": 7})
            assert [(match.key, match.score) for match in index.query(TEXTS[7], k=1)] == [(7, 1.0)]


@pytest.mark.parametrize("mark", [b"", b"lshindex 1", b"lshindex 2"])
def test_recovery_restores_a_damaged_format_mark_from_the_settings(tmp_path, mark):
    with Index(tmp_path / "damaged", shingles="char:3+loose") as index:
        index.add_many(TEXTS, TEXTS.values())
    with lmdb.open(str(tmp_path / "damaged")) as env, env.begin(write=True) as txn:
        txn.put(b"format", mark)
    lshindex.recover(tmp_path / "damaged", tmp_path / "new")
    with Index(tmp_path / "new") as index:
        assert (index.info()["format"], len(index)) == (3, len(TEXTS))
