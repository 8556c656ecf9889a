from lshindex.batches.keys import Keys, decode_keys
from lshindex.ingest.texts import Texts


def records_of(chunk):
    """A chunk's keys and items as Python's own values, whichever form its reader chose."""
    keys, items, _ = chunk
    if isinstance(keys, Keys):
        keys = decode_keys(keys)
    if isinstance(items, Texts):
        items = [items.data[start:end].tobytes().decode("utf-8", "surrogatepass") for start, end in items.spans]
    keys, items = (column.to_pylist() if hasattr(column, "to_pylist") else column for column in (keys, items))
    return list(zip(keys, items, strict=True))
