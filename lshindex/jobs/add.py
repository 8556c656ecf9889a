"""Adding records to the index at a path. After a failure the index is as it was, or absent if it was new."""

from collections.abc import Sequence
from typing import Any

from lshindex.files.records import Records, open_records
from lshindex.index import internals, paths, writes
from lshindex.index.sources import request_stored, with_weights
from lshindex.progress import Display


def add_records(
    path: paths.IndexPath,
    records: Records,
    settings: dict[str, Any],
    fields: Sequence[str],
    workers: int | None,
    scheduler: str | None,
    display: Display,
    mirror: bool = False,
) -> writes.Added:
    """Add the records, and store `fields` with each. `settings` is the result of `chosen_settings`."""
    inputs = open_records(records)
    index_options = with_weights(settings, inputs) | {"workers": workers}
    with paths.open_or_create(path, index_options, may_merge=True) as index:
        handle, sketcher, threads = internals(index)
        request_stored(handle, inputs, fields)
        if scheduler is None:
            return writes.add_source(handle, sketcher, inputs, threads, display, mirror=mirror)
        from lshindex.distributed.ingest import add_shards
        from lshindex.distributed.shards import Shards

        return add_shards(index, Shards(inputs, None), scheduler, workers, display, mirror)
