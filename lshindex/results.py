"""The named tuples that searches and jobs return."""

import gc
from typing import NamedTuple

from lshindex.guard import Guard

Key = str | int


class Match(NamedTuple):
    """A stored set that is like the query.

    Attributes:
        key: The set's key.
        score: From 0 to 1, by the measure that was asked for.
        error: The standard error of `score`, or 0 if it is exact.

    Examples:
        >>> import lshindex
        >>> index = lshindex.Index(exact=True)
        >>> index.add("a", {1, 2, 3, 4})
        >>> [(key, score) for key, score, error in index.query({1, 2})]
        [('a', 0.5)]
    """

    key: Key
    score: float
    error: float


class Pair(NamedTuple):
    """Two sets that are alike.

    Attributes:
        a: The key of one. By containment or coverage, it is the query.
        b: The key of the other.
        score: From 0 to 1, by the measure that was asked for.
        error: The standard error of `score`, or 0 if it is exact.

    Examples:
        >>> import lshindex
        >>> next(lshindex.pairs([{1, 2}, {1, 2}], keys=["x", "y"]))
        Pair(a='x', b='y', score=1.0, error=0.0)
    """

    a: Key
    b: Key
    score: float
    error: float


class Duplicate(NamedTuple):
    """A dropped item, and the kept one that it copies.

    Attributes:
        key: The dropped item's key.
        kept: The kept one's key.
        score: Their score, which is the threshold or more.
        error: The standard error of `score`, or 0 if it is exact.
        source: Where the kept one is: "input", "index" or "against".

    Examples:
        >>> import lshindex
        >>> lshindex.dedup([{7}, {1, 2}], against=[{1, 2}]).duplicates
        [Duplicate(key=1, kept=0, score=1.0, error=0.0, source='against')]
    """

    key: Key
    kept: Key
    score: float
    error: float
    source: str


class Passage(NamedTuple):
    """A part that two texts share. Offsets count code points, so `text[a_start:a_end]` is the passage in `a`.

    Attributes:
        a: The key of one text.
        b: The key of the other.
        a_start: Where the passage's first word starts in `a`.
        a_end: Where its last word ends there.
        b_start: As `a_start`, in `b`.
        b_end: As `a_end`, in `b`.
        score: The share of its words that match, on both sides together. It is 1 for a verbatim copy.

    Examples:
        >>> import lshindex
        >>> next(lshindex.passages(["So it goes on.", "It goes on!"], min_words=3))
        Passage(a=0, b=1, a_start=3, a_end=13, b_start=0, b_end=10, score=1.0)
    """

    a: Key
    b: Key
    a_start: int
    a_end: int
    b_start: int
    b_end: int
    score: float


class Cut(NamedTuple):
    """A part that `trim` cut from a text. Offsets count code points, so `text[start:end]` is that part.

    Attributes:
        key: The key of the text.
        start: Where the cut starts.
        end: Where it ends.
        kept: The key of the record in which the cut's first window first occurs.
        kept_start: Where that window starts there.
        source: Where that record is: "input" or "against".

    Examples:
        >>> import lshindex
        >>> lshindex.trim(["Hi.\\nSent by phone", "Bye.\\nSent by phone"], min_words=3).cuts
        [Cut(key=1, start=5, end=18, kept=0, kept_start=4, source='input')]
    """

    key: Key
    start: int
    end: int
    kept: Key
    kept_start: int
    source: str


class Quality(NamedTuple):
    """How well `resolve` agrees with the truth, over all pairs of the rows whose true entity is given.

    Attributes:
        precision: The share of the merged pairs that are true matches, or 1 if none was merged.
        recall: The share of the true matches that were merged, or 1 if there is none.
        f1: The harmonic mean of the two.

    Examples:
        >>> import lshindex
        >>> rows = [{"name": "Ada King", "who": 1}, {"name": "ADA KING", "who": 1}, {"name": "Lovelace", "who": 1}]
        >>> lshindex.resolve(rows, truth="who").quality.f1
        0.5
    """

    precision: float
    recall: float
    f1: float


class Overlap(NamedTuple):
    """How two sets, the left and the right, relate. From sketches alone, every figure is an estimate.

    Attributes:
        jaccard: The size of the intersection over that of the union.
        error: The standard error of `jaccard`, or 0 if it is exact.
        intersection: How many elements are in both.
        union: How many are in either.
        only_left: How many are in the left set alone.
        only_right: How many are in the right set alone.
        cosine: The size of the intersection over the geometric mean of the two sizes.
        containment: The share of the left set that lies in the right one.
        coverage: The share of the right set that lies in the left one.

    Examples:
        >>> import lshindex
        >>> index = lshindex.Index(exact=True)
        >>> index.add_many(["left", "right"], [{1}, {1, 2, 3, 4}])
        >>> overlap = index.compare("left", "right")
        >>> overlap.containment, overlap.coverage, overlap.cosine
        (1.0, 0.25, 0.5)
    """

    jaccard: float
    error: float
    intersection: float
    union: float
    only_left: float
    only_right: float
    cosine: float
    containment: float
    coverage: float


class Recovery(NamedTuple):
    """What `recover` saved of a damaged index.

    Attributes:
        copied: How many records the new index holds.
        lost: How many records could not be read, or None if the damage hides that number.
        notes: A sentence for each kind of loss or doubt. If there is none, the new index has exactly the records
            of the last commit.

    Examples:
        >>> import lshindex
        >>> lshindex.Index("empty.lsh").close()
        >>> lshindex.recover("empty.lsh", "new.lsh")
        Recovery(copied=0, lost=0, notes=())
    """

    copied: int
    lost: int | None
    notes: tuple[str, ...]


def collection_paused() -> Guard[None]:
    """Pause garbage collection. Making many results would trigger full collections, which cost more than the search."""
    return Guard(_Pause())


class _Pause:
    def __init__(self) -> None:
        self._was_collecting = gc.isenabled()

    def acquire(self) -> None:
        gc.disable()

    def release(self) -> None:
        if self._was_collecting:
            gc.enable()
