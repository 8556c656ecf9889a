"""Deduplication."""

import contextlib
import dataclasses
import os
from collections.abc import Iterable
from typing import Any

import numpy as np

from lshindex import arguments
from lshindex.duplicates.result import DedupResult
from lshindex.duplicates.survivors import Survivors
from lshindex.errors import IndexNotFoundError, InvalidValueError
from lshindex.index import Index
from lshindex.ingest.batches import Batch
from lshindex.ingest.keys import decode_keys, hash_keys, repeated_rows, take_keys
from lshindex.ingest.pipeline import Rows, repeated_key, sketched
from lshindex.ingest.sets import without_elements
from lshindex.ingest.sketcher import Sketcher
from lshindex.lsh import resolution
from lshindex.lsh.plan import ask
from lshindex.lsh.spill import Corpus
from lshindex.operations.writing import in_parts
from lshindex.results import Key
from lshindex.settings import Settings, chosen_settings
from lshindex.source import Source
from lshindex.store.environment import Environment
from lshindex.store.transaction import Draft
from lshindex.threads import worker_count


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
    - `against`, an Index, a path or a batch, is only read: items that match it are dropped.
    - `within=False` leaves copies inside the batch alone.

    The settings are those of `Index`, and default to those of `index` or `against`.
    """
    chosen = chosen_settings(shingles=shingles, registers=registers, seed=seed, weighted=weighted)
    longest = arguments.choice("keep", keep, ("first", "longest")) == "longest"
    exact, within = arguments.flag("exact", exact), arguments.flag("within", within)
    if index is not None and keys is None and not isinstance(items, Source):
        raise InvalidValueError("dedup with an index needs keys: positions would collide with those of other runs.")
    threads = worker_count(workers)
    with contextlib.ExitStack() as stack:
        memory, reference = (_existing(stack, index, missing_ok=True), _existing(stack, against, missing_ok=False))
        stores = [each._handle.environment for each in (memory, reference) if each is not None]
        settings = _agreed_settings(chosen, stores, exact)
        question = ask(settings, arguments.share("threshold", threshold), None, measure, recall)
        if memory is not None:
            memory._handle.for_writing()
        if len(stores) == 2 and stores[0] is stores[1]:
            raise InvalidValueError("index and against are the same index, but against must stay untouched.")
        if against is not None and reference is None:
            reference = stack.enter_context(Index(**settings.as_dict(), workers=workers))
            reference._add_source(_source(against, None, reference._sketcher), progress)

        sketcher = Sketcher(dataclasses.replace(settings, exact=exact or any(s.settings.exact for s in stores)))
        corpus = stack.enter_context(contextlib.closing(Corpus(settings.registers)))
        rows = _read(_source(items, keys, sketcher), sketcher, corpus, threads, progress)
        survivors = Survivors(corpus, rows, question, threads, progress)
        itself = np.zeros(rows.length, bool)
        if reference is not None:
            survivors.drop_stored_copies(reference._handle.environment, "against", itself)
        if index is not None:
            # It is created only now, so that bad input leaves nothing behind.
            if memory is None:
                memory = stack.enter_context(Index(index, **settings.as_dict()))  # type: ignore[arg-type]
            draft = stack.enter_context(memory._handle.transaction(threads))
            itself = _drop_remembered(survivors, rows, memory._handle.environment, draft, within)
        if within:
            survivors.drop_inner_copies(settings, longest, itself)
        if survivors.unresolved:
            resolution.warn_unresolved()
        if memory is not None:
            stored = rows if memory._handle.settings.exact else rows._replace(sets=without_elements(rows.sets))
            draft.add(in_parts(stored, np.flatnonzero(survivors.mask & ~itself), corpus))
        corpus.release()
        return DedupResult(rows.keys, survivors.mask, survivors.duplicates(), int((rows.sets.sizes == 0).sum()))


def _source(items: Any, keys: Any, sketcher: Sketcher) -> Source:
    return items if isinstance(items, Source) else Batch(sketcher, items, keys)


def _existing(stack: contextlib.ExitStack, given: Any, missing_ok: bool) -> Index | None:
    """The index that an argument is or names, if any. Only the one that may be missing is written to."""
    if given is None or isinstance(given, Index):
        return given
    if not missing_ok and not isinstance(given, str | os.PathLike):
        return None
    try:
        found = stack.enter_context(Index(given, readonly=True))
    except IndexNotFoundError:
        if missing_ok:
            return None
        raise
    return stack.enter_context(Index(given)) if missing_ok else found


def _agreed_settings(chosen: dict[str, Any], stores: list[Environment], exact: bool) -> Settings:
    for store in stores:
        arguments.require_same(store.settings.as_dict(), chosen, store.name, "this call")
        stores[0].settings.require_comparable(store.settings, stores[0].name, store.name)
        if exact and not store.settings.exact:
            resolution.warn(
                f"{store.name} holds sketches alone, so items are dropped for its sets on estimates. "
                "To verify them, build it with exact=True."
            )
    return dataclasses.replace(stores[0].settings if stores else Settings(**chosen), exact=exact)


def _read(source: Source, sketcher: Sketcher, corpus: Corpus, workers: int, progress: bool) -> Rows:
    hashes = [np.zeros(0, np.uint64)]
    with sketched(source, sketcher, workers, progress, lambda rows: (rows, hash_keys(rows.keys))) as batches:
        for batch, key_hashes in batches:
            corpus.append(batch)
            hashes.append(key_hashes)
    rows = corpus.finish()
    for first, second in repeated_rows(rows.keys, np.concatenate(hashes)):
        raise repeated_key(source, decode_keys(take_keys(rows.keys, np.array([first])))[0], first, second)
    return rows


def _drop_remembered(survivors: Survivors, rows: Rows, store: Environment, draft: Draft, within: bool) -> np.ndarray:
    """Drop the copies of earlier survivors. Return which rows are stored already, under their own keys.

    The batch's own keys are hidden from the search. A set that is about to be replaced must not be named as
    kept, and one that is unchanged takes its part in the pass within the batch, as it did the first time.
    """
    stored = store.read(lambda snapshot: snapshot.fingerprints_at(snapshot.find(rows.keys)))
    itself = (stored == rows.sets.fingerprints) & (stored != 0)
    everything = draft.manifest
    draft.remove(rows.keys if within else take_keys(rows.keys, np.flatnonzero(~itself)))
    survivors.drop_stored_copies(store, "index", itself)
    draft.manifest = everything
    return itself
