"""Warnings that a finished deduplication may have dropped records which are not really copies.

There are three checks: for differences in a field that was not compared, for differences in symbols that the shingles
ignore, and for texts that are only placeholders. All reread the records, so they sample the earliest drops, which lie
near the start of the input. There is also a note for a table of people or companies, which `resolve` serves better.
"""

import collections
import contextlib
import heapq
import itertools
import logging
import unicodedata
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from lshindex.errors import counted
from lshindex.files.dataset import Dataset
from lshindex.files.field_choice import TEXT_NAMES, TableWithoutTextError, have_short_values, simplified
from lshindex.files.fields import DEFAULT_TEXT, Record, listed
from lshindex.files.reader import Reader, as_list
from lshindex.files.streams.stored import ChangedError
from lshindex.jobs.dedup.result import DedupResult, positions_of_kept
from lshindex.jobs.placeholders import is_placeholder, warn_of_placeholders
from lshindex.jobs.sides import Side
from lshindex.messages import Message, Option
from lshindex.results import Key
from lshindex.settings import Settings, Shingler

_SAMPLE = 200
"""How many drops are checked. If one drop in 50 has a problem, the sample shows it 98% of the time."""
_TELLING_SHARE = 0.1
"""Any real corpus has a few copies that differ only in symbols. From this share on, the symbols probably matter."""
_SURVEYED_DROPS, _LARGEST_GROUPS = 20_000, 10
"""A placeholder makes a large group, so the largest groups among this many drops are checked too."""
_TABLE_ROWS = 100
"""How many records are read to tell a table of short values from a corpus."""
_TABLE_FIELDS = 3
"""With this many fields besides the id, one short text field is taken for a column of a table."""
_RESOLVE = Message("To find the rows that describe one person, company or place, use `resolve()`.")
_MEANINGFUL_MARKS = frozenset("#%&*/@\\")
"""Unicode calls these punctuation. Unlike a comma or a quotation mark, they change what a text says."""

_log = logging.getLogger("lshindex")


class _Uncompared(NamedTuple):
    record: Record
    names: list[str]
    """The record's fields that hold words, but were not compared because another field was guessed to be the text."""


@contextlib.contextmanager
def suggesting_resolve() -> Iterator[None]:
    """Point to `resolve` in the error for a table that has no obvious text field."""
    try:
        yield
    except TableWithoutTextError as error:
        error.args = (Message("{} {}", error, _RESOLVE),)
        raise


def note_table(inputs: Dataset, shingles: str) -> None:
    """Point to `resolve` if a table of short values was compared by shingles that are as wide as the default."""
    shingler, default = Shingler.parse(shingles), Shingler.parse(Settings().shingles)
    read = inputs.fields_read()
    if shingler.characters or shingler.width < default.width or not read or read[0].extract or inputs.count < 2:
        return
    names, counts = read[0].text, inputs.text_counts
    if len(names) < 2:
        are_brief = 2 * sum(each.brief for each in counts) > sum(each.texts for each in counts)
        if not names or not are_brief or simplified(names[0]) in {DEFAULT_TEXT, *TEXT_NAMES}:
            return
    try:
        taken = inputs.take(
            np.arange(min(inputs.count, _TABLE_ROWS)), names if len(names) > 1 else None, texts_only=True
        )
    except ChangedError:
        return
    columns = {name: as_list(column, name) for name, column in taken.items() if name != read[0].id}
    rows = [dict(zip(columns, values, strict=True)) for values in zip(*columns.values(), strict=True)]
    if (len(names) > 1 or len(columns) >= _TABLE_FIELDS) and have_short_values(rows):
        _log.info(
            f"This looks like a table of short values, in which {shingles} finds little but exact copies. " + _RESOLVE
        )


def warn_of_doubtful_drops(batch: Side, result: DedupResult, shingles: str) -> None:
    texts = {} if batch.dataset is None else _warn_of_differences(batch.dataset, result, shingles)
    _warn_of_placeholders(batch, result, Shingler.parse(shingles), texts)


def _warn_of_placeholders(batch: Side, result: DedupResult, shingler: Shingler, texts: dict[int, Any]) -> None:
    """Warn of dropped texts that are only placeholders. `texts` has those that were already reread, by position."""
    # Drops with the same score against the same kept record nearly always have one text, so the first stands for all.
    groups: dict[tuple[str, Key, float], list[int]] = {}
    for at, each in zip(np.flatnonzero(~result.mask)[:_SURVEYED_DROPS].tolist(), result.duplicates, strict=False):
        groups.setdefault((each.source, each.kept, each.score), []).append(at)
    largest = heapq.nlargest(_LARGEST_GROUPS, groups.values(), key=len)
    sizes = {group[0]: len(group) for group in (*itertools.islice(groups.values(), _SAMPLE), *largest)}
    if batch.dataset is None or shingler.characters or any(each.brief for each in batch.dataset.text_counts):
        texts = texts | batch.texts_at(sizes.keys() - texts.keys(), near=True)
    found = []
    for at, size in sizes.items():
        lines = text.split("\n") if isinstance(text := texts.get(at), str) else []
        if (filled := [line.strip() for line in lines if line.strip()]) and all(map(is_placeholder, filled)):
            found += [filled[0]] * size
    if found:
        checked = sum(size for at, size in sizes.items() if texts.get(at) is not None)
        warn_of_placeholders(found, "drop", is_sample=checked < len(result.duplicates))


def _warn_of_differences(inputs: Dataset, result: DedupResult, shingles: str) -> dict[int, Any]:
    """Warn of drops that differ in other fields or in symbols. Return the texts that were reread, by position."""
    dropped = zip(np.flatnonzero(~result.mask).tolist(), result.duplicates, strict=True)
    drops = list(itertools.islice(((at, each) for at, each in dropped if each.source == "input"), _SAMPLE))
    if not drops or any(fields.set is not None or fields.extract for fields in inputs.fields_read()):
        return {}
    shingler = Shingler.parse(shingles)
    may_differ_in_symbols = not shingler.symbols and any(each.score == 1.0 for _, each in drops)
    guessed = any(map(_is_guessed, inputs.readers_used()))
    if not may_differ_in_symbols and not guessed:
        return {}
    kept = positions_of_kept(result, {each.kept for _, each in drops}, drops[-1][0])
    pairs = [(at, kept[each.kept], each.score) for at, each in drops if each.kept in kept]
    sampled = sorted({at for copy, original, _ in pairs for at in (copy, original)})
    equal = [(copy, original) for copy, original, score in pairs if score == 1.0 and not shingler.symbols]
    in_equal = sorted(set(itertools.chain(*equal)))
    try:
        records = _uncompared_fields(inputs, sampled) if guessed else {}
        texts = dict(zip(in_equal, inputs.items(in_equal), strict=True))
    except ChangedError:
        # The result is still valid for the file as scanned. Any output that rereads it reports the change.
        return {}

    def share(count: int) -> str:
        if len(pairs) == len(result.duplicates):
            return f"{counted(count, 'dropped record')} {'differs' if count == 1 else 'differ'}"
        return f"Of a sample of {len(pairs):,} dropped records, {count:,} {'differs' if count == 1 else 'differ'}"

    differing = [_differing_fields(records[copy], records[original]) for copy, original, _ in pairs if guessed]
    if count := sum(map(bool, differing)):
        names = [name for name, _ in collections.Counter(itertools.chain(*differing)).most_common()]
        _log.warning(
            f"The text field was guessed. {share(count)} from the kept one in {listed(names)}, which was not "
            "compared. " + Message("Name each field that matters with `text=`.")
        )
    count = sum(_differ_in_symbols(texts[copy], texts[original]) for copy, original in equal)
    if count and count / len(pairs) >= _TELLING_SHARE:
        with_symbols = shingler._replace(symbols=True, name=False)  # "name" takes no modifier, but its trigrams can
        _log.warning(
            f"{share(count)} from the kept one only in symbols, such as + and #, which {shingles} ignores. "
            + Message("To tell them apart, use {}.", Option("shingles", str(with_symbols)))
        )
    return texts


def _is_guessed(reader: Reader) -> bool:
    """Tell whether the text comes from a field that the user did not name, and that is not called "text"."""
    fields = reader.fields
    return fields is not None and not reader.asked.text and list(map(simplified, fields.text)) != [DEFAULT_TEXT]


def _uncompared_fields(inputs: Dataset, positions: list[int]) -> dict[int, _Uncompared]:
    """Reread the records at `positions`, and find each one's text fields that were not compared."""
    columns = {name: as_list(column, name) for name, column in inputs.take(positions, texts_only=True).items()}
    readers = [reader for reader, rows in inputs.rows_at(positions) for _ in rows]
    found = {}
    for at, (position, reader) in enumerate(zip(positions, readers, strict=True)):
        record = {name: values[at] for name, values in columns.items()}
        others = record.keys() - reader.fields.names() if reader.fields and _is_guessed(reader) else ()
        found[position] = _Uncompared(record, [name for name in record if name in others and _has_words(record[name])])
    return found


def _has_words(value: Any) -> bool:
    """Tell whether a value is prose. Ids, dates and URLs are not, and are expected to differ between copies."""
    if not isinstance(value, str):
        return False
    return sum(word[0].isalpha() for word in value.split()) > 1 or (not value.isascii() and value[0].isalpha())


def _differing_fields(copy: _Uncompared, original: _Uncompared) -> list[str]:
    names = dict.fromkeys([*copy.names, *original.names])
    return [name for name in names if copy.record.get(name) != original.record.get(name)]


def _differ_in_symbols(one: Any, other: Any) -> bool:
    """Tell whether two texts have different symbols. Items of a .dat file are sets, which give False."""
    return isinstance(one, str) and isinstance(other, str) and one != other and _symbols(one) != _symbols(other)


def _symbols(text: str) -> list[str]:
    """List a text's symbols, in order. A hyphen counts only where it is a minus sign."""
    text = unicodedata.normalize("NFKC", text)
    return [
        character
        for at, character in enumerate(text)
        if not character.isalnum()
        and (
            character in _MEANINGFUL_MARKS
            or unicodedata.category(character) in ("Sm", "Sc", "So")
            or (character == "-" and text[at + 1 : at + 3].lstrip()[:1].isdigit())
        )
    ]
