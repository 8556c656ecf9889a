"""Comparing each pair of candidates on threads, and merging and scoring the passages that they share."""

import functools
from typing import NamedTuple

import numpy as np

from lshindex.batches.ragged import cuts
from lshindex.compiled.jit import kernel, subkernel
from lshindex.compiled.machine import int64
from lshindex.compiled.scratch import Scratch
from lshindex.compiled.types import Array, Matrix, Out, record_type
from lshindex.ingest.words import WORD_LENGTH, hash_windows, length_of, window_end
from lshindex.jobs.passages.candidates import Holders, find_holders, list_partners
from lshindex.jobs.passages.chains import (
    MOST_SEED_REPEATS,
    SEED_WORDS,
    Box,
    ChainSpace,
    add_chains,
    new_chain_space,
    order_seeds,
    set_box,
)
from lshindex.jobs.passages.corpus import IN_BOILERPLATE, Corpus
from lshindex.jobs.passages.runs import (
    FULL,
    RunSpace,
    WindowIndex,
    find_runs,
    has_window,
    index_windows,
    new_index,
    new_run_space,
)
from lshindex.progress import Display
from lshindex.threads import in_order

A_START, A_STOP, B_START, B_STOP = range(4)
"""The columns of a matrix of boxes, which are the fields of `Box`."""

_SEED = SEED_WORDS * WORD_LENGTH
_LEAST_REPEATS = 100
"""Every pair of occurrences of a run is listed, unless both texts repeat it more than this, and than `max_copies`."""
_TASK_WORDS = 1 << 15
"""A task is the records with about this many words. It takes a fraction of a second, so Ctrl-C is not kept waiting."""
_FIRST_HITS, _GROWTH = 1 << 16, 4
"""A task that runs out of space starts again with this many times as much."""

_partners = Scratch(np.int64)


class Rules(NamedTuple):
    least: int
    """The length of `min_words`."""
    most_repeats: int
    verbatim: bool


class Space(NamedTuple):
    """The working space of one task."""

    seen: Array[np.bool_]
    partners: Array[np.int64]
    """These two have an item for each record."""
    long_windows: WindowIndex
    seed_windows: WindowIndex
    runs: RunSpace
    chains: ChainSpace
    boxes: Array[Box]


class Found(NamedTuple):
    """The passages, in the order of A's records, B's records and their starts."""

    a: np.ndarray
    b: np.ndarray
    """The numbers of the two records in the corpus."""
    boxes: np.ndarray
    scores: np.ndarray
    boilerplate: int
    """How many distinct shingles were passed over."""

    def pair_count(self) -> int:
        return int(((np.diff(self.a, prepend=-1) != 0) | (np.diff(self.b, prepend=-1) != 0)).sum())


def find_passages(
    corpus: Corpus, min_words: int, verbatim: bool, max_copies: int, every_pair: bool, workers: int, display: Display
) -> Found:
    records, words = len(corpus.group_ids), len(corpus.hashes)
    least, max_copies = WORD_LENGTH * min(min_words, words + 1), min(max_copies, records + words)
    with display.waiting("Indexing"):
        holders, boilerplate = find_holders(corpus, least, max_copies, every_pair)
    work = functools.partial(_search, corpus, holders, Rules(least, max(max_copies, _LEAST_REPEATS), verbatim))
    tasks, parts = list(cuts(corpus.starts, _TASK_WORDS, _TASK_WORDS)), [(np.zeros((0, 4), np.int64), np.zeros(0))]
    with display.step("Comparing", records) as advance, in_order(work, tasks, workers) as results:
        for (first, stop), part in zip(tasks, results, strict=True):
            parts.append(part)
            advance(stop - first)
    boxes, scores = map(np.concatenate, zip(*parts, strict=True))
    a, b = _records(corpus, boxes)
    order = np.lexsort((boxes[:, B_START], boxes[:, A_START], b, a))
    return Found(a[order], b[order], boxes[order], scores[order], boilerplate)


def _records(corpus: Corpus, boxes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    a, b = (np.searchsorted(corpus.starts, boxes[:, column], "right") - 1 for column in (A_START, B_START))
    return a, b


def _search(corpus: Corpus, holders: Holders, rules: Rules, task: tuple[int, int]) -> tuple[np.ndarray, np.ndarray]:
    """Return the boxes and the scores of the pairs whose longer text is among some records."""
    (first, stop), records = task, len(corpus.group_ids)
    longest = int(np.diff(corpus.starts[first : stop + 1]).max())
    hits, count = _FIRST_HITS + 2 * longest, FULL
    while count == FULL:
        space = Space(
            seen=np.zeros(records, bool),
            partners=_partners.get(records),
            long_windows=new_index(longest),
            seed_windows=new_index(longest),
            runs=new_run_space(longest, hits),
            chains=new_chain_space(hits),
            boxes=np.empty(hits, record_type(Box)),
        )
        hits, count = _GROWTH * hits, _compare_each(corpus, holders, rules, first, stop, space)
    boxes = space.boxes[:count].view(np.int64).reshape(-1, 4)
    boxes = boxes if rules.verbatim else _merged(corpus, boxes)
    scores = np.empty(len(boxes))
    _score_each(corpus, boxes, rules, holders.shingle, space, scores)
    return boxes[scores > 0], scores[scores > 0]


@kernel
def _compare_each(corpus: Corpus, holders: Holders, rules: Rules, first: int, stop: int, space: Out[Space]) -> int:
    """List in `space.boxes` the long runs and the chains of some records with their partners, and count them."""
    count = int64(0)
    for record in range(first, stop):
        partners = list_partners(corpus, holders, record, space.seen, space.partners)
        words = corpus.hashes[corpus.starts[record] : corpus.starts[record + 1]]
        if partners:
            index_windows(words, rules.least, space.runs.hashes, space.long_windows)
            if not rules.verbatim:
                index_windows(words, _SEED, space.runs.hashes, space.seed_windows)
        for i in range(partners):
            count = _compare(corpus, rules, record, space.partners[i], space, count)
            if count == FULL:
                return FULL
    return count


@subkernel
def _compare(corpus: Corpus, rules: Rules, indexed: int, other: int, space: Space, count: int) -> int:
    """Append the boxes of one pair, and return the new count. The earlier record is A.

    Chains alone would miss a very repetitive passage, in which no pair of words is rare enough to start a seed.
    """
    words = corpus.hashes[corpus.starts[indexed] : corpus.starts[indexed + 1]]
    other_words = corpus.hashes[corpus.starts[other] : corpus.starts[other + 1]]
    a, b = min(indexed, other), max(indexed, other)
    runs = find_runs(words, other_words, rules.least, space.long_windows, rules.most_repeats, True, space.runs)
    if runs == FULL or count + runs > len(space.boxes):
        return FULL
    for i in range(runs):
        set_box(space.boxes[count + i], space.runs, i, corpus.starts[a], corpus.starts[b], indexed == a)
    if rules.verbatim:
        return count + runs
    seeds = find_runs(words, other_words, _SEED, space.seed_windows, MOST_SEED_REPEATS, False, space.runs)
    if seeds == FULL:
        return FULL
    order_seeds(space.runs, seeds, corpus.starts[a], corpus.starts[b], indexed == a, space.chains)
    return add_chains(corpus, a, b, seeds, rules.least, space.chains, space.boxes, count + runs)


def _merged(corpus: Corpus, boxes: np.ndarray) -> np.ndarray:
    """Merge the boxes of each pair that overlap or touch on both sides.

    A pair's boxes start as one cluster. A cluster is split wherever its ranges leave a gap in text A, then in text B,
    and so on until nothing splits.
    """
    if not len(boxes):
        return boxes
    a, b = _records(corpus, boxes)
    clusters, side, unsplit = np.unique(a * len(corpus.starts) + b, return_inverse=True)[1], A_START, 0
    while unsplit < 2:
        order = np.lexsort((boxes[:, side], clusters))
        boxes, clusters = boxes[order], clusters[order]
        apart = clusters * (len(corpus.hashes) + 1)  # so that the ranges of different clusters never touch
        opens = np.append(True, (boxes[:, side] + apart)[1:] > np.maximum.accumulate(boxes[:, side + 1] + apart)[:-1])
        unsplit = unsplit + 1 if opens.sum() == clusters[-1] + 1 else 0
        clusters, side = opens.cumsum() - 1, B_START - side
    merged = np.maximum.reduceat(boxes, np.flatnonzero(opens))
    merged[:, [A_START, B_START]] = np.minimum.reduceat(boxes[:, [A_START, B_START]], np.flatnonzero(opens))
    return merged


@kernel
def _score_each(
    corpus: Corpus,
    boxes: Matrix[np.int64],
    rules: Rules,
    shingle: int,
    space: Out[Space],
    scores: Out[Array[np.float64]],
) -> None:
    """Write the share of each box's words that match, or 0 if fewer than a shingle's match outside boilerplate."""
    for i in range(len(boxes)):
        a, b = (boxes[i, A_START], boxes[i, A_STOP]), (boxes[i, B_START], boxes[i, B_STOP])
        is_run = a[1] - a[0] == b[1] - b[0]
        for offset in range(a[1] - a[0] if is_run and not rules.verbatim else 0):
            is_run &= corpus.hashes[a[0] + offset] == corpus.hashes[b[0] + offset]
        a_matched, a_own = _matched(corpus, a, b, is_run, min(_SEED, rules.least), space)
        b_matched, b_own = _matched(corpus, b, a, is_run, min(_SEED, rules.least), space)
        length = corpus.before[a[1]] - corpus.before[a[0]] + corpus.before[b[1]] - corpus.before[b[0]]
        scores[i] = (a_matched + b_matched) / length if max(a_own, b_own) >= shingle else 0.0


@subkernel
def _matched(
    corpus: Corpus, ours: tuple[int, int], theirs: tuple[int, int], is_run: bool, seed: int, space: Space
) -> tuple[int, int]:
    """Return the length of a range's words that are in a seed of the other range, and of those outside boilerplate."""
    words, flags, hashes = corpus.hashes[ours[0] : ours[1]], corpus.flags[ours[0] : ours[1]], space.runs.hashes
    matched = own = windows = 0
    reached = len(words) if is_run else 0
    if not is_run:
        index_windows(corpus.hashes[theirs[0] : theirs[1]], seed, hashes, space.seed_windows)
        windows = hash_windows(words, seed, hashes)
    for i in range(len(words)):
        if i < windows and has_window(space.seed_windows, hashes[i]):
            reached = window_end(words, i, seed)
        length = length_of(words[i]) * (i < reached)
        matched, own = matched + length, own + length * (flags[i] & IN_BOILERPLATE == 0)
    return matched, own
