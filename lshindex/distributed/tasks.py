"""What workers do for a deduplication. Here a row's key is its position in the whole corpus."""

from typing import NamedTuple

import numpy as np
import xxhash

from lshindex.batches.keys import Keys, encode_integers
from lshindex.batches.rows import Rows
from lshindex.batches.spill import Corpus
from lshindex.distributed.components import band_entries
from lshindex.distributed.shards import join_rows, owned
from lshindex.duplicates.searching import SketchedBatch
from lshindex.duplicates.survivors import Survivors
from lshindex.errors import InvalidValueError
from lshindex.index import Index, internals
from lshindex.operations.writing import in_parts
from lshindex.progress import SILENT
from lshindex.results import Duplicate
from lshindex.search.plan import Question
from lshindex.settings import Settings

Sketched = tuple[Rows, object]
"""A shard's rows, and the account of its reading that `Shards.count` takes."""


class Drops(NamedTuple):
    duplicates: list[Duplicate]
    unresolved: bool


class Members(NamedTuple):
    """Rows on their way to their groups."""

    rows: Rows
    groups: np.ndarray


class Place(NamedTuple):
    """Where a shard is in the corpus, and what it held when the client took its keys."""

    start: int
    digest: int


class ShardChangedError(InvalidValueError):
    """A shard was lost with its worker and computed again, and its rows are no longer where they were."""


def summary(shard: Sketched) -> tuple[Keys, int, int, int, object]:
    """What the client needs of a shard: its keys, empty sets, bytes and digest, and the account of its reading."""
    rows, reading = shard
    return rows.keys, int((rows.sets.sizes == 0).sum()), rows.nbytes, _digest(rows), reading


def _digest(rows: Rows) -> int:
    """A hash of the keys and the sets, in their order."""
    digest = xxhash.xxh3_64()
    for array in (*rows.keys, rows.sets.sizes, rows.sets.fingerprints):
        digest.update(np.ascontiguousarray(array).data)
    return digest.intdigest()


def _unchanged(shard: Sketched, place: Place) -> Rows:
    """A shard's rows. The client names a row by its position, so one that had moved would get another's key."""
    if _digest(shard[0]) != place.digest:
        raise ShardChangedError("An input changed while it was being read. Run again once it is complete.")
    return shard[0]


def _numbered(shard: Sketched, place: Place) -> Rows:
    rows, start = owned(_unchanged(shard, place)), place.start
    return rows._replace(keys=encode_integers(np.arange(start, start + rows.length)))


def drop_protected_copies(
    shard: Sketched, place: Place, kept: np.ndarray, protected: Rows, settings: Settings, question: Question
) -> Drops:
    """Drop the copies of the protected sets among a shard's kept rows."""
    rows, corpus = _numbered(shard, place), Corpus(settings.registers)
    survivors = Survivors(SketchedBatch(rows, corpus, 1, SILENT), question)
    survivors.mask &= kept
    with Index(**settings.as_dict(), workers=1) as index:
        handle = internals(index).handle
        with handle.transaction(1) as draft:
            draft.add(in_parts(owned(protected), np.arange(protected.length), corpus))
        survivors.drop_stored_copies(handle.environment, "against")
    return Drops(survivors.duplicates(), survivors.unresolved)


def bands(shard: Sketched, place: Place, kept: np.ndarray, depth: int, kind: np.dtype) -> np.ndarray:
    """The bucket of each kept row in each band."""
    sets = _unchanged(shard, place).sets
    rows = np.flatnonzero(kept & (sets.sizes > 0))
    return band_entries(sets.registers[rows], rows + place.start, depth, kind)


def members(shard: Sketched, place: Place, groups: np.ndarray) -> Members:
    return take_members(Members(_numbered(shard, place), groups), np.flatnonzero(groups >= 0))


def groups_of(part: Members) -> np.ndarray:
    return part.groups


def take_members(part: Members, chosen: np.ndarray) -> Members:
    return Members(owned(part.rows).take(chosen), part.groups[chosen])


def join_members(parts: list[Members]) -> Members:
    return Members(join_rows([part.rows for part in parts]), np.concatenate([part.groups for part in parts]))


def match_group(part: Members, settings: Settings, question: Question, longest: bool, corpus_rows: int) -> Drops:
    """Run the one-machine pass on whole components, under the plan for the whole corpus."""
    batch = SketchedBatch(owned(part.rows), Corpus(settings.registers), 1, SILENT)
    survivors = Survivors(batch, question, longest=longest)
    survivors.drop_inner_copies(settings, corpus_rows)
    return Drops(survivors.duplicates(), survivors.unresolved)
