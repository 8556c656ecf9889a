"""Finding the pairs of profiles that are worth comparing, so that nobody has to write blocking rules.

A profile's **terms** are the elements of all its fields, and its whole values. Its candidates are the profiles with
which it shares the most weight of terms, relative to their size. That is the cosine that `link` uses.

An exact search would take quadratic time on rows that are made of common names and dates. So each profile reads only
`_POSTINGS` postings, from its rarest terms. In a large table, every term of a row may be common. So each two of its
values make a term too, which is the equivalent of blocking on every pair of fields.
"""

import itertools
import threading
from typing import NamedTuple

import numpy as np

from lshindex.batches.ragged import starts_from
from lshindex.compiled.jit import inlined, kernel, subkernel
from lshindex.compiled.machine import address_of, int64
from lshindex.compiled.types import Array, Matrix, Out
from lshindex.ingest.frequencies import rarity_weights
from lshindex.jobs.link.search import Best, offer
from lshindex.jobs.resolve.columns import MISSING
from lshindex.jobs.resolve.profiles import UNSEEN_ROWS, Profiles
from lshindex.progress import Advance
from lshindex.search.sorts import merge_sort
from lshindex.threads import in_order

NEAREST = 20
"""The candidates of each profile. An entity with more rows is still found whole, since they need only be connected."""
_POSTINGS = 4000
_PAIRED_FIELDS = 8
"""Only the fields with the most distinct values are paired, which makes at most 28 terms."""
_TASK_PROFILES = 2048
_LOW_HALF = (1 << 32) - 1


class _Lists(NamedTuple):
    """The posting list of each term: the profiles that have it, ascending. Elements come first among the terms."""

    whole: Matrix[np.int32]
    """For each profile, its terms that are whole values or pairs of values, or `MISSING`."""
    starts: Array[np.int64]
    postings: Array[np.int32]
    weights: Array[np.float32]
    norms: Array[np.float32]
    """The square root of each profile's total weight."""


class _Space(NamedTuple):
    terms: Array[np.int64]
    """Each of one profile's terms in the low half, and the length of its list in the high half."""
    spare: Array[np.int64]
    shared: Array[np.float32]
    """For each profile, the weight that it shares with the current one. Between searches, all are 0."""
    touched: Array[np.int32]
    scores: Array[np.float64]


class _Spaces(threading.local):
    def __init__(self, terms: int, count: int) -> None:
        listed, spare = np.empty((2, terms), np.int64)
        self.own = _Space(
            listed, spare, np.zeros(count, np.float32), np.empty(_POSTINGS + 1, np.int32), np.empty(NEAREST)
        )


def find_candidates(profiles: Profiles, workers: int, advance: Advance) -> np.ndarray:
    """Return the pairs as sorted rows of two profiles, the lower first."""
    count = len(profiles.values)
    whole, terms = _whole_terms(profiles)
    sizes = np.append(np.diff(profiles.element_starts), 0)[profiles.values].sum(axis=1)  # `MISSING` takes the 0
    spaces = _Spaces(int(sizes.max(initial=0)) + whole.shape[1], count)
    lists = _Lists(whole, np.zeros(terms + 1, np.int64), np.zeros(0, np.int32), *np.zeros((2, 0), np.float32))
    _post(profiles, lists, np.full(terms, MISSING, np.int32), spaces.own.terms)
    lengths = lists.starts[1:].copy()
    weights = rarity_weights(np.maximum(lengths, 1), count + UNSEEN_ROWS).astype(np.float32)
    lists = _Lists(
        whole,
        np.append(0, starts_from(lengths)[:-1]),
        np.empty(lengths.sum(), np.int32),
        weights,
        np.zeros(count, np.float32),
    )
    _post(profiles, lists, np.full(terms, MISSING, np.int32), spaces.own.terms)

    def work(first: int) -> np.ndarray:
        nearest = np.full((min(_TASK_PROFILES, count - first), NEAREST), MISSING, np.int64)
        _search_each(profiles, lists, first, nearest, spaces.own)
        ours = np.arange(first, first + len(nearest))[:, None]
        return (np.minimum(ours, nearest) << 32 | np.maximum(ours, nearest))[nearest != MISSING]

    parts = [np.zeros(0, np.int64)]
    with in_order(work, range(0, count, _TASK_PROFILES), workers) as results:
        for first, part in zip(range(0, count, _TASK_PROFILES), results, strict=True):
            parts.append(part)
            advance(min(_TASK_PROFILES, count - first))
    packed = np.concatenate(parts)
    parts.clear()
    packed.sort()
    return unpacked(packed[np.diff(packed, prepend=-1) != 0])


def unpacked(packed: np.ndarray) -> np.ndarray:
    return np.column_stack([(packed >> 32).astype(np.int32), packed.astype(np.int32)])


def _whole_terms(profiles: Profiles) -> tuple[np.ndarray, int]:
    """Number the values, and the pairs of values that two profiles share, after the elements. Also count all terms."""
    values, first = profiles.values, len(profiles.weights)
    columns = list(np.where(values == MISSING, MISSING, values + first).T)
    first += len(profiles.letter_starts) - 1
    varied = np.argsort(
        [-np.ptp(own[own != MISSING]) if own.max(initial=MISSING) != MISSING else 0 for own in values.T], kind="stable"
    )
    for one, other in itertools.combinations(values.T[varied[:_PAIRED_FIELDS]], 2):
        _, numbers, counts = np.unique(
            one.astype(np.int64) << 32 | other & np.int64(_LOW_HALF), return_inverse=True, return_counts=True
        )
        is_shared = (counts[numbers] > 1) & (one != MISSING) & (other != MISSING)
        columns.append(np.where(is_shared, np.cumsum(counts > 1)[numbers] + (first - 1), MISSING).astype(np.int32))
        first += int((counts > 1).sum())
    return np.ascontiguousarray(np.array(columns, np.int32).reshape(len(columns), len(values)).T), first


@subkernel
def _list_terms(profiles: Profiles, whole: np.ndarray, profile: int, terms: np.ndarray) -> int:
    """Write a profile's terms, and count them. An element that is in two fields is written twice."""
    count = 0
    for field in range(profiles.values.shape[1]):
        value = profiles.values[profile, field]
        if value != MISSING:
            for at in range(profiles.element_starts[value], profiles.element_starts[value + 1]):
                terms[count], count = profiles.elements[at], count + 1
    for i in range(whole.shape[1]):
        if whole[profile, i] != MISSING:
            terms[count], count = whole[profile, i], count + 1
    return count


@kernel
def _post(profiles: Profiles, lists: Out[_Lists], latest: Out[Array[np.int32]], terms: Out[Array[np.int64]]) -> None:
    """Advance `lists.starts[term + 1]` for each posting. If there is room, also write the postings and norms."""
    for profile in range(len(profiles.values)):
        total = 0.0
        for term in terms[: _list_terms(profiles, lists.whole, profile, terms)]:
            if latest[term] != profile:
                if len(lists.norms):
                    lists.postings[lists.starts[term + 1]], total = profile, total + lists.weights[term]
                latest[term] = profile
                lists.starts[term + 1] += 1
        if len(lists.norms):
            lists.norms[profile] = np.sqrt(total)


@kernel
def _search_each(
    profiles: Profiles, lists: _Lists, first: int, nearest: Out[Matrix[np.int64]], space: Out[_Space]
) -> None:
    for profile in range(first, first + len(nearest)):
        if profiles.groups[profile] == MISSING:
            continue
        best, found = Best(nearest[profile - first], space.scores), 0
        for other in space.touched[: _add_up(profiles, lists, profile, space)]:
            score, space.shared[other] = space.shared[other] / lists.norms[other], 0
            if other != profile and (found < NEAREST or score >= space.scores[0]):
                found = min(found + offer(best, found, float(score), int64(other)), NEAREST)


@inlined
def _add_up(profiles: Profiles, lists: _Lists, profile: int, space: _Space) -> int:
    """Read the lists of a profile's rarest terms into `space.shared`. Count the profiles in `space.touched`."""
    count, group = _list_terms(profiles, lists.whole, profile, space.terms), profiles.groups[profile]
    lowest, beyond = np.searchsorted(profiles.groups, group), np.searchsorted(profiles.groups, group + 1)
    for i in range(count):
        start, stop = _range_of(lists, space.terms[i], lowest, beyond)
        space.terms[i] |= (stop - start) << 32
    merge_sort(address_of(space.terms), count, address_of(space.spare))
    touched, left = 0, _POSTINGS
    for i in range(count):
        if left == 0 or (i > 0 and space.terms[i] == space.terms[i - 1]):
            continue
        term = space.terms[i] & _LOW_HALF
        start, stop = _range_of(lists, term, lowest, beyond)
        if stop - start > left:  # profiles are sorted by their values, so the most similar ones are near this one
            middle = start + int64(np.searchsorted(lists.postings[start:stop], profile))
            start = max(start, min(middle - left // 2, stop - left))
            stop = start + left
        weight, left = lists.weights[term], left - (stop - start)
        for at in range(np.uint64(start), np.uint64(stop)):
            other = np.uint64(lists.postings[at])
            space.touched[np.uint64(touched)] = other  # a branchless append
            touched += space.shared[other] == 0
            space.shared[other] += weight
    return touched


@inlined
def _range_of(lists: _Lists, term: int, lowest: int, beyond: int) -> tuple[int, int]:
    """Return the part of a term's list that holds the profiles of one group."""
    start, stop = lists.starts[term], lists.starts[term + 1]
    if beyond - lowest == len(lists.norms):
        return start, stop
    return start + np.searchsorted(lists.postings[start:stop], lowest), start + np.searchsorted(
        lists.postings[start:stop], beyond
    )
