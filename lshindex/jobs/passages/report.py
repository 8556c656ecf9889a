"""The report of `passages`."""

import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from lshindex.batches.keys import decode_keys, take_keys
from lshindex.jobs.passages.outcome import Outcome, PassagesOptions
from lshindex.jobs.passages.search import A_START, A_STOP, B_START, B_STOP
from lshindex.jobs.report.page import compared_fields, field_excerpts, input_names, template
from lshindex.results import Key

_RANKED, _COMPARED, _PARTNERS = 200, 25, 3
"""The page lists this many records. It sets the first few beside this many of the records that they share most with."""
_MARKED = 60
"""The longest this many passages of a pair are marked."""
_WHOLE_TEXT = 20_000
"""A text of more characters than this, about six pages, is shown with its long sections shortened."""
_SECTION_ENDS = {False: 300, True: 2000}
"""The characters that are shown at each end of a shortened section, by whether it is marked."""


class Section(NamedTuple):
    """A part of a text, between two offsets at which some passage starts or ends."""

    head: str
    omitted: int
    """The number of characters that are left out between `head` and `tail`."""
    tail: str
    opening: list[int]
    """The numbers of the passages that start here."""
    passage: int
    """The number of the latest passage that covers it, or 0."""


class Shown(NamedTuple):
    key: Key
    fields: list[str]
    share: float
    """The share of its words that are in the passages of this pair."""
    sections: list[Section]


class Comparison(NamedTuple):
    left: Shown
    right: Shown
    scores: list[float]
    """The score of each marked passage. They are numbered from 1."""
    passages: int


class _Pair(NamedTuple):
    """Two records, and the boxes and the scores of their passages."""

    left: int
    right: int
    boxes: np.ndarray
    scores: np.ndarray


class Ranked(NamedTuple):
    key: Key
    share: float
    passages: int
    partner_count: int
    partners: list[tuple[Key, int]]
    """The keys of the records that it shares most with, and the numbers of those comparisons, or 0 if not shown."""


def render(outcome: Outcome, options: PassagesOptions, seconds: float) -> bytes:
    corpus, found = outcome.corpus, outcome.found
    owners, partners, boxes, scores = found.a, found.b, found.boxes, found.scores
    if len(outcome.sides) == 1:  # both records of a passage are ranked
        owners, partners, scores = np.append(owners, partners), np.append(partners, owners), np.tile(scores, 2)
        boxes = np.concatenate([boxes, boxes[:, [B_START, B_STOP, A_START, A_STOP]]])
    lengths = np.diff(corpus.before[corpus.starts])
    reused = np.bincount(owners, _newly_covered(corpus.before[boxes[:, :B_START]]), len(lengths))
    ranking = np.flatnonzero(reused)
    ranking = ranking[np.lexsort((-reused[ranking], -reused[ranking] / lengths[ranking]))]

    ranked, numbers = [], dict[frozenset[int], int]()
    pairs: list[_Pair] = []
    for place, record in enumerate(ranking[:_RANKED].tolist()):
        own = np.flatnonzero(owners == record)
        others, which = np.unique(partners[own], return_inverse=True)
        largest = others[np.argsort(-np.bincount(which, boxes[own, A_STOP] - boxes[own, A_START]), kind="stable")]
        linked = []
        for other in largest[:_PARTNERS].tolist():
            if place < _COMPARED and frozenset((record, other)) not in numbers:
                rows = own[partners[own] == other]
                pairs.append(_Pair(record, other, boxes[rows], scores[rows]))
                numbers[frozenset((record, other))] = len(pairs)
            linked.append((_key(outcome, other), numbers.get(frozenset((record, other)), 0)))
        ranked.append(Ranked(_key(outcome, record), reused[record] / lengths[record], len(own), len(others), linked))

    page = template("passages/report.html").render(
        names=list(map(input_names, outcome.sides)),
        fields=compared_fields(outcome.sides[0]),
        options=options,
        outcome=outcome,
        with_passages=len(ranking),
        share=reused.sum() / max(lengths[: outcome.counts[0]].sum(), 1),
        skipped=sum(side.skipped for side in outcome.sides),
        seconds=seconds,
        ranked=ranked,
        comparisons=_comparisons(outcome, options.show, pairs),
    )
    return page.encode()


def _key(outcome: Outcome, record: int) -> Key:
    return decode_keys(take_keys(outcome.contents.keys, np.array([record])))[0]


def _newly_covered(ranges: np.ndarray) -> np.ndarray:
    """Return the part of each range's length that no range with an earlier start covers."""
    order, added = np.argsort(ranges[:, 0], kind="stable"), np.zeros(len(ranges))
    starts, stops = ranges[order].T
    added[order] = np.maximum(stops - np.maximum(starts, np.append(0, np.maximum.accumulate(stops))[:-1]), 0)
    return added


def _comparisons(outcome: Outcome, show: Sequence[str], pairs: Sequence[_Pair]) -> list[Comparison]:
    corpus, contents = outcome.corpus, outcome.contents
    values = [
        side.fields({_key(outcome, pair.right if at else pair.left) for pair in pairs}, show) if show and pairs else {}
        for at, side in enumerate((outcome.sides[0], outcome.sides[-1]))
    ]

    def shown(side: int, record: int, ranges: np.ndarray, offsets: np.ndarray) -> Shown:
        key, length = _key(outcome, record), np.ptp(corpus.before[corpus.starts[record : record + 2]])
        fields = field_excerpts(values[side].get(key, [None] * len(show)))
        share = _newly_covered(corpus.before[ranges]).sum() / length
        return Shown(key, fields, share, list(_sections(contents.text(record), offsets.tolist())))

    comparisons = []
    for left, right, boxes, scores in pairs:
        marked = np.argsort(boxes[:, A_START] - boxes[:, A_STOP], kind="stable")[:_MARKED]
        marked = marked[np.lexsort((boxes[marked, B_START], boxes[marked, A_START]))]
        offsets = contents.offsets(boxes[marked])
        ours = shown(0, left, boxes[:, :B_START], offsets[:, :B_START])
        theirs = shown(1, right, boxes[:, B_START:], offsets[:, B_START:])
        comparisons.append(Comparison(ours, theirs, scores[marked].tolist(), len(boxes)))
    return comparisons


def _sections(text: str, ranges: list[list[int]]) -> Iterator[Section]:
    for start, end in itertools.pairwise(sorted({0, len(text), *itertools.chain(*ranges)})):
        covering = [(own[0], number) for number, own in enumerate(ranges, 1) if own[0] <= start < own[1]]
        opening, passage = [number for first, number in covering if first == start], max(covering, default=(0, 0))[1]
        kept = _SECTION_ENDS[passage > 0]
        if len(text) <= _WHOLE_TEXT or end - start <= 3 * kept:
            yield Section(text[start:end], 0, "", opening, passage)
        else:
            yield Section(text[start : start + kept], end - start - 2 * kept, text[end - kept : end], opening, passage)
