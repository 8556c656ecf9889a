"""A deduplication that is ready to start: its options, its open indexes, and the settings that they all share."""

from __future__ import annotations

import contextlib
import dataclasses
from collections.abc import Callable, Iterator, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from lshindex import arguments, lazy
from lshindex.batches.values import FieldValues, absent_values, from_arrow, from_python
from lshindex.errors import IndexNotFoundError, InvalidValueError, StorageError, counted
from lshindex.files.values import ordering_numbers
from lshindex.index import Index, internals, paths, same_fields, writes
from lshindex.index.idf import weighted
from lshindex.index.sources import as_source
from lshindex.ingest import columns
from lshindex.ingest.sketcher import Sketcher
from lshindex.jobs.dedup.options import DedupOptions, keep_field
from lshindex.jobs.dedup.result import DedupResult
from lshindex.messages import Message, Option
from lshindex.progress import Display
from lshindex.search import resolution
from lshindex.search.plan import Question, ask
from lshindex.settings import Settings
from lshindex.source import Items, Source
from lshindex.store.folder import path_name
from lshindex.threads import worker_count

if TYPE_CHECKING:
    from lshindex.jobs.dedup.near_misses import NearMisses
    from lshindex.store import handle as handles
    from lshindex.store.environment import Environment
else:
    handles = lazy.module("lshindex.store.handle")


class KeepRule(NamedTuple):
    """The argument `keep`. It gives each row a **priority**: of two copies the higher stays, and NaN is the lowest."""

    name: str
    """"first", "last", "longest", "max", "min" or "array"."""
    field: str | None = None
    numbers: np.ndarray | None = None

    def priorities(self, count: int, fields: FieldValues, locate: Callable[[int], str]) -> np.ndarray | None:
        """Compute the priorities of `count` rows. "first" and "longest" need only the sets, and give None."""
        if self.field is not None:
            numbers = ordering_numbers(fields.get(self.field) or absent_values(count), self.field, locate)
            return numbers if self.name == "max" else -numbers
        if self.numbers is not None and len(self.numbers) != count:
            raise InvalidValueError(
                f"keep has {counted(len(self.numbers), 'number')}, but the batch has {counted(count, 'item')}. "
                'Give one for each item, in the same order, or name a field of the records: "max:FIELD".'
            )
        return np.arange(count, dtype=np.float64) if self.name == "last" else self.numbers


def keep_rule(keep: Any) -> KeepRule:
    if isinstance(keep, str):
        return KeepRule(keep.partition(":")[0], keep_field(keep))
    column = columns.as_column(keep)
    if columns.is_arrow(column):
        values = from_arrow(column, "keep", "item {}".format)
    else:
        values = from_python(column.tolist() if hasattr(column, "tolist") else list(column), "keep", "item {}".format)
    return KeepRule("array", numbers=ordering_numbers(values, "keep"))


class Protected:
    """A source of `against`: an index that the caller gave, or else a temporary index of a batch.

    An open index holds seven file descriptors, and there may be thousands of sources, so each is opened only as needed.
    """

    def __init__(self, settings: Settings, index: Index | paths.IndexPath | None = None) -> None:
        self._settings, self._index = settings, index
        self._temporary: handles.Handle | None = None

    @contextlib.contextmanager
    def filling(self) -> Iterator[handles.Handle]:
        """Create the temporary index, for the caller to add the batch to. It lasts until `close`."""
        self._temporary = handles.Handle(None, self._settings.as_dict(), readonly=False)
        yield self._temporary
        self._index = self._temporary.folder
        self._temporary.leave()

    @contextlib.contextmanager
    def opened(self) -> Iterator[Environment]:
        assert self._index is not None, "a batch is indexed before it is searched"
        with paths.for_reading(self._index, "against") as index:
            store = internals(index).handle.environment
            if store.settings != self._settings:
                raise StorageError(f"{store.name} was replaced by an index with other settings. Run this again.")
            yield store

    @property
    def has_own_weights(self) -> bool:
        return self._settings.idf

    def close(self) -> None:
        if self._temporary is not None:
            self._temporary.close()


@dataclasses.dataclass(frozen=True, kw_only=True)
class Job:
    options: DedupOptions
    settings: Settings
    """The settings for comparing the batch with itself. With `idf`, they have `weighted=True`."""
    index_settings: Settings
    """The settings that the indexes share, or else the caller's. `exact` is the caller's. A new index gets these."""
    idf: bool
    """Whether elements get IDF weights, because either the options or the indexes have `idf`."""
    question: Question
    keep: KeepRule
    sketcher: Sketcher
    """The batch's sketcher. It keeps the element hashes if the caller asked for `exact`, or any index is exact."""
    index: Index | None
    """The survivors of earlier batches. None if the options name no index, or one that is yet to be created."""
    against: list[Protected]
    """The sources of `against`. A source that was given as a batch is stored in a temporary index."""
    unread: list[tuple[Source, Protected]]
    """With `idf`, each batch of `against` and its temporary index, which is filled only once the weights are known."""
    threads: int
    display: Display

    @property
    def extra(self) -> dict[Option, tuple[str, ...]]:
        """The extra fields that must be read with the items, by the option that names them."""
        return {same_fields.OPTION: self.options.same, Option("keep"): (self.keep.field,) if self.keep.field else ()}

    def stored_texts(self) -> list[dict[str, same_fields.TextTally]]:
        """Count the indexes' string values in the fields of `same`, for the warning about values that look alike."""
        same, parts = self.options.same, []
        for protected in self.against if same else ():
            with protected.opened() as store:
                parts += same_fields.tally_stored_texts(store, same)
        if self.index is not None:
            parts += same_fields.tally_stored_texts(internals(self.index).handle.environment, same)
        return parts

    def open_or_create_index(self) -> contextlib.AbstractContextManager[Index | None]:
        """Open the index of survivors, if the options name one. A new index is created only if the job succeeds."""
        if self.index is not None or self.options.index is None:
            return contextlib.nullcontext(self.index)
        return paths.open_or_create(path_name(self.options.index), self.index_settings.as_dict(), may_merge=False)


class Outcome(NamedTuple):
    result: DedupResult
    near_misses: NearMisses | None = None
    """Computed only if a report is requested."""


@contextlib.contextmanager
def open_job(options: DedupOptions, protected: list[Items], display: Display) -> Iterator[Job]:
    """Open the job's indexes, agree on its settings, and yield it. `protected` lists the sources of `against`."""
    threads, keep = worker_count(options.workers), keep_rule(options.keep)
    with contextlib.ExitStack() as stack:
        index = None if options.index is None else stack.enter_context(_for_writing(options.index))
        stored = {
            position: _inspect(source, index, options.same)
            for position, source in enumerate(protected)
            if paths.is_index(source)
        }
        stores = [*([] if index is None else [_inspect(index, None, options.same)]), *stored.values()]
        if options.idf:
            arguments.require_fit_for_idf(
                survivors=options.index is not None and not (stores and stores[0].settings.idf),
                stored=not all(store.settings.idf for store in stores),
            )
        agreed = _agreed_settings(options, stores)
        if idf := options.idf or agreed.idf:
            arguments.require_fit_for_idf(exact=options.exact)
        question = ask(agreed, options.threshold, None, options.measure, options.recall)
        keeps_elements = agreed.exact or any(store.settings.exact for store in stores)
        sketcher = Sketcher(dataclasses.replace(agreed, exact=keeps_elements))
        # This comes after `ask`, which refuses the cosine for weighted sets. With idf the cosine is well defined,
        # since an element has the same weight in every set.
        settings = weighted(agreed) if idf else agreed
        unread: list[tuple[Source, Protected]] = []
        batch_sketcher = sketcher if idf else Sketcher(settings)

        def indexed(batch: Items) -> Protected:
            temporary = stack.enter_context(contextlib.closing(Protected(settings)))
            source = as_source(batch, None, batch_sketcher, name="against")
            source.request_fields(options.same, same_fields.OPTION)
            if idf:
                unread.append((source, temporary))
            else:
                with temporary.filling() as handle:
                    writes.add_source(handle, batch_sketcher, source, threads, display, protected=True)
            return temporary

        against = [
            Protected(stored[position].settings, source) if position in stored else indexed(source)
            for position, source in enumerate(protected)
        ]
        yield Job(
            options=options,
            settings=settings,
            index_settings=agreed,
            idf=idf,
            question=question,
            keep=keep,
            sketcher=sketcher,
            index=index,
            against=against,
            unread=unread,
            threads=threads,
            display=display,
        )


class _Stored(NamedTuple):
    name: str
    settings: Settings


def _inspect(source: Index | paths.IndexPath, written: Index | None, same: Sequence[str]) -> _Stored:
    """Return an index's name and settings. Refuse it if it lacks the fields of `same`, or is also `written`."""
    with paths.for_reading(source, "against") as index:
        store = internals(index).handle.environment
        if written is not None and store.folder is internals(written).handle.environment.folder:
            raise InvalidValueError("index and against are the same index, but against must stay untouched.")
        same_fields.require_stored(store, same)
        return _Stored(store.name, store.settings)


@contextlib.contextmanager
def _for_writing(argument: Index | paths.IndexPath) -> Iterator[Index | None]:
    """Yield a writable index, given an `Index` or a path. Yield None if there is no index at the path yet."""
    if isinstance(argument, Index):
        internals(argument).handle.for_writing()  # refuses one that is read-only, before any work is done
        yield argument
        return
    try:
        index = paths.open_existing(path_name(argument), readonly=False)
    except IndexNotFoundError:
        index = None
    if index is None:
        paths.require_creatable(argument)
    with contextlib.nullcontext() if index is None else index:
        yield index


def _agreed_settings(options: DedupOptions, stores: list[_Stored]) -> Settings:
    """Return the settings of the indexes, which must agree with each other and with those that the caller gave."""
    for store in stores:
        arguments.require_same(store.settings.as_dict(), options.settings, store.name, "this call")
        stores[0].settings.require_comparable(store.settings, stores[0].name, store.name)
        if options.exact and not store.settings.exact:
            resolution.warn(
                f"{store.name} holds sketches alone, so items are dropped for its sets on estimates. "
                + Message("To verify them, build it with `exact=True`.")
            )
    settings = stores[0].settings if stores else Settings(**options.settings)
    return dataclasses.replace(settings, exact=bool(options.exact))
