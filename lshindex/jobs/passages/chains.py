"""Joining short runs into passages across the edits between them, as aligners of DNA do.

A **seed** is a run of at least `SEED_WORDS` words. A **chain** is a sequence of seeds, in the order of text A. Its
score is the weight of its seeds' words, less the cost of the gaps between them. Text B may step back, as it does where
words were reordered. Dynamic programming gives each seed the best chain that ends in it.

A word weighs ln(1 + `_USUAL_WORDS` / its count in the two texts). So a common word counts for little without a list of
stop words, and a pair's result does not depend on other records, except that boilerplate weighs nothing.
"""

from typing import NamedTuple

import numpy as np

from lshindex.compiled.jit import inlined, subkernel
from lshindex.compiled.logarithms import log1p
from lshindex.compiled.machine import address_of
from lshindex.compiled.types import Array, record_type
from lshindex.ingest.words import WORD_LENGTH, length_of
from lshindex.jobs.passages.corpus import IN_BOILERPLATE, STARTS_SENTENCE, Corpus
from lshindex.jobs.passages.runs import FULL, LOW_HALF, RunSpace
from lshindex.search.sorts import merge_sort

SEED_WORDS = 2
MOST_SEED_REPEATS = 8
"""A pair of words that either text has more often than this, such as "of the", starts no seed."""

_USUAL_WORDS = 2000.0
"""About the words in two articles. A word that each text has once weighs 6.9, and "the" about 3."""
_LEAST_SCORE = 45.0
"""A chain needs about nine matching words more than its gaps cost. Unrelated texts seldom come near that."""
_GAP_COST, _SHIFT_COST = 0.6 / WORD_LENGTH, 0.25 / WORD_LENGTH
"""The cost of a gap's mean length on the two sides, and of the difference between its two lengths."""
_LONGEST_GAP = 100 * WORD_LENGTH
_GREATEST_FALL = 2 * _LEAST_SCORE
"""A chain ends if its score falls this far from its peak, which is about the cost of the longest gap."""
_FAR_BETTER = 1.5
"""A chain outdoes another if it scores this many times as much for each word."""
_RIVALS = 200
"""A chain is compared with this many on each side of it in text A, so that the time stays linear."""
_SENTENCE_REACH = 15 * WORD_LENGTH
"""Edits hide where a passage starts and ends, so each end moves out to the end of its sentence, if that is so near."""


class Box:
    """A passage, as two ranges of positions in the corpus."""

    a_start: int
    a_stop: int
    b_start: int
    b_stop: int


class Chain:
    """The best chain that ends in one seed."""

    score: float
    peak: float
    """The highest score that it has had."""
    root: int
    """The number of its first seed."""
    best: int
    """Of the chains that have this seed as their root, the one with the highest score."""
    a_start: int
    a_stop: int
    b_start: int
    b_stop: int
    """The box that holds all its seeds."""


class ChainSpace(NamedTuple):
    """The working space of `add_chains`. Each array has an item for each seed."""

    seeds: Array[Box]
    chains: Array[Chain]
    listed: Array[np.int64]
    """First the earlier seeds that end within the longest gap of the current one, and then the chains that pass."""


def new_chain_space(seeds: int) -> ChainSpace:
    return ChainSpace(np.empty(seeds, record_type(Box)), np.empty(seeds, record_type(Chain)), np.empty(seeds, np.int64))


@inlined
def set_box(box: Box, runs: RunSpace, number: int, a_first: int, b_first: int, is_a_indexed: bool) -> None:
    """Convert a run to a box. The two texts start at `a_first` and `b_first`."""
    run = runs.runs[number]
    box.a_start = a_first + (run.start if is_a_indexed else run.other_start)
    box.b_start = b_first + (run.other_start if is_a_indexed else run.start)
    box.a_stop, box.b_stop = box.a_start + run.words, box.b_start + run.words


@subkernel
def order_seeds(runs: RunSpace, count: int, a_first: int, b_first: int, is_a_indexed: bool, space: ChainSpace) -> None:
    """Copy some runs to `space.seeds`, in the order of text A."""
    for i in range(count):
        # Runs come in the order of their diagonals. So this breaks ties by text B, whichever text was indexed.
        run = runs.runs[i]
        runs.hits[i] = run.start << 32 | (count - 1 - i) if is_a_indexed else run.other_start << 32 | i
    merge_sort(address_of(runs.hits), count, address_of(runs.spare))
    for i in range(count):
        number = runs.hits[i] & LOW_HALF
        set_box(space.seeds[i], runs, count - 1 - number if is_a_indexed else number, a_first, b_first, is_a_indexed)


@subkernel
def add_chains(
    corpus: Corpus, a: int, b: int, seeds: int, least: int, space: ChainSpace, boxes: np.ndarray, count: int
) -> int:
    """Append the chains of the records `a` and `b` that have the length `least` to `boxes`. Return the new count."""
    _chain(corpus, seeds, space)
    before, found = corpus.before, 0
    for root in range(seeds):
        chain = space.chains[space.chains[root].best]
        length = min(before[chain.a_stop] - before[chain.a_start], before[chain.b_stop] - before[chain.b_start])
        if space.chains[root].root == root and chain.score >= _LEAST_SCORE and length >= least:
            space.listed[found], found = space.chains[root].best, found + 1
    for i in range(found):
        chain = space.chains[space.listed[i]]
        if chain.root == space.listed[i] or _is_outdone(chain, space, max(i - _RIVALS, 0), min(i + _RIVALS, found)):
            continue  # a single seed is a run, which is listed with its own ends
        if count == len(boxes):
            return FULL
        box, count = boxes[count], count + 1
        box.a_start, box.a_stop = _to_sentence(corpus, a, chain.a_start, -1), _to_sentence(corpus, a, chain.a_stop, 1)
        box.b_start, box.b_stop = _to_sentence(corpus, b, chain.b_start, -1), _to_sentence(corpus, b, chain.b_stop, 1)
    return count


@inlined
def _is_outdone(chain: Chain, space: ChainSpace, first: int, stop: int) -> bool:
    """Tell whether a listed chain holds most of this one's words in either text, and matches them far better.

    A text often says again, in other words, what was copied from it. But a passage that is used twice is kept twice.
    """
    for i in range(first, stop):
        rival = space.chains[space.listed[i]]
        in_a = (min(chain.a_stop, rival.a_stop) - max(chain.a_start, rival.a_start)) / (chain.a_stop - chain.a_start)
        in_b = (min(chain.b_stop, rival.b_stop) - max(chain.b_start, rival.b_start)) / (chain.b_stop - chain.b_start)
        if max(in_a, in_b) > 0.5 and rival.score > chain.score and _density(rival) > _FAR_BETTER * _density(chain):
            return True
    return False


@inlined
def _density(chain: Chain) -> float:
    return chain.score / (chain.a_stop - chain.a_start + chain.b_stop - chain.b_start)


@inlined
def _chain(corpus: Corpus, seeds: int, space: ChainSpace) -> None:
    before, nearby = corpus.before, 0
    for i in range(seeds):
        seed, chain, previous, carried, kept = space.seeds[i], space.chains[i], -1, 0.0, 0
        weight = _weight(corpus, seed)
        for n in range(nearby):
            j = space.listed[n]
            earlier = space.seeds[j]
            a_gap = before[seed.a_start] - before[earlier.a_stop]
            space.listed[kept] = j
            kept += a_gap <= _LONGEST_GAP
            b_gap = before[seed.b_start] - before[earlier.b_stop]
            if max(a_gap, abs(b_gap)) > _LONGEST_GAP or earlier.a_stop >= seed.a_stop:
                continue
            cost = _GAP_COST * (max(a_gap, 0) + abs(b_gap)) / 2 + _SHIFT_COST * abs(a_gap - b_gap)
            in_b = before[min(seed.b_stop, earlier.b_stop)] - before[max(seed.b_start, earlier.b_start)]
            if a_gap < 0 or in_b > 0:  # the words that the two seeds share count only once
                cost += weight * max(-a_gap, in_b) / (before[seed.a_stop] - before[seed.a_start])
            score = space.chains[j].score - cost
            if score > max(carried, space.chains[j].peak - _GREATEST_FALL):
                previous, carried = j, score
        space.listed[kept], nearby = i, kept + 1
        chain.score, chain.peak, chain.root, chain.best = carried + weight, carried + weight, i, i
        chain.a_start, chain.a_stop, chain.b_start, chain.b_stop = seed.a_start, seed.a_stop, seed.b_start, seed.b_stop
        if previous >= 0:
            shorter = space.chains[previous]
            chain.peak, chain.root, chain.a_start = max(chain.score, shorter.peak), shorter.root, shorter.a_start
            chain.b_start, chain.b_stop = min(seed.b_start, shorter.b_start), max(seed.b_stop, shorter.b_stop)
            if chain.score > space.chains[space.chains[chain.root].best].score:
                space.chains[chain.root].best = i


@inlined
def _weight(corpus: Corpus, seed: Box) -> float:
    total = 0.0
    for a in range(seed.a_start, seed.a_stop):
        b = a - seed.a_start + seed.b_start
        if not corpus.flags[a] & corpus.flags[b] & IN_BOILERPLATE:
            total += length_of(corpus.hashes[a]) * log1p(_USUAL_WORDS / (float(corpus.counts[a]) + corpus.counts[b]))
    return total / WORD_LENGTH


@inlined
def _to_sentence(corpus: Corpus, record: int, position: int, step: int) -> int:
    """Return the nearest edge of a sentence in one direction, or `position` itself if none is within reach."""
    at = position
    while abs(corpus.before[at] - corpus.before[position]) <= _SENTENCE_REACH:
        if at == corpus.starts[record + 1] or corpus.flags[at] & STARTS_SENTENCE:
            return at
        at += step
    return position
