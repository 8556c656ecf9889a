"""Ertl's errors for SetSketch and MinHash. He measured each in 1,000 trials, so his sampling error counts too."""

import functools
from collections.abc import Iterator

import numpy as np

from benchmarks.papers.figures import Row, rmse_row
from lshindex.sketches import MinHash, SetSketch

PUBLISHED_TRIALS = 1000
JACCARD = [
    ("SetSketch1, b = 1.001", functools.partial(SetSketch, variant=1), "ml", 1000, 0.00483, 0.0118),
    ("SetSketch2, b = 1.001", SetSketch, "ml", 1000, 0.00328, 0.0108),
    ("SetSketch2, b = 1.001", SetSketch, "ml", 1_000_000, 0.00483, 0.0115),
    ("SetSketch1, b = 2", functools.partial(SetSketch, variant=1, base=2), "ml", 1000, 0.00732, 0.0123),
    ("MinHash", MinHash, "order", 1000, 0.00478, 0.0112),
]
CARDINALITY = {
    1: {10: 0.063, 100: 0.063, 1000: 0.063, 1_000_000: 0.063},
    2: {10: 0.043, 100: 0.045, 1000: 0.054, 1_000_000: 0.064},
}


def rows() -> Iterator[Row]:
    for name, sketch, joint_method, union, joint, sum_rule in JACCARD:
        sets = np.arange(union * 55 // 100), np.arange(union * 45 // 100, union)
        pairs = [[sketch(each, registers=4096, seed=seed) for each in sets] for seed in range(1000)]
        for method, published in ((joint_method, joint), ("inclusion-exclusion", sum_rule)):
            misses = [a.compare(b, method).jaccard - 0.1 for a, b in pairs]
            yield rmse_row(
                f"RMSE at J = 0.1, m = 4096: {name}, union {union:,}, {method}", published, misses, PUBLISHED_TRIALS
            )
    for variant, figures in CARDINALITY.items():
        for size, published in figures.items():
            elements, trials = np.arange(size), 4000 if size <= 1000 else 500
            misses = [SetSketch(elements, variant=variant, seed=s).cardinality() / size - 1 for s in range(trials)]
            yield rmse_row(
                f"Relative RMSE at n = {size:,}, m = 256: SetSketch{variant}", published, misses, PUBLISHED_TRIALS
            )
