"""Queries at 0.8 from Python, with scores: our index on disk beside gaoya's in RAM."""

import itertools
import random
import tempfile
from argparse import Namespace
from collections.abc import Callable
from pathlib import Path

import numpy as np
import orjson

from benchmarks.report import print_table, verdict
from benchmarks.timing import in_turns, seconds
from lshindex import Index

QUERIES, TURN, WINDOW, ALL = 10_000, 1000, 100_000, 1_000_000
TIMES_FOR_ONE, TIMES_FOR_MANY = 1.2, 3


def read_corpus(corpus: Path, count: int) -> tuple[list[str], list[str]]:
    """Keys and texts. Past the end of the corpus, its texts come again with their words in reverse."""
    with corpus.open("rb") as lines:
        records = [(row["id"], row["text"]) for row in map(orjson.loads, itertools.islice(lines, count))]
    records += [(f"{key}~", " ".join(text.split()[::-1])) for key, text in records[: count - len(records)]]
    return [key for key, _ in records], [text for _, text in records]


def accuracy(index: Index, texts: list[str], queries: list[str], answers: dict[str, list[set[int]]]) -> dict[str, str]:
    """Each tool's precision, and its recall of the true matches that either found."""
    true = []
    for query, *found in zip(queries, *answers.values(), strict=True):
        ours, others = index.shingle(query), {row: index.shingle(texts[row]) for row in set().union(*found)}
        true.append({row for row, theirs in others.items() if ours and len(ours & theirs) / len(ours | theirs) >= 0.8})
    hits = {tool: sum(map(len, map(set.intersection, found, true))) for tool, found in answers.items()}
    return {
        tool: f"{hits[tool] / sum(map(len, found)):.3f}, {hits[tool] / sum(map(len, true)):.3f}"
        for tool, found in answers.items()
    }


def single_times(tools: list[Callable[[str], object]], queries: list[str]) -> np.ndarray:
    """A row for each tool. They take short turns, since a shared machine's speed changes from second to second."""
    turns = (queries[first : first + TURN] for first in range(0, len(queries), TURN))
    return np.hstack([[[seconds(ask, text) for text in turn] for ask in tools] for turn in turns])


def measure(title: str, keys: list[str], texts: list[str]) -> None:
    from benchmarks.peers.gaoya import BATCH, new_index

    queries, peer = random.Random(0).sample(texts, QUERIES), new_index(0.8)
    for start in range(0, len(texts), BATCH):
        peer.par_bulk_insert_docs(list(range(start, min(start + BATCH, len(texts)))), texts[start : start + BATCH])
    with tempfile.TemporaryDirectory() as folder, Index(folder) as index:
        index.add_many(keys, texts)
        singles = {
            "lshindex": lambda text: index.query(text, threshold=0.8),
            "gaoya": lambda text: peer.query(text, True),
        }
        times = np.median([single_times(list(singles.values()), queries) for _ in range(3)], 0)
        batches = {
            "lshindex": lambda: index.query_many(queries, threshold=0.8),
            "gaoya": lambda: peer.par_bulk_query(queries, True),
        }
        batch, rows_of = in_turns(7, batches), {key: row for row, key in enumerate(keys)}
        answers = {
            "lshindex": [{rows_of[match.key] for match in each} for each in batches["lshindex"]()[:2000]],
            "gaoya": [{row for row, _ in each} for each in batches["gaoya"]()[:2000]],
        }
        quality, size = accuracy(index, texts, queries[:2000], answers), index.info()["bytes"] / len(keys)
    rows = [
        [
            tool,
            f"{1e6 * each.mean():.0f}",
            f"{1e6 * np.median(each):.0f}",
            f"{1e6 * batch[tool] / QUERIES:.1f}",
            quality[tool],
        ]
        for tool, each in zip(singles, times, strict=True)
    ]
    print_table(f"Queries on {title}, µs", ["", "Mean", "Median", "In a batch", "Precision, recall"], rows)
    mean, median = (average(times[1]) / average(times[0]) for average in (np.mean, np.median))
    many = batch["gaoya"] / batch["lshindex"]
    print(f"One query is {mean:.2f} times as fast, or {median:.2f} by the median ", end="")
    print(f"({verdict(min(mean, median) >= TIMES_FOR_ONE)}); ", end="")
    print(f"a batch {many:.2f} times ({verdict(many >= TIMES_FOR_MANY)}); {size:.0f} bytes a set on disk.")


def run(options: Namespace) -> None:
    """How many false matches gaoya meets differs along the corpus, so several parts of it are measured."""
    keys, texts = read_corpus(options.corpus, ALL)
    for first in range(0, ALL, 2 * WINDOW):
        window = slice(first, first + WINDOW)
        measure(f"{WINDOW:,} texts from number {first:,}", keys[window], texts[window])
    measure(f"all {ALL:,} texts", keys, texts)
