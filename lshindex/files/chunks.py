"""A chunk's keys and items as Python's own values, whichever form its reader chose."""

from typing import Any

from lshindex.batches.keys import Keys, decode_keys
from lshindex.ingest.columns import is_arrow
from lshindex.ingest.texts import Texts
from lshindex.results import Key
from lshindex.source import Chunk


def keys_of(chunk: Chunk) -> list[Key]:
    if is_arrow(chunk.keys):
        return list(chunk.keys.to_pylist())
    return decode_keys(chunk.keys) if isinstance(chunk.keys, Keys) else chunk.keys


def item_at(chunk: Chunk, position: int) -> Any:
    """Take one item. The chunk must not have been sketched, since shingling changes its texts."""
    items = chunk.items
    if isinstance(items, Texts):
        start, end = items.spans[position].tolist()
        return str(items.data.data[start:end], "utf-8", "surrogatepass")
    if isinstance(items, list):
        return items[position]
    # A null text has become an empty one by now, so this null is a list.
    item = items[position].as_py()
    return [] if item is None else item
