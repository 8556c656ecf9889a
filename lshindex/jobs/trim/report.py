"""The report of `trim`."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from lshindex.files.results import rows_of
from lshindex.jobs.report.page import compared_fields, input_names, template
from lshindex.jobs.sides import Side
from lshindex.jobs.trim.result import TrimOptions, TrimResult, rows_in, table_of
from lshindex.results import Cut

_SHOWN_PASSAGES = 30
_CONTEXT = 240
"""The characters that are shown before and after a passage: about three lines."""
_PASSAGE_ENDS = 700
"""The characters that are shown at each end of a long passage."""


class InContext(NamedTuple):
    before: str
    head: str
    omitted: int
    """The number of characters that are left out between `head` and `tail`."""
    tail: str
    after: str


class Repeated(NamedTuple):
    """The cuts whose text is kept in one place, and the first of them."""

    places: int
    words: int
    cut: Cut
    cut_text: InContext
    kept_text: InContext


def render(result: TrimResult, sides: Sequence[Side], options: TrimOptions, seconds: float) -> bytes:
    """Make the page. `sides` are those of `against`, and then the input. The texts that it shows are read again."""
    rows, kept_sides = rows_in(result)
    _, firsts, which, places = np.unique(rows["first"], return_index=True, return_inverse=True, return_counts=True)
    words = np.bincount(which, rows["words"]).astype(np.int64)
    top = np.lexsort((-words, -places))[:_SHOWN_PASSAGES]
    cuts, owners = list(map(Cut._make, rows_of(table_of(result, firsts[top])))), kept_sides[firsts[top]] % len(sides)
    wanted = [{cut.kept for cut, owner in zip(cuts, owners, strict=True) if owner == at} for at in range(len(sides))]
    wanted[-1].update(cut.key for cut in cuts)
    texts = [side.contents(keys) if keys else {} for side, keys in zip(sides, wanted, strict=True)]
    repeated = [
        Repeated(
            int(places[number]),
            int(words[number]),
            cut,
            _in_context(texts[-1][cut.key], cut.start, cut.end),
            _in_context(texts[owner][cut.kept], cut.kept_start, cut.kept_start),
        )
        for number, cut, owner in zip(top, cuts, owners, strict=True)
    ]
    page = template("trim/report.html").render(
        names=input_names(sides[-1]),
        against=[name for side in sides[:-1] for name in input_names(side)],
        fields=compared_fields(sides[-1]),
        options=options,
        result=result,
        places=len(rows),
        characters=int((rows["end"] - rows["start"]).sum()),
        trimmed=len(np.unique(rows["record"])),
        empty=int((~result.mask).sum()),
        skipped=sides[-1].skipped,
        seconds=seconds,
        passages=len(places),
        repeated=repeated,
    )
    return page.encode()


def _in_context(text: str, start: int, end: int) -> InContext:
    """Show a passage. If it is empty, show as much after it as a passage would take."""
    before = "… " * (start > _CONTEXT) + text[max(start - _CONTEXT, 0) : start]
    stop = end + (_CONTEXT if end > start else _PASSAGE_ENDS)
    after = text[end:stop] + " …" * (stop < len(text))
    if end - start <= 3 * _PASSAGE_ENDS:
        return InContext(before, text[start:end], 0, "", after)
    head, tail = text[start : start + _PASSAGE_ENDS], text[end - _PASSAGE_ENDS : end]
    return InContext(before, head, end - start - 2 * _PASSAGE_ENDS, tail, after)
