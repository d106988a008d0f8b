"""How the examples read a Kafka topic."""

import argparse
from typing import Any

import apache_beam as beam
from apache_beam.io.kafka import ReadFromKafka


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
    config = {
        "bootstrap.servers": servers,
        "auto.offset.reset": "earliest",
        "isolation.level": "read_committed",
    }
    source = ReadFromKafka(
        config,
        [topic],
        timestamp_policy="LogAppendTime" if append_time else "CreateTime",
        expansion_service=expansion_service,
    )
    return pipeline | f"Read {topic}" >> source | f"Values of {topic}" >> beam.Values()
