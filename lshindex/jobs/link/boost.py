"""The `boost` option: some text fields count for more than others.

In each record, an element has the **factor** of the field that holds it, or the largest if several do. Its weight
there is multiplied by that factor. Two records share the smaller of their two weights for an element, so the shared
weight is never more than either record's total, and a score is never more than 1.

The search needs an element to have one weight in all records. So each element is cut into **layers**, one for each
distinct factor. With the factors 1 and 3, an element of weight w has a first layer of 1w and a second of 2w. A record
holds the first layer if its factor is 1, and both if it is 3. Layers are searched as if they were elements, and those
that two records have in common add up to the smaller of their weights.
"""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from lshindex import arguments
from lshindex.batches import ragged
from lshindex.batches.rows import Sets
from lshindex.errors import InvalidTypeError, InvalidValueError, UsageError, brief
from lshindex.files.dataset import Dataset
from lshindex.files.field_choice import matching_names
from lshindex.files.fields import listed, parse_path
from lshindex.hashing.elements import SLACK
from lshindex.hashing.weights import bucket_count, sort_weighted
from lshindex.ingest.pipeline import as_texts
from lshindex.ingest.texts import Texts
from lshindex.jobs.link.elements import ElementRows, Splitter, hash_words_and_grams
from lshindex.messages import Message
from lshindex.source import SEPARATOR, Source, TextCounts

_WIDEST_RATIO = 1e6
"""Weights are rounded to integers. If factors differ by more than this, the smallest weights lose too many digits."""


def checked_boost(boost: object) -> dict[str, float]:
    """Check the argument `boost`, and return the factor of each field that it names."""
    if boost is None:
        return {}
    if not isinstance(boost, Mapping) or not all(isinstance(name, str) for name in boost):
        raise InvalidTypeError(f'boost must map fields to factors, such as {{"name": 3}}, not {brief(boost)}.')
    factors = {name: arguments.real_number(f'The boost of "{name}"', value) for name, value in boost.items()}
    for name, factor in factors.items():
        if not 0 < factor < math.inf:
            raise UsageError(
                Message(
                    '`boost=` gives "{}" the factor {:g}, but a factor is a finite number above 0. To ignore a '
                    "field, leave it out of `text=`.",
                    name,
                    factor,
                )
            )
    every = [1.0, *factors.values()]
    if max(every) > _WIDEST_RATIO * min(every):
        raise UsageError(Message("`boost=` lets one field count over a million times another. Use milder factors."))
    return factors


def field_splitters(left: Source, right: Source, boost: Mapping[str, float]) -> list["FieldSplitter"]:
    """Make a splitter for each side. The right side's fields take the factors of the left's, by position."""
    ours, theirs = _text_fields(left, "first"), _text_fields(right, "second")
    named: dict[str, float] = {}
    for name, factor in boost.items():
        if len(found := set(matching_names(name, ours))) != 1:
            raise UsageError(
                Message(
                    '`boost=` names "{}", but the first table\'s text fields are {}. Name one of those, or add it '
                    "to `text=`.",
                    name,
                    listed(ours),
                )
            )
        if (own := found.pop()) in named:
            raise UsageError(Message('`boost=` names "{}" twice. Give it one factor.', own))
        named[own] = factor
    if len(ours) != len(theirs):
        raise UsageError(
            Message(
                "`boost=` pairs the text fields of the two tables by position, but the first has {} and the second "
                "has {}. Name as many fields for each, in the same order.",
                listed(ours),
                listed(theirs),
            )
        )
    factors = np.array([named.get(name, 1.0) for name in ours], np.float64)
    return [FieldSplitter(names, factors, side) for names, side in ((ours, "first"), (theirs, "second"))]


def _text_fields(source: Source, side: str) -> tuple[str, ...]:
    if not isinstance(source, Dataset) or not source.asked.text:
        raise UsageError(
            Message("`boost=` weighs text fields, but none is named for the {} table. Name them with `text=`.", side)
        )
    if source.asked.extract:
        raise UsageError(Message("`extract=True` makes one text of all the fields, so `boost=` cannot weigh them."))
    return source.asked.text


class FieldSplitter(Splitter):
    """A `Splitter` for texts whose fields are `Separated`. The weights of its sets are the elements' factors."""

    def __init__(self, names: Sequence[str], factors: np.ndarray, side: str) -> None:
        super().__init__()
        self._factors, self._side = factors, side
        self._lists = [at for at, name in enumerate(names) if None in parse_path(name)]
        """The position of the field, if any, that is a path into a list, and so may be several texts."""
        if len(self._lists) > 1:
            raise UsageError(
                Message(
                    "`boost=` cannot tell where one list of texts ends and the next begins, as in {}. Name at most "
                    "one path with [] for each table.",
                    listed([names[at] for at in self._lists]),
                )
            )

    def sketch(self, items: Any, counts: list[TextCounts] | None = None) -> Sets:
        texts = as_texts(items)
        starts, packed = ragged.pack(texts.data, *texts.spans.T)
        data = np.append(packed, np.frombuffer(SLACK, np.uint8))
        separators = np.flatnonzero(packed == ord(SEPARATOR))
        data[separators] = ord("\n")
        # A part is the text between two separators. `firsts` has the number of each record's first part.
        begins, ends = np.sort(np.append(starts[:-1], separators + 1)), np.sort(np.append(separators, starts[1:]))
        firsts = np.arange(len(starts)) + np.searchsorted(separators, starts)
        hashes, offsets = hash_words_and_grams(Texts(data.copy(), np.column_stack([begins, ends])), symbols=False)
        factors = np.repeat(self._factors[self._fields_of_parts(firsts)], np.diff(offsets))
        hashes, offsets = hashes.copy(), offsets[firsts]

        # As without `boost`, symbols make a word only in a record that has no other word.
        sizes = np.diff(offsets)
        wordless = np.flatnonzero(sizes == 0)
        more, more_offsets = hash_words_and_grams(Texts(data, np.column_stack([starts[:-1], starts[1:]])[wordless]))
        sizes[wordless] = np.diff(more_offsets)
        at = np.repeat(offsets[wordless], sizes[wordless])
        return _distinct(np.insert(hashes, at, more), np.insert(factors, at, 1.0), sizes)

    def _fields_of_parts(self, firsts: np.ndarray) -> np.ndarray:
        """Return the position of the field that each part comes from. A list takes all of a record's surplus parts."""
        parts = np.diff(firsts)
        numbers, surplus = np.arange(firsts[-1]) - np.repeat(firsts[:-1], parts), parts - len(self._factors)
        if self._lists:
            return np.maximum(np.minimum(numbers, self._lists[0]), numbers - np.repeat(surplus, parts))
        if (surplus > 0).any():
            raise InvalidValueError(
                Message(
                    "A text of the {} table holds the control character U+001F, which `boost=` takes for the end "
                    "of a field. Replace it with a space.",
                    self._side,
                )
            )
        return numbers


def _distinct(hashes: np.ndarray, factors: np.ndarray, sizes: np.ndarray) -> Sets:
    """Make sets of some hashes, each with its largest factor. They have neither sketches nor fingerprints."""
    starts, elements, largest = ragged.starts_from(sizes), np.empty_like(hashes), np.empty_like(factors)
    buckets = np.empty(bucket_count(int(sizes.max(initial=0))), np.int64)
    sort_weighted(hashes, factors, starts, elements, largest, buckets)
    registers, fingerprints = np.zeros((len(sizes), 1), np.uint16), np.zeros(len(sizes), np.uint64)
    end = starts[-1]
    return Sets(registers, np.diff(starts).astype(np.float64), fingerprints, starts, elements[:end], largest[:end])


class Layered(NamedTuple):
    sides: list[ElementRows]
    """Layer j of the element e has the number e + j * the size of the vocabulary."""
    thicknesses: list[float]
    """For each layer, the factor by which it multiplies an element's weight."""


def in_layers(sides: Sequence[ElementRows], factors: Sequence[np.ndarray], vocabulary_size: int) -> Layered:
    """Replace each element by its layers. `factors` has an array for each side, parallel to its elements."""
    levels = np.unique(np.concatenate([[1.0], *map(np.unique, factors)]))

    def layered(side: ElementRows, own: np.ndarray) -> ElementRows:
        depths = np.searchsorted(levels, own, "right")
        firsts, elements = ragged.starts_from(depths), np.repeat(side.elements, depths)
        for layer in range(1, len(levels)):
            elements[firsts[:-1][depths > layer] + layer] += layer * vocabulary_size
        return ElementRows(firsts[side.starts], elements, side.group_ids)

    return Layered(list(map(layered, sides, factors)), np.diff(levels, prepend=0.0).tolist())
