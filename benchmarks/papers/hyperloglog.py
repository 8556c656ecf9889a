"""Ertl's published errors for HyperLogLog and HyperMinHash, beside ours."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from benchmarks.papers.figures import Row, rmse_row
from lshindex.estimators import joint
from lshindex.sketches import HyperLogLog, HyperMinHash

# "SetSketch: Filling the Gap between MinHash and HyperLogLog": the union, then the Jaccard's RMSE in 1,000 trials
# by the order of the registers and by inclusion-exclusion, at m = 4096 and J = 0.1.
JACCARDS = (
    (HyperLogLog, 1_000_000, 0.00738, 0.0128),
    (HyperMinHash, 1_000_000, 0.00461, 0.0125),
    (HyperLogLog, 1_000, 0.64, 0.0082),
)

# "New cardinality estimation algorithms for HyperLogLog sketches", Tables 1 to 5, at p = 20 and q = 44: the sizes
# of A, B and X, then the relative RMSE of those and of the union, by inclusion-exclusion and by ML.
CASES = {
    14: ((17149, 2540, 1530), (8.447e-4, 2.754e-3, 4.318e-3, 6.997e-4), (7.685e-4, 1.921e-3, 2.999e-3, 6.350e-4)),
    36: ((15837, 13915, 1441), (1.193e-3, 1.305e-3, 1.020e-2, 7.014e-4), (8.947e-4, 9.825e-4, 6.266e-3, 5.684e-4)),
    38: ((464, 305, 14), (1.078e-3, 1.388e-3, 2.619e-2, 6.896e-4), (8.663e-4, 9.999e-4, 1.553e-2, 5.767e-4)),
    40: ((3857, 3224, 87), (1.131e-3, 1.273e-3, 3.912e-2, 6.909e-4), (8.676e-4, 9.479e-4, 2.339e-2, 5.693e-4)),
}
# Case 38's errors come from rare collisions, so it takes more trials to see them.
TRIALS = {14: 100, 36: 100, 38: 400, 40: 100}


def _pairs(kind: Any, parts: tuple[int, int, int], precision: int, trials: int) -> Iterator[tuple[Any, Any]]:
    only_left, _, common = parts
    elements = np.arange(sum(parts))
    # Under the same seeds, one case's collisions would recur in the next, and the rows would err together.
    for seed in np.random.default_rng(parts).integers(1 << 63, size=trials):
        yield (
            kind(elements[: only_left + common], precision=precision, seed=seed),
            kind(elements[only_left:], precision=precision, seed=seed),
        )


def _by_order(left: Any, right: Any) -> float:
    """The register-order estimate, even where `compare` refuses it."""
    try:
        return left.compare(right, "order").jaccard
    except ValueError:
        counts = (float(order(left.values, right.values).sum()) for order in (np.greater, np.less, np.equal))
        evidence = joint.Evidence(*counts, left.cardinality(), right.cardinality(), left.settings["base"])
        common, _ = joint.estimate_joint(evidence, False)
        return common / (evidence.left + evidence.right - common)


def _jaccard_rows() -> Iterator[Row]:
    for kind, union, by_order, by_sum_rule in JACCARDS:
        pairs = _pairs(kind, (union * 9 // 20, union * 9 // 20, union // 10), 12, 300)
        errors = np.array([(_by_order(a, b), a.compare(b, "inclusion-exclusion").jaccard) for a, b in pairs]) - 0.1
        what = f"{kind.__name__}, union {union:,}: RMSE of the Jaccard"
        # The figure of 0.64 has two digits, and its rounding outweighs its sampling error.
        yield rmse_row(f"{what}, order", by_order, errors[:, 0], 1000, 0.01 if by_order > 0.1 else 0.0)
        yield rmse_row(f"{what}, inclusion-exclusion", by_sum_rule, errors[:, 1], 1000)


def _case_rows() -> Iterator[Row]:
    methods = ("inclusion-exclusion", "ml")
    for case, (parts, *published) in CASES.items():
        found = [[a.compare(b, method) for method in methods] for a, b in _pairs(HyperLogLog, parts, 20, TRIALS[case])]
        for method, overlaps, figures in zip(methods, zip(*found, strict=True), published, strict=True):
            fields = ("only_left", "only_right", "intersection", "union")
            for field, truth, figure in zip(fields, (*parts, sum(parts)), figures, strict=True):
                errors = [getattr(overlap, field) / truth - 1 for overlap in overlaps]
                # The tables do not say how many trials they took, so their figures count as exact.
                yield rmse_row(
                    f"HyperLogLog, case {case}: relative RMSE of {field}, {method}", figure, errors, math.inf
                )


def rows() -> Iterator[Row]:
    """What is measured, the published figure, ours, and the standard error of their difference."""
    yield from _jaccard_rows()
    yield from _case_rows()
