"""Injecting a fault at one step of an operation: an interrupt at a line, or an error from a storage call."""

import contextlib
import errno
import fcntl
import io
import os
import sys
import threading
from unittest import mock

import lmdb

import lshindex

_TRACED = (os.path.dirname(lshindex.__file__) + os.sep, contextlib.__file__)


class Interrupts:
    """Counts the lines that this thread runs, in lshindex and contextlib, and raises KeyboardInterrupt at one."""

    def __init__(self, at=None, also=()):
        self.at, self.steps, self._traced = at, [], (*_TRACED, *also)

    def _trace(self, frame, event, _):
        if not frame.f_code.co_filename.startswith(self._traced):
            return None
        if event == "line":
            self.steps.append(f"{os.path.basename(frame.f_code.co_filename)}:{frame.f_lineno}")
            if len(self.steps) - 1 == self.at:
                raise KeyboardInterrupt  # which also ends the tracing
        return self._trace

    def run(self, operation):
        # A trace function can raise just as an `except` block ends, where a signal cannot. Python then goes on
        # believing that it is handling that exception. A generator keeps such state to itself.
        list(self._traced_steps(operation))

    def _traced_steps(self, operation):
        before = sys.gettrace()
        sys.settrace(self._trace)
        try:
            operation()
        finally:
            sys.settrace(before)
        yield


_SYSTEM_CALLS = {
    os: [
        "open",
        "fsync",
        "replace",
        "rename",
        "remove",
        "mkdir",
        "chmod",
        "chown",
        "stat",
        "fstat",
        "pread",
        "listdir",
    ],
    io: ["open"],
    fcntl: ["flock"],
}
_LMDB_CALLS = {"begin", "get", "put", "delete", "commit", "cursor", "reader_check", "stat", "info"}


class StorageErrors:
    """Counts the calls that this thread makes to the file system and to LMDB, and makes one raise OSError."""

    def __init__(self, at=None, also=()):
        self.at, self.steps, self._thread = at, [], None

    def _failing(self, name, function):
        def call(*args, **kwargs):
            if threading.get_ident() == self._thread:
                self.steps.append(name)
                if len(self.steps) - 1 == self.at:
                    raise OSError(errno.EIO, os.strerror(errno.EIO))
            return function(*args, **kwargs)

        return call

    def run(self, operation):
        with contextlib.ExitStack() as patches:
            for module, names in _SYSTEM_CALLS.items():
                for name in names:
                    patches.enter_context(mock.patch.object(module, name, self._failing(name, getattr(module, name))))
            patches.enter_context(mock.patch.object(lmdb, "open", self._failing("lmdb.open", lmdb.open)))
            patches.enter_context(mock.patch.object(WatchedLmdb, "wrap", staticmethod(self._failing)))
            self._thread = threading.get_ident()
            try:
                operation()
            finally:
                self._thread = None


class WatchedLmdb:
    """An LMDB environment or transaction, whose methods cannot be patched as they are written in C."""

    wrap = staticmethod(lambda name, function: function)

    def __init__(self, real):
        self._real = real

    def __getattr__(self, name):
        found = getattr(self._real, name)
        if name == "begin":
            return self.wrap("lmdb.begin", lambda **options: WatchedLmdb(found(**options)))
        return self.wrap(f"lmdb.{name}", found) if name in _LMDB_CALLS else found

    def __enter__(self):
        return self

    def __exit__(self, *details):
        return self._real.__exit__(*details)


def watch_lmdb(monkeypatch):
    real = lmdb.open
    monkeypatch.setattr(lmdb, "open", lambda *args, **options: WatchedLmdb(real(*args, **options)))
