import pytest

from tests.clusters import Cluster


@pytest.fixture
def cluster(tmp_path):
    """Nothing is started yet."""
    with Cluster(tmp_path / "cluster") as empty:
        yield empty


@pytest.fixture(scope="module")
def running(tmp_path_factory):
    """A scheduler and a worker with two threads, which a module's tests share."""
    with Cluster(tmp_path_factory.mktemp("cluster")) as shared:
        shared.add_worker(threads=2)
        shared.start_scheduler()
        yield shared
