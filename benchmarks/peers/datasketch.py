"""datasketch: classic MinHash, with banded LSH for thresholds and an LSH forest for top-k."""

from collections.abc import Iterable, Sequence

from datasketch import MinHash, MinHashLSH, MinHashLSHForest
from xxhash import xxh32_intdigest

from benchmarks.peers import HASHES

NAME = "datasketch"
# Its bands need not divide the signature. 9 and 25 are its own choices for thresholds of 0.8 and 0.5.
BANDS = (9, 12, 16, 21, 25, 32, 42, 64)
# 8 is its default.
TREES = (8, 16, 32, 64)


def sketch(sets: list[list[bytes]], seed: int) -> list[MinHash]:
    # Its docs advise a faster hash than the default SHA-1.
    return MinHash.bulk(sets, num_perm=HASHES, seed=seed, hashfunc=xxh32_intdigest)


def estimate(left: MinHash, right: MinHash) -> float:
    return left.jaccard(right)


def candidates(sketches: list[MinHash], bands: int) -> Iterable[list[int]]:
    """For each row, the rows that share a band with it."""
    index = MinHashLSH(num_perm=HASHES, params=(bands, HASHES // bands))
    for row, minhash in enumerate(sketches):
        index.insert(row, minhash, check_duplication=False)
    return map(index.query, sketches)


def forest_candidates(sketches: list[MinHash], queries: Sequence[int], trees: int, count: int) -> list[list[int]]:
    """For each query row, up to `count` other rows from the forest, in no order."""
    forest = MinHashLSHForest(num_perm=HASHES, l=trees)
    for row, minhash in enumerate(sketches):
        forest.add(row, minhash)
    forest.index()
    # One more is asked for, as the query finds itself.
    return [[row for row in forest.query(sketches[query], count + 1) if row != query][:count] for query in queries]
