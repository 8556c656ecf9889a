"""Building, querying, bytes and wrong pairs at 0.8, beside Lance's MinHash index. Both indexes are on disk.

Every text is reduced to words that both tools split alike, so that they sketch the same sets of shingles.
"""

import functools
import itertools
import random
import re
import tempfile
from argparse import Namespace
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import lance
import numpy as np
import orjson
import pyarrow as pa

from benchmarks.datasets import read_texts
from benchmarks.pair_accuracy import Errors, count_errors
from benchmarks.peers import lance as peer
from benchmarks.report import print_table
from benchmarks.timing import best_of, seconds
from benchmarks.truth import true_pairs
from lshindex import Index
from lshindex.threads import all_at_once, worker_count

TEXTS, QUERIES, THRESHOLD = 100_000, 1000, 0.8
SALTS = "abcdefghij"
"""Lance takes no seed. So each trial ends every word with another letter, which changes the hashes and no Jaccard."""
LONGEST_WORD = 38
"""With its salt, this is under Lance's limit of 40."""
NEAR = 0.55
"""Errors are counted among the texts that have a neighbour this near. With 64 hashes, it is 4 deviations under 0.8."""


class Built(NamedTuple):
    seconds: float
    size: int
    ask: Callable[[str], object]
    ask_many: Callable[[list[str]], list[list[Any]]]
    row_of: Callable[[Any], int]
    """For a match."""


Build = Callable[[Path, pa.Table], Built]


def build_ours(folder: Path, table: pa.Table, registers: int) -> Built:
    index = Index(folder, registers=registers)
    time = seconds(index.add_many, range(len(table)), table["text"])
    ask, ask_many = (functools.partial(method, threshold=THRESHOLD) for method in (index.query, index.query_many))
    return Built(time, index.info()["bytes"], ask, ask_many, lambda match: match.key)


def build_lance(folder: Path, table: pa.Table, hashes: int, bands: int) -> Built:
    """Writing the texts, which Lance needs first, is not timed. It has no batch query, so threads share a batch."""
    data = lance.write_dataset(table, folder, max_rows_per_file=len(table))
    time = seconds(peer.create_index, data, num_hashes=hashes, num_bands=bands)
    ask = functools.partial(peer.matches, data, threshold=THRESHOLD)
    return Built(time, peer.index_bytes(folder), ask, lambda texts: all_at_once(ask, texts, worker_count(None)), int)


# Each tool's default comes first, and then the setting that is nearest in bytes to the other's default.
BUILDS: dict[str, Build] = {
    "lshindex, default (256 registers)": functools.partial(build_ours, registers=256),
    "lshindex, 96 registers": functools.partial(build_ours, registers=96),
    "lshindex, 64 registers": functools.partial(build_ours, registers=64),
    "Lance, default (128 hashes, 16 bands)": functools.partial(build_lance, hashes=128, bands=16),
    "Lance, 224 hashes, 28 bands": functools.partial(build_lance, hashes=224, bands=28),
}


def plain(texts: Iterable[str]) -> Iterator[str]:
    """Keep the words of ASCII letters and digits, in lower case, and the texts with enough of them for a shingle."""
    for text in texts:
        words = [word for word in re.findall("[a-z0-9]+", text.lower()) if len(word) <= LONGEST_WORD]
        if len(words) >= peer.SHINGLE_WORDS:
            yield " ".join(words)


def middle_of(corpus: Path) -> list[str]:
    with corpus.open("rb") as lines:
        first = max(0, sum(1 for _ in lines) - TEXTS) // 2
        lines.seek(0)
        texts = (orjson.loads(line)["text"] for line in itertools.islice(lines, first, None))
        return list(itertools.islice(plain(texts), TEXTS))


def speed(build: Build, texts: list[str]) -> list[str]:
    table, queries = pa.table({"text": texts}), random.Random(0).choices(texts, k=QUERIES)
    with tempfile.TemporaryDirectory() as folder:
        first, built = build(Path(folder, "first"), table), build(Path(folder, "second"), table)
        batch, _ = best_of(3, lambda: built.ask_many(queries))
        singles = np.min([[seconds(built.ask, text) for text in queries] for _ in range(2)], axis=0)
    figures = (built.size / len(texts), 1e6 * singles.mean(), 1e6 * batch / QUERIES)
    return [f"{min(first.seconds, built.seconds):.2f}", *(f"{figure:,.0f}" for figure in figures)]


def with_neighbours(texts: list[str]) -> list[str]:
    with Index(exact=True) as index:
        index.add_many(range(len(texts)), texts)
        return [texts[row] for row in sorted({row for pair in index.pairs(NEAR) for row in (pair.a, pair.b)})]


def shingles(text: str) -> list[bytes]:
    words, width = text.encode().split(), peer.SHINGLE_WORDS
    return list({b" ".join(words[start : start + width]) for start in range(len(words) - width + 1)})


def found_pairs(build: Build, texts: list[str], salt: str) -> set[tuple[int, int]]:
    salted = [text.replace(" ", f"{salt} ") + salt for text in texts]
    with tempfile.TemporaryDirectory() as folder:
        built = build(Path(folder), pa.table({"text": salted}))
        answers = enumerate(built.ask_many(salted))
        return {(row, other) for row, matches in answers for other in map(built.row_of, matches) if row < other}


def summary(trials: list[Errors]) -> str:
    (false, missed), wrong = np.mean(trials, axis=0), np.sum(trials, axis=1)
    return f"{wrong.mean():.0f} ± {wrong.std(ddof=1) / np.sqrt(len(wrong)):.0f} ({false:.0f} + {missed:.0f})"


def accuracy(texts: list[str]) -> tuple[int, list[str]]:
    """The number of true pairs, and each tool's errors."""
    texts = with_neighbours(texts)
    truth = set(true_pairs(list(map(shingles, texts)), THRESHOLD))
    trials = ([count_errors(found_pairs(build, texts, salt), truth) for salt in SALTS] for build in BUILDS.values())
    return len(truth), list(map(summary, trials))


def run(options: Namespace) -> None:
    corpus = middle_of(options.corpus)
    print_table(
        f"{len(corpus):,} texts from the middle of the corpus, at {THRESHOLD}, beside Lance {lance.__version__}",
        ["", "Build, s", "Bytes a set", "One query, µs", "In a batch, µs"],
        [[name, *speed(build, corpus)] for name, build in BUILDS.items()],
    )
    print("\nBytes are of sketches, tables and our integer keys. They leave out the texts, which Lance also stores.")
    columns = {"The same texts": accuracy(corpus)}
    for name, file in (("Reuters", "reuters21578"), ("SPDX", "spdx")):
        columns[name] = accuracy(list(plain(read_texts(options.data / "text" / f"{file}.jsonl.gz").items)))
    print_table(
        f"Wrong pairs at {THRESHOLD}: the mean of {len(SALTS)} trials ± its standard error (false + missed)",
        ["", *(f"{name}, {count:,} true" for name, (count, _) in columns.items())],
        list(zip(BUILDS, *(cells for _, cells in columns.values()), strict=True)),
    )
