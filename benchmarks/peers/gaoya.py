"""gaoya, from JSON Lines to duplicates: `python -m benchmarks.peers.gaoya FILE -t 0.8 --duplicates OUT`.

gaoya shingles in Rust, so its shingles are close to ours but not the same: `_` ends a word, and all texts
of fewer than five words match each other. It drops on its estimate, without an exact check.
"""

import argparse
from itertools import islice
from pathlib import Path

import orjson
from gaoya.minhash import MinHashStringIndex

from benchmarks.peers import HASHES

# Batches are faster and smaller than one bulk call: a query does not meet the documents of later batches.
BATCH = 10_000
# Longer bands are faster, but lose duplicates. This gives the usual 16 bands of 8 at a threshold of 0.8.
RECALL_AT_THRESHOLD = 0.9


def band_size(threshold: float) -> int:
    """Choose the longest band that still finds a pair at the threshold often enough."""
    sizes = range(1, HASHES + 1)
    enough = (size for size in sizes if 1 - (1 - threshold**size) ** (HASHES // size) >= RECALL_AT_THRESHOLD)
    return max(enough, default=1)


def new_index(threshold: float) -> MinHashStringIndex:
    """Make an index of lower-cased word 5-grams, with the buckets that gaoya recommends for speed."""
    size = band_size(threshold)
    return MinHashStringIndex(
        hash_size=32,
        jaccard_threshold=threshold,
        num_bands=HASHES // size,
        band_size=size,
        analyzer="word",
        lowercase=True,
        ngram_range=(5, 5),
        id_container="smallvec",
    )


def write_duplicates(index: MinHashStringIndex, corpus: Path, duplicates: Path) -> None:
    """Drop each document that matches an earlier kept one, as `lshindex dedup` does, and name that one."""
    kept: dict[int, str] = {}
    with corpus.open("rb") as lines, duplicates.open("wb") as output:
        start = 0
        while records := [orjson.loads(line) for line in islice(lines, BATCH)]:
            rows = list(range(start, start + len(records)))
            texts = [record["text"] for record in records]
            index.par_bulk_insert_docs(rows, texts)
            for row, record, matches in zip(rows, records, index.par_bulk_query(texts), strict=True):
                if survivors := kept.keys() & matches:
                    duplicate = {"key": record["id"], "kept": kept[min(survivors)]}
                    output.write(orjson.dumps(duplicate, option=orjson.OPT_APPEND_NEWLINE))
                else:
                    kept[row] = record["id"]
            start += len(records)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("corpus", type=Path)
    parser.add_argument("-t", "--threshold", type=float, default=0.8)
    parser.add_argument("--duplicates", type=Path, required=True)
    arguments = parser.parse_args()
    write_duplicates(new_index(arguments.threshold), arguments.corpus, arguments.duplicates)


if __name__ == "__main__":
    main()
