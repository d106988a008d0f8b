"""Servers that end with the program that started them, however it ends."""

import os
import socket
import subprocess
import time
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import TypeVar

HOST = "127.0.0.1"
PATIENCE = 300.0
"""Seconds to wait for anything. Only a failure takes that long, even on a busy machine."""

T = TypeVar("T")

_JAVA = [
    "java",
    "-Djava.net.preferIPv4Stack=true",
    "-XX:+UseSerialGC",  # several JVMs share two cores
    *(
        f"--add-opens=java.base/java.{package}=ALL-UNNAMED"
        for package in ("io", "lang", "net", "nio", "time", "util", "util.concurrent")
    ),
]


def wait_for(condition: Callable[[], T | None], what: str, patience: float = PATIENCE) -> T:
    """The first true value of ``condition``."""
    deadline = time.monotonic() + patience
    while not (value := condition()):
        if time.monotonic() > deadline:
            raise TimeoutError(f"waited {patience:g} s for {what}")
        time.sleep(0.2)
    return value


def free_port() -> int:
    with socket.create_server((HOST, 0)) as server:
        return int(server.getsockname()[1])


def java(
    class_path: Sequence[str], *arguments: str, heap: str = "512m", optimized: bool = False
) -> list[str]:
    """Only an ``optimized`` JVM runs its best compiler, which costs more than a test gains."""
    # With a fixed set of compiler threads, a benchmark can tell their time from the rest.
    compiler = "-XX:-UseDynamicNumberOfCompilerThreads" if optimized else "-XX:TieredStopAtLevel=1"
    return [*_JAVA, compiler, f"-Xmx{heap}", "-cp", os.pathsep.join(class_path), *arguments]


class Process:
    """A command in a process group of its own, with its output appended to ``log``."""

    def __init__(
        self, command: Sequence[str], log: Path, environment: Mapping[str, str] | None = None
    ) -> None:
        self.log = log
        # The guard ends the group when its input closes, as that does even if we are killed.
        self._guard = subprocess.Popen(
            ["sh", "-c", "read _; kill -KILL 0"], stdin=subprocess.PIPE, process_group=0
        )
        with log.open("ab") as file:
            self._process = subprocess.Popen(
                command,
                stdin=subprocess.DEVNULL,
                stdout=file,
                stderr=file,
                env={**os.environ, **(environment or {})},
                process_group=self._guard.pid,
            )

    @property
    def pid(self) -> int:
        return self._process.pid

    def check(self) -> None:
        """Raise, with the end of its log, if it has ended."""
        if (code := self._process.poll()) is not None:
            ending = self.log.read_text(errors="replace")[-4000:]
            raise RuntimeError(f"{self.log.stem} ended with {code}:\n{ending}")

    def wait_until_finished(self) -> None:
        """Raise, with the end of its log, if it fails."""
        if self._process.wait(PATIENCE):
            self.check()

    def wait_for_port(self, port: int) -> None:
        def listens() -> bool:
            self.check()
            with socket.socket() as client:
                return client.connect_ex((HOST, port)) == 0

        wait_for(listens, f"{self.log.stem} to listen")

    def kill(self) -> None:
        """SIGKILL for it and its children."""
        self._guard.communicate()
        self._process.wait()
