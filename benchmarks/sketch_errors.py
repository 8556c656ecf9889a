"""Draw docs/sketches.png, each sketch's errors against its bytes: python -m benchmarks.sketch_errors."""

from collections.abc import Callable
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from benchmarks.report import print_table
from lshindex.sketches import ExpSketch, HyperLogLog, HyperMinHash, MaxLogHash, MinHash, SetSketch
from lshindex.sketches.sketch import Sketch

UNION, TRIALS = 20_000, 200
JACCARDS = (0.2, 0.9)
BUDGETS = (256, 1024, 4096)
PANELS = [*(f"Jaccard of {jaccard}: RMSE" for jaccard in JACCARDS), "Size: relative RMSE"]
PICTURE = Path(__file__).parent.parent / "docs" / "sketches.png"

# Each makes a sketch whose registers take `size` bytes.
SKETCHES: dict[str, Callable[[np.ndarray, int, int], Sketch]] = {
    "MinHash": lambda items, size, seed: MinHash(items, registers=size // 8, seed=seed),
    "ExpSketch": lambda items, size, seed: ExpSketch(items, registers=size // 4, seed=seed),
    "SetSketch": lambda items, size, seed: SetSketch(items, registers=size // 2, seed=seed),
    "HyperMinHash": lambda items, size, seed: HyperMinHash(items, precision=size.bit_length() - 2, seed=seed),
    "HyperLogLog": lambda items, size, seed: HyperLogLog(items, precision=size.bit_length() - 1, seed=seed),
    "MaxLogOPH": lambda items, size, seed: MaxLogHash(items, registers=size * 8 // 7, one_permutation=True, seed=seed),
}


def errors(name: str, size: int) -> np.ndarray:
    """The RMSE for each panel, by the default estimators."""
    misses = np.empty((TRIALS, len(PANELS)))
    for seed in range(TRIALS):
        for column, jaccard in enumerate(JACCARDS):
            own = round(UNION * (1 - jaccard) / 2)
            a, b = (SKETCHES[name](items, size, seed) for items in (np.arange(UNION - own), np.arange(own, UNION)))
            misses[seed, column] = a.compare(b).jaccard - jaccard
        misses[seed, -1] = SKETCHES[name](np.arange(UNION), size, seed).cardinality() / UNION - 1
    return np.sqrt(np.mean(misses**2, axis=0))


def draw(measured: dict[str, np.ndarray]) -> None:
    figure = Figure(figsize=(9, 3.6), layout="constrained")
    panels = figure.subplots(1, len(PANELS), sharey=True)
    for column, (axes, title) in enumerate(zip(panels, PANELS, strict=True)):
        for (name, rows), marker in zip(measured.items(), "sDox^v", strict=True):
            axes.loglog(BUDGETS, rows[:, column], marker=marker, markersize=5, linewidth=1.2, label=name)
        axes.set(title=title, xlabel="bytes of registers")
        axes.set_xticks(BUDGETS, map(str, BUDGETS))
        axes.set_yticks(ticks := (0.005, 0.01, 0.02, 0.05, 0.1, 0.2), map(str, ticks))
        axes.minorticks_off()
        axes.grid(color="0.9")
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=6, frameon=False)
    figure.savefig(PICTURE, dpi=100)


def main() -> None:
    measured = {name: np.array([errors(name, size) for size in BUDGETS]) for name in SKETCHES}
    draw(measured)
    rows = [[name, *(f"{error:.4f}" for error in found[BUDGETS.index(1024)])] for name, found in measured.items()]
    print_table(f"At 1,024 bytes, with a union of {UNION:,}", ["", *PANELS], rows)


if __name__ == "__main__":
    main()
