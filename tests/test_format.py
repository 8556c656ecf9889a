"""Known answers that pin the stored format. If one of these fails, data that users have stored has stopped working.

The files in `golden/` are never written again: a new format gets new files beside them.
"""

import gzip
import hashlib
import json
import os
import subprocess
import sys
from pathlib import Path

import pytest

from lshindex import Index
from tests.golden.inputs import KINDS, answers, fill, sketch_digests

GOLDEN = Path(__file__).parent / "golden"
EXPECTED = json.loads((GOLDEN / "format1.json").read_text())


def test_known_inputs_have_their_known_registers():
    assert sketch_digests() == EXPECTED["registers"]


def test_kernels_compiled_for_a_generic_cpu_give_the_same_registers():
    program = "import json; from tests.golden.inputs import sketch_digests; print(json.dumps(sketch_digests()))"
    environment = os.environ | {"NUMBA_CPU_NAME": "generic", "NUMBA_CPU_FEATURES": ""}
    printed = subprocess.check_output([sys.executable, "-c", program], cwd=GOLDEN.parent.parent, env=environment)
    assert json.loads(printed) == EXPECTED["registers"]


def test_the_unicode_table_is_unchanged():
    from lshindex.ingest.unicode import table

    assert hashlib.sha256(b"".join(array.tobytes() for array in table())).hexdigest() == EXPECTED["unicode"]


@pytest.mark.parametrize("kind", KINDS)
def test_a_stored_index_opens_and_answers_as_it_did(kind, tmp_path):
    (tmp_path / "data.mdb").write_bytes(gzip.decompress((GOLDEN / f"format1-{kind}.mdb.gz").read_bytes()))
    with Index(tmp_path) as stored, Index(**KINDS[kind]) as fresh:
        stored.check()
        fill(fresh)
        assert answers(stored) == answers(fresh)
        assert json.loads(json.dumps(answers(stored))) == EXPECTED[kind]
        stored.merge(fresh)
        stored.compact()
        assert answers(stored) == answers(fresh)
