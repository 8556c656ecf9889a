"""Runs work on a Dask cluster. `add` is here, and `dedup` uses this package when it is given a `scheduler`.

    cluster        connects to a scheduler, turns Dask's failures into errors of lshindex, and shuffles arrays
    shards         divides a corpus into **shards**, each of which one worker reads and sketches
    frames         pairs the items of a Dask DataFrame with their keys
    ingest         `add`, which merges the workers' sketches into an index
    output         writes the kept records, on the workers
    worker_setup   tunes the processes of a local cluster

The **client** is the caller's own process. The steps of `dedup` on a cluster are in `lshindex.jobs.dedup.spread`.
"""

from lshindex.distributed.ingest import add

__all__ = ["add"]
