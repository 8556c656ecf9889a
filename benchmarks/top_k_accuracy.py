"""Count how many of a set's true nearest neighbours lshindex and datasketch's forest miss."""

import random
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from heapq import nlargest
from pathlib import Path
from statistics import mean
from types import ModuleType
from typing import NamedTuple

import numpy as np

from benchmarks.cache import peer_answers
from benchmarks.datasets import Dataset
from benchmarks.peers import datasketch
from benchmarks.report import print_table, ratio_to_target
from benchmarks.truth import jaccard_rows
from lshindex import Index

K = 10
QUERIES = 1000
FOREST_CANDIDATES = 100
TARGET_RATIO = 0.6

Answers = list[list[int]]


class Neighbours(NamedTuple):
    """A query's right answer: any `wanted` of the `rows`, which include every tie for the last place."""

    rows: set[int]
    wanted: int


def true_neighbours(dataset: Dataset, queries: Sequence[int]) -> Iterator[Neighbours]:
    for scores in jaccard_rows(dataset.tokens, queries):
        last_place = np.partition(scores, -K)[-K]
        rows = np.flatnonzero((scores >= last_place) & (scores > 0))
        yield Neighbours(set(rows.tolist()), min(K, len(rows)))


def count_misses(answers: Answers, truth: list[Neighbours]) -> int:
    return sum(
        neighbours.wanted - len(neighbours.rows.intersection(answer[:K]))
        for answer, neighbours in zip(answers, truth, strict=True)
    )


def our_answers(dataset: Dataset, queries: Sequence[int], seed: int, exact: bool) -> Answers:
    with Index(seed=seed, exact=exact) as index:
        index.add_many(range(len(dataset.items)), dataset.items)
        return [[match.key for match in index.similar(query, k=K)] for query in queries]


def rerank(query: int, rows: list[int], score: Callable[[int, int], float]) -> list[int]:
    return nlargest(K, rows, key=lambda row: score(query, row))


def forest_answers(
    peer: ModuleType, tokens: list[list[bytes]], queries: Sequence[int], seed: int
) -> Iterator[tuple[int, bool, Answers]]:
    """Yield the answers for each number of trees, re-ranked by the estimate and then by exact Jaccard."""
    sketches = peer.sketch(tokens, seed)
    sets = list(map(set, tokens))

    def estimate(left: int, right: int) -> float:
        return peer.estimate(sketches[left], sketches[right])

    def jaccard(left: int, right: int) -> float:
        shared = len(sets[left] & sets[right])
        return shared / (len(sets[left]) + len(sets[right]) - shared)

    for trees in peer.TREES:
        candidates = peer.forest_candidates(sketches, queries, trees, FOREST_CANDIDATES)
        for exact, score in ((False, estimate), (True, jaccard)):
            yield trees, exact, [rerank(*each, score) for each in zip(queries, candidates, strict=True)]


def compare(name: str, dataset: Dataset, seeds: Sequence[int], cache: Path | None) -> None:
    """Print a table for sketches alone, and one for exact scores on both sides."""
    count = len(dataset.items)
    queries = random.Random(0).sample(range(count), min(QUERIES, count))
    truth = list(true_neighbours(dataset, queries))
    ours: defaultdict[bool, list[int]] = defaultdict(list)
    theirs: defaultdict[tuple[bool, int], list[int]] = defaultdict(list)
    for seed in seeds:
        for exact in (False, True):
            ours[exact].append(count_misses(our_answers(dataset, queries, seed, exact), truth))
        forests = peer_answers(cache, forest_answers, datasketch, dataset.tokens, queries, seed)
        for trees, exact, answers in forests:
            theirs[exact, trees].append(count_misses(answers, truth))

    wanted = sum(neighbours.wanted for neighbours in truth)
    for exact, mode in ((False, "sketches"), (True, "exact scores")):
        labelled = {f"datasketch, {trees} trees": theirs[exact, trees] for trees in datasketch.TREES}
        title = f"{name}, top {K} on {mode}: {count:,} sets, {len(queries):,} queries"
        report(title, wanted, ours[exact], labelled)


def report(title: str, wanted: int, ours: list[int], forests: dict[str, list[int]]) -> None:
    rows = [
        [label, f"{mean(runs):,.1f}", f"{1 - mean(runs) / wanted:.4f}", " ".join(map(str, runs))]
        for label, runs in {"lshindex": ours, **forests}.items()
    ]
    header = ["Mean of the seeds", "Missed", "Recall", "Missed, by seed"]
    print_table(f"{title}, {wanted:,} neighbours", header, rows)
    fewest, best = min((mean(runs), label) for label, runs in forests.items())
    print(f"\nAgainst {best}: {ratio_to_target(mean(ours), fewest, TARGET_RATIO)}")
