import pytest
from distributed import Client, LocalCluster


@pytest.fixture(scope="package")
def client():
    """A user's own cluster: one worker with two threads, in this process so that tests can script faults."""
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "memory_limit": "4GB"}
    with (
        LocalCluster(
            n_workers=1, threads_per_worker=2, processes=False, protocol="tcp://", **options
        ) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield client
