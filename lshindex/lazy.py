"""Modules and regular expressions that are loaded at their first use, so that a short process starts quickly.

To defer a module, name it twice. The first branch is for mypy and for the checks of the import contracts:

    if TYPE_CHECKING:
        from lshindex.index import scans
    else:
        scans = lazy.module("lshindex.index.scans")

Use such a module only inside functions, and keep the annotations that name it from being evaluated.
`tests/test_imports.py` lists what the common tasks must leave unloaded.
"""

import importlib
import logging  # noqa: F401 (its fork hook must be registered before ours)
import os
import re
import threading
from types import ModuleType
from typing import Any, AnyStr, cast

# If one thread forks while another is importing a module, that module stays locked for ever in the child. So a fork
# waits for the import to end. Hooks run in the reverse order of their registration, which makes the order of locks
# the store's, then this one, then logging's. An importing thread may hold the first, and may need the last.
_importing = threading.RLock()
# A fork skips the hooks that were registered after it began. So the importing thread must then wait for the fork.
_forking = threading.RLock()
if hasattr(os, "register_at_fork"):
    for _lock in (_importing, _forking):
        os.register_at_fork(before=_lock.acquire, after_in_parent=_lock.release, after_in_child=_lock.release)


def load(name: str) -> ModuleType:
    """Import a module now. This is safe even if another thread forks meanwhile."""
    with _importing:
        loaded = importlib.import_module(name)
    with _forking:
        return loaded


class _Module:
    def __init__(self, name: str) -> None:
        self._name = name
        self._module: ModuleType | None = None

    def __getattr__(self, attribute: str) -> Any:
        if self._module is None:
            self._module = load(self._name)
        return getattr(self._module, attribute)


def module(name: str) -> Any:
    """Return a stand-in for a module, which imports it when an attribute is first used."""
    return _Module(name)


class _Pattern:
    def __init__(self, source: Any, flags: int) -> None:
        self._arguments = source, flags

    def __getattr__(self, attribute: str) -> Any:
        value = vars(self)[attribute] = getattr(re.compile(*self._arguments), attribute)  # later uses cost no more
        return value


def pattern(source: AnyStr, flags: int = 0) -> re.Pattern[AnyStr]:
    """Return a stand-in for `re.compile(source, flags)`. Compiling a long expression takes about a millisecond."""
    return cast("re.Pattern[AnyStr]", _Pattern(source, flags))
