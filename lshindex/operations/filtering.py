"""Applying a caller's filter to an index: checking it against what is stored, and finding the rows that pass."""

from collections.abc import Iterator

import numpy as np

from lshindex.errors import InvalidValueError
from lshindex.search.filters.ranges import Filters, Where
from lshindex.search.filters.selecting import passing_rows
from lshindex.store.environment import Environment
from lshindex.store.snapshot import Snapshot

_PLACES_AT_ONCE = 1 << 20
"""Rows to remove are found in parts, so that any number of them needs only some tens of megabytes."""


def checked(store: Environment, snapshot: Snapshot, where: Where | None) -> Filters | None:
    """An empty index refuses no filter, since a service may well be asked before it has stored anything."""
    if where is None:
        return None
    if snapshot.live_rows:
        where.require_stored(snapshot.manifest.field_kinds, store.name)
    return where.filters


def required(where: Where | None) -> Where:
    if where is None:
        raise InvalidValueError(
            'An empty filter would remove every record. Give a condition, such as {"year": {"<": 2020}}. '
            "To empty the index, remove its keys."
        )
    return where


def rows_by_segment(snapshot: Snapshot, filters: Filters) -> Iterator[tuple[int, np.ndarray]]:
    """The position of each segment in which some live rows pass, and those rows."""
    selection = snapshot.select(filters)
    for position in range(len(snapshot.parts)):
        if len(rows := passing_rows(snapshot.segments, selection, position)):
            yield position, rows


def first_places(filters: Filters, snapshot: Snapshot) -> np.ndarray:
    """Those of the live rows that pass, or of the first million or so."""
    places = [np.zeros(0, np.int64)]
    for position, rows in rows_by_segment(snapshot, filters):
        snapshot.parts[position][1].verify()  # a damaged value must not get a record removed
        places.append(rows + snapshot.segments["first_row"][position])
        if sum(map(len, places)) >= _PLACES_AT_ONCE:
            break
    return np.concatenate(places)
