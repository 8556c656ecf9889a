"""The options of a `passages` job, and what it found."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from lshindex.errors import counted
from lshindex.files.results import Column, Table
from lshindex.jobs.outputs import OutputPath
from lshindex.jobs.passages.corpus import Contents, Corpus
from lshindex.jobs.passages.search import Found
from lshindex.jobs.sides import Side
from lshindex.messages import Message
from lshindex.results import Passage


@dataclasses.dataclass(frozen=True, kw_only=True)
class PassagesOptions:
    """The arguments of `lshindex.passages`, which says what each means."""

    min_words: int
    verbatim: bool
    max_copies: int
    stored: str | None
    same: tuple[str, ...]
    show: tuple[str, ...]
    quote: bool
    output: OutputPath | None
    report: OutputPath | None
    workers: int | None


class Outcome(NamedTuple):
    corpus: Corpus
    contents: Contents
    found: Found
    sides: Sequence[Side]
    counts: list[int]
    """The number of records on each side."""

    def table(self, quote: bool) -> Table:
        """Make the columns of `Passage`. With `quote`, add the two texts of each."""
        found, contents = self.found, self.contents
        offsets = contents.offsets(found.boxes)
        table = [Column.of_keys("a", contents.keys, found.a), Column.of_keys("b", contents.keys, found.b)]
        table += map(Column.of, Passage._fields[2:], [*np.ascontiguousarray(offsets.T), found.scores])
        if quote:
            table.append(Column.of("a_text", contents.quotes(found.a, offsets[:, :2])))
            table.append(Column.of("b_text", contents.quotes(found.b, offsets[:, 2:])))
        return table

    def preview(self, count: int) -> dict[str, list[str]]:
        """Quote the first few passages, as they are in `a`."""
        return {"a_text": self.contents.quotes(self.found.a[:count], self.contents.offsets(self.found.boxes[:count]))}

    def boilerplate_note(self, max_copies: int) -> str:
        return Message(
            "Passed over {} as boilerplate, which more than {} hold. To change that limit, use `max_copies=`.",
            counted(self.found.boilerplate, "shingle"),
            counted(max_copies, "record"),
        )
