"""How `dedup` grows on one giant group of copies: python -m benchmarks.giant_bucket

Each run has a process of its own and one worker, and is measured in CPU time, which other load disturbs least.
"""

import argparse
import multiprocessing
import resource
import time
from collections.abc import Iterator

from benchmarks.report import print_table, verdict
from lshindex import dedup

WORDS = 200
TARGET = 11


def copies(count: int) -> Iterator[str]:
    """One text, each time with one word changed to a new one."""
    words = [f"word{number}" for number in range(WORDS)]
    around = [(" ".join(words[:place]), " ".join(words[place + 1 :])) for place in range(WORDS)]
    for number in range(count):
        before, after = around[(37 * number + 100) % WORDS]
        yield f"{before} new{number} {after}"


def measure(count: int) -> tuple[float, float]:
    """The CPU seconds of a run, and the megabytes that it adds to the peak of a process with its kernels loaded."""
    dedup(copies(1100), workers=1)
    peak, started = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss, time.process_time()
    result = dedup(copies(count), workers=1)
    seconds = time.process_time() - started
    assert result.kept == [0]
    return seconds, (resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - peak) / 1024


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--copies", type=int, nargs="+", default=[10_000, 100_000, 1_000_000])
    parser.add_argument("--runs", type=int, default=3, help="the fastest counts")
    arguments = parser.parse_args()
    rows, earlier = [], None
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        # The sizes take turns, so that a busy spell does not fall on one of them alone.
        rounds = [[pool.apply(measure, [count]) for count in arguments.copies] for _ in range(arguments.runs)]
    for count, runs in zip(arguments.copies, zip(*rounds, strict=True), strict=True):
        (seconds, megabytes), growth = min(runs), ""
        if earlier:
            tenfold = 10 * (seconds / count) / earlier
            growth = f"{tenfold:.1f} (target {TARGET}: {verdict(tenfold <= TARGET)})"
        rows.append([f"{count:,}", f"{seconds:.2f}", growth, f"{megabytes:.0f}"])
        earlier = seconds / count
    print_table("Giant bucket", ["Copies", "CPU seconds", "Time for ten times the copies", "Added peak MB"], rows)


if __name__ == "__main__":
    main()
