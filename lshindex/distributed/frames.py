"""Turns a Dask collection into partitions in which each item is paired with its key.

A shuffle, as in `merge` or `set_index`, need not give its rows in the same order twice. So the items and the keys of a
shuffled frame must come out of one computation of it, and go into one task.
"""

import re
from collections.abc import Collection, Mapping, Sequence
from typing import Any

from lshindex.batches.values import Values, from_arrow, from_python
from lshindex.errors import InvalidTypeError, InvalidValueError
from lshindex.ingest.columns import as_column, is_arrow
from lshindex.messages import Message, Option, as_message

KEEP_LISTS = (
    'To compare them as sets, build the frame under dask.config.set({"dataframe.convert-string": False}), '
    "or give the column an Arrow list type, such as pd.ArrowDtype(pa.list_(pa.string()))."
)
_ONE_FRAME = 'Put both in one frame, as its columns "text" and "id", and give that frame.'

_PRINTED_COLLECTION = re.compile(r"\[.*\]|\{.*\}|\(.*,.*\)|\(\)|(frozenset|set|Counter)\(.*\)", re.DOTALL)
_SAMPLE_ROWS = 100
"""How many of a partition's texts are sampled, to tell whether they are lists or sets that were turned into strings."""


def is_dask(value: Any) -> bool:
    return hasattr(value, "npartitions") and hasattr(value, "to_delayed")


class Frame:
    """A caller's Dask items and keys, validated but not yet computed.

    `extra` maps each option, such as `same`, to the extra columns that it needs.
    """

    def __init__(self, items: Any, keys: Any, extra: Mapping[Option, Sequence[str]]) -> None:
        self._further = _further_columns(items, extra)
        self._whole = items
        self._table = None
        """The frame of just the items and the keys, if the caller gave both in one."""
        self._indexed = False
        """Whether the keys are the index of the items."""
        if hasattr(items, "columns") and items.ndim == 2:
            column = _text_column(items, self._further)
            if keys is None and "id" in items.columns:
                self._table = items[[column, "id"]]
            self._indexed = keys is None and self._table is None and items.index.name == "id"
            items = items[column]
        if keys is not None and not (is_dask(keys) and getattr(keys, "ndim", 1) == 1):
            raise InvalidTypeError("With a Dask column, keys must be another column of the same frame.")
        if _is_column(items):
            _refuse_printed_collections(items)
        if self._further and keys is not None and not _is_column_of(self._whole, keys):
            raise InvalidValueError(
                Message("With `same=` or `keep=`, the keys must be a column of the frame. {}", _ONE_FRAME)
            )
        self._items, self._keys = items, keys
        self.numbered = keys is None and self._table is None and not self._indexed
        """Whether no keys were given, so that positions are the keys."""

    def partitions(self) -> list[Any]:
        """Return a task for each partition. It gives the items, the keys or None, and any extra columns by name.

        Dask plans the frame here, for the current client, and may join small partitions.
        """
        import dask

        items, keys, table = self._items, self._keys, self._table
        if self._further:
            key = keys.name if keys is not None else None if table is None else "id"
            needed = list(dict.fromkeys([items.name, *([] if key is None else [key]), *self._further]))
            split = dask.delayed(_named_columns)
            return [
                split(part, items.name, key, self._indexed, self._further) for part in self._whole[needed].to_delayed()
            ]
        if keys is None and table is None:
            return [dask.delayed(_one_column)(part, self._indexed) for part in items.to_delayed()]
        if keys is not None and not _share_rows(items, keys):
            return _paired_by_position(items, keys)
        parts = _side_by_side(items, keys) if table is None else table.to_delayed()
        return list(map(dask.delayed(_both_columns), parts))


def _further_columns(frame: Any, extra: Mapping[Option, Sequence[str]]) -> list[str]:
    for option, names in extra.items():
        for name in names:
            if not hasattr(frame, "columns") or frame.ndim != 2:
                raise InvalidTypeError(
                    as_message(option)
                    + f' names the field "{name}", but a Dask column has no fields. Give the whole frame, with '
                    'the items in its column "text", or give files, with lshindex.read.'
                )
            if name not in frame.columns:
                raise InvalidValueError(
                    Message(
                        '{} names "{}", but the frame has {}. Choose among those.',
                        option,
                        name,
                        ", ".join(map(str, frame.columns)),
                    )
                )
    return list(dict.fromkeys(name for names in extra.values() for name in names))


def _is_column_of(frame: Any, column: Any) -> bool:
    return _is_column(column) and column.name in frame.columns and frame[column.name]._name == column._name


def _named_columns(table: Any, text: Any, key: Any, indexed: bool, further: list[str]) -> tuple[Any, Any, Any]:
    keys = table[key] if key is not None else table.index if indexed else None
    return table[text], keys, {name: table[name] for name in further}


def column_values(column: Any, name: str) -> Values:
    array, locate = as_column(column), "item {}".format
    return from_arrow(array, name, locate) if is_arrow(array) else from_python(column.tolist(), name, locate)


def _text_column(frame: Any, further: list[str]) -> Any:
    others = [name for name in frame.columns if name == "text" or name not in ("id", *further)]
    if "text" not in others and len(others) != 1:
        raise InvalidValueError(
            f'The frame has no column "text"; it has {", ".join(map(str, frame.columns))}. '
            'Give one column, and another as the keys: frame["body"], keys=frame["url"].'
        )
    return "text" if "text" in others else others[0]


def _is_column(collection: Any) -> bool:
    """Tell whether a Dask collection is part of a DataFrame, and not a bag or an array."""
    return hasattr(collection, "divisions")


def _both_columns(table: Any) -> tuple[Any, Any]:
    return table.iloc[:, 0], table.iloc[:, 1]


def _one_column(items: Any, indexed: bool) -> tuple[Any, Any]:
    return items, items.index if indexed else None


def _share_rows(items: Any, keys: Any) -> bool:
    """Tell whether the items and the keys are computed, partition by partition, from the same frame."""
    if not (_is_column(items) and _is_column(keys)):
        return False
    from dask.dataframe.dask_expr._expr import are_co_aligned

    return bool(items.npartitions == keys.npartitions and are_co_aligned(items.expr, keys.expr))


def _side_by_side(items: Any, keys: Any) -> list[Any]:
    """Return the partitions of one frame with both columns. Each is made in one task, from one copy of their source."""
    import dask.dataframe as dd
    from dask.dataframe.dask_expr import new_collection
    from dask.dataframe.dask_expr._expr import optimize_blockwise_fusion

    meta = _join_columns(items._meta, keys._meta)
    table = dd.map_partitions(_join_columns, items, keys, meta=meta, align_dataframes=False, enforce_metadata=False)
    # The optimiser avoids reading other columns. But it may give the items and the keys separate copies of the
    # source, each with its own shuffle. In that case, use the plan without optimising it.
    plan = table.expr.optimize(fuse=False)
    columns = list(map(new_collection, plan.dependencies()))
    if len(columns) != 2 or not _share_rows(*columns):
        plan = table.expr.lower_completely()
    return list(new_collection(optimize_blockwise_fusion(plan)).to_delayed(optimize_graph=False))


def _join_columns(items: Any, keys: Any) -> Any:
    import pandas as pd

    if len(items) != len(keys):
        raise InvalidValueError(f"A partition has {len(items):,} items and {len(keys):,} keys. {_ONE_FRAME}")
    columns = {"text": pd.Series(items), "id": pd.Series(keys)}
    return pd.concat({name: column.reset_index(drop=True) for name, column in columns.items()}, axis=1)


def _paired_by_position(items: Any, keys: Any) -> list[Any]:
    """Pair the rows of two separately computed collections. This is correct only if each has a fixed order."""
    import dask

    if any(map(_is_shuffled, (items, keys))):
        raise InvalidValueError(
            "The items and the keys would be computed apart, and after a merge, a shuffle or set_index their rows "
            f"may not come in the same order. {_ONE_FRAME}"
        )
    # The optimiser merges small partitions, and might merge them differently on the two sides.
    left, right = (list(each.to_delayed(optimize_graph=False)) for each in (items, keys))
    if len(left) != len(right):
        raise InvalidTypeError(f"The items have {len(left):,} partitions and the keys {len(right):,}. {_ONE_FRAME}")
    return [dask.delayed(pair) for pair in zip(left, right, strict=True)]


def _is_shuffled(collection: Any) -> bool:
    if not _is_column(collection):
        return False
    from dask.dataframe.dask_expr._merge import Merge
    from dask.dataframe.dask_expr._shuffle import ShuffleBase

    return any(isinstance(step, ShuffleBase | Merge) for step in collection.expr.lower_completely().walk())


def _refuse_printed_collections(items: Any) -> None:
    """Refuse a column in which Dask has turned lists or sets into strings.

    `from_pandas` turns every Python object into its `str`. The frame that it was given still has the objects.
    """
    import pandas as pd
    from dask.dataframe.dask_expr.io import FromPandas

    if not isinstance(items.dtype, pd.StringDtype):
        return
    for source in items.expr.find_operations(FromPandas):
        if not source.pyarrow_strings_enabled:
            continue
        given = source.operand("frame")._data
        table = given.to_frame(given.name) if given.ndim == 1 else given
        for name, column in table.items():
            if name != items.name or column.dtype != object:
                continue
            for kind in set(map(type, column)):
                if issubclass(kind, Collection) and not issubclass(kind, str | bytes):
                    raise InvalidTypeError(
                        f"Dask has turned each {kind.__name__} in the column {name!r} into a string, which would be "
                        f"compared as text. {KEEP_LISTS}"
                    )


def look_printed(items: Any) -> bool | None:
    """Return whether a partition's first texts all look like printed lists, sets or dicts, or None if it has none."""
    sample = items.dropna().iloc[:_SAMPLE_ROWS] if hasattr(items, "dropna") and hasattr(items, "iloc") else []
    if not len(sample):
        return None
    return all(isinstance(item, str) and _PRINTED_COLLECTION.fullmatch(item) for item in sample)
