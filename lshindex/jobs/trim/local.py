"""Running the passes on this machine. The input is one shard."""

import contextlib
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from lshindex.batches.keys import hash_keys
from lshindex.batches.spill import Spill
from lshindex.index.sources import refuse_repeats
from lshindex.ingest.pipeline import TextsOnly
from lshindex.jobs.sides import Side
from lshindex.jobs.trim import passes
from lshindex.jobs.trim.passes import CUT_ROW, Outline
from lshindex.jobs.trim.repeats import BUCKETS, SHARD_BITS, Rule, Shuffle, bucket_of_hash, repeats_in
from lshindex.progress import Display
from lshindex.threads import in_order


class Job(NamedTuple):
    against: Sequence[Side]
    length: int
    """The length of a window."""
    rule: Rule
    unit: str
    threads: int
    display: Display

    def first_pass(self, side: Side, number: int, collect: Callable[[np.ndarray], None]) -> Outline:
        source = side.source(TextsOnly())
        with source.watched(self.display) as advance:
            outline = passes.hash_windows(source, number, self.length, self.threads, advance, collect)
            refuse_repeats(source.locate, outline.keys, [hash_keys(outline.keys)])
        return outline

    def third_pass(self, side: Side, outline: Outline, positions: np.ndarray) -> np.ndarray:
        return passes.find_offsets(side.source(TextsOnly()), outline, positions, self.threads)


class Trimmed(NamedTuple):
    """The outcome of the passes."""

    outlines: list[Outline]
    """One for each shard: those of `against`, and then those of the input."""
    cuts: np.ndarray
    """The `CutRow`s. Here the input's records are numbered across all its shards."""


def trim_here(job: Job, batch: Side) -> Trimmed:
    sides = [*job.against, batch]
    with contextlib.ExitStack() as stack:
        entries = stack.enter_context(contextlib.closing(Shuffle(partial(bucket_of_hash, BUCKETS))))
        outlines = [job.first_pass(side, number, entries.add) for number, side in enumerate(sides)]
        own = outlines[-1]

        def bucket_of_chunk(repeats: np.ndarray) -> np.ndarray:
            return own.chunks_of(repeats[:, 0]) * BUCKETS // len(own.chunk_starts)

        repeats = stack.enter_context(contextlib.closing(Shuffle(bucket_of_chunk)))
        with (
            job.display.waiting("Counting"),
            in_order(partial(repeats_in, job.rule), entries.groups(), job.threads) as found,
        ):
            for rows in found:
                repeats.add(rows)
        entries.close()

        spill = stack.enter_context(contextlib.closing(Spill(CUT_ROW)))
        with job.display.waiting("Cutting"):
            source = batch.source(TextsOnly())
            for rows in passes.find_cuts(source, own, repeats.groups(), job.length, job.unit, job.threads):
                spill.append(rows)
            cuts = spill.finish()
            set_kept(cuts, len(sides), lambda wanted: list(map(job.third_pass, sides, outlines, wanted)))
    return Trimmed(outlines, cuts)


def set_kept(cuts: np.ndarray, shards: int, find: Callable[[list[np.ndarray]], list[np.ndarray]]) -> None:
    """Fill in where each cut's text is kept. `find` makes the third pass, given the positions in each shard."""
    positions, which = np.unique(cuts["first"], return_inverse=True)
    wanted = np.split(positions, np.searchsorted(positions, np.arange(1, shards) << SHARD_BITS))
    cuts["kept_record"], cuts["kept_start"] = np.concatenate(find(wanted))[which].T
