"""The flights of 2013 as a live job: from Kafka, through sketches on Flink, to two stores.

This starts a Flink cluster and a Kafka broker, and sends every take-off and landing up to a moment
through a topic. For each airport, the job stores who is in the air after each day of event time,
and the delays of each hour. The stores' answers are checked against the exact ones.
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

from beam_sketches import SketchStore
from beam_sketches.cli import logs
from pipelines import flight_data, flights
from pipelines.cluster import tools
from pipelines.cluster.flink import Flink
from pipelines.cluster.kafka import Kafka, Message

with logs.shown(False):  # without its gcp extra, Beam warns about BigQuery as it is imported
    import apache_beam as beam
    from apache_beam.options.pipeline_options import PipelineOptions

    from beam_sketches.transforms import Summarize, WriteToStore
    from pipelines import kafka_source

DAY = timedelta(days=1)


def keep_sketches(messages: Any, folder: Path) -> None:
    """Write two stores: snapshots of who is in the air, and windows of delays."""
    events = messages | beam.Map(json.loads)
    options: dict[str, Any] = {"group_by": "origin", "weight": "delta", "sketches": True}
    running = Summarize(flights.IN_THE_AIR, every=DAY, idle_snapshots=0, **options).with_shards(2)
    # Hours, since a month in New York starts in the middle of a day in UTC.
    hourly = Summarize(flights.DELAYS, window=3600, **options)
    for name, summarize in (("in_the_air", running), ("delays", hourly)):
        write = WriteToStore(folder / name, flush_every=5)
        _ = events | f"Sketch {name}" >> summarize | f"Write {name}" >> write


def messages_of(events: pa.Table) -> Iterator[Message]:
    seconds = events["time"].cast(pa.timestamp("s", "UTC")).cast(pa.int64()).to_pylist()
    for event, time in zip(events.drop_columns("time").to_pylist(), seconds, strict=True):
        yield Message(json.dumps(event).encode(), time)


def has_last_snapshot(store: Path, events: pa.Table) -> bool:
    """Whether the job has come to the midnight after the last event."""
    midnight = pc.max(events["time"]).as_py().astimezone(UTC).date() + DAY
    return any(store.glob(f"snapshot_day={midnight}/*.parquet"))


def run(flink: Flink, kafka: Kafka, at: datetime, folder: Path) -> bool:
    """Print the answers, and return whether they match."""
    trips = flight_data.departed(flight_data.read_trips(), at)
    events = flight_data.events(trips, until=at)
    say(f"Sending {len(events):,} take-offs and landings up to {at:%Y-%m-%d %H:%M %Z} to Kafka")
    # All go first: once a partition is read to its end, its watermark jumps to the present.
    topic = kafka.create_topic(partitions=2)
    kafka.produce(topic, messages_of(events))

    say("Writing two stores, at parallelism 2, with checkpoints")
    flags = [*flink.flags(checkpoint_millis=10_000), "--max_bundle_size=20000"]
    pipeline = beam.Pipeline(options=PipelineOptions(flags))
    messages = kafka_source.read(pipeline, kafka.servers, topic, flink.expansion_service)
    keep_sketches(messages, folder)
    with flink.submit(pipeline) as job:
        job.wait_for(lambda: has_last_snapshot(folder / "in_the_air", events), "the last day", 1800)
        job.stop(drain=True)  # which writes the rows that still wait
    say(f"The stores have {len(list(folder.glob('*/*/*.parquet'))):,} files")
    latest = SketchStore(folder / "in_the_air").select()
    matches = [
        flights.show_in_the_air(latest, flight_data.in_the_air(trips, at)),
        flights.show_delays(SketchStore(folder / "delays"), trips),
    ]
    return all(matches)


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
