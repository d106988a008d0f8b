"""Who is logged in, every few minutes, from a stream of logins and logouts.

An event is JSON: {"user": "ada", "action": "login" or "logout", "time": seconds since 1970}.
With no --subscription or --topic, a made-up hour of events stands in for the stream.
"""

import argparse
import json
import logging
import random
from typing import Any

import apache_beam as beam
from apache_beam.options.pipeline_options import PipelineOptions

from beam_sketches import SparseSketch
from beam_sketches.transforms import RunningSketch
from pipelines import kafka_source

DELTA = {"login": 1, "logout": -1}


def sample_events() -> list[bytes]:
    rng, events = random.Random(0), []
    for number in range(40):
        start = 1_700_000_000 + rng.randrange(3000)
        for action, time in (("login", start), ("logout", start + rng.randrange(60, 900))):
            events.append({"user": f"user{number}", "action": action, "time": time})
    rng.shuffle(events)
    return [json.dumps(event).encode() for event in events]


def stamped(message: bytes) -> Any:
    return beam.window.TimestampedValue(message, json.loads(message)["time"])


def show(sessions: dict[str, int], time: Any = beam.DoFn.TimestampParam) -> None:
    print(f"{time.to_utc_datetime():%H:%M}  {len(sessions):>2} open  {' '.join(sorted(sessions))}")


def build(pipeline: Any, args: argparse.Namespace) -> None:
    if args.subscription:
        # The publisher sets the attributes "time", in milliseconds, and "id", which is unique to
        # the event. Without id_label, a message that it publishes twice would count twice.
        messages = pipeline | beam.io.ReadFromPubSub(
            subscription=args.subscription, timestamp_attribute="time", id_label="id"
        )
    elif args.topic:  # the producer sets each message's timestamp
        messages = kafka_source.read(
            pipeline, args.bootstrap_servers, args.topic, args.expansion_service, args.append_time
        )
    else:
        messages = pipeline | beam.Create(sample_events()) | beam.Map(stamped)
    open_sessions = RunningSketch.Globally(
        SparseSketch(args.capacity, key_type=str),
        every=args.every,
        value=lambda message: json.loads(message)["user"],
        weight=lambda message: DELTA[json.loads(message)["action"]],
        query=SparseSketch.recover,
    )
    # A malformed event, or a moment with too many sessions, must not stop the stream.
    answers, bad = messages | open_sessions.with_exception_handling()
    _ = answers | beam.Map(show)
    _ = bad | "Log" >> beam.MapTuple(lambda element, error: logging.warning(error[1]))


def parse(argv: list[str] | None) -> tuple[argparse.Namespace, list[str]]:
    parser = argparse.ArgumentParser(description=__doc__, epilog="Other flags go to Beam.")
    source = parser.add_mutually_exclusive_group()
    source.add_argument("--subscription", help="projects/PROJECT/subscriptions/NAME")
    kafka_source.add_arguments(parser, source)
    parser.add_argument("--capacity", type=int, default=10_000, help="the most open at once")
    parser.add_argument("--every", type=int, default=300, help="seconds between answers")
    args, flags = parser.parse_known_args(argv)
    streaming = ["--streaming"] if args.subscription or args.topic else []
    return args, ["--runner=FnApiRunner", *streaming, *flags]


def main(argv: list[str] | None = None) -> None:
    args, flags = parse(argv)
    with beam.Pipeline(options=PipelineOptions(flags)) as pipeline:
        build(pipeline, args)


if __name__ == "__main__":
    main()
