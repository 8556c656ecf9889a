"""An index as the second side of `passages`. Its posting lists say which records to read, and a field has their texts.

A shingle's list is followed a little beyond `max_copies` records. So a shingle that is boilerplate in the index is
boilerplate among the records that were read, too.
"""

import functools
from collections.abc import Callable, Iterable, Iterator, Sequence

import numpy as np

from lshindex.batches.keys import Keys, decode_keys
from lshindex.batches.rows import Rows
from lshindex.batches.values import FieldValues, Kind, absent_values
from lshindex.compiled.jit import kernel
from lshindex.compiled.types import Array, Out
from lshindex.errors import InvalidValueError, brief
from lshindex.files.fields import listed
from lshindex.index import same_fields
from lshindex.ingest.texts import from_starts, hash_texts
from lshindex.jobs.passages.candidates import is_small
from lshindex.jobs.passages.corpus import CorpusBuilder
from lshindex.messages import Message, Option
from lshindex.search.tables import lookup
from lshindex.search.tables.layout import TableView
from lshindex.search.views import SegmentView, live_row
from lshindex.settings import Shingler
from lshindex.source import STORED, Chunk, Source
from lshindex.store.environment import Environment
from lshindex.store.snapshot import Snapshot

_REBUILD = Message(
    "Add the records to a new index with `exact=True` and {}, or give the file that they came from.",
    Option("fields", "text"),
)


def require_searchable(store: Environment, field: str | None, min_words: int, same: Sequence[str]) -> None:
    """Refuse an index in which a passage of `min_words` could not be found, or whose texts are not in `field`."""
    shingler = Shingler.parse(store.settings.shingles)
    rows, known = store.read(lambda snapshot: (snapshot.live_rows, snapshot.manifest.field_kinds))
    texts = sorted(name for name, kinds in known.items() if Kind.TEXT in kinds)
    if not store.settings.exact or shingler.characters:
        held = "the shingles for names, not runs of words" if shingler.name else "shingles of characters, not of words"
        held = held if store.settings.exact else "sketches alone"
        raise InvalidValueError(f"{store.name} holds {held}, so it cannot be searched for passages. " + _REBUILD)
    if rows and field not in texts:
        which = "" if field is None else f' in "{field}"'
        cure = Message("Name the field with `stored=`: it has texts in {}.", listed(texts)) if texts else _REBUILD
        cause = f"stores none{which}" if field is not None or not texts else "may store them in any field"
        raise InvalidValueError(f"Passages are found in texts, and {store.name} {cause}. " + cure)
    if shingler.width > min_words:
        raise InvalidValueError(
            Message(
                "{} has shingles of {} words, so it cannot find a shorter passage. Raise `min_words=` to {}.",
                store.name,
                shingler.width,
                shingler.width,
            )
        )
    same_fields.require_stored(store, same)


class StoredTexts(Source):
    """The stored records to compare with the first side, which `builder` has read. They come from one snapshot."""

    def __init__(
        self, store: Environment, field: str, same: Sequence[str], builder: CorpusBuilder, max_copies: int
    ) -> None:
        self._name, self._field, shingler = store.name, field, Shingler.parse(store.settings.shingles)

        def read(snapshot: Snapshot) -> tuple[int, bool, list[tuple[Keys, FieldValues]]]:
            records, names = [*builder.records, snapshot.live_rows], [field, *same]
            shingles = snapshot.segments["element_count"].sum() * snapshot.live_rows / max(snapshot.rows, 1)
            if takes_all := is_small(records, [*builder.words, shingles]):  # a text has more words than shingles
                parts: Iterable[Rows] = snapshot.live_parts(names)
            else:
                stored = snapshot.searchable
                wanted = np.zeros(stored.places, bool)
                most = 2 * min(max_copies, stored.places) + 2  # leaves room for a table's false positives
                for texts in builder.texts():
                    elements = np.unique(hash_texts(texts, shingler)[0])
                    _mark_holders(stored.segments, stored.lists, elements, most, wanted)
                chosen = snapshot.by_segment(np.flatnonzero(wanted))
                parts = (part for at, _, rows in chosen for part in snapshot.parts[at][1].parts(rows, names))
            return snapshot.live_rows, takes_all, [(part.keys, part.fields) for part in parts]

        self.stored_count, self.is_whole, self._parts = store.read(read)

    def request_fields(self, names: Sequence[str], option: Option = STORED) -> None:
        pass  # they have been read already

    def scan(self) -> Iterator[Callable[[], Chunk]]:
        return (functools.partial(self._chunk, *part) for part in self._parts)

    def _chunk(self, keys: Keys, fields: FieldValues) -> Chunk:
        values = fields.get(self._field) or absent_values(len(keys.starts) - 1)
        # A text that is only a number may be stored as one. It has no passage, and counts as empty.
        for row in np.flatnonzero(values.kinds <= Kind.NULL):
            raise InvalidValueError(
                f'The record {brief(decode_keys(keys)[row])} of {self._name} has no text in "{self._field}". '
                + Message("Add it again with {}.", Option("fields", self._field))
            )
        return Chunk(keys, from_starts(values.data, values.starts), fields)


@kernel
def _mark_holders(
    segments: Array[SegmentView],
    tables: Array[TableView],
    elements: Array[np.uint64],
    most: int,
    wanted: Out[Array[np.bool_]],
) -> None:
    """Mark the places of up to `most` live rows in each element's posting lists."""
    s = 0
    for element in elements:
        taken = 0
        for t in range(len(tables)):
            table = tables[t]
            if lookup.serves(table, element) and lookup.may_hold(table, element, lookup.ALL_BITS):
                found = lookup.find(table, element, lookup.ALL_BITS, 0)
                for position in range(found.length):
                    if taken == most:
                        break
                    entry = lookup.entry_at(table, found.address, position)
                    s, row = live_row(segments, lookup.place_in(table, entry), s)
                    if lookup.matches(found, entry) and row >= 0:
                        wanted[lookup.place_in(table, entry)], taken = True, taken + 1
