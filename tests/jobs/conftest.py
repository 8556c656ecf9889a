from tests.cli.conftest import index, news, run, save, story

__all__ = ["index", "news", "run", "save", "story"]
