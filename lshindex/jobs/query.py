"""The answers to queries, as tables. A file of queries is answered as it is read, so it need not fit in memory."""

import itertools
import os
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from lshindex.batches.keys import Keys, encode_keys
from lshindex.errors import InvalidValueError
from lshindex.files.records import Records
from lshindex.files.remote.address import location
from lshindex.files.results import Column, Table, from_rows
from lshindex.index import Index, internals, queries
from lshindex.index.sources import suggest_remembered_id, with_remembered_fields
from lshindex.jobs.outputs import OutputPath, Outputs
from lshindex.jobs.sides import Side, require_fields
from lshindex.progress import Display
from lshindex.results import Match
from lshindex.search.filters.ranges import parse_where
from lshindex.search.plan import ask


class MatchTables:
    """Makes tables of matches, with some of their stored fields. The constructor rejects unknown fields."""

    def __init__(self, index: Index, show: Sequence[str]) -> None:
        self._index, self._side, self._show = index, Side(index, "index"), show
        if len(index):
            require_fields([self._side], show)

    def of(self, matches: Sequence[Match]) -> Table:
        """Make a table with the columns of `Match`, and then those of the shown fields."""
        table = from_rows(Match._fields, matches)
        found = self._side.fields({match.key for match in matches}, self._show) if self._show else {}
        for at, name in enumerate(self._show):
            table.append(Column.of(f"key.{name}", [found[key][at] if key in found else None for key, _, _ in matches]))
        return table

    def open_queries(self, records: Records) -> Side:
        """Open some records as queries. By default, they are read from the same fields as the stored ones were."""
        return Side(with_remembered_fields(internals(self._index).handle.environment, records), "items")

    def of_each(
        self, side: Side, display: Display, where: Mapping[str, Any] | None, **question: Any
    ) -> Iterator[Table]:
        """Run `Index.query_many`, and yield the matches in batches, with a first column for the key of their query."""
        handle, sketcher, threads = internals(self._index)
        store, asked = handle.environment, ask(handle.settings, **question)
        source = side.items
        suggest_remembered_id(store, source)
        for keys, found in queries.answers(store, sketcher, source, asked, threads, display, parse_where(where)):
            yield self._with_queries(keys, found.matches())
        yield self._with_queries(encode_keys([]), [])

    def write(
        self, output: OutputPath, find: Callable[[], Iterable[Table]], inputs: Sequence[Side], display: Display
    ) -> None:
        """Reserve a file, and only then call `find` for the tables to fill it with. An error leaves no file."""
        handle, _, workers = internals(self._index)
        target = location(output)
        with Outputs([output], inputs, display) as outputs:
            if (
                isinstance(target, Path)
                and Path(os.path.realpath(handle.folder)) in Path(os.path.realpath(target)).parents
            ):
                raise InvalidValueError(f"{target} is inside the index. Write to a file outside its folder.")
            outputs.results(output, workers)(find)

    def _with_queries(self, keys: Keys, answers: Sequence[Sequence[Match]]) -> Table:
        rows = np.repeat(np.arange(len(answers)), list(map(len, answers)))
        return [Column.of_keys("query", keys, rows), *self.of(list(itertools.chain.from_iterable(answers)))]
