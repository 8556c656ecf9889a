import pytest


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path, monkeypatch):
    """Keys and messages hold paths as they were given, so the tests give short relative ones."""
    monkeypatch.chdir(tmp_path)
