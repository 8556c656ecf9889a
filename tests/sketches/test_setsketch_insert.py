"""The shortcuts of the batch insert change no register."""

import numpy as np
import pytest

from lshindex.sketches.setsketch_insert import Shape, insert_sets, space_length, stream_intervals


@pytest.mark.parametrize(("base", "kind"), [(1.001, "u2"), (1.0009, "u2"), (2.0, "u1"), (1.00001, "u4")])
@pytest.mark.parametrize("m", [3, 48, 100, 256])
@pytest.mark.parametrize("size", [1, 32, 33, 100, 1025, 5000])
def test_the_batch_insert_equals_the_streaming_one(base, kind, m, size):
    """A sift falls short one time in fifty, and single precision is unsure of about one register in a hundred."""
    count, shape = 200, Shape(base, 20.0, np.iinfo(kind).max, 5)
    hashes = np.random.default_rng(size).integers(0, 2**64, (count, size), np.uint64)
    batch, streamed = np.empty((count, m), kind), np.zeros((count, m), kind)
    space = np.full(space_length(m) + 1, 7)
    insert_sets(hashes.ravel(), np.arange(count + 1) * size, shape, batch, space)
    for row in range(count):
        stream_intervals(hashes[row], shape, streamed[row], np.zeros(2, np.int64))
    assert np.array_equal(batch, streamed)
    assert space[-1] == 7
