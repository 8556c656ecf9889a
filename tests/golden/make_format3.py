"""What made the golden files of format 3. It writes only those that are absent, since they stand for users' indexes.

python -m tests.golden.make_format3
"""

import gzip
import json
import tempfile
from pathlib import Path

from lshindex import Index
from tests.golden.inputs import GOLDEN
from tests.golden.make_format2 import answers_with_runs, fill_runs

KINDS = {
    "loose": {"shingles": "char:3+loose+symbols"},
    "idf": {"shingles": "name", "idf": True},
}
NAMES = [
    "Vexa Ltd",
    "Pomm Ltd",
    "VEXA KX-TS108",
    "한솔문구",
    "한술문구 Ltd",
    "کیک یزدی ١٢٣",
    "ガス 東京都 Ltd",
    "?!",
    "",
]


def fill_names(index):
    """With `idf`, the weights come from the first batch, and everything else counts as a change since."""
    index.add_many([f"name {number}" for number in range(len(NAMES))], NAMES, fields=[{"n": 1}] * len(NAMES))
    fill_runs(index)


def answers_with_names(index):
    found = index.query_many(["vexa ltd", "한솔문구", "كيك يزدي 123", "がす"], k=3, measure="cosine")
    facts = {name: index.info().get(name) for name in ("format", "weights_learnt_from", "changed_since_weights")}
    return answers_with_runs(index) | {"names": found} | facts


def main():
    for kind, settings in KINDS.items():
        data, known = GOLDEN / f"format3-{kind}.mdb.gz", GOLDEN / f"format3-{kind}.json"
        if not data.exists():
            with tempfile.TemporaryDirectory() as folder, Index(folder, **settings) as index:
                fill_names(index)
                known.write_text(json.dumps(answers_with_names(index)) + "\n")
                data.write_bytes(gzip.compress(Path(folder, "data.mdb").read_bytes(), mtime=0))


if __name__ == "__main__":
    main()
