"""What the benchmarks on Flink share: a cluster, and what its jobs cost (on Linux)."""

import contextlib
import os
import tempfile
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import apache_beam as beam
from apache_beam.options.pipeline_options import PipelineOptions
from apache_beam.utils.timestamp import Timestamp

from pipelines import kafka_source
from pipelines.cluster.flink import Flink
from pipelines.cluster.kafka import Kafka

CHECKPOINT_MILLIS = 5000


class Stream(NamedTuple):
    """The start of a job, on a new topic whose messages the broker dates."""

    topic: str
    messages: beam.PCollection
    marks: Path
    """A folder for ``mark``."""

    def times(self) -> list[float]:
        return [float(path.name) for path in self.marks.iterdir()]


class Cost(NamedTuple):
    """Microseconds of CPU time for each event."""

    python: float
    java: float

    @property
    def total(self) -> float:
        return self.python + self.java

    def __str__(self) -> str:
        return f"{self.total:,.{1 if self.total < 100 else 0}f}"


class Rig(NamedTuple):
    flink: Flink
    kafka: Kafka

    def stream(
        self,
        parallelism: int = 1,
        checkpoint_millis: int = CHECKPOINT_MILLIS,
        *,
        bulk: bool = False,
        flags: Sequence[str] = (),
    ) -> Stream:
        topic = self.kafka.create_topic(parallelism, append_time=True)
        usual = self.flink.flags(parallelism=parallelism, checkpoint_millis=checkpoint_millis)
        pipeline = beam.Pipeline(options=PipelineOptions([*usual, *flags]))
        servers, service = self.kafka.servers, self.flink.expansion_service
        (marks := self.flink.folder / topic).mkdir()
        read = kafka_source.read_in_bulk if bulk else kafka_source.read
        messages = read(pipeline, servers, topic, service, append_time=True)
        if not bulk:
            messages.element_type = bytes  # none is null
        return Stream(topic, messages, marks)

    def cost(self, events: int, work: Callable[[], object]) -> Cost:
        """What the Python workers and the task manager spend while ``work`` runs."""
        python, java = self._worker_seconds(), self._task_manager_seconds()
        work()
        spent = sum(now - python.get(pid, 0) for pid, now in self._worker_seconds().items())
        return Cost(1e6 * spent / events, 1e6 * (self._task_manager_seconds() - java) / events)

    def resident_bytes(self) -> int:
        """Of the Python workers."""
        return sum(int(x[21]) for x in self._workers().values()) * os.sysconf("SC_PAGE_SIZE")

    def _worker_seconds(self) -> dict[int, float]:
        return {pid: _cpu_seconds(fields) for pid, fields in self._workers().items()}

    def _task_manager_seconds(self) -> float:
        """Without the JIT compiler's, which is much of a short run and nothing of a long one."""
        process = Path(f"/proc/{self.flink.task_manager.pid}")
        seconds = _cpu_seconds(_status(process))
        for thread in (process / "task").iterdir():
            with contextlib.suppress(FileNotFoundError, ProcessLookupError):
                if "CompilerThre" in (thread / "comm").read_text():
                    seconds -= _cpu_seconds(_status(thread))
        return seconds

    def _workers(self) -> dict[int, list[str]]:
        found = {}
        for pid in self.flink.workers.pids():
            with contextlib.suppress(FileNotFoundError, ProcessLookupError):
                found[pid] = _status(Path(f"/proc/{pid}"))
        return found


def _status(process: Path) -> list[str]:
    """The fields of ``/proc/PID/stat`` that follow the name."""
    return (process / "stat").read_text().rpartition(")")[2].split()


def _cpu_seconds(status: list[str]) -> float:
    """User and system time."""
    return (int(status[11]) + int(status[12])) / os.sysconf("SC_CLK_TCK")


@contextlib.contextmanager
def started() -> Iterator[Rig]:
    with (
        tempfile.TemporaryDirectory() as folder,
        Kafka.started(Path(folder, "kafka")) as kafka,
        Flink.started(Path(folder, "flink"), for_benchmarks=True) as flink,
    ):
        yield Rig(flink, kafka)


def mark(output: object, marks: Path, time: Timestamp = beam.DoFn.TimestampParam) -> None:
    """Leave a file that is named for the output's time."""
    (marks / str(float(time))).touch()
