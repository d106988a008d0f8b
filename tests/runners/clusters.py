"""Start and stop the runners: a job server and a pool of worker processes, on loopback."""

import contextlib
import os
import signal
import socket
import subprocess
import sys
import time
from pathlib import Path
from typing import NamedTuple

import pytest

from tests.transforms import harness

FN_API, DIRECT, JOB_SERVICE, PRISM, FLINK = "fnapi", "direct", "jobservice", "prism", "flink"
PATIENCE = 90
"""Seconds to wait for anything."""

_ROOT = Path(__file__).parents[2]
_FLINK_JAR = os.environ.get("FLINK_JOB_SERVER_JAR")


def on(*names):
    """Run a test on these runners; with a Flink job server, also on Flink if it runs on Prism."""
    flink = [FLINK] if _FLINK_JAR and PRISM in names else []
    return pytest.mark.parametrize("runner", [*names, *flink], indirect=True)


class Runner(NamedTuple):
    name: str
    flags: list
    pool: subprocess.Popen | None = None

    def owns(self, pid):
        """Whether a process is a worker of this runner's pool."""
        return pid != self.pool.pid and os.getpgid(pid) == self.pool.pid


def wait_for(condition, what):
    deadline = time.monotonic() + PATIENCE
    while not (value := condition()):
        if time.monotonic() > deadline:
            raise TimeoutError(f"waited {PATIENCE} s for {what}")
        time.sleep(0.05)
    return value


@contextlib.contextmanager
def started(name, folder):
    if name in (FN_API, DIRECT):
        yield Runner(name, harness.IN_PROCESS if name == FN_API else harness.STREAMING)
        return
    job_port, pool_port = _free_ports(2)
    command, flags = _job_server(name, job_port, folder)
    pool_command = [
        *(sys.executable, "-m", "apache_beam.runners.worker.worker_pool_main"),
        f"--service_port={pool_port}",
    ]
    with (
        _process(command, folder / "job-server.log") as server,
        _process(pool_command, folder / "workers.log") as pool,
    ):
        wait_for(lambda: _listens(server, job_port) and _listens(pool, pool_port), name)
        flags += [
            "--runner=PortableRunner",
            f"--job_endpoint=localhost:{job_port}",
            "--environment_type=EXTERNAL",
            f"--environment_config=localhost:{pool_port}",
            "--sdk_location=container",
        ]
        yield Runner(name, flags, pool)


def _job_server(name, port, folder):
    """Its command, and the pipeline options that make it work in parallel."""
    if name == PRISM:  # it always runs up to 8 bundles at once
        return [os.environ["PRISM"], f"--job_port={port}", "--serve_http=false"], []
    if name == JOB_SERVICE:
        return [sys.executable, "-m", "tests.runners.job_service", str(port), str(folder)], []
    opens = [f"--add-opens=java.base/java.{x}=ALL-UNNAMED" for x in ("lang", "nio", "util")]
    ports = [f"--job-port={port}", "--artifact-port=0", "--expansion-port=0"]
    command = ["java", *opens, "-jar", _FLINK_JAR, *ports, f"--artifacts-dir={folder}"]
    return [*command, "--flink-master=[local]"], ["--parallelism=2", "--sdk_worker_parallelism=2"]


@contextlib.contextmanager
def _process(command, log):
    """A process in a group of its own, so that its children end with it."""
    environment = os.environ | {
        "PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}",  # for "python"
        "PYTHONPATH": str(_ROOT),  # for the DoFns of the tests
    }
    with log.open("wb") as file:
        process = subprocess.Popen(
            command, stdout=file, stderr=file, env=environment, start_new_session=True
        )
    try:
        yield process
    finally:
        with contextlib.suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)
        process.wait()
        print(f"--- {log.name}\n{log.read_text(errors='replace')[-4000:]}")  # shown on a failure


def _free_ports(count):
    with contextlib.ExitStack() as stack:
        servers = [
            stack.enter_context(socket.create_server(("127.0.0.1", 0))) for _ in range(count)
        ]
        return [server.getsockname()[1] for server in servers]


def _listens(process, port):
    assert process.poll() is None, f"{process.args} ended with {process.returncode}"
    with socket.socket() as client:
        return client.connect_ex(("127.0.0.1", port)) == 0
