"""Count the wrong pairs, false plus missed, that each library gives at a threshold."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from pathlib import Path
from types import ModuleType
from typing import NamedTuple

from benchmarks.cache import peer_answers
from benchmarks.datasets import Dataset
from benchmarks.peers import datasketch, fastsketchlsh, rensa
from benchmarks.report import print_table, ratio_to_target, verdict
from benchmarks.truth import true_pairs
from lshindex import Index

THRESHOLDS = (0.8, 0.5)
PEERS = (datasketch, rensa, fastsketchlsh)
TARGET_RATIO = 0.6
TARGET_EXACT_RECALL = 0.995

Pairs = set[tuple[int, int]]


class Errors(NamedTuple):
    false: int
    missed: int


def count_errors(found: Pairs, truth: Pairs) -> Errors:
    return Errors(len(found - truth), len(truth - found))


def mean_wrong(runs: list[Errors]) -> float:
    return sum(map(sum, runs)) / len(runs)


def reaching(scores: dict[tuple[int, int], float], threshold: float) -> Pairs:
    return {pair for pair, score in scores.items() if score >= threshold}


def our_pairs(dataset: Dataset, seed: int, exact: bool) -> Iterator[tuple[float, Pairs]]:
    """Yield each threshold with lshindex's pairs, on its default settings."""
    with Index(seed=seed, exact=exact) as index:
        index.add_many(range(len(dataset.items)), dataset.items)
        for threshold in THRESHOLDS:
            yield threshold, {(min(pair.a, pair.b), max(pair.a, pair.b)) for pair in index.pairs(threshold)}


def peer_pairs(peer: ModuleType, sets: list[list[bytes]], seed: int) -> Iterator[tuple[int, float, Pairs]]:
    """Yield each number of bands and threshold, with the candidates that pass the peer's own estimate."""
    sketches = peer.sketch(sets, seed)
    for bands in peer.BANDS:
        estimates = {
            (left, right): peer.estimate(sketches[left], sketches[right])
            for left, rows in enumerate(peer.candidates(sketches, bands))
            for right in set(rows)
            if left < right
        }
        for threshold in THRESHOLDS:
            yield bands, threshold, reaching(estimates, threshold)


def compare(name: str, dataset: Dataset, seeds: Sequence[int], cache: Path | None) -> None:
    """Print a table for each threshold, with every peer on the bands that gave it the fewest wrong pairs."""
    scores = true_pairs(dataset.tokens, min(THRESHOLDS))
    truth = {threshold: reaching(scores, threshold) for threshold in THRESHOLDS}
    ours: defaultdict[tuple[float, bool], list[Errors]] = defaultdict(list)
    theirs: defaultdict[tuple[float, ModuleType, int], list[Errors]] = defaultdict(list)
    for seed in seeds:
        for exact in (False, True):
            for threshold, found in our_pairs(dataset, seed, exact):
                ours[threshold, exact].append(count_errors(found, truth[threshold]))
        for peer in PEERS:
            for bands, threshold, found in peer_answers(cache, peer_pairs, peer, dataset.tokens, seed):
                theirs[threshold, peer, bands].append(count_errors(found, truth[threshold]))

    for threshold in THRESHOLDS:
        best = {}
        for peer in PEERS:
            _, bands = min((mean_wrong(theirs[threshold, peer, bands]), bands) for bands in peer.BANDS)
            best[f"{peer.NAME}, {bands} bands"] = theirs[threshold, peer, bands]
        title = f"{name}, threshold {threshold}: {len(dataset.items):,} texts"
        report(title, len(truth[threshold]), ours[threshold, False], ours[threshold, True], best)


def report(
    title: str, pair_count: int, sketched: list[Errors], exact: list[Errors], peers: dict[str, list[Errors]]
) -> None:
    rows = [
        [
            label,
            f"{sum(run.false for run in runs) / len(runs):,.1f}",
            f"{sum(run.missed for run in runs) / len(runs):,.1f}",
            f"{mean_wrong(runs):,.1f}",
            " ".join(str(sum(run)) for run in runs),
        ]
        for label, runs in {"lshindex, sketches": sketched, "lshindex, exact": exact, **peers}.items()
    ]
    header = ["Mean of the seeds", "False", "Missed", "Wrong", "Wrong, by seed"]
    print_table(f"{title}, {pair_count:,} true pairs", header, rows)
    fewest, best = min((mean_wrong(runs), label) for label, runs in peers.items())
    print(f"\nSketches against {best}: {ratio_to_target(mean_wrong(sketched), fewest, TARGET_RATIO)}")
    false = sum(run.false for run in exact)
    recall = 1 - sum(run.missed for run in exact) / max(1, pair_count * len(exact))
    print(
        f"Exact: {false} false pairs (target 0: {verdict(false == 0)}),"
        f" recall {recall:.4f} (target {TARGET_EXACT_RECALL}: {verdict(recall >= TARGET_EXACT_RECALL)})"
    )
