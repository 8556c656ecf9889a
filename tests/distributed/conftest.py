import contextlib

import distributed
import pytest

from lshindex.distributed.cluster import local_cluster


@pytest.fixture(scope="session")
def client():
    """A client of two worker processes, which is not Dask's default one."""
    with (
        local_cluster(2) as cluster,
        contextlib.closing(distributed.Client(cluster, set_as_default=False)) as connection,
    ):
        yield connection
