"""The records of an index that pass a filter, as tables, for the `list` command."""

import itertools
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from lshindex.files.results import Column, Table
from lshindex.index import Index
from lshindex.jobs.sides import Side, require_fields

_KEYS_AT_ONCE = 1 << 12
"""The fields of this many records are in memory together."""


def record_tables(index: Index, where: Mapping[str, Any], show: Sequence[str]) -> Iterator[Table]:
    """Yield at least one table of keys and shown fields. Use a snapshot, so that no listed record can be removed."""
    if len(index):
        require_fields([Side(index, "index")], show)
    remaining = index.keys(where)
    parts = iter(lambda: list(itertools.islice(remaining, _KEYS_AT_ONCE)), [])
    for keys in itertools.chain([next(parts, [])], parts):
        records = list(map(index.fields, keys)) if show else []
        shown = (Column.of(f"key.{name}", [record.get(name) for record in records]) for name in show)
        yield [Column.of("key", keys), *shown]
