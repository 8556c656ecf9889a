"""Deduplication, as a caller asks for it."""

import functools
import os
from collections.abc import Iterable
from typing import Any

from lshindex.duplicates.result import DedupResult
from lshindex.duplicates.run import on_this_machine, prepared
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
    scheduler: Any = None,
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
    - `scheduler`, which is "local", an address or a Dask `Client`, spreads the work over a cluster, with the same
      result. The batch is then a Dask DataFrame or column, or a list of files.

    The settings are those of `Index`, and default to those of `index` or `against`.
    """
    with prepared(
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
    ) as job:
        if scheduler is None and not hasattr(items, "npartitions"):
            return on_this_machine(job, items, keys).result
        from lshindex.distributed.deduplicating import on_cluster

        with on_cluster(job, items, keys, scheduler, workers) as (run, _):
            return run.result
