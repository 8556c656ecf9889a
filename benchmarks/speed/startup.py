"""A new process: its first query with the kernels cached, and its first dedup with none."""

import sys
import tempfile
from argparse import Namespace
from pathlib import Path

from benchmarks.report import print_table, verdict
from benchmarks.speed.process import COMMANDS, copy_head
from benchmarks.speed.querying import read_corpus
from benchmarks.timing import Usage, in_turns, run_process
from lshindex import Index

ONE_KERNEL = """
import numba, numpy

@numba.njit(cache=True)
def first(values):
    return values[0] + 1

first(numpy.zeros(1))
"""
ONE_QUERY = "import sys, lshindex; lshindex.Index(sys.argv[1]).query('static int probe(void)', threshold=0.8)"
WITHOUT_SUBKERNELS = """
from lshindex.compiled import subkernels
subkernels._NEWEST_KNOWN_NUMBA = (0, 0)
import lshindex.cli
raise SystemExit(lshindex.cli.run())
"""


def first_dedups(corpus: Path) -> dict[str, Usage]:
    """A dedup with no kernels cached, and what it would cost without each of the two shortcuts in compiling."""
    alone = [corpus, "--workers", "1"]
    commands = {
        "As it is": [*COMMANDS["lshindex"], corpus],
        "With no second process": [*COMMANDS["lshindex"], *alone],
        "With none, and machine code for every function": [sys.executable, "-c", WITHOUT_SUBKERNELS, "dedup", *alone],
    }
    usages = {}
    for case, command in commands.items():
        with tempfile.TemporaryDirectory() as cache:
            usages[case] = run_process(command, NUMBA_CACHE_DIR=cache)
    return usages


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
        first = first_dedups(copy_head(options.corpus, 5000, folder / "head.jsonl"))
    print_table("A new process", ["", "Seconds"], [[case, f"{time:.2f}"] for case, time in times.items()])
    rows = [[case, f"{usage.wall_seconds:.1f}", f"{usage.cpu_seconds:.1f}"] for case, usage in first.items()]
    print_table("A machine's first dedup", ["", "Seconds", "CPU seconds"], rows)
    cold = first["As it is"].wall_seconds
    print(
        f"The first query takes {ours / floor:.2f} times the floor (target 1.5: {verdict(ours <= 1.5 * floor)}); ",
        end="",
    )
    print(f"compiling takes {cold:.0f} s (target 20: {verdict(cold < 20)}).")
