"""A deduplication on this machine.

The whole batch is sketched first. Every row starts as a **survivor**, a row that is kept. Up to three passes then drop:

1. the rows that match a set in `against`, whose sources are **protected**: they are only read;
2. the rows that match a survivor of an earlier batch, in `index`;
3. the rows that match a survivor of this batch which is preferred to them, by `keep` or by coming first.

A dropped row takes no part in later passes, so every dropped row is reported with a record that is kept. Last, the
survivors are added to `index`. With `mirror`, the stored keys that the batch lacks are removed from `index` before the
passes, and the keys of dropped rows are removed after the passes.

A batch can be given again, as after a crash, and gets the same result. For that, a row counts as **already stored** if
the index has its key with the same contents and values of `same`. Such a row is the stored record itself, and not a
copy. It is not dropped in passes 2 and 3, and it is preferred to the rows that are new.
"""

from __future__ import annotations

import logging
from typing import TYPE_CHECKING

import numpy as np

from lshindex import lazy
from lshindex.errors import counted
from lshindex.files.advice import advise_on_protected
from lshindex.files.dataset import Dataset
from lshindex.index import Index, internals
from lshindex.index.idf import Weighing, first_pass
from lshindex.index.mirror import Mirror
from lshindex.index.same_fields import group_ids_of, note_lookalikes, note_unknown, tally_texts
from lshindex.index.sources import gather
from lshindex.ingest.pipeline import sketched
from lshindex.jobs.dedup.colliders import gather_colliders, selective_depth
from lshindex.jobs.dedup.job import Job, Outcome
from lshindex.jobs.dedup.result import DedupResult
from lshindex.jobs.dedup.survivors import SketchedBatch, SurvivorIndex, Survivors
from lshindex.search import resolution
from lshindex.source import Source

if TYPE_CHECKING:
    from lshindex.files.checkpoints import Work
    from lshindex.jobs.dedup import near_misses
    from lshindex.store.draft import Draft
    from lshindex.store.environment import Environment
else:
    near_misses = lazy.module("lshindex.jobs.dedup.near_misses")

_log = logging.getLogger("lshindex")


class Passes:
    """One batch's deduplication. The constructor reads the batch, and `make_all` finds its duplicates."""

    def __init__(self, job: Job, source: Source, work: Work | None) -> None:
        options, sketching, colliders = job.options, sketched if work is None else work.sketched, None
        for option, names in job.extra.items():
            source.request_fields(names, option)
        self._weighing: Weighing | None = None
        if job.idf:  # the weights may come from the index, so `make_all` applies them, under the writer's lock
            sources = [source, *(batch for batch, _ in job.unread)]
            sides = first_pass(sources, job.index_settings, job.threads, job.display, sketching)
            self._weighing = Weighing(sides, job.index_settings, job.threads, job.display)
            rows, corpus = self._weighing.first
        elif work is None and isinstance(source, Dataset) and (depth := selective_depth(job, source)):
            rows, corpus, colliders = gather_colliders(job, source, depth)
        else:
            rows, corpus = gather(source, job.sketcher, job.threads, job.display, sketching=sketching)
        group_ids = group_ids_of(rows, options.same)
        self._batch = SketchedBatch(rows, corpus, job.threads, job.display, options.same, group_ids, colliders)
        self._priorities = job.keep.priorities(rows.length, rows.fields, source.locate)
        if job.keep.name == "longest":  # these sizes include the input's own weights, but not IDF weights
            self._priorities = rows.sets.sizes
        note_unknown(group_ids, options.same)
        self._job, self._source = job, source
        self._index: SurvivorIndex | None = None

    def make_all(self, stored: Index | None = None, draft: Draft | None = None) -> Outcome:
        """Run the passes. `stored` is the index of earlier survivors, if any, and `draft` is its open transaction."""
        store = None if stored is None else internals(stored).handle.environment
        if self._job.options.mirror and store is not None and draft is not None:
            mirror = Mirror(store, draft)
            mirror.note(self._batch.rows.keys)
            if removed := mirror.remove_absent(self._source):
                _log.info(f"The input lacks {counted(removed, 'stored record')}, which the index will lose.")
        has_learnt = self._weighing is not None and self._weigh(self._weighing, store, draft)
        self._weighing = None  # which frees the rows of the first pass
        note_lookalikes([tally_texts(self._batch.rows.fields, self._job.options.same), *self._job.stored_texts()])
        self._survivors = Survivors(self._batch, self._job.question, self._priorities)
        if store is not None and draft is not None:
            self._index = SurvivorIndex(store, draft, self._batch)
        outcome = self._drop_copies()
        if has_learnt and draft is not None:
            draft.set_changes(0)
        return outcome

    def _weigh(self, weighing: Weighing, store: Environment | None, draft: Draft | None) -> bool:
        """Weigh the batch, and fill the temporary indexes of `against`. Return whether new weights were learnt.

        The weights are those of `store` or, without it, of the first index in `against`. If `store` is empty, or there
        is no index at all, they are learnt from the batch and the batches in `against`.
        """
        job = self._job
        lenders = [protected for protected in job.against if protected.has_own_weights]
        if store is not None and draft is not None:
            if learns := self._batch.rows.length > 0 and not store.read(lambda snapshot: snapshot.live_rows):
                weighing.learn_for(draft)
            else:
                weighing.use(store)
        elif learns := not lenders:
            weighing.learn()
        else:
            with lenders[0].opened() as lender:
                weighing.use(lender)
        for side, (batch, protected) in enumerate(job.unread, 1):
            advise_on_protected(batch.text_counts, job.settings.shingles)
            with (
                protected.filling() as handle,
                handle.transaction(job.threads) as filling,
                weighing.sketched([side]) as parts,
            ):
                filling.add(parts)
        rows, corpus = weighing.gather([0])
        self._batch = self._batch._replace(rows=rows, corpus=corpus)
        return learns

    def _drop_copies(self) -> Outcome:
        job, rows, index, survivors = self._job, self._batch.rows, self._index, self._survivors
        already_stored = np.zeros(rows.length, bool) if index is None else index.already_stored()

        protected_drops = []
        for protected in job.against:
            before = survivors.mask.copy()
            with protected.opened() as store:
                survivors.drop_stored_copies(store, "against")
            protected_drops.append(np.flatnonzero(before & ~survivors.mask))
        if index is not None:
            index.drop_copies_of_other_batches(survivors, already_stored)
        drops_before_pass_3 = survivors.drop_count
        self._drop_copies_within_batch(already_stored)

        if survivors.unresolved:
            resolution.warn_unresolved()
        near_misses = None if job.options.report is None else self._find_near_misses()

        if index is not None:
            new_rows = np.flatnonzero(survivors.mask & ~already_stored)
            index.add(new_rows)
            if job.options.mirror:
                index.remove(np.flatnonzero(~survivors.mask))
            if len(new_rows) and already_stored.any() and survivors.drop_count > drops_before_pass_3:
                # If this batch is given again, all its survivors will be stored, with no record of which came first.
                # Repeat pass 3 in that state, so that both results are equal. The same rows are dropped, but some
                # are reported as copies of a different survivor.
                now_stored = survivors.mask.copy()
                survivors.undo_drops(drops_before_pass_3)
                self._drop_copies_within_batch(now_stored)

        self._batch.corpus.release()
        empty = int((rows.sets.sizes == 0).sum())
        return Outcome(
            DedupResult(rows.keys, survivors.mask, survivors.duplicates(), empty, protected_drops), near_misses
        )

    def _drop_copies_within_batch(self, already_stored: np.ndarray) -> None:
        """Run pass 3. With `within=False`, rows that are already stored still drop their copies."""
        if self._job.options.within:
            self._survivors.drop_inner_copies(self._job.settings, self._batch.rows.length, already_stored)
        elif self._index is not None:
            self._index.drop_copies_of_stored_rows(self._survivors, already_stored)

    def _find_near_misses(self) -> near_misses.NearMisses:
        job, index = self._job, self._index
        survey = near_misses.Survey(self._batch, self._survivors.ranked(), job.question)
        if job.options.within:
            survey.search_batch(job.settings)
        for protected in job.against:
            with protected.opened() as store:
                survey.search_store(store, "against")
        if index is not None:
            with index.hiding(self._batch.rows.keys):
                survey.search_store(index.store, "index")
        return survey.near_misses()
