import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st

from lshindex.batches.rows import take_sets
from lshindex.ingest.sketcher import MOST_BYTES, Sketcher
from lshindex.settings import Settings

pytestmark = pytest.mark.kernels

SETTINGS = [
    Settings(),
    Settings("word:2+plain", exact=True, registers=100, seed=7),
    Settings("char:3+symbols", exact=True),
    Settings("char:3+loose", exact=True),
]
SKETCHERS = [Sketcher(settings) for settings in SETTINGS]


def copied(sets):
    return take_sets(sets, np.arange(1))


def assert_same(left, right):
    for ours, theirs in zip(left, right, strict=True):
        np.testing.assert_array_equal(ours, theirs)


@pytest.mark.parametrize("sketcher", SKETCHERS)
@given(st.lists(st.text() | st.text("ab +É\ud800"), max_size=4))
@example(["+" * MOST_BYTES, "", "a " * (MOST_BYTES // 2), "x" * (MOST_BYTES + 1), "é" * MOST_BYTES, "a"])
@example(["\ufdfa" * (MOST_BYTES // 4), "\ufdfa b", "ß c"])  # these grow as they are folded
@example(["한" * (MOST_BYTES // 3), "한" * (MOST_BYTES // 9), "한 b", "c"])  # and these under `+loose`
def test_a_query_gets_the_set_that_a_batch_does_whatever_came_before(sketcher, texts):
    for text in texts:
        assert_same(sketcher.with_sketch(text, copied), sketcher.sketch([text]))


def test_a_query_that_interrupts_another_leaves_its_set_alone():
    sketcher = SKETCHERS[1]

    def interrupted(sets):
        sketcher.with_sketch("quite another text", copied)
        return copied(sets)

    sketcher.with_sketch("", copied)
    assert_same(sketcher.with_sketch("the first text", interrupted), sketcher.sketch(["the first text"]))
