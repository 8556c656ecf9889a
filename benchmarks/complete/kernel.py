"""Top 10 on an exact index of the kernel corpus, beside a query at 0.8. The recall is checked by plain counting."""

import random
import tempfile
from argparse import Namespace
from collections import Counter, defaultdict

import numpy as np

from benchmarks.report import print_table, verdict
from benchmarks.speed.process import count_lines
from benchmarks.speed.querying import read_corpus
from benchmarks.timing import seconds
from lshindex import Index

QUERIES, CHECKED, K = 5000, 200, 10
QUESTIONS = {
    "At 0.8": {"threshold": 0.8},
    "Top 10 by Jaccard": {"k": K},
    "Top 10 by containment": {"k": K, "measure": "containment"},
}


def true_scores(index: Index, texts: list[str], queries: list[str]) -> dict[str, list[list[float]]]:
    """For each measure and query, the best K scores."""
    asked, askers = [index.shingle(query) for query in queries], defaultdict(list)
    for number, shingles in enumerate(asked):
        for shingle in shingles:
            askers[shingle].append(number)
    overlaps: list[list[tuple[int, int]]] = [[] for _ in queries]
    for text in texts:
        shingles = index.shingle(text)
        for number, common in Counter(n for shared in askers.keys() & shingles for n in askers[shared]).items():
            overlaps[number].append((common, len(shingles)))
    formulas = {
        "jaccard": lambda common, query, stored: common / (query + stored - common),
        "containment": lambda common, query, stored: common / query,
    }
    return {
        measure: [
            sorted((score(common, len(shingles), size) for common, size in found), reverse=True)[:K]
            for shingles, found in zip(asked, overlaps, strict=True)
        ]
        for measure, score in formulas.items()
    }


def recall(index: Index, queries: list[str], question: dict, truth: list[list[float]]) -> float:
    found = [Counter(match.score for match in index.query(query, **question)) for query in queries]
    return sum((ours & Counter(true)).total() for ours, true in zip(found, truth, strict=True)) / sum(map(len, truth))


def run(options: Namespace) -> None:
    keys, texts = read_corpus(options.corpus, count_lines(options.corpus))
    queries = random.Random(0).sample(texts, QUERIES)
    with tempfile.TemporaryDirectory() as folder, Index(folder, exact=True) as index:
        building = seconds(index.add_many, keys, texts)
        print(f"\nBuilt in {building:.1f} s, in {index.info()['bytes'] / 1e6:,.0f} MB.")
        rounds = [
            [[seconds(index.query, query, **question) for query in queries] for question in QUESTIONS.values()]
            for _ in range(3)
        ]
        times = 1e6 * np.median(rounds, axis=0)
        truth, rows = true_scores(index, texts, queries[:CHECKED]), []
        for (name, question), each in zip(QUESTIONS.items(), times, strict=True):
            ratio = each.mean() / times[0].mean()
            row = [name, f"{each.mean():.0f}", f"{np.median(each):.0f}", "", ""]
            if "k" in question:
                share = recall(index, queries[:CHECKED], question, truth[question.get("measure", "jaccard")])
                row[-2:] = f"{ratio:.1f} ({verdict(ratio <= 6)})", f"{share:.4f}"
            rows.append(row)
    header = ["", "Mean, µs", "Median, µs", "Times the first (target 6)", "Recall"]
    print_table(f"Queries on an exact index of {len(keys):,} texts", header, rows)
