"""A kernel takes only the types that it declares, so every public call must convert what a user gives it."""

import pickle
from fractions import Fraction

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from scipy import sparse

import lshindex
from lshindex import Index, sketches

SKETCHES = [sketches.SetSketch, sketches.MinHash, sketches.HyperLogLog, sketches.HyperMinHash, sketches.MaxLogHash]
INTEGERS = ["i1", "u1", "i2", "u2", "i4", "u4", "i8", "u8", ">i4", ">u8"]
SETS = [[1, 2, 3, 4], [1, 2, 3, 5], [7, 8, 9, 10]]
TEXTS = ["red fox", "red fox den", "blue hen"]


def layouts(values, kind):
    """The same values in arrays that are strided, reversed, read-only and unaligned."""
    array = np.array(values, kind)
    unaligned = np.frombuffer(b"\0" + array.tobytes(), kind, offset=1).reshape(array.shape)
    return [
        array,
        np.repeat(array, 2, axis=-1)[..., ::2],
        array[::-1].copy()[::-1],
        np.asfortranarray(array),
        unaligned,
    ]


def pairs(items, **options):
    return list(lshindex.pairs(items, threshold=0.3, **options))


@pytest.mark.parametrize("kind", INTEGERS)
def test_integers_of_any_type_and_layout(kind):
    for array in layouts(SETS, kind):
        assert pairs(list(array)) == pairs(SETS)
        assert all(sketch(array[0]) == sketch(SETS[0]) for sketch in SKETCHES)
        assert pairs(SETS, keys=array[2, :3]) == pairs(SETS, keys=SETS[2][:3])
    if not kind.startswith(">"):
        item = pa.from_numpy_dtype(np.dtype(kind))
        for column in pa.list_(item), pa.large_list(item), pa.list_(item, 4):
            assert pairs(pa.array([SETS[2], *SETS], column)[1:]) == pairs(SETS)


@pytest.mark.parametrize("kind", ["i1", "u2", "i8", "f2", "f4", "f8", ">f8"])
def test_weights_of_any_type_and_layout(kind):
    expected = [dict(zip(elements, SETS[0], strict=True)) for elements in SETS]
    for weights in layouts(SETS[0], kind):
        given = [dict(zip(elements, weights, strict=True)) for elements in SETS]
        assert pairs(given, weighted=True) == pairs(expected, weighted=True)
        assert sketches.ExpSketch(given[0]) == sketches.ExpSketch(expected[0])


@pytest.mark.parametrize("index_kind", [np.int16, np.int32, np.int64, np.uint32])
@pytest.mark.parametrize("kind", [bool, np.int8, np.float32, np.float64])
@pytest.mark.parametrize("weighted", [False, True])
def test_sparse_matrices_of_any_type_and_layout(index_kind, kind, weighted):
    expected = pairs([dict.fromkeys(elements, 1) for elements in SETS] if weighted else SETS, weighted=weighted)
    parts = layouts([1] * 12, kind), layouts(np.ravel(SETS), index_kind), layouts([0, 4, 8, 12], index_kind)
    for data, indices, starts in zip(*parts, strict=True):
        matrix = sparse.csr_array((3, 11), dtype=kind)
        matrix.data, matrix.indices, matrix.indptr = data, indices, starts
        assert pairs(matrix, weighted=weighted) == expected


@pytest.mark.parametrize("kind", [*INTEGERS[:8], "f4", "f8", "?", "M8[s]"])
def test_fields_of_any_type_and_layout(kind):
    for values in layouts([1, 1, 0], kind):
        frame = pd.DataFrame({"x": values}, copy=False)
        with Index() as index:
            index.add_many([0, 1, 2], SETS, fields=frame)
            assert [pair[:2] for pair in index.pairs(0.3, same="x")] == [(0, 1)]


@pytest.mark.parametrize("seed", [2**63, 2**64 - 1, np.uint64(2**63), np.uint8(3), np.int64(3)])
def test_seeds_of_any_size_and_type(seed):
    for sketch in SKETCHES:
        made = pickle.loads(pickle.dumps(sketch(SETS[0], seed=seed)))
        made.update(SETS[2])
        assert made == sketch(SETS[0] + SETS[2], seed=int(seed))
        assert made.compare(sketch.from_bytes(made.to_bytes())).jaccard == pytest.approx(1)
    assert sketches.ExpSketch({1: 2}, seed=seed) == sketches.ExpSketch({1: 2}, seed=int(seed))
    assert pairs(SETS, seed=seed, exact=False) == pairs(SETS, seed=int(seed), exact=False)


@pytest.mark.parametrize("k", [np.uint8(2), np.uint64(2), 2**63, 10**30])
@pytest.mark.parametrize("threshold", [0, np.float32(0.25), Fraction(1, 4)])
def test_limits_of_any_size_and_type(k, threshold):
    plain = {"k": min(int(k), 10), "threshold": float(threshold)}
    assert list(lshindex.link(TEXTS, TEXTS, k=k, threshold=threshold)) == list(lshindex.link(TEXTS, TEXTS, **plain))
    for exact in np.True_, np.False_:
        with Index(exact=exact) as index:
            index.add_many([0, 1, 2], SETS)
            assert index.query(SETS[0], k=k, threshold=threshold) == index.query(SETS[0], **plain)
