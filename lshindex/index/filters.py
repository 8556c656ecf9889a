"""Applying a caller's filter to an index: checking it against what is stored, and finding the rows that pass.

A column of numbers may be stored as text, because it came from JSON or because one cell said "n/a". To filter it as
numbers, we build a **view** of it: a column in memory, in the layout of a stored one, in which each text is replaced by
the value that it parses as, its **reading**. The filter's kernels then search the view as they would the stored column.
An ambiguous text, such as 01/02/2024, has two readings. A **code** (digits after a leading 0, as in 01234) has none.

Segments never change, so each segment caches its views.
"""

import bisect
import contextlib
import functools
from collections.abc import Callable, Collection, Hashable, Iterator
from typing import Any, NamedTuple, TypeVar

import numpy as np

from lshindex.batches.values import (
    KIND_NAMES,
    Kind,
    Values,
    encode_value,
    from_python,
    from_spans,
    take_values,
    to_python,
)
from lshindex.errors import brief, counted
from lshindex.files.values import distinct_texts, folded, folded_hashes, is_code, read_texts, readings
from lshindex.hashing.elements import hash_packed, pack_texts
from lshindex.search.filters.ranges import Condition, Filters, Where, any_of_each, of_kinds, pack
from lshindex.search.filters.selection import passing_rows, select
from lshindex.search.resolution import warn
from lshindex.store.columns import encode_section
from lshindex.store.environment import Environment
from lshindex.store.manifest import DamageError
from lshindex.store.segment import Segment
from lshindex.store.snapshot import Snapshot

Result = TypeVar("Result")

CODE_KIND, UNREAD_KIND = len(Kind), len(Kind) + 1
"""The kinds that a view gives to texts with no reading: codes, and all other texts."""
_PLACES_AT_ONCE = 1 << 20
"""Rows to delete are found this many at a time, so that any number of them needs only some tens of megabytes."""
_EVERY_ROW = (1 << 63) - 1
"""A limit for `select` that is never reached, so that every row is counted."""
_TEXT, _NULL = int(Kind.TEXT), int(Kind.NULL)
_TYPED_KINDS = frozenset(range(_NULL + 1, _TEXT))
"""Booleans, numbers, dates and times."""
_REMEMBERED_FILTERS, _REMEMBERED_BYTES = 4096, 1024
"""A snapshot remembers the warnings of this many filters, such as one for each tenant, if each is this small."""


class Verbatim(NamedTuple):
    """The texts that a view leaves unparsed, because the condition compares the field with texts too."""

    texts: frozenset[str] = frozenset()
    codes: bool = False
    """Whether to also leave as text every value that starts with a digit and has no reading."""


class View(NamedTuple):
    """One field of a snapshot, with its texts parsed."""

    segments: list[np.ndarray]
    """The snapshot's `SegmentView`s, with their `fields` pointing at the parsed column.

    If some text is ambiguous there is a second such array, for the second readings.
    """
    sections: list[tuple[np.ndarray, ...]]
    """For each segment, the memory that `segments` points to. The view must stay alive while it is searched."""
    verbatim: Verbatim


class Tally(NamedTuple):
    """A number of live records, and the value of one of them."""

    records: int = 0
    example: Any = None


def checked(store: Environment, snapshot: Snapshot, where: Where | None) -> Filters | None:
    """Validate a filter, warn about stored values that it cannot compare, and return the result of `fitted`.

    An empty index accepts any filter, since a service may be queried before it has stored anything. Checking would add
    a fifth to a query's time, so each snapshot remembers the outcome.
    """
    if where is None or not snapshot.live_rows:
        return where and where.filters
    known = snapshot.derived.setdefault("warnings", {})
    # Most filters need no view and no warning. That depends on their kinds and texts, but not on their numbers.
    outline = tuple([(name, texts is None, *compared, *(texts or ())) for name, _, compared, texts in where.conditions])
    if outline in known:
        return where.filters
    where.require_stored(snapshot.manifest.field_kinds, store.name)
    packed = where.filters.words.tobytes() + where.filters.texts.tobytes()
    if (messages := known.get((outline, packed))) is None:
        messages = []
        for condition in where.conditions:
            messages += *_on_unjudged(snapshot, condition), *_on_lookalikes(snapshot, condition)
    for message in messages:
        warn(message)
    filters = fitted(snapshot, where)
    if len(known) >= _REMEMBERED_FILTERS:
        known.clear()
    if len(packed) <= _REMEMBERED_BYTES:
        known[(outline, packed) if messages or filters.views else outline] = messages
    return filters


def fitted(snapshot: Snapshot, where: Where) -> Filters:
    """Point each condition at the column that it must search: the stored one, or a view of it.

    An ambiguous text passes only if both its readings do, so the condition is applied once for each reading.
    """
    views = [_view(snapshot, condition) for condition in where.conditions]
    if not any(views):
        return where.filters
    applied = [
        (condition, segments)
        for condition, view in zip(where.conditions, views, strict=True)
        for segments in (view.segments if view else [snapshot.segments])
    ]
    filters = pack(tuple(each.name for each, _ in applied), [each.ranges for each, _ in applied])
    return filters._replace(holders=np.concatenate([segments for _, segments in applied]), views=views)


def _view(snapshot: Snapshot, condition: Condition) -> View | None:
    """Return the view that a condition needs, or None if the field has no texts or the condition has only texts."""
    if _TEXT not in snapshot.manifest.field_kinds.get(condition.name, ()) or (kinds := condition.kinds()) <= {_TEXT}:
        return None
    verbatim = Verbatim(frozenset(condition.texts or ()), codes=condition.texts is None and _TEXT in kinds)
    return _view_of(snapshot, condition.name, verbatim)


def _on_unjudged(snapshot: Snapshot, condition: Condition) -> Iterator[str]:
    """Yield warnings about records that a condition skips because their values are of a kind that it cannot compare."""
    name, kinds, is_equality = condition.name, condition.kinds(), condition.texts is not None
    view = _view(snapshot, condition)
    if view is None:
        unjudged = {int(kind) for kind in snapshot.manifest.field_kinds[name] if kind > _NULL} - kinds
    else:  # a code never equals a number, so it needs a warning only for a bound such as `<`
        unjudged = {*_TYPED_KINDS, UNREAD_KIND, *(() if is_equality else [CODE_KIND])} - kinds
    if not unjudged or not condition.compared:  # a condition on null alone judges every value
        return
    if is_equality and kinds <= {_TEXT} and not any(readings(text) or is_code(text) for text in condition.texts or ()):
        return  # a word never equals a number or a date

    filters = of_kinds(name, unjudged)._replace(holders=view and view.segments[0])
    variant = frozenset(unjudged), view and view.verbatim
    records, example = _cached(snapshot, ("unjudged", name), variant, lambda: tally(snapshot, filters))
    if records:
        yield (
            f"The filter on {name!r} skips {counted(records, 'record')} whose value cannot be compared with "
            f"it, such as {_shown(example)}."
        )
    if view is not None and len(view.segments) > 1:
        yield from _on_ambiguous(snapshot, condition, view)


def _on_ambiguous(snapshot: Snapshot, condition: Condition, view: View) -> Iterator[str]:
    """Yield a warning about records whose text passes a condition under one reading, but fails under the other."""
    filters = pack((condition.name,), [condition.ranges])
    first, second = (snapshot.select(filters._replace(holders=segments)) for segments in view.segments)
    records, example = 0, None
    for position, (_, segment) in enumerate(snapshot.parts):
        if len(view.sections[position]) > 1:
            by_first, by_second = (passing_rows(snapshot.segments, each, position) for each in (first, second))
            rows = np.setxor1d(by_first, by_second, assume_unique=True)
            if len(rows) and not records:
                example = segment.fields.record(int(rows[0]))[condition.name]
            records += len(rows)
    if records:
        yield (
            f"The filter on {condition.name!r} skips {counted(records, 'record')} whose value can be read in two "
            f"ways with different answers, such as {_shown(example)}. Store dates as 2024-01-31, and numbers as 1234.5."
        )


def _on_lookalikes(snapshot: Snapshot, condition: Condition) -> Iterator[str]:
    name = condition.name
    if condition.texts and (texts := _lookalikes(snapshot, name, condition.texts)):
        records, example = tally(snapshot, any_of_each([name], [[texts]]))
        if records:
            yield (
                f"The filter on {name!r} skips {counted(records, 'record')} whose value differs from the wanted "
                f"one only in case, in surrounding spaces or in how accents are encoded, such as {_shown(example)}."
            )


def _shown(value: Any) -> str:
    return brief(value) if isinstance(value, str) else f"the {KIND_NAMES[encode_value(value)[0]]} {value}"


def tally(snapshot: Snapshot, filters: Filters) -> Tally:
    """Count the live rows that pass a filter, and fetch one row's value of the filter's first field."""
    if records := count_passing(snapshot, filters):
        for position, rows in rows_by_segment(snapshot, filters):
            return Tally(records, snapshot.parts[position][1].fields.record(int(rows[0])).get(filters.names[0]))
    return Tally()


def typed_values(snapshot: Snapshot, name: str) -> Tally:
    """Count the values of a field that are numbers, dates or times, or texts that parse as one."""
    view = _view_of(snapshot, name, Verbatim())
    filters = of_kinds(name, _TYPED_KINDS - {Kind.BOOLEAN})
    # The filter must own the view, because another thread may evict it from the cache.
    return tally(snapshot, filters._replace(holders=view.segments[0], views=[view]))


def count_passing(snapshot: Snapshot, filters: Filters | None) -> int:
    return snapshot.live_rows if filters is None else select(snapshot.segments, filters, _EVERY_ROW).passing


def rows_by_segment(snapshot: Snapshot, filters: Filters) -> Iterator[tuple[int, np.ndarray]]:
    """Yield the position of each segment in which some live rows pass, and those rows."""
    selection = snapshot.select(filters)
    for position in range(len(snapshot.parts)):
        if len(rows := passing_rows(snapshot.segments, selection, position)):
            yield position, rows


def first_places(where: Where, snapshot: Snapshot) -> np.ndarray:
    """Return the places of the live rows that pass, stopping after about `_PLACES_AT_ONCE` of them."""
    places = [np.zeros(0, np.int64)]
    for position, rows in rows_by_segment(snapshot, fitted(snapshot, where)):
        snapshot.parts[position][1].verify()  # so that damage never deletes the wrong record
        places.append(rows + snapshot.segments["first_row"][position])
        if sum(map(len, places)) >= _PLACES_AT_ONCE:
            break
    return np.concatenate(places)


# Views, and texts that look alike


def _cached(owner: Segment | Snapshot, slot: Hashable, variant: Hashable, make: Callable[[], Result]) -> Result:
    """Cache the result of `make` on `owner`. A `slot` keeps only its latest `variant`, which bounds the memory."""
    entry = owner.derived.get(slot)
    if entry is None or entry[0] != variant:
        entry = owner.derived[slot] = variant, make()
    return entry[1]


def _view_of(snapshot: Snapshot, name: str, verbatim: Verbatim) -> View:
    def make() -> View:
        sections = [
            _cached(segment, ("view", name), verbatim, functools.partial(_sections, segment, name, verbatim))
            for _, segment in snapshot.parts
        ]
        sides = [snapshot.segments.copy() for _ in range(max([1, *map(len, sections)]))]
        for side, segments in enumerate(sides):
            for position, own in enumerate(sections):
                if own:
                    section = own[side % len(own)]
                    segments["fields"][position], segments["field_bytes"][position] = section.ctypes.data, len(section)
        return View(sides, sections, verbatim)

    return _cached(snapshot, ("view", name), verbatim, make)


def _column(segment: Segment, name: str) -> Values | None:
    """Return a segment's values of a field, or None if none of them is a text."""
    column = segment.fields.columns.get(name)
    return segment.fields.values(name) if column is not None and Kind.TEXT in column.kinds.tobytes() else None


def _sections(segment: Segment, name: str, verbatim: Verbatim) -> tuple[np.ndarray, ...]:
    """Encode a segment's view as one field section per reading. Return () if the column has no text to parse."""
    if (column := _column(segment, name)) is None:
        return ()
    texts, rows, of_row = distinct_texts(column)
    kinds, numbers = read_texts(texts)
    unread = np.flatnonzero(kinds[0] == Kind.TEXT)
    first_bytes = texts.data[texts.starts[unread]]
    zeros = unread[first_bytes == ord("0")]
    kinds[kinds == Kind.NULL] = Kind.ABSENT  # a blank text neither equals null nor causes a warning
    kinds[:, unread] = UNREAD_KIND
    kinds[:, zeros[list(map(is_code, to_python(take_values(texts, zeros))))]] = CODE_KIND
    kinds[:, np.isin(texts.numbers, from_python(list(verbatim.texts), name).numbers)] = Kind.TEXT
    if verbatim.codes:
        kinds[:, unread[(first_bytes >= ord("0")) & (first_bytes <= ord("9"))]] = Kind.TEXT

    sections = []
    for side in range(1 if np.array_equal(numbers[0], numbers[1]) else 2):
        own_kinds, own_numbers = column.kinds.copy(), column.numbers.copy()
        own_kinds[rows], own_numbers[rows] = kinds[side, of_row], numbers[side, of_row]
        values = from_spans(own_kinds, own_numbers, column.data, column.starts[:-1], column.starts[1:])
        sections.append(np.frombuffer(encode_section([{name: values}], [len(own_kinds)]), np.uint8))
    return tuple(sections)


class _Spellings(NamedTuple):
    """The distinct texts of one segment's column, sorted by the hash of their `folded` form."""

    folded_hashes: memoryview
    hashes: memoryview
    rows: memoryview
    """A row that holds each text."""


def _spellings(segment: Segment, name: str) -> _Spellings | None:
    with contextlib.suppress(DamageError, UnicodeDecodeError):  # this is only for a warning, so it must not fail
        if (column := _column(segment, name)) is not None:
            texts, rows, of_row = distinct_texts(column)
            examples = np.empty(len(texts.kinds), np.int32)
            examples[of_row] = rows
            order = np.argsort(hashes := folded_hashes(texts))
            return _Spellings(hashes[order].data, texts.numbers[order].data, examples[order].data)
    return None


def _lookalikes(snapshot: Snapshot, name: str, wanted: Collection[str]) -> set[Any]:
    """Find stored texts that differ from a `wanted` one only in case, surrounding spaces or the encoding of accents."""

    def each_segment() -> list[tuple[Segment, _Spellings]]:
        found = (
            (segment, _cached(segment, ("spellings", name), None, functools.partial(_spellings, segment, name)))
            for _, segment in snapshot.parts
        )
        return [(segment, spellings) for segment, spellings in found if spellings is not None]

    numbers = hash_packed(*pack_texts([*wanted, *map(folded, wanted)])).view(np.int64).tolist()
    exact, wanted_folds, texts = set(numbers[: len(wanted)]), numbers[len(wanted) :], set()
    for segment, (folds, hashes, rows) in _cached(snapshot, ("spellings", name), None, each_segment):
        for fold in wanted_folds:
            at = bisect.bisect_left(folds, fold)
            while at < len(folds) and folds[at] == fold:
                if hashes[at] not in exact:
                    texts.add(segment.fields.record(rows[at]).get(name))
                at += 1
    return texts
