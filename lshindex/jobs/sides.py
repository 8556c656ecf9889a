"""The inputs of a job, and results that show the fields of those inputs' records."""

import dataclasses
import itertools
import os
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from lshindex.errors import InvalidTypeError, InvalidValueError, brief
from lshindex.files.dataset import Dataset
from lshindex.files.fields import listed
from lshindex.files.reader import as_list
from lshindex.files.records import Records
from lshindex.files.remote.address import Location, StoredObject
from lshindex.files.results import Column, Table, in_batches_of, row_count
from lshindex.files.streams.stored import ChangedError
from lshindex.index import Index, paths
from lshindex.index.sources import as_source, opened
from lshindex.ingest import columns
from lshindex.ingest.items import iterate_keys
from lshindex.ingest.sketcher import Sketcher
from lshindex.messages import Message
from lshindex.results import Key
from lshindex.source import Items, Source

_FETCHED_AT_ONCE = 1 << 20
"""The number of results whose fields are held in memory together. Each such batch costs a pass over the inputs."""


class Side:
    """One input of a job: records from `lshindex.read`, an index or its path, or any other batch.

    `name` is the argument that gave it, for messages. If its items will be `reread`, an iterator is made a list.
    """

    def __init__(self, items: Items, name: str, keys: Iterable[Key] | None = None, *, reread: bool = False) -> None:
        self.is_index = paths.is_index(items)
        if keys is not None and self.is_index:
            raise InvalidValueError("An index has its own keys. Leave out keys.")
        self.name = name
        self.items: Items = list(items) if reread and isinstance(items, Iterator) else opened(items, keys)
        self.keys = list(keys) if reread and isinstance(keys, Iterator) else keys
        self.dataset = self.items if isinstance(self.items, Dataset) else None

    @property
    def skipped(self) -> int:
        """The number of bad records that were skipped."""
        return 0 if self.dataset is None else self.dataset.skipped

    def source(self, sketcher: Sketcher) -> Source:
        return as_source(self.items, self.keys, sketcher, name=self.name)

    def files(self) -> Iterable[Location]:
        return () if self.dataset is None else self.dataset.files()

    def verify(self) -> None:
        """Raise an error if a file has changed since it was opened."""
        if self.dataset is not None:
            self.dataset.verify()

    def field_names(self) -> list[str]:
        if self.is_index:
            with paths.for_reading(self.items, self.name) as index:
                return list(index.info()["fields"])
        return [] if self.dataset is None else self.dataset.field_names()

    def has_field(self, name: str) -> bool:
        return name in self.field_names() if self.dataset is None else self.dataset.has_field(name)

    def fields(self, keys: Collection[Key], names: Sequence[str]) -> dict[Key, Sequence[Any]]:
        """Fetch some fields of the records with some keys. A missing value is None, and an unknown key is left out."""
        found: dict[Key, Sequence[Any]] = {}
        if self.dataset is not None:
            located = zip(self.dataset.positions_of(list(keys)).tolist(), keys, strict=True)
            known = dict(sorted((position, key) for position, key in located if position >= 0))
            taken = self.dataset.take(list(known), names)
            found.update(
                zip(known.values(), zip(*(as_list(taken[name], name) for name in names), strict=True), strict=True)
            )
        elif self.is_index:
            with paths.for_reading(self.items, self.name) as index:
                for key in keys:
                    with suppress(KeyError):  # another writer may have removed it
                        found[key] = list(map(index.fields(key).get, names))
        return found

    def contents(self, keys: Collection[Key], *, weighted: bool = False, near: bool = False) -> dict[Key, Any]:
        """Fetch the texts, lists of elements or dicts of weights of some keys. Indexes and sketches have none.

        With `near`, records that lie far into a large input are left out, to save time.
        """
        if self.dataset is not None:
            return self.dataset.items_of(keys, near=near)
        if self.is_index:
            return {}
        every_key = itertools.count() if self.keys is None else iterate_keys(self.keys)
        every_item = self.items.tocsr() if columns.is_sparse(self.items) else columns.as_column(self.items)
        found = ((key, item) for key, item in zip(every_key, every_item, strict=False) if key in keys)
        return {key: plain for key, item in found if (plain := _plain(item, weighted)) is not None}

    def texts_at(self, positions: Collection[int], *, near: bool = False) -> dict[int, str]:
        """Fetch the texts at a few positions, for a warning. `near` is as for `contents`.

        Sets are left out, and so is whatever cannot be read again cheaply: an iterator, or extracted documents.
        """
        wanted, items = sorted(positions), self.items
        found: list[Any] = []
        if self.dataset is not None:
            if wanted and self.dataset.asked.set is None and not self.dataset.asked.extract:
                with suppress(ChangedError):  # the result is still valid for the file as it was scanned
                    found = self.dataset.items(wanted, near=near)
        elif hasattr(items, "iloc") and not hasattr(items, "npartitions"):
            found = [items.iloc[at] for at in wanted]
        elif columns.is_arrow(items):
            found = [items[at].as_py() for at in wanted]
        elif isinstance(items, list | tuple | np.ndarray) or hasattr(items, "to_arrow"):
            found = [items[at] for at in wanted]
        return {at: item for at, item in zip(wanted, found, strict=False) if isinstance(item, str)}


def _plain(item: Any, weighted: bool) -> str | list[Any] | dict[Any, float] | None:
    """Convert an item of a batch in memory to Python's own types."""
    if columns.is_sparse(item):
        row = columns.sparse_rows(item.reshape(1, -1))
        return dict(zip(row.indices.tolist(), row.data.tolist(), strict=True)) if weighted else row.indices.tolist()
    if columns.is_arrow(item) and hasattr(item, "as_py"):
        item = item.as_py(maps_as_pydicts="lossy") if weighted else item.as_py()
    if isinstance(item, str):
        return item
    if isinstance(item, Mapping):
        return dict(item)
    if isinstance(item, np.ndarray):
        return item.tolist()
    return list(item) if isinstance(item, Collection) else None


def protected_sides(batch: Side, against: Items, *, reread: bool) -> list[Side]:
    """Open the sources of the argument `against`, and refuse a file that is also in the batch."""
    sides = [Side(source, "against", reread=reread) for source in _protected_sources(against)]
    _refuse_overlap(batch, sides)
    return sides


def _protected_sources(against: Items) -> "list[Items]":
    """Return the argument `against` as a list of sources. A list of strings alone is one source, a batch of texts."""
    if isinstance(against, list | tuple) and any(isinstance(each, Records | Index | os.PathLike) for each in against):
        for each in against:
            if not isinstance(each, Records) and not paths.is_index(each):
                raise InvalidTypeError(
                    f"against lists Records or indexes, and also {brief(each)}. Make that one Records too, by giving "
                    "a table to lshindex.read."
                )
        return list(against)
    return [] if against is None else [against]


def _refuse_overlap(batch: Side, against: Sequence[Side]) -> None:
    protected = {file.resolve() for side in against for file in side.files()}
    accounts = {each.account for each in protected if isinstance(each, StoredObject)}
    for file in batch.files() if protected else ():
        real = file.resolve()
        if not protected.isdisjoint(real.aliases(accounts) if isinstance(real, StoredObject) else [real]):
            raise InvalidValueError(
                Message(
                    "{} is both an input and under `against=`, so each of its records would match itself. "
                    "Leave it out of one.",
                    real if file.parent == Path("/dev/fd") else file,
                )
            )


def require_fields(sides: Sequence[Side], names: Sequence[str]) -> None:
    """Refuse a field to show that no side has."""
    for name in names:
        if not any(side.has_field(name) for side in sides):
            if known := list(dict.fromkeys(each for side in sides for each in side.field_names())):
                cure = f"The fields are {listed(known)}. Choose among those."
            else:
                cure = Message(
                    "Only records from lshindex.read have fields, and an index that was built with `fields=`."
                )
            raise InvalidValueError(Message('`show=` names "{}", and no record has that field. {}', name, cure))


@dataclasses.dataclass(frozen=True)
class Listing:
    """Results whose first two columns are keys, with the sides that those keys belong to."""

    batches: Callable[[], Iterable[Table]]
    """Finds the results. It is not called unless they are wanted."""
    sides: Sequence[Side]
    """The first key of a result is in the first side. By default, its second key is in the last."""
    show: Sequence[str] = ()
    """The fields that `tables` fetches for both records. For "title", the columns are `a.title` and `b.title`."""
    second_sides: Iterable[int] | None = None
    """For each result, the position in `sides` of the one that has its second key."""
    fetch_far: bool = False
    """Whether `contents` should fetch a text however far into its input it lies."""
    preview: Callable[[int], dict[str, list[Any]]] | None = None
    """Makes the columns that a screen shows in place of `contents`, for a number of first results."""

    def tables(self) -> Iterable[Table]:
        """Return the batches, with the shown fields."""
        batches = self.batches()
        return map(self._with_fields, in_batches_of(_FETCHED_AT_ONCE, batches)) if self.show else batches

    def head(self, count: int) -> tuple["Listing", Iterator[int]]:
        """Return the first results as one batch, and the sizes of the remaining batches, which are yet to be found."""
        batches = in_batches_of(count, self.batches())
        table = next(batches)
        first = [Column.of(column.name, column.cells(slice(count))) for column in table]
        remaining = itertools.chain([row_count(table) - row_count(first)], map(row_count, batches))
        return dataclasses.replace(self, batches=lambda: [first]), remaining

    def contents(self, table: Table) -> list[Column]:
        """Fetch the texts or sets of both records of each result. One that cannot be fetched is None."""
        return self._fetch(table, lambda side, keys: side.contents(keys, near=not self.fetch_far), None)

    def _with_fields(self, table: Table) -> Table:
        records = self._fetch(table, lambda side, keys: side.fields(keys, self.show), [None] * len(self.show))
        shown = [
            Column(f"{whose}.{name}", [record[at] for record in values], positions)
            for at, name in enumerate(self.show)
            for whose, values, positions in records
        ]
        return [*table, *shown]

    def _fetch(
        self, table: Table, fetch: Callable[[Side, Collection[Key]], Mapping[Key, Any]], absent: Any
    ) -> list[Column]:
        """Replace the keys in the first two columns by what `fetch` returns for them. Each side is read once."""
        first, second = table[:2]
        if self.second_sides is not None:  # equal keys of different sides are different records
            second = Column.of(second.name, second.cells())
        sides = self.second_sides or itertools.repeat(len(self.sides) - 1)
        named = [[(0, key) for key in first.python_values()], list(zip(sides, second.python_values(), strict=False))]
        wanted: list[set[Key]] = [set() for _ in self.sides]
        for side, key in itertools.chain(*named):
            wanted[side].add(key)
        found = [fetch(side, keys) if keys else {} for side, keys in zip(self.sides, wanted, strict=True)]
        return [
            column._replace(values=[found[side].get(key, absent) for side, key in own])
            for column, own in zip((first, second), named, strict=True)
        ]
