"""Reading Kafka in bulk gives each value once, in order, and dated in its own second."""

import random

import apache_beam as beam
import pytest
from apache_beam.options.pipeline_options import PipelineOptions

from pipelines import kafka_source
from pipelines.cluster.kafka import Message
from tests.transforms.harness import Record, recorded

pytestmark = pytest.mark.flink


def messages(partition, rng):
    """More than a poll holds, a little out of order, with tombstones and values of any bytes."""
    for number in range(6000):
        value = bytes([partition]) + number.to_bytes(2) + rng.randbytes(rng.randrange(300))
        millis = 1_700_000_000_000 + number + rng.randrange(3)
        yield Message(None if number % 50 == 7 else value, millis / 1000, partition)


def test_reading_in_bulk(flink, kafka, tmp_path):
    topic, rng = kafka.create_topic(partitions=2), random.Random(0)
    sent = [message for partition in (0, 1) for message in messages(partition, rng)]
    kafka.produce(topic, sent)
    pipeline = beam.Pipeline(options=PipelineOptions(flink.flags(checkpoint_millis=1000)))
    batches = kafka_source.read_in_bulk(pipeline, kafka.servers, topic, flink.expansion_service)
    _ = batches | beam.ParDo(Record(str(tmp_path)))
    job = flink.submit(pipeline)
    assert job.call("config")["execution-config"]["object-reuse-mode"]
    job.wait_for(lambda: sum(len(x.value) for x in recorded(tmp_path)) >= len(sent), "the values")

    found = recorded(tmp_path)
    assert len(found) < len(sent) / 100
    assert sorted((int(x.time), value or b"") for x in found for value in x.value) == sorted(
        (int(x.time), x.value or b"") for x in sent
    )
    times = {x.value: x.time for x in sent}
    for batch in found:
        values = list(filter(None, batch.value))
        assert values == sorted(values)
        assert all(times[value] <= batch.time for value in values)
