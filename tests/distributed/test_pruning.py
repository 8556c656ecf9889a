"""Large components are taken apart, and no link that could matter is lost."""

import logging

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from scipy.sparse import coo_array, csgraph

from lshindex import dedup, read
from lshindex.compiled.types import record_in
from lshindex.jobs.dedup import buckets, spread
from lshindex.jobs.dedup.buckets import Entries
from lshindex.search.plan import Question, make_plan
from lshindex.search.scores import equal_needed, equal_needed_at_any_size
from lshindex.settings import Settings

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def frame():
    """Each text has two of ten common phrases. Each four overlap in a chain, at Jaccards on both sides of 0.5."""
    rng, texts = np.random.default_rng(0), []
    for chain in range(400):
        phrases = [f"p{phrase}x{n}" for phrase in rng.choice(10, 2, replace=False) for n in range(10)]
        starts = np.cumsum(rng.integers(15, 35, 4))
        texts += [" ".join([*phrases, *(f"c{chain}x{n}" for n in range(start, start + 60))]) for start in starts]
    return pd.DataFrame({"text": rng.permutation(texts), "site": rng.integers(0, 2, len(texts))})


@pytest.mark.parametrize(
    "options",
    [
        {"threshold": 0.5},
        {"threshold": 0.5, "exact": False, "keep": "last"},
        {"threshold": 0.7, "measure": "cosine", "registers": 500, "same": "site"},
    ],
    ids=["exact", "estimated", "cosine"],
)
def test_common_phrases_make_no_giant_component_and_change_no_result(client, frame, options, monkeypatch, caplog):
    monkeypatch.setattr(spread, "TASK_BYTES", 150_000)
    caplog.set_level(logging.DEBUG, "lshindex")
    link_buckets, unpruned = spread.OnCluster._connect_buckets, []

    def watched(*arguments):
        parents, shared = link_buckets(*arguments)
        unpruned.append(buckets.dissolve_larger(parents.copy(), 500).sum())
        return parents, shared

    monkeypatch.setattr(spread.OnCluster, "_connect_buckets", watched)
    found = dedup(dd.from_pandas(frame, 2), scheduler=client, shingles="word:1", **options)
    (largest,) = (record.args[2] for record in caplog.records if "largest component" in record.msg)
    assert unpruned[0] > 1000 and largest < 200
    assert found.duplicates == dedup(read(frame), shingles="word:1", **options).duplicates
    assert len(found.duplicates) > 200


def connected(count, edges):
    graph = coo_array((np.ones(len(edges)), tuple(np.transpose(edges))), (count, count))
    return csgraph.connected_components(graph, directed=False)[1].tolist()


@pytest.mark.parametrize("registers", [32, 100, 256])
@pytest.mark.parametrize("share", [0.05, 0.15, 0.3])
def test_near_rows_of_a_bucket_are_connected_just_as_by_comparing_all_pairs(registers, share):
    rng, count = np.random.default_rng(registers), 300
    sketches = rng.integers(0, 1 << 16, (count, registers), np.uint16)
    for row in range(5, count):  # each changes an earlier one a little
        same = rng.random(registers) > 0.2 * rng.random()
        sketches[row, same] = sketches[rng.integers(row), same]
    sketches = rng.permutation(sketches)
    entries = Entries(rng.integers(0, 3, count, np.uint64), np.arange(count), buckets.outlines_of(sketches))
    distance = int(share * registers)
    near = ((sketches[:, None] ^ sketches) & 0xF != 0).sum(axis=2) <= distance
    expected = connected(count, np.argwhere(near & (entries.hashes[:, None] == entries.hashes)))
    edges = buckets.near_edges(entries, distance)
    assert connected(count, edges) == expected and 3 < len(set(expected)) < count


@pytest.mark.parametrize(("measure", "exact"), [("jaccard", True), ("jaccard", False), ("cosine", True)])
def test_no_pair_that_the_join_would_score_is_too_far(measure, exact):
    for threshold in np.linspace(0.62, 1, 39).tolist():
        plan = record_in(make_plan(Settings(exact=exact), Question(threshold, None, measure, 0.99), 10**6))
        allowed_sizes = np.linspace(1000 * threshold**2, 1000, 20).tolist()
        least = min(equal_needed(plan, threshold, 1000.0, size) for size in allowed_sizes)
        assert plan.registers - buckets.greatest_distance(plan, True) <= least
        assert plan.registers - buckets.greatest_distance(plan, False) <= equal_needed_at_any_size(plan, threshold)
