"""The `idf` option, which weighs each element by its inverse document frequency: the rarer, the heavier.

No weight is known until every record has been read. So a first pass keeps each record's element hashes, the hashes are
counted, and a second pass attaches the weights. From there on the records are ordinary weighted sets.

There are two cases:

- A job without an index, such as a plain `dedup`, learns weights for that job alone. Its first pass only hashes, and
  its second pass computes weighted sketches.
- An index stores its weights. Its sets are sketched in the first pass, without weights (`search/plan.py` says why).
  `Snapshot.weighed` attaches the stored weights to each set that is added or searched for, so a query always uses the
  weights of the snapshot that it searches.
"""

from __future__ import annotations

import contextlib
import dataclasses
from collections.abc import Iterable, Iterator, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from lshindex import arguments
from lshindex.batches.keys import hash_keys, repeated_rows
from lshindex.batches.ragged import cuts
from lshindex.batches.rows import NO_WEIGHTS, Rows
from lshindex.batches.spill import Corpus, Spill
from lshindex.index.sources import Sketching, gather
from lshindex.ingest import pipeline
from lshindex.ingest.frequencies import Frequencies
from lshindex.ingest.sketcher import Hasher, Sketcher, with_idf_weights
from lshindex.ingest.weight_table import WeightTable
from lshindex.progress import Display
from lshindex.settings import Settings
from lshindex.source import Source
from lshindex.threads import in_order

if TYPE_CHECKING:
    from lshindex.store.draft import Draft
    from lshindex.store.environment import Environment

_PART_ROWS, _PART_ELEMENTS = 1 << 12, 1 << 18
"""The limits of a part: 2 MB of registers, and 4 MB of hashes and weights. Each thread has a few parts at a time."""
_HELD_BYTES = 32 << 20
"""A larger copy of an index's rows or weights is spilled to a temporary file. A full segment is 4 times this size."""

Gathered = tuple[Rows, Corpus]
"""Some rows, and the `Corpus` that owns their arrays. A large corpus keeps the arrays in temporary files."""


class _Part(NamedTuple):
    """Some consecutive rows of one input (see `Weighing`)."""

    gathered: int
    """The position in `Weighing._gathered` of the rows that `start` and `stop` refer to."""
    start: int
    stop: int


def weighted(settings: Settings) -> Settings:
    """Return the settings of a job's sets once they are weighted."""
    return dataclasses.replace(settings, weighted=True, idf=False)


def first_pass(
    sources: Sequence[Source], settings: Settings, workers: int, display: Display, first: Sketching = pipeline.sketched
) -> Iterator[Gathered]:
    """Read each source in turn, and yield its rows without weights. `first` is the function that reads `sources[0]`.

    `settings.idf` is true only for the settings of an index. The rows are then sketched, and otherwise only hashed.
    """
    arguments.require_fit_for_idf(exact=settings.exact, weighted=any(source.weighted for source in sources))
    sketcher = Sketcher(settings) if settings.idf else Hasher(settings)
    yield gather(sources[0], sketcher, workers, display, sketching=first)
    yield from (gather(source, sketcher, workers, display, advise=False) for source in sources[1:])


class Weighing:
    """Gives weights to the rows of one or more inputs, or **sides**, such as a batch and the sets it is compared with.

    Call `learn`, `learn_for` or `use` first, to decide what the weights are. Then `sketched` or `gather` gives the
    weighted rows. The rows are cut into **parts**, numbered across all the sides, and each part is one thread's task.
    """

    def __init__(self, sides: Iterable[Gathered], settings: Settings, workers: int, display: Display) -> None:
        self._settings, self._workers, self._display = settings, workers, display
        self._sketcher = Sketcher(weighted(settings))
        remaining = iter(sides)
        self._gathered = [next(remaining)]
        """Two items: the first side's rows, and all the other sides' rows. Joining those saves temporary files."""
        rows, _ = self.first = self._gathered[0]
        self._parts = [_Part(0, *bounds) for bounds in cuts(rows.sets.starts, _PART_ELEMENTS, _PART_ROWS)]
        self._numbers = [range(len(self._parts))]
        """For each side, the numbers of its parts."""
        self.lengths = [rows.length]
        """How many records each side has."""
        with contextlib.closing(Corpus(settings.registers)) as others:
            for rows, corpus in remaining:
                for start, stop in cuts(rows.sets.starts, _PART_ELEMENTS, _PART_ROWS):
                    self._parts.append(_Part(1, len(others), len(others) + stop - start))
                    others.append(rows.take(np.arange(start, stop)))
                    corpus.release()
                self._numbers.append(range(self._numbers[-1].stop, len(self._parts)))
                self.lengths.append(rows.length)
            self._gathered.append((others.finish(), others))
        self._weights: Frequencies | WeightTable

    def learn(self) -> None:
        """Weigh each element by its rarity among all the sides."""
        self._weights = self._count()

    def learn_for(self, draft: Draft) -> None:
        """Learn the weights as `learn` does, and store them in the index of `draft`, deleting all its rows."""
        self._weights = self._count().table()
        draft.restart(self._weights)

    def _count(self) -> Frequencies:
        every = [rows.sets for rows, _ in self._gathered]
        total, records = sum(len(sets.elements) for sets in every), sum(np.count_nonzero(sets.sizes) for sets in every)
        with self._display.waiting("Counting"):
            return Frequencies(self._elements(), total, int(records), self._workers, keep_repeats=self._settings.idf)

    def use(self, store: Environment) -> None:
        """Use a copy of the weights that an index currently stores."""
        with contextlib.closing(Spill(np.uint8, held_bytes=_HELD_BYTES)) as copy:
            store.read(lambda snapshot: copy.append(snapshot.verified_weights().data))
            self._weights = WeightTable(copy.finish())

    def gather(self, sides: Sequence[int]) -> Gathered:
        """Return the weighted rows of the sides with these numbers, concatenated."""
        with contextlib.closing(Corpus(self._settings.registers)) as corpus, self.sketched(sides) as parts:
            for rows in parts:
                corpus.append(rows)
            return corpus.finish(), corpus

    @contextlib.contextmanager
    def sketched(self, sides: Sequence[int]) -> Iterator[Iterator[Rows]]:
        """Yield an iterator of the weighted rows of some sides, a part at a time and in order."""
        numbers = [number for side in sides for number in self._numbers[side]]
        with (
            self._display.step("Weighing", sum(self.lengths[side] for side in sides)) as advance,
            in_order(self._weigh, numbers, self._workers) as parts,
        ):

            def counted() -> Iterator[Rows]:
                for rows in parts:
                    yield rows
                    advance(rows.length)

            yield counted()

    def _elements(self) -> Iterator[np.ndarray]:
        for gathered, start, stop in self._parts:
            (_, sets, _), corpus = self._gathered[gathered]
            yield sets.elements[sets.starts[start] : sets.starts[stop]]
            corpus.release()

    def _weigh(self, number: int) -> Rows:
        gathered, start, stop = self._parts[number]
        whole, corpus = self._gathered[gathered]
        rows = whole.take(np.arange(start, stop))
        corpus.release()
        if isinstance(self._weights, WeightTable):
            weights = self._weights.weights_of(rows.sets.elements)
        else:
            weights = self._weights.weights_of_part(number, rows.sets.elements)
        sets = with_idf_weights(rows.sets, weights)
        return rows._replace(sets=sets if self._settings.idf else self._sketcher.with_fixed_registers(sets))


# The weights of an index


def collected(batches: Iterable[Rows], settings: Settings) -> Gathered:
    """Concatenate batches of rows that will be given new weights. Any old weights are dropped, to save space."""
    with contextlib.closing(Corpus(settings.registers, _HELD_BYTES)) as corpus:
        for rows in batches:
            corpus.append(rows._replace(sets=rows.sets._replace(weights=NO_WEIGHTS)))
        return corpus.finish(), corpus


def last_of_each_key(gathered: Gathered, settings: Settings) -> Gathered:
    """Keep only the last row of each key. The earlier rows are replaced, so they must not affect the weights."""
    rows, _ = gathered
    if not (earlier := [first for first, _ in repeated_rows(rows.keys, hash_keys(rows.keys))]):
        return gathered
    return collected(rows.parts(np.delete(np.arange(rows.length), earlier)), settings)


def fill_afresh(draft: Draft, settings: Settings, gathered: Gathered, workers: int, display: Display) -> None:
    """Replace the whole contents of an index with `gathered`, and learn the index's weights from those rows."""
    weighing = Weighing([gathered], settings, workers, display)
    weighing.learn_for(draft)
    with weighing.sketched([0]) as parts:
        draft.add(parts, are_weighed=True)
    draft.set_changes(0)


def reweigh(store: Environment, draft: Draft, workers: int, display: Display) -> None:
    """Learn an index's weights from its own rows, and store the rows again with those weights."""
    with display.waiting("Reading"):
        gathered = store.read(lambda snapshot: collected(snapshot.live_parts(), store.settings), draft.manifest)
    fill_afresh(draft, store.settings, gathered, workers, display)
