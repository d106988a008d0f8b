"""Start, inspect and stop a pool of Python workers."""

import contextlib
import os
import signal
import sys
import tempfile
from collections.abc import Sequence
from pathlib import Path

from pipelines.cluster import tools
from pipelines.cluster.processes import HOST, Process, free_port


class Workers:
    """They import from ``python_path`` first, then from this source tree."""

    def __init__(self, folder: Path, python_path: Sequence[Path] = ()) -> None:
        self._folder = Path(tempfile.mkdtemp(prefix="workers-", dir=folder))
        self._port = free_port()
        script = str(Path(__file__).with_name("worker_pool.py"))
        self._process = Process(
            [sys.executable, "-P", script, str(self._port), str(self._folder)],
            self._folder.with_suffix(".log"),
            {
                "PYTHONPATH": os.pathsep.join(map(str, [*python_path, tools.ROOT])),
                "PYTHONSAFEPATH": "1",
                "PYTHONUNBUFFERED": "1",
            },
        )

    def flags(self) -> list[str]:
        self._process.wait_for_port(self._port)
        return [
            "--environment_type=EXTERNAL",
            f"--environment_config={HOST}:{self._port}",
            "--sdk_location=container",
        ]

    def output(self) -> str:
        """All that the workers have printed."""
        return self._process.log.read_text(errors="replace")

    def pids(self) -> list[int]:
        """The workers that are alive."""
        group, alive = os.getpgid(self._process.pid), []
        for path in self._folder.iterdir():
            with contextlib.suppress(ProcessLookupError):
                if os.getpgid(int(path.name)) == group:
                    alive.append(int(path.name))
        return alive

    def kill_workers(self) -> list[int]:
        """SIGKILL for each worker, but not for the pool. Returns their pids."""
        pids = self.pids()
        for pid in pids:
            with contextlib.suppress(ProcessLookupError):
                os.kill(pid, signal.SIGKILL)
        return pids

    def close(self) -> None:
        self._process.kill()
