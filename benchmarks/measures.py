"""Exact pairs, containment and weighted Jaccard, each beside the tool that people use for it.

python -m benchmarks.measures [exact] [containment] [weighted] [--data DATA]
"""

import argparse
import csv
import warnings
from collections import defaultdict
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse
from datasketch import MinHash, MinHashLSHEnsemble, WeightedMinHashGenerator
from SetSimilaritySearch import all_pairs

from benchmarks.datasets import DEFAULT_FOLDER, read_baskets, read_texts
from benchmarks.parts import chosen_parts
from benchmarks.report import print_table, verdict
from benchmarks.timing import best_of
from benchmarks.truth import incidence
from lshindex import AccuracyWarning, Index
from lshindex.ingest.sketcher import Sketcher
from lshindex.settings import Settings


def exact(data: Path) -> None:
    """The peer is given the shingles for free. Our time includes making them."""
    texts, tokens = read_texts(data / "text" / "reuters21578.jsonl.gz")

    def ours(recall: float) -> set[tuple[Any, Any]]:
        with Index(exact=True) as index:
            index.add_many(range(len(texts)), texts)
            return {pair[:2] for pair in index.pairs(0.5, recall=recall)}

    slow, truth = best_of(2, lambda: {(min(a, b), max(a, b)) for a, b, _ in all_pairs(tokens, "jaccard", 0.5)})
    rows = [["SetSimilaritySearch", f"{slow:.2f}", str(len(truth)), "0", "1"]]
    for recall, runs in ((0.99, 3), (1.0, 3)):
        fast, found = best_of(runs, lambda recall=recall: ours(recall))
        speed = f"{slow / fast:.1f} ({verdict(slow >= 10 * fast)})"
        rows.append(
            [f"lshindex, recall={recall:g}", f"{fast:.2f}", str(len(found & truth)), str(len(found - truth)), speed]
        )
    print_table("Exact pairs on Reuters at 0.5", ["", "Seconds", "True pairs", "Others", "Speed (target 10)"], rows)


def f1(found: list[set[int]], truth: list[set[int]], queries: list[int]) -> tuple[float, float, float]:
    """Precision, recall and F1 over all the results. A query's own set is not one."""
    hits = sum(len(ours & theirs - {own}) for ours, theirs, own in zip(found, truth, queries, strict=True))
    returned, wanted = (
        sum(len(each - {own}) for each, own in zip(side, queries, strict=True)) for side in (found, truth)
    )
    return hits / max(returned, 1), hits / wanted, 2 * hits / (returned + wanted)


def containment(data: Path) -> None:
    """Each item's set of baskets. The ensemble's answers are shown raw, and filtered by its own estimates."""
    matrix = incidence(read_baskets(data / "sets" / "retail.dat.gz").tokens).T.tocsr()
    sizes = np.diff(matrix.indptr)
    queries = np.random.default_rng(0).choice(len(sizes), 1000, replace=False).tolist()
    shares = (matrix[queries] @ matrix.T).toarray() / sizes[queries, None]
    hashes = MinHash.bulk(
        ([b"%d" % b for b in row] for row in np.split(matrix.indices, matrix.indptr[1:-1])), num_perm=128
    )
    for threshold in (0.5, 0.8):
        truth = [set(np.flatnonzero(row >= threshold).tolist()) for row in shares]
        results = {}
        for verified in (False, True):
            with Index(exact=verified) as index, warnings.catch_warnings(action="ignore", category=AccuracyWarning):
                index.add_many(range(len(sizes)), matrix)
                answers = index.query_many(matrix[queries], threshold=threshold, measure="containment")
            name = "lshindex, exact" if verified else "lshindex, sketches"
            results[name] = f1([{match.key for match in each} for each in answers], truth, queries)

        def estimate(query: int, other: int) -> float:
            jaccard = hashes[query].jaccard(hashes[other])
            return jaccard * (sizes[query] + sizes[other]) / (1 + jaccard) / sizes[query]

        for parts in (16, 32, 64):
            ensemble = MinHashLSHEnsemble(threshold, num_perm=128, num_part=parts)
            ensemble.index(list(zip(range(len(sizes)), hashes, sizes.tolist(), strict=True)))
            raw = [set(ensemble.query(hashes[query], sizes[query])) for query in queries]
            passed = [{o for o in each if estimate(q, o) >= threshold} for q, each in zip(queries, raw, strict=True)]
            results[f"LSH Ensemble, {parts} parts"] = f1(raw, truth, queries)
            results[f"LSH Ensemble, {parts} parts, filtered"] = f1(passed, truth, queries)
        rows = [[name, *(f"{figure:.3f}" for figure in figures)] for name, figures in results.items()]
        title = f"Containment of {threshold} on Retail transposed: {len(sizes):,} sets of 1 to {sizes.max():,}"
        print_table(title, ["", "Precision", "Recall", "F1"], rows)


def read_weighted_ratings(path: Path) -> scipy.sparse.csr_array:
    numbers: list[dict[str, int]] = [defaultdict(lambda side=side: len(numbers[side])) for side in (0, 1)]
    with path.open(newline="", encoding="utf-8") as lines:
        rows = [(numbers[0][r["userId"]], numbers[1][r["movieId"]], float(r["rating"])) for r in csv.DictReader(lines)]
    users, films, ratings = zip(*rows, strict=True)
    return scipy.sparse.csr_array((ratings, (users, films)))


def weighted(data: Path) -> None:
    matrix = read_weighted_ratings(data / "sets" / "movielens-small" / "ratings.csv")
    dense = matrix.toarray()
    pairs = np.random.default_rng(0).choice(len(dense), (6000, 2))
    truth = np.array([np.minimum(dense[a], dense[b]).sum() / np.maximum(dense[a], dense[b]).sum() for a, b in pairs])
    errors = []
    for seed, part in enumerate(np.array_split(np.arange(len(pairs)), 60)):
        with Index(weighted=True, seed=seed) as index:
            index.add_many(range(len(dense)), matrix)
            errors += [index.compare(*pairs[i].tolist()).jaccard - truth[i] for i in part]
    ratio = np.sqrt(np.mean(np.square(errors)) / np.mean(truth * (1 - truth) / 256))
    print(f"\nWeighted Jaccard on MovieLens: RMSE {ratio:.2f} sqrt(J(1-J)/m) (target 1.05: {verdict(ratio <= 1.05)})")

    sketcher = Sketcher(Settings(weighted=True))
    fast, _ = best_of(10, lambda: sketcher.sketch(matrix))
    rows = [["lshindex, 256 registers", f"{1e6 * fast / len(dense):,.0f}", "1"]]
    for samples in (256, 128):
        generator = WeightedMinHashGenerator(dense.shape[1], samples)
        slow, _ = best_of(3, lambda generator=generator: generator.minhash_many(scipy.sparse.csr_matrix(matrix)))
        times = f"{slow / fast:.0f} ({verdict(slow >= 20 * fast)})"
        rows.append([f"datasketch minhash_many, {samples} samples", f"{1e6 * slow / len(dense):,.0f}", times])
    print_table("Sketching MovieLens users on one thread", ["", "µs a user", "Times ours (target 20)"], rows)


def main() -> None:
    parts = {part.__name__: part for part in (exact, containment, weighted)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("parts", nargs="*", help="by default, all of them")
    parser.add_argument("--data", type=Path, default=DEFAULT_FOLDER)
    arguments = parser.parse_args()
    chosen = chosen_parts(parser, arguments.parts, parts)
    for name in chosen:
        parts[name](arguments.data)


if __name__ == "__main__":
    main()
