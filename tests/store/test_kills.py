"""A real process is killed at each point of every write: alone, and beside another process. See `killing.py`.

Afterwards the killed write is whole or absent, the next writes commit, and the index is sound. By default a seeded
part of the points is tried, with every one that follows the write of a meta page. `make faults` tries them all.
"""

import multiprocessing
import random
import shutil
import subprocess
import sys
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import pytest

from tests.store.killing import AFTER_META_PAGE, COMPANIES, KILLED, run_trials

pytestmark = pytest.mark.slow

SAMPLE = 2
ATTACHED = ("idle", "reader", "waiting_writer")
"""The bystanders that have the index open throughout, so that lock.mdb keeps what the victim left there."""
WITHOUT_COMMIT = ("query_many", "similar", "snapshot")


@pytest.fixture(scope="module")
def preloaded(tmp_path_factory):
    """A process that has `kill_points.c` loaded, which can only be done as a program starts."""
    if sys.platform != "linux" or (compiler := shutil.which("cc")) is None:
        pytest.skip("stopping a process inside LMDB needs Linux's LD_PRELOAD, and a C compiler")
    library = tmp_path_factory.mktemp("preload") / "kill_points.so"
    source = Path(__file__).with_name("kill_points.c")
    subprocess.run([compiler, "-shared", "-fPIC", "-O1", source, "-o", library, "-ldl"], check=True)
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
        with pytest.MonkeyPatch.context() as patch:
            patch.setenv("LD_PRELOAD", str(library), prepend=":")
            process.submit(int).result()  # which starts it
        yield process


@pytest.mark.parametrize("name", KILLED)
def test_a_killed_write_is_whole_or_absent_and_the_next_writes_commit(preloaded, tmp_path, request, name):
    seed, everything = request.config.getoption("--kill-seed"), request.config.getoption("--every-step")
    if name == "create":
        companies = ["alone", "opener"]  # nobody can have it open yet
    elif everything:
        companies = COMPANIES
    else:
        rng = random.Random(f"{seed} {name}")
        companies = [rng.choice(ATTACHED), rng.choice(["alone", "opener"])]
    sample = None if everything else SAMPLE
    killed, failures = preloaded.submit(run_trials, tmp_path, name, companies, seed, sample).result()
    print(f"{name}: {len(killed):,} kills, {len(failures):,} failed")
    assert not failures, "\n".join(failures)
    assert name in WITHOUT_COMMIT or (AFTER_META_PAGE, 1) in killed


def test_a_process_that_is_killed_while_it_resets_the_lock_file_misleads_no_other(preloaded, tmp_path):
    """The first process to open an index starts to reset lock.mdb, opens the data file, and only then finishes."""
    killed, failures = preloaded.submit(run_trials, tmp_path, "open", ["opener"], 0, 0, "before open").result()
    assert not failures, "\n".join(failures)
    assert len(killed) >= 2
