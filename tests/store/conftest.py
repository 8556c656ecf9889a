import pytest

from lshindex import Index
from lshindex.store import segment, transaction
from tests.store.sample import fill


@pytest.fixture
def path(tmp_path):
    return tmp_path / "index.lsh"


@pytest.fixture
def index(path):
    """An exact index that holds `block(key)` for the keys 0 to 19."""
    with Index(path, exact=True) as opened:
        fill(opened, range(20))
        yield opened


@pytest.fixture
def small_segments(monkeypatch):
    """Make small writes take the path of large ones: several segments, each staged before the commit."""
    monkeypatch.setattr(segment, "MAX_ROWS", 4096)
    monkeypatch.setattr(transaction, "_HELD_BYTES", 1 << 16)
