"""Whole processes that start with an empty cache of compiled code: a query, the help, and a small dedup.

python -m benchmarks.speed kernel.jsonl startup --python ENV/bin/python

ENV must hold gaoya and an installed wheel of lshindex. The checkout's own package is not used.
"""

import os
import sys
import tempfile
from argparse import Namespace
from collections.abc import Mapping, Sequence
from itertools import islice
from pathlib import Path

import orjson

from benchmarks.report import print_table, verdict
from benchmarks.speed.process import THRESHOLD, copy_head, count_lines
from benchmarks.timing import Usage, median_usage, run_process

STORED_TEXTS, DOCUMENTS, ROUNDS = 1_000_000, 10_000, 21
QUERY = "import sys, lshindex; assert lshindex.Index(sys.argv[1]).query(sys.argv[2], {})"
FLOOR, GAOYA = "Import numpy and lmdb", f"gaoya, on {DOCUMENTS:,} documents"
MOST_QUERY_BYTES = 60e6


def run_cold(command: Sequence[object]) -> Usage:
    """Run a command with a new, empty cache, and end the benchmark if it compiled anything."""
    with tempfile.TemporaryDirectory() as cache:
        usage = run_process(command, NUMBA_CACHE_DIR=cache, PYTHONPATH="", PYTHONDONTWRITEBYTECODE="")
        if any(path.is_file() for path in Path(cache).rglob("*")):
            sys.exit(f"{command} compiled kernels. Give --python an environment with an installed wheel.")
    return usage


def build_index(script: Path, corpus: Path, folder: Path) -> Path:
    """Store a million texts. Past the end of the corpus, its texts come again with their words in reverse."""
    index, more = folder / "index.lsh", folder / "more.jsonl"
    with corpus.open("rb") as lines, more.open("wb") as output:
        for number, line in enumerate(islice(lines, max(STORED_TEXTS - count_lines(corpus), 1))):
            text = " ".join(orjson.loads(line)["text"].split()[::-1])
            output.write(orjson.dumps({"id": f"reversed:{number}", "text": text}, option=orjson.OPT_APPEND_NEWLINE))
    run_cold([script, "add", index, corpus, more])
    return index


def evict(path: Path) -> None:
    """Drop a file from the page cache, where the system allows it.

    Resident memory counts the cached pages that a process maps. Linux maps the cached neighbours of a page along with
    it, which are up to 2 MB in a file that was just written. So a query's peak depends on what is in the cache.
    """
    if hasattr(os, "posix_fadvise"):
        with path.open("rb") as file:
            os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)


def medians_in_turns(commands: Mapping[str, Sequence[object]]) -> dict[str, Usage]:
    """Each command's median run, with the highest peak of memory of all its runs."""
    rounds = [[run_cold(command) for command in commands.values()] for _ in range(1 + ROUNDS)]
    del rounds[0]  # it wrote the .pyc files, and brought what each command reads into the page cache
    return {
        name: median_usage(usages)._replace(peak_bytes=max(usage.peak_bytes for usage in usages))
        for name, usages in zip(commands, zip(*rounds, strict=True), strict=True)
    }


def run(options: Namespace) -> None:
    script = options.python.with_name("lshindex")
    python = [options.python, "-P"]  # which keeps the current folder, and so the checkout, off the path
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        head = copy_head(options.corpus, DOCUMENTS, folder / "head.jsonl")
        texts = sorted((orjson.loads(line)["text"] for line in head.read_bytes().splitlines()), key=len)
        index = build_index(script, options.corpus, folder)
        query = [index, texts[len(texts) // 2]]
        dedup = [head, "-t", THRESHOLD, "--duplicates", folder / "duplicates.jsonl"]
        # Each case has its command, its peer, and the most that it may take as a multiple of the peer's time.
        cases = {
            FLOOR: ([*python, "-c", "import numpy, lmdb"], FLOOR, None),
            "Open the index, and query at 0.8": ([*python, "-c", QUERY.format("threshold=0.8"), *query], FLOOR, 2.5),
            "Open the index, and query the top 10": ([*python, "-c", QUERY.format("k=10"), *query], FLOOR, 2.5),
            "lshindex query": ([script, "query", "--", *query], FLOOR, None),
            "lshindex --help": ([script, "--help"], FLOOR, 3),
            GAOYA: ([options.python, "-m", "benchmarks.peers.gaoya", *dedup], GAOYA, None),
            "lshindex dedup, on the same": ([script, "dedup", *dedup], GAOYA, 1),
        }
        queries = [case for case in cases if case.startswith("Open")]
        just_written = {case: run_cold(cases[case][0]).peak_bytes for case in queries}
        evict(index / "data.mdb")
        usages = medians_in_turns({case: command for case, (command, _, _) in cases.items()})
    rows = []
    for case, (_, peer, target) in cases.items():
        wall, cpu, peak = usages[case]
        ratio = wall / usages[peer].wall_seconds
        outcome = f"{target}: {verdict(ratio <= target)}" if target else ""
        rows.append([case, f"{wall:.3f}", f"{cpu:.3f}", f"{peak / 1e6:.0f}", f"{ratio:.2f}", outcome])
    print_table("A new process", ["", "Wall, s", "CPU, s", "Peak MB", "Times its peer", "Target"], rows)
    peaks = {case: (usages[case].peak_bytes, just_written[case]) for case in queries}
    print_table(
        f"A query's peak MB, with the mapped pages of the index (target {MOST_QUERY_BYTES / 1e6:.0f})",
        ["", "Only the query's pages are cached", "The index was just written"],
        [[case, *(f"{peak / 1e6:.0f}: {verdict(peak < MOST_QUERY_BYTES)}" for peak in peaks[case])] for case in peaks],
    )
