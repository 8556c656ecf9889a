"""Keeping the usual run of the tests short. pytest loads this module as a plugin.

A slow test with a grid of parameters can be marked `thinned(n)`. Only about one of its cases in n then runs, unless
`--all-cases` is given. Those lie on diagonals of the grid, so that each value of a parameter still meets several of the
others.
"""

import collections

import pytest


def pytest_addoption(parser):
    parser.addoption("--all-cases", action="store_true", help="run every case of the tests that are marked thinned")


def pytest_configure(config):
    config.addinivalue_line("markers", "thinned(n): one case in n runs, unless --all-cases is given")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(config, items):
    if config.getoption("--all-cases"):
        return
    kept, left_out, seen = [], [], collections.defaultdict(dict)
    for item in items:
        marker, diagonal = item.get_closest_marker("thinned"), 0
        for axis, value in _coordinates(item) if marker else ():
            values = seen[item.function, axis]
            diagonal += values.setdefault(value, len(values))
        (left_out if marker and diagonal % marker.args[0] else kept).append(item)
    config.hook.pytest_deselected(items=left_out)
    items[:] = kept


def _coordinates(item):
    """A case's value on each axis. Parameters that one decorator gives together are one axis."""
    parameters = dict(item.callspec.params)
    for marker in item.iter_markers("parametrize"):
        names = marker.args[0].replace(",", " ").split() if isinstance(marker.args[0], str) else marker.args[0]
        yield names[0], repr([parameters.pop(name) for name in names])
    for name, value in parameters.items():  # those of fixtures
        yield name, repr(value)
