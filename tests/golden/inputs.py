"""What the golden files were made from."""

import datetime as dt
import gzip
import hashlib
from pathlib import Path

import numpy as np

from lshindex.ingest.sketcher import Sketcher
from lshindex.settings import Settings

GOLDEN = Path(__file__).parent
STORY = "Heavy showers continued throughout the week in the cocoa zone, ending the drought since early January"
ITEMS = {
    "story": STORY,
    "clé": STORY.upper() + " at last",
    "scripts": "Straße İstanbul ﬁn e\u0301 今天上午我们一起去 ภาษาไทย \ud800\0 " + "long" * 40,
    "symbols": " !!! ??? ",
    "": "",
    7: range(10),
    "7": range(100),
    -(2**70): range(50, 1000),
    2**70: range(20_000),
    0: [-1, 2**63, 2**64, b"bytes", "text", (1, ("a", b"b"))],
}
WEIGHTS = {"light": {1: 1e-6, 2: 3e-6}, "heavy": {1: 1e9, "text": 0.5, 3: 7}}
KINDS = {
    "sketches": {"shingles": "char:3", "registers": 100, "seed": 9},
    "exact": {"exact": True},
    "weighted": {"exact": True, "weighted": True, "registers": 64},
}


def unpack(name, folder):
    """Make an index of a golden file, and return its folder."""
    folder.mkdir(exist_ok=True)
    (folder / "data.mdb").write_bytes(gzip.decompress((GOLDEN / f"{name}.mdb.gz").read_bytes()))
    return folder


def sketch_digests():
    """For each kind of index and each item: its first registers, and a digest of all that is stored of it."""
    digests = {}
    for kind, chosen in KINDS.items():
        sketcher = Sketcher(Settings(**chosen))
        for key, item in (ITEMS | (WEIGHTS if kind == "weighted" else {})).items():
            sets = sketcher.sketch_one(item)
            stored = b"".join(array.tobytes() for array in sets._replace(elements=np.sort(sets.elements)))
            digests[f"{kind} {key!r}"] = f"{sets.registers[0, :4].tolist()} {hashlib.sha256(stored).hexdigest()[:16]}"
    return digests


def fill(index):
    """Leave several segments, a removed row and an extended set."""
    small = {key: item for key, item in ITEMS.items() if key != 2**70}
    index.add_many([*small, "gone"], [*small.values(), STORY])
    index.remove("gone")
    index.add(2**70, range(60, 400))
    index.extend(7, range(40))
    if index.info()["weighted"]:
        index.add_many(WEIGHTS, WEIGHTS.values())


def answers(index):
    found = [index.query(item, k=3) for item in (STORY, range(90), ITEMS["scripts"], ITEMS[0])]
    return {"keys": list(index), "queries": found, "pairs": list(index.pairs(0.3))}


EVERY_KIND = {
    "null": None,
    "boolean": True,
    "integer": -(2**63),
    "float": -1.5,
    "date": dt.date(1969, 12, 31),
    "datetime": dt.datetime(2020, 2, 29, 23, 59, 59, 999_999),
    "zoned datetime": dt.datetime(2020, 1, 1, tzinfo=dt.UTC),
    "time": dt.time(12, 30),
    "text": "Łódź",
}
"""A field of each kind, under the kind's name."""
