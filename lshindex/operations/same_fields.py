"""`same`: only records that are equal in some fields can match. `search/join/groups.py` defines labels and groups."""

import logging
from collections.abc import Sequence

import numpy as np

from lshindex.batches.rows import Rows
from lshindex.batches.values import FieldValues, Values, absent_values, take_values
from lshindex.errors import InvalidValueError, counted
from lshindex.files.comparing import UNKNOWN, alternatives_of_each, comparable
from lshindex.files.fields import listed
from lshindex.hashing.functions import hash_integers
from lshindex.search.filters.ranges import Filters, any_of_each
from lshindex.search.join.groups import NO_LABEL
from lshindex.store.environment import Environment
from lshindex.store.snapshot import Snapshot

OPTION = "--same"

_log = logging.getLogger("lshindex")


def _columns(fields: FieldValues, names: Sequence[str], rows: int) -> list[Values]:
    return [fields.get(name) or absent_values(rows) for name in names]


def _labels(columns: list[Values]) -> np.ndarray:
    labels = comparable(columns[0])
    unknown = labels == UNKNOWN
    for more in map(comparable, columns[1:]):
        unknown |= more == UNKNOWN
        hash_integers(labels.view(np.int64).copy(), labels)  # so that the order of the fields counts
        labels += more
    return np.where(unknown, np.uint64(NO_LABEL), np.maximum(labels, np.uint64(NO_LABEL + 1)))


def labels_of(rows: Rows, names: Sequence[str]) -> np.ndarray | None:
    """The label of each row, or None if no field is named."""
    return _labels(_columns(rows.fields, names, rows.length)) if names else None


def stored_labels(snapshot: Snapshot, places: np.ndarray, names: Sequence[str]) -> np.ndarray:
    """The labels of some stored rows. A place of -1 has none."""
    labels = np.full(len(places), NO_LABEL, np.uint64)
    for position, chosen, rows in snapshot.by_segment(places):
        section = snapshot.parts[position][1].fields
        if all(name in section.columns for name in names):
            labels[chosen] = _labels([take_values(section.values(name), rows) for name in names])
    return labels


def filters_for(fields: FieldValues, names: Sequence[str], labels: np.ndarray) -> tuple[Filters, np.ndarray]:
    """A filter for each group of some rows, which passes its stored records, and which filter each row has."""
    _, firsts, numbers = np.unique(labels, return_index=True, return_inverse=True)
    allowed = (alternatives_of_each(take_values(values, firsts)) for values in _columns(fields, names, len(labels)))
    return any_of_each(names, zip(*allowed, strict=True)), numbers


def require_stored(store: Environment, names: Sequence[str]) -> None:
    """Refuse an index that holds sets, but has never stored one of the fields."""
    rows, known = store.read(lambda snapshot: (snapshot.live_rows, snapshot.manifest.field_kinds))
    for name in names:
        if rows and name not in known:
            others = f" It stores {listed(sorted(known))}." if known else ""
            raise InvalidValueError(
                f'{OPTION} names "{name}", but {store.name} does not store that field.{others} Add its records again '
                f"with it: lshindex add --store {name}, or add_many(records, fields=[{name!r}])."
            )


def note_disjoint(left: np.ndarray, right: np.ndarray, names: Sequence[str]) -> None:
    """Tell the user if two tables both have labels, but none in common, as when they spell a field in two ways."""
    if not names:
        return
    left, right = left[left != NO_LABEL], right[right != NO_LABEL]
    if len(left) and len(right) and not np.isin(left, right).any():
        fields = " and ".join(f'"{name}"' for name in names)
        _log.warning(
            f"No record equals one of the other table in {fields}, so with {OPTION} nothing can match. Case, spaces "
            "and punctuation count there. Spell the values alike, or compare them with --text."
        )


def note_unknown(labels: np.ndarray | None, names: Sequence[str]) -> None:
    """Tell the user of the records that can match nothing."""
    if labels is not None and (count := int((labels == NO_LABEL).sum())):
        fields = " or ".join(f'"{name}"' for name in names)
        has, it = ("has", "it matches") if count == 1 else ("have", "they match")
        _log.warning(f"{counted(count, 'record')} {has} no value in {fields}, so with {OPTION} {it} nothing.")
