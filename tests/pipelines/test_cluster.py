"""What starts the cluster's servers also ends them. These need no Java."""

import os
import signal
import subprocess
import sys

import pytest

from pipelines.cluster import tools
from pipelines.cluster.processes import Process, free_port, wait_for

# Starts a server that has a child, and prints both their pids.
LAUNCHER = """
import sys, time
from pathlib import Path
from pipelines.cluster.processes import Process, wait_for
log = Path(sys.argv[1])
server = Process(["sh", "-c", "sleep 600 & echo $$ $!; wait"], log)
print(wait_for(log.read_text, "the pids"), end="", flush=True)
time.sleep(600)
"""


def is_running(pid):
    state = subprocess.run(["ps", "-o", "stat=", "-p", pid], capture_output=True, text=True).stdout
    return state.strip()[:1] not in ("", "Z")


@pytest.mark.parametrize("ending", [signal.SIGINT, signal.SIGTERM, signal.SIGKILL], ids=repr)
def test_servers_end_with_their_launcher(ending, tmp_path):
    command = [sys.executable, "-c", LAUNCHER, tmp_path / "log"]
    with subprocess.Popen(
        command,
        cwd=tools.ROOT,
        stdout=subprocess.PIPE,
        text=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),  # a shell's & ignores it
    ) as launcher:
        pids = launcher.stdout.readline().split()
        assert [is_running(pid) for pid in pids] == [True, True]
        os.kill(launcher.pid, ending)
    wait_for(lambda: not any(map(is_running, pids)), "the server and its child to end", 30)


def test_a_server_that_fails_shows_its_log(tmp_path):
    server = Process(["sh", "-c", "echo out of memory; exit 3"], tmp_path / "broker.log")
    with pytest.raises(RuntimeError, match="broker ended with 3:\nout of memory"):
        server.wait_for_port(free_port())
    server.kill()


def test_missing_tools_say_what_to_do(monkeypatch, tmp_path):
    monkeypatch.setenv("BEAM_SKETCHES_TOOLS", str(tmp_path))
    with pytest.raises(FileNotFoundError, match=r"python -m pipelines\.cluster\.tools"):
        tools.jars("beam")
    monkeypatch.setenv("PATH", str(tmp_path))
    with pytest.raises(SystemExit, match="install JDK 17 and Maven"):
        tools.fetch(["beam"])
