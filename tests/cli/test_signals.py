"""SIGTERM and SIGHUP end every command as cleanly as Ctrl-C."""

import os
import pkgutil
import signal
import subprocess
import sys
import tempfile
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import psutil
import pytest
from llvmlite.binding import ffi

from benchmarks import terminations
from lshindex import Index, dedup
from lshindex.cli import main
from lshindex.cli.signals import SIGNALS, ending_cleanly
from lshindex.files.streams.output import output_file

pytestmark = pytest.mark.slow

each_signal = pytest.mark.parametrize("number", SIGNALS, ids=lambda number: number.name)


@pytest.fixture(autouse=True)
def default_handlers():
    """The tests themselves may be running under nohup."""
    before = [signal.signal(number, signal.SIG_DFL) for number in SIGNALS]
    yield
    for number, handler in zip(SIGNALS, before, strict=True):
        signal.signal(number, handler)


def send(number):
    assert signal.getsignal(number) is not signal.SIG_DFL, "the signal would end the tests"
    signal.raise_signal(number)


@pytest.fixture
def temporary(tmp_path, monkeypatch):
    """The folder for temporary files, inside the test's own."""
    (folder := tmp_path / "tmp").mkdir()
    monkeypatch.setenv("TMPDIR", str(folder))
    monkeypatch.setattr(tempfile, "tempdir", str(folder))


def all_files():
    return sorted(Path().rglob("*"))


@each_signal
@pytest.mark.parametrize(
    ("command", "step"),
    [
        (
            "dedup news.jsonl -o kept.jsonl --duplicates dropped.csv --report r.html --against more.jsonl --index new",
            "lshindex.jobs.dedup.report.render",
        ),
        ("pairs news.jsonl more.jsonl", "lshindex.cli.output.chosen_format"),
        ("query news.lsh --file more.jsonl", "lshindex.cli.output.chosen_format"),
        ("add new.lsh more.jsonl", "lshindex.store.draft.Draft.add"),
        ("add news.lsh more.jsonl", "lshindex.store.draft.Draft.add"),
        ("remove news.lsh a b", "lshindex.Index.remove"),
        ("merge news.lsh more.lsh", "lshindex.Index.merge"),
        ("info news.lsh", "lshindex.Index.info"),
        ("check news.lsh", "lshindex.Index.check"),
        ("compact news.lsh", "lshindex.store.maintenance._rewrite"),
        ("backup news.lsh copy.lsh", "lshindex.store.maintenance._rewrite"),
    ],
    ids=lambda value: value.split()[0].rpartition(".")[2],
)
def test_a_signal_ends_a_command_and_leaves_all_as_it_was(
    run, index, save, temporary, monkeypatch, command, step, number
):
    save("more.jsonl", {"m": "a red fox ran over the hill"})
    assert run("add", "more.lsh", "more.jsonl", "--exact").status == 0
    before, original = all_files(), pkgutil.resolve_name(step)

    def then_signalled(*arguments, **options):
        original(*arguments, **options)
        send(number)

    monkeypatch.setattr(step, then_signalled)
    assert run(*command.split()) == (128 + number, "", "")
    assert all_files() == before
    with Index(index) as stored:
        assert set(stored) == {"a", "b", 7, "z"}
    assert signal.getsignal(number) is signal.SIG_DFL


@each_signal
def test_a_signal_that_was_ignored_stays_ignored(number):
    signal.signal(number, signal.SIG_IGN)
    assert ending_cleanly(lambda: send(number) or 0) == 0
    assert signal.getsignal(number) is signal.SIG_IGN


def test_a_second_signal_does_not_cut_the_cleaning_short():
    cleaned = []

    def command():
        try:
            send(signal.SIGHUP)
        finally:
            send(signal.SIGTERM)
            cleaned.append(True)
            raise OSError("the terminal is gone")

    assert (ending_cleanly(command), cleaned) == (129, [True])


def test_a_signal_that_arrives_in_a_finaliser_is_not_lost():
    class Finalised:
        def __del__(self):
            send(signal.SIGTERM)

    def command():
        Finalised()
        went_on.append(threading.Event().wait(60))

    went_on = []
    assert (ending_cleanly(command), went_on) == (143, [])


def test_a_signal_does_not_leave_the_compilers_lock_held():
    def command():
        with ffi.lib._lock:
            pass
        threading.Event().wait(60)

    hooks = (lambda: send(signal.SIGTERM), lambda: None)  # llvmlite calls the first once it has taken its lock
    ffi.register_lock_callback(*hooks)
    try:
        assert ending_cleanly(command) == 143
    finally:
        ffi.unregister_lock_callback(*hooks)
    assert not ffi.lib._lock._lock._is_owned()


# Sends Ctrl-C as the loader of kernels calls a function, at a later call each time, until a query ends.
INTERRUPTED_LOADS = """
import itertools, signal, sys
import lshindex
signal.signal(signal.SIGINT, signal.default_int_handler)
def interrupt(frame, event, _):
    if event == "c_call" and frame.f_code.co_filename.endswith("loader.py") and next(requests) == chosen:
        signal.raise_signal(signal.SIGINT)
with lshindex.Index(sys.argv[1]) as index:
    for interrupts in itertools.count():
        requests, chosen = itertools.count(), 7 * interrupts
        sys.setprofile(interrupt)
        try:
            found = index.query("red fox", k=1)
            break
        except KeyboardInterrupt:
            pass
print(interrupts > 0, found == lshindex.Index(sys.argv[1]).query("red fox", k=1))
"""


def test_ctrl_c_while_a_kernel_is_loaded_crashes_nothing(index):
    with Index(index) as stored:
        stored.query("red fox", k=1)  # so that its kernels are in the cache
    done = subprocess.run([sys.executable, "-c", INTERRUPTED_LOADS, index], capture_output=True, text=True, timeout=200)
    assert (done.returncode, done.stdout, done.stderr) == (0, "True True\n", "")


def test_commands_end_cleanly_at_random_moments(tmp_path):
    """`make faults` does this for every command and format, hundreds of times."""
    assert terminations.soak(tmp_path, 3, 1, ["add result.lsh {input}"], ["parquet"]).total() == 3


def test_an_interrupted_output_does_not_wait_for_its_reader(tmp_path):
    os.mkfifo(pipe := tmp_path / "pipe")
    with open(os.open(pipe, os.O_RDONLY | os.O_NONBLOCK), "rb") as reader:
        with pytest.raises(KeyboardInterrupt), output_file(pipe) as file:
            file.write(b"buffered")
            raise KeyboardInterrupt
        assert reader.read() == b""


def test_a_command_runs_off_the_main_thread():
    with ThreadPoolExecutor(1) as pool:
        assert pool.submit(main, ["--version"]).result() == 0


def test_the_library_installs_no_handler():
    def texts():
        yield "red fox"
        handlers.extend(map(signal.getsignal, SIGNALS))

    handlers = []
    dedup(texts(), against=["tax law"])
    assert handlers == [signal.SIG_DFL] * 2


# Stops when a local cluster has written its shards, so that the signal finds all that a run can leave behind.
PAUSING = """
import sys, time
from lshindex.cli import run
from lshindex.files.streams import output
# In short sleeps, since Python runs no handler during a sleep that began just after the signal came.
output.sync = lambda _: (print(flush=True), [time.sleep(0.05) for _ in range(1200)])
sys.exit(run())
"""


@pytest.mark.parametrize(
    ("number", "kill"),
    [(signal.SIGTERM, os.kill), (signal.SIGHUP, os.killpg)],
    ids=["as kill does", "as a terminal does"],
)
def test_a_signal_leaves_no_file_and_no_process_of_a_local_cluster(run, news, save, temporary, number, kill):
    save("more.jsonl", {"m": "a red fox ran over the hill"})
    command = ["dedup", "news.jsonl", "--against", "more.jsonl", "--duplicates", "dropped.csv", "-o", "kept"]
    before = all_files()
    with subprocess.Popen(
        [sys.executable, "-c", PAUSING, *command, "--scheduler", "local", "--workers", "1"],
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
    ) as process:
        assert process.stdout.readline() == "\n"
        children = psutil.Process(process.pid).children(recursive=True)
        assert children and len(all_files()) > len(before)
        kill(process.pid, number)
        _, err = process.communicate()  # returns once every child has closed the pipes too
    assert err.splitlines() == []
    assert process.returncode == 128 + number
    assert all_files() == before
