"""Sketching a batch while spilling only the sets that the search within the batch can match.

Two rows match only if they **collide**: if they share a bucket in some band (see `search/plan.py`). At a high threshold
most rows collide with nothing, and writing their registers and elements to disk would be wasted. So for an input that
is cheap to read again, the work is done in three steps:

1. Every record is sketched, and its key, size, fingerprint and band hashes are stored. Its registers and elements are
   spilled only if it seems to collide with an earlier row, or if many rows of its chunk do.
2. The band hashes show which rows really collide.
3. Those that were not spilled, usually the first row of a bucket, are read and sketched again.

The choice in step 1 is a guess, which affects only the speed. Where most rows collide, it spills nearly all of them,
and little is read twice.
"""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy import uint16, uint32, uint64

from lshindex.batches.rows import Rows, Sets, take_sets, without_elements
from lshindex.batches.spill import Corpus, SetColumns, Spill
from lshindex.compiled.jit import kernel
from lshindex.compiled.machine import address_of, int64, prefetch
from lshindex.compiled.types import Array, Matrix, Out, record_in
from lshindex.files.dataset import Dataset
from lshindex.files.reader import rereading
from lshindex.index.sources import gather
from lshindex.ingest.pipeline import sketched
from lshindex.ingest.sketcher import Sketcher
from lshindex.jobs.dedup.job import Job
from lshindex.jobs.dedup.survivors import Colliders
from lshindex.progress import Advance
from lshindex.search.join.chains import chain_band, chain_hash
from lshindex.search.plan import ALWAYS_SCANNED, BANDS, collision_depth, covers_every_size, make_plan
from lshindex.source import Source
from lshindex.threads import all_at_once, in_order

LEAST_BYTES = 32 << 20
"""A smaller input is spilled whole, since that takes only a few hundredths of a second."""
SHARE_WORTH_SPILLING = 0.25
"""A chunk is spilled whole if more than this share of its rows seem to collide with earlier ones.

About as many of the others will then collide with later rows, and reading a row again costs as much as spilling four.
"""
_SHARE_WORTH_SEARCHING = 0.04
"""If no more than this share of the rows is unspilled, reading them all again is faster than step 2."""
_HELD_BYTES = 256 << 20
"""The band hashes of more than two million rows move to a temporary file, as a join's chains do."""
_WATCHED_BANDS = 16
"""The guess uses this many bands, each for a cache miss. They show 99 in 100 copies that have a Jaccard of 0.8."""
_INPUT_BYTES_PER_SLOT, _MOST_SLOTS = 128, 1 << 26
"""The size of the table of recent hashes. It has a slot for each hash of a 2 kB record, and takes at most 128 MB."""
_ROWS_AHEAD = 24
"""How many rows ahead a slot of that table is prefetched. The table is larger than the CPU's cache."""
_MOST_THREADS = 8
"""The limit for step 2, in which each thread uses up to 22 bytes for every row."""


def selective_depth(job: Job, inputs: Dataset) -> int:
    """Return the depth at which rows must collide to be needed again, or 0 if every set has to be spilled.

    An index, a protected source and a report use every row, and `idf` sketches from hashes that it has spilled.
    """
    options = job.options
    if not options.within or job.idf or job.against or options.index is not None or options.report is not None:
        return 0
    if inputs.size < LEAST_BYTES or not inputs.is_seekable:
        return 0
    plan = record_in(make_plan(job.settings, job.question, ALWAYS_SCANNED + 1))  # more rows have the same depth
    return collision_depth(plan) if covers_every_size(plan) else 0


def gather_colliders(job: Job, inputs: Dataset, depth: int) -> tuple[Rows, Corpus, Colliders]:
    """Do as `gather` does, but return rows without registers or elements, and separately the sets that collide."""
    with contextlib.closing(_FirstPass(inputs, job.settings.registers, depth)) as first:
        rows, corpus = gather(inputs, job.sketcher, job.threads, job.display, sketching=first.sketched)
        spilled = np.concatenate([np.zeros(0, bool), *first.spilled])
        missing = np.flatnonzero(~spilled & (rows.sets.sizes > 0))
        if len(missing) > _SHARE_WORTH_SEARCHING * rows.length:
            missing = missing[first.find_collisions(job.threads)[missing]]
        first.free_hashes()
        if len(missing):
            _sketch_again(job, inputs, missing, rows.sets.fingerprints, first.sets)
        corpus.adopt(first.sets)
        return rows, corpus, Colliders(first.sets.sets(), np.concatenate([np.flatnonzero(spilled), missing]))


class _Chunk(NamedTuple):
    """What a thread makes of one chunk in step 1."""

    result: Any
    """What the caller's `then` returned for the rows, without their registers and elements."""
    hashes: np.ndarray
    """Shape (bands, rows)."""
    spilled: np.ndarray
    """A bool for each row: whether it is among `sets`."""
    sets: Sets


class _FirstPass:
    """Steps 1 and 2."""

    def __init__(self, inputs: Dataset, registers: int, depth: int) -> None:
        self._depth, self._rows = depth, 0
        self._recent = np.zeros(min(inputs.size // _INPUT_BYTES_PER_SLOT + 1, _MOST_SLOTS), np.uint16)
        self._hashes = Spill(np.uint32, held_bytes=_HELD_BYTES)
        self.sets = SetColumns(registers)
        self.spilled: list[np.ndarray] = []
        inputs.remember_offsets()

    @contextlib.contextmanager
    def sketched(
        self, source: Source, sketcher: Sketcher, workers: int, advance: Advance, then: Callable[[Rows], Any]
    ) -> Iterator[Iterator[Any]]:
        """Replace `pipeline.sketched`. The rows that it delivers have no registers and no elements."""
        lender = Sketcher(sketcher.settings, lends=True)  # `_divide` copies the few elements that are needed
        with sketched(source, lender, workers, advance, lambda rows: self._divide(rows, then)) as chunks:
            yield map(self._store, chunks)

    def _divide(self, rows: Rows, then: Callable[[Rows], Any]) -> _Chunk:
        sets = rows.sets
        hashes, spilled = np.empty((BANDS, rows.length), np.uint32), np.zeros(rows.length, np.bool_)
        _hash_and_guess(sets.registers, self._depth, self._recent, hashes, spilled)
        # A batch of very few rows is scanned, and not searched by its bands. So the first rows are always spilled.
        if self._rows <= ALWAYS_SCANNED or np.count_nonzero(spilled) > SHARE_WORTH_SPILLING * rows.length:
            spilled[:] = True
        chosen = take_sets(sets, np.flatnonzero(spilled))
        bare = without_elements(sets)._replace(registers=np.empty((rows.length, 0), np.uint16))
        return _Chunk(then(rows._replace(sets=bare)), hashes, spilled, chosen)

    def _store(self, chunk: _Chunk) -> Any:
        self._rows += len(chunk.spilled)
        self._hashes.append(chunk.hashes)
        self.spilled.append(chunk.spilled)
        self.sets.extend(chunk.sets)
        return chunk.result

    def find_collisions(self, workers: int) -> np.ndarray:
        """Return, for each row, whether another has the same hash in some band."""
        parts = self._hashes.finish_in_parts([BANDS * len(each) for each in self.spilled])
        collides = np.zeros(self._rows, bool)

        def search(band: int) -> None:
            chain = np.concatenate([part.reshape(BANDS, -1)[band] for part in parts])
            chain_band(chain, 0)
            earlier = np.flatnonzero(chain != 0)
            collides[earlier] = collides[chain[earlier]] = True

        all_at_once(search, list(range(BANDS)), min(workers, _MOST_THREADS))
        return collides

    def free_hashes(self) -> None:
        self._hashes.close()
        self._hashes, self._recent = Spill(np.uint32), np.zeros(0, np.uint16)

    def close(self) -> None:
        self.free_hashes()
        self.sets.close()


@kernel
def _hash_and_guess(
    registers: Matrix[np.uint16],
    depth: int,
    recent: Out[Array[np.uint16]],
    hashes: Out[Matrix[np.uint32]],
    repeated: Out[Array[np.bool_]],
) -> None:
    """Write each row's band hashes, and set `repeated` for the rows that seem to collide with an earlier one.

    `recent` is a lossy cache: a hash chooses a slot, and overwrites it with a tag of 16 other bits. The threads share
    it without a lock, since a lost write only makes a guess wrong.
    """
    count, m = registers.shape
    for row in range(count):
        for band in range(BANDS):
            hashes[band, row] = uint32(chain_hash(address_of(registers) + 2 * m * row, m, band, depth))
    for band in range(_WATCHED_BANDS):
        for row in range(count):
            ahead = uint64(hashes[band, min(row + _ROWS_AHEAD, count - 1)])
            prefetch(address_of(recent) + 2 * int64(ahead * uint64(len(recent)) >> uint64(32)))
            slot, tag = uint64(hashes[band, row]) * uint64(len(recent)) >> uint64(32), uint16(hashes[band, row] + band)
            repeated[row] |= recent[slot] == tag
            recent[slot] = tag


def _sketch_again(job: Job, inputs: Dataset, positions: np.ndarray, fingerprints: np.ndarray, out: SetColumns) -> None:
    """Append the sets of the records at some positions to `out`. They must still have their `fingerprints`."""
    done = 0
    with (
        job.display.step("Rereading", len(positions)) as advance,
        rereading(inputs.readers),
        in_order(lambda load: job.sketcher.sketch(load().items), inputs.seek(positions), job.threads) as parts,
    ):
        for sets in parts:
            own = positions[done : done + len(sets.sizes)]
            if (sets.fingerprints != fingerprints[own]).any():
                raise inputs.changed_at(int(own[0]))
            done += len(own)
            advance(len(own))
            out.extend(sets)
