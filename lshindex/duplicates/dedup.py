"""Deduplication, as a caller asks for it."""

import functools
import os
from collections.abc import Iterable
from typing import Any

from lshindex.duplicates.result import DedupResult
from lshindex.duplicates.run import deduplicating
from lshindex.index import Index
from lshindex.progress import progress_bar
from lshindex.results import Key


def dedup(
    items: Any,
    *,
    keys: Iterable[Key] | None = None,
    threshold: float = 0.8,
    measure: str = "jaccard",
    keep: str = "first",
    exact: bool = True,
    index: Index | str | os.PathLike[str] | None = None,
    against: Any = None,
    within: bool = True,
    shingles: str | None = None,
    registers: int | None = None,
    seed: int | None = None,
    weighted: bool | None = None,
    recall: float = 0.99,
    workers: int | None = None,
    progress: bool = False,
) -> DedupResult:
    """Drop each item of a batch that scores `threshold` or more with an item that is kept.

    - `keys` name the items, and default to their positions.
    - `keep` is "first", or "longest" to prefer the item with the most distinct elements.
    - `exact` verifies each score on the elements before anything is dropped.
    - `index`, an Index or a path, holds the survivors of earlier runs, and gains this run's. It needs `keys`.
      An item with a stored key and the same contents is itself, not a copy, so a batch can be run again.
    - `against`, an Index, a path or a batch, is only read: items that match it are dropped.
    - `within=False` leaves copies inside the batch alone.

    The settings are those of `Index`, and default to those of `index` or `against`.
    """
    with deduplicating(
        items,
        keys=keys,
        threshold=threshold,
        measure=measure,
        keep=keep,
        exact=exact,
        index=index,
        against=against,
        within=within,
        recall=recall,
        workers=workers,
        stage=functools.partial(progress_bar, progress),
        sketching_bar=progress,
        shingles=shingles,
        registers=registers,
        seed=seed,
        weighted=weighted,
    ) as run:
        return run.result
