"""What an index knows of its fields as a whole, and the limits on them.

It remembers each name that it has stored, with the kinds of its values, even once those records are gone. A filter that
was valid therefore stays valid, as one that expires old records must when it has emptied the index.
"""

from collections.abc import Collection, Sequence

import numpy as np

from lshindex.batches.keys import decode_keys, take_keys
from lshindex.batches.rows import Rows
from lshindex.batches.values import KIND_NAMES, Kind, Values
from lshindex.errors import InvalidTypeError, InvalidValueError, brief
from lshindex.store.manifest import FieldKinds, Manifest

MAX_NAMES = 256
"""In a batch, each name takes 17 bytes a row, even of rows that lack it. This bounds that at about 4 KB."""
MAX_NAME_BYTES = 255
MAX_VALUE_BYTES = 1 << 20
MAX_RECORD_BYTES = 4 << 20
"""Of all the texts of one record. Merges copy them, so an index is no place for large files."""


def require_names(names: Collection[object]) -> None:
    """Refuse names that one index cannot have."""
    for name in names:
        if not isinstance(name, str):
            raise InvalidTypeError(f"A field's name must be a str, not the {type(name).__name__} {brief(name)}.")
        if not 0 < len(name.encode("utf-8", "surrogatepass")) <= MAX_NAME_BYTES:
            raise InvalidValueError(f"A field's name must have 1 to {MAX_NAME_BYTES} bytes. Rename {brief(name)}.")
    if len(names) > MAX_NAMES:
        raise InvalidValueError(
            f"An index can have {MAX_NAMES} names of fields, and {brief(list(names)[MAX_NAMES])} would be one more. "
            "Store fewer fields, or put what varies in one field, such as a JSON text."
        )


def require_format(manifest: Manifest, index_name: str) -> None:
    if manifest.format == 1:
        raise InvalidValueError(
            f"{index_name} has format 1, which cannot store fields. Run compact on it first, which upgrades it."
        )


def kinds_in(values: Values) -> frozenset[Kind]:
    """Those that some row has, apart from ABSENT."""
    codes = values.kinds.tobytes()
    return frozenset(kind for kind in Kind if kind and kind in codes)


def admit_fields(manifest: Manifest, parts: Sequence[Rows], index_name: str) -> FieldKinds:
    """What an index knows of its fields once some rows are added. Raise an error if it cannot store theirs."""
    known = dict(manifest.field_kinds)
    for part in parts:
        for name, values in part.fields.items():
            if kinds := kinds_in(values):
                known[name] = kinds.union(known.get(name, ()))
        _require_sizes(part)
    if len(known) > len(manifest.field_kinds):
        require_format(manifest, index_name)
        require_names(known)
    return known


def _require_sizes(rows: Rows) -> None:
    if sum([len(values.data) for values in rows.fields.values()]) <= MAX_VALUE_BYTES:
        return
    lengths = {name: np.diff(values.starts) for name, values in rows.fields.items()}
    limited = [(f"The field {name!r}", each, MAX_VALUE_BYTES) for name, each in lengths.items()]
    for what, sizes, limit in (
        *limited,
        ("The text in the fields", np.add.reduce([*lengths.values()]), MAX_RECORD_BYTES),
    ):
        if len(over := np.flatnonzero(sizes > limit)[:1]):
            raise InvalidValueError(
                f"{what} of the key {brief(decode_keys(take_keys(rows.keys, over))[0])} has {sizes[over[0]]:,} bytes, "
                f"which is over the limit of {limit >> 20} MiB. Store a part of it, or a path that leads to it."
            )


def described(known: FieldKinds) -> dict[str, list[str]]:
    """The names in order, each with its kinds as a user sees them."""
    return {name: [KIND_NAMES[kind] for kind in sorted(known[name])] for name in sorted(known)}
