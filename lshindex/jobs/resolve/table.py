"""Reading a table's rows for `resolve`: their keys, and each field as a column of texts."""

import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from lshindex import lazy
from lshindex.batches.keys import Keys, encode_keys, hash_keys, join_keys
from lshindex.batches.rows import NO_ELEMENTS
from lshindex.errors import InvalidTypeError, InvalidValueError, UsageError, brief
from lshindex.files.dataset import Dataset
from lshindex.files.field_choice import matching_names, simplified
from lshindex.files.fields import DEFAULT_TEXT, listed
from lshindex.files.formats.html import visible_text
from lshindex.files.formats.result_values import arrow_column, as_text
from lshindex.files.reader import FieldColumn, Format, as_list
from lshindex.files.records import Records, asked_fields, is_table, open_whole, read
from lshindex.index import same_fields
from lshindex.index.sources import refuse_repeats
from lshindex.ingest import columns
from lshindex.ingest.pipeline import as_texts, read_texts
from lshindex.ingest.texts import Texts, decoded, from_strings
from lshindex.messages import Message, Option
from lshindex.progress import Display
from lshindex.source import Chunk, Items

pa = lazy.module("pyarrow")


class Table(NamedTuple):
    keys: Keys
    group_ids: np.ndarray
    """Each row's group id under `same`."""
    compared: dict[str, Texts]
    """The fields that may be compared. A null is an empty text."""
    named: dict[str, Texts]
    """The fields that other options name, by those names."""
    is_chosen: bool
    """Whether the user named the fields to compare."""


def as_records(rows: Items, *, has_keys: bool = True) -> Records:
    """Take `Records`, a table, or a batch of texts or of dicts. Without `has_keys`, a field "id" is like any other."""
    read_rows = read if has_keys else partial(read, id=False)
    if isinstance(rows, Records):
        if asked_fields(rows).set is not None:
            raise UsageError(
                Message(
                    "resolve compares the fields of rows, not sets. Name the fields with `text=`, or leave out `set=`."
                )
            )
        return rows
    if is_table(rows) and not hasattr(rows, "to_list"):  # a pandas or Polars Series is one column
        return read_rows(rows)
    column = columns.as_column(rows)
    if (
        isinstance(column, Iterable)
        and not isinstance(column, str | bytes | Mapping | os.PathLike)
        and not columns.is_sparse(column)
    ):
        items = column.to_pylist() if hasattr(column, "to_pylist") else list(column)
        if all(isinstance(item, str | Mapping | None) for item in items):
            records = [item if isinstance(item, Mapping) else {DEFAULT_TEXT: item} for item in items]
            names = dict.fromkeys(name for record in records for name in record) or [DEFAULT_TEXT]
            return read_rows(
                pa.table({str(name): _as_arrow([record.get(name) for record in records]) for name in names})
            )
    raise InvalidTypeError(
        f"resolve takes rows with fields, not {brief(rows)}. Give a table, a list of dicts or of texts, or a file as "
        "lshindex.read(path)."
    )


def _as_arrow(values: list[Any]) -> Any:
    try:
        return pa.array(values)
    except (pa.ArrowException, OverflowError, UnicodeError):
        return arrow_column(values)


def read_table(
    records: Records, dataset: Dataset, same: Sequence[str], named: Mapping[str, Option], workers: int, display: Display
) -> Table:
    """Read the rows of `open_whole(records)`. `named` has the fields that other options need, each with its option."""
    asked = asked_fields(records)
    for name, option in [*((name, Option("text")) for name in asked.text), *named.items()]:
        if not dataset.has_field(name) and (known := dataset.field_names()):
            raise InvalidValueError(
                Message(
                    '{} names "{}", and no row has that field. The fields are {}. Choose among those.',
                    option,
                    name,
                    listed(known),
                )
            )

    def keys_and_groups(chunk: Chunk) -> tuple[Keys, np.ndarray, dict[str, same_fields.TextTally]]:
        group_ids = same_fields.group_ids_in(chunk.fields, same, len(chunk.keys.starts) - 1)
        return chunk.keys, group_ids, same_fields.tally_texts(chunk.fields, same)

    dataset.request_fields(same, same_fields.OPTION)
    with dataset.watched(display) as advance:
        with read_texts(dataset, keys_and_groups, workers, advance) as chunks:
            parts = list(chunks)
        keys = join_keys([encode_keys([]), *(part[0] for part in parts)])
        refuse_repeats(dataset.locate, keys, [hash_keys(keys)])
    group_ids = np.concatenate([NO_ELEMENTS, *(part[1] for part in parts)])
    same_fields.note_unknown(group_ids, same)
    same_fields.note_lookalikes([part[2] for part in parts])

    with display.waiting("Reading the fields"):
        positions = np.arange(dataset.count)
        taken = dataset.take(positions, list(dict.fromkeys([*asked.text, *named])) if asked.text else None)
        whole = _without_respellings(dict(pair for name, column in taken.items() for pair in _flattened(name, column)))
        lacking = [name for name in named if not matching_names(name, list(whole))]
        taken = dataset.take(positions, lacking) if lacking else {}
    others = {
        name: _as_texts(name, taken[name]) if name in taken else whole[matching_names(name, list(whole))[0]]
        for name in named
    }
    left_out = [fields.id for fields in dataset.fields_read() if fields.id is not None]
    left_out = [name for name in named if name not in asked.text] if asked.text else left_out
    compared = {name: texts for name, texts in whole.items() if not matching_names(name, left_out)}
    if asked.extract and any(reader.format is not Format.FOLDER for reader in dataset.readers):
        compared = {name: from_strings(list(map(visible_text, decoded(texts)))) for name, texts in compared.items()}
    return Table(keys, group_ids, compared, others, bool(asked.text))


def read_columns(records: Records, names: Sequence[str], option: Option) -> list[list[str]]:
    """Read some fields of some rows, as texts."""
    table = read_table(records, open_whole(records), (), dict.fromkeys(names, option), 1, Display())
    return [decoded(table.named[name]) for name in names]


def _flattened(name: str, column: FieldColumn) -> Iterator[tuple[str, Texts]]:
    """Yield a field's texts or, if it holds objects, those of each path into them."""
    is_nested = isinstance(column, list) or (columns.is_arrow(column) and column.type.num_fields)
    values = as_list(column, name) if is_nested else []
    if dict not in set(map(type, values)):
        yield name, _as_texts(name, values or column)
        return
    for inner in sorted({each for value in values if isinstance(value, dict) for each in value}):
        yield from _flattened(
            f"{name}.{inner}", [value.get(inner) if isinstance(value, dict) else None for value in values]
        )
    if not set(map(type, values)) <= {dict, type(None)}:
        yield name, _as_texts(name, [None if isinstance(value, dict) else value for value in values])


def _as_texts(name: str, column: FieldColumn) -> Texts:
    if isinstance(column, Texts) or (columns.is_arrow(column) and columns.holds_text(column)):
        return as_texts(column)
    return from_strings([value if type(value) is str else value_as_text(value) for value in as_list(column, name)])


def value_as_text(value: Any) -> str:
    """Format a value, so that 7 equals 7.0, and a list is its items."""
    if isinstance(value, list | tuple | dict):
        return "\n".join(map(value_as_text, value.values() if isinstance(value, dict) else value))
    if isinstance(value, float):
        return str(int(value)) if value.is_integer() else "" if value != value else repr(value)
    return as_text(value)


def _without_respellings(fields: dict[str, Texts]) -> dict[str, Texts]:
    """Join fields such as "Post_Code" and "post code", if no row has both. Different inputs spell names differently."""
    joined: dict[str, Texts] = {}
    for name, texts in fields.items():
        first = next((each for each in joined if simplified(each) == simplified(name)), None)
        if first is None or (np.diff(joined[first].spans) * np.diff(texts.spans)).any():
            joined[name] = texts
        else:
            joined[first] = from_strings(list(map(str.__add__, decoded(joined[first]), decoded(texts))))
    return joined
