"""The same steps as Dask tasks. `dedup` takes a `scheduler`, and `add` is here."""

from lshindex.distributed.adding import add

__all__ = ["add"]
