"""Choosing the pairs of records to compare: those that share a shingle which is not boilerplate.

A shingle is a window of `SHINGLE_WORDS` words, or of `min_words` if that is fewer. So two texts with a verbatim passage
always share one. A shingle is **boilerplate** if more than `max_copies` records hold it.

The word before a common footer is often the same in a few records, which makes a rare shingle of that word and the
footer's first four. So the shingles that overlap `min_words` consecutive words of boilerplate do not count either.

A heavily edited passage may keep no shingle. So if the input is small, every pair is compared.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy import uint64

from lshindex.compiled.jit import inlined, kernel, subkernel
from lshindex.compiled.machine import int64
from lshindex.compiled.types import Array, Out
from lshindex.ingest.words import WORD_LENGTH, Words, window_end, windows_of
from lshindex.jobs.passages.corpus import IN_BOILERPLATE, STARTS_BOILERPLATE, Corpus
from lshindex.search.join.state import NO_GROUP

SHINGLE_WORDS = 5
"""The same as the default shingles. Most edited passages keep five words in a row, and few unrelated texts do."""
_EVERY_PAIR_WORDS, _PAIR_WORDS = 20_000_000, 30
"""Every pair is compared if that means scanning at most this many words, which takes about a second. Starting on a
pair costs about as much as the second number of words."""
_NONE = -1


class Holders(NamedTuple):
    """The lists of the records that hold each shingle, for the shingles that are shared but are not boilerplate."""

    lists: Array[np.int64]
    """For each word, where the list of the shingle that starts there begins in `records`, or `_NONE`."""
    records: Array[np.int64]
    """The lists, end to end. The last record of each is stored with its bits inverted."""
    shingle: int
    """The length of a shingle."""
    every_pair: bool


def is_small(records: Sequence[int], words: Sequence[float]) -> bool:
    """Tell whether to compare every pair, given the size of each side. A pair costs as much as its shorter text."""
    costs = [count + _PAIR_WORDS * own for own, count in zip(records, words, strict=True)]
    return min(records[0] * costs[-1], records[-1] * costs[0]) * len(records) / 2 <= _EVERY_PAIR_WORDS


def find_holders(corpus: Corpus, least: int, max_copies: int, every_pair: bool) -> tuple[Holders, int]:
    """Index the shingles, and flag the boilerplate. Also return how many distinct shingles are boilerplate.

    `least` is the length of `min_words`. Each shingle becomes one number, the top bits of its hash followed by its
    position, so that a plain sort groups them. A false match of those bits only adds a pair to compare.
    """
    shingle, total = min(SHINGLE_WORDS * WORD_LENGTH, least), len(corpus.hashes)
    entries, bits = np.empty(total, np.uint64), total.bit_length()
    windows_of(Words(corpus.starts, corpus.hashes), shingle, entries)
    entries = entries[: _add_positions(entries, bits)]
    entries.sort()
    holders = Holders(np.full(total, _NONE, np.int64), entries.view(np.int64), shingle, every_pair)
    common = _list_holders(corpus, bits, max_copies, holders)
    if common:
        _flag_boilerplate(corpus, shingle, least)
    return holders, common


@kernel
def _add_positions(entries: Out[Array[np.uint64]], bits: int) -> int:
    """Replace the low bits of each hash with its position, leave out the windows that are not whole, and count."""
    count = 0
    for position in range(len(entries)):
        shingle = entries[position]
        entries[count] = shingle >> uint64(bits) << uint64(bits) | uint64(position)
        count += shingle != 0
    return count


@kernel
def _list_holders(corpus: Out[Corpus], bits: int, max_copies: int, holders: Out[Holders]) -> int:
    """Turn the sorted entries in `holders.records` into the lists, in place. Count the boilerplate shingles."""
    entries, mask = holders.records, (1 << bits) - 1
    first = written = common = 0
    while first < len(entries):
        stop = first + 1
        while stop < len(entries) and entries[stop] >> bits == entries[first] >> bits:
            stop += 1
        count = record = 0
        for i in range(first, stop if stop > first + 1 else first):
            if count <= max_copies and (count == 0 or entries[i] & mask >= corpus.starts[record + 1]):
                count, record = count + 1, _record_at(corpus.starts, entries[i] & mask)
        if count > max_copies:
            common += 1
            for i in range(first, stop):
                corpus.flags[entries[i] & mask] |= STARTS_BOILERPLATE
        elif count > 1:
            start = written
            for i in range(first, stop):
                position = entries[i] & mask
                holders.lists[position] = start
                if written == start or position >= corpus.starts[record + 1]:
                    record = _record_at(corpus.starts, position)
                    entries[written], written = record, written + 1
            entries[written - 1] = ~record
        first = stop
    return common


@inlined
def _record_at(starts: np.ndarray, position: int) -> int:
    record, length = 0, len(starts) - 1
    while length > 1:
        half = length >> 1
        record, length = record + half * (starts[record + half] <= position), length - half  # branchless
    return record


@kernel
def _flag_boilerplate(corpus: Out[Corpus], shingle: int, least: int) -> None:
    """Flag the words of each sequence of boilerplate shingles that has the length `least`."""
    flags, first = corpus.flags, 0
    for word in range(len(flags)):  # a text's last word starts no shingle, unless a shingle is one word
        if not flags[word] & STARTS_BOILERPLATE:
            first = word + 1
        elif word + 1 == len(flags) or not flags[word + 1] & STARTS_BOILERPLATE:
            end = window_end(corpus.hashes, word, shingle)
            for i in range(first, end if corpus.before[end] - corpus.before[first] >= least else first):
                flags[i] |= IN_BOILERPLATE


@subkernel
def list_partners(corpus: Corpus, holders: Holders, record: int, seen: np.ndarray, partners: np.ndarray) -> int:
    """List the records to compare with one, and count them. `seen` has a zero for each record, before and after.

    Each pair is listed once, for its longer text, which is indexed while the shorter one is only scanned.
    """
    count = 0
    if holders.every_pair:
        first, stop = _other_side(corpus, record)
        for other in range(first, stop):
            partners[count] = other
            count += _is_partner(corpus, record, other)
        return count
    for word in range(corpus.starts[record], corpus.starts[record + 1]):
        at = holders.lists[word]
        if at == _NONE or _overlaps_boilerplate(corpus, word, holders.shingle):
            continue
        while at != _NONE:
            other = holders.records[at]
            other, at = (other, at + 1) if other >= 0 else (~other, int64(_NONE))
            if not seen[other] and _is_partner(corpus, record, other):
                seen[other], partners[count], count = True, other, count + 1
    for i in range(count):
        seen[partners[i]] = False
    return count


@inlined
def _other_side(corpus: Corpus, record: int) -> tuple[int, int]:
    """Return the range of the records that one may be compared with."""
    return (0, corpus.second) if 0 <= corpus.second <= record else (max(corpus.second, 0), len(corpus.group_ids))


@inlined
def _is_partner(corpus: Corpus, record: int, other: int) -> bool:
    size, other_size = (
        corpus.starts[record + 1] - corpus.starts[record],
        corpus.starts[other + 1] - corpus.starts[other],
    )
    first, stop = _other_side(corpus, record)
    is_shorter = other_size < size or (other_size == size and other > record)
    return bool(
        is_shorter and first <= other < stop and NO_GROUP != corpus.group_ids[other] == corpus.group_ids[record]
    )


@inlined
def _overlaps_boilerplate(corpus: Corpus, word: int, shingle: int) -> bool:
    return (corpus.flags[word] | corpus.flags[window_end(corpus.hashes, word, shingle) - 1]) & IN_BOILERPLATE != 0
