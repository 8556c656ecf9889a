"""Deduplication at scale.

python -m benchmarks.cluster kernel.jsonl [cluster] [speed] [resume] [spill] [-t 0.8]

cluster  On a Dask cluster whose workers have little memory. It needs Linux.
speed    The command with threads and with a local cluster, start-up included.
resume   The command with --work: afresh, once all is saved, and after a kill.
spill    Ten million documents on one machine. It needs Linux, and 10 GB in TMPDIR.
"""

import argparse
import itertools
import logging
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import dask
import numpy as np
from distributed import Client

from benchmarks.parts import chosen_parts
from benchmarks.report import print_table, verdict
from benchmarks.timing import peak_private_memory
from lshindex import dedup, read
from lshindex.distributed.cluster import local_cluster

SHARD_LINES = 8000
WORKERS = 2
SMALL_CAP, SMALL_CAP_LIMITS = 1000, {"target": 0.1, "spill": 0.7, "pause": False, "terminate": 1.0}
"""Under so many MB, most of a cap is the interpreter and its libraries, so results must spill earlier than usual."""


class LastDebugRecord(logging.Handler):
    """Catches the run's own account of its components."""

    args: Any = None

    def emit(self, record: logging.LogRecord) -> None:
        if record.levelno == logging.DEBUG:
            self.args = record.args


def write_shards(corpus: Path, folder: Path) -> list[Path]:
    with corpus.open("rb") as lines:
        for number in itertools.count():
            if not (part := b"".join(itertools.islice(lines, SHARD_LINES))):
                break
            (folder / f"{number:04}.jsonl").write_bytes(part)
    return sorted(folder.iterdir())


def worker_figures(dask_worker: Any) -> tuple[int, int]:
    peak = int(Path("/proc/self/status").read_text().partition("VmHWM:")[2].split()[0])
    return 1024 * peak, dask_worker.transfer_outgoing_bytes_total


def cluster(options: argparse.Namespace) -> None:
    log, account = logging.getLogger("lshindex"), LastDebugRecord()
    log.addHandler(account)
    log.setLevel(logging.DEBUG)
    with tempfile.TemporaryDirectory() as folder:
        files = write_shards(options.corpus, Path(folder))
        start = time.perf_counter()
        expected = dedup(read(files), threshold=options.threshold)
        alone, count = time.perf_counter() - start, len(expected.mask)
        limits = SMALL_CAP_LIMITS if options.cap < SMALL_CAP else {}
        with (
            dask.config.set({f"distributed.worker.memory.{name}": value for name, value in limits.items()}),
            local_cluster(WORKERS, memory_limit=options.cap * 10**6) as processes,
            Client(processes) as client,
        ):
            before, start = set(client.nthreads()), time.perf_counter()
            found = dedup(files, threshold=options.threshold, scheduler=client)
            seconds = time.perf_counter() - start
            peaks, sent = zip(*client.run(worker_figures).values(), strict=True)
            replaced = len(before - set(client.nthreads()))
    linked, _, largest = account.args
    rows = [
        ["Registers of the corpus, MB", f"{512 * count / 1e6:,.0f}"],
        ["Each worker's cap, MB", f"{options.cap:,}"],
        ["The greatest peak of a worker, MB", f"{max(peaks) / 1e6:,.0f}"],
        ["Workers replaced for passing the cap", str(replaced)],
        ["Seconds, on the cluster", f"{seconds:.0f}"],
        ["Seconds, on one machine", f"{alone:.0f}"],
        ["Documents that are linked to another, and so move", f"{linked / count:.1%}"],
        ["The largest component", f"{largest:,}"],
        ["Bytes sent by workers, a document", f"{sum(sent) / count:,.0f}"],
        ["The same result as on one machine", str(found.duplicates == expected.duplicates)],
    ]
    print_table(f"{count:,} documents in {len(files)} files, {WORKERS} workers, at {options.threshold}", ["", ""], rows)


def command(options: argparse.Namespace, folder: str, *more: str) -> list[str]:
    asked = [str(options.corpus), "-t", str(options.threshold), "--duplicates", f"{folder}/found.csv"]
    return [sys.executable, "-m", "lshindex", "dedup", *asked, *more]


def timed(options: argparse.Namespace, folder: str, *more: str) -> tuple[float, bytes]:
    """The seconds that the command takes, and the duplicates that it lists."""
    start = time.perf_counter()
    subprocess.run(command(options, folder, *more), check=True, capture_output=True)
    return time.perf_counter() - start, Path(folder, "found.csv").read_bytes()


def speed(options: argparse.Namespace) -> None:
    ways = {"Threads": (), "A local cluster": ("--scheduler", "local")}
    with tempfile.TemporaryDirectory() as folder:
        runs = [[timed(options, folder, *more) for more in ways.values()] for _ in range(options.repeats)]
    threads, local = (statistics.median(seconds for seconds, _ in way) for way in zip(*runs, strict=True))
    rows = [
        *([f"{name}, seconds", f"{seconds:.1f}"] for name, seconds in zip(ways, (threads, local), strict=True)),
        ["The cluster's time over that of threads", f"{local / threads:.2f}"],
        ["The same result", str(len({found for run in runs for _, found in run}) == 1)],
    ]
    print_table(f"The command at {options.threshold}, median of {options.repeats}", ["", ""], rows)


def resume(options: argparse.Namespace) -> None:
    with tempfile.TemporaryDirectory() as folder:
        work = Path(folder, "work")
        saving = ("--work", str(work))
        runs = {"Without --work": timed(options, folder), "With an empty folder": timed(options, folder, *saving)}
        runs["With everything saved"] = timed(options, folder, *saving)
        sizes = [path.stat().st_size for path in work.iterdir()]
        for path in list(work.iterdir()):
            path.unlink()
        with subprocess.Popen(command(options, folder, *saving), stderr=subprocess.DEVNULL) as process:
            while process.poll() is None and 2 * len(list(work.glob("*.sketches"))) < len(sizes):
                time.sleep(0.01)
            process.kill()
        runs["After a kill, with half saved"] = timed(options, folder, *saving)
    rows = [
        *([f"{name}, seconds", f"{seconds:.1f}"] for name, (seconds, _) in runs.items()),
        ["The folder, MB", f"{sum(sizes) / 1e6:,.0f}"],
        ["The same result", str(len({found for _, found in runs.values()}) == 1)],
    ]
    print_table(f"Resuming on one machine, at {options.threshold}", ["", ""], rows)


def documents(count: int) -> Iterator[str]:
    """Texts of 50 words, of which every tenth copies the one before it, but for its last word."""
    words, rng = np.array([f"w{number}" for number in range(50_000)], object), np.random.default_rng(0)
    for _ in range(count // 10_000):
        batch = rng.integers(0, len(words), (10_000, 50))
        batch[9::10, :-1] = batch[8::10, :-1]
        yield from map(" ".join, words[batch].tolist())


def spill(options: argparse.Namespace, count: int = 10_000_000) -> None:
    with peak_private_memory() as peak:
        start = time.perf_counter()
        dropped = len(dedup(documents(count), threshold=options.threshold).duplicates)
    print(f"\n{count:,} documents at {options.threshold}: {dropped:,} dropped of {count // 10:,} copies ", end="")
    print(f"in {time.perf_counter() - start:.0f} s, making them included, and {peak[0] / 1e6:,.0f} MB ", end="")
    print(f"of private memory (target 2,000: {verdict(peak[0] < 2e9)}).")


def main() -> None:
    parts = {"cluster": cluster, "speed": speed, "resume": resume, "spill": spill}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("corpus", type=Path)
    parser.add_argument("parts", nargs="*", help="by default, all")
    parser.add_argument("-t", "--threshold", type=float, default=0.8)
    parser.add_argument("--cap", type=int, default=470, help="each worker's memory, in MB")
    parser.add_argument("--repeats", type=int, default=3, help="of each run, for speed")
    options = parser.parse_args()
    chosen = chosen_parts(parser, options.parts, parts)
    for name in chosen:
        parts[name](options)


if __name__ == "__main__":
    main()
