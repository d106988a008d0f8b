"""Watch and steer a job through Flink's REST API. Beam's result cannot take a savepoint."""

import json
import time
import urllib.error
import urllib.request
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

from pipelines.cluster.processes import PATIENCE, wait_for

T = TypeVar("T")

_ENDED = ("FINISHED", "CANCELED", "FAILED")
_NO_PROXY = urllib.request.build_opener(urllib.request.ProxyHandler({}))


class Rest(NamedTuple):
    address: str

    def call(self, path: str, body: Any = None, method: str | None = None) -> Any:
        data = None if body is None else json.dumps(body).encode()
        request = urllib.request.Request(f"http://{self.address}/{path}", data, method=method)
        try:
            with _NO_PROXY.open(request, timeout=PATIENCE) as response:
                return json.load(response)
        except urllib.error.HTTPError as error:
            raise RuntimeError(f"Flink refused {path}: {error.read()[:2000].decode()}") from None


class Checkpoint(NamedTuple):
    id: int
    bytes: int
    millis: int
    started: float
    """Seconds since 1970."""


class Job:
    """As a context manager, it cancels the job at the end. ``result`` is Beam's, for metrics."""

    def __init__(self, rest: Rest, id: str, result: Any = None) -> None:
        self._rest, self.id, self.result = rest, id, result

    def __enter__(self) -> "Job":
        return self

    def __exit__(self, *error: object) -> None:
        self.cancel()

    def call(self, path: str, body: Any = None) -> Any:
        """Any part of the REST API below ``/jobs/ID/``."""
        return self._rest.call(f"jobs/{self.id}/{path}", body)

    def state(self) -> str:
        return str(self.call("status")["status"])

    def failures(self) -> list[str]:
        """The stack trace behind each restart, the newest first."""
        return [x["stacktrace"] for x in self.call("exceptions")["exceptionHistory"]["entries"]]

    def wait_for(
        self, condition: Callable[[], T | None], what: str, patience: float = PATIENCE
    ) -> T:
        """The first true value of ``condition``. Raises at once if the job ends without one."""

        def checked() -> T | None:
            state = self.state()
            if not (value := condition()) and state in _ENDED:
                raise RuntimeError(f"the job is {state}, before {what}")
            return value

        try:
            return wait_for(checked, what, patience)
        except (RuntimeError, TimeoutError) as error:
            for trace in self.failures()[:1]:
                error.add_note("\n".join(x for x in trace.splitlines() if x[:4] != "\tat "))
            raise

    def wait_until_running(self) -> None:
        def running() -> bool:
            steps = self._rest.call(f"jobs/{self.id}")["vertices"]
            return bool(steps) and all(x["status"] in ("RUNNING", "FINISHED") for x in steps)

        self.wait_for(running, "every task to run")

    def wait_until_finished(self) -> None:
        self.wait_for(lambda: self.state() == "FINISHED", "its end")

    def checkpoints(self) -> list[Checkpoint]:
        """The completed ones, the oldest first."""
        return sorted(
            Checkpoint(
                x["id"], x["state_size"], x["end_to_end_duration"], x["trigger_timestamp"] / 1000
            )
            for x in self.call("checkpoints")["history"]
            if x["status"] == "COMPLETED"
        )

    def wait_for_checkpoint(self) -> Checkpoint:
        """One that starts after this call."""
        now = time.time()
        self.wait_until_running()
        return self.wait_for(
            lambda: next((x for x in self.checkpoints() if x.started > now), None), "a checkpoint"
        )

    def restores(self) -> int:
        """How often it has been restored from a checkpoint or a savepoint."""
        return int(self.call("checkpoints")["counts"]["restored"])

    def savepoint(self) -> str:
        """Take a savepoint and go on. Returns its path."""
        return self._savepoint("savepoints", {})

    def stop(self, *, drain: bool = False) -> str:
        """Stop with a savepoint, and return its path. A drain first fires every timer.

        Flink's own stop can drain unasked, as Beam's source sends the end of time when it stops.
        """
        if drain:
            path = self._savepoint("stop", {"drain": True})
            self.wait_until_finished()
        else:
            path = self.savepoint()
            self.cancel()
        return path

    def cancel(self) -> None:
        if self.state() not in _ENDED:
            try:
                self._rest.call(f"jobs/{self.id}?mode=cancel", method="PATCH")
            except RuntimeError:
                if self.state() not in _ENDED:
                    raise
            wait_for(lambda: self.state() in _ENDED, "the job to be cancelled")

    def _savepoint(self, path: str, body: Any) -> str:
        self.wait_until_running()
        request = self.call(path, body)["request-id"]
        outcome = wait_for(lambda: self.call(f"savepoints/{request}").get("operation"), path)
        if "location" not in outcome:
            raise RuntimeError(f"no savepoint: {outcome['failure-cause']['stack-trace']}")
        return str(outcome["location"])
