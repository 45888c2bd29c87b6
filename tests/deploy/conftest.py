import pytest

from tests.deploy.hosts import Network


@pytest.fixture
def network(tmp_path_factory):
    network = Network(tmp_path_factory.mktemp("net"))  # short, because sockets are made in it
    yield network
    network.close()
