"""Run `dedup` in turns with another version of lshindex, as whole processes. It needs Linux.

python -m benchmarks.speed.versus kernel.jsonl OTHER [CASE ...] [--ours OURS]

A version is the folder of a checkout, which this Python runs, or else the Python of an environment that has it.
"""

import argparse
import contextlib
import filecmp
import itertools
import os
import random
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator, Sequence
from pathlib import Path

import orjson

from benchmarks.parts import chosen_parts
from benchmarks.report import print_table
from benchmarks.speed.formats import convert
from benchmarks.speed.process import count_lines
from benchmarks.timing import Usage, median_usage, run_process

CASES = ("jsonl", "parquet", "zstd", "0.5", "copies", "twice")
"""The last two have as many documents as the corpus: a fifth of it five times, shuffled, and half of it twice."""


def write_copies(corpus: Path, times: int, shuffled: bool, path: Path) -> None:
    """Repeat an even sample of the corpus. Each copy has a word of its own, so that none is exact."""
    with corpus.open("rb") as lines:
        texts = [orjson.loads(line)["text"] for line in itertools.islice(lines, 0, None, times)]
    order = list(itertools.product(range(times), range(len(texts))))
    if shuffled:
        random.Random(0).shuffle(order)
    with path.open("wb") as output:
        for copy, row in order:
            output.write(orjson.dumps({"id": f"{row}.{copy}", "text": f"{texts[row]} copy{copy}"}) + b"\n")


def prepare(case: str, corpus: Path, folder: Path) -> list[object]:
    """Write a case's input if need be, and return the arguments of `dedup`."""
    if case in ("parquet", "zstd"):
        if not (folder / "zstd").exists():
            convert(corpus, folder / "corpus.parquet", folder / "zstd")
        return [folder / ("zstd" if case == "zstd" else "corpus.parquet")]
    if case in ("copies", "twice"):
        write_copies(corpus, 5 if case == "copies" else 2, case == "copies", folder / "copies.jsonl")
        return [folder / "copies.jsonl"]
    return [corpus, "-t", 0.5] if case == "0.5" else [corpus]


def launcher(version: Path) -> list[object]:
    """Return the command that runs a version. -P keeps the working folder from supplying the package."""
    if version.is_dir():
        return ["env", f"PYTHONPATH={version.resolve()}", sys.executable, "-P", "-m", "lshindex"]
    return ["env", "PYTHONPATH=", version, "-P", "-m", "lshindex"]


def open_files(process: int, folder: Path) -> Iterator[os.stat_result]:
    """Yield the status of each file in a folder that a process has open. Temporary files have no name to list."""
    with contextlib.suppress(OSError):
        for descriptor in Path(f"/proc/{process}/fd").iterdir():
            with contextlib.suppress(OSError):
                if descriptor.readlink().is_relative_to(folder):
                    yield descriptor.stat()


def peak_disk(command: Sequence[object]) -> int:
    """Run a command, and return the most bytes that it had in TMPDIR. Sampling takes time, so this is not timed."""
    peak = 0
    with tempfile.TemporaryDirectory() as name:
        environment, folder = os.environ | {"TMPDIR": name}, Path(name).resolve()
        with subprocess.Popen(list(map(str, command)), env=environment, stderr=subprocess.DEVNULL) as process:
            while process.poll() is None:
                sizes = {status.st_ino: status.st_size for status in open_files(process.pid, folder)}
                peak = max(peak, sum(sizes.values()))
                time.sleep(0.01)
    return peak


def compare(versions: Sequence[Path], arguments: list[object], folder: Path, repeats: int) -> list[str]:
    """Return the cells of one case, each with the figure of the second version in brackets."""
    outputs = [folder / f"duplicates-{number}.jsonl" for number in range(len(versions))]
    commands = [
        [*launcher(version), "dedup", *arguments, "--duplicates", output]
        for version, output in zip(versions, outputs, strict=True)
    ]
    our_disk, their_disk = map(peak_disk, commands)  # this also compiles the kernels, and caches the input
    turns: list[list[Usage]] = [list(map(run_process, commands)) for _ in range(repeats)]
    ours, theirs = map(median_usage, zip(*turns, strict=True))
    return [
        f"{ours.wall_seconds:.2f} ({theirs.wall_seconds:.2f})",
        f"{theirs.wall_seconds / ours.wall_seconds:.2f}",
        f"{ours.cpu_seconds:.1f} ({theirs.cpu_seconds:.1f})",
        f"{ours.peak_bytes / 1e6:,.0f} ({theirs.peak_bytes / 1e6:,.0f})",
        f"{our_disk / 1e6:,.0f} ({their_disk / 1e6:,.0f})",
        f"{count_lines(outputs[0]):,}",
        "yes" if filecmp.cmp(outputs[0], outputs[1], shallow=False) else "NO",
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("corpus", type=Path, help="uncompressed JSON Lines, from benchmarks.kernel_corpus")
    parser.add_argument("other", type=Path, help="the version to compare with")
    parser.add_argument("cases", nargs="*", help=f"by default, all of: {', '.join(CASES)}")
    parser.add_argument("--ours", type=Path, default=Path(__file__).parents[2], help="by default, this checkout")
    parser.add_argument("--repeats", type=int, default=3, help="timed runs of each version (default: 3)")
    options = parser.parse_args()
    rows = []
    with tempfile.TemporaryDirectory() as name:
        for case in chosen_parts(parser, options.cases, CASES):
            arguments = prepare(case, options.corpus, Path(name))
            rows.append([case, *compare([options.ours, options.other], arguments, Path(name), options.repeats)])
    header = ["", "Wall, s", "Times as fast", "CPU, s", "Peak MB", "Temporary MB", "Dropped", "Same drops"]
    print_table(f"lshindex dedup, with the figures of {options.other} in brackets", header, rows)


if __name__ == "__main__":
    main()
