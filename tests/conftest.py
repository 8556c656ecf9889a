import gc
import signal
import sys
from pathlib import Path

import pytest

from lshindex import system
from lshindex.compiled import build, library
from lshindex.messages import Call, Message, Option
from tests.object_store import bucket, s3_server  # noqa: F401


def pytest_addoption(parser):
    parser.addoption("--guard", choices=["end", "start"], help="put a guard page at this side of every NumPy array")


@pytest.fixture(scope="session", autouse=True)
def guard_pages(request):
    side = request.config.getoption("--guard")
    if side is None:
        yield
        return
    from tests.guard_pages import guarded

    with guarded(side):
        yield


@pytest.fixture(scope="session", autouse=True)
def ctrl_c_interrupts():
    """A shell starts a background job with SIGINT ignored, which would hide it from the tests that send one."""
    if signal.getsignal(signal.SIGINT) == signal.SIG_IGN:
        signal.signal(signal.SIGINT, signal.default_int_handler)


def pytest_configure(config):
    if not hasattr(config, "workerinput"):  # compile edited kernels on all cores, before the workers need them
        build.object_files(library.supported_levels()[:1])
    system.tune_own_process()  # as the command does


@pytest.fixture(scope="module", autouse=True)
def short_collections():
    """What outlives a module is mostly compiled code and collected tests, which later collections need not visit."""
    yield
    gc.collect()
    gc.freeze()


@pytest.fixture(scope="session")
def shared_data():
    folder = Path(__file__).resolve().parents[2] / "shared" / "data"
    if not folder.is_dir():
        pytest.skip("the real data sets in ../shared/data are absent")
    return folder


@pytest.fixture(scope="session", autouse=True)
def messages_keep_their_parts():
    """An f-string in the library would flatten a message, and the command would then spell its options as Python's."""

    def checked_format(message, spec):
        caller = sys._getframe(1).f_globals["__name__"]
        is_plain = isinstance(message, str) and not any(isinstance(part, Option | Call) for part in message.parts)
        assert is_plain or not caller.startswith("lshindex."), f"{caller} has flattened a message: {message!s}"
        return format(str(message), spec)

    Message.__format__ = Option.__format__ = checked_format
