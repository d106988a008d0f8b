"""What the benchmarks on Flink share: a cluster, and the cost of its Python workers (on Linux)."""

import contextlib
import os
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import apache_beam as beam
from apache_beam.options.pipeline_options import PipelineOptions
from apache_beam.utils.timestamp import Timestamp

from pipelines import kafka_source
from pipelines.cluster.flink import Flink
from pipelines.cluster.kafka import Kafka


class Stream(NamedTuple):
    """The start of a job, on a new topic whose messages the broker dates."""

    topic: str
    messages: beam.PCollection
    marks: Path
    """A folder for ``mark``."""

    def times(self) -> list[float]:
        return [float(path.name) for path in self.marks.iterdir()]


class Rig(NamedTuple):
    flink: Flink
    kafka: Kafka

    def stream(self, parallelism: int, checkpoint_millis: int) -> Stream:
        topic = self.kafka.create_topic(parallelism, append_time=True)
        flags = self.flink.flags(parallelism=parallelism, checkpoint_millis=checkpoint_millis)
        pipeline = beam.Pipeline(options=PipelineOptions(flags))
        servers, service = self.kafka.servers, self.flink.expansion_service
        (marks := self.flink.folder / topic).mkdir()
        messages = kafka_source.read(pipeline, servers, topic, service, append_time=True)
        messages.element_type = bytes  # none is null
        return Stream(topic, messages, marks)

    def cpu_seconds(self) -> dict[int, float]:
        """User and system time, by worker."""
        tick = os.sysconf("SC_CLK_TCK")
        return {pid: (int(x[11]) + int(x[12])) / tick for pid, x in self._statistics().items()}

    def resident_bytes(self) -> int:
        return sum(int(x[21]) for x in self._statistics().values()) * os.sysconf("SC_PAGE_SIZE")

    def _statistics(self) -> dict[int, list[str]]:
        found = {}
        for pid in self.flink.workers.pids():
            with contextlib.suppress(FileNotFoundError, ProcessLookupError):
                found[pid] = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()
        return found


@contextlib.contextmanager
def started() -> Iterator[Rig]:
    with (
        tempfile.TemporaryDirectory() as folder,
        Kafka.started(Path(folder, "kafka")) as kafka,
        Flink.started(Path(folder, "flink")) as flink,
    ):
        yield Rig(flink, kafka)


def mark(output: object, marks: Path, time: Timestamp = beam.DoFn.TimestampParam) -> None:
    """Leave a file that is named for the output's time."""
    (marks / str(float(time))).touch()
