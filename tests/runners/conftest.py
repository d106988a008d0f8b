import os
import socket

import pytest

from tests.runners import clusters


@pytest.fixture(scope="session")
def offline():
    """Beam's servers listen on every interface, so there must be none but loopback."""
    with open("/proc/net/route") as routes:
        routed = routes.readlines()[1:]
    if routed or socket.gethostname() != "localhost":
        pytest.fail("run these tests with `make test-flink` or `make test-dataflow`")


@pytest.fixture
def runner(request, offline, tmp_path_factory):
    """A runner by name. Each test has its own servers and workers, which end with it."""
    with clusters.started(request.param, tmp_path_factory.mktemp("runner")) as started:
        yield started


@pytest.fixture(scope="session")
def wheel(offline):
    return os.environ["WHEEL"]
