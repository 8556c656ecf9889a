"""A new process: its first query with the kernels cached, and its first dedup with none."""

import sys
import tempfile
from argparse import Namespace
from pathlib import Path

from benchmarks.report import print_table, verdict
from benchmarks.speed.process import COMMANDS, copy_head
from benchmarks.speed.querying import read_corpus
from benchmarks.timing import in_turns, run_process
from lshindex import Index

ONE_KERNEL = """
import numba, numpy

@numba.njit(cache=True)
def first(values):
    return values[0] + 1

first(numpy.zeros(1))
"""
ONE_QUERY = "import sys, lshindex; lshindex.Index(sys.argv[1]).query('static int probe(void)', threshold=0.8)"


def run(options: Namespace) -> None:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        (folder / "one_kernel.py").write_text(ONE_KERNEL)
        with Index(folder / "index") as index:
            index.add_many(*read_corpus(options.corpus, 100_000))
        times = in_turns(
            11,
            {
                "Import numba, and call one cached kernel": lambda: run_process(
                    [sys.executable, folder / "one_kernel.py"]
                ),
                "Open an index, and query it": lambda: run_process([sys.executable, "-c", ONE_QUERY, folder / "index"]),
            },
        )
        floor, ours = times.values()
        command = [*COMMANDS["lshindex"], copy_head(options.corpus, 5000, folder / "head.jsonl")]
        cold = times["dedup, compiling its kernels"] = run_process(command, NUMBA_CACHE_DIR=name).wall_seconds
    print_table("A new process", ["", "Seconds"], [[case, f"{time:.2f}"] for case, time in times.items()])
    print(
        f"The first query takes {ours / floor:.2f} times the floor (target 1.5: {verdict(ours <= 1.5 * floor)}); ",
        end="",
    )
    print(f"compiling takes {cold:.0f} s (target 20: {verdict(cold < 20)}).")
