"""Place names against other place names, as a whole process from files to a file."""

import random
import tempfile
from argparse import Namespace
from collections.abc import Sequence
from pathlib import Path

from benchmarks.datasets import place_names
from benchmarks.linking.tools import OURS, string_grouper, write_csv
from benchmarks.report import print_table, verdict
from benchmarks.timing import Usage, median_usage, run_process

LEFT_ROWS, TARGET = 100_000, 3
TOP_TEN = {f"Top 10, from {threshold}": ["-k", 10, "-t", threshold] for threshold in (0, 0.3)}
QUESTIONS = TOP_TEN | {"Each record once, from 0.3": []}


def write_tables(folder: Path, share: float) -> list[Path]:
    """Cut the names at random in two, and write that share of each part."""
    names = list(enumerate(place_names()))
    random.Random(0).shuffle(names)
    sides = {"left": names[:LEFT_ROWS], "right": names[LEFT_ROWS:]}
    return [
        write_csv(folder / f"{side}-{share}.csv", ["id", "name"], rows[: round(share * len(rows))])
        for side, rows in sides.items()
    ]


def link(tool: Sequence[str], tables: list[Path], question: Sequence[object]) -> Usage:
    return run_process([*tool, *tables, "--text", "name", *question, "-o", tables[0].with_name("out.csv")])


def cell(usage: Usage) -> str:
    return f"{usage.wall_seconds:.1f} s, {usage.peak_bytes / 1e6:,.0f} MB"


def beside_peer(options: Namespace) -> None:
    tools, rows = {"lshindex": OURS, "string_grouper": string_grouper(options.peer)}, []
    with tempfile.TemporaryDirectory() as folder:
        link(OURS, write_tables(Path(folder), 0.01), ["-k", 10])  # compiles
        tables = write_tables(Path(folder), 1)
        for name, question in TOP_TEN.items():
            ours = median_usage([link(OURS, tables, question) for _ in range(options.repeats)])
            theirs = link(tools["string_grouper"], tables, question)  # a long run is less noisy
            ratio = theirs.wall_seconds / ours.wall_seconds
            met = ratio >= TARGET and ours.peak_bytes < theirs.peak_bytes
            rows.append([name, cell(ours), cell(theirs), f"{ratio:.2f} ({verdict(met)})"])
    print_table(f"{LEFT_ROWS:,} place names against the rest", ["", *tools, "Times as fast"], rows)


def growth(options: Namespace) -> None:
    shares = {"A hundredth": 0.01, "A tenth": 0.1, "All": 1}
    with tempfile.TemporaryDirectory() as folder:
        sizes = [write_tables(Path(folder), share) for share in shares.values()]
        rows = []
        for name, question in QUESTIONS.items():
            runs = ([link(OURS, tables, question) for _ in range(options.repeats)] for tables in sizes)
            rows.append([name, *(cell(median_usage(each)) for each in runs)])
    print_table("A share of the names on both sides", ["", *shares], rows)
