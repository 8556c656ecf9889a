"""Comparing two profiles, field by field.

Each field of a pair gets a **level**: `ABSENT` if either value is missing, `EQUAL`, or one of the bands of similarity
in between. Similarity is the better of two measures. Edit distance suits typing errors in short values. Shared
elements, weighted by rarity, suit long values, and words that were reordered or left out.

A pair has one more level, after those of its fields. It measures the elements that the two share only across different
fields, as when a first name and a surname are swapped.
"""

import threading
from typing import NamedTuple

import numpy as np
from numpy import uint64

from lshindex.compiled.jit import inlined, kernel, subkernel
from lshindex.compiled.types import Array, Matrix, Out
from lshindex.jobs.resolve.columns import MISSING
from lshindex.jobs.resolve.profiles import Profiles
from lshindex.progress import Advance, unreported
from lshindex.threads import in_order

BANDS = np.array([0.0, 0.25, 0.45, 0.6, 0.74, 0.86])
"""The least similarity of each band. The last two are for one error in four letters, and one in eight."""
ACROSS_BANDS = np.array([0.0, 0.02, 0.05, 0.1, 0.2, 0.35])
"""The same for the share of the two profiles' weight that they have in different fields."""
ABSENT, EQUAL = 0, len(BANDS) + 1
LEVELS = EQUAL + 1
DIFFERENT, CLOSE = 3, 5
"""Up to the first of these levels, two values differ outright. From the second, they agree but for a small error."""

_EDITED_LETTERS = 64
"""The edit distance takes a bit for each letter. Longer values are compared only by their elements."""
_ALPHABET = 1 << 12
"""Letters are told apart by the low bits of their code points, which are different throughout any one alphabet."""
_TASK_PAIRS = 1 << 15


class Compared(NamedTuple):
    pairs: Matrix[np.int32]
    levels: Matrix[np.uint8]
    """For each pair, the level of each field, and then the level across fields."""
    cosines: Array[np.float32]
    """For each pair, the cosine of all its elements together."""

    def take(self, rows: np.ndarray) -> "Compared":
        return Compared(*(np.take(each, rows, axis=0) for each in self))


class _Space(NamedTuple):
    """Both arrays are all 0 between pairs."""

    fields: Array[np.uint64]
    """For each element, a bit for each field in which the first profile has it. Fields 64 apart share a bit."""
    positions: Array[np.uint64]
    """For each letter, a bit for each position at which the first value has it."""


class Comparer(threading.local):
    def __init__(self, profiles: Profiles, workers: int) -> None:
        self._profiles, self._workers = profiles, workers
        self._space = _Space(np.zeros(len(profiles.weights), np.uint64), np.zeros(_ALPHABET, np.uint64))

    def compare(self, pairs: np.ndarray, advance: Advance = unreported) -> Compared:
        pairs, fields = np.ascontiguousarray(pairs, np.int32), self._profiles.values.shape[1]
        compared = Compared(pairs, np.empty((len(pairs), fields + 1), np.uint8), np.empty(len(pairs), np.float32))

        def work(first: int) -> int:
            part = Compared(*(each[first : first + _TASK_PAIRS] for each in compared))
            _compare_each(self._profiles, part, self._space)
            return len(part.pairs)

        with in_order(work, range(0, len(pairs), _TASK_PAIRS), self._workers) as done:
            for count in done:
                advance(count)
        return compared


@kernel
def _compare_each(profiles: Profiles, compared: Out[Compared], space: Out[_Space]) -> None:
    marked, total = MISSING, 0.0
    for pair in range(len(compared.pairs)):
        a, b = compared.pairs[pair, 0], compared.pairs[pair, 1]
        if a != marked:  # pairs mostly come sorted, so many in a row have the same first profile
            if marked != MISSING:
                _mark(profiles, marked, False, space)
            marked, total = a, _mark(profiles, a, True, space)
        other_total = within = across = 0.0
        for field in range(profiles.values.shape[1]):
            ours, theirs, bit = profiles.values[a, field], profiles.values[b, field], uint64(1) << uint64(field & 63)
            own = shared = 0.0
            if theirs != MISSING:
                for at in range(profiles.element_starts[theirs], profiles.element_starts[theirs + 1]):
                    weight, fields = profiles.weights[profiles.elements[at]], space.fields[profiles.elements[at]]
                    own, shared = own + weight, shared + weight * (fields & bit != 0)
                    across += weight * (fields != 0 and fields & bit == 0)
            other_total, within = other_total + own, within + shared
            if ours == MISSING or theirs == MISSING:
                compared.levels[pair, field] = ABSENT
            elif ours == theirs:
                compared.levels[pair, field] = EQUAL
            else:
                similarity = max(_by_edits(profiles, ours, theirs, space), _by_elements(profiles, ours, own, shared))
                compared.levels[pair, field] = _band(BANDS, similarity)
        norm = max(np.sqrt(total * other_total), 1e-9)
        compared.levels[pair, profiles.values.shape[1]] = _band(ACROSS_BANDS, across / norm)
        compared.cosines[pair] = min((within + across) / norm, 1.0)
    if marked != MISSING:
        _mark(profiles, marked, False, space)


@subkernel
def _mark(profiles: Profiles, profile: int, is_marking: bool, space: _Space) -> float:
    """Set or clear the bits of a profile's elements, and return their total weight."""
    total = 0.0
    for field in range(profiles.values.shape[1]):
        value, bit = profiles.values[profile, field], uint64(1) << uint64(field & 63)
        if value != MISSING:
            for element in profiles.elements[profiles.element_starts[value] : profiles.element_starts[value + 1]]:
                space.fields[element] = space.fields[element] | bit if is_marking else uint64(0)
                total += profiles.weights[element]
    return total


@inlined
def _band(bands: np.ndarray, similarity: float) -> int:
    level = 0
    for least in bands:
        level += similarity >= least
    return level


@inlined
def _by_elements(profiles: Profiles, ours: int, other_total: float, shared: float) -> float:
    """Average the cosine with the smaller value's share in the larger, which stays high if words are left out."""
    if shared == 0:
        return 0.0
    total = 0.0
    for at in range(profiles.element_starts[ours], profiles.element_starts[ours + 1]):
        total += profiles.weights[profiles.elements[at]]
    return float(shared / np.sqrt(total * other_total) + shared / min(total, other_total)) / 2


@inlined
def _by_edits(profiles: Profiles, ours: int, theirs: int, space: _Space) -> float:
    """Return 1 less the edit distance over the longer length. Swapping two neighbouring letters is one edit.

    This is Hyyrö's bit-parallel algorithm (2003). A column of the table of distances is held as the bits at which it
    `rises` and `falls` from one row to the next. `level` has the bits at which a diagonal step costs nothing.
    """
    first = profiles.letters[profiles.letter_starts[ours] : profiles.letter_starts[ours + 1]]
    second = profiles.letters[profiles.letter_starts[theirs] : profiles.letter_starts[theirs + 1]]
    if max(len(first), len(second)) > _EDITED_LETTERS:
        return 0.0
    one, distance = uint64(1), len(first)
    for at in range(len(first)):
        space.positions[first[at] & (_ALPHABET - 1)] |= one << uint64(at)
    rises, falls, level, previous, last = ~uint64(0), uint64(0), uint64(0), uint64(0), one << uint64(len(first) - 1)
    for letter in second:
        equal = space.positions[letter & (_ALPHABET - 1)]
        swapped = (~level & equal) << one & previous
        level, previous = ((equal & rises) + rises ^ rises) | equal | falls | swapped, equal
        grows, shrinks = falls | ~(level | rises), level & rises
        distance += (grows & last != 0) - (shrinks & last != 0)
        grows, shrinks = grows << one | one, shrinks << one
        rises, falls = shrinks | ~(level | grows), level & grows
    for letter in first:
        space.positions[letter & (_ALPHABET - 1)] = 0
    return 1.0 - distance / max(len(first), len(second))
