"""Each kernel of the search beside a plain NumPy twin."""

import numpy as np
import pytest
import scipy.sparse

from lshindex import Index, dedup
from lshindex.compiled.jit import kernel
from lshindex.compiled.machine import address_of
from lshindex.compiled.types import Array
from lshindex.search import registers
from lshindex.search.plan import reach
from lshindex.sketches import SetSketch
from lshindex.store import format1

pytestmark = pytest.mark.kernels


@kernel
def counts_of(left: Array[np.uint16], right: Array[np.uint16]):
    a, b, m = address_of(left), address_of(right), len(left)
    return registers.count_equal(a, b, m), registers.count_greater(a, b, m), registers.agreement(a, b, m, 6)


def agreement(left, right):
    """The most leading registers that are equal in a band, for each row of `right`."""
    width = len(left) // 32
    equal = (left == right)[..., : 32 * width].reshape(-1, 32, width)[:, :, :6]
    return equal.cumprod(axis=2).sum(axis=2).max(axis=1)


@pytest.mark.parametrize("m", [64, 65, 100, 255, 256, 1024])
def test_registers_are_counted(m):
    rng = np.random.default_rng(m)
    for share in np.linspace(0, 1, 30):
        left, right = rng.integers(0, 65536, (2, m), np.uint16)
        right = np.where(rng.random(m) < share, left, right)
        assert counts_of(left, right) == ((left == right).sum(), (left > right).sum(), agreement(left, right)[0])


@pytest.mark.parametrize(("rows", "workers"), [(1, 1), (100, 1), (9000, 2)])
def test_tables_of_format_1_are_sorted_prefixes_with_their_buckets(rows, workers):
    rng, bits = np.random.default_rng(rows), format1.bucket_bits(rows)
    values, hashes = rng.integers(0, 65536, (rows, 256), np.uint16), rng.integers(0, 2**64, rows, np.uint64)
    entries, buckets = np.empty((33, rows), np.uint64), np.empty((33, 2**bits + 1), np.uint64)
    format1.build_tables(values, hashes, entries, buckets, workers)
    keys = np.zeros((32, rows), np.uint64)
    for i, width in enumerate((12, 8, 6, 6, 6, 6)):
        keys = keys << width | values[:, i::8].T % 2**width
    expected = np.sort(np.vstack([keys, hashes >> 20]) << 20 | np.arange(rows, dtype=np.uint64))
    assert np.array_equal(entries, expected)
    for table, row in zip(buckets, expected, strict=True):
        wanted = np.searchsorted(row >> 64 - bits, np.arange(2**bits + 1, dtype=np.uint64)).astype(np.uint64)
        for shift in (59 - bits, 54 - bits):
            np.bitwise_or.at(wanted, row >> 64 - bits, np.uint64(1 << 32) << (row >> shift & 31))
        assert np.array_equal(table, wanted)


@pytest.mark.parametrize("cluster", [60, 2400], ids=["by chains and probes", "by scans"])
def test_candidates_are_those_that_agree_in_a_band_however_they_are_found(cluster):
    """Every set of the cluster scores 2/3 with every other, and a low recall makes the bands miss some."""
    sets = [[*range(80), *range(100 + 20 * i, 120 + 20 * i)] if i < cluster else [-i] for i in range(2500)]
    values = np.array([SetSketch(each).values for each in sets[:cluster]])
    depth = max(d for d in range(1, 7) if reach(d, 0.3) <= 0.55)
    partners = [
        set(np.flatnonzero(agreement(row, values) >= depth).tolist()) - {i} for i, row in enumerate(values[:60])
    ]
    assert 0 < sum(map(len, partners)) < 60 * (cluster - 1)
    with Index(exact=True) as index:
        index.add_many(range(2500), sets)
        found = [set() for _ in partners]
        for a, b, _, _ in index.pairs(0.55, recall=0.3):
            if a >= 60:
                break
            found[a].add(b)
        for i, expected in enumerate(partners):
            assert {match.key for match in index.similar(i, threshold=0.55, recall=0.3)} == expected
            assert found[i] == {other for other in expected if other > i}
    assert set(dedup(sets, threshold=0.55, recall=0.3).groups[0]) == partners[0]


def test_a_query_with_more_results_than_its_space_gets_them_all():
    count = 40_000
    matrix = scipy.sparse.csr_array(np.ones((count, 3)))
    with Index() as index:
        index.add_many(range(count), matrix)
        assert [match.key for match in index.query([0, 1, 2], threshold=0.9)] == list(range(count))
        assert [match.key for match in index.query([0, 1, 2], k=3)] == [0, 1, 2]
