"""How the examples read a Kafka topic."""

import argparse
from typing import Any

import apache_beam as beam
import msgspec
from apache_beam.io.kafka import ReadFromKafka

# For reading in bulk: JoinMessages.java, and polls that are large enough to be worth joining.
_BULK = {"interceptor.classes": "JoinMessages", "max.poll.records": "5000"}
_JOINED = b"\0JoinMessages"


def add_arguments(parser: argparse.ArgumentParser, source: Any) -> None:
    """``source`` is the group of options that each name a source."""
    source.add_argument("--topic", help="a Kafka topic")
    parser.add_argument("--bootstrap_servers", default="localhost:9092", help="Kafka's address")
    parser.add_argument(
        "--expansion_service", default="localhost:8097", help="Beam's, for the Kafka source"
    )
    parser.add_argument(
        "--append_time", action="store_true", help="the topic's timestamps are LogAppendTime"
    )


def read(
    pipeline: Any, servers: str, topic: str, expansion_service: str, append_time: bool = False
) -> Any:
    """The values of a topic from its start, each with its message's timestamp.

    A running sketch needs every insert, so it cannot start at the topic's end, as is the default.
    """
    source = _source(servers, topic, expansion_service, append_time, {})
    return pipeline | f"Read {topic}" >> source | f"Values of {topic}" >> beam.Values()


def read_in_bulk(
    pipeline: Any, servers: str, topic: str, expansion_service: str, append_time: bool = False
) -> Any:
    """``read``, but each element is a list of values, for ``input_batched=True``.

    A list's messages are dated in one second, and it has the latest of their timestamps. So windows
    and snapshots at whole seconds hold what they would with ``read``. JoinMessages.java must be on
    the class path of Beam's job server and of Flink's task managers.
    """
    source = _source(servers, topic, expansion_service, append_time, _BULK)
    return pipeline | f"Read {topic}" >> source | f"Values of {topic}" >> beam.MapTuple(_split)


def _split(key: bytes | None, value: bytes | None) -> list[bytes | None]:
    if key != _JOINED or value is None:  # Kafka skips an interceptor that raises
        return [value]
    values: list[bytes | None] = msgspec.msgpack.decode(value)
    return values


def _source(
    servers: str, topic: str, expansion_service: str, append_time: bool, settings: dict[str, str]
) -> Any:
    config = {
        "bootstrap.servers": servers,
        "auto.offset.reset": "earliest",
        "isolation.level": "read_committed",
        **settings,
    }
    return ReadFromKafka(
        config,
        [topic],
        timestamp_policy="LogAppendTime" if append_time else "CreateTime",
        expansion_service=expansion_service,
    )
