"""200,000 integer sets of 200, from a sparse matrix into an index: ours on disk and synced, the peers' in RAM."""

import shutil
import tempfile
from argparse import Namespace
from pathlib import Path

import numpy as np
import scipy.sparse
from FastSketchLSH import LSH, FastSimilaritySketch
from rensa import RMinHash, RMinHashLSH

from benchmarks.peers import HASHES
from benchmarks.report import print_table, verdict
from benchmarks.timing import in_turns
from lshindex import Index

SETS, ELEMENTS, BANDS = 200_000, 200, 16
TARGET = 1.3


def run(options: Namespace) -> None:
    columns = np.random.default_rng(0).integers(1, 1 << 23, (SETS, ELEMENTS), np.int32).cumsum(axis=1, dtype=np.int32)
    starts = np.arange(0, columns.size + 1, ELEMENTS, np.int32)
    matrix = scipy.sparse.csr_array((np.ones(columns.size, bool), columns.ravel(), starts))
    # The peers' conversions are not timed, nor is the freeing of anyone's index.
    wide, narrow, offsets = matrix.indices.astype(np.uint64), matrix.indices.view(np.uint32), starts.astype(np.uint64)
    built = []

    def ours(path: Path | None) -> None:
        built.append(index := Index(path))
        index.add_many(range(SETS), matrix)

    def rensa(sketch: object, bands: int) -> None:
        built.append(index := RMinHashLSH(0.8, HASHES, bands))
        index.insert_matrix(sketch(wide, offsets, HASHES, 0))

    def fastsketchlsh(bands: int) -> None:
        built.append(index := LSH(HASHES, bands))
        index.insert(FastSimilaritySketch(HASHES).batch_csr(narrow, offsets))

    whole, sampled = RMinHash.digest_matrix_from_flat_token_hashes, RMinHash.digest_matrix_from_flat_token_hashes_rho
    with tempfile.TemporaryDirectory() as folder:
        actions = {
            "lshindex, durable": lambda: ours(Path(folder, "index")),
            "lshindex, temporary": lambda: ours(None),
            f"rensa, {BANDS} bands": lambda: rensa(whole, BANDS),
            f"FastSketchLSH, {BANDS} bands": lambda: fastsketchlsh(BANDS),
            "rensa, 32 bands, as ours": lambda: rensa(whole, 32),
            "FastSketchLSH, 32 bands, as ours": lambda: fastsketchlsh(32),
            "rensa rho, which only samples": lambda: rensa(sampled, BANDS),
        }

        def timed(name: str) -> float:
            (time,) = in_turns(1, {name: actions[name]}).values()
            built.clear()
            shutil.rmtree(Path(folder, "index"), ignore_errors=True)
            return time

        times = np.median([[timed(name) for name in actions] for _ in range(4)][1:], axis=0)
    rows = [[name, f"{time:.2f}"] for name, time in zip(actions, times, strict=True)]
    print_table(f"Building an index of {SETS:,} sets of {ELEMENTS}", ["", "Seconds"], rows)
    ratio = min(times[2:4]) / times[0]
    print(f"Durable, it is {ratio:.2f} times as fast as the best peer (target {TARGET}: {verdict(ratio >= TARGET)}).")
