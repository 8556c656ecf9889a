"""Keys and texts from the columns of `split_lines.py`, with no step in Python for each row."""

from collections.abc import Sequence

import numpy as np

from lshindex.batches import ragged
from lshindex.batches.keys import Keys, encode_packed_texts
from lshindex.hashing.elements import SLACK
from lshindex.ingest.texts import Texts, decoded

_FIRST_VISIBLE, _LAST_VISIBLE, _NEWLINE = b"!~\n"


def are_usual(column: Texts, name: str, *, as_keys: bool) -> bool:
    """Whether no cell is blank or is the column's name, and no key has spaces round it."""
    (data, spans), spelled = column, name.encode("utf-8", "surrogatepass")
    starts, ends = spans.T
    edges = data[np.stack([starts, ends - 1]) if as_keys else starts[None]]
    doubtful = ((edges < _FIRST_VISIBLE) | (edges > _LAST_VISIBLE)).any(axis=0) | (starts == ends)
    if spelled:
        doubtful |= (ends - starts == len(spelled)) & (data[starts] == spelled[0])
    cells = decoded(Texts(data, spans[doubtful]))
    stripped = list(map(str.strip, cells))
    return all(stripped) and name not in cells and (stripped == cells or not as_keys)


def keys_of(column: Texts) -> Keys:
    starts, data = _taken(column.data, column.spans)
    return encode_packed_texts(data, starts)


def joined(columns: Sequence[Texts]) -> Texts:
    """Each row's cells as the lines of one text. The byte after each cell is overwritten."""
    data, spans = columns[0].data, np.stack([column.spans for column in columns], axis=1).reshape(-1, 2)
    data[spans[:, 1]] = _NEWLINE
    spans[:, 1] += 1
    starts, taken = _taken(data, spans)
    starts = starts[:: len(columns)]
    return Texts(np.append(taken, np.frombuffer(SLACK, np.uint8)), np.column_stack([starts[:-1], starts[1:] - 1]))


def _taken(data: np.ndarray, spans: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return ragged.take(spans.ravel(), data, np.arange(0, spans.size, 2))
