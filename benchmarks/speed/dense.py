"""Data where nearly everything collides, beside a bare blocked scan that only counts equal registers."""

from argparse import Namespace

import numba
import numpy as np

from benchmarks.datasets import read_baskets
from benchmarks.report import print_table, verdict
from benchmarks.timing import in_turns
from lshindex import Index, dedup
from lshindex.ingest.sketcher import Sketcher
from lshindex.settings import Settings
from lshindex.threads import all_at_once, worker_count

BLOCK, TILE = 256, 48
CONNECT_ROWS = 20_000
"""Of 67,557. Every cost here is quadratic, and the whole takes eleven times as long."""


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


def compare(name: str, sets: list, threshold: float) -> list[list[str]]:
    registers, least = Sketcher(Settings()).sketch(sets).registers, round(256 * threshold)
    scan_block(registers[:2], 0, least)
    with Index() as index:
        index.add_many(range(len(sets)), sets)
        starts = list(range(0, len(sets), BLOCK))
        actions = {
            "scan": lambda: all_at_once(lambda first: scan_block(registers, first, least), starts, worker_count(None)),
            "dedup, exact": lambda: dedup(sets, threshold=threshold),
            "dedup, sketches": lambda: dedup(sets, threshold=threshold, exact=False),
            "pairs, sketches": lambda: found.append(sum(1 for _ in index.pairs(threshold))),
        }
        found: list[int] = []
        dedup(sets[:3000], threshold=threshold)
        times = in_turns(1, actions)
    scan = times.pop("scan")
    ratios = [f"{time:.2f} ({verdict(time <= scan)})" for time in times.values()]
    return [[f"{name} at {threshold}", f"{scan:.2f}", *ratios, f"{found[0]:,}"]]


def run(options: Namespace) -> None:
    connect = list(read_baskets(options.data / "sets" / "connect.dat.gz").items)[:CONNECT_ROWS]
    boilerplate = [np.r_[0:173, 200 + 27 * i : 227 + 27 * i] for i in range(5000)]
    rows = [
        *compare("20,000 of Connect", connect, 0.8),
        *compare("20,000 of Connect", connect, 0.9),
        *compare("5,000 sets that all score 0.76", boilerplate, 0.8),
    ]
    print_table("Dense data, seconds", ["", "Bare scan", "dedup, exact", "dedup, sketches", "pairs", "Pairs"], rows)
