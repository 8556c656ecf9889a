"""What each worker of a local cluster runs as it starts and ends. Dask finds these functions by their names.

The workers of another cluster run them only if they were started with `--preload` and this module's name.
"""

import gc

from lshindex import system


def dask_setup(worker: object) -> None:
    system.tune_own_process()  # Dask makes glibc unmap every freed allocation over 128 kB


def dask_teardown(worker: object) -> None:
    gc.freeze()  # the process is about to end, so skip its last garbage collection, which takes 0.1 s
