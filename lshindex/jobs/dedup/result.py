"""The outcome of a deduplication, and the labels of its groups."""

import functools
import heapq
import itertools
from collections import Counter
from collections.abc import Collection, Iterator, Mapping, Sequence
from types import MappingProxyType
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from lshindex.batches.keys import Keys, decode_keys, take_keys
from lshindex.errors import brief, counted
from lshindex.files.formats.result_values import rounded_score
from lshindex.files.formats.table import element
from lshindex.files.results import Column, Table, Tabular, from_rows, to_arrow
from lshindex.jobs.sides import Listing, Side
from lshindex.results import Duplicate, Key

if TYPE_CHECKING:
    import pyarrow

_SHOWN_PAIRS = 5
"""A notebook shows this many pairs, as `DataFrame.head` does."""

_LITTLE_BEYOND = 10_000
"""How many records `positions_of_kept` searches past `last`. Decoding their keys takes a few milliseconds."""


class DedupResult(Tabular):
    """What `dedup` kept and dropped, each in the order of the input. Only `dedup` makes one.

    In a notebook it shows as a summary, with the pairs that came nearest to being kept.

    Examples:
        >>> import lshindex
        >>> result = lshindex.dedup([{1, 2}, {7}, {1, 2}], keys=["a", "b", "c"])
        >>> result.mask.tolist()
        [True, True, False]
        >>> result.duplicates
        [Duplicate(key='c', kept='a', score=1.0, error=0.0, source='input')]
    """

    mask: np.ndarray
    """A bool for each input: True if it is kept."""
    duplicates: list[Duplicate]
    """Each dropped item, with the kept one that it copies."""
    empty_count: int
    """How many inputs are empty. They match nothing, so they are kept."""
    _shown: Mapping[str, Sequence[Any]] = MappingProxyType({})
    """The columns that `show` adds, each with a value for each duplicate."""
    _protected_drops: Sequence[np.ndarray] = ()
    """For each source of `against`, the rows that were dropped for it."""

    def __init__(
        self,
        keys: Keys,
        mask: np.ndarray,
        duplicates: list[Duplicate],
        empty: int,
        protected_drops: Sequence[np.ndarray] = (),
    ) -> None:
        self._keys, self.mask, self.duplicates, self.empty_count = keys, mask, duplicates, empty
        self._protected_drops = protected_drops

    @functools.cached_property
    def kept(self) -> list[Key]:
        """The keys of the survivors.

        Examples:
            >>> import lshindex
            >>> result = lshindex.dedup([{1, 2}, {7}, {1, 2}], keys=["a", "b", "c"])
            >>> result.kept
            ['a', 'b']
        """
        return decode_keys(take_keys(self._keys, np.flatnonzero(self.mask)))

    @functools.cached_property
    def groups(self) -> dict[Key, list[Key]]:
        """For each kept key that has copies, the keys that were dropped for it.

        A key of `against` may equal one of the batch, as positions do. `duplicates` tells the two apart.

        Examples:
            >>> import lshindex
            >>> result = lshindex.dedup([{1, 2}, {7}, {1, 2}], keys=["a", "b", "c"])
            >>> result.groups
            {'a': ['c']}
        """
        groups: dict[Key, list[Key]] = {}
        for duplicate in self.duplicates:
            groups.setdefault(duplicate.kept, []).append(duplicate.key)
        return groups

    @functools.cached_property
    def labels(self) -> list[Key]:
        """For each input, the key of the record that is kept for it: its own, if it stays.

        An item that was dropped for `against` or `index` has the key of its match there. If an unrelated group has
        that label too, it becomes a text such as "against:1" or "index:1". The keys 1 and "1" count as the same label.

        Examples:
            >>> import lshindex
            >>> result = lshindex.dedup([{1, 2}, {7}, {1, 2}], keys=["a", "b", "c"])
            >>> result.labels
            ['a', 'b', 'a']
            >>> lshindex.dedup([{1, 2}, {7}], against=[{7}]).labels
            [0, 'against:0']
        """
        labels = decode_keys(take_keys(self._keys, np.arange(len(self.mask))))
        sides = zip(sides_of_kept(self), self.duplicates, strict=True)
        groups = [Group(side, duplicate.source, duplicate.kept) for side, duplicate in sides]
        changed = changed_labels(list(itertools.compress(labels, self.mask)), {each for each in groups if each.side})
        if in_input := {group.key: label for group, label in changed.items() if not group.side}:
            labels = [in_input.get(key, key) for key in labels]
        for row, group in zip(np.flatnonzero(~self.mask).tolist(), groups, strict=True):
            labels[row] = changed.get(group, in_input.get(group.key, group.key))
        return labels

    def to_arrow(self) -> "pyarrow.Table":
        """Make a table of `duplicates`, which has its columns even if nothing was dropped.

        Returns:
            A column for each field of `Duplicate`. A column of keys is int64 if they all fit, and text otherwise.
            Then come the columns of `show`, which are text too if their values are not of one type.

        Examples:
            >>> import lshindex
            >>> result = lshindex.dedup([{1, 2}, {7}, {1, 2}], keys=["a", "b", "c"])
            >>> result.to_arrow().select(["key", "kept"]).to_pylist()
            [{'key': 'c', 'kept': 'a'}]
        """
        return to_arrow(self._table(), self._keys)

    def _table(self) -> Table:
        return [*from_rows(Duplicate._fields, self.duplicates), *itertools.starmap(Column.of, self._shown.items())]

    def __repr__(self) -> str:
        dropped = len(self.duplicates)
        return f"<DedupResult: {len(self.mask) - dropped:,} kept ({self.empty_count:,} empty), {dropped:,} dropped>"

    def _repr_html_(self) -> str:
        """What a notebook shows. Keys are the user's data, so they are escaped."""
        total, dropped = len(self.mask), len(self.duplicates)
        empty = f" ({self.empty_count:,} empty)" if self.empty_count else ""
        summary = f"<b>{counted(total, 'item')}:</b> {total - dropped:,} kept{empty}, {dropped:,} dropped."
        if not dropped:
            return f"<p>{summary}</p>"
        [(_, _, largest)] = largest_groups(self, 1)
        lowest = heapq.nsmallest(_SHOWN_PAIRS, self.duplicates, key=lambda duplicate: duplicate.score)
        head = "".join(f"<th>{name}</th>" for name in ("dropped", "kept", "score", "source"))
        return (
            f"<p>{summary} The largest group has {largest:,}. The dropped items with the lowest scores:</p>"
            f"<table><thead><tr>{head}</tr></thead><tbody>{''.join(map(_html_row, lowest))}</tbody></table>"
        )


def _html_row(duplicate: Duplicate) -> str:
    import html

    key, kept, score, error, source = duplicate
    shown = rounded_score(score) + (f" ± {error:.3f}" if error else "")
    return f"<tr>{''.join(f'<td>{html.escape(cell)}</td>' for cell in (brief(key), brief(kept), shown, source))}</tr>"


def sides_of_kept(result: DedupResult) -> Iterator[int]:
    """Yield the side of each drop's kept record: 0 for the input, then each source of `against`, and last the index."""
    dropped, protected = np.flatnonzero(~result.mask), result._protected_drops
    sides = np.full(len(dropped), len(protected) + 1)
    for side, rows in reversed(list(enumerate(protected, 1))):
        sides[np.searchsorted(dropped, rows)] = side
    for duplicate, side in zip(result.duplicates, map(int, sides), strict=True):
        yield 0 if duplicate.source == "input" else side


def list_duplicates(result: DedupResult, sides: Sequence[Side], show: Sequence[str]) -> Listing:
    """List the duplicates, and add the shown fields to the result. The sides are numbered as in `sides_of_kept`."""
    if show:
        (table,) = Listing(lambda: [result._table()], sides, show, sides_of_kept(result)).tables()
        result._shown = {column.name: column.cells() for column in table[len(Duplicate._fields) :]}
    return Listing(lambda: [result._table()], sides, second_sides=sides_of_kept(result))


def largest_groups(result: DedupResult, count: int) -> list[tuple[str, Key, int]]:
    """Return the source, the kept key and the size of the largest groups. A size counts the kept record too."""
    copies = Counter((duplicate.source, duplicate.kept) for duplicate in result.duplicates)
    return [(source, kept, dropped + 1) for (source, kept), dropped in copies.most_common(count)]


def positions_of_kept(result: DedupResult, keys: set[Key], last: int) -> dict[Key, int]:
    """Return the input positions of some kept keys. To save time, stop `_LITTLE_BEYOND` records after `last`."""
    rows = np.flatnonzero(result.mask[: last + _LITTLE_BEYOND])
    listed = zip(decode_keys(take_keys(result._keys, rows)), rows.tolist(), strict=True)
    return {key: row for key, row in listed if key in keys}


class Group(NamedTuple):
    """A group of copies, identified by its kept record."""

    side: int
    """Where that record is: 0 for the input, then each source of `against`, and last the index."""
    source: str
    key: Key


def changed_labels(kept: Collection[Key], outside: Collection[Group]) -> Mapping[Group, str]:
    """Make labels such as "against:1" for the groups whose keys collide. 1 and "1" collide, as they do in a CSV file.

    `kept` has the keys that stay in the input, and `outside` the groups that are kept elsewhere. A group of the input
    keeps its key, except that if both 1 and "1" are kept, "1" is relabelled.
    """
    mixed = len(set(map(type, kept))) > 1
    if not outside and not mixed:
        return {}
    own = set(kept)
    by_spelling: dict[Key, list[Group]] = {}
    for group in outside:
        # A record that is both in the index and in the batch is one record.
        if group.source != "index" or group.key not in own:
            by_spelling.setdefault(_spelling(group.key), []).append(group)
    taken = set(map(_spelling, own))
    colliding = [group for key, groups in by_spelling.items() if key in taken or len(groups) > 1 for group in groups]
    if mixed:
        colliding += [Group(0, "input", key) for key in own if _spelling(key) != key and _spelling(key) in own]
    taken.update(by_spelling)
    changed = {}
    for group in sorted(colliding, key=lambda group: (group.side, str(group.key), isinstance(group.key, str))):
        names = (f"{group.source}{number if number > 1 else ''}:{group.key}" for number in itertools.count(1))
        changed[group] = next(name for name in names if name not in taken)
        taken.add(changed[group])
    return changed


def _spelling(key: Key) -> Key:
    """Return the same value for an integer and for the text of its digits."""
    return element(key) if isinstance(key, str) else key
