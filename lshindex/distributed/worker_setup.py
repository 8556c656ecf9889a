"""What each worker of a local cluster runs as it starts and ends. Dask finds these functions by their names.

Workers that someone else has started are left as they are.
"""

import gc

from lshindex import system

_OWN_MAPPING_BYTES, _KEPT_BYTES = 4 << 20, 96 << 20
"""NumPy asks for huge pages from the first size up, which are cheap to get anew. The second holds a part's batches."""
_OBJECTS_BETWEEN_COLLECTIONS = 100_000
"""numba makes so many lasting objects that to collect as often as Python would slows its start."""


def dask_setup(worker: object) -> None:
    # Dask has glibc hand back every freed block over 128 kB, so that each chunk's buffers would fault in again.
    system.reuse_freed_memory(_OWN_MAPPING_BYTES, _KEPT_BYTES)
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)


def dask_teardown(worker: object) -> None:
    gc.freeze()  # the process is about to end, and would first go through all those objects
