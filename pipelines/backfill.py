"""The median amount of each shop's open orders: first from history, then live from a stream.

A change is JSON: {"shop": "oslo", "amount": 120, "delta": 1 or -1, "time": seconds since 1970}.
Both jobs are given one --cutoff. The backfill takes the changes before it and the stream the rest,
so their inputs may overlap. With no --history or --topic, made-up changes stand in.

    python -m pipelines.backfill backfill --folder out
    python -m pipelines.backfill stream --folder out
"""

import argparse
import json
import random
from typing import Any

import apache_beam as beam
from apache_beam.options.pipeline_options import PipelineOptions

from beam_sketches import QuantileSketch
from beam_sketches.transforms import ReadSketches, RunningSketch, Sketch, WriteSketches
from pipelines import kafka_source

START = 1_699_999_200
TEMPLATE = QuantileSketch(value_type=int)
FIELDS: dict[str, Any] = {"group_by": "shop", "value": "amount", "weight": "delta"}


def sample_changes() -> list[str]:
    rng, changes = random.Random(0), []
    for _ in range(300):
        order = {"shop": rng.choice(["lima", "oslo"]), "amount": rng.randrange(10, 500)}
        opened = START + rng.randrange(7200)
        for delta, time in ((1, opened), (-1, opened + rng.randrange(600, 5400))):
            if time < START + 7200:
                changes.append(json.dumps(order | {"delta": delta, "time": time}))
    return changes


def build_backfill(pipeline: beam.Pipeline, args: argparse.Namespace) -> None:
    source = beam.io.ReadFromText(args.history) if args.history else beam.Create(sample_changes())
    _ = (
        pipeline
        | source
        | beam.Map(json.loads)
        | beam.Filter(lambda change, cutoff: change["time"] < cutoff, args.cutoff)
        | Sketch.PerKey(TEMPLATE, **FIELDS)
        | WriteSketches(f"{args.folder}/backfill")
    )


def build_stream(pipeline: beam.Pipeline, args: argparse.Namespace) -> None:
    if args.topic:  # the producer sets each message's timestamp to its time
        messages = kafka_source.read(
            pipeline, args.bootstrap_servers, args.topic, args.expansion_service, args.append_time
        )
    else:
        messages = pipeline | beam.Create(sample_changes())
    initial = pipeline | ReadSketches(f"{args.folder}/backfill-*", key_type=str)
    snapshots = (
        messages
        | beam.Map(json.loads)
        | beam.Filter(lambda change, cutoff: change["time"] >= cutoff, args.cutoff)
        | RunningSketch.PerKey(TEMPLATE, every=args.every, time="time", initial=initial, **FIELDS)
    )
    _ = snapshots | WriteSketches(f"{args.folder}/live")  # what the next job can start from
    _ = snapshots | beam.MapTuple(show)


def show(shop: str, sketch: QuantileSketch, time: Any = beam.DoFn.TimestampParam) -> None:
    median = sketch.quantile(0.5) if sketch.total_weight else None
    print(f"{time.to_utc_datetime():%H:%M}  {shop}  {sketch.total_weight} open, median {median}")


def parse(argv: list[str] | None) -> tuple[argparse.Namespace, list[str]]:
    parser = argparse.ArgumentParser(description=__doc__, epilog="Other flags go to Beam.")
    parser.formatter_class = argparse.RawDescriptionHelpFormatter
    parser.add_argument("job", choices=["backfill", "stream"])
    parser.add_argument("--folder", required=True, help="where the sketches go")
    parser.add_argument("--cutoff", type=int, default=START + 3600, help="seconds since 1970")
    parser.add_argument("--history", help="a pattern of files with a change on each line")
    parser.add_argument("--every", type=int, default=900, help="seconds between answers")
    kafka_source.add_arguments(parser, parser)
    args, flags = parser.parse_known_args(argv)
    streaming = ["--streaming"] if args.job == "stream" and args.topic else []
    return args, ["--runner=FnApiRunner", *streaming, *flags]


def main(argv: list[str] | None = None) -> None:
    args, flags = parse(argv)
    with beam.Pipeline(options=PipelineOptions(flags)) as pipeline:
        (build_backfill if args.job == "backfill" else build_stream)(pipeline, args)


if __name__ == "__main__":
    main()
