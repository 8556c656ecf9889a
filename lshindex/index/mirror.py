"""The `mirror` option: making an index hold exactly the records of one input, with as few writes as possible.

A stored row is identified by its **place**: its row number across all the segments. A place is valid for only one
manifest (see `store/snapshot.py`), so `Mirror` always reads the manifest that the index had before the first change.
"""

from __future__ import annotations

import logging
from collections.abc import Iterable, Iterator
from typing import TYPE_CHECKING

import numpy as np

from lshindex.batches.keys import Keys, hash_keys, repeated_rows
from lshindex.batches.rows import Rows, Sets
from lshindex.batches.values import absent_values
from lshindex.errors import InvalidValueError, counted
from lshindex.files.fields import listed
from lshindex.messages import Message
from lshindex.source import Source

if TYPE_CHECKING:
    from lshindex.store.draft import Draft
    from lshindex.store.environment import Environment
    from lshindex.store.snapshot import Snapshot

_log = logging.getLogger("lshindex")


def holds_sets(snapshot: Snapshot, places: np.ndarray, sets: Sets) -> np.ndarray:
    """Return, for each i, whether set i equals the set stored at `places[i]`. A place of -1 gives False."""
    same = (places >= 0) & (snapshot.fingerprints_at(places) == sets.fingerprints)
    # An item that was given as a sketch has no fingerprint (it is 0), so compare its registers instead.
    for row in np.flatnonzero(same & (sets.fingerprints == 0)).tolist():
        same[row] = np.array_equal(snapshot.set_at(int(places[row])).registers[0], sets.registers[row])
    return np.asarray(same)


def _holds_rows(snapshot: Snapshot, places: np.ndarray, rows: Rows, lost: set[str]) -> np.ndarray:
    """Return, for each i, whether row i has the same set, fields and values as the row stored at `places[i]`.

    If the sets are equal, but the stored row has a field that is missing from all of `rows`, add its name to `lost`.
    """
    same, absent = holds_sets(snapshot, places, rows.sets), absent_values(rows.length)
    for position, chosen, stored_rows in snapshot.by_segment(np.where(same, places, -1)):
        section = snapshot.parts[position][1].fields
        for name in rows.fields.keys() | section.columns.keys():
            given, (kinds, numbers) = rows.fields.get(name, absent), section.cells_at(name, stored_rows)
            same[chosen] &= (given.kinds[chosen] == kinds) & (given.numbers[chosen] == numbers)
            if given is absent and kinds.any():
                lost.add(name)
    return same


class Mirror:
    """Tracks which stored keys occur in an input, and then removes the others, in the transaction `draft`."""

    def __init__(self, store: Environment, draft: Draft) -> None:
        self._store, self._draft, self._before = store, draft, draft.manifest
        self._seen = np.zeros(store.read(lambda snapshot: snapshot.searchable.places, self._before), bool)
        """For each place in the manifest `_before`, whether that row's key has occurred in the input."""
        self._lost_fields: set[str] = set()
        self._were_stored = [np.zeros(0, bool)]
        """For each record of the input so far, in batches, whether the index had its key."""
        self.unchanged = 0
        """How many of those records equal their stored version."""

    def note(self, keys: Keys) -> None:
        """Record that the input has some keys."""
        places = self._store.read(lambda snapshot: snapshot.find(keys), self._before)
        self._note_places(places)

    def _note_places(self, places: np.ndarray) -> None:
        self._seen[places[places >= 0]] = True
        self._were_stored.append(places >= 0)

    def changed(self, batches: Iterable[Rows]) -> Iterator[Rows]:
        """Record that the input has the keys of these rows, and yield only the rows that are new or have changed."""
        given: set[str] = set()
        for rows in batches:
            unchanged = self._store.read(lambda snapshot: self._unchanged(snapshot, rows), self._before)  # noqa: B023
            given |= rows.fields.keys()
            self.unchanged += int(unchanged.sum())
            if not unchanged.all():
                yield rows.take(np.flatnonzero(~unchanged))
        if lost := sorted(self._lost_fields - given):
            _log.warning(
                Message(
                    "Stored records have lost {}, which the input came without. To keep a field, give it with "
                    "`fields=` in every mirror.",
                    listed(lost),
                )
            )

    def _unchanged(self, snapshot: Snapshot, rows: Rows) -> np.ndarray:
        places = snapshot.find(rows.keys, hashes := hash_keys(rows.keys))
        unchanged, stored = _holds_rows(snapshot, places, rows, self._lost_fields), places >= 0
        # If a key occurs twice, its first row may have replaced the stored one. So the second is always written.
        unchanged[stored] &= ~self._seen[places[stored]]
        unchanged[[later for _, later in repeated_rows(rows.keys, hashes)]] = False
        self._note_places(places)
        return unchanged

    def remove_absent(self, source: Source) -> int:
        """Remove the keys that the input lacks, and return their number. The input must have been read to its end.

        If the input was empty, or part of it was skipped, a stored key may only seem to be absent. Then this logs a
        warning and removes nothing. If a part of the input seems to be keyed wrongly, and has none of the stored keys,
        this raises an error.
        """
        if not (parts := self._store.read(lambda snapshot: list(self._absent(snapshot)), self._before)):
            return 0
        absent = counted(sum(len(keys.starts) - 1 for keys in parts), "stored record")
        were_stored = np.concatenate(self._were_stored)
        for name, positions, reason in source.key_doubts():
            if not were_stored[positions].any():
                raise InvalidValueError(
                    Message(
                        "`mirror=True` would remove {} from {}, and {} has none of the stored keys. "
                        "Nothing was changed. {} If that is meant, build a new index.",
                        absent,
                        self._store.name,
                        name,
                        reason,
                    )
                )
        if reason := source.omission() or ("" if len(were_stored) else "the input is empty"):
            _log.warning(f"No record was removed for being absent, since {reason}. The input seemed to lack {absent}.")
            return 0
        return sum(map(self._draft.remove, parts))

    def _absent(self, snapshot: Snapshot) -> Iterator[Keys]:
        for first, (entry, segment) in zip(snapshot.segments["first_row"].tolist(), snapshot.parts, strict=True):
            if len(rows := np.flatnonzero(~(entry.deleted_mask() | self._seen[first : first + entry.rows]))):
                segment.verify()  # so that damage never deletes the wrong record
                yield segment.keys_at(rows)
