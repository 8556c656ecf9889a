"""Building, looking up and merging a table, each beside a plain twin that follows the drawing in `layout.py`."""

import numpy as np
import pytest

from lshindex.compiled.jit import kernel
from lshindex.compiled.machine import address_of
from lshindex.compiled.types import Array, Out
from lshindex.search.sorts import merge_sort
from lshindex.search.tables import layout, lookup
from lshindex.search.tables.builder import LEFT_OUT, SAME_ROWS, RowHashes, TableMerge, build_slices, fill_only_slice
from lshindex.search.tables.layout import (
    BAND_TABLE,
    EVERY_HASH,
    KEY_TABLE,
    LIST_TABLE,
    SMALL_BUCKET,
    Table,
    TableView,
    shape_for,
    table_views,
)

pytestmark = pytest.mark.kernels

every_kind = pytest.mark.parametrize("kind", [BAND_TABLE, KEY_TABLE, LIST_TABLE], ids=["bands", "keys", "lists"])


@pytest.fixture(autouse=True)
def small_slices(monkeypatch):
    monkeypatch.setattr(layout, "SLICE_BUCKET_BITS", 6)


def some_rows(count, seed=0):
    """Each row's hashes. Some are in most rows, some share all but their low bits, and two are the extremes."""
    pool = np.random.default_rng(0).integers(0, 2**64, 3000, np.uint64)
    pool[1:40:2] = pool[0] ^ np.uint64(1) << np.arange(10, 50, 2, dtype=np.uint64)
    pool[[2, 4]] = 0, 2**64 - 1
    rng = np.random.default_rng(seed)
    return [np.unique(pool[rng.zipf(1.2, (row + 3) % 12) % len(pool)]).tolist() for row in range(count)]


def as_source(rows):
    """The rows lie backwards in memory, so that `order` matters."""
    hashes = np.array([hash_ for row in rows[::-1] for hash_ in row], np.uint64)
    return RowHashes(hashes, np.cumsum([0, *map(len, rows[::-1])]), np.arange(len(rows))[::-1].copy())


def built(kind, rows, workers=1):
    shape = shape_for(kind, len(rows), sum(map(len, rows)))
    return Table(shape, len(rows), list(build_slices(as_source(rows), shape, workers)))


def twin(rows, shape):
    """Each bucket that is not empty, as its filter and its sorted entries."""
    buckets, entry_bits = {}, 8 * shape.entry_bytes
    for row, hashes in enumerate(rows):
        for hash_ in hashes:
            known = hash_ >> 64 - shape.known_bits << 64 - shape.known_bits
            bucket, rest = divmod(known, 1 << 64 - shape.bucket_bits)
            buckets.setdefault(bucket, []).append(rest << shape.bucket_bits >> 64 - entry_bits | row)
    marks = {
        bucket: {entry >> entry_bits - shift & 31 for entry in entries for shift in (5, 10)}
        for bucket, entries in buckets.items()
    }
    return {bucket: (sum(1 << bit for bit in marks[bucket]), sorted(entries)) for bucket, entries in buckets.items()}


def decoded(slices, shape):
    """The same, read from a table's bytes."""
    buckets, width = {}, shape.entry_bytes
    for number, data in enumerate(slices):
        starts, filters = data[: shape.directory_bytes].view("<u4").reshape(-1, 2).T.tolist()
        body = data[shape.directory_bytes :].tobytes()
        assert len(data) == shape.slice_bytes(starts[-1]) and not any(body[width * starts[-1] :])
        for i in np.flatnonzero(np.diff(starts) | filters[:-1]).tolist():
            entries = [int.from_bytes(body[width * at :][:width], "little") for at in range(*starts[i : i + 2])]
            bucket = number << shape.bucket_bits - shape.slice_bits | i
            buckets[bucket] = filters[i], entries if len(entries) > SMALL_BUCKET else sorted(entries)
    return buckets


@every_kind
@pytest.mark.parametrize(("count", "workers"), [(1, 1), (2, 1), (40, 1), (1500, 1), (1500, 2)])
def test_a_table_holds_each_hash_in_its_bucket(kind, count, workers):
    rows = some_rows(count)
    table = built(kind, rows, workers)
    assert table.shape.is_possible() and (count < 1500 or table.shape.slices > 1)
    assert decoded(table.slices.values(), table.shape) == twin(rows, table.shape)


@every_kind
@pytest.mark.parametrize("rows", [[[]], some_rows(1), some_rows(700)], ids=["no hash", "one row", "many"])
def test_a_table_of_one_slice_is_built_in_place(kind, rows):
    entries = sum(map(len, rows))
    shape = shape_for(kind, len(rows), entries, sliced=False)
    data = np.zeros(shape.slice_bytes(entries), np.uint8)
    fill_only_slice(as_source(rows), shape, data)
    assert decoded([data], shape) == twin(rows, shape)


@kernel
def look_up(tables: Array[TableView], hash_: np.uint64, bits: int, least_row: int, places: Out[Array[np.int64]]):
    count = 0
    for t in range(len(tables)):
        table = tables[t]
        if lookup.serves(table, hash_) and lookup.may_hold(table, hash_, bits):
            found = lookup.find(table, hash_, bits, least_row)
            for position in range(found.length):
                entry = lookup.entry_at(table, found.address, position)
                if found.length > SMALL_BUCKET or lookup.matches(found, entry):
                    places[count] = lookup.place_in(table, entry)
                    count += 1
    return count


@every_kind
@pytest.mark.parametrize("count", [1, 40, 1500])
@pytest.mark.parametrize(("bits", "least_row"), [(17, 0), (25, 0), (43, 0), (64, 0), (64, 1), (64, 700)])
def test_a_look_up_finds_just_the_rows_that_share_a_prefix(kind, count, bits, least_row):
    rows, least_row = some_rows(count), min(least_row, count - 1)
    table = built(kind, rows)
    hashes = np.array([hash_ for row in rows for hash_ in row], np.uint64)
    holders = np.repeat(np.arange(count), list(map(len, rows)))
    views, places = table_views([table.record(1000)]), np.empty(len(hashes), np.int64)
    shift = np.uint64(64 - min(bits, table.shape.known_bits))
    for hash_ in np.array(sorted({hash_ for row in rows[:40] + some_rows(60, seed=1) for hash_ in row}), np.uint64):
        wanted = holders[(hashes >> shift == hash_ >> shift) & (holders >= least_row)] + 1000
        assert sorted(places[: look_up(views, hash_, bits, least_row, places)]) == wanted.tolist()


def merged(kind, views, tables, rows, new_rows=SAME_ROWS):
    known_bits = min(table.shape.known_bits for table in tables)
    shape = shape_for(kind, len(rows), sum(map(len, rows)), known_bits)
    recipe = TableMerge(table_views(views), shape, new_rows)
    return decoded(map(recipe.slice, range(shape.slices)), shape), twin(rows, shape)


@every_kind
@pytest.mark.parametrize("counts", [[1], [1, 1], [3, 1200, 40], [400] * 4], ids=str)
@pytest.mark.parametrize("share_kept", [1, 0.7, 0.01])
def test_a_merged_table_is_the_table_of_all_the_rows_that_are_kept(kind, counts, share_kept):
    parts = [some_rows(count, seed) for seed, count in enumerate(counts)]
    tables, firsts = [built(kind, part) for part in parts], np.cumsum([0, *counts]).tolist()
    views = [table.record(first) for table, first in zip(tables, firsts, strict=False)]
    kept = np.random.default_rng(0).random(sum(counts)) < share_kept
    kept[0] = True
    new_rows = SAME_ROWS if kept.all() else np.where(kept, kept.cumsum() - 1, LEFT_OUT).astype(np.int32)
    rows = [row for row, stays in zip((row for part in parts for row in part), kept, strict=True) if stays]
    found, wanted = merged(kind, views, tables, rows, new_rows)
    assert found == wanted


@every_kind
@pytest.mark.parametrize("count", [3, 1500])
def test_two_views_that_divide_the_hashes_between_them_act_as_one_table(kind, count):
    rows = some_rows(count)
    table, edge = built(kind, rows), EVERY_HASH // 8 * 3
    views = [table.record(0, 0, edge), table.record(0, edge)]
    found, wanted = merged(kind, views, [table], rows)
    assert found == wanted
    whole, places = table_views([table.record(0)]), np.empty((2, 4 * count), np.int64)
    for hash_ in np.array([hash_ for row in rows[:50] for hash_ in row], np.uint64):
        length = look_up(whole, hash_, 64, 0, places[0])
        assert look_up(table_views(views), hash_, 64, 0, places[1]) == length > 0
        assert np.array_equal(*places[:, :length])


@kernel
def sort_words(words: Out[Array[np.uint64]], spare: Out[Array[np.uint64]]):
    return merge_sort(address_of(words), len(words), address_of(spare))


@pytest.mark.parametrize("count", [0, 1, 2, 3, 5, 64, 1001])
def test_merge_sort_sorts_and_tells_whether_it_had_to(count):
    rng = np.random.default_rng(count)
    words = rng.integers(0, 2**64, count, np.uint64)
    runs = [np.concatenate([np.sort(part) for part in np.array_split(words, parts)]) for parts in (1, 2, 3, 4, 5)]
    for given in (words, words >> np.uint64(62), np.sort(words)[::-1], *runs):
        result = given.copy()
        moved = sort_words(result, np.empty_like(result))
        assert result.tolist() == sorted(given.tolist())
        assert moved == (given.tolist() != result.tolist())
