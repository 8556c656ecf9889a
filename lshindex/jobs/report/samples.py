"""Which groups and pairs the page shows."""

import heapq
from collections.abc import Sequence
from typing import NamedTuple

from lshindex.duplicates.result import DedupResult, largest_groups
from lshindex.results import Duplicate, Key

_GROUPS = 8
_MEMBERS = 6
_NEAREST = 5
_STEP = 0.05


class Group(NamedTuple):
    source: str
    kept: Key
    size: int
    members: list[Key]
    """The first few dropped keys."""
    lowest: float


def sample_groups(result: DedupResult) -> list[Group]:
    copies: dict[tuple[str, Key], list[Duplicate]] = {group[:2]: [] for group in largest_groups(result, _GROUPS)}
    for duplicate in result.duplicates:
        if (found := copies.get((duplicate.source, duplicate.kept))) is not None:
            found.append(duplicate)
    return [
        Group(source, kept, len(found) + 1, [each.key for each in found[:_MEMBERS]], min(each.score for each in found))
        for (source, kept), found in copies.items()
    ]


def sample_pairs(pairs: Sequence[Duplicate], threshold: float) -> list[Duplicate]:
    """The pairs nearest the threshold, and then one for each step away from it, to show what other scores mean."""

    def distance(pair: Duplicate) -> float:
        return abs(pair.score - threshold)

    chosen = heapq.nsmallest(_NEAREST, pairs, key=distance)
    steps: dict[int, Duplicate] = {}
    for pair in pairs:
        step = int(distance(pair) / _STEP + 1e-9)
        if step not in steps or distance(pair) < distance(steps[step]):
            steps[step] = pair
    return chosen + [steps[step] for step in sorted(steps) if steps[step] not in chosen]
