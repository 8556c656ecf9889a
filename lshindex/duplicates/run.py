"""The steps of a deduplication, in order."""

import contextlib
import dataclasses
import os
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from lshindex import arguments
from lshindex.batches.keys import Keys, decode_keys, hash_keys, repeated_rows, take_keys
from lshindex.batches.rows import Rows
from lshindex.batches.sets import without_elements
from lshindex.batches.spill import Corpus
from lshindex.duplicates import remembering
from lshindex.duplicates.head_start import compiling_join
from lshindex.duplicates.near_misses import NearMisses, Survey
from lshindex.duplicates.result import DedupResult
from lshindex.duplicates.survivors import Stage, Survivors
from lshindex.errors import InvalidValueError
from lshindex.index import Index
from lshindex.ingest.items import Batch
from lshindex.ingest.pipeline import repeated_key, sketched
from lshindex.ingest.sketcher import Sketcher
from lshindex.operations.writing import in_parts
from lshindex.search import resolution
from lshindex.search.plan import Question, ask
from lshindex.settings import Settings, chosen_settings
from lshindex.source import Source
from lshindex.store.environment import Environment
from lshindex.threads import worker_count


class Run(NamedTuple):
    """What was asked, and what came of it."""

    settings: Settings
    question: Question
    result: DedupResult
    near_misses: NearMisses | None


class Job(NamedTuple):
    """The checked arguments of a deduplication, with its indexes open."""

    settings: Settings
    question: Question
    sketcher: Sketcher
    longest: bool
    within: bool
    index: Any
    """As it was given, or None."""
    remembered: Index | None
    """None if `index` is yet to be created."""
    reference: Environment | None
    threads: int
    stage: Stage
    sketching_bar: bool


@contextlib.contextmanager
def prepared(
    *,
    threshold: float,
    measure: str,
    keep: str,
    exact: bool,
    index: Any,
    against: Any,
    within: bool,
    recall: float,
    stage: Stage,
    workers: int | None = None,
    sketching_bar: bool = False,
    **given_settings: Any,
) -> Iterator[Job]:
    chosen = chosen_settings(**given_settings)
    longest = arguments.choice("keep", keep, ("first", "longest")) == "longest"
    exact, within = arguments.flag("exact", exact), arguments.flag("within", within)
    threads = worker_count(workers)
    with contextlib.ExitStack() as stack:
        remembered = None if index is None else stack.enter_context(remembering.existing(index))
        reference = against if isinstance(against, Index) else None
        if isinstance(against, str | os.PathLike):
            if os.path.isfile(against):
                raise InvalidValueError(f"{against} is a file, not an index. Read it, and give its texts as against.")
            reference = stack.enter_context(Index(against, readonly=True))
        stores = [each._handle.environment for each in (remembered, reference) if each is not None]
        if len(stores) == 2 and stores[0] is stores[1]:
            raise InvalidValueError("index and against are the same index, but against must stay untouched.")
        settings = _agreed_settings(chosen, stores, exact)
        question = ask(settings, arguments.share("threshold", threshold), None, measure, recall)
        if against is not None and reference is None:
            reference = stack.enter_context(Index(**settings.as_dict(), workers=workers))
            reference._add_source(_source(against, None, reference._sketcher, "against"), sketching_bar)
        sketcher = Sketcher(dataclasses.replace(settings, exact=exact or any(s.settings.exact for s in stores)))
        store = None if reference is None else reference._handle.environment
        yield Job(
            settings, question, sketcher, longest, within, index, remembered, store, threads, stage, sketching_bar
        )


def on_this_machine(
    job: Job, items: Any, keys: Any = None, survey: bool = False, deliver: Callable[[Run], None] | None = None
) -> Run:
    """Run a job. Its index gains the survivors only once `deliver` has put the outputs in place.

    `survey` also looks for scores just below the threshold.
    """
    if job.index is not None and keys is None and not isinstance(items, Source):
        raise InvalidValueError("dedup with an index needs keys: positions would collide with those of other runs.")
    with contextlib.ExitStack() as stack:
        corpus = stack.enter_context(contextlib.closing(Corpus(job.settings.registers)))
        batch = _source(items, keys, job.sketcher)
        with compiling_join(batch.likely_records(), job.threads) if job.within else contextlib.nullcontext():
            rows = _read(batch, job.sketcher, corpus, job.threads, job.sketching_bar)
        if job.index is not None and job.remembered is None:
            job = job._replace(remembered=stack.enter_context(remembering.created(job.index, job.settings)))
        with (
            contextlib.nullcontext()
            if job.remembered is None
            else job.remembered._handle.transaction(job.threads) as draft
        ):
            run = _decide(job, corpus, rows, draft, survey)
            if deliver is not None:
                deliver(run)
        return run


def _decide(job: Job, corpus: Corpus, rows: Rows, draft: Any, survey: bool) -> Run:
    settings, question, _, longest, within, index, remembered, reference, threads, stage, _ = job
    survivors = Survivors(corpus, rows, question, threads, stage)
    no_rows = already_stored = np.zeros(rows.length, bool)
    searched: dict[str, Environment] = {}
    if reference is not None:
        searched["against"] = reference
        survivors.drop_stored_copies(searched["against"], "against", no_rows)
    if remembered is not None:
        searched["index"] = remembered._handle.environment
        already_stored = remembering.drop_remembered(survivors, rows, searched["index"], draft)

    def drop_for_own_rows(stored: np.ndarray) -> None:
        if within:
            survivors.drop_inner_copies(settings, longest, stored, rows.length)
        elif index is not None:
            remembering.drop_copies_of_stored_rows(survivors, rows, searched["index"], draft, stored)

    earlier_drops = survivors.drop_count
    drop_for_own_rows(already_stored)
    if survivors.unresolved:
        resolution.warn_unresolved()

    near_misses = None
    if survey:
        surveyor = Survey(corpus, rows, survivors.ranked(longest, no_rows), question, threads, stage)
        if within:
            surveyor.search_batch(settings)
        with contextlib.nullcontext() if index is None else remembering.hidden(draft, rows.keys):
            for source, store in searched.items():
                surveyor.search_store(store, source)
        near_misses = surveyor.near_misses()
    if remembered is not None:
        stored = rows if remembered._handle.settings.exact else rows._replace(sets=without_elements(rows.sets))
        new = np.flatnonzero(survivors.mask & ~already_stored)
        with stage("Storing", len(new)) as advance:
            draft.add(in_parts(stored, new, corpus, advance))
        if len(new) and already_stored.any() and survivors.drop_count > earlier_drops:
            # The next run of this batch will find every kept row stored, and cannot tell which came first.
            # So repeat the last pass as that run will make it. The same rows go, but some name another.
            kept = survivors.mask.copy()
            survivors.undo_drops(earlier_drops)
            drop_for_own_rows(kept)
    corpus.release()
    result = DedupResult(rows.keys, survivors.mask, survivors.duplicates(), int((rows.sets.sizes == 0).sum()))
    return Run(settings, question, result, near_misses)


def _source(items: Any, keys: Any, sketcher: Sketcher, name: str = "items") -> Source:
    return items if isinstance(items, Source) else Batch(sketcher, items, keys, name=name)


def _agreed_settings(chosen: dict[str, Any], stores: list[Environment], exact: bool) -> Settings:
    for store in stores:
        arguments.require_same(store.settings.as_dict(), chosen, store.name, "this call")
        stores[0].settings.require_comparable(store.settings, stores[0].name, store.name)
        if exact and not store.settings.exact:
            resolution.warn(
                f"{store.name} holds sketches alone, so items are dropped for its sets on estimates. "
                "To verify them, build it with exact=True (--exact)."
            )
    return dataclasses.replace(stores[0].settings if stores else Settings(**chosen), exact=exact)


def _read(source: Source, sketcher: Sketcher, corpus: Corpus, workers: int, progress: bool) -> Rows:
    hashes = [np.zeros(0, np.uint64)]
    with sketched(source, sketcher, workers, progress, lambda rows: (rows, hash_keys(rows.keys))) as batches:
        for batch, key_hashes in batches:
            corpus.append(batch)
            hashes.append(key_hashes)
    rows = corpus.finish()
    refuse_repeats(source, rows.keys, hashes)
    return rows


def refuse_repeats(source: Any, keys: Keys, hashes: list[np.ndarray]) -> None:
    """`hashes` are those of the keys, in parts, and `source` can locate a position."""
    for first, second in repeated_rows(keys, np.concatenate(hashes)):
        raise repeated_key(source, decode_keys(take_keys(keys, np.array([first])))[0], first, second)
