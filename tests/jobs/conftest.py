import pytest

from tests.cli.conftest import index, news, run, save, story

__all__ = ["index", "news", "run", "save", "story"]


@pytest.fixture
def search_work(monkeypatch):
    """Watch a module's `search`. The list that this returns gets the cost of each call, in postings."""

    def watch(module):
        costs, search = [], module.search

        def counting(*arguments, **options):
            found = search(*arguments, **options)
            costs.append(found.work)
            return found

        monkeypatch.setattr(module, "search", counting)
        return costs

    return watch
