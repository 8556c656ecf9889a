"""The report of `link`."""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from lshindex.batches.keys import Keys, decode_keys, take_keys
from lshindex.jobs.link.links import LinkOptions, Links
from lshindex.jobs.link.lists import NO_ROW
from lshindex.jobs.link.stored import StoredSide
from lshindex.jobs.report.differences import Piece, Row, excerpt, unshared_words
from lshindex.jobs.report.page import binned, compared_fields, field_excerpts, input_names, sample_pairs, template
from lshindex.jobs.sides import Side
from lshindex.results import Key, Pair

_BIN_WIDTH = 0.05
"""The chart runs from 0 to 1, and 21 bins fit across the page."""
_CLOSE_MARGIN = 0.05
"""A runner-up is close unless the match leads it by this much, which is one bar of the chart."""
_SHOWN_DOUBTS = 10
"""The page shows this many close calls, and this many records whose candidates were taken: two screens of each."""
_NOT_STORED = "(The index does not store the compared fields.)"


class Candidates(NamedTuple):
    """A right row and its score for each left row, or `NO_ROW` and 0."""

    rows: np.ndarray
    scores: np.ndarray

    def pairs(self, left_rows: np.ndarray) -> list[Pair]:
        """Return the candidates of some left rows, as pairs of rows."""
        found = zip(left_rows.tolist(), self.rows[left_rows].tolist(), self.scores[left_rows].tolist(), strict=True)
        return [Pair(*each, 0.0) for each in found]


class Shown(NamedTuple):
    """A record as the page shows it."""

    key: Key
    item: Any
    fields: list[str]


class Comparison(NamedTuple):
    a: Key
    b: Key
    score: float
    rows: list[Row]
    fields: list[tuple[str, str, str]]
    """The name of each shown field, and its value in each record."""
    absent: str = ""


def render(links: Links, sides: Sequence[Side], options: LinkOptions, show: Sequence[str], seconds: float) -> bytes:
    """Make the page, from links that have their runners-up. The texts that it shows are read again."""
    threshold, stored = options.threshold, sides[1] if isinstance(sides[1], StoredSide) else None
    assert links.runners_up is not None
    best, others = Candidates(*links.best_matches()), Candidates(*links.runners_up)
    has_match, has_other = best.rows != NO_ROW, others.rows != NO_ROW
    matched = np.flatnonzero(has_match)
    missed = np.flatnonzero(~has_match & has_other & (others.scores < threshold))
    taken = np.flatnonzero(~has_match & has_other & (others.scores >= threshold))
    margins = best.scores - others.scores
    close = np.flatnonzero(has_match & has_other & (margins < _CLOSE_MARGIN))
    closest = _lowest(close, np.abs(margins))
    samples = {
        "matches": sample_pairs(best.pairs(matched), threshold),
        "misses": sample_pairs(others.pairs(missed), threshold),
        "winners": best.pairs(closest),
        "runners_up": others.pairs(closest),
        "taken": others.pairs(_lowest(taken, -others.scores)),
    }
    page = template("link/report.html").render(
        names=[input_names(sides[0]), [stored.label] if stored else input_names(sides[1])],
        fields=[compared_fields(sides[0]), stored.compared if stored else compared_fields(sides[1])],
        by_rarity=stored is None or stored.has_idf,
        options=options,
        links=links,
        counts={"matches": len(matched), "misses": len(missed), "close": len(close), "taken": len(taken)},
        skipped=sum(side.skipped for side in sides),
        seconds=seconds,
        margin=_CLOSE_MARGIN,
        bins=binned(best.scores[matched], others.scores[missed], threshold, floor=0.0, width=_BIN_WIDTH),
        **_comparisons(links, sides, show, samples),
    )
    return page.encode()


def _lowest(rows: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Return the few rows that have the lowest values, lowest first."""
    return rows[np.argsort(values[rows], kind="stable")[:_SHOWN_DOUBTS]]


def _comparisons(
    links: Links, sides: Sequence[Side], show: Sequence[str], samples: dict[str, list[Pair]]
) -> dict[str, list[Comparison]]:
    """Set the records of some pairs of rows side by side. Each side is read for all of them at once."""
    every = [pair for pairs in samples.values() for pair in pairs]
    ours = _shown(sides[0], links.left_keys, {pair.a for pair in every}, show)
    theirs = _shown(sides[1], links.right_keys, {pair.b for pair in every}, show)
    lacks_texts = isinstance(sides[1], StoredSide) and not sides[1].has_texts

    def comparison(pair: Pair) -> Comparison:
        a, b = ours[pair.a], theirs[pair.b]
        fields = list(zip(show, a.fields, b.fields, strict=True))
        rows = [Row([Piece(excerpt(a.item))], [Piece(_NOT_STORED)])] if lacks_texts else unshared_words(a.item, b.item)
        return Comparison(a.key, b.key, pair.score, rows, fields)

    return {name: list(map(comparison, pairs)) for name, pairs in samples.items()}


def _shown(side: Side, keys: Keys, rows: Iterable[Key], names: Sequence[str]) -> dict[Key, Shown]:
    rows = list(rows)
    own = decode_keys(take_keys(keys, np.array(rows, np.int64)))
    items = side.contents(set(own))
    values = side.fields(set(own), names) if names and own else {}
    return {
        row: Shown(key, items.get(key, ""), field_excerpts(values.get(key, [None] * len(names))))
        for row, key in zip(rows, own, strict=True)
    }
