"""A corpus as shards, each of which one worker reads."""

import bisect
import contextlib
import logging
import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, cast

import numpy as np

from lshindex.addresses import as_address
from lshindex.batches.keys import Keys, encode_keys, join_keys
from lshindex.batches.rows import Rows, Sets, join_sets
from lshindex.batches.values import NO_FIELDS, FieldValues, Values, join_fields
from lshindex.distributed.cluster import Cluster, Task
from lshindex.distributed.frames import KEEP_LISTS, Frame, column_values, is_dask, look_printed
from lshindex.errors import InvalidTypeError, InvalidValueError, LshIndexError, brief
from lshindex.files.checkpoints import Saved, Work, sketch_part
from lshindex.files.dataset import Dataset, open_part
from lshindex.files.fields import Fields
from lshindex.files.parts import Part
from lshindex.files.records import Records
from lshindex.files.remote.address import Location, location
from lshindex.files.streams.stored import changed
from lshindex.ingest.columns import is_table
from lshindex.ingest.items import Batch, located
from lshindex.ingest.pipeline import sketched
from lshindex.ingest.sketcher import Sketcher
from lshindex.messages import Option
from lshindex.progress import SILENT
from lshindex.settings import Settings
from lshindex.source import Items, Source

_log = logging.getLogger("lshindex")


class Shards:
    """The files of a `Dataset`, or the partitions of a Dask DataFrame or Series.

    `extra` maps each option, such as `same`, to the extra fields that it needs. `work` checkpoints files' sketches.
    """

    def __init__(
        self, items: Items, keys: Any, extra: Mapping[Option, Sequence[str]] | None = None, work: Work | None = None
    ) -> None:
        self._work = work
        self.inputs = items if isinstance(items, Dataset) else None
        self._frame = Frame(items, keys, extra or {}) if self.inputs is None else None
        if self.inputs is not None:
            for option, names in (extra or {}).items():
                self.inputs.request_fields(names, option)
        self._parts = [] if self.inputs is None else self.inputs.parts()
        self.numbered = self._frame is not None and self._frame.numbered
        """Whether the keys are positions, which are known only once every shard has been counted."""
        self.starts = [0]
        """The position in the corpus at which each counted shard starts, and at which the last one ends."""
        self._length = len(self._parts)
        self._look_printed: set[bool | None] = set()

    def sketches(self, cluster: Cluster, settings: Settings) -> list[Task]:
        """Return a task for each shard, which gives its `Rows` and the `Reading` that `count` takes.

        A frame's tasks must be started together. Started separately, each would repeat any shuffle in the frame.
        """
        import dask

        if self._frame is None:
            saved = [None] * self._length if self._work is None else self._work.checkpoints(Sketcher(settings))
            return [dask.delayed(_sketch_part)(settings, *each) for each in zip(self._parts, saved, strict=True)]
        partitions = cluster.plan(self._frame.partitions)
        self._length = len(partitions)
        return [dask.delayed(_sketch_partition)(settings, *numbered) for numbered in enumerate(partitions)]

    def sources(self, cluster: Cluster) -> list[Any]:
        """Return each shard in a form that tasks can read several times, with `open_shard`. A frame is computed now."""
        import dask

        if self._frame is None:
            return [dask.delayed(part, traverse=False) for part in self._parts]
        partitions = cluster.start(cluster.plan(self._frame.partitions))
        self._length = len(partitions)
        return partitions

    def local_sources(self, sketcher: Sketcher) -> Iterator[Source]:
        """Compute a frame again, a partition at a time, for this process to read."""
        assert self._frame is not None
        return (open_shard(partition.compute(), sketcher) for partition in self._frame.partitions())

    def count(self, length: int, reading: Any) -> None:
        """Record the next shard's number of rows, and what its worker observed while reading it."""
        last = len(self.starts) == self._length
        if self.inputs is not None:
            self.inputs.adopt(reading)
            if last:
                self.inputs.verify()
            if last and self._work is not None:
                self._work.report()
        else:
            self._look_printed.add(reading)
            if last and self._look_printed - {None} == {True}:
                _log.warning(
                    "The items are compared as text, but look like lists or sets that Dask has turned into strings. %s",
                    KEEP_LISTS,
                )
        self.starts.append(self.starts[-1] + length)

    def watched(self, shingles: str | None = None) -> contextlib.AbstractContextManager[object]:
        """Return a context for counting the shards, which logs afterwards what was assumed about the files."""
        return contextlib.nullcontext() if self.inputs is None else self.inputs.watched(SILENT, shingles)

    def recount(self) -> None:
        """Forget a frame's counts, so that its shards can be counted again."""
        self.starts = [0]

    def locate(self, position: int) -> str:
        if self.inputs is not None:
            return self.inputs.locate(position)
        shard = bisect.bisect_right(self.starts, position) - 1
        return f"partition {shard}: item {position - self.starts[shard]}"


def spreadable(items: Items, keys: Any) -> Items:
    """Return the items in a form that workers can read. A list of strings names files, and becomes `Records`."""
    if is_dask(items):
        return items
    if keys is not None:
        raise InvalidValueError("Files have their own keys, in the field id. Leave out keys.")
    return items if isinstance(items, Records) else Records(_paths(items), Fields(), encoding=None, skip_bad=False)


def _paths(items: Items) -> list[Location]:
    if is_table(items) or hasattr(items, "dtype"):
        raise InvalidTypeError(
            f"With a scheduler, give a Dask DataFrame or a list of files, not a {type(items).__name__}. "
            "Convert it with dask.dataframe.from_pandas, or leave out the scheduler: what fits in memory needs none."
        )
    listed = [items] if isinstance(items, str | os.PathLike) or not isinstance(items, Iterable) else items
    paths: list[Location] = []
    for item in listed:
        if not isinstance(item, str | os.PathLike) or not (as_address(item) or os.path.exists(item)):
            raise InvalidValueError(
                f"With a scheduler, give a Dask DataFrame or a list of files. There is no file {brief(item)}."
            )
        paths.append(location(item) if as_address(item) else Path(item))
    return paths


def open_shard(shard: Part | tuple[Any, ...], sketcher: Sketcher) -> Source:
    """Open one of `Shards.sources` on a worker."""
    if not isinstance(shard, Part):
        return Batch(sketcher, *shard[:2])
    return open_unchanged(shard)


def open_unchanged(part: Part) -> Dataset:
    """Open a part for a later pass. The client checks files for changes, but a worker lists a folder afresh."""
    inputs = open_part(part)
    if isinstance(here := part.here(), Path) and here.is_dir() and inputs.readers[0].storage.version() != part.version:
        raise changed(part.path)
    return inputs


def reading_of(shard: Part | tuple[Any, ...], source: Source) -> object:
    """Return what `Shards.count` takes, once a shard has been scanned."""
    if not isinstance(shard, Part):
        return look_printed(shard[0])
    inputs = cast(Dataset, source)
    shard.require_same_keys(inputs.has_ids)
    inputs.verify()
    return inputs.reading()


def join_rows(parts: list[Rows]) -> Rows:
    fields = join_fields([part.fields for part in parts], [part.length for part in parts])
    return Rows(join_keys([part.keys for part in parts]), join_sets([part.sets for part in parts]), fields)


def _joined(batches: Iterable[Rows], sketcher: Sketcher) -> Rows:
    return join_rows([Rows(encode_keys([]), sketcher.sketch([])), *batches])


def _sketch_part(settings: Settings, part: Part, saved: Saved | None) -> tuple[Rows, object]:
    sketcher = Sketcher(settings)
    *batches, reading = sketch_part(part, sketcher, 1, saved)
    return _joined(cast(list[Rows], batches), sketcher), reading


def _sketch_partition(settings: Settings, number: int, partition: tuple[Any, ...]) -> tuple[Rows, bool | None]:
    sketcher, (items, keys, *further) = Sketcher(settings), partition
    try:
        fields = {name: column_values(column, name) for name, column in further[0].items()} if further else NO_FIELDS
        with sketched(Batch(sketcher, items, keys), sketcher, 1) as batches:
            return _joined(batches, sketcher)._replace(fields=fields), look_printed(items)
    except LshIndexError as error:
        raise located(error, f"partition {number}") from None


def owned(rows: Rows) -> Rows:
    """Copy any array that is read-only or unaligned, as one from the network may be."""
    return Rows(Keys(*map(_owned, rows.keys)), Sets(*map(_owned, rows.sets)), owned_fields(rows.fields))


def owned_fields(fields: FieldValues) -> FieldValues:
    return {name: Values(*map(_owned, values)) for name, values in fields.items()}


def _owned(array: np.ndarray) -> np.ndarray:
    return np.require(array, requirements=("C", "A", "W"))
