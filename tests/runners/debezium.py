"""Debezium's connectors in Kafka Connect, with its default converters."""

import json
import os
import re
import signal

from confluent_kafka import OFFSET_BEGINNING, Consumer, TopicPartition

from pipelines.cluster import tools
from pipelines.cluster.processes import HOST, Process, free_port, java, wait_for


def connect(folder, kafka, connectors, *, flush_millis):
    """Kafka Connect. ``connectors`` maps a topic to the settings of the connector that fills it,
    with every table, heartbeats and all else.

    It starts again from the last offsets that it saved, which it does every ``flush_millis``.
    """
    files = {
        "worker": {
            "bootstrap.servers": kafka.servers,
            "listeners": f"http://{HOST}:{free_port()}",
            "key.converter": "org.apache.kafka.connect.json.JsonConverter",
            "value.converter": "org.apache.kafka.connect.json.JsonConverter",
            "offset.storage.file.filename": folder / "offsets",
            "offset.flush.interval.ms": flush_millis,
            "plugin.discovery": "service_load",
        }
    }
    for topic, settings in connectors.items():
        files[topic] = {
            "name": topic,
            "database.hostname": HOST,
            "topic.prefix": topic,
            "heartbeat.interval.ms": 1000,
            "transforms": "route",
            "transforms.route.type": "org.apache.kafka.connect.transforms.RegexRouter",
            "transforms.route.regex": ".*",
            "transforms.route.replacement": topic,
            **settings,
        }
    paths = [folder / f"{name}.properties" for name in files]
    for path, properties in zip(paths, files.values(), strict=True):
        path.write_text("".join(f"{name}={value}\n" for name, value in properties.items()))
    main = "org.apache.kafka.connect.cli.ConnectStandalone"
    return Process(java([tools.jars("debezium")], main, *map(str, paths)), folder / "connect.log")


def kill_with_saved_offsets(process, folder, connectors):
    """SIGKILL, when the file of offsets has each connector past its snapshot, and is whole:
    Connect rewrites it in place."""

    def is_frozen_with_them():
        os.kill(process.pid, signal.SIGSTOP)
        os.waitid(os.P_PID, process.pid, os.WSTOPPED)
        saved = (folder / "offsets").read_bytes() if (folder / "offsets").exists() else b""
        offsets = re.findall(rb'{[^{}]*"(?:lsn_commit|pos)":[^{}]*}', saved)
        streaming = [offset for offset in offsets if b'"snapshot"' not in offset]
        if len(streaming) == len(connectors) and saved.endswith(b"x"):  # the end of a Java object
            return True
        os.kill(process.pid, signal.SIGCONT)
        return False

    wait_for(is_frozen_with_them, "offsets after the snapshots")
    process.kill()


class Tap:
    """A reader of a topic beside the job's."""

    def __init__(self, kafka, topic, partitions):
        self._consumer = Consumer({"bootstrap.servers": kafka.servers, "group.id": "tap"})
        self._consumer.assign(
            [TopicPartition(topic, x, OFFSET_BEGINNING) for x in range(partitions)]
        )
        self._payloads = []

    def changes(self, table):
        """The table's records so far, without their schema."""
        while messages := self._consumer.consume(10_000, 0.1):
            values = [x.value() for x in messages if not x.error()]
            self._payloads += [json.loads(value)["payload"] for value in values if value]
            if len(messages) < 10_000:
                break
        return [x for x in self._payloads if "op" in x and x["source"]["table"] == table]

    def close(self):
        self._consumer.close()
