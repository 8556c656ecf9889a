"""Sketching alone, on one thread, at 256 registers each, from the same 64-bit hashes."""

import os
from argparse import Namespace

import numpy as np

from benchmarks.report import print_table, verdict
from benchmarks.timing import in_turns
from lshindex.hashing.elements import hash_elements
from lshindex.ingest.sketcher import Sketcher
from lshindex.settings import Settings
from lshindex.sketches.setsketch_insert import insert_sets, space_length

REGISTERS = 256


def micros(size: int) -> dict[str, float]:
    from FastSketchLSH import FastSimilaritySketch
    from rensa import RMinHash

    count = max(2, min(2000, 200_000 // size))
    values = np.random.default_rng(size).integers(0, 1 << 64, count * size, np.uint64)
    starts = np.arange(0, count * size + 1, size)
    offsets, sketcher, theirs = starts.astype(np.uint64), Sketcher(Settings()), FastSimilaritySketch(REGISTERS)
    space = np.empty(space_length(REGISTERS), np.int64)
    actions = {
        "lshindex": lambda: insert_sets(values, starts, sketcher.shape, np.empty((count, REGISTERS), np.uint16), space),
        "ours, hashed and counted too": lambda: sketcher.from_hashes(hash_elements(values), starts.copy()),
        "rensa": lambda: RMinHash.digest_matrix_from_flat_token_hashes(values, offsets, REGISTERS, 0),
        "FastSketchLSH": lambda: theirs.batch_csr(values, offsets, prehashed=True, num_threads=1),
        "rensa rho (samples)": lambda: RMinHash.digest_matrix_from_flat_token_hashes_rho(values, offsets, REGISTERS, 0),
    }
    return {name: 1e6 * time / count for name, time in in_turns(21, actions).items()}


def run(options: Namespace) -> None:
    os.environ["RAYON_NUM_THREADS"] = "1"
    rows = []
    for size in (10, 50, 200, 1000, 3000, 10_000, 100_000):
        times = micros(size)
        ratio, target = times["lshindex"] / min(times["rensa"], times["FastSketchLSH"]), 2.5 if size == 10 else 1
        rows.append(
            [f"{size:,}", *(f"{time:.1f}" for time in times.values()), f"{ratio:.2f} ({verdict(ratio <= target)})"]
        )
    print_table("Sketching, µs a set", ["Elements", *times, "Ours over the best"], rows)
