"""Top 10 among a million sketches: time against recall, beside datasketch's forest re-ranked by its estimates."""

import functools
import gc
import random
import time
from argparse import Namespace
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from datasketch import LeanMinHash, MinHash, MinHashLSHForest
from xxhash import xxh32_intdigest

from benchmarks.peers import HASHES
from benchmarks.peers.from_tokens import shingles
from benchmarks.report import print_table
from benchmarks.speed.querying import read_corpus
from lshindex import Index

SETS, QUERIES, K = 1_000_000, 100, 10
CLEAR = 0.05
"""A score that sketches can tell from chance among a million sets."""


class Point(NamedTuple):
    micros: float
    """A query's time, from its text."""
    recall: float
    clear_recall: float
    """Of the neighbours that score CLEAR or more."""


Points = dict[str, dict[str, Point]]


class Truth:
    """The true top 10 of some rows, from an exact index. A tie with the tenth counts as a hit."""

    def __init__(self, index: Index, texts: list[str], rows: list[int]) -> None:
        self.index, self.texts, self.rows = index, texts, rows
        self.scores = [[match.score for match in index.similar(row, k=K, recall=1)] for row in rows]

    def point(self, search: Callable[[str], list[int]]) -> Point:
        gc.freeze()  # or one full collection of the forest's objects would be charged to a query
        for row in self.rows:
            search(self.texts[row])
        start = time.perf_counter()
        answers = [search(self.texts[row]) for row in self.rows]
        micros = 1e6 * (time.perf_counter() - start) / len(self.rows)
        gc.unfreeze()
        hits: list[float] = []
        for row, scores, found in zip(self.rows, self.scores, answers, strict=True):
            true = [self.index.compare(row, other).jaccard for other in [each for each in found if each != row][:K]]
            hits += [score for score in true if scores and score >= scores[-1]]
        wanted = np.concatenate(self.scores)
        return Point(micros, len(hits) / len(wanted), (np.array(hits) >= CLEAR).sum() / (wanted >= CLEAR).sum())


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


def our_points(truth: Truth, index: Index) -> dict[str, Point]:
    def search(text: str, **asked: float) -> list[int]:
        return [int(match.key) for match in index.query(text, k=K + 1, **asked)]

    questions = {"threshold=0.4": {"threshold": 0.4}, "default": {}, "recall=1": {"recall": 1}}
    return {name: truth.point(functools.partial(search, **asked)) for name, asked in questions.items()}


def run(options: Namespace) -> None:
    texts = read_corpus(options.corpus, SETS)[1]
    with Index(exact=True) as exact, Index() as sketches:
        for index in (exact, sketches):
            index.add_many(range(SETS), texts)
        truth = Truth(exact, texts, random.Random(0).sample(range(SETS), QUERIES))
        points = {"lshindex, sketches": our_points(truth, sketches)}
        points |= forest_points(truth, texts)
    rows = [
        [f"{name}, {label}", f"{point.micros:,.0f}", f"{point.recall:.3f}", f"{point.clear_recall:.3f}"]
        for name, line in points.items()
        for label, point in line.items()
    ]
    print_table(f"Top {K} among {SETS:,} texts", ["", "µs a query", "Recall", f"From {CLEAR} up"], rows)
    low, lowest = (np.mean(np.concatenate(truth.scores) < score) for score in (0.14, CLEAR))
    print(f"{low:.0%} of the true neighbours score under 0.14, where the tables promise nothing; ", end="")
    print(f"{lowest:.0%} under {CLEAR}.")
