"""Freeing LMDB's write lock after its holder was killed, on macOS.

On Linux that lock is a robust mutex, which the system frees. On macOS it is a named semaphore, which stays taken for
as long as any process has the index open. But whoever takes it holds our own writer's lock too, which the system does
free. So a writer that holds ours, and finds the semaphore taken, knows that its holder is dead.
"""

import os
import struct

import lmdb

from lshindex.system import Descriptor, Semaphore

# The start of lock.mdb, in a build of LMDB 0.9 that uses semaphores:
#   byte 8: the name of the readers' semaphore   byte 40: the last commit's number   byte 64: the name of the writer's
_HEADER = struct.Struct("=8x32s24x32s")
_LAST_COMMIT_AT = 40


class WriteSemaphore:
    """`table` is lock.mdb. To close it would drop LMDB's own locks on that file, so it must outlive `env`."""

    def __init__(self, env: lmdb.Environment, table: Descriptor) -> None:
        self._env, self._table = env, table
        readers, writer = _HEADER.unpack(os.pread(table.number, _HEADER.size, 0))
        named = readers.startswith(b"/MDBr") and writer.startswith(b"/MDBw")
        self._semaphore = Semaphore(writer.partition(b"\0")[0]) if named else None

    def free_if_abandoned(self) -> None:
        """Call this holding the writer's lock, before each of LMDB's write transactions."""
        if self._semaphore is not None:
            self._semaphore.unlock_if_held(self._announce_last_commit)

    def _announce_last_commit(self) -> None:
        """The writer may have died after its commit was whole, but before it told the other processes."""
        os.pwrite(self._table.number, struct.pack("=Q", self._env.info()["last_txnid"]), _LAST_COMMIT_AT)
