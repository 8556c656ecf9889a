"""Kept rows that a lower threshold would drop, found for a random sample so that the work is bounded."""

from typing import NamedTuple

import numpy as np

from lshindex.batches.keys import decode_keys, take_keys
from lshindex.batches.rows import Rows
from lshindex.batches.sets import take_sets
from lshindex.batches.spill import Corpus
from lshindex.duplicates.originals import Named, Originals
from lshindex.duplicates.survivors import Stage
from lshindex.operations.querying import QUERIES_AT_ONCE
from lshindex.progress import unreported
from lshindex.results import Duplicate, Key
from lshindex.search.join.driver import Join
from lshindex.search.plan import Question, make_plan
from lshindex.settings import Settings
from lshindex.store.environment import Environment
from lshindex.threads import in_order

_DEPTH = 0.3
"""How far below the threshold to look."""
_SAMPLE = 25_000
_LEAST_SAMPLE = 20
_PILOT = 1000
_LINKS = 3_000_000
"""Where most pairs are near misses, as with boilerplate, the sample shrinks until it has about this many."""


class NearMisses(NamedTuple):
    """For each sampled row that has one, its best match from `floor` up among those that would outrank it."""

    pairs: list[Duplicate]
    floor: float
    sampled: int
    population: int


class Survey:
    """`ranked` lists the kept rows that are not empty, in the order of their right to stay."""

    def __init__(
        self, corpus: Corpus, rows: Rows, ranked: np.ndarray, question: Question, workers: int, stage: Stage
    ) -> None:
        self._corpus, self._rows, self._ranked, self._workers, self._stage = corpus, rows, ranked, workers, stage
        self._threshold = question.threshold or 0.0
        self._floor = round(max(self._threshold - _DEPTH, self._threshold / 2), 9)
        self._question = question._replace(threshold=self._floor)
        # Places in `ranked`, in random order, so that any prefix is a fair sample too.
        self._sample = np.random.default_rng(0).permutation(len(ranked))[:_SAMPLE]
        self._best: dict[int, tuple[Key, float, float, str]] = {}

    def _keys(self, places: np.ndarray) -> list[Key]:
        return decode_keys(take_keys(self._rows.keys, self._ranked[places]))

    def _offer(self, place: int, kept: Key, score: float, error: float, source: str) -> None:
        if score < self._threshold and (place not in self._best or score > self._best[place][1]):
            self._best[place] = kept, score, error, source

    def search_batch(self, settings: Settings) -> None:
        """Search the kept rows themselves. This may shrink the sample, so it comes first."""
        if len(self._ranked) < 2:
            return
        plan = make_plan(settings, self._question, self._rows.length)

        def join(places: np.ndarray, split: int) -> Join:
            order, release = self._ranked[places], self._corpus.release
            return Join(self._rows.sets, plan, order, workers=self._workers, release=release, split=split)

        pilot = self._sample[:_PILOT]
        if found := sum(map(len, join(pilot, 0).links(len(pilot), unreported))):
            links_a_row = len(self._ranked) * found / (len(pilot) * (len(pilot) - 1) / 2)
            self._sample = self._sample[: max(_LEAST_SAMPLE, int(_LINKS / links_a_row))]

        count = len(self._sample)
        places = np.concatenate([self._sample, np.arange(len(self._ranked))])
        with self._stage("Sampling", count) as advance:
            for links in join(places, count).links(count, advance):
                links = links[places[links["second"]] < places[links["first"]]]
                links = links[np.lexsort((links["second"], -links["score"], links["first"]))]
                best = links[np.unique(links["first"], return_index=True)[1]]
                for link, kept in zip(best, self._keys(places[best["second"]]), strict=True):
                    self._offer(int(places[link["first"]]), kept, float(link["score"]), float(link["error"]), "input")

    def search_store(self, store: Environment, source: str) -> None:
        """Search an index, all of whose sets outrank the batch."""
        originals = Originals(store, self._question)

        def ask(start: int) -> tuple[np.ndarray, Named]:
            places = self._sample[start : start + QUERIES_AT_ONCE]
            return places, originals.find(take_sets(self._rows.sets, self._ranked[places]))

        with (
            self._stage("Sampling", len(self._sample)) as advance,
            in_order(ask, range(0, len(self._sample), QUERIES_AT_ONCE), self._workers) as results,
        ):
            for places, named in results:
                for position, match in named.matches.items():
                    self._offer(int(places[position]), *match, source)
                advance(len(places))

    def near_misses(self) -> NearMisses:
        places = sorted(self._best)
        keys = self._keys(np.array(places, np.int64))
        pairs = [Duplicate(key, *self._best[place]) for key, place in zip(keys, places, strict=True)]
        return NearMisses(pairs, self._floor, len(self._sample), len(self._ranked))
