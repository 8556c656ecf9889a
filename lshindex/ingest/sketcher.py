"""Turns items of every kind into sketched sets.

That takes three steps. An item is **collected**, which checks its type and copies it. Its elements or its shingles are
hashed. Then `from_hashes` drops the repeats and fills the registers. Only the first step must run on the caller's
thread.
"""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Iterator, Mapping
from typing import Any, TypeVar

import numpy as np

from lshindex import arguments
from lshindex.batches.rows import NO_ELEMENTS, NO_WEIGHTS, Sets, join_sets, without_elements
from lshindex.compiled.machine import VECTOR
from lshindex.compiled.scratch import Scratch
from lshindex.errors import InvalidTypeError
from lshindex.estimators.cardinality import Scale, reproducible
from lshindex.hashing.elements import Elements, collect, hash_elements, hash_stream, starts_of
from lshindex.hashing.tables import CACHED_ELEMENTS, drop_repeats, table_length
from lshindex.hashing.weights import (
    Weighted,
    bucket_count,
    checked,
    collect_unweighted,
    collect_weighted,
    sort_weighted,
    total_weights,
)
from lshindex.ingest import columns, shingles, texts, unicode
from lshindex.settings import BASE, Settings, Shingler
from lshindex.sketches import SetSketch, weighted_insert
from lshindex.sketches.draws import Shape
from lshindex.sketches.setsketch_insert import insert_sets, space_length
from lshindex.source import TextCounts

_buckets = Scratch(np.int64)
_weighted_space = Scratch(np.float64)


MOST_BYTES = 1 << 14
"""The longest text for `OneText`. A longer one takes so long to sketch that allocating arrays does not matter."""


Result = TypeVar("Result")

_HIGHEST_LEVEL = 0xFFFF
"""An index's registers are uint16."""

_table = Scratch(np.uint64)
_space = Scratch(np.int64)


CollectedItem = str | Elements | Weighted | Sets
"""An item that no caller can change any more. It is `Sets` if it came as a sketch or as a sparse row."""


class Collected(list[CollectedItem]):
    """Items that `Sketcher.collect` has returned."""


class Sketcher:
    """Sketches items under one index's settings. It is thread-safe.

    If it `lends`, the elements of a chunk of texts are not copied, and are valid only until that thread's next call.
    Such a sketcher must not be given a chunk that mixes texts with other items.
    """

    def __init__(self, settings: Settings, *, lends: bool = False) -> None:
        self.settings, self._lends = settings, lends
        self.shingler = Shingler.parse(settings.shingles)
        self.shape = Shape(BASE, settings.rate, _HIGHEST_LEVEL, arguments.seed_bits(settings.seed))
        self._space_length = space_length(settings.registers)
        self._idle: list[OneText] = []

    def collect(self, item: Any) -> CollectedItem:
        """Check an item's type, and copy what its owner could change."""
        if isinstance(item, str):
            return item
        if isinstance(item, SetSketch):
            return self._adopt(item)
        if self.settings.weighted and isinstance(item, Mapping) and not columns.is_sparse(item):
            return collect_weighted(item)
        if columns.is_sparse(item):
            if item.ndim == 2 and item.shape[0] != 1:
                raise InvalidTypeError(f"A matrix of {item.shape[0]} rows is a batch, not a set. Give one row.")
            return self.sketch(item.reshape(1, -1))
        return collect_unweighted(item) if self.settings.weighted else collect(item)

    def sketch_one(self, item: Any) -> Sets:
        """Sketch one item, as a batch of one."""
        if isinstance(item, str):
            return self.from_hashes(*texts.hash_string(item, self.shingler))
        item = self.collect(item)
        if isinstance(item, list | np.ndarray):
            return self.from_hashes(hash_elements(item), np.array((0, len(item))))
        return self._sketch_alike(_kind(item), [item])

    def with_sketch(self, item: Any, action: Callable[[Sets], Result]) -> Result:
        """Run an action on one item's set, which it must not keep. For a text, this is quicker than `sketch_one`."""
        if type(item) is not str or self.settings.weighted or self.shingler.name:
            return action(self.sketch_one(item))
        try:
            one_text = self._idle.pop()  # so that no other thread, and no signal's handler, can use it meanwhile
        except IndexError:
            one_text = OneText(self.settings, self.shingler, self.shape)
        result = action(one_text.sketch(item) or self.sketch_one(item))
        self._idle.append(one_text)
        return result

    def sketch(self, items: Any, counts: list[TextCounts] | None = None) -> Sets:
        """Sketch a chunk: a list of items, `Texts`, an Arrow array or a sparse matrix. `Sets` are returned unchanged.

        Statistics on the lengths of the texts are appended to `counts`.
        """
        if isinstance(items, Sets):
            return items
        if isinstance(items, texts.Texts):
            return self.from_hashes(*texts.hash_texts(items, self.shingler, counts))
        if columns.is_sparse(items):
            matrix = columns.sparse_rows(items)
            weights = checked(matrix.data, lambda i: int(matrix.indices[i])) if self.settings.weighted else None
            return self.from_hashes(
                hash_elements(matrix.indices), matrix.indptr.astype(np.int64), weights, distinct=True
            )
        if columns.is_arrow(items):
            return self._sketch_column(columns.plain(items), counts)
        if all(map(isinstance, items, itertools.repeat(str))):
            return self._sketch_alike(str, items, counts)
        collected = items if isinstance(items, Collected) else map(self.collect, items)
        groups = itertools.groupby(collected, _kind)
        return join_sets([self._sketch_alike(kind, list(group), counts) for kind, group in groups])

    def _sketch_column(self, array: Any, counts: list[TextCounts] | None) -> Sets:
        """Sketch an Arrow array of texts, of lists or of maps."""
        if columns.holds_text(array):
            return self.sketch(texts.from_starts(*columns.packed_strings(array)), counts)
        values, starts = columns.list_values(array)
        if not columns.holds_entries(values):
            return self.from_hashes(columns.hash_values(values), starts)
        if not self.settings.weighted:
            raise InvalidTypeError("A column of maps has weights, which would be lost here. Use weighted=True.")
        elements, weights = values.flatten()
        weights = checked(weights.to_numpy(zero_copy_only=False), lambda i: elements[i].as_py())
        return self.from_hashes(columns.hash_values(elements), starts, weights)

    def _sketch_alike(self, kind: object, items: list[Any], counts: list[TextCounts] | None = None) -> Sets:
        """Sketch collected items of one kind."""
        if kind is str:
            return self.sketch(texts.from_strings(items), counts)
        if kind is Sets:
            return join_sets(items)
        weights = None
        if isinstance(items[0], Weighted):
            items, weights = [item.elements for item in items], np.concatenate([item.weights for item in items])
        joined = list(itertools.chain.from_iterable(items)) if isinstance(items[0], list) else np.concatenate(items)
        return self.from_hashes(hash_elements(joined), starts_of(items), weights)

    def from_hashes(
        self, hashes: np.ndarray, starts: np.ndarray, weights: np.ndarray | None = None, distinct: bool = False
    ) -> Sets:
        """Sketch sets of hashes, which may repeat unless they are `distinct`. The first two arrays are overwritten.

        On a weighted index, an element without a weight has 1.
        """
        count, m = len(starts) - 1, self.settings.registers
        if self.settings.weighted:
            sets = _sorted_by_hash(hashes, np.ones(len(hashes)) if weights is None else weights, starts, m)
            self._fill_weighted_registers(sets, fixed=False)
            return sets if self.settings.exact else without_elements(sets)
        registers, sizes, fingerprints = np.empty((count, m), np.uint16), np.empty(count), np.empty(count, np.uint64)
        # All small sets use the same table length, so a small batch can skip finding its longest set.
        longest = len(hashes) if len(hashes) < CACHED_ELEMENTS else int(np.diff(starts).max())
        table = NO_ELEMENTS if distinct else _table.get(table_length(longest))
        drop_repeats(hashes, starts, sizes, fingerprints, table)
        self._fill_registers(hashes, starts, registers)
        if self.settings.exact:
            elements = hashes[: starts[-1]]
            return Sets(
                registers, sizes, fingerprints, starts, elements if self._lends else elements.copy(), NO_WEIGHTS
            )
        return Sets(registers, sizes, fingerprints, np.zeros(count + 1, np.int64), NO_ELEMENTS, NO_WEIGHTS)

    def _fill_registers(self, hashes: np.ndarray, starts: np.ndarray, registers: np.ndarray) -> None:
        insert_sets(hashes, starts, self.shape, registers, _space.get(self._space_length))

    def _fill_weighted_registers(self, sets: Sets, fixed: bool) -> None:
        space = _weighted_space.get(weighted_insert.space_length(self.settings.registers))
        weighted_insert.insert_weighted_sets(
            sets.elements, sets.weights, sets.starts, self.shape, sets.registers, space, fixed
        )

    def with_fixed_registers(self, sets: Sets) -> Sets:
        """Sketch sets by their weights, where an element has the same weight in every set that will be compared."""
        sets = sets._replace(registers=np.empty((len(sets.sizes), self.settings.registers), np.uint16))
        self._fill_weighted_registers(sets, fixed=True)
        return sets

    def again(self, stored: Sets) -> Sets:
        """Compute exact sets from only their elements and weights, to compare them with what is stored."""
        sets = self.from_hashes(stored.elements.copy(), stored.starts.copy(), stored.weights)
        if not self.settings.idf:
            return sets
        return with_idf_weights(
            stored._replace(registers=sets.registers, fingerprints=sets.fingerprints), stored.weights
        )

    def _adopt(self, sketch: SetSketch) -> Sets:
        """Use a caller's own sketch as a set, if the index needs only its registers."""
        if self.settings.exact or self.settings.weighted:
            needs = "weights" if self.settings.weighted else "elements, to verify scores"
            raise InvalidTypeError(
                f"A SetSketch cannot be used here, since it lacks the set's {needs}. "
                "Give the set itself, or use exact=False and weighted=False."
            )
        ours = {"registers": self.settings.registers, "base": BASE, "variant": 2, "seed": self.settings.seed}
        arguments.require_same(ours, sketch.settings, "the index", "the sketch")
        return self.estimated(sketch.values)

    def estimated(self, registers: np.ndarray) -> Sets:
        """Return a set of which only the registers are known. Its size is estimated from them."""
        size = reproducible(registers, Scale(self.shape.base, self.shape.rate, self.shape.top))
        no_fingerprint = np.zeros(1, np.uint64)
        return Sets(registers[None], np.array([size]), no_fingerprint, np.zeros(2, np.int64), NO_ELEMENTS, NO_WEIGHTS)

    def sketch_stream(self, item: Any) -> Sets:
        """Sketch one item as `sketch_one` does, but read an iterator or a range a part at a time."""
        if not isinstance(item, Iterator | range):
            return self.sketch_one(item)
        parts = (self.from_hashes(hashes, np.array([0, len(hashes)])) for hashes in hash_stream(item))
        sets = [self.sketch_one(())]
        for part in parts:
            sets.append(part)
            # Joining only parts of like size keeps the work near linear on an exact index.
            while len(sets) > 1 and len(sets[-2].elements) <= 2 * len(sets[-1].elements):
                sets[-2:] = [self.union(*sets[-2:])]
        return functools.reduce(self.union, reversed(sets))

    def union(self, left: Sets, right: Sets) -> Sets:
        if left.sizes[0] == 0 or right.sizes[0] == 0:
            return left if left.sizes[0] else right
        if not self.settings.exact:
            return self.estimated(np.maximum(left.registers[0], right.registers[0]))
        hashes = np.concatenate([left.elements, right.elements])
        return self.from_hashes(hashes, np.array([0, len(hashes)]), np.concatenate([left.weights, right.weights]))


class Hasher(Sketcher):
    """Keeps each item's distinct hashes, to be sketched later. Its sets have one register, which is 0."""

    def __init__(self, settings: Settings) -> None:
        super().__init__(dataclasses.replace(settings, registers=1, exact=True, weighted=False, idf=False))

    def _fill_registers(self, hashes: np.ndarray, starts: np.ndarray, registers: np.ndarray) -> None:
        registers.fill(0)


def with_idf_weights(sets: Sets, weights: np.ndarray) -> Sets:
    """Give sets of distinct hashes their IDF weights, one for each element.

    The sets keep their registers and fingerprints, which ignore the weights. An element has the same weight in every
    set, so equal sets still have equal fingerprints.
    """
    _, sizes, _, starts, elements, weights = _sorted_by_hash(sets.elements, weights, sets.starts.copy(), 0)
    return Sets(sets.registers, sizes, sets.fingerprints, starts, elements, weights)


def _kind(item: CollectedItem) -> object:
    """Return an item's kind. Items of one kind can be concatenated and hashed in one call."""
    if isinstance(item, Weighted):
        return Weighted, _kind(item.elements)
    return item.dtype.char if isinstance(item, np.ndarray) else str if isinstance(item, str) else type(item)


def _sorted_by_hash(hashes: np.ndarray, weights: np.ndarray, starts: np.ndarray, m: int) -> Sets:
    """Make weighted sets, whose m registers are unset. A repeat has its larger weight. `starts` is overwritten."""
    count = len(starts) - 1
    longest = len(hashes) if count == 1 else int(np.diff(starts).max(initial=0))  # `diff` costs a query 7 µs
    elements, kept = np.empty(len(hashes), np.uint64), np.empty(len(hashes), np.float64)
    sort_weighted(hashes, weights, starts, elements, kept, _buckets.get(bucket_count(longest)))
    sets = Sets(
        np.empty((count, m), np.uint16),
        np.empty(count, np.float64),
        np.empty(count, np.uint64),
        starts,
        elements[: starts[-1]],
        kept[: starts[-1]],
    )
    total_weights(elements, kept, starts, sets.sizes, sets.fingerprints)
    return sets


class OneText:
    """Reusable arrays for sketching one unweighted query text of up to `MOST_BYTES`.

    A batch allocates new arrays. For a single text, that would take longer than the sketching itself.
    """

    def __init__(self, settings: Settings, shingler: Shingler, shape: Shape) -> None:
        self._shingler = shingler
        characters, width, symbols = shingler.characters, shingler.width, shingler.symbols
        most_hashes = shingles.most_units(MOST_BYTES, characters, symbols) + 1
        hashes, starts = np.empty(most_hashes, np.uint64), np.zeros(2, np.int64)
        registers = np.empty((1, settings.registers), np.uint16)
        sets = Sets(registers, np.empty(1), np.empty(1, np.uint64), starts, hashes, np.zeros(0))
        self._sets = sets if settings.exact else without_elements(sets)

        self._text = texts.Texts(np.zeros(MOST_BYTES + VECTOR, np.uint8), np.zeros((1, 2), np.int64))
        self._bytes, self._span = self._text.data.data, self._text.spans[0].data
        properties, traits = unicode.table().properties, unicode.traits() if symbols else None
        space = np.empty(shingles.space_length(MOST_BYTES, characters, symbols), np.uint8)
        self._shingling = (characters, width, properties, traits, space, hashes, starts)
        self._counting = (hashes, starts, sets.sizes, sets.fingerprints, np.empty(table_length(most_hashes), np.uint64))
        insert_space = np.empty(space_length(settings.registers), np.int64)
        self._inserting = (hashes, starts, shape, registers, insert_space)

    def sketch(self, text: str) -> Sets | None:
        """Return the text's set, which is valid until the next call.

        None if the text is too long, before or after folding.
        """
        if len(text) > MOST_BYTES or (length := len(data := text.encode("utf-8", "surrogatepass"))) > MOST_BYTES:
            return None
        self._bytes[:length], self._span[0], self._span[1] = data, 0, length
        folded = self._text
        if length > len(text):  # ASCII is folded as it is split
            folded, length = texts.prepared(folded, self._shingler)
            if length > MOST_BYTES:
                return None
        shingles.hash_shingles(folded.data, folded.spans, *self._shingling)
        drop_repeats(*self._counting)
        insert_sets(*self._inserting)
        return self._sets
