"""Adding a whole source, or another index, in one transaction. Inside an open transaction, that is a savepoint."""

from __future__ import annotations

import contextlib
import functools
import logging
from collections.abc import Iterator
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from lshindex import arguments
from lshindex.batches.rows import Rows
from lshindex.batches.spill import Corpus
from lshindex.files.advice import advise_on_protected
from lshindex.index.scans import copy_rows
from lshindex.index.sources import remember
from lshindex.ingest.items import Batch
from lshindex.ingest.pipeline import repeated_key, sketched
from lshindex.ingest.sketcher import Sketcher
from lshindex.progress import Advance, Display, unreported
from lshindex.source import Source

if TYPE_CHECKING:
    from lshindex.store.environment import Environment
    from lshindex.store.handle import Handle

_log = logging.getLogger("lshindex")

_SKETCHED_AHEAD = 40 << 20
"""How many bytes of rows the threads may sketch while a full segment is built, written and synced.

They would otherwise be idle. This can raise the peak memory by as much.
"""


class Added(NamedTuple):
    records: int
    replaced: int
    """How many of the records replaced a stored set."""
    total: int
    """How many sets the index then held."""


def add_source(
    handle: Handle, sketcher: Sketcher, source: Source, workers: int, display: Display, *, protected: bool = False
) -> Added:
    """Sketch and store a source. A repeated key is an error in a file. In a caller's batch, the later item wins.

    `protected` says that the source is an `against` of `dedup`, in which even one short text is worth a warning.
    """
    store = handle.for_writing()
    if source.weighted:
        arguments.require_same(store.settings.as_dict(), {"weighted": True}, store.name, "this batch")
    repeat = None if isinstance(source, Batch) else functools.partial(repeated_key, source.locate)
    with (
        source.watched(display, None if protected else store.settings.shingles, then="Storing") as advance,
        handle.transaction(workers) as draft,
        sketched(source, sketcher, workers, advance, ahead=source.chunks_within(_SKETCHED_AHEAD)) as batches,
    ):
        before = store.read(lambda snapshot: snapshot.live_rows)
        count = draft.add(batches, repeat)
        remember(draft, source)
        total = store.read(lambda snapshot: snapshot.live_rows)
    if protected:
        advise_on_protected(source.text_counts, store.settings.shingles)
    replaced = before + count - total
    if replaced and not source.has_ids:
        _log.warning(
            "records without ids are keyed by file and line, or by row, so these replaced any that came from a file "
            "of the same name, or from a table. To keep both, give them ids, or rename the file."
        )
    return Added(count, replaced, total)


def merge(handle: Handle, other: Environment, workers: int, display: Display) -> None:
    """Add every row of another index.

    The rows are copied first, because reading one map while enlarging another could deadlock with a fork.
    """
    store = handle.for_writing()
    arguments.require_same(store.settings.as_dict(), other.settings.as_dict(), store.name, other.name)
    if other is store:
        return
    with contextlib.closing(Corpus(store.settings.registers)) as corpus:
        copy_rows(other, corpus, store.settings.exact, None)
        rows = corpus.finish()
    with handle.transaction(workers) as draft, display.step("Merging", rows.length) as advance:
        draft.add(in_parts(rows, np.arange(rows.length), corpus, advance))


def in_parts(rows: Rows, chosen: np.ndarray, corpus: Corpus, advance: Advance = unreported) -> Iterator[Rows]:
    for part in rows.parts(chosen):
        corpus.release()
        yield part
        advance(part.length)
