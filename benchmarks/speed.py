"""Time a whole process, from a JSON Lines file to its duplicates: lshindex beside gaoya.

python -m benchmarks.speed kernel.jsonl [--limit 100000] [--repeats 3]
"""

import argparse
import os
import subprocess
import sys
import sysconfig
import tempfile
import time
from itertools import islice
from pathlib import Path
from typing import NamedTuple

from benchmarks.report import print_table, verdict

# Each takes FILE -t THRESHOLD --duplicates OUT, and writes one line a dropped document.
COMMANDS = {
    "lshindex": [str(Path(sysconfig.get_path("scripts"), "lshindex")), "dedup"],
    "gaoya": [sys.executable, "-m", "benchmarks.peers.gaoya"],
}
TARGET_SPEEDUP = 3
WARM_UP_DOCUMENTS = 20_000
MAXRSS_UNIT = 1 if sys.platform == "darwin" else 1024


class Run(NamedTuple):
    wall_seconds: float
    cpu_seconds: float
    peak_bytes: int
    dropped: int


def count_lines(path: Path) -> int:
    with path.open("rb") as lines:
        return sum(1 for _ in lines)


def copy_head(corpus: Path, count: int, copy: Path) -> Path:
    with corpus.open("rb") as lines, copy.open("wb") as output:
        output.writelines(islice(lines, count))
    return copy


def run(tool: str, corpus: Path, threshold: float) -> Run:
    """Run one tool in a process of its own, and take the operating system's account of it."""
    with tempfile.TemporaryDirectory() as folder, tempfile.TemporaryFile() as messages:
        duplicates = Path(folder, "duplicates.jsonl")
        command = [*COMMANDS[tool], str(corpus), "-t", str(threshold), "--duplicates", str(duplicates)]
        start = time.perf_counter()
        process = subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=messages)
        # Unlike getrusage, wait4 gives the peak of this child alone.
        _, status, usage = os.wait4(process.pid, 0)
        wall_seconds = time.perf_counter() - start
        process.returncode = os.waitstatus_to_exitcode(status)
        if process.returncode:
            messages.seek(0)
            sys.exit(f"{tool} ended with status {process.returncode}:\n{messages.read().decode()}")
        cpu_seconds = usage.ru_utime + usage.ru_stime
        return Run(wall_seconds, cpu_seconds, usage.ru_maxrss * MAXRSS_UNIT, count_lines(duplicates))


def report(title: str, runs: dict[str, list[Run]]) -> None:
    """Print each tool's run of median wall time, and the ratios between them."""
    medians = {tool: sorted(each)[len(each) // 2] for tool, each in runs.items()}
    rows = [
        [
            tool,
            f"{median.wall_seconds:.2f}",
            f"{min(runs[tool]).wall_seconds:.2f} to {max(runs[tool]).wall_seconds:.2f}",
            f"{median.cpu_seconds:.2f}",
            f"{median.peak_bytes / 1e6:,.0f}",
            f"{median.dropped:,}",
        ]
        for tool, median in medians.items()
    ]
    print_table(title, ["Tool", "Wall, s", "Range, s", "CPU, s", "Peak memory, MB", "Dropped"], rows)
    ours = medians.pop("lshindex", None)
    if ours and medians:
        name, peer = min(medians.items(), key=lambda entry: entry[1].wall_seconds)
        speedup = peer.wall_seconds / ours.wall_seconds
        print(
            f"\nlshindex runs at {speedup:.2f} times the speed of {name}"
            f" (target {TARGET_SPEEDUP}: {verdict(speedup >= TARGET_SPEEDUP)}),"
            f" in {ours.peak_bytes / peer.peak_bytes:.2f} times its peak memory."
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("corpus", type=Path, help="uncompressed JSON Lines, from benchmarks.kernel_corpus")
    parser.add_argument("-t", "--threshold", type=float, default=0.8)
    parser.add_argument("--limit", type=int, help="use only the first LIMIT documents")
    parser.add_argument("--repeats", type=int, default=3, help="timed runs of each tool (default: 3)")
    parser.add_argument("--tools", nargs="+", choices=COMMANDS, default=list(COMMANDS))
    arguments = parser.parse_args()
    if not arguments.corpus.is_file():
        parser.error(f"{arguments.corpus} is not a file; build it with python -m benchmarks.kernel_corpus")
    if arguments.repeats < 1 or (arguments.limit is not None and arguments.limit < 1):
        parser.error("--limit and --repeats must be 1 or more")

    with tempfile.TemporaryDirectory() as folder:
        corpus = arguments.corpus
        if arguments.limit:
            corpus = copy_head(corpus, arguments.limit, Path(folder, "part.jsonl"))
        # Counting also brings the file into the page cache, so that the first tool does not pay for the disk.
        documents = count_lines(corpus)
        # An untimed run fills numba's cache of compiled kernels.
        warm_up = copy_head(corpus, WARM_UP_DOCUMENTS, Path(folder, "warm-up.jsonl"))
        runs: dict[str, list[Run]] = {tool: [] for tool in arguments.tools}
        for tool in runs:
            run(tool, warm_up, arguments.threshold)
        # Taking turns spreads a change in the machine's load over all the tools.
        for _ in range(arguments.repeats):
            for tool, each in runs.items():
                each.append(run(tool, corpus, arguments.threshold))
        size = f"{documents:,} documents, {corpus.stat().st_size / 1e6:,.0f} MB"
    report(f"{size}, threshold {arguments.threshold}, {os.cpu_count()} CPUs", runs)


if __name__ == "__main__":
    main()
