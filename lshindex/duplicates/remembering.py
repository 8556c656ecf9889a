"""The index that remembers survivors from one batch to the next."""

import numpy as np

from lshindex.batches.keys import Keys, take_keys
from lshindex.batches.sets import without_elements
from lshindex.duplicates.searching import SketchedBatch
from lshindex.duplicates.survivors import Survivors
from lshindex.guard import Guard
from lshindex.operations.same_fields import stored_labels
from lshindex.operations.writing import in_parts
from lshindex.store.draft import Draft
from lshindex.store.environment import Environment
from lshindex.store.snapshot import Snapshot


class SurvivorIndex:
    """That index as one batch uses it, inside the transaction of `draft`."""

    def __init__(self, store: Environment, draft: Draft, batch: SketchedBatch) -> None:
        self.store, self._draft, self._batch = store, draft, batch

    def already_stored(self) -> np.ndarray:
        """For each row, whether the index holds it under its own key, with the same contents and label."""
        keys, sets = self._batch.rows.keys, self._batch.rows.sets

        def compare(snapshot: Snapshot) -> np.ndarray:
            places = snapshot.find(keys)
            same = (places >= 0) & (snapshot.fingerprints_at(places) == sets.fingerprints)
            # An item that was given as a sketch has no fingerprint: its registers are all of its contents.
            for row in np.flatnonzero(same & (sets.fingerprints == 0)).tolist():
                same[row] = np.array_equal(snapshot.set_at(int(places[row])).registers[0], sets.registers[row])
            if self._batch.labels is not None:
                same &= stored_labels(snapshot, np.where(same, places, -1), self._batch.same) == self._batch.labels
            return same

        return self.store.read(compare)

    def drop_copies_of_other_batches(self, survivors: Survivors, already_stored: np.ndarray) -> None:
        """Search with the batch's own keys hidden.

        A set that is about to be replaced must not be named as kept. One that is unchanged takes its part in the
        pass within the batch, as it did the first time.
        """
        with self.hiding(self._batch.rows.keys):
            survivors.drop_stored_copies(self.store, "index", already_stored)

    def drop_copies_of_stored_rows(self, survivors: Survivors, already_stored: np.ndarray) -> None:
        """Let the rows that are already stored drop their copies, where there is no pass within the batch."""
        visible = already_stored & survivors.mask
        if not visible.any():
            return
        with self.hiding(take_keys(self._batch.rows.keys, np.flatnonzero(~visible))):
            # A plan depends on the number of sets. Counting the whole batch gives the same plan each time it is given.
            planned_sets = self.store.read(lambda snapshot: snapshot.live_rows) + int((~visible).sum())
            survivors.drop_stored_copies(self.store, "index", already_stored, planned_sets)

    def add(self, chosen: np.ndarray) -> None:
        """Store some rows of the batch, with the fields of `same` and no others."""
        rows = self._batch.rows
        rows = rows._replace(fields={name: values for name, values in rows.fields.items() if name in self._batch.same})
        if not self.store.settings.exact:
            rows = rows._replace(sets=without_elements(rows.sets))
        with self._batch.display.step("Storing", len(chosen)) as advance:
            self._draft.add(in_parts(rows, chosen, self._batch.corpus, advance))

    def hiding(self, keys: Keys) -> Guard[None]:
        """Keep some keys out of this transaction's searches, for the length of a block."""
        return Guard(_Hidden(self._draft, keys))


class _Hidden:
    """Removes keys from a draft, and then takes the removal back."""

    def __init__(self, draft: Draft, keys: Keys) -> None:
        self._draft, self._keys, self._everything = draft, keys, draft.manifest

    def acquire(self) -> None:
        self._draft.remove(self._keys)

    def release(self) -> None:
        self._draft.manifest = self._everything
