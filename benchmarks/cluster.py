"""Deduplication past memory: on a Dask cluster with capped workers, and of ten million documents on one machine.

python -m benchmarks.cluster kernel.jsonl [cluster] [spill] [-t 0.8]

`spill` needs 10 GB in TMPDIR. Both need Linux.
"""

import argparse
import itertools
import logging
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import dask
import numpy as np
from distributed import Client

from benchmarks.report import print_table, verdict
from benchmarks.timing import peak_private_memory
from lshindex import dedup, read
from lshindex.distributed.cluster import local_cluster

SHARD_LINES = 8000
WORKERS = 2


class LastRecord(logging.Handler):
    """Catches the run's own account of its components."""

    args: Any = None

    def emit(self, record: logging.LogRecord) -> None:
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
    log, account = logging.getLogger("lshindex"), LastRecord()
    log.addHandler(account)
    log.setLevel(logging.DEBUG)
    with tempfile.TemporaryDirectory() as folder:
        files = write_shards(options.corpus, Path(folder))
        start = time.perf_counter()
        expected = dedup(read(files), threshold=options.threshold)
        alone, count = time.perf_counter() - start, len(expected.mask)
        # Most of so small a cap is the interpreter and its libraries, so results must spill early.
        limits = {"target": 0.1, "spill": 0.7, "pause": False, "terminate": 1.0}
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
        ["Documents that share a bucket, and so move", f"{linked / count:.1%}"],
        ["The largest component", f"{largest:,}"],
        ["Bytes sent by workers, a document", f"{sum(sent) / count:,.0f}"],
        ["The same result as on one machine", str(found.duplicates == expected.duplicates)],
    ]
    print_table(f"{count:,} documents in {len(files)} files, {WORKERS} workers, at {options.threshold}", ["", ""], rows)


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
    parts = {"cluster": cluster, "spill": spill}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("corpus", type=Path)
    parser.add_argument("parts", nargs="*", help="by default, both")
    parser.add_argument("-t", "--threshold", type=float, default=0.8)
    parser.add_argument("--cap", type=int, default=470, help="each worker's memory, in MB")
    options = parser.parse_args()
    if unknown := set(options.parts) - set(parts):
        parser.error(f"choose from {', '.join(parts)}, not {', '.join(unknown)}")
    for name in options.parts or parts:
        parts[name](options)


if __name__ == "__main__":
    main()
