"""The three passes over a shard's texts. The package's docstring says what each is for.

A record's item may be several fields. Each is a **piece**, as in `files/edits.py`, and is split into words alone.
"""

import contextlib
import itertools
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import NamedTuple, TypeVar

import numpy as np

from lshindex.batches import ragged
from lshindex.batches.keys import Keys
from lshindex.batches.spill import Spill, key_columns
from lshindex.compiled.types import record_type
from lshindex.errors import InvalidValueError
from lshindex.files.dataset import Dataset
from lshindex.ingest.pipeline import as_texts, read_texts
from lshindex.ingest.texts import Texts
from lshindex.ingest.words import INSIDE, Located, lengths_before, locate_words, split_words, unit_edges, windows_of
from lshindex.jobs.trim.repeats import SHARD_BITS, take_rows
from lshindex.progress import Advance
from lshindex.source import SEPARATOR, Chunk, Separated, Source
from lshindex.threads import in_order

Result = TypeVar("Result")


class CutRow:
    """A cut. Records are numbered within their shards, and offsets are those of the joined pieces."""

    record: int
    start: int
    end: int
    piece: int
    piece_start: int
    """The number of its piece in the record, and the offset of that piece."""
    words: int
    first: int
    """The position at which its first window first occurs. The third pass turns that into the next two."""
    kept_record: int
    kept_start: int


CUT_ROW = record_type(CutRow)


class Outline(NamedTuple):
    """What the first pass remembers of a shard."""

    number: int
    keys: Keys
    word_starts: np.ndarray
    """The number of each record's first word, and the number of words."""
    chunk_starts: np.ndarray
    """The number of each chunk's first record, and the number of records."""
    sizes: np.ndarray
    """The bytes of each record's text, by which a later pass notices that the input has changed."""

    def chunks_of(self, positions: np.ndarray) -> np.ndarray:
        words = positions - (self.number << SHARD_BITS)
        return np.searchsorted(self.word_starts[self.chunk_starts], words, "right") - 1


def changed_input() -> InvalidValueError:
    return InvalidValueError("An input changed after it was first read. Run again once it is complete.")


def sizes_of(texts: Texts) -> np.ndarray:
    return np.diff(texts.spans).ravel().astype(np.int32)


def _separating(source: Source) -> contextlib.AbstractContextManager[None]:
    return source.separating() if isinstance(source, Dataset) else contextlib.nullcontext()


class _Pieces(NamedTuple):
    texts: Texts
    firsts: np.ndarray
    """The number of each record's first piece, and the number of pieces."""


def _pieces_of(texts: Texts, is_separated: bool) -> _Pieces:
    if not is_separated:
        return _Pieces(texts, np.arange(len(texts.spans) + 1))
    starts, data = ragged.pack(texts.data, *texts.spans.T)
    separators = np.flatnonzero(data == ord(SEPARATOR))
    begins, ends = np.sort(np.append(starts[:-1], separators + 1)), np.sort(np.append(separators, starts[1:]))
    firsts = np.arange(len(starts)) + np.searchsorted(separators, starts)
    return _Pieces(Texts(data, np.column_stack([begins, ends])), firsts)


# The first pass


def hash_windows(
    source: Source, number: int, length: int, workers: int, advance: Advance, collect: Callable[[np.ndarray], None]
) -> Outline:
    """Give `collect` the entries of all the windows of some length, in order, a chunk at a time."""

    def work(chunk: Chunk) -> tuple[Keys, np.ndarray, np.ndarray, np.ndarray]:
        texts, is_separated = as_texts(chunk.items), isinstance(chunk.items, Separated)
        own_sizes, pieces = sizes_of(texts), _pieces_of(texts, is_separated)
        words = split_words(pieces.texts)
        hashes = np.empty(len(words.hashes), np.uint64)
        windows_of(words, length, hashes)
        whole = np.flatnonzero(hashes != 0)
        return (
            chunk.keys,
            own_sizes,
            words.starts[pieces.firsts],
            np.column_stack([hashes.view(np.int64)[whole], whole]),
        )

    total, chunk_starts = 0, [0]
    with (
        contextlib.closing(key_columns()) as keys,
        contextlib.closing(Spill(np.int64)) as word_starts,
        contextlib.closing(Spill(np.int32)) as sizes,
        _separating(source),
        read_texts(source, work, workers, advance) as chunks,
    ):
        for own_keys, own_sizes, starts, entries in chunks:
            entries[:, 1] += (number << SHARD_BITS) + total
            collect(entries)
            keys.append(*own_keys)
            word_starts.append(starts[:-1] + total)
            total += int(starts[-1])
            chunk_starts.append(len(keys))
            sizes.append(own_sizes)
        word_starts.append(np.array([total]))
        return Outline(number, Keys(*keys.finish()), word_starts.finish(), np.array(chunk_starts), sizes.finish())


# The later passes


class _Reread(NamedTuple):
    """The pieces of the records that hold some words."""

    located: Located
    words: np.ndarray
    """The positions of those words in `located`."""
    records: np.ndarray
    numbers: np.ndarray
    offsets: np.ndarray
    """For each piece: its record, its number in that record, and the offset at which it starts there."""

    def pieces_of(self, words: np.ndarray) -> np.ndarray:
        return np.searchsorted(self.located.words.starts, words, "right") - 1


def _reread(outline: Outline, chunk: int, load: Callable[[], Chunk], positions: np.ndarray) -> _Reread:
    items = load().items
    texts, is_separated = as_texts(items), isinstance(items, Separated)
    first, stop = outline.chunk_starts[chunk : chunk + 2]
    if not np.array_equal(sizes_of(texts), outline.sizes[first:stop]):
        raise changed_input()
    starts, words = outline.word_starts[first : stop + 1], positions - (outline.number << SHARD_BITS)
    wanted = np.diff(np.searchsorted(words, starts))  # how many of the words each record holds
    records = np.flatnonzero(wanted)
    pieces = _pieces_of(Texts(texts.data, texts.spans[records]), is_separated)
    located, counts = locate_words(pieces.texts), np.diff(pieces.firsts)
    own_starts = located.words.starts[pieces.firsts]
    if not np.array_equal(np.diff(own_starts), np.diff(starts)[records]):
        raise changed_input()
    firsts = pieces.firsts[:-1].repeat(counts)
    numbers = np.arange(len(firsts)) - firsts
    offsets = located.code_starts[:-1] - located.code_starts[firsts] + numbers  # a separator is one character
    words += (own_starts[:-1] - starts[records]).repeat(wanted[records])
    return _Reread(located, words, (first + records).repeat(counts), numbers, offsets)


def _each_reread(
    source: Source,
    outline: Outline,
    groups: Iterable[np.ndarray],
    work: Callable[[_Reread, np.ndarray], Result],
    workers: int,
) -> Iterator[Result]:
    """Read the chunks that some rows refer to, and yield what `work` makes of each chunk and its rows.

    A row starts with a position. The groups of rows are in the order of their chunks, and share none.
    """

    def tasks() -> Iterator[tuple[int, Callable[[], Chunk], np.ndarray]]:
        loads, done = source.rescan(), 0
        for rows in groups:
            chunks = outline.chunks_of(rows[:, 0])
            order, starts = ragged.sort_by_bucket(chunks - done, int(chunks.max(initial=done)) - done + 1)
            for chunk in (np.flatnonzero(np.diff(starts)) + (first := done)).tolist():
                load, done = next(itertools.islice(loads, chunk - done, None), None), chunk + 1
                if load is None:
                    raise changed_input()
                yield chunk, load, take_rows(rows, order[starts[chunk - first] : starts[chunk - first + 1]])

    def run(task: tuple[int, Callable[[], Chunk], np.ndarray]) -> Result:
        chunk, load, rows = task
        rows = take_rows(rows, np.argsort(rows[:, 0]))
        return work(_reread(outline, chunk, load, rows[:, 0]), rows)

    with _separating(source), in_order(run, tasks(), workers) as results:
        yield from results


def find_cuts(
    source: Source, outline: Outline, repeats: Iterable[np.ndarray], length: int, unit: str, workers: int
) -> Iterator[np.ndarray]:
    """Yield the `CutRow`s of a shard, in order. `repeats` are groups of rows, as for `_each_reread`."""
    return _each_reread(source, outline, repeats, partial(_cuts_in, length, unit), workers)


def _cuts_in(length: int, unit: str, reread: _Reread, repeats: np.ndarray) -> np.ndarray:
    """Join the windows that overlap or touch into ranges of words, and shrink each range to whole units."""
    starts, before = reread.words, lengths_before(reread.located.words.hashes)
    stops, pieces = np.searchsorted(before, before[starts] + length), reread.pieces_of(starts)
    opens = np.flatnonzero(np.append(True, (starts[1:] > stops[:-1]) | (pieces[1:] != pieces[:-1])))
    lowest, highest, pieces = starts[opens], stops[np.append(opens[1:], len(stops)) - 1] - 1, pieces[opens]

    # A piece's first word always starts a unit, and its last word ends one.
    edges = unit_edges(reread.located, unit)
    opening, closing = (np.flatnonzero(edges[:, side] != INSIDE) for side in (0, 1))
    firsts = np.append(opening, len(edges))[np.searchsorted(opening, lowest)]
    lasts = np.append(closing, -1)[np.searchsorted(closing, highest, "right") - 1]
    firsts, lasts, pieces = (each[firsts <= lasts] for each in (firsts, lasts, pieces))

    cuts = np.zeros(len(firsts), CUT_ROW)
    cuts["record"], cuts["piece"], cuts["piece_start"] = (each[pieces] for each in reread[2:])
    cuts["start"], cuts["end"] = edges[firsts, 0] + cuts["piece_start"], edges[lasts, 1] + cuts["piece_start"]
    cuts["words"], cuts["first"] = lasts + 1 - firsts, repeats[np.searchsorted(starts, firsts, "right") - 1, 1]
    return cuts[cuts["start"] < cuts["end"]]


def find_offsets(source: Source, outline: Outline, positions: np.ndarray, workers: int) -> np.ndarray:
    """Return the record and the offset of each of some ascending positions, as a row."""

    def work(reread: _Reread, _: np.ndarray) -> np.ndarray:
        pieces = reread.pieces_of(reread.words)
        return np.column_stack(
            [reread.records[pieces], reread.offsets[pieces] + reread.located.bounds[reread.words, 0]]
        )

    return np.concatenate(
        [np.zeros((0, 2), np.int64), *_each_reread(source, outline, [positions[:, None]], work, workers)]
    )
