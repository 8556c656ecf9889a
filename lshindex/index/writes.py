"""Adding a whole source or another index, and changing fields. Each is one transaction, or a savepoint in another."""

from __future__ import annotations

import contextlib
import functools
import logging
from collections.abc import Iterable, Iterator, Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from lshindex import arguments
from lshindex.batches.keys import Keys, encode_keys, hash_keys
from lshindex.batches.rows import Rows
from lshindex.batches.spill import Corpus, key_columns
from lshindex.errors import InvalidTypeError, brief
from lshindex.files.advice import advise_on_protected
from lshindex.index import idf
from lshindex.index.mirror import Mirror
from lshindex.index.scans import copy_rows
from lshindex.index.sources import fields_of_item, refuse_repeats, remember
from lshindex.ingest.items import Batch
from lshindex.ingest.pipeline import repeated_key, sketched
from lshindex.ingest.sketcher import Sketcher
from lshindex.progress import SILENT, Advance, Display, unreported
from lshindex.results import Key
from lshindex.source import Source

if TYPE_CHECKING:
    from lshindex.store.draft import Draft
    from lshindex.store.environment import Environment
    from lshindex.store.handle import Handle

_log = logging.getLogger("lshindex")

_SKETCHED_AHEAD = 40 << 20
"""How many bytes of rows the threads may sketch while a full segment is built, written and synced.

The threads would otherwise be idle. This can raise the peak memory by the same number of bytes.
"""
_HELD_KEY_BYTES = 64 << 20
"""Keys beyond this many bytes are spilled to disk. It is enough that a mirror of a million records spills none."""


class Added(NamedTuple):
    records: int
    replaced: int
    """How many of the records replaced a stored set."""
    total: int
    """How many sets the index held after the write."""
    unchanged: int = 0
    removed: int = 0
    """With `mirror`: how many records equalled their stored version, and how many absent keys were removed."""


def add_source(
    handle: Handle,
    sketcher: Sketcher,
    source: Source,
    workers: int,
    display: Display,
    *,
    protected: bool = False,
    mirror: bool = False,
) -> Added:
    """Sketch and store a source. A repeated key is an error, except in a `Batch`, where the later item wins.

    `protected` means that the source was given to `dedup` as `against`. Then even one text that is shorter than a
    shingle gets a warning, because it can never be found inside a longer record.
    """
    store = handle.for_writing()
    if source.weighted:
        arguments.require_same(store.settings.as_dict(), {"weighted": True}, store.name, "this batch")
    with (
        source.watched(display, None if protected else store.settings.shingles, then="Storing") as advance,
        handle.transaction(workers) as draft,
        sketched(source, sketcher, workers, advance, ahead=source.chunks_within(_SKETCHED_AHEAD)) as batches,
    ):
        before, unchanged, removed = store.read(lambda snapshot: snapshot.live_rows), 0, 0
        if store.settings.idf and not before:
            count = _add_first_batch(store, draft, _each_key_once(source, batches), workers)
        elif mirror and before:
            mirrored = Mirror(store, draft)
            count = draft.add(mirrored.changed(_each_key_once(source, batches)))
            unchanged, removed = mirrored.unchanged, mirrored.remove_absent(source)
            if store.settings.idf and removed == before:  # every old record is gone, so the weights are stale
                idf.reweigh(store, draft, workers, SILENT)
        else:
            repeat = None if isinstance(source, Batch) else functools.partial(repeated_key, source.locate)
            count = draft.add(batches, repeat)
        remember(draft, source)
        total = store.read(lambda snapshot: snapshot.live_rows)
    if protected:
        advise_on_protected(source.text_counts, store.settings.shingles)
    replaced = before + count - removed - total
    if replaced and not source.has_ids and not mirror:
        _log.warning(
            "records without ids are keyed by file and line, or by row, so these replaced any that came from a file "
            "of the same name, or from a table. To keep both, give them ids, or rename the file."
        )
    return Added(count + unchanged, replaced, total, unchanged, removed)


def _each_key_once(source: Source, batches: Iterable[Rows]) -> Iterator[Rows]:
    """Yield the batches unchanged. After the last, raise an error if a key repeated, unless the source is a `Batch`."""
    if isinstance(source, Batch):
        yield from batches
        return
    hashes = [np.zeros(0, np.uint64)]
    with contextlib.closing(key_columns(_HELD_KEY_BYTES)) as keys:
        for rows in batches:
            keys.append(*rows.keys)
            hashes.append(hash_keys(rows.keys))
            yield rows
        refuse_repeats(source.locate, Keys(*keys.finish()), hashes)


def _add_first_batch(store: Environment, draft: Draft, batches: Iterable[Rows], workers: int) -> int:
    """Fill an empty index that has `idf`, and learn its weights. Return the number of rows in the batches."""
    rows, corpus = gathered = idf.collected(draft.pull(batches), store.settings)
    if store.read(lambda snapshot: snapshot.live_rows):  # the caller's generator wrote to the index as it was read
        draft.add(in_parts(rows, np.arange(rows.length), corpus))
        idf.reweigh(store, draft, workers, SILENT)
    elif rows.length:
        idf.fill_afresh(draft, store.settings, idf.last_of_each_key(gathered, store.settings), workers, SILENT)
    return rows.length


def merge(handle: Handle, other: Environment, workers: int, display: Display) -> None:
    """Add every row of another index.

    With `idf`, the rows get this index's weights. If this index is empty, it first learns its weights from the rows.

    The rows are copied out first, because reading one index's memory map while enlarging another's could deadlock with
    a concurrent fork.
    """
    store = handle.for_writing()
    arguments.require_same(store.settings.as_dict(), other.settings.as_dict(), store.name, other.name)
    if other is store:
        return
    with contextlib.closing(Corpus(store.settings.registers)) as corpus:
        copy_rows(other, corpus, store.settings.exact, None)
        rows = corpus.finish()
    with handle.transaction(workers) as draft:
        if store.settings.idf and rows.length and not store.read(lambda snapshot: snapshot.live_rows):
            idf.fill_afresh(draft, store.settings, (rows, corpus), workers, display)
        else:
            with display.step("Merging", rows.length) as advance:
                draft.add(in_parts(rows, np.arange(rows.length), corpus, advance))


def update_fields(handle: Handle, key: Key, fields: Any, workers: int) -> None:
    """Store a record again with some fields changed. Segments never change, so its set is copied too."""
    if not isinstance(fields, Mapping):
        raise InvalidTypeError(
            f'fields must be a dict of the values to change, such as {{"year": 2024}}, not {brief(fields)}.'
        )
    store, keys, changes = handle.for_writing(), encode_keys([key]), dict(fields)
    with handle.transaction(workers) as draft:
        sets, old = store.read(lambda snapshot: (snapshot.set_at(snapshot.place_of(key)), snapshot.fields_of(key)))
        if changes:
            draft.add_segment([Rows(keys, sets, fields_of_item(key, {**(old or {}), **changes}))])


def in_parts(rows: Rows, chosen: np.ndarray, corpus: Corpus, advance: Advance = unreported) -> Iterator[Rows]:
    for part in rows.parts(chosen):
        corpus.release()
        yield part
        advance(part.length)
