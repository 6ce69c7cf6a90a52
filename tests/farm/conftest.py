import pytest
from distributed import Client

from tests.farm.runs import dask_cluster


@pytest.fixture(scope="package")
def client():
    """A user's own cluster: one worker with two threads."""
    with (
        dask_cluster(1, threads_per_worker=2, memory_limit="4GB") as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield client
