"""Small indexes with the structures of large ones: runs, gone members and merges under way. See `store/manifest.py`."""

import contextlib
from unittest import mock

from lshindex.batches import rows
from lshindex.index import internals
from lshindex.search.tables import layout
from lshindex.source import Chunk, Source
from lshindex.store import encoding, segment, upkeep

ROWS = 40
"""Within `tiny_runs`, a batch of this many sets is one segment, which is too large to have its tables inside it."""
FAMILIES = 3


@contextlib.contextmanager
def tiny_runs(rows_a_segment=64, slice_bucket_bits=6):
    """Segments and slices are tiny, and each write is followed by exactly one step of upkeep, if one is due."""
    with (
        mock.patch.object(segment, "MAX_ROWS", rows_a_segment),
        mock.patch.object(rows, "_PART_ROWS", rows_a_segment // 4),
        mock.patch.object(layout, "SLICE_BUCKET_BITS", slice_bucket_bits),
        mock.patch.object(upkeep, "_PACE", 1e-9),
    ):
        yield


def item(number):
    """Ten elements of its own, and one that it shares with a third of the others, so that some lists are long."""
    return [*range(10 * number, 10 * number + 10), -1 - number % FAMILIES]


def batch(number):
    return range(ROWS * number, ROWS * (number + 1))


class InChunks(Source):
    """`item(key)` for some keys. A segment ends only between chunks, and those of a plain batch are large."""

    def __init__(self, keys):
        self.keys = list(keys)

    def scan(self):
        for start in range(0, len(self.keys), ROWS):
            keys = self.keys[start : start + ROWS]
            yield lambda keys=keys: Chunk(keys, list(map(item, keys)))


def manifest_of(index):
    return internals(index).handle.environment.last_commit()


def run_sizes(index):
    """How many members each run with tables of its own has."""
    return sorted(len(run.members) for run in manifest_of(index).runs if run.shapes)


def assert_no_garbage(index):
    """LMDB has just the keys that the manifest needs."""

    def keys_in(file):
        with file._env.begin() as txn:
            return set(txn.cursor().iternext(values=False))

    manifest = manifest_of(index)
    needed = {b"format", b"settings", b"manifest", *encoding.slice_keys(manifest)}
    needed |= {encoding.segment_key(entry) for entry in manifest.entries()}
    needed |= {encoding.segment_key(entry, b"D") for entry in manifest.entries() if entry.deleted_rows}
    needed |= {b"fields"} if manifest_of(index).field_kinds else set()
    needed |= {b"learnt"} if "idf" in index.info() else set()
    needed |= {b"weights"} if manifest.learnt.checksum else set()
    assert internals(index).handle.environment.use(keys_in) == needed


def assert_answers(index, numbers):
    """Look into each kind of table. `numbers` has the number of each key's item, and no number comes twice."""
    keys = sorted(numbers)
    assert list(index) == keys
    assert all(key in index for key in keys)
    found = index.query_many([item(numbers[key]) for key in keys], threshold=0.9)
    assert [[match.key for match in matches] for matches in found] == [[key] for key in keys]
    if index.info()["exact"]:
        probes = [[10 * numbers[key]] for key in keys] + [[-1 - family] for family in range(FAMILIES)]
        families = [[key for key in keys if numbers[key] % FAMILIES == family] for family in range(FAMILIES)]
        found = index.query_many(probes, threshold=1, measure="containment")
        assert [sorted(match.key for match in matches) for matches in found] == [[key] for key in keys] + families


class Modelled:
    """An index, and a dict of what it should hold."""

    def __init__(self, index):
        self.index, self.numbers = index, {}

    def add(self, keys, shift=0):
        """Each key gets the item whose number is `shift` more."""
        self.index.add_many(keys, [item(key + shift) for key in keys])
        self.numbers |= {key: key + shift for key in keys}

    def add_in_chunks(self, keys):
        self.index.add_many((), InChunks(keys))
        self.numbers |= {key: key for key in keys}

    def remove(self, keys):
        assert self.index.remove_many(keys) == sum(self.numbers.pop(key, None) is not None for key in keys)

    def step(self):
        """Make the least of writes, so that a step of upkeep follows."""
        self.add([9999])

    def begin_merge(self, steps=1):
        """Add four runs of one size, whose keys are 0 to 159, and take the first steps of their merge."""
        for number in range(4):
            self.add(batch(number))
        for _ in range(steps - 1):
            self.step()
        assert manifest_of(self.index).merge.done == steps

    def upkeep_is_due(self):
        return upkeep._is_due(manifest_of(self.index))

    def verify(self):
        assert_answers(self.index, self.numbers)
        self.index.check()
        assert_no_garbage(self.index)

    def finish_upkeep(self):
        """Verify the index before each step and after the last, and count the steps."""
        steps = 0
        self.verify()
        while self.upkeep_is_due():
            self.step()
            self.verify()
            steps += 1
            assert steps < 200, "the upkeep never ends"
        return steps
