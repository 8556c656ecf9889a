"""How an index behaves as it grows to ten million sets: queries, single adds, memory, size, and reads from disk.

python -m benchmarks.growth [--exact] [--sets COUNT] [--folder FOLDER]

The sets are 50 random integers each, added in batches of 50,000. It needs Linux, and 12 GB of disk (20 if exact).
"""

import argparse
import os
import resource
import tempfile
from pathlib import Path

import numpy as np

from benchmarks.report import print_table, verdict
from benchmarks.timing import peak_private_memory, seconds
from benchmarks.updates import column, query_micros, random_sets
from lshindex import Index

BATCH, SMALLER, SINGLE_ADDS, COLD_QUERIES = 50_000, 1_000_000, 20_000, 20


def grow(index: Index, count: int) -> list[float]:
    """Fill an index, and return the time of each batch."""
    batches = ((first, column(random_sets(BATCH, first))) for first in range(0, count, BATCH))
    return [seconds(index.add_many, range(first, first + BATCH), sets) for first, sets in batches]


def cold_read_bytes(path: Path, query: np.ndarray) -> tuple[int, int]:
    """What the system reads from the disk to open an index that it has not cached, and then to answer one query."""

    def read_so_far() -> int:
        return 512 * resource.getrusage(resource.RUSAGE_SELF).ru_inblock

    for name in path.iterdir():
        with name.open("rb") as file:
            os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
    start = read_so_far()
    with Index(path, readonly=True) as index:
        opened = read_so_far()
        if not index.query(query, threshold=0.8):
            raise RuntimeError("a near copy of a stored set was not found")
        return opened - start, read_so_far() - opened


def measure(folder: Path, count: int, exact: bool) -> None:
    sizes, paths = (SMALLER, count), (folder / "smaller", folder / "larger")
    stored = np.concatenate([random_sets(BATCH, first)[:250] for first in range(0, SMALLER, BATCH)])
    with peak_private_memory() as peak, Index(paths[0], exact=exact) as smaller, Index(paths[1], exact=exact) as larger:
        indexes = [smaller, larger]
        batches = [grow(index, size) for index, size in zip(indexes, sizes, strict=True)]
        queries = query_micros(indexes, stored)
        stored_bytes = [index.info()["bytes"] / len(index) for index in indexes]
    cold = [
        np.median([cold_read_bytes(path, query[2:]) for query in stored[:: len(stored) // COLD_QUERIES]], 0)
        for path in paths
    ]
    with Index(paths[0]) as smaller, Index(paths[1]) as larger:
        sets = list(enumerate(random_sets(SINGLE_ADDS, 1)))
        singles = [[seconds(index.add, f"new {key}", each) for key, each in sets] for index in (smaller, larger)]
    figures = {
        "A query at 0.8, median µs": [f"{each:.0f}" for each in queries],
        "A batch, mean and worst s": [f"{np.mean(each):.2f}, {max(each):.2f}" for each in batches],
        "A single add, median and worst ms": [
            f"{1e3 * np.median(each):.2f}, {1e3 * max(each):.0f}" for each in singles
        ],
        "Bytes a set": [f"{each:.0f}" for each in stored_bytes],
        "Read to open it uncached, kB": [f"{each[0] / 1e3:,.0f}" for each in cold],
        "Read by the first query, kB": [f"{each[1] / 1e3:,.0f}" for each in cold],
    }
    rows = [[name, *cells] for name, cells in figures.items()]
    print_table(f"{'Exact sets' if exact else 'Sketches'}, by size", ["Sets", *(f"{size:,}" for size in sizes)], rows)
    ratio = queries[1] / queries[0]
    print(f"A query takes {ratio:.2f} times as long (target 2: {verdict(ratio <= 2)}). ", end="")
    print(f"Private memory peaks at {peak[0] / 1e6:.0f} MB (target 1,000: {verdict(peak[0] < 1e9)}).")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--exact", action="store_true")
    parser.add_argument("--sets", type=int, default=10_000_000, help="in the larger index (default: ten million)")
    parser.add_argument("--folder", type=Path, help="on the disk to measure")
    options = parser.parse_args()
    with Index(exact=options.exact) as index:  # loads the kernels
        grow(index, 5 * BATCH)
        index.add("one", [1])
        index.query([1], threshold=0.8)
    with tempfile.TemporaryDirectory(dir=options.folder) as folder:
        measure(Path(folder), options.sets, options.exact)


if __name__ == "__main__":
    main()
