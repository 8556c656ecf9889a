"""A pandas, Polars, Arrow or `datasets` table that the caller holds. A row is a position, counted from 0."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import pyarrow as pa

from lshindex.errors import InvalidTypeError, InvalidValueError
from lshindex.files.field_choice import matching_names, simplified
from lshindex.files.fields import DEFAULT_ID, Fields
from lshindex.files.formats.arrow import ArrowReader, NumberedBatch
from lshindex.files.formats.arrow_columns import stored_bytes
from lshindex.files.formats.result_values import are_integers, text_column
from lshindex.files.limits import BLOCK_ROWS
from lshindex.files.reader import Format, RowNumbers, Storage
from lshindex.ingest.columns import fits_arrow
from lshindex.messages import Origin, as_message
from lshindex.results import Key

_MEASURED_ROWS = 16 * BLOCK_ROWS
"""How many rows are measured at once, to be cut into blocks."""
_WIDE_INTEGER = pa.decimal256(39, 0)
"""An integer of 128 bits has up to 39 digits."""


class InMemoryReader(ArrowReader):
    """Without a field for the key, a pandas frame is keyed by its index labels, and any other table by position."""

    format = Format.IN_MEMORY
    storage = Storage()
    first_row = 0

    def __init__(self, table: Any, asked: Fields) -> None:
        self.path, self.notes, self.asked = Path("<table>"), [], asked
        self._row_labels: Any = None
        """A frame's index, if its labels are the keys but not a column."""
        self._unconverted: dict[str, str] = {}
        """The columns of a frame that Arrow cannot hold, and why. They matter only if they are read or written."""
        self._table = self._as_arrow(table)
        self.size = stored_bytes(self._table)

    @property
    def columns(self) -> pa.Schema:
        return self._table.schema

    def locate(self, row: int) -> str:
        return as_message(Origin(str(self.path), "row", row))

    def keys_without_ids(self, rows: RowNumbers) -> list[Key]:
        return (rows if self._row_labels is None else self._row_labels[rows]).tolist()

    def _selected(self, names: Sequence[str] | None) -> pa.Table:
        for name in self._unconverted.keys() & (self.schema.names if names is None else names):
            raise InvalidValueError(
                f'The values in the column "{name}" are not of one type that Arrow holds ({self._unconverted[name]}). '
                "Convert them, as with astype(str), or leave the column out of the frame."
            )
        return self._table if names is None else self._table.select(list(dict.fromkeys(names)))

    def read_batches(self, names: Sequence[str] | None, *, whole: bool = False) -> Iterator[NumberedBatch]:
        table, first = self._selected(names), 0
        for batch in table.to_batches(_MEASURED_ROWS):
            for start, block in self.in_blocks(first, batch):
                yield NumberedBatch(start, block, self.size * (start + len(block)) // len(table))
            first += len(batch)

    def _as_arrow(self, table: Any) -> pa.Table:
        if hasattr(table, "iloc"):
            return self._from_pandas(table)
        if hasattr(table, "get_columns") and not all(map(fits_arrow, table.get_columns())):
            parts = list(map(self._from_polars, table.get_columns()))
            return pa.table([part.column(0) for part in parts], schema=pa.schema([part.field(0) for part in parts]))
        return _to_arrow(table)

    def _from_polars(self, series: Any) -> pa.Table:
        """Convert one column. Integers past 64 bits become whole decimals."""
        if fits_arrow(series):
            return pa.table(series.to_frame())
        values = series.to_list()
        if series.dtype.is_integer():
            fit = are_integers(each for each in values if each is not None)
            return pa.table({series.name: pa.array(values, pa.int64() if fit else _WIDE_INTEGER)})
        return pa.table({series.name: self._converted(series.name, values)})

    def _from_pandas(self, frame: Any) -> pa.Table:
        if frame.ndim != 2 or hasattr(frame, "npartitions"):
            raise _not_a_table(frame)
        columns = [(str(name), column) for name, column in frame.items()]
        names, index = [name for name, _ in columns], frame.index
        keyed = self.asked.id is not None or DEFAULT_ID in map(simplified, names)
        if self.asked.no_id:
            # The keys are the labels, if they can be, and otherwise the positions.
            usable = index.nlevels == 1 and index.is_unique and index.inferred_type in ("integer", "string")
            self._row_labels, keyed = index if usable and not index.hasnans else None, True
        if index.name is None and index.dtype.kind in "iu":
            if not self.asked.no_id:
                self._row_labels = index
        elif index.nlevels > 1 and not keyed:
            raise InvalidValueError("The frame has a MultiIndex, whose labels cannot be keys. Name a column with id=.")
        else:
            # Any other index holds data. As with `reset_index`, its levels become the first columns.
            for level, name in reversed(list(enumerate(index.names))):
                name = ("index" if index.nlevels == 1 else f"level_{level}") if name is None else str(name)
                if name in names and keyed:
                    continue
                while name in names:
                    name += "_"
                columns.insert(0, (name, index.get_level_values(level)))
            if not keyed:
                self.asked = self.asked._replace(id=columns[0][0])
        return pa.table([self._converted(*column) for column in columns], [name for name, _ in columns])

    def _converted(self, name: str, column: Any) -> pa.Array:
        try:
            return pa.array(column, from_pandas=True)
        except (NotImplementedError, OverflowError, TypeError, ValueError) as error:
            if (
                self.asked.no_item
                and hasattr(column, "isna")
                and not matching_names(name, [self.asked.id or DEFAULT_ID])
            ):
                # The job compares every column as text, and a frame from a spreadsheet often mixes texts and numbers.
                return text_column(
                    [None if absent else each for each, absent in zip(column, column.isna(), strict=True)]
                )
            self._unconverted[name] = str(error)
            # Declare it as text, so that guessing the text field reads it and raises, instead of guessing wrong.
            return pa.nulls(len(column), pa.string() if str in map(type, column) else pa.null())


def _to_arrow(table: Any) -> pa.Table:
    if hasattr(table, "with_format") and hasattr(table, "select"):  # a datasets.Dataset
        if table.format["type"] == "custom":
            raise InvalidValueError("The dataset has a transform, which would not be applied. Apply it with map.")
        return table.with_format("arrow")[:]
    # A column can hand its values to Arrow too, but has one `dtype` or `type`.
    if not hasattr(type(table), "__arrow_c_stream__") or any(hasattr(type(table), each) for each in ("dtype", "type")):
        raise _not_a_table(table)
    return pa.table(table)


def _not_a_table(value: object) -> InvalidTypeError:
    return InvalidTypeError(
        f"read takes a table that is in memory, not a {type(value).__name__}. Collect a lazy table, or choose one "
        "split of a dataset. A single column is a batch already, and needs no reading."
    )
