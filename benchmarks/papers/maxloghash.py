"""Wang et al., "A Memory-Efficient Sketch Method for Estimating High Similarities in Streaming Sets".

Its Figure 5 gives precision and recall as plots only. Bits are counted as it counts them: 6 for a register of
MaxLogHash, and 32 for one of MinHash.
"""

import itertools
import math
import sys
from collections import defaultdict
from collections.abc import Iterator
from functools import partial

import numpy as np
from scipy.stats import sem

from benchmarks.datasets import DEFAULT_FOLDER, read_baskets
from benchmarks.papers.figures import Row, rmse_row
from lshindex.sketches import MaxLogHash, MinHash

TRIALS = 1000
SEEDS = 12
THRESHOLD = 0.9
RIVALS = {
    "MinHash, 32 registers (1,024 bits)": partial(MinHash, registers=32),
    "MaxLogHash, 170 registers (1,020 bits)": partial(MaxLogHash, registers=170, bits=6),
    "MinHash, 170 registers (5,440 bits)": partial(MinHash, registers=170),
}


def rows() -> Iterator[Row]:
    yield from variances()
    for name in ("mushroom", "connect"):
        yield from retrieval(name)


def errors(left: np.ndarray, right: np.ndarray, method: str, one_permutation: bool = False) -> np.ndarray:
    sketch = partial(MaxLogHash, registers=128, bits=6, one_permutation=one_permutation)
    estimates = [sketch(left, seed=seed).compare(sketch(right, seed=seed), method).jaccard for seed in range(TRIALS)]
    return np.array(estimates) - len(np.intersect1d(left, right)) / len(np.union1d(left, right))


def theorem_2(jaccard: float) -> float:
    return math.sqrt((1 - jaccard) * (jaccard + 0.3864) / 128)


def variances() -> Iterator[Row]:
    union = np.arange(10_000)
    for jaccard in (0.8, 0.9, 0.99):
        own = round(len(union) * (1 - jaccard) / 2)
        for name, pair in {"balanced": (union[own:], union[:-own]), "unbalanced": (union, union[2 * own :])}.items():
            yield rmse_row(f"RMSE, {name}, J = {jaccard}, k = 128", theorem_2(jaccard), errors(*pair, "count"))
    for method, bias in (("count", 0.5 * 0.0546 / 0.7213), ("corrected", 0.0)):
        found = errors(union[:1], union[:2], method)
        yield f"bias for a union of two, {method}", bias, found.mean(), sem(found)
    for size, method in ((10_000, "count"), (200, "count"), (200, "corrected"), (20, "count"), (20, "corrected")):
        found = errors(union[size // 20 : size], union[: size - size // 20], method, one_permutation=True)
        published = theorem_2(0.9) if size == 10_000 else math.nan
        yield rmse_row(f"RMSE of MaxLogOPH, union of {size:,}, J = 0.9, {method}", published, found)


def retrieval(name: str) -> Iterator[Row]:
    """Section 5.5: find the pairs of items whose sets of records are more similar than the threshold."""
    path = DEFAULT_FOLDER / "sets" / f"{name}.dat.gz"
    if not path.exists():
        print(f"Skipping {name.upper()}: there is no {path}.", file=sys.stderr)
        return
    records = defaultdict(list)
    for record, items in enumerate(read_baskets(path).items):
        for item in items:
            records[item].append(record)
    sets = [np.array(found) for found in records.values()]
    masks = [int.from_bytes(np.packbits(np.bincount(found) > 0, bitorder="little"), "little") for found in sets]
    truth = {
        (i, j): (a & b).bit_count() / (a | b).bit_count()
        for (i, a), (j, b) in itertools.combinations(enumerate(masks), 2)
    }
    # Under 0.4, a pair passes the threshold less than once in 10^8 with any of these sketches.
    pairs = [pair for pair, jaccard in truth.items() if jaccard >= 0.4]
    similar = {pair for pair in pairs if truth[pair] > THRESHOLD}
    for rival, make in RIVALS.items():
        scores = []
        for seed in range(SEEDS):
            sketches = {i: make(sets[i], seed=seed) for i in set(itertools.chain(*pairs))}
            found = {(i, j) for i, j in pairs if sketches[i].compare(sketches[j], "count").jaccard > THRESHOLD}
            scores.append((len(found & similar) / max(len(found), 1), len(found & similar) / len(similar)))
        for measure, values in zip(("precision", "recall"), np.array(scores).T, strict=True):
            yield f"{name.upper()}, J > {THRESHOLD}, {measure} of {rival}", math.nan, values.mean(), sem(values)
