"""rensa: R-MinHash over whole sets. Its faster `rho` functions only sample a set, and give no estimate."""

from collections.abc import Iterable

from rensa import RMinHash, RMinHashLSH

from benchmarks.peers import HASHES

NAME = "rensa"
# The bands must divide the signature.
BANDS = (8, 16, 32, 64)


def sketch(sets: list[list[bytes]], seed: int) -> list[RMinHash]:
    # A digest matrix is more compact, but its queries return only flags, never the matching rows.
    return RMinHash.from_token_sets(sets, num_perm=HASHES, seed=seed)


def estimate(left: RMinHash, right: RMinHash) -> float:
    return left.jaccard(right)


def candidates(sketches: list[RMinHash], bands: int) -> Iterable[list[int]]:
    """For each row, the rows that share a band with it."""
    # The threshold serves `is_similar` alone; a query ignores it.
    index = RMinHashLSH(threshold=0.5, num_perm=HASHES, num_bands=bands)
    index.insert_many(sketches)
    return index.query_all(sketches)
