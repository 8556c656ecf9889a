"""Lance's MinHash index, on the column "text" of a data set. By default it has 128 hashes of two bytes, in 16 bands."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import lance
import pyarrow as pa
from lance.indices import IndexConfig
from lance.query import MinHashQuery

SHINGLE_WORDS = 5
"""As in lshindex's default."""
_FIRST_LIMIT = 100
"""A query takes no longer with this limit than with 10."""


def create_index(data: lance.LanceDataset, **settings: int) -> None:
    data.create_scalar_index("text", IndexConfig("minhashlsh", {"shingle_size": SHINGLE_WORDS, **settings}))


def index_bytes(folder: Path) -> int:
    """The signatures and the bands, without the data set's own columns."""
    return sum(file.stat().st_size for file in (folder / "_indices").rglob("*") if file.is_file())


def nearest(data: lance.LanceDataset, text: str, k: int, columns: Sequence[str] = (), **options: Any) -> pa.Table:
    return data.to_table([*columns, "_distance"], nearest=MinHashQuery(text, "text"), limit=k, **options)


def matches(data: lance.LanceDataset, text: str, threshold: float, limit: int = _FIRST_LIMIT) -> list[int]:
    """The rows whose estimate reaches a threshold, in a data set of one file.

    Lance takes no threshold, so the limit is raised until it cuts off no match.
    """
    found = nearest(data, text, limit, with_row_id=True)
    passing = 1.0 - found["_distance"].to_numpy().astype(float) >= threshold - 1e-6  # distances are float32
    if passing.sum() == limit:
        return matches(data, text, threshold, 10 * limit)
    return found["_rowid"].to_numpy()[passing].tolist()
