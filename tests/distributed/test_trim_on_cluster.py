"""On a cluster, `trim` gives the result of one machine."""

import json
import random

import dask.dataframe as dd
import pandas as pd
import pytest

import lshindex
from lshindex import trim
from lshindex.files import dataset
from lshindex.jobs.trim import spread

pytestmark = pytest.mark.slow


@pytest.fixture
def frame(monkeypatch):
    monkeypatch.setattr(spread, "TASK_BYTES", 100_000)
    rng = random.Random(0)

    def text(most):
        return "".join(rng.choice("abcdéfgh") + rng.choice("  \n") for _ in range(rng.randrange(most)))

    return pd.DataFrame([{"id": f"d{n}", "title": text(9), "text": text(60)} for n in range(1200)])


def test_files_and_their_shards(client, frame, tmp_path, monkeypatch):
    monkeypatch.setattr(dataset, "PART_BYTES", 30_000)
    paths = [tmp_path / name for name in ("a.jsonl", "b.jsonl", "c.jsonl.gz")]
    for path, rows in zip(paths, (frame[:800], frame[:0], frame[800:]), strict=True):
        rows.to_json(path, orient="records", lines=True)
    records, options = (
        lshindex.read(paths, text=["title", "text"]),
        {"min_words": 6, "against": list(frame.text[-9:])},
    )
    here = trim(records, output=tmp_path / "here.jsonl", **options)
    there = trim(records, output=tmp_path / "shards", report=tmp_path / "report.html", scheduler=client, **options)
    assert {cut.source for cut in here.cuts} == {"input", "against"}
    assert there.cuts == here.cuts
    assert list(there.texts()) == list(here.texts())
    written = [(tmp_path / "here.jsonl").read_text().splitlines(), lshindex.read(tmp_path / "shards", text="title")]
    assert len(list((tmp_path / "shards").glob("*.jsonl*"))) > 3
    assert list(written[1].items()) == [(each["id"], each["title"]) for each in map(json.loads, written[0])]
    trim(records, output=tmp_path / "there.jsonl", scheduler=client, **options)
    assert (tmp_path / "there.jsonl").read_bytes() == (tmp_path / "here.jsonl").read_bytes()


@pytest.mark.parametrize("keyed", [False, True])
def test_a_dask_frame(client, frame, keyed):
    collection = dd.from_pandas(frame, npartitions=4)
    here = trim(frame.text, keys=frame.id if keyed else None, min_words=6)
    there = trim(collection if keyed else collection.text, min_words=6, scheduler=client)
    assert there.cuts == here.cuts
    assert list(there.texts()) == list(here.texts())
