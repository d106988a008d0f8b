"""The flights of 2013 as a live job: from Kafka, through running sketches on Flink, to files.

This starts a Flink cluster and a Kafka broker, and sends every take-off and landing up to a moment
through a topic. The job keeps three sketches for each airport, and stores them after each day of
event time. A second job merges the latest, and the answers are checked against the exact ones.
"""

import argparse
import json
import sys
import tempfile
from collections.abc import Iterator
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from beam_sketches.cli import logs
from pipelines import flight_data, flights
from pipelines.cluster import tools
from pipelines.cluster.flink import Flink
from pipelines.cluster.kafka import Kafka, Message

with logs.shown(False):  # without its gcp extra, Beam warns about BigQuery as it is imported
    import apache_beam as beam
    from apache_beam.options.pipeline_options import PipelineOptions

    from beam_sketches.transforms import MergeSketches, ReadSketches, RunningSketch, WriteSketches
    from pipelines import kafka_source

DAY = timedelta(days=1)


def keep_sketches(messages: Any, folder: Path) -> None:
    """Write days/COLUMN-ORIGIN-TIME.sketch at each midnight, UTC, of event time."""
    events = messages | beam.Map(json.loads)
    for column, template in flights.TEMPLATES.items():
        running = RunningSketch.PerKey(
            template, every=DAY, group_by="origin", value=column, weight="delta", idle_snapshots=0
        ).with_shards(2)
        _ = (
            events
            | f"Sketch {column}" >> running
            | f"Write {column}" >> WriteSketches(folder / "days" / column)
        )


def merge_latest(pipeline: Any, folder: Path) -> None:
    """Add up each airport's latest sketch into COLUMN.sketch."""
    for column in flights.TEMPLATES:
        _ = (
            pipeline
            | f"Read {column}" >> ReadSketches(folder / "days" / f"{column}-*", latest=True)
            | f"Merge {column}" >> MergeSketches.Globally()
            | f"Write {column}" >> WriteSketches(folder / column)
        )


def messages_of(events: pa.Table) -> Iterator[Message]:
    seconds = events["time"].cast(pa.timestamp("s", "UTC")).cast(pa.int64()).to_pylist()
    for event, time in zip(events.drop_columns("time").to_pylist(), seconds, strict=True):
        yield Message(json.dumps(event).encode(), time)


def last_files(events: pa.Table, folder: Path) -> Iterator[Path]:
    """The snapshots that hold each airport's last event."""
    for origin, own in flights.by_origin(events):
        midnight = pc.max(own["time"]).as_py().astimezone(UTC).date() + DAY
        for column in flights.TEMPLATES:
            yield folder / "days" / f"{column}-{origin}-{midnight:%Y%m%d}T000000Z.sketch"


def run(flink: Flink, kafka: Kafka, at: datetime, folder: Path) -> bool:
    """Print the answers, and return whether they match."""
    trips = flight_data.read_trips()
    events = flight_data.events(trips, until=at)
    say(f"Sending {len(events):,} take-offs and landings up to {at:%Y-%m-%d %H:%M %Z} to Kafka")
    # All go first: once a partition is read to its end, its watermark jumps to the present.
    topic = kafka.create_topic(partitions=2)
    kafka.produce(topic, messages_of(events))

    say("Keeping running sketches for each airport, at parallelism 2, with checkpoints")
    flags = [*flink.flags(checkpoint_millis=10_000), "--max_bundle_size=20000"]
    pipeline = beam.Pipeline(options=PipelineOptions(flags))
    messages = kafka_source.read(pipeline, kafka.servers, topic, flink.expansion_service)
    keep_sketches(messages, folder)
    with flink.submit(pipeline) as job:
        last = list(last_files(events, folder))
        job.wait_for(lambda: all(path.exists() for path in last), "the last snapshots", 1800)
    say(f"Merging the latest of {len(list(folder.glob('days/*.sketch'))):,} stored snapshots")
    pipeline = beam.Pipeline(options=PipelineOptions(flink.flags()))
    merge_latest(pipeline, folder)
    flink.submit(pipeline).wait_until_finished()
    return flights.show_answers(str(folder), flight_data.in_the_air(trips, at))


def say(text: str) -> None:
    print(text, flush=True)


def main(argv: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--at", type=flights.moment, default="2013-12-20 18:00", help="New York time (%(default)s)"
    )
    at = parser.parse_args(argv).at
    if at < flights.moment("2013-01-01 06:00"):
        parser.error("--at must be 2013-01-01 06:00 or later, so that there are flights to send")
    try:
        tools.fetch(["flink", "beam", "kafka"])
        say("Starting Flink and Kafka")
        with (
            logs.shown(False),
            tempfile.TemporaryDirectory() as folder,
            Flink.started(Path(folder, "flink")) as flink,
            Kafka.started(Path(folder, "kafka")) as kafka,
        ):
            return flights.verdict(run(flink, kafka, at, Path(folder)))
    except KeyboardInterrupt:
        print("\nStopped Flink and Kafka.", file=sys.stderr)
        return 130


if __name__ == "__main__":
    sys.exit(main())
