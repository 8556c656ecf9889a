"""The join of a run of sets with itself, or of its first part with the rest."""

import contextlib
import itertools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from lshindex import system
from lshindex.batches import spill
from lshindex.batches.sets import Sets
from lshindex.hashing.tables import table_length
from lshindex.progress import Advance
from lshindex.search.join import chains, parities
from lshindex.search.plan import BANDS
from lshindex.search.sorting import sort_entries
from lshindex.search.views import describe
from lshindex.threads import all_at_once, in_order

_BLOCK = 192
"""The ranks that a scan takes at once: few enough for the second-level cache."""
_FIRST_BLOCK = 8
_STRETCH = 1 << 12
"""The ranks between two releases of the pages that were read."""
_FOLLOWED = 1 << 10
"""The same when following chains, which reach all over the file."""
_SCANNED = 1 << 16
_HELD_CHAIN_BYTES = 256 << 20
_LINKS_AT_ONCE = 1 << 19
_MOST_THREADS = 8
"""For the steps in which each thread needs space for every rank."""


class _Followed(NamedTuple):
    reached: int
    """The first rank that is not done."""
    links: np.ndarray
    dense: bool
    """Whether that rank needs a scan."""


class Join:
    """The matches between the ranks of `order`, which lists rows of `sets` that are not empty.

    A rank's matches are the later ranks, from `split` on. With `drops`, each rank that is not yet dropped
    survives, and drops its matches: so a group of copies is searched once.
    """

    def __init__(
        self,
        sets: Sets,
        plan: np.ndarray,
        order: np.ndarray,
        *,
        workers: int,
        release: Callable[[], None],
        split: int = 0,
        drops: bool = False,
    ) -> None:
        self._sets, self._workers, self._release = sets, workers, release
        self._slots = table_length(int(np.diff(sets.starts).max(initial=0))) + 1
        self._spaces: list[chains.Space] = []
        self._chained = chains.join_depth(plan.view(np.recarray)[0]) > 0
        count = len(order) if self._chained else 0
        next_ranks = spill.blank((BANDS, count), np.uint32, _HELD_CHAIN_BYTES)
        dropped = np.zeros(len(order), np.uint8)
        unfilled = np.empty((0, parities.WORDS), np.int64)
        self._field = chains.Field(describe(sets), plan, order, next_ranks, dropped, unfilled, split, drops)
        self._scans = 0
        if count:
            self._link_buckets(count)
        if count > _SCANNED:
            system.trim_heap()

    def _link_buckets(self, count: int) -> None:
        field = self._field

        def link(band: int) -> None:
            entries = np.empty(count, np.uint64)
            chains.number_hashes(field.chains[band], entries)
            sort_entries(entries[None], 32)
            chains.link_entries(entries, field.split, field.chains[band])

        self._in_stretches(chains.hash_bands)
        all_at_once(link, list(range(BANDS)), min(self._workers, _MOST_THREADS) if count > _STRETCH else 1)

    def _in_stretches(self, fill: Callable[[chains.Field, int, int], object]) -> None:
        count = len(self._field.order)

        def stretch(first: int) -> None:
            fill(self._field, first, min(first + _STRETCH, count))
            self._release()

        all_at_once(stretch, list(range(0, count, _STRETCH)), self._workers)

    @contextlib.contextmanager
    def _space(self) -> Iterator[chains.Space]:
        """Borrow a working space."""
        count = len(self._field.order) + 4 * chains.TILE
        try:
            space = self._spaces.pop()
        except IndexError:
            space = chains.Space(
                seen=np.zeros(count, np.uint8),
                hits=np.empty(count, np.int64),
                heads=np.empty((BANDS, 2), np.int64),
                table=np.empty(self._slots, np.uint64),
                links=np.empty(max(count, 8 * _BLOCK * chains.TILE), chains.LINK),
            )
        yield space
        self._spaces.append(space)

    def links(self, stop: int, advance: Advance) -> Iterator[np.ndarray]:
        """Yield the links of the ranks before `stop`, in arrays that each hold all those of a run of ranks."""
        rank = 0
        while rank < stop:
            dense = True
            if self._chained:
                rank, links, dense = self._follow_on_threads(rank, stop, advance)
                yield links
            if dense:
                first, rank = rank, min(rank + (_BLOCK if self._scans else _FIRST_BLOCK), stop)
                yield self._scan(first, rank)
                advance(rank - first)

    def _follow_on_threads(self, rank: int, stop: int, advance: Advance) -> _Followed:
        """Go on until a rank needs a scan, or there are many links to hand over. No thread outlives the call."""
        spans = ((first, min(first + _FOLLOWED, stop)) for first in range(rank, stop, _FOLLOWED))
        parts, count, dense = [], 0, False
        with in_order(lambda span: (span[1], self._follow(*span)), spans, min(self._workers, _MOST_THREADS)) as ahead:
            for end, followed in ahead:
                while True:
                    reached, links, dense = self._accept(followed)
                    advance(reached - rank)
                    parts.append(links)
                    rank, count = reached, count + len(links)
                    if rank == end or dense or count > _LINKS_AT_ONCE:
                        break
                    followed = self._follow(rank, end)
                if dense or count > _LINKS_AT_ONCE:
                    break
        return _Followed(rank, np.concatenate(parts), dense)

    def _follow(self, first: int, stop: int) -> _Followed:
        later = self._field.dropped[max(first, self._field.split) :]
        sample = later[:: len(later) // 256 + 1]
        live = 1.0 - int(np.count_nonzero(sample)) / max(len(sample), 1)
        with self._space() as space:
            reached, found, dense = chains.follow_chains(self._field, first, stop, live, space)
            self._release()
            return _Followed(reached, space.links[:found].copy(), dense)

    def _accept(self, followed: _Followed) -> _Followed:
        """Make a run's drops final.

        It was searched ahead of its turn, so it holds only up to the first rank that an earlier run has dropped
        since, and that took itself for the survivor of a rank which is still there.
        """
        if not self._field.drops:
            return followed
        (reached, links, dense), dropped = followed, self._field.dropped
        links = links[dropped[links["second"]] == 0]
        if len(void := np.flatnonzero(dropped[links["first"]])):
            reached, links, dense = int(links["first"][void[0]]), links[: void[0]], False
        dropped[links["second"]] = 1
        return _Followed(reached, links, dense and not dropped[reached])

    def _add_parities(self) -> None:
        count = len(self._field.order)
        unfilled = spill.blank((count, parities.WORDS), np.int64, _HELD_CHAIN_BYTES)
        self._field = self._field._replace(parities=unfilled)
        self._in_stretches(chains.fill_parities)

    def _scan(self, first: int, stop: int) -> np.ndarray:
        # A group of copies is gone after one short scan. Data that needs more repays a pass over its elements.
        self._scans += 1
        if self._scans == 2 and len(self._sets.elements) and not len(self._sets.weights):
            self._add_parities()
        field = self._field

        def scan(span: tuple[int, int]) -> list[np.ndarray]:
            (start, end), links = span, []
            with self._space() as space:
                while start < end:
                    start, found = chains.scan_block(field, first, stop, start, min(start + _SCANNED, end), space)
                    if len(field.order) > 4 * _SCANNED:
                        self._release()
                    links.append(space.links[:found].copy())
            return links

        # The block is settled within itself first, so that only its survivors are compared with the rest.
        parts = [scan((max(first, field.split), stop))]
        start = max(stop, field.split)
        workers = max(1, min(self._workers, (len(field.order) - start) // 1024))
        edges = np.linspace(start, len(field.order), workers + 1).astype(int).tolist()
        parts += all_at_once(scan, list(itertools.pairwise(edges)), workers)
        return np.concatenate([np.zeros(0, chains.LINK), *itertools.chain.from_iterable(parts)])
