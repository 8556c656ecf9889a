"""Top 10 among a million texts: time against recall, beside datasketch's forest re-ranked by its estimates."""

import functools
import random
import time
from argparse import Namespace
from collections.abc import Callable
from pathlib import Path

import numpy as np
from datasketch import LeanMinHash, MinHash, MinHashLSHForest
from xxhash import xxh32_intdigest

from benchmarks.peers import HASHES
from benchmarks.peers.from_tokens import shingles
from benchmarks.report import print_table
from benchmarks.speed.querying import read_corpus
from lshindex import Index

SETS, QUERIES, K = 1_000_000, 100, 10
Points = dict[str, dict[str, tuple[float, float]]]


class Truth:
    """The true top 10 of some rows, by an exact scan of every set. A tie with the tenth counts as a hit."""

    def __init__(self, index: Index, texts: list[str], rows: list[int]) -> None:
        self.index, self.texts, self.rows = index, texts, rows
        self.scores = [[match.score for match in index.similar(row, k=K, recall=1)] for row in rows]

    def point(self, search: Callable[[str], list[int]]) -> tuple[float, float]:
        """The microseconds a query, from its text, and the recall."""
        for row in self.rows:
            search(self.texts[row])
        start = time.perf_counter()
        answers = [search(self.texts[row]) for row in self.rows]
        micros = 1e6 * (time.perf_counter() - start) / len(self.rows)
        hits = 0
        for row, scores, found in zip(self.rows, self.scores, answers, strict=True):
            others = [other for other in found if other != row][:K]
            hits += sum(self.index.compare(row, other).jaccard >= scores[-1] for other in others) if scores else 0
        return micros, hits / sum(map(len, self.scores))


def forest_points(truth: Truth, texts: list[str]) -> Points:
    sketches = list(
        map(LeanMinHash, MinHash.generator(map(shingles, texts), num_perm=HASHES, hashfunc=xxh32_intdigest))
    )
    values, blank = np.array([each.hashvalues for each in sketches]), MinHash(HASHES, hashfunc=xxh32_intdigest)

    def search(forest: MinHashLSHForest, count: int, text: str) -> list[int]:
        sketch = blank.copy()
        sketch.update_batch(shingles(text))
        rows = np.array(forest.query(sketch, count + 1), int)
        return rows[np.argsort(-(values[rows] == sketch.hashvalues).sum(axis=1))].tolist()

    points: Points = {}
    for trees in (8, 32):
        forest = MinHashLSHForest(HASHES, trees)
        for row, sketch in enumerate(sketches):
            forest.add(row, sketch)
        forest.index()
        points[f"datasketch, {trees} trees"] = {
            f"{count} candidates": truth.point(functools.partial(search, forest, count)) for count in (10, 100, 1000)
        }
    return points


def our_points(truth: Truth, index: Index) -> dict[str, tuple[float, float]]:
    def search(text: str, **asked: float) -> list[int]:
        return [int(match.key) for match in index.query(text, k=K + 1, **asked)]

    questions = {"threshold=0.4": {"threshold": 0.4}, "default": {}, "recall=1": {"recall": 1}}
    return {name: truth.point(functools.partial(search, **asked)) for name, asked in questions.items()}


def draw(points: Points, path: Path) -> None:
    import matplotlib.pyplot as plt

    figure, axes = plt.subplots(figsize=(7, 4), layout="constrained")
    for name, line in points.items():
        axes.plot(*zip(*line.values(), strict=True), marker="o", label=name)
        for label, point in line.items():
            axes.annotate(label.removesuffix(" candidates"), point, (4, -10), textcoords="offset points", fontsize=7)
    axes.set(
        xscale="log", xlabel="µs a query", ylabel="Recall of the true top 10", title="Top 10 among a million texts"
    )
    axes.set_ylim(0, 1.05)
    axes.grid(alpha=0.3)
    axes.legend(fontsize=8)
    figure.savefig(path, dpi=100)


def run(options: Namespace) -> None:
    texts = read_corpus(options.corpus, SETS)[1]
    with Index(exact=True) as exact, Index() as sketches:
        for index in (exact, sketches):
            index.add_many(range(SETS), texts)
        truth = Truth(exact, texts, random.Random(0).sample(range(SETS), QUERIES))
        points = {"lshindex, sketches": our_points(truth, sketches), "lshindex, exact": our_points(truth, exact)}
        points |= forest_points(truth, texts)
    rows = [
        [f"{name}, {label}", f"{t:,.0f}", f"{r:.3f}"] for name, line in points.items() for label, (t, r) in line.items()
    ]
    print_table(f"Top {K} among {SETS:,} texts", ["", "µs a query", "Recall"], rows)
    low = np.mean([score < 0.14 for scores in truth.scores for score in scores])
    print(f"{low:.0%} of the true neighbours score under 0.14, where the tables promise nothing.")
    if options.charts:
        draw(points, options.charts / "top-k.png")
