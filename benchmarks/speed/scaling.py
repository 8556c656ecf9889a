"""The same process on one thread and on two, and on a tenth of the corpus."""

import tempfile
from argparse import Namespace
from pathlib import Path

import numpy as np

from benchmarks.report import print_table, verdict
from benchmarks.speed.process import copy_head, count_lines, dedup
from benchmarks.speed.querying import read_corpus
from benchmarks.timing import in_turns, median_usage
from lshindex import dedup as dedup_in_python
from lshindex.ingest.sketcher import Sketcher
from lshindex.settings import Settings
from lshindex.sketches.setsketch_insert import insert_sets, space_length
from lshindex.threads import all_at_once


def machine_gain() -> float:
    """What a second thread gains where nothing is serial or shared."""
    sketcher, hashes = Sketcher(Settings()), np.random.default_rng(0).integers(1, 1 << 64, 100_000, np.uint64)

    def sketch(_: int) -> None:
        starts, registers, space = np.arange(0, 100_001, 100), np.empty((1000, 256), np.uint16), space_length(256)
        for _ in range(300):
            insert_sets(hashes, starts, sketcher.shape, registers, np.empty(space, np.int64))

    one, two = in_turns(9, {str(n): lambda n=n: all_at_once(sketch, [0, 1], n) for n in (1, 2)}).values()
    return one / two


def run(options: Namespace) -> None:
    with tempfile.TemporaryDirectory() as name:
        count, out = count_lines(options.corpus), Path(name, "out.jsonl")
        tenth = copy_head(options.corpus, count // 10, Path(name, "tenth.jsonl"))
        cases = {
            "A tenth, 2 threads": (tenth, 2),
            "All, 2 threads": (options.corpus, 2),
            "All, 1 thread": (options.corpus, 1),
        }
        runs = [
            [dedup("lshindex", path, out, "--workers", n) for path, n in cases.values()] for _ in range(options.repeats)
        ]
    medians = list(map(median_usage, zip(*runs, strict=True)))
    rows = [
        [case, f"{usage.wall_seconds:.1f}", f"{usage.cpu_seconds:.1f}", f"{usage.peak_bytes / 1e6:.0f}"]
        for case, usage in zip(cases, medians, strict=True)
    ]
    print_table("lshindex dedup, by size and by threads", ["", "Wall, s", "CPU, s", "Peak MB"], rows)
    whole = medians[2].wall_seconds / medians[1].wall_seconds
    texts = read_corpus(options.corpus, 300_000)[1]
    one, two = in_turns(5, {str(n): lambda n=n: dedup_in_python(texts, workers=n) for n in (1, 2)}).values()
    print(f"Two threads against one (target 1.7): {whole:.2f} as a process ({verdict(whole >= 1.7)}), ", end="")
    print(f"{one / two:.2f} for dedup of 300,000 texts in Python ({verdict(one >= 1.7 * two)}).")
    print(f"One kernel alone, on data in the cache, gains {machine_gain():.2f}: that is all that the cores give.")
