"""The `same` option: only records that are equal in some fields can match.

A row's **group id** is a hash of its values in those fields. A row that lacks one has NO_GROUP, and matches nothing.
"""

from __future__ import annotations

import logging
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from lshindex.batches.rows import Rows
from lshindex.batches.values import FieldValues, Values, absent_values, join_values, take_values, to_python
from lshindex.errors import InvalidValueError, brief, counted
from lshindex.files.fields import listed
from lshindex.files.values import UNKNOWN, alternatives_of_each, comparable, distinct_texts, folded_hashes
from lshindex.hashing.functions import hash_integers
from lshindex.messages import Message, Option
from lshindex.search.filters.ranges import Filters, any_of_each
from lshindex.search.join.state import NO_GROUP

if TYPE_CHECKING:
    from lshindex.store.environment import Environment
    from lshindex.store.snapshot import Snapshot

OPTION = Option("same")
_LONGEST_TALLIED = 1 << 10
"""Longer texts, in bytes, are not tallied, because a tally holds all its texts in memory."""

_log = logging.getLogger("lshindex")


def _columns(fields: FieldValues, names: Sequence[str], rows: int) -> list[Values]:
    return [fields.get(name) or absent_values(rows) for name in names]


def _group_ids(columns: list[Values]) -> np.ndarray:
    group_ids = comparable(columns[0])
    unknown = group_ids == UNKNOWN
    for more in map(comparable, columns[1:]):
        unknown |= more == UNKNOWN
        hash_integers(group_ids.view(np.int64).copy(), group_ids)  # so that the order of the fields counts
        group_ids += more
    return np.where(unknown, np.uint64(NO_GROUP), np.maximum(group_ids, np.uint64(NO_GROUP + 1)))


def group_ids_of(rows: Rows, names: Sequence[str]) -> np.ndarray | None:
    """Return the group id of each row, or None if no field is named."""
    return _group_ids(_columns(rows.fields, names, rows.length)) if names else None


def group_ids_in(fields: FieldValues, names: Sequence[str], rows: int) -> np.ndarray:
    """Return the group id of each of some rows. If no field is named, all are in one group."""
    return _group_ids(_columns(fields, names, rows)) if names else np.full(rows, NO_GROUP + 1, np.uint64)


def stored_group_ids(snapshot: Snapshot, places: np.ndarray, names: Sequence[str]) -> np.ndarray:
    """Return the group ids of some stored rows. A place of -1 gets NO_GROUP."""
    group_ids = np.full(len(places), NO_GROUP, np.uint64)
    for position, chosen, rows in snapshot.by_segment(places):
        section = snapshot.parts[position][1].fields
        if all(name in section.columns for name in names):
            group_ids[chosen] = _group_ids([take_values(section.values(name), rows) for name in names])
    return group_ids


def filters_for(fields: FieldValues, names: Sequence[str], group_ids: np.ndarray) -> tuple[Filters, np.ndarray]:
    """Build one filter per distinct group id, passing that group's records. Also return each row's filter number."""
    _, firsts, numbers = np.unique(group_ids, return_index=True, return_inverse=True)
    allowed = (alternatives_of_each(take_values(values, firsts)) for values in _columns(fields, names, len(group_ids)))
    return any_of_each(names, zip(*allowed, strict=True)), numbers


def require_stored(store: Environment, names: Sequence[str]) -> None:
    """Refuse an index that holds sets, but has never stored one of the fields."""
    rows, known = store.read(lambda snapshot: (snapshot.live_rows, snapshot.manifest.field_kinds))
    for name in names:
        if rows and name not in known:
            others = f" It stores {listed(sorted(known))}." if known else ""
            raise InvalidValueError(
                Message(
                    '`same=` names "{}", but {} does not store that field.{} Add its records again with `fields=`.',
                    name,
                    store.name,
                    others,
                )
            )


def _both_names(name: str, other: str) -> str:
    return f'"{name}"' if name == other else f'"{name}" (or "{other}")'


def note_disjoint(left: np.ndarray, right: np.ndarray, names: Sequence[tuple[str, str]]) -> None:
    """Warn if two tables both have groups but share none. `names` has each field's name in each table."""
    if not names:
        return
    left, right = left[left != NO_GROUP], right[right != NO_GROUP]
    if len(left) and len(right) and not np.isin(left, right).any():
        fields = " and ".join(_both_names(*pair) for pair in names)
        _log.warning(
            Message(
                "No record equals one of the other table in {}, so with `same=` nothing can match. Case, spaces "
                "and punctuation count there. Spell the values alike, or compare them with `text=`.",
                fields,
            )
        )


def note_unknown(group_ids: np.ndarray | None, names: Sequence[str]) -> None:
    """Warn of the records that lack a value, and so can match nothing."""
    if group_ids is not None and (count := int((group_ids == NO_GROUP).sum())):
        fields = " or ".join(f'"{name}"' for name in names)
        has, it = ("has", "it matches") if count == 1 else ("have", "they match")
        _log.warning(
            Message("{} {} no value in {}, so with `same=` {} nothing.", counted(count, "record"), has, fields, it)
        )


class TextTally(NamedTuple):
    """Some distinct texts, and how many records have each."""

    texts: Values
    records: np.ndarray


def tally_texts(fields: FieldValues, names: Sequence[str], live: np.ndarray | bool = True) -> dict[str, TextTally]:
    """Count the texts in some fields of the `live` rows, for `note_lookalikes`. Long texts are left out."""

    def short(values: Values) -> Values:
        return take_values(values, np.flatnonzero(live & (np.diff(values.starts) <= _LONGEST_TALLIED)))

    distinct = {name: distinct_texts(short(fields[name])) for name in names if name in fields}
    return {name: TextTally(texts, np.bincount(of_row)) for name, (texts, _, of_row) in distinct.items()}


def tally_stored_texts(store: Environment, names: Sequence[str]) -> list[dict[str, TextTally]]:
    """Call `tally_texts` on the live rows of each segment of an index."""

    def tally(snapshot: Snapshot) -> list[dict[str, TextTally]]:
        return [
            tally_texts(segment.all_rows(names).fields, names, ~entry.deleted_mask())
            for entry, segment in snapshot.parts
        ]

    return store.read(tally) if names else []


def note_lookalikes(parts: Sequence[Mapping[str, TextTally]], other_names: Mapping[str, str] = {}) -> None:
    """Warn of texts that look equal but are not, and so put their records in different groups.

    `other_names` has the names that a second table gives to the fields.
    """
    for name in dict.fromkeys(name for part in parts for name in part):
        tallies = [part[name] for part in parts if name in part]
        texts, _, of_row = distinct_texts(join_values([each.texts for each in tallies]))
        records = np.bincount(of_row, np.concatenate([each.records for each in tallies]))
        hashes = folded_hashes(texts)
        # Among texts that look alike, the commonest comes first, and the records of the others are counted.
        order = np.lexsort((-records, hashes))
        order = order[np.diff(texts.starts)[order] > 0]  # `note_unknown` counts the empty ones
        rarer = np.flatnonzero(hashes[order][1:] == hashes[order][:-1]) + 1
        if len(rarer):
            usual, odd = to_python(take_values(texts, order[rarer[0] - 1 : rarer[0] + 1]))
            count = int(records[order[rarer]].sum())
            _log.warning(
                Message(
                    "{} {} a value in {} that differs from another only in case, in surrounding spaces or in "
                    "how accents are encoded, as {} does from {}. With `same=`, such values are not equal. Spell "
                    "them alike.",
                    counted(count, "record"),
                    "has" if count == 1 else "have",
                    _both_names(name, other_names.get(name, name)),
                    brief(odd),
                    brief(usual),
                )
            )
