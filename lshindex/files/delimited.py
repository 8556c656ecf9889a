"""CSV."""

import codecs
import csv
from collections.abc import Iterable, Sequence
from typing import IO, Any


def write_rows(output: IO[bytes], columns: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """Write a header and rows in UTF-8. A lone surrogate has no UTF-8, so it is spelled as an escape."""
    writer = csv.writer(codecs.getwriter("utf-8")(output, "backslashreplace"))
    writer.writerow(columns)
    writer.writerows(rows)
