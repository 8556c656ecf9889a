"""One field's values in the form in which they are compared, and the fields that are not worth comparing.

A value is folded as by `+loose`, and only its letters and digits are kept. So "O'Neil" equals "o neil". A value also
has the elements that `link` would give it: its words, and its trigrams.
"""

import re
from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from lshindex.batches import ragged
from lshindex.compiled.jit import kernel
from lshindex.compiled.machine import address_of
from lshindex.compiled.types import Array, Matrix, Out
from lshindex.hashing.elements import hash_packed
from lshindex.ingest import unicode
from lshindex.ingest.texts import Texts, decoded, from_starts, prepared
from lshindex.ingest.unicode import KIND, SPACE, WORD, decode
from lshindex.jobs.placeholders import LONGEST_PLACEHOLDER, is_placeholder
from lshindex.settings import Shingler

MISSING = -1

_LOOSE = Shingler.parse("word:1+loose")
_CAPITAL_A, _CAPITAL_Z, _SMALL_A = b"AZa"
_FEWEST_TO_JUDGE = 5
"""Fewer values than this can be all equal, or consecutive, by chance."""
_SAMPLE = 200
_LAST_NUMBER = re.compile(r"(?<![0-9])[0-9]{1,18}(?=[^0-9]*$)")
_RANDOM_ID = re.compile(r"\s*[{]?(?=.*[0-9])(?=.*[a-f])[0-9a-f-]{20,}[}]?\s*", re.IGNORECASE)
"""A UUID, or a hash in hexadecimal."""
_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
_DATE = rf"[0-9]{{1,4}}[-/. ](?:[0-9]{{1,2}}|{_MONTH})[-/. ][0-9]{{1,4}}|{_MONTH} +[0-9]{{1,2}}(?:,? [0-9]{{4}})?"
_MOMENT = re.compile(rf"\s*(?:[a-z]+,? )?(?:{_DATE})(?:T|,? )([0-9]{{1,2}}:[0-9]{{2}}(?::[0-9]{{2}})?)", re.IGNORECASE)
"""A date and a time of day, such as "2024-05-01T09:30" or "Wed, 1 May 2024 09:30:15". The group is the time."""


class Column(NamedTuple):
    """A field's distinct values, which are numbered in the order of their hashes."""

    codes: np.ndarray
    """The number of each row's value, or `MISSING`."""
    letter_starts: np.ndarray
    letters: np.ndarray
    """The code points of each value."""
    texts: Texts
    """One of the ways in which each value is written."""
    placeholders: int
    """How many rows had a placeholder, such as N/A."""

    @property
    def size(self) -> int:
        return len(self.letter_starts) - 1


def _copied(texts: Texts, rows: np.ndarray) -> Texts:
    starts, data = ragged.pack(texts.data, *texts.spans[rows].T)
    return from_starts(data, starts)


def distinct_spellings(texts: Texts, missing: Collection[str]) -> tuple[Texts, np.ndarray, np.ndarray]:
    """Return the distinct texts, the number of each row's, and which of them are placeholders.

    `missing` has the user's own placeholders, without case or surrounding spaces.
    """
    starts, data = ragged.pack(texts.data, *texts.spans.T)
    _, firsts, numbers = np.unique(hash_packed(data, starts), return_index=True, return_inverse=True)
    distinct, is_missing = _copied(texts, firsts), np.zeros(len(firsts), bool)
    longest = max([LONGEST_PLACEHOLDER, *(2 * len(each.encode("utf-8", "surrogatepass")) for each in missing)])
    short = np.flatnonzero(np.diff(distinct.spans).ravel() <= longest)
    strings = decoded(Texts(distinct.data, distinct.spans[short]))
    is_missing[short] = [is_placeholder(each) or each.strip().casefold() in missing for each in strings]
    return distinct, numbers, is_missing


def normalised(texts: Texts, missing: Collection[str]) -> Column:
    distinct, numbers, is_missing = distinct_spellings(texts, missing)
    (data, spans), _ = prepared(_copied(distinct, np.arange(len(distinct.spans))), _LOOSE)
    starts, letters = np.zeros(len(spans) + 1, np.int64), np.empty(len(data) + LONGEST_PLACEHOLDER, np.uint32)
    _keep_letters(data, spans, unicode.table().properties, starts, letters)
    present = np.flatnonzero(~is_missing & (np.diff(starts) > 0))
    hashes = hash_packed(letters.view(np.uint8), 4 * starts)[present]
    _, firsts, values = np.unique(hashes, return_index=True, return_inverse=True)
    codes = np.full(len(spans), MISSING, np.int32)
    codes[present] = values
    chosen = present[firsts]
    return Column(
        codes[numbers], *ragged.take(starts, letters, chosen), _copied(distinct, chosen), int(is_missing[numbers].sum())
    )


@kernel
def _keep_letters(
    data: Array[np.uint8],
    spans: Matrix[np.int64],
    properties: Array[np.uint32],
    starts: Out[Array[np.int64]],
    letters: Out[Array[np.uint32]],
) -> None:
    """Write the code points in each folded text's words. A text without words keeps its symbols."""
    for row in range(len(spans)):
        end = starts[row]
        for takes_symbols in (False, True):
            at = spans[row, 0] if end == starts[row] else spans[row, 1]
            while at < spans[row, 1]:
                code, size = decode(address_of(data) + at)
                letters[end] = code + (_SMALL_A - _CAPITAL_A) * (_CAPITAL_A <= code <= _CAPITAL_Z)
                kind = properties[code] & KIND
                at, end = at + size, end + (kind >= WORD or (takes_symbols and kind != SPACE))
        starts[row + 1] = end


def reason_to_ignore(column: Column, *, is_chosen: bool) -> str | None:
    """Say why a field cannot tell entities apart, judging by its values alone. Return None if it may.

    A time stamp counts if the user has chosen the field, since it may be the time of an event and not of the row.
    """
    filled = int((column.codes != MISSING).sum())
    if not filled:
        return "it is empty"
    if filled < _FEWEST_TO_JUDGE:
        return None
    if column.size == 1:
        return "it is constant"
    sample = decoded(Texts(column.texts.data, column.texts.spans[:_SAMPLE]))
    moments = [found[1] for found in map(_MOMENT.match, sample) if found]
    if not is_chosen and 2 * sum(bool(each.strip("0:")) for each in moments) > len(sample):  # midnight is only a date
        return "it is a time stamp"
    if column.size == filled and 2 * sum(bool(_RANDOM_ID.fullmatch(each)) for each in sample) > len(sample):
        return "it is a random id"
    # A row number may have a prefix, as in "INV-2024-17", and rows may have been left out.
    numbers = [int(found[0]) for found in map(_LAST_NUMBER.search, sample) if found]
    is_numbered = len(numbers) == len(sample) and len({_LAST_NUMBER.sub("", each) for each in sample}) == 1
    if is_numbered and column.size == filled and max(numbers) - min(numbers) < 2 * filled:
        return "it numbers the rows"
    return None
