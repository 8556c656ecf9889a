"""Data where nearly everything collides, beside a blocked scan that scores, and a bare one that only counts."""

from argparse import Namespace
from functools import partial

import numba
import numpy as np

from benchmarks.datasets import read_baskets
from benchmarks.report import print_table
from benchmarks.timing import best_of, seconds
from lshindex import Index, dedup
from lshindex.ingest.sketcher import Sketcher
from lshindex.settings import Settings
from lshindex.threads import all_at_once, worker_count

BLOCK, TILE = 256, 48


@numba.njit(nogil=True)
def scan_block(registers: np.ndarray, first: int, least: int) -> int:
    """Count the pairs, of a block's rows with later ones, that have enough equal registers."""
    passing = 0
    for tile in range(first, len(registers), TILE):
        for row in range(first, min(first + BLOCK, len(registers))):
            ours = registers[row]
            for other in range(max(tile, row + 1), min(tile + TILE, len(registers))):
                theirs, equal = registers[other], np.uint16(0)
                for i in range(len(ours)):
                    equal = np.uint16(equal + (ours[i] == theirs[i]))
                passing += equal >= least
    return passing


def compare(name: str, sets: list, threshold: float, pairs: bool) -> list[list[str]]:
    registers, least = Sketcher(Settings()).sketch(sets).registers, round(256 * threshold)
    starts, rows = list(range(0, len(sets), BLOCK)), []
    scan_block(registers[:2], 0, least)
    bare = seconds(all_at_once, lambda first: scan_block(registers, first, least), starts, worker_count(None))

    def results(index: Index, recall: float) -> int:
        if pairs:
            return sum(1 for _ in index.pairs(threshold, recall=recall))
        return len(dedup(sets, threshold=threshold, exact=index.info()["exact"], recall=recall).duplicates)

    for exact in (True, False):
        with Index(exact=exact) as index:
            index.add_many(range(len(sets)), sets)
            (ours, count), (scan, _) = (best_of(1, partial(results, index, recall)) for recall in (0.99, 1))
        label = f"{'pairs' if pairs else 'dedup'}, {name} at {threshold}, {'exact' if exact else 'sketches'}"
        rows.append([label, *(f"{time:.2f}" for time in (ours, scan, bare)), f"{count:,}"])
    return rows


def run(options: Namespace) -> None:
    connect = list(read_baskets(options.data / "sets" / "connect.dat.gz").items)
    boilerplate = [np.r_[0:173, 200 + 27 * i : 227 + 27 * i] for i in range(5000)]
    compare("Loading the kernels", boilerplate[:2500], 0.8, True)
    rows = [
        *compare("Connect", connect, 0.8, False),
        *compare("Connect", connect, 0.9, False),
        *compare("boilerplate", boilerplate, 0.8, False),
        *compare("a third of Connect", connect[::3], 0.8, True),
        *compare("a third of Connect", connect[::3], 0.9, True),
        *compare("boilerplate", boilerplate, 0.8, True),
    ]
    print_table("Dense data, seconds", ["", "As it is", "By a scan that scores", "A bare scan", "Results"], rows)
