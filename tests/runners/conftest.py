import os
import socket

import pytest

from pipelines.cluster.flink import Flink
from pipelines.cluster.kafka import Kafka


@pytest.fixture(scope="session")
def offline():
    """Beam's defaults reach for outside hosts, so there must be no interface but loopback."""
    with open("/proc/net/route") as routes:
        routed = routes.readlines()[1:]
    if routed or socket.gethostname() != "localhost":
        pytest.fail("run these tests with `make test-flink` or `make test-dataflow`")


@pytest.fixture(scope="session")
def cluster(offline, tmp_path_factory):
    with Flink.started(tmp_path_factory.mktemp("flink")) as started:
        yield started


@pytest.fixture
def flink(cluster):
    """The cluster that all tests share. A test's jobs end with it."""
    print(f"Flink's logs are in {cluster.folder}")  # shown on a failure
    yield cluster
    cluster.cancel_jobs()


@pytest.fixture(scope="session")
def kafka(offline, tmp_path_factory):
    with Kafka.started(tmp_path_factory.mktemp("kafka")) as started:
        yield started


@pytest.fixture(scope="session")
def wheel(offline):
    return os.environ["WHEEL"]
