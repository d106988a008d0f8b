"""A Kafka broker of one node."""

import contextlib
import functools
import subprocess
import uuid
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

from confluent_kafka import KafkaException, Producer
from confluent_kafka.admin import AdminClient, NewTopic

from pipelines.cluster import tools
from pipelines.cluster.processes import HOST, PATIENCE, Process, free_port, java, wait_for


class Message(NamedTuple):
    value: bytes | None
    time: float | None = None
    """Seconds since 1970, kept to the millisecond. By default, now."""
    partition: int | None = None
    """By default, each in turn."""


class Kafka:
    """Made by ``started``."""

    def __init__(self, broker: Process, port: int) -> None:
        self._broker, self._port = broker, port
        self._partitions: dict[str, int] = {}

    @classmethod
    @contextlib.contextmanager
    def started(cls, folder: Path) -> Iterator["Kafka"]:
        folder.mkdir(parents=True, exist_ok=True)
        port, controller = free_port(), free_port()
        settings = {
            "process.roles": "broker,controller",
            "node.id": 1,
            "listeners": f"PLAINTEXT://{HOST}:{port},CONTROLLER://{HOST}:{controller}",
            "advertised.listeners": f"PLAINTEXT://{HOST}:{port}",
            "controller.listener.names": "CONTROLLER",
            "controller.quorum.voters": f"1@{HOST}:{controller}",
            "broker.session.timeout.ms": 300_000,
            "log.dirs": folder / "topics",
            "log.retention.ms": -1,  # or messages dated years ago are deleted at once
            "log.cleaner.enable": "false",
            "auto.create.topics.enable": "false",
            "offsets.topic.replication.factor": 1,
            "offsets.topic.num.partitions": 1,
        }
        path = folder / "server.properties"
        path.write_text("".join(f"{key}={value}\n" for key, value in settings.items()))
        command = java([tools.jars("kafka")], "-Dorg.slf4j.simpleLogger.defaultLogLevel=warn")
        storage = ["kafka.tools.StorageTool", "format", f"--config={path}", "--cluster-id=local"]
        subprocess.run([*command, *storage], check=True, stdout=subprocess.DEVNULL)
        broker = Process([*command, "kafka.Kafka", str(path)], folder / "kafka.log")
        try:
            yield cls(broker, port)
        finally:
            broker.kill()

    @property
    def servers(self) -> str:
        """The value of ``bootstrap.servers``."""
        self._broker.wait_for_port(self._port)
        return f"{HOST}:{self._port}"

    @functools.cached_property
    def _producer(self) -> Any:
        config = {"bootstrap.servers": self.servers, "enable.idempotence": True, "log_level": 0}
        return Producer(config)

    def create_topic(self, partitions: int = 2, *, append_time: bool = False) -> str:
        """A new topic's name. With ``append_time``, the broker's clock dates the messages."""
        name = f"topic-{uuid.uuid4().hex[:8]}"
        config = {"message.timestamp.type": "LogAppendTime" if append_time else "CreateTime"}
        admin = AdminClient({"bootstrap.servers": self.servers})
        topic = NewTopic(name, partitions, config=config)
        admin.create_topics([topic], request_timeout=PATIENCE)[name].result()
        self._partitions[name] = partitions
        wait_for(lambda: self._producer.list_topics(name).topics[name].partitions, name)
        return name

    def flood(self, topic: str, values: Iterable[bytes]) -> None:
        """``produce`` for benchmarks: several times as fast, as it asks for no times."""
        producer = self._producer
        for index, value in enumerate(values):
            producer.produce(topic, value)
            if index % 50_000 == 49_999:
                producer.flush()
        producer.flush()

    def produce(self, topic: str, messages: Iterable[Message | bytes]) -> list[float]:
        """Returns, once the broker has them all, the time that each has in the topic."""
        producer = self._producer
        times: dict[int, float] = {}
        for index, item in enumerate(messages):
            value, time, partition = Message(item) if isinstance(item, bytes) else item

            def delivered(error: Any, message: Any, index: int = index) -> None:
                if error:
                    raise KafkaException(error)
                times[index] = message.timestamp()[1] / 1000

            producer.produce(
                topic,
                value,
                partition=index % self._partitions[topic] if partition is None else partition,
                timestamp=0 if time is None else round(1000 * time),
                on_delivery=delivered,
            )
            if index % 20_000 == 19_999:
                producer.flush()
        producer.flush()
        return [times[index] for index in range(len(times))]
