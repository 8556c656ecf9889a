"""Where the time of a dedup goes, on one thread, beside the floor: reading the bytes and hashing them once."""

import collections
import contextlib
import tempfile
import time
from argparse import Namespace
from collections.abc import Callable
from pathlib import Path
from typing import Any
from unittest import mock

import xxhash

from benchmarks.report import print_table
from benchmarks.speed.process import copy_head
from lshindex import dedup, read
from lshindex.batches import spill
from lshindex.files.formats import jsonl
from lshindex.ingest import sketcher, texts
from lshindex.jobs.dedup import colliders
from lshindex.search.join import chains, driver

STAGES = {
    "Parse JSON": (jsonl, "scan"),
    "Fold, shingle and hash": (texts, "hash_texts"),
    "Count distinct shingles": (sketcher, "drop_repeats"),
    "Sketch": (sketcher, "insert_sets"),
    "Spill to temporary files": (spill.Spill, "append"),
    "Hash the bands": (colliders, "_hash_and_guess"),
    "Find the records that collide": (colliders._FirstPass, "find_collisions"),
    "Chain the buckets": (driver.Join, "__init__"),
    "Score and verify": (chains, "follow_chains"),
}


def floor(corpus: Path) -> float:
    start = time.process_time()
    with corpus.open("rb", buffering=0) as file:
        while block := file.read(1 << 20):
            xxhash.xxh3_64_intdigest(block)
    return time.process_time() - start


def run(options: Namespace) -> None:
    spent: dict[str, float] = collections.defaultdict(float)

    def timed(name: str, function: Callable[..., Any]) -> Callable[..., Any]:
        def call(*args: Any, **keywords: Any) -> Any:
            start = time.process_time()
            result = function(*args, **keywords)
            spent[name] += time.process_time() - start
            return result

        return call

    with tempfile.TemporaryDirectory() as folder, mock.patch.object(colliders, "LEAST_BYTES", 0):  # loads the kernels
        dedup(read(copy_head(options.corpus, 20_000, Path(folder, "head.jsonl"))))
    least = min(floor(options.corpus) for _ in range(2))
    with contextlib.ExitStack() as patches:
        for name, (owner, attribute) in STAGES.items():
            patches.enter_context(mock.patch.object(owner, attribute, timed(name, getattr(owner, attribute))))
        timed("All", dedup)(read(options.corpus), workers=1)
    spent["Read, and the rest"] = 2 * spent["All"] - sum(spent.values())
    rows = [[name, f"{spent[name]:.2f}"] for name in (*STAGES, "Read, and the rest", "All")]
    print_table("Stages of dedup", ["", "CPU, s"], [*rows, ["The floor", f"{least:.2f}"]])
