"""Known answers that pin the stored format. If one of these fails, data that users have stored has stopped working.

The files in `golden/` are never written again: a new format gets new files beside them.
"""

import hashlib
import json

import pytest

from lshindex import Index
from tests import plain_reader
from tests.golden import make_format3
from tests.golden.inputs import EVERY_KIND, GOLDEN, KINDS, answers, fill, sketch_digests, unpack
from tests.golden.make_format2 import MERGED_SO_FAR, answers_with_runs, fill_runs, golden_fields
from tests.store.runs import manifest_of

pytestmark = pytest.mark.kernels

EXPECTED = json.loads((GOLDEN / "format1.json").read_text())


def test_known_inputs_have_their_known_registers():
    assert sketch_digests() == EXPECTED["registers"]


def test_the_unicode_table_is_unchanged():
    from lshindex.ingest.unicode import table

    assert hashlib.sha256(b"".join(array.tobytes() for array in table())).hexdigest() == EXPECTED["unicode"]


@pytest.mark.parametrize("kind", KINDS)
def test_an_index_of_format_1_opens_and_answers_as_it_did(kind, tmp_path):
    with Index(unpack(f"format1-{kind}", tmp_path)) as stored, Index(**KINDS[kind]) as fresh:
        stored.check()
        fill(fresh)
        assert answers(stored) == answers(fresh)
        assert json.loads(json.dumps(answers(stored))) == EXPECTED[kind]
        stored.merge(fresh)
        stored.compact()
        assert answers(stored) == answers(fresh)


@pytest.mark.parametrize("kind", KINDS)
def test_an_index_of_format_2_opens_and_answers_as_it_did(kind, tmp_path):
    expected = json.loads((GOLDEN / f"format2-{kind}.json").read_text())
    with Index(unpack(f"format2-{kind}", tmp_path)) as stored, Index(**KINDS[kind]) as fresh:
        stored.check()
        fill_runs(fresh)
        assert answers_with_runs(stored) == answers_with_runs(fresh)
        assert json.loads(json.dumps(answers_with_runs(stored))) == expected
        for _ in range(manifest_of(stored).merge.slices):
            stored.add("", "")
        assert manifest_of(stored).merge is None
        stored.check()
        assert answers_with_runs(stored) == answers_with_runs(fresh)


@pytest.mark.parametrize("kind", KINDS)
def test_the_golden_files_of_format_2_have_every_structure(kind, tmp_path):
    with Index(unpack(f"format2-{kind}", tmp_path), readonly=True) as stored:
        manifest = manifest_of(stored)
    assert (manifest.format, manifest.merge.inputs, manifest.merge.done) == (2, 4, MERGED_SO_FAR)
    assert 0 < manifest.merge.slices_done(0) < manifest.merge.shapes[0].slices
    outside = manifest.runs[manifest.merge.inputs :]
    assert any(run.shapes and run.gone_rows and run.most_deleted for run in outside)
    assert any(not run.shapes and run.most_deleted for run in outside)


@pytest.mark.filterwarnings("ignore:Sketches cannot resolve")
@pytest.mark.parametrize("kind", make_format3.KINDS)
def test_an_index_of_format_3_opens_and_answers_as_it_did(kind, tmp_path):
    expected = json.loads((GOLDEN / f"format3-{kind}.json").read_text())
    with Index(unpack(f"format3-{kind}", tmp_path)) as stored, Index(**make_format3.KINDS[kind]) as fresh:
        stored.check()
        make_format3.fill_names(fresh)
        for index in (stored, fresh):
            assert json.loads(json.dumps(make_format3.answers_with_names(index))) == expected
        stored.compact()
        stored.check()
        assert make_format3.answers_with_names(stored) == make_format3.answers_with_names(fresh)


@pytest.mark.parametrize(
    "name",
    [
        *(f"format{format}-{kind}" for format in (1, 2) for kind in KINDS),
        *(f"format3-{kind}" for kind in make_format3.KINDS),
    ],
)
def test_the_specification_is_enough_to_read_an_index(name, tmp_path):
    """The reader also asserts that each table leads to each row."""
    rows = plain_reader.live_rows(unpack(name, tmp_path))
    with Index(tmp_path) as index:
        assert [row.key for row in rows] == list(index)
        sizes = [index.compare(key, key).intersection for key in index]
    assert [row.size for row in rows] == pytest.approx(sizes)


def test_stored_fields_are_read_as_they_were_written_by_the_index_and_by_the_specification(tmp_path):
    expected = repr([(key, dict(sorted(record.items()))) for key, record in golden_fields().items()])
    assert (
        repr([(row.key, row.fields) for row in plain_reader.live_rows(unpack("format2-fields", tmp_path))]) == expected
    )
    with Index(tmp_path) as index:
        index.check()
        assert {bool(run.shapes) for run in manifest_of(index).runs} == {False, True}
        assert repr([(key, index.fields(key)) for key in index]) == expected
        others = {"mixed": list(EVERY_KIND), "year": ["integer"], "blank": ["text"], "gone": ["integer"]}
        assert index.info()["fields"] == {name: [name] for name in EVERY_KIND} | others
