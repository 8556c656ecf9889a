"""Time what keeps an index current: weights by rarity, and mirroring.

python -m benchmarks.current kernel.jsonl [PART ...] [--data DATA]

`idf` builds and searches an index with `idf=True`, in turns with an exact one that has no weights.
`mirror` changes 1% of the corpus, and sets `add --mirror` beside a new build.
"""

import argparse
import gzip
import itertools
import os
import random
import resource
import shutil
import sys
import tempfile
from pathlib import Path

import orjson

from benchmarks.datasets import DEFAULT_FOLDER, place_names
from benchmarks.parts import chosen_parts
from benchmarks.report import print_table
from benchmarks.timing import in_turns, median_usage, run_process
from lshindex import Index

QUERIES, SINGLE_QUERIES, K, ROUNDS = 10_000, 2_000, 10, 5
CHANGED = 0.01
"""The share of the records that change. A third of them are edited, a third removed, and a third added."""
BLOCK_BYTES = 512
"""The unit of `ru_oublock`."""


def compare_weights(texts: list[str], shingles: str) -> list[list[str]]:
    queries = random.Random(0).sample(texts, QUERIES)
    with tempfile.TemporaryDirectory() as folder:
        numbers, built = itertools.count(), {}

        def build(name: str) -> None:
            built[name] = Path(folder, str(next(numbers)))
            with Index(built[name], shingles=shingles, **{name: True}) as index:
                index.add_many(range(len(texts)), texts)

        times = {"Build, s": in_turns(ROUNDS, {name: lambda name=name: build(name) for name in ("exact", "idf")})}
        with Index(built["exact"]) as exact, Index(built["idf"]) as idf:
            searches = {
                "In a batch, µs": (QUERIES, lambda index: index.query_many(queries, k=K, measure="cosine")),
                "One query, µs": (
                    SINGLE_QUERIES,
                    lambda index: [index.query(text, k=K, measure="cosine") for text in queries[:SINGLE_QUERIES]],
                ),
            }
            for title, (count, search) in searches.items():
                actions = {"exact": lambda s=search: s(exact), "idf": lambda s=search: s(idf)}
                times[title] = {name: 1e6 * time / count for name, time in in_turns(ROUNDS, actions).items()}
            times["Bytes a set"] = {
                name: each.info()["bytes"] / len(texts) for name, each in (("exact", exact), ("idf", idf))
            }
    return [
        [title, f"{each['exact']:,.2f}", f"{each['idf']:,.2f}", f"{each['idf'] / each['exact']:.2f}"]
        for title, each in times.items()
    ]


def weights(options: argparse.Namespace) -> None:
    with gzip.open(options.data / "text" / "reuters21578.jsonl.gz") as lines:
        stories = [text for line in lines if (text := orjson.loads(line)["text"])]
    names = place_names()
    for title, texts, shingles in (
        ("place names", names, "char:3"),
        ("place names", names, "name"),
        ("stories", stories, "word:1"),
        ("stories", stories, "word:5"),
    ):
        heading = f"{len(texts):,} {title}, by {shingles}: top {K} by cosine"
        print_table(heading, ["", "exact", "idf", "Ratio"], compare_weights(texts, shingles))


def write_changed(corpus: Path, target: Path) -> None:
    rng = random.Random(0)
    with corpus.open("rb") as lines, target.open("wb") as changed:
        for line in lines:
            if rng.random() >= CHANGED:
                changed.write(line)
                continue
            record = orjson.loads(line)
            edited = record | {"text": record["text"] + " with a few more words"}
            for each in rng.choice([[edited], [], [record, edited | {"id": f"new {record['id']}"}]]):
                changed.write(orjson.dumps(each, option=orjson.OPT_APPEND_NEWLINE))


def mirror(options: argparse.Namespace) -> None:
    add, rows = [sys.executable, "-m", "lshindex", "add"], []
    with tempfile.TemporaryDirectory() as folder:
        changed, old, index = (Path(folder, name) for name in ("changed.jsonl", "old.lsh", "index.lsh"))
        write_changed(options.corpus, changed)
        for flag in ("--no-exact", "--exact"):
            shutil.rmtree(old, ignore_errors=True)
            run_process([*add, old, options.corpus, flag])
            jobs = {"A new build": [changed], "Mirror, 1% changed": [changed, "--mirror"]}
            jobs["Mirror, nothing changed"] = [options.corpus, "--mirror"]
            usages, written = {title: [] for title in jobs}, {}
            for _, (title, arguments) in itertools.product(range(3), jobs.items()):
                shutil.rmtree(index, ignore_errors=True)
                if "--mirror" in arguments:
                    shutil.copytree(old, index)
                os.sync()
                before = resource.getrusage(resource.RUSAGE_CHILDREN).ru_oublock
                usages[title].append(run_process([*add, index, *arguments, flag]))
                written[title] = BLOCK_BYTES * (resource.getrusage(resource.RUSAGE_CHILDREN).ru_oublock - before)
            rows += [
                [f"{title}, {flag}", f"{median_usage(each).wall_seconds:.1f}", f"{written[title] / 1e6:,.1f}"]
                for title, each in usages.items()
            ]
    print_table("`add`, as a whole process: the median of three", ["", "Seconds", "MB written"], rows)


PARTS = {"idf": weights, "mirror": mirror}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("corpus", type=Path, help="uncompressed JSON Lines, from benchmarks.kernel_corpus")
    parser.add_argument("parts", nargs="*", help=f"by default, all of: {', '.join(PARTS)}")
    parser.add_argument("--data", type=Path, default=DEFAULT_FOLDER)
    options = parser.parse_args()
    for part in chosen_parts(parser, options.parts, PARTS):
        PARTS[part](options)


if __name__ == "__main__":
    main()
