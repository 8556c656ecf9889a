"""Which of some copies stays. A rule gives each row a **priority**: the highest stays, and NaN is the lowest."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from lshindex.batches.values import FieldValues, absent_values, from_arrow, from_python
from lshindex.duplicates.options import keep_field
from lshindex.errors import InvalidValueError, counted
from lshindex.files.comparing import ordering_numbers
from lshindex.ingest import columns


class KeepRule(NamedTuple):
    """The argument `keep`, once `DedupOptions` has checked its form."""

    name: str
    """"first", "last", "longest", "max", "min" or "array"."""
    field: str | None = None
    numbers: np.ndarray | None = None

    def priorities(self, count: int, fields: FieldValues, locate: Callable[[int], str]) -> np.ndarray | None:
        """Those of a whole batch of `count` rows. None for "first" and "longest", which need only the sets."""
        if self.field is not None:
            numbers = ordering_numbers(fields.get(self.field) or absent_values(count), self.field, locate)
            return numbers if self.name == "max" else -numbers
        if self.numbers is not None and len(self.numbers) != count:
            raise InvalidValueError(
                f"keep has {counted(len(self.numbers), 'number')}, but the batch has {counted(count, 'item')}. "
                'Give one for each item, in the same order, or name a field of the records: "max:FIELD".'
            )
        return np.arange(count, dtype=np.float64) if self.name == "last" else self.numbers


def keep_rule(keep: Any) -> KeepRule:
    if isinstance(keep, str):
        return KeepRule(keep.partition(":")[0], keep_field(keep))
    column = columns.as_column(keep)
    if columns.is_arrow(column):
        values = from_arrow(column, "keep", "item {}".format)
    else:
        values = from_python(column.tolist() if hasattr(column, "tolist") else list(column), "keep", "item {}".format)
    return KeepRule("array", numbers=ordering_numbers(values, "keep"))
