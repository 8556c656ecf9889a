"""rensa or FastSketchLSH, from JSON Lines to duplicates: `python -m benchmarks.peers.from_tokens PEER FILE ...`.

Neither shingles, so Python does, in the quickest way that we found. Each drops on its estimate.
"""

import argparse
from collections.abc import Callable
from itertools import islice
from pathlib import Path
from typing import Any

import orjson

from benchmarks.peers import HASHES

BATCH = 10_000
BANDS = 16
_WORD_BYTES = bytes(byte if byte > 127 or chr(byte).isalnum() or byte == 95 else 32 for byte in range(256)).lower()

Insert = Callable[[list[list[bytes]]], tuple[Any, list[list[int]]]]
"""Adds a batch of sets, and returns their sketches and their candidates."""


def shingles(text: str) -> list[bytes]:
    words = text.encode(errors="replace").translate(_WORD_BYTES).split()
    return list(map(b" ".join, zip(words, words[1:], words[2:], words[3:], words[4:], strict=False))) or [
        b" ".join(words)
    ]


def rensa() -> tuple[Insert, Callable[[Any, Any], float]]:
    from rensa import RMinHash, RMinHashLSH

    index, count = RMinHashLSH(0.8, HASHES, BANDS), 0

    def insert(sets: list[list[bytes]]) -> tuple[Any, list[list[int]]]:
        nonlocal count
        sketches = RMinHash.from_token_sets(sets, HASHES, 0)
        index.insert_many(sketches, count)
        count += len(sets)
        return sketches, index.query_all(sketches)

    return insert, RMinHash.jaccard


def fastsketchlsh() -> tuple[Insert, Callable[[Any, Any], float]]:
    from FastSketchLSH import LSH, FastSimilaritySketch, estimate_jaccard

    index, sketcher = LSH(HASHES, BANDS), FastSimilaritySketch(HASHES)

    def insert(sets: list[list[bytes]]) -> tuple[Any, list[list[int]]]:
        sketches = sketcher.batch(sets)
        index.insert(sketches)
        return sketches, index.query(sketches)

    return insert, estimate_jaccard


def main() -> None:
    peers = {"rensa": rensa, "FastSketchLSH": fastsketchlsh}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("peer", choices=peers)
    parser.add_argument("corpus", type=Path)
    parser.add_argument("-t", "--threshold", type=float, default=0.8)
    parser.add_argument("--duplicates", type=Path, required=True)
    arguments = parser.parse_args()
    insert, estimate = peers[arguments.peer]()
    kept: dict[int, tuple[str, Any]] = {}
    with arguments.corpus.open("rb") as lines, arguments.duplicates.open("wb") as output:
        start = 0
        while records := [orjson.loads(line) for line in islice(lines, BATCH)]:
            found = zip(records, *insert([shingles(record["text"]) for record in records]), strict=True)
            for row, (record, sketch, candidates) in enumerate(found, start):
                survivors = (kept[other] for other in sorted(kept.keys() & candidates))
                match = next(
                    (key for key, theirs in survivors if estimate(sketch, theirs) >= arguments.threshold), None
                )
                if match is None:
                    kept[row] = record["id"], sketch
                else:
                    output.write(orjson.dumps({"key": record["id"], "kept": match}, option=orjson.OPT_APPEND_NEWLINE))
            start += len(records)


if __name__ == "__main__":
    main()
