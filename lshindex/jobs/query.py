"""Answering a file of queries as it is read, so that neither it nor the answers need fit in memory."""

from collections.abc import Iterator, Mapping
from typing import Any

from lshindex.batches.keys import decode_keys
from lshindex.files.records import Records
from lshindex.index import Index, internals
from lshindex.operations import querying
from lshindex.operations.source_fields import with_remembered_fields
from lshindex.operations.sources import opened
from lshindex.progress import Display
from lshindex.results import Key, Match
from lshindex.search.filters.ranges import parse_where
from lshindex.search.plan import ask


def answer_each(
    index: Index,
    records: Records,
    display: Display,
    *,
    threshold: float | None,
    k: int | None,
    measure: str,
    recall: float,
    where: Mapping[str, Any] | None = None,
) -> Iterator[tuple[Key, list[Match]]]:
    """`Index.query_many`, but yield each record's key and matches in turn."""
    handle, sketcher, threads = internals(index)
    question = ask(handle.settings, threshold, k, measure, recall)
    inputs = opened(with_remembered_fields(handle.environment, records))
    chunks = querying.answers(handle.environment, sketcher, inputs, question, threads, display, parse_where(where))
    return (answer for keys, found in chunks for answer in zip(decode_keys(keys), found.matches(), strict=True))
