"""Reading the texts of both sides into one sequence of words."""

import contextlib
import functools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from lshindex.batches import ragged
from lshindex.batches.keys import Keys, encode_keys, hash_keys, join_keys
from lshindex.batches.rows import NO_ELEMENTS
from lshindex.batches.spill import Spill
from lshindex.compiled.jit import kernel
from lshindex.compiled.types import Array, Out
from lshindex.hashing.elements import SLACK
from lshindex.hashing.tables import clear_table, find_slot, table_length
from lshindex.index import same_fields
from lshindex.index.sources import refuse_repeats
from lshindex.ingest.pipeline import read_texts
from lshindex.ingest.texts import Texts, decoded, from_starts
from lshindex.ingest.words import INSIDE, Words, lengths_before, locate_words, unit_edges
from lshindex.progress import Display
from lshindex.source import Chunk, Source

STARTS_SENTENCE, STARTS_BOILERPLATE, IN_BOILERPLATE = 1, 2, 4
"""A word's flags. `candidates.py` sets the last two."""
_USUAL_COUNTS = np.array([0, 100, 25, 6, 1, 0], np.uint16)
"""By its bytes, how often a word is assumed to occur in a text, on top of its count. In every language, short words
are the common ones, though a short text cannot show that. Each byte makes a word about four times as rare."""
_MOST_COUNTED = 0xFF00


class Corpus(NamedTuple):
    """The words of every record: those of the first side, and then those of the second."""

    starts: Array[np.int64]
    """Where each record's words start, and where the last one's end."""
    hashes: Array[np.uint64]
    before: Array[np.int64]
    """The total length of the words before each word, and then of them all."""
    counts: Array[np.uint16]
    """How often each word occurs in its own text, plus its entry in `_USUAL_COUNTS`."""
    flags: Array[np.uint8]
    group_ids: Array[np.uint64]
    """Each record's group id under `same` (see `index/same_fields.py`). Without `same`, all are equal."""
    second: int
    """The number of the second side's first record, or -1 if there is only one side."""


class Contents(NamedTuple):
    """What turns a position in a `Corpus` into a result."""

    keys: Keys
    texts: Texts
    bounds: np.ndarray
    """The offsets of each word's start and end in its text."""

    def text(self, record: int) -> str:
        return decoded(Texts(self.texts.data, self.texts.spans[record : record + 1]))[0]

    def offsets(self, boxes: np.ndarray) -> np.ndarray:
        """Convert rows of word positions, each a start and a stop in one text and then in another, to offsets."""
        return self.bounds[boxes - (0, 1, 0, 1), (0, 1, 0, 1)].astype(np.int64)

    def quotes(self, records: np.ndarray, offsets: np.ndarray) -> list[str]:
        """Return a part of each of some records. Each text is decoded once."""
        quotes, text = [""] * len(records), functools.lru_cache(maxsize=1)(self.text)
        for row in np.argsort(records, kind="stable").tolist():
            quotes[row] = text(int(records[row]))[offsets[row, 0] : offsets[row, 1]]
        return quotes


class _Batch(NamedTuple):
    keys: Keys
    text_starts: np.ndarray
    word_starts: np.ndarray
    group_ids: np.ndarray
    tally: dict[str, same_fields.TextTally]
    columns: tuple[np.ndarray, ...]
    """The texts' bytes, and the words' hashes, counts, flags and bounds."""


class CorpusBuilder(contextlib.ExitStack):
    """Gathers the records of one or two sources. Large arrays go to temporary files."""

    def __init__(self, same: Sequence[str], workers: int, display: Display) -> None:
        super().__init__()
        self._same, self._workers, self._display = same, workers, display
        kinds = np.uint8, np.uint64, np.uint16, np.uint8, np.int32
        self._columns = [self.enter_context(contextlib.closing(Spill(kind))) for kind in kinds]
        self._batches: list[_Batch] = []
        self.records: list[int] = []
        self.words: list[int] = []
        """The number of records, and of words, on each side so far."""

    def read(self, source: Source) -> None:
        """Add a side. Raise an error if one of its keys is repeated."""
        source.request_fields(self._same, same_fields.OPTION)
        own = []
        with source.watched(self._display) as advance:
            with read_texts(source, self._split, self._workers, advance) as batches:
                for batch in batches:
                    for spill, column in zip(self._columns, batch.columns, strict=True):
                        spill.append(column)
                    own.append(batch._replace(columns=()))
            keys = join_keys([encode_keys([]), *(batch.keys for batch in own)])
            refuse_repeats(source.locate, keys, [hash_keys(keys)])
        self._batches += own
        self.records.append(len(keys.starts) - 1)
        self.words.append(sum(int(batch.word_starts[-1]) for batch in own))

    def texts(self) -> Iterator[Texts]:
        """Yield copies of the texts that have been read so far, a batch at a time."""
        offset = 0
        for batch in self._batches:
            data = self._columns[0].read([offset], [offset + batch.text_starts[-1]])
            yield from_starts(np.append(data, np.frombuffer(SLACK, np.uint8)), batch.text_starts)
            offset += batch.text_starts[-1]

    def _split(self, chunk: Chunk) -> _Batch:
        keys, texts, fields = chunk
        located = locate_words(texts)
        words, (text_starts, data) = located.words, ragged.pack(texts.data, *texts.spans.T)
        counts, slots = np.empty(len(words.hashes), np.uint16), table_length(int(np.diff(words.starts).max(initial=0)))
        _count_words(words, np.empty(slots, np.uint64), np.empty(slots, np.int64), counts)
        counts += _USUAL_COUNTS.take(located.sizes, mode="clip")
        flags = (unit_edges(located, "sentence")[:, 0] != INSIDE) * np.uint8(STARTS_SENTENCE)
        group_ids = same_fields.group_ids_in(fields, self._same, len(texts.spans))
        tally = same_fields.tally_texts(fields, self._same)
        return _Batch(
            keys,
            text_starts,
            words.starts,
            group_ids,
            tally,
            (data, words.hashes, counts, flags, located.bounds.ravel()),
        )

    def finish(self) -> tuple[Corpus, Contents]:
        data, hashes, counts, flags, bounds = (spill.finish() for spill in self._columns)
        group_ids = np.concatenate([NO_ELEMENTS, *(batch.group_ids for batch in self._batches)])
        same_fields.note_unknown(group_ids, self._same)
        same_fields.note_lookalikes([batch.tally for batch in self._batches])
        starts = ragged.join_starts([batch.word_starts for batch in self._batches])
        second = self.records[0] if len(self.records) > 1 else -1
        keys = join_keys([encode_keys([]), *(batch.keys for batch in self._batches)])
        texts = from_starts(data, ragged.join_starts([batch.text_starts for batch in self._batches]))
        corpus = Corpus(starts, hashes, lengths_before(hashes), counts, flags, group_ids, second)
        return corpus, Contents(keys, texts, bounds.reshape(-1, 2))


@kernel
def _count_words(
    words: Words, table: Out[Array[np.uint64]], tallies: Out[Array[np.int64]], counts: Out[Array[np.uint16]]
) -> None:
    for row in range(len(words.starts) - 1):
        first, stop = words.starts[row], words.starts[row + 1]
        mask = clear_table(table, stop - first)
        for i in range(first, stop):
            key = words.hashes[i] >> np.uint64(2)  # without the length, which would leave most slots unused
            slot = find_slot(table, mask, key)
            table[slot], tallies[slot] = key, tallies[slot] + 1 if table[slot] else 1
        for i in range(first, stop):
            counts[i] = min(tallies[find_slot(table, mask, words.hashes[i] >> np.uint64(2))], _MOST_COUNTED)
