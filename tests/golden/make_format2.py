"""What made the golden files of format 2. It writes only those that are absent, since they stand for users' indexes.

python -m tests.golden.make_format2
"""

import gzip
import json
import tempfile
from pathlib import Path

from lshindex import Index
from tests.golden.inputs import EVERY_KIND, GOLDEN, KINDS, answers, fill
from tests.store.runs import tiny_runs

MERGED_SO_FAR = 3
"""Slices. That is some of those of the bands, so a search needs both the new table and the old ones."""


def fill_runs(index):
    """Leave a merge under way, a run with a gone member and a removed row, and the small segments of `fill`."""

    def add(first):
        keys = range(first, first + 5)
        index.add_many(keys, [range(key % 100, key % 100 + key // 100 + 3) for key in keys])

    with tiny_runs(rows_a_segment=8, slice_bucket_bits=4):
        with index.transaction():
            for first in range(100, 125, 5):
                add(first)
            index.remove(101)
        index.remove_many(range(105, 110))
        for first in range(200, 220, 5):
            add(first)
    with tiny_runs(rows_a_segment=128, slice_bucket_bits=4):
        index.remove(200)
        with index.transaction():
            fill(index)


def answers_with_runs(index):
    """Also the answers that need the tables of each run."""
    probes = [range(start, start + 5) for start in range(1, 24, 4)]
    return answers(index) | {
        "near": index.query_many(probes, threshold=0.7),
        "similar": [index.similar(key, k=2) for key in (100, 124, 201, 219)],
        "containing": index.query([17], threshold=1, measure="containment") if index.info()["exact"] else None,
    }


def golden_fields():
    """Dense and sparse columns of every kind, one that holds several kinds, and one whose only text is empty."""
    mixed = [*EVERY_KIND.values(), "", "Lodz", -0.0, 0.0, -2.5, 7, False]
    records = {key: {"mixed": value, "year": 2020 + key % 3} for key, value in enumerate(mixed)}
    return records | {20: EVERY_KIND, 21: {}, 22: {"blank": ""}, "single": EVERY_KIND}


def fill_fields(index):
    """Leave fields in a run, in a small segment, and in a removed row."""
    records = golden_fields()
    single = records.pop("single")
    with tiny_runs(rows_a_segment=32, slice_bucket_bits=4):
        index.add_many([*records, 30], [[key] for key in (*records, 30)], fields=[*records.values(), {"gone": 1}])
        index.remove(30)
    index.add("single", [1], fields=single)


def main():
    if not (data := GOLDEN / "format2-fields.mdb.gz").exists():
        with tempfile.TemporaryDirectory() as folder, Index(folder, exact=True) as index:
            fill_fields(index)
            data.write_bytes(gzip.compress(Path(folder, "data.mdb").read_bytes(), mtime=0))
    for kind, settings in KINDS.items():
        data, known = GOLDEN / f"format2-{kind}.mdb.gz", GOLDEN / f"format2-{kind}.json"
        if not data.exists():
            with tempfile.TemporaryDirectory() as folder, Index(folder, **settings) as index:
                fill_runs(index)
                known.write_text(json.dumps(answers_with_runs(index)) + "\n")
                data.write_bytes(gzip.compress(Path(folder, "data.mdb").read_bytes(), mtime=0))


if __name__ == "__main__":
    main()
