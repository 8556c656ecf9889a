"""The outcome of `resolve`."""

import functools
from typing import TYPE_CHECKING

import numpy as np

from lshindex.batches.keys import Keys, decode_keys
from lshindex.errors import counted
from lshindex.files.fields import listed
from lshindex.files.formats.result_values import as_text
from lshindex.files.reader import as_list
from lshindex.files.results import Column, Tabular, to_arrow
from lshindex.jobs.dedup.result import changed_labels
from lshindex.jobs.resolve.columns import MISSING
from lshindex.jobs.resolve.entities import Entities
from lshindex.jobs.sides import Listing, Side
from lshindex.results import Key, Quality

if TYPE_CHECKING:
    import pyarrow


class ResolveResult(Tabular):
    """The entity of each row. Only `resolve` makes one.

    Examples:
        >>> import lshindex
        >>> rows = [{"name": name, "year": 2024} for name in ["Ada King", "Bo Yun", "Cy Ode", "Di Fry", "ADA KING"]]
        >>> result = lshindex.resolve(rows)
        >>> result
        <ResolveResult: 5 rows in 4 entities>
        >>> result.compared, result.ignored
        (['name'], {'year': 'it is constant'})
    """

    compared: list[str]
    """The fields that counted."""
    ignored: dict[str, str]
    """The fields that were read but did not count, each with the reason."""
    placeholder_count: int
    """How many values, such as N/A, were taken as missing. Blank ones are not counted."""
    quality: Quality | None
    """With `truth`, how well the entities agree with it."""

    def __init__(self, keys: Keys, names: list[str], entities: Entities, truth: np.ndarray | None) -> None:
        self._keys, self._firsts = keys, entities.firsts
        self.compared = [name for name in names if name in entities.fields and name not in entities.ignored]
        self.ignored, self.placeholder_count = entities.ignored, entities.placeholders
        self.quality = None if truth is None else _quality(self._firsts[truth != MISSING], truth[truth != MISSING])

    @functools.cached_property
    def labels(self) -> list[Key]:
        """For each row, the key of its entity's first row.

        Examples:
            >>> import lshindex
            >>> lshindex.resolve(["Ada King", "Bo Yun", "ada king"]).labels
            [0, 1, 0]
        """
        keys = decode_keys(self._keys)
        labels = [keys[first] for first in self._firsts.tolist()]
        changed = {group.key: label for group, label in changed_labels(set(labels), ()).items()}
        return [changed.get(label, label) for label in labels] if changed else labels

    @functools.cached_property
    def groups(self) -> dict[Key, list[Key]]:
        """For each entity of several rows, the key of its first row, and those of the others.

        Examples:
            >>> import lshindex
            >>> lshindex.resolve(["Ada King", "Bo Yun", "ada king"]).groups
            {0: [2]}
        """
        keys, groups = decode_keys(self._keys), dict[Key, list[Key]]()
        for row in later_rows(self).tolist():
            groups.setdefault(keys[self._firsts[row]], []).append(keys[row])
        return groups

    def to_arrow(self) -> "pyarrow.Table":
        """Make a table with a row for each of the input's.

        Returns:
            The columns `key` and `entity`. Each is int64 if all its keys fit, and text otherwise.

        Examples:
            >>> import lshindex
            >>> lshindex.resolve(["Ada King", "ada king"]).to_arrow().to_pylist()
            [{'key': 0, 'entity': 0}, {'key': 1, 'entity': 0}]
        """
        return to_arrow(
            [Column.of_keys("key", self._keys, np.arange(len(self._firsts))), Column.of("entity", self.labels)]
        )

    def __repr__(self) -> str:
        return f"<ResolveResult: {_counts(self)}>"


def _quality(found: np.ndarray, true: np.ndarray) -> Quality:
    def pairs(labels: np.ndarray) -> int:
        sizes = np.unique(labels, return_counts=True)[1]
        return int((sizes * (sizes - 1) // 2).sum())

    right, given, wanted = pairs(found << 32 | true), pairs(found), pairs(true)
    return Quality(
        *(
            part / whole if whole else 1.0
            for part, whole in [(right, given), (right, wanted), (2 * right, given + wanted)]
        )
    )


def later_rows(result: ResolveResult) -> np.ndarray:
    """List the rows that are not the first of their entities."""
    return np.flatnonzero(result._firsts != np.arange(len(result._firsts)))


def listing_of(result: ResolveResult, side: Side, *, only_merged: bool) -> Listing:
    """List each row's key and entity. A screen shows the rows that joined an earlier one, with the values of both."""
    rows = later_rows(result) if only_merged else np.arange(len(result._firsts))
    table = [Column.of_keys("key", result._keys, rows), Column.of_keys("entity", result._keys, result._firsts[rows])]

    def preview(count: int) -> dict[str, list[str]]:
        assert side.dataset is not None
        shown = {"row": rows[:count], "first row": result._firsts[rows[:count]]}
        wanted = np.unique(list(shown.values()))
        columns = [as_list(column, name) for name, column in side.dataset.take(wanted, result.compared).items()]
        texts = {row: ", ".join(filter(None, (as_text(each[at]) for each in columns))) for at, row in enumerate(wanted)}
        return {name: [texts[row] for row in own] for name, own in shown.items()}

    return Listing(lambda: [table], (), preview=preview)


def _counts(result: ResolveResult) -> str:
    entities = len(result._firsts) - len(later_rows(result))
    return f"{counted(len(result._firsts), 'row')} in {entities:,} {'entity' if entities == 1 else 'entities'}"


def summary_of(result: ResolveResult) -> list[str]:
    """Say in a few sentences what was found, and which fields counted."""
    largest = int(np.bincount(result._firsts).max(initial=0))
    lines = [_counts(result) + (f". The largest has {largest:,} rows." if largest > 1 else ".")]
    if len(result._firsts):
        lines.append(f"Compared {listed(result.compared)}." if result.compared else "No field could be compared.")
        lines += [f"Ignored {listed([name])}: {reason}." for name, reason in result.ignored.items()]
    if result.placeholder_count:
        lines.append(f"Took {counted(result.placeholder_count, 'placeholder')}, such as N/A, as missing.")
    if result.quality is not None:
        lines.append("Against the truth: precision {:.3f}, recall {:.3f}, F1 {:.3f}.".format(*result.quality))
    return lines
