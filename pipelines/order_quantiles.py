"""The median and tail amounts of the orders still open, from a table's Debezium change stream.

A row is {"id": ..., "amount": a number, "status": "open" or anything else}. With no --subscription,
--topic or --input, a made-up hour of changes stands in for the stream. Give --key=id for a real
connector: without it, records that are sent again after a crash count twice.
"""

import argparse
import json
import logging
import random
from collections import Counter
from typing import Any

import apache_beam as beam
from apache_beam.options.pipeline_options import PipelineOptions

from beam_sketches import QuantileSketch
from beam_sketches.transforms import FromDebezium, RunningSketch
from pipelines import kafka_source

QUANTILES = [0.5, 0.9, 0.99]


def sample_changes() -> list[str]:
    """Each order is placed, amended, and then shipped or deleted."""
    rng = random.Random(0)
    changes: list[dict[str, object]] = []
    for number in range(500):
        amount = round(rng.lognormvariate(4, 1), 2)
        placed = {"id": number, "amount": amount, "status": "open"}
        amended = placed | {"amount": round(1.2 * amount, 2)}
        shipped = amended | {"status": "shipped"}
        end = ("u", amended, shipped) if rng.random() < 0.9 else ("d", amended, None)
        time = 1_700_000_000_000 + rng.randrange(2_400_000)
        for op, before, after in (("c", None, placed), ("u", placed, amended), end):
            source = {"ts_ms": time, "lsn": len(changes)}
            changes.append({"op": op, "before": before, "after": after, "source": source})
            time += rng.randrange(600_000)
    rng.shuffle(changes)
    return [json.dumps(change) for change in changes]


def describe(sketch: QuantileSketch) -> str:
    count = sketch.total_weight
    amounts = zip(QUANTILES, sketch.quantiles(QUANTILES), strict=True) if count else ()
    return f"{count:>4} open" + "".join(f"  p{100 * q:g} {amount:7.2f}" for q, amount in amounts)


def show(line: str, time: Any = beam.DoFn.TimestampParam) -> None:
    print(f"{time.to_utc_datetime():%H:%M}  {line}")


def log_rejected(element: object, error: tuple[type, str, list[str]], kind: str = "") -> None:
    beam.metrics.Metrics.counter("order_quantiles", kind).inc()
    logging.warning(error[1])


def rejected_everything(result: Any) -> bool:
    counts: Counter[str] = Counter()
    for metric in result.metrics().query()["counters"]:
        counts[metric.key.metric.name] += metric.result
    accepted = counts["inserts"] + counts["deletes"] - counts["rejected_updates"]
    return not accepted and counts["rejected_records"] + counts["rejected_updates"] > 0


def build(pipeline: Any, args: argparse.Namespace) -> None:
    if args.subscription:
        records = pipeline | beam.io.ReadFromPubSub(subscription=args.subscription)
    elif args.topic:
        read = kafka_source.read_in_bulk if args.bulk else kafka_source.read
        records = read(
            pipeline, args.bootstrap_servers, args.topic, args.expansion_service, args.append_time
        )
    elif args.input:
        records = pipeline | beam.io.ReadFromText(args.input)
    else:
        records = pipeline | beam.Create(sample_changes())
    changes = FromDebezium(
        key=args.key,
        table=args.table,
        decode=True,
        value="amount",
        where=lambda order: order["status"] == "open",
        source_time=not (args.subscription or args.topic),  # their watermarks follow publishing
        input_batched=args.bulk,
    )
    if args.key:
        changes = changes.with_shards(args.shards)
    running = RunningSketch.Globally(
        QuantileSketch(args.epsilon), every=args.every, weighted=True, query=describe
    )
    # A malformed record must not stop the stream. Each one logged is missing from the answers.
    updates, bad_records = records | changes.with_exception_handling()
    lines, bad_updates = updates | running.with_exception_handling()
    _ = lines | beam.Map(show)
    _ = bad_records | "LogRecords" >> beam.MapTuple(log_rejected, kind="rejected_records")
    _ = bad_updates | "LogUpdates" >> beam.MapTuple(log_rejected, kind="rejected_updates")


def parse(argv: list[str] | None) -> tuple[argparse.Namespace, list[str]]:
    parser = argparse.ArgumentParser(description=__doc__, epilog="Other flags go to Beam.")
    source = parser.add_mutually_exclusive_group()
    source.add_argument("--subscription", help="projects/PROJECT/subscriptions/NAME")
    kafka_source.add_arguments(parser, source)
    source.add_argument("--input", help="a JSON Lines file of Debezium records")
    parser.add_argument("--key", help="the column of the primary key")
    parser.add_argument("--shards", type=int, default=16, help="for the rows that --key keeps")
    parser.add_argument("--bulk", action="store_true", help="read --topic in bulk")
    parser.add_argument("--table", help="the table to read, if the records are of several")
    parser.add_argument("--epsilon", type=float, default=0.01, help="the rank error")
    parser.add_argument("--every", type=int, default=300, help="seconds between answers")
    args, flags = parser.parse_known_args(argv)
    if args.bulk and not args.topic:
        parser.error("--bulk needs --topic")
    streaming = ["--streaming"] if args.subscription or args.topic else []
    return args, ["--runner=FnApiRunner", *streaming, *flags]


def main(argv: list[str] | None = None) -> None:
    args, flags = parse(argv)
    with beam.Pipeline(options=PipelineOptions(flags)) as pipeline:
        build(pipeline, args)
    if rejected_everything(pipeline.result):
        raise SystemExit("no order was counted, and input was rejected; see the warnings above")


if __name__ == "__main__":
    main()
