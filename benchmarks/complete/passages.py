"""Dropping the documents that quote a protected passage, beside a plain `dedup` of them. Each is a whole process."""

import random
import sys
import tempfile
from argparse import Namespace
from pathlib import Path

import orjson

from benchmarks.report import print_table, verdict
from benchmarks.speed.process import count_lines
from benchmarks.speed.querying import read_corpus
from benchmarks.timing import run_process

DOCUMENTS, WORDS = 120_000, 40
TARGETS = {20_000: 1.5, 200_000: 3.0}
"""For each number of passages, the most times a plain `dedup` that it may take."""


def write_texts(path: Path, texts: list[str]) -> Path:
    path.write_bytes(b"".join(orjson.dumps({"id": number, "text": text}) + b"\n" for number, text in enumerate(texts)))
    return path


def run(options: Namespace) -> None:
    """Documents and passages are drawn from the whole corpus, so about an eighth of the passages are quoted."""
    texts, rng = read_corpus(options.corpus, count_lines(options.corpus))[1], random.Random(0)
    long_texts = [text for text in texts if len(text.split(maxsplit=WORDS)) > WORDS]

    def passage(text: str) -> str:
        words = text.split()
        start = rng.randrange(len(words) - WORDS)
        return " ".join(words[start : start + WORDS])

    with tempfile.TemporaryDirectory() as name:
        documents, dropped = (
            write_texts(Path(name, "documents.jsonl"), rng.sample(texts, DOCUMENTS)),
            Path(name, "d.jsonl"),
        )
        cases: dict[str, list] = {"A plain dedup": []}
        for count in TARGETS:
            protected = write_texts(Path(name, f"{count}.jsonl"), list(map(passage, rng.sample(long_texts, count))))
            cases[f"Against {count:,} passages"] = ["--against", protected, "--measure", "coverage", "--no-within"]
        del texts, long_texts

        def timed(more: list) -> tuple[float, int]:
            usage = run_process([sys.executable, "-m", "lshindex", "dedup", documents, "--duplicates", dropped, *more])
            return usage.wall_seconds, count_lines(dropped)

        rounds = [[timed(more) for more in cases.values()] for _ in range(6)][1:]  # the first may compile
    medians = [sorted(each)[len(each) // 2] for each in zip(*rounds, strict=True)]
    rows = []
    for case, (time, drops), target in zip(cases, medians, (1.0, *TARGETS.values()), strict=True):
        ratio = time / medians[0][0]
        rows.append([case, f"{time:.2f}", f"{ratio:.2f} (target {target}: {verdict(ratio <= target)})", f"{drops:,}"])
    print_table(f"{DOCUMENTS:,} documents", ["", "Seconds", "Times the first", "Dropped"], rows)
