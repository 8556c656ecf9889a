"""The entry point of `dedup`, and its steps in order."""

import dataclasses
import os
from collections.abc import Callable, Iterable, Sequence
from contextlib import AbstractContextManager, ExitStack, nullcontext, suppress
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from lshindex import arguments, lazy
from lshindex.errors import IndexNotFoundError, InvalidValueError
from lshindex.files.copies import Marks
from lshindex.files.dataset import Chosen
from lshindex.files.formats.result_values import are_integers
from lshindex.index import Index, internals, paths
from lshindex.index.sources import with_weights
from lshindex.jobs.dedup.doubts import note_table, suggesting_resolve, warn_of_doubtful_drops
from lshindex.jobs.dedup.job import Job, Outcome, open_job
from lshindex.jobs.dedup.local import Passes
from lshindex.jobs.dedup.options import DedupOptions
from lshindex.jobs.dedup.result import DedupResult, list_duplicates
from lshindex.jobs.outputs import Outputs
from lshindex.jobs.sides import Listing, Side, protected_sides, require_fields
from lshindex.progress import Display, display_for
from lshindex.results import Key
from lshindex.settings import chosen_settings
from lshindex.source import Items
from lshindex.store.folder import path_name
from lshindex.threads import worker_count

if TYPE_CHECKING:
    from lshindex.files import checkpoints
    from lshindex.store.draft import Draft
else:
    checkpoints = lazy.module("lshindex.files.checkpoints")


def dedup(
    items: Items,
    *,
    keys: Iterable[Key] | None = None,
    threshold: float = 0.8,
    measure: str = "jaccard",
    idf: bool = False,
    keep: str | Items = "first",
    same: str | Sequence[str] | None = None,
    exact: bool = True,
    index: Index | str | os.PathLike[str] | None = None,
    mirror: bool = False,
    against: Index | str | os.PathLike[str] | Items | None = None,
    within: bool = True,
    output: str | os.PathLike[str] | None = None,
    duplicates: str | os.PathLike[str] | None = None,
    report: str | os.PathLike[str] | None = None,
    mark: bool = False,
    show: str | Sequence[str] | None = None,
    escape_formulas: bool = False,
    shingles: str | None = None,
    registers: int | None = None,
    seed: int | None = None,
    weighted: bool | None = None,
    recall: float = 0.99,
    workers: int | None = None,
    scheduler: object = None,
    work: str | os.PathLike[str] | None = None,
    progress: bool = False,
) -> DedupResult:
    """Drop each item of a batch that scores `threshold` or more with an item that is kept.

    Args:
        items: `Records` from `read`, an iterable of texts or of sets, a column, or a sparse matrix with a set in
            each row. With `scheduler`: `Records`, a list of files, or a Dask DataFrame or column.
        keys: A different str or int for each item. By default they are the positions. `Records` bring their own.
        threshold: The lowest score, from 0 to 1, at which an item is a copy.
        measure: "jaccard", "cosine", "containment" (the share of the dropped item that lies in the kept one) or
            "coverage" (the reverse).
        idf: Let rare elements count for more, so that shared boilerplate counts for little. An element that df of the
            N records hold, those of `against` included, weighs ln((N + 1) / df)², and the measure applies to sums of
            weights. It cannot be used with a scheduler, weights or `exact=False`. An index with `idf` implies it, and
            no other index can take part. The weights are then those of `index`, which learns them from the batch if it
            is empty, or else those of the first index under `against`. Each index is searched by its own weights.
        keep: Which of some copies stays: the "first", the "last", the "longest", which has the most distinct elements,
            or with "max:FIELD" or "min:FIELD" the one with the greatest or least number or date in a field. It may also
            be an array with a number for each item, of which the highest stays. A missing value loses, and a tie goes
            to the first.
        same: A field, or a list of fields. Only records that are equal in them can match, and one that lacks a value
            matches nothing. `index` stores these fields, and an index under `against` must have them.
        exact: Verify each score on the elements before anything is dropped. Otherwise scores are estimates.
        index: An `Index`, or a path where one is created if need be, that holds the survivors of earlier batches
            and gains this one's. It needs keys. An item that it holds under the same key, with the same contents,
            is recognised as already stored and is kept, so a batch can be given again.
        mirror: The batch is the whole collection. Keys that it lacks are first removed from `index`, which then ends
            with exactly the kept records. If the batch is empty, or any of it was skipped or unreadable, those keys
            stay, and a warning is logged.
        against: An `Index`, the path of one, or a batch. It is only read, and items that match it are dropped. It
            may also be a list of `Records` and indexes. A drop then names a match in the first that has one.
        within: With False, copies inside the batch are left alone.
        output: A file for the kept records, whole and in order, in the format that its extension names. It needs
            `Records`. With `scheduler` it may be a new folder, in which the workers write shards.
        duplicates: A file for the result's `duplicates`: .jsonl, .json, .csv, .tsv, .parquet or .xlsx.
        report: An .html file for a page that shows what was dropped, and what nearly was.
        mark: Write every record to `output`, with two more fields: `dedup_group`, which is its entry in the result's
            `labels`, and `dedup_kept`.
        show: Fields to add to the `duplicates` file, the result's `to_arrow` and the report. For "title", the columns
            are `key.title` and `kept.title`. A record of an index shows its stored field, and one without has null.
        escape_formulas: In a CSV or TSV `output`, put an apostrophe before each cell that Excel would run.
        shingles: As for `Index`. This setting and the next three default to those of `index` or `against`.
        registers: As for `Index`.
        seed: As for `Index`.
        weighted: As for `Index`. `Records` that have weights imply it.
        recall: The least probability that a pair right at the threshold is examined.
        workers: The number of threads, or of processes for `scheduler="local"`. By default, one for each core.
        scheduler: "local", an address or a Dask `Client`, to spread the work over a cluster, with the same result.
            It cannot be used with `index` or `report`.
        work: A folder in which to save the sketches of each input file. If the run is killed, the next with the same
            folder reuses those of the files that have not changed, and gives the same result. It needs files.
        progress: Show progress bars.

    Returns:
        What was kept and what was dropped. The files appear only if all went well, and `index` changes after them.

    Raises:
        TypeError: An item, a key or an argument has a type that cannot be used.
        ValueError: An argument is out of range, a key is repeated, a record cannot be read, a setting differs from
            an index's, or an output would replace an input.
        OSError: A file or an index cannot be read or written.

    Examples:
        >>> import lshindex
        >>> lshindex.dedup([{1, 2, 3, 4, 5}, {7, 8}, {1, 2, 3, 4}]).duplicates
        [Duplicate(key=2, kept=0, score=0.8, error=0.0, source='input')]

        From a file to a file:

        >>> import pathlib
        >>> _ = pathlib.Path("names.txt").write_text("Red fox\\nGrey owl\\nred fox\\n")
        >>> lshindex.dedup(lshindex.read("names.txt"), shingles="char:3", output="kept.txt")
        <DedupResult: 2 kept (0 empty), 1 dropped>
        >>> pathlib.Path("kept.txt").read_text().splitlines()
        ['Red fox', 'Grey owl']
    """
    options = DedupOptions(
        threshold=threshold,
        measure=measure,
        idf=idf,
        recall=recall,
        keep=keep,
        same=arguments.field_names("same", same),
        exact=exact,
        within=within,
        index=index,
        mirror=mirror,
        against=against,
        settings=chosen_settings(shingles=shingles, registers=registers, seed=seed, weighted=weighted),
        output=output,
        duplicates=duplicates,
        report=report,
        mark=mark,
        show=arguments.field_names("show", show),
        escape_formulas=escape_formulas,
        workers=workers,
        scheduler=scheduler,
        work=work,
    )
    return deduplicate(items, keys, options, display_for(progress))


def deduplicate(
    items: Items,
    keys: Iterable[Key] | None,
    options: DedupOptions,
    display: Display,
    before_commit: Callable[[Listing], None] = lambda listing: None,
) -> DedupResult:
    """Do a whole deduplication.

    `before_commit` gets the duplicates once the files are in place. The index commits only after that, so it never
    remembers a batch whose outputs are missing.
    """
    on_cluster = options.scheduler is not None or hasattr(items, "npartitions")  # a Dask collection
    if on_cluster:
        from lshindex.distributed.cluster import connected
        from lshindex.distributed.shards import Shards, spreadable
        from lshindex.jobs.dedup.spread import match_on_cluster

        options.require_fit_for_cluster()
        items = spreadable(items, keys)
    batch, *against = sides = _open_sides(items, keys, options)
    options = dataclasses.replace(options, settings=with_weights(options.settings, *(side.items for side in sides)))
    work = None if options.work is None else checkpoints.Work(options.work, batch.items)

    index_path = path_name(options.index) if isinstance(options.index, str | os.PathLike) else None
    with (
        nullcontext() if against else suggesting_resolve(),
        Outputs([options.output, options.duplicates, options.report, index_path], sides, display) as outputs,
    ):
        write_duplicates = outputs.results(options.duplicates, worker_count(options.workers))
        write_report = outputs.report(options.report)
        write_kept = outputs.records(
            options.output, batch, Marks if options.mark else np.ndarray, on_cluster, options.escape_formulas
        )

        with open_job(options, [side.items for side in against], display) as job, ExitStack() as connections:
            # The batch is sketched before the index is locked. A cluster cannot be used with an index.
            passes = None if on_cluster else Passes(job, batch.source(job.sketcher), work)
            with job.open_or_create_index() as index, _transaction(index, job.threads) as draft:
                if passes is None:
                    if job.idf:
                        arguments.require_fit_for_idf(cluster=True)
                    shards = Shards(batch.items, batch.keys, job.extra, work)
                    cluster = connections.enter_context(connected(options.scheduler, options.workers))
                    outcome = match_on_cluster(cluster, job, shards)
                else:
                    cluster, outcome = None, passes.make_all(index, draft)
                result = outcome.result
                warn_of_doubtful_drops(batch, result, job.settings.shingles)
                if batch.dataset is not None and not against and index is None:
                    note_table(batch.dataset, job.settings.shingles)
                every_side = [*sides, Side(job.index, "index")]
                with display.waiting("Fetching") if options.show else nullcontext():
                    listing = list_duplicates(result, every_side, options.show)
                write_duplicates(listing.tables)
                write_report(partial(_render, job, outcome, every_side))
                write_kept(cluster, partial(_kept, result, options.mark))
                outputs.close()
                before_commit(listing)
    return result


def _transaction(index: Index | None, workers: int) -> "AbstractContextManager[Draft | None]":
    return nullcontext() if index is None else internals(index).handle.transaction(workers)


def _render(job: Job, outcome: Outcome, sides: Sequence[Side], seconds: float) -> bytes:
    from lshindex.jobs.dedup.report import render  # which imports Jinja

    return render(job, outcome, sides, seconds)


def _open_sides(items: Items, keys: Iterable[Key] | None, options: DedupOptions) -> list[Side]:
    reread = options.report is not None
    batch = Side(items, "items", keys, reread=reread)
    against = protected_sides(batch, options.against, reread=reread)
    stored = []
    if options.show and options.index is not None:
        with suppress(IndexNotFoundError), paths.for_reading(options.index, "index"):  # the index may not exist yet
            stored.append(Side(options.index, "index"))
    require_fields([batch, *against, *stored], options.show)
    if options.index is not None:
        if batch.dataset is not None:
            batch.dataset.require_ids()
        elif keys is None:
            raise InvalidValueError("dedup with an index needs keys: positions would collide with other batches'.")
    return [batch, *against]


def _kept(result: DedupResult, mark: bool) -> Chosen:
    return Marks(result.labels, result.mask, are_integers(result.labels)) if mark else result.mask
