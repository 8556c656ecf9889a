"""How Hypothesis runs. pytest loads this module as a plugin.

- "seeded" is the default: every run tries the same few examples.
- "explore", chosen with `--hypothesis-profile explore`, tries new examples, and `--explore-factor` times as many.
  It keeps a failing one in .hypothesis/, and tries that first the next time.
"""

import pytest
from hypothesis import HealthCheck, settings
from hypothesis.database import DirectoryBasedExampleDatabase

# A first example may wait for a kernel to compile.
settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


def pytest_addoption(parser):
    parser.addoption(
        "--explore-factor", type=int, default=50, help="how many times as many examples the explore profile tries (50)"
    )


@pytest.hookimpl(tryfirst=True)
def pytest_configure(config):
    # The path is absolute, because some tests change the working folder.
    database = DirectoryBasedExampleDatabase(config.rootpath / ".hypothesis" / "examples")
    settings.register_profile(
        "explore", settings.get_profile("seeded"), derandomize=False, database=database, print_blob=True
    )


def pytest_collection_modifyitems(config, items):
    """A test's own `max_examples` would override a profile's, so each test's number is multiplied instead."""
    if config.getoption("--hypothesis-profile") != "explore":
        return
    for owner, name in set(filter(None, map(_place_of_settings, items))):
        own = getattr(owner, name)
        setattr(owner, name, settings(own, max_examples=own.max_examples * config.getoption("--explore-factor")))


def _place_of_settings(item):
    """The object and the attribute that hold a test's settings: a state machine's class, or a function."""
    if isinstance(getattr(getattr(item, "cls", None), "settings", None), settings):
        return item.cls, "settings"
    if hasattr(getattr(item, "function", None), "_hypothesis_internal_use_settings"):
        return item.function, "_hypothesis_internal_use_settings"
    return None
