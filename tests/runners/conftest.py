import os
import socket

import pytest

from tests.runners import clusters

OFFLINE_MARKERS = ("portable", "dataflow")


def pytest_collection_modifyitems(config, items):
    """These tests need what their make target sets up, so they run only if -m names them."""
    unasked = [name for name in OFFLINE_MARKERS if name not in config.getoption("markexpr")]
    dropped = [item for item in items if any(map(item.get_closest_marker, unasked))]
    config.hook.pytest_deselected(items=dropped)
    items[:] = [item for item in items if item not in dropped]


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
