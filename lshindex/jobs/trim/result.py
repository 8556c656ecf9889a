"""The options and the outcome of `trim`."""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Iterable, Iterator
from typing import TYPE_CHECKING

import numpy as np

from lshindex.batches.keys import join_keys
from lshindex.batches.ragged import join_starts, starts_from
from lshindex.errors import counted
from lshindex.files.edits import Edits, without
from lshindex.files.formats.result_values import percent
from lshindex.files.results import Column, Table, Tabular, rows_of, to_arrow
from lshindex.ingest.pipeline import as_texts
from lshindex.ingest.texts import decoded
from lshindex.jobs.outputs import OutputPath
from lshindex.jobs.trim.local import Trimmed
from lshindex.jobs.trim.passes import changed_input, sizes_of
from lshindex.jobs.trim.repeats import SHARD_BITS
from lshindex.results import Cut
from lshindex.source import Items, Source

if TYPE_CHECKING:
    import pyarrow


@dataclasses.dataclass(frozen=True, kw_only=True)
class TrimOptions:
    """The arguments of `lshindex.trim`, which says what each means."""

    min_words: int
    min_copies: int
    cut: str
    against: Items | None
    within: bool
    output: OutputPath | None
    cuts: OutputPath | None
    report: OutputPath | None
    escape_formulas: bool
    workers: int | None
    scheduler: object


class TrimResult(Tabular):
    """What `trim` cut, and the texts that are left. Only `trim` makes one.

    Examples:
        >>> import lshindex
        >>> result = lshindex.trim(["Hi.\\nSent by phone", "Sent by phone"], min_words=3)
        >>> result
        <TrimResult: cut 3 of 7 words (43%) in 1 place, from 1 record; 1 has no word left>
        >>> result.mask.tolist()
        [True, False]
    """

    mask: np.ndarray
    """A bool for each input: True if it has a word left, so that `output` holds it."""
    word_count: int
    """The number of words in the input."""
    cut_word_count: int
    """How many of them were cut."""

    def __init__(self, trimmed: Trimmed, protected: int, reopen: Callable[[], Iterable[Source]]) -> None:
        """The first `protected` shards are those of `against`. `reopen` gives the input, in one or more parts."""
        theirs, ours = trimmed.outlines[:protected], trimmed.outlines[protected:]
        self._rows, self._protected, self._reopen = trimmed.cuts, protected, reopen
        self._sizes = np.concatenate([outline.sizes for outline in ours])
        # The keys of the input come first, so that a record's number is also its row.
        self._keys = join_keys([outline.keys for outline in ours + theirs])
        self._key_starts = starts_from(np.array([len(outline.sizes) for outline in theirs], np.int64))
        words = np.diff(join_starts([outline.word_starts for outline in ours]))
        self.mask = words > np.bincount(self._rows["record"], self._rows["words"], len(words))
        self.word_count, self.cut_word_count = int(words.sum()), int(self._rows["words"].sum())

    @functools.cached_property
    def cuts(self) -> list[Cut]:
        """Each cut, in the order of the input.

        Examples:
            >>> import lshindex
            >>> lshindex.trim(["Say no more"], against=["No more."], min_words=2, cut="word").cuts
            [Cut(key=0, start=4, end=11, kept=0, kept_start=0, source='against')]
        """
        return list(map(Cut._make, rows_of(table_of(self))))

    def texts(self) -> Iterator[str]:
        """Read the input again, and yield each text without its cuts. Several fields are joined by line breaks.

        Raises:
            ValueError: The input has changed.
            OSError: A file has changed, or cannot be read.

        Examples:
            >>> import lshindex
            >>> list(lshindex.trim(["Hi.\\nSent by phone", "Bye.\\nSent by phone"], min_words=3).texts())
            ['Hi.\\nSent by phone', 'Bye.\\n']
        """
        first, records = 0, np.ascontiguousarray(self._rows["record"])
        chunks = (as_texts(load().items) for source in self._reopen() for load in source.rescan())
        for texts in chunks:
            if not np.array_equal(sizes_of(texts), self._sizes[first : first + len(texts.spans)]):
                raise changed_input()
            own = self._rows[slice(*np.searchsorted(records, [first, first + len(texts.spans)]))]
            strings = decoded(texts)
            for record, cuts in itertools.groupby(own[["record", "start", "end"]].tolist(), lambda cut: cut[0]):
                strings[record - first] = without(strings[record - first], (cut[1:] for cut in cuts))
            first += len(strings)
            yield from strings
        if first != len(self.mask):
            raise changed_input()

    def to_arrow(self) -> "pyarrow.Table":
        """Make a table of `cuts`, which has its columns even if nothing was cut.

        Returns:
            A column for each field of `Cut`. A column of keys is int64 if they all fit, and text otherwise.

        Examples:
            >>> import lshindex
            >>> lshindex.trim(["a b", "a b"], min_words=2).to_arrow().select(["key", "start", "end"]).to_pylist()
            [{'key': 1, 'start': 0, 'end': 3}]
        """
        return to_arrow(table_of(self), self._keys, (Cut._fields.index("key"), Cut._fields.index("kept")))

    def __str__(self) -> str:
        share = percent(self.cut_word_count / max(self.word_count, 1))
        records, empty = len(np.unique(self._rows["record"])), int((~self.mask).sum())
        summary = f"cut {self.cut_word_count:,} of {counted(self.word_count, 'word')} ({share})"
        summary += f" in {counted(len(self._rows), 'place')}, from {counted(records, 'record')}" if records else ""
        return summary + (f"; {empty:,} {'has' if empty == 1 else 'have'} no word left" if empty else "")

    def __repr__(self) -> str:
        return f"<TrimResult: {self}>"


def rows_in(result: TrimResult) -> tuple[np.ndarray, np.ndarray]:
    """Return the `CutRow`s, and the side that keeps each one's text: the number of a source of `against`, or -1."""
    shards = result._rows["first"] >> SHARD_BITS
    return result._rows, np.where(shards < result._protected, shards, -1)


def table_of(result: TrimResult, chosen: np.ndarray | slice = np.s_[:]) -> Table:
    rows, sides = (each[chosen] for each in rows_in(result))
    kept = rows["kept_record"] + np.where(sides < 0, 0, len(result.mask) + result._key_starts[sides])
    numbers = {name: Column.of(name, rows[name].copy()) for name in ("start", "end", "kept_start")}
    return [
        Column.of_keys("key", result._keys, rows["record"].copy()),
        numbers["start"],
        numbers["end"],
        Column.of_keys("kept", result._keys, kept),
        numbers["kept_start"],
        Column("source", ["input", "against"], (sides >= 0).astype(np.int64)),
    ]


def edits_of(result: TrimResult) -> Edits:
    rows = result._rows
    cuts = np.column_stack([rows["piece"], rows["start"] - rows["piece_start"], rows["end"] - rows["piece_start"]])
    return Edits(result.mask, rows["record"].copy(), cuts)
