"""The right answers, by brute force on Python's sets."""

import itertools
from collections.abc import Mapping, Set

from lshindex.results import Key


def jaccard(left: Set, right: Set) -> float:
    return len(left & right) / len(left | right) if left and right else 0.0


def key_order(key: Key) -> tuple[bool, Key]:
    return isinstance(key, str), key


def ranked(scores: list) -> list:
    """Best first, and ties by key. An entry starts with its key and its score."""
    return sorted(scores, key=lambda entry: (-entry[1], key_order(entry[0])))


def matches(
    stored: Mapping[Key, Set], query: Set, threshold: float | None = None, k: int | None = None
) -> list[tuple[Key, float]]:
    scores = [(key, jaccard(query, elements)) for key, elements in stored.items()]
    return ranked([(key, score) for key, score in scores if score > 0 and score >= (threshold or 0)])[:k]


def pairs(stored: Mapping[Key, Set], threshold: float) -> dict[frozenset[Key], float]:
    scores = {frozenset((a, b)): jaccard(stored[a], stored[b]) for a, b in itertools.combinations(stored, 2)}
    return {pair: score for pair, score in scores.items() if score > 0 and score >= threshold}


def survivors(sets: list[Set], threshold: float, order: list[int]) -> list[int]:
    """The positions that stay, if each set in turn gives way to one that has stayed."""
    kept: list[int] = []
    for position in order:
        if not matches({other: sets[other] for other in kept}, sets[position], threshold):
            kept.append(position)
    return sorted(kept)
