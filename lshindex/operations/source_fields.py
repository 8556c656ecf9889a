"""An index remembers which fields its records were read from, so that queries are read from the same ones."""

import json

from lshindex.files.fields import Fields
from lshindex.files.records import Records, open_records
from lshindex.source import Items, Source
from lshindex.store.draft import Draft
from lshindex.store.environment import Environment


def remember(draft: Draft, source: Source) -> None:
    """Call this once the source has been loaded. One without fields leaves the memory as it is."""
    for fields in source.fields_read()[:1]:
        stored = {"text": fields.text, "set": fields.set, "weight": fields.weight}
        draft.manifest = draft.manifest._replace(source_fields=json.dumps(stored).encode())


def with_remembered_fields(store: Environment, items: Items) -> Items:
    """A batch of queries. If it is `Records` and some fields are remembered, it is opened to prefer those."""
    if not isinstance(items, Records) or not (stored := store.read(lambda snapshot: snapshot.manifest.source_fields)):
        return items
    fields = json.loads(stored)
    return open_records(items, Fields(tuple(fields["text"]), fields["set"], weight=fields["weight"]))
