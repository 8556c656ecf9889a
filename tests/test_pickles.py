"""Pickles that release 0.1.0 made still load. They name modules and attributes, which must therefore stay."""

import gzip
import pickle
from pathlib import Path

from lshindex import DedupResult, Index, errors
from tests.golden import pickled

PICKLES = pickle.loads(gzip.decompress((Path(__file__).parent / "golden" / "pickles-0.1.0.gz").read_bytes()))


def test_sketches_and_results_equal_new_ones():
    for name, expected in pickled.values().items():
        loaded = pickle.loads(PICKLES[name])
        assert (type(loaded), loaded) == (type(expected), expected)


def test_the_result_of_a_deduplication_answers_everything():
    result = pickle.loads(PICKLES["DedupResult"])
    assert type(result) is DedupResult
    assert (result.kept, result.groups, result.empty_count) == (["a", "empty", 2**70], {"a": [7]}, 1)
    assert result.mask.tolist() == [True, False, True, True]
    assert result.to_arrow()["score"].to_pylist() == [0.9]
    assert "3 kept" in result._repr_html_()


def test_errors_keep_their_classes():
    raised = pickle.loads(PICKLES["errors"])
    assert {errors.DamagedIndexError, errors.MissingKeyError} < set(map(type, raised))
    assert {error.args for error in raised} == {("k",)}


def test_an_index_opens_its_folder(tmp_path):
    with Index(tmp_path) as index:
        index.add("a", {1})
    with pickle.loads(PICKLES["Index"].replace(pickled.INDEX_FOLDER.encode(), bytes(tmp_path))) as index:
        index.add("b", {2})
        assert list(index) == ["a", "b"]
