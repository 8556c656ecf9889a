"""A corpus as shards, each of which one worker reads and sketches."""

import bisect
import functools
import os
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np

from lshindex.errors import InvalidTypeError, InvalidValueError, LshIndexError, brief
from lshindex.files.fields import Fields
from lshindex.files.inputs import Inputs, open_part
from lshindex.files.parts import Part
from lshindex.ingest.batches import Batch, located
from lshindex.ingest.columns import is_table
from lshindex.ingest.keys import Keys, encode_keys, join_keys
from lshindex.ingest.pipeline import Rows, sketched
from lshindex.ingest.sets import Sets, join_sets
from lshindex.ingest.sketcher import Sketcher
from lshindex.settings import Settings
from lshindex.source import Source


class Shards:
    """`Inputs`, a list of files, or a Dask DataFrame or Series."""

    def __init__(self, items: Any, keys: Any) -> None:
        self.inputs: Inputs | None = None
        self.numbered = False
        """Whether the keys are positions, which are known only once every shard has been counted."""
        self.starts = [0]
        """The position of each shard that has been counted, and the end of the last."""
        self._tasks: list[tuple[Any, ...]]
        if is_dask(items):
            items, keys = _columns(items, keys)
            self.numbered = keys is None
            columns = (items.to_delayed(), [None] * items.npartitions if keys is None else keys.to_delayed())
            self._tasks = [(_sketch_partition, number, *pair) for number, pair in enumerate(zip(*columns, strict=True))]
        else:
            if keys is not None:
                raise InvalidValueError("Files have their own keys, in the field id. Leave out keys.")
            self.inputs = items if isinstance(items, Inputs) else Inputs(_paths(items), Fields((), None, None, None))
            self._tasks = [(_sketch_part, part) for part in self.inputs.parts()]

    def __len__(self) -> int:
        return len(self._tasks)

    def sketch(self, number: int, settings: Settings) -> Any:
        """A task that gives a shard's `Rows`, and what `count` must know of their reading."""
        import dask

        function, *arguments = self._tasks[number]
        return dask.delayed(function)(settings, *arguments)

    def count(self, length: int, reading: Any) -> None:
        """Take note of the next shard."""
        if self.inputs is not None:
            self.inputs.adopt(reading)
            if len(self.starts) == len(self):
                self.inputs.verify()
        self.starts.append(self.starts[-1] + length)

    def locate(self, position: int) -> str:
        if self.inputs is not None:
            return self.inputs.locate(position)
        shard = bisect.bisect_right(self.starts, position) - 1
        return f"partition {shard}: item {position - self.starts[shard]}"


def is_dask(value: Any) -> bool:
    return hasattr(value, "npartitions") and hasattr(value, "to_delayed")


def _columns(items: Any, keys: Any) -> tuple[Any, Any]:
    if hasattr(items, "columns") and items.ndim == 2:
        others = [name for name in items.columns if name != "id"]
        if "text" not in others and len(others) != 1:
            raise InvalidValueError(
                f'The frame has no column "text"; it has {", ".join(map(str, items.columns))}. '
                'Give one column, and another as the keys: frame["body"], keys=frame["url"].'
            )
        keys = items["id"] if keys is None and "id" in items.columns else keys
        keys = items.index.to_series() if keys is None and items.index.name == "id" else keys
        items = items["text" if "text" in others else others[0]]
    if keys is not None and not (is_dask(keys) and keys.npartitions == items.npartitions):
        raise InvalidTypeError("With a Dask column, keys must be another column of the same frame.")
    return items, keys


def _paths(items: Any) -> list[Path]:
    if is_table(items) or hasattr(items, "dtype"):
        raise InvalidTypeError(
            f"With a scheduler, give a Dask DataFrame or a list of files, not a {type(items).__name__}. "
            "Convert it with dask.dataframe.from_pandas, or leave out the scheduler: what fits in memory needs none."
        )
    listed = [items] if isinstance(items, str | os.PathLike) or not isinstance(items, Iterable) else items
    paths = []
    for item in listed:
        if not isinstance(item, str | os.PathLike) or not os.path.exists(item):
            raise InvalidValueError(
                f"With a scheduler, give a Dask DataFrame or a list of files. There is no file {brief(item)}."
            )
        paths.append(Path(item))
    return paths


def join_rows(parts: list[Rows]) -> Rows:
    return Rows(join_keys([part.keys for part in parts]), join_sets([part.sets for part in parts]))


def _sketch(source: Source, sketcher: Sketcher) -> Rows:
    with sketched(source, sketcher, 1) as batches:
        return join_rows([Rows(encode_keys([]), sketcher.sketch([])), *batches])


def _sketch_part(settings: Settings, part: Part) -> tuple[Rows, Any]:
    inputs = open_part(part)
    rows = _sketch(inputs, Sketcher(settings))
    part.require_same_keys(inputs.has_ids)
    return rows, inputs.reading()


def _sketch_partition(settings: Settings, number: int, items: Any, keys: Any) -> tuple[Rows, None]:
    sketcher = Sketcher(settings)
    try:
        return _sketch(Batch(sketcher, items, keys), sketcher), None
    except LshIndexError as error:
        raise located(error, f"partition {number}") from None


def owned(rows: Rows) -> Rows:
    """Arrays that have come over the network may be read-only or unaligned, and kernels take neither."""
    require = functools.partial(np.require, requirements="CAW")
    return Rows(Keys(*map(require, rows.keys)), Sets(*map(require, rows.sets)))
