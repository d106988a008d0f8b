"""Which flights out of New York were in the air at a moment of 2013?

A take-off is an insert and a landing is a delete. Each airport's stream is sketched and stored on
its own; the stored shards are then merged and queried, and checked against the exact answers.
"""

import argparse
import math
import sys
import tempfile
import textwrap
from collections import Counter
from collections.abc import Iterator
from datetime import datetime
from typing import Any
from zoneinfo import ZoneInfo

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from beam_sketches import HeavyHitterSketch, QuantileSketch, SparseSketch, from_bytes
from beam_sketches.cli import logs
from pipelines import flight_data

with logs.shown(False):  # without its gcp extra, Beam warns about BigQuery as it is imported
    import apache_beam as beam
    from apache_beam.io.filesystems import FileSystems
    from apache_beam.options.pipeline_options import PipelineOptions

    from beam_sketches.transforms import MergeSketches, ReadSketches, Sketch, WriteSketches

EPSILON = 0.01
THRESHOLD = 0.04
QUANTILES = [0.1, 0.25, 0.5, 0.75, 0.9]

# The column to sketch, and the empty sketch to fill.
TEMPLATES: dict[str, Any] = {
    "tailnum": SparseSketch(capacity=300, key_type=str),
    "distance": QuantileSketch(epsilon=EPSILON, value_type=int),
    "dest": HeavyHitterSketch(threshold=THRESHOLD, key_type=str),
}
NO_EVENTS = pa.schema(
    {
        "origin": "string",
        "tailnum": "string",
        "distance": "int64",
        "dest": "string",
        "delta": "int64",
    }
).empty_table()


def by_origin(events: pa.Table) -> Iterator[tuple[str, pa.Table]]:
    for origin in pc.unique(events["origin"]).to_pylist():
        yield origin, events.filter(pc.field("origin") == origin)


def build(pipeline: Any, args: argparse.Namespace) -> None:
    """From events.parquet, write COLUMN-ORIGIN.sketch for each column and airport."""
    # An airport with no flight yet still gets its files.
    nothing = [(origin, NO_EVENTS) for origin in flight_data.ORIGINS]
    tables = pipeline | beam.io.ReadFromParquetBatched(f"{args.folder}/events.parquet")
    shards = (tables | beam.FlatMap(by_origin), pipeline | beam.Create(nothing)) | beam.Flatten()
    for column, template in TEMPLATES.items():
        sketch = Sketch.PerKey(template, value=column, weight="delta", input_batched=True)
        _ = (
            shards
            | f"Sketch {column}" >> sketch
            | f"Write {column}" >> WriteSketches(f"{args.folder}/{column}")
        )


def build_merge(pipeline: Any, args: argparse.Namespace) -> None:
    """Add up each column's shards into COLUMN.sketch."""
    for column in TEMPLATES:
        _ = (
            pipeline
            | f"Read {column}" >> ReadSketches(f"{args.folder}/{column}-*.sketch")
            | f"Merge {column}" >> MergeSketches.Globally()
            | f"Write {column}" >> WriteSketches(f"{args.folder}/{column}")
        )


def write_events(events: pa.Table, folder: str) -> None:
    """The workers read a file: in beam.Create, the events would be part of the job's graph."""
    with FileSystems.create(f"{folder}/events.parquet") as file:
        pq.write_table(events.select(NO_EVENTS.column_names), file)


def stored(folder: str, name: str) -> bytes:
    with FileSystems.open(f"{folder}/{name}.sketch") as file:
        return bytes(file.read())


def show_aircraft(sketch: SparseSketch, exact: list[str]) -> bool:
    found = sketch.recover()
    print(f"\nAircraft in the air: {len(found)} from the sketch, {len(set(exact))} exactly")
    for name, tails in (("sketch", set(found)), ("exact", set(exact))):
        print(f"  {name:<7}", textwrap.shorten(" ".join(sorted(tails)), 70, placeholder=" ..."))
    return found == Counter(exact)


def show_distances(sketch: QuantileSketch, exact: list[int]) -> bool:
    if not exact:
        return sketch.total_weight == 0
    print(f"\nTrip distance in miles, to a rank error of {EPSILON:.0%}\n  quantile  sketch  exact")
    ordered = sorted(exact)

    def exact_at(q: float) -> int:
        return ordered[min(max(math.ceil(q * len(ordered)), 1), len(ordered)) - 1]

    answers = list(zip(QUANTILES, sketch.quantiles(QUANTILES), strict=True))
    for q, value in answers:
        print(f"  {q:>8}  {value:>6}  {exact_at(q):>5}")
    return all(exact_at(q - EPSILON) <= value <= exact_at(q + EPSILON) for q, value in answers)


def show_destinations(sketch: HeavyHitterSketch, exact: list[str]) -> bool:
    counts, cut = Counter(exact), THRESHOLD * len(exact)
    hitters = sketch.heavy_hitters()
    print(f"\nDestinations of {THRESHOLD:.0%} or more\n  airport  sketch    bounds  exact")
    for key, estimate, lower, upper in hitters:
        print(f"  {key:<7}  {estimate:>6}  {f'{lower} to {upper}':>8}  {counts[key]:>5}")
    heavy = {key for key, count in counts.items() if count >= cut}
    return heavy <= {hitter.key for hitter in hitters} and all(
        max(hitter.lower, cut / 2) <= counts[hitter.key] <= hitter.upper for hitter in hitters
    )


def show_answers(folder: str, flying: pa.Table) -> bool:
    """Print what the merged sketches say beside the exact answers, and return if all match."""
    merged = {column: from_bytes(stored(folder, column)) for column in TEMPLATES}
    exact = flying.to_pydict()
    matches = [
        show_aircraft(merged["tailnum"], exact["tailnum"]),
        show_distances(merged["distance"], exact["distance"]),
        show_destinations(merged["dest"], exact["dest"]),
    ]
    return all(matches)


def verdict(match: bool) -> int:
    print("\nAll answers match." if match else "\nThe answers DO NOT match.")
    return 0 if match else 1


def show_sizes(folder: str) -> None:
    print(f"\nStored bytes{''.join(f'{name:>8}' for name in (*flight_data.ORIGINS, 'merged'))}")
    for column in TEMPLATES:
        names = [*(f"{column}-{origin}" for origin in flight_data.ORIGINS), column]
        sizes = (len(stored(folder, name)) for name in names)
        print(f"  {column:<10}{''.join(f'{size:>8,}' for size in sizes)}")


def moment(text: str) -> datetime:
    time = datetime.fromisoformat(text)
    return time if time.tzinfo else time.replace(tzinfo=ZoneInfo("America/New_York"))


def parse(argv: list[str] | None) -> tuple[argparse.Namespace, list[str]]:
    """This pipeline's arguments, and the rest, which are Beam's."""
    parser = argparse.ArgumentParser(description=__doc__, allow_abbrev=False)
    parser.add_argument(
        "--at", type=moment, default="2013-12-20 18:00", help="New York time (%(default)s)"
    )
    parser.add_argument(
        "--folder", help="for the events and sketches; workers must reach it (a temporary one)"
    )
    args, flags = parser.parse_known_args(argv)
    return args, ["--runner=FnApiRunner", *flags]  # the last --runner wins


def main(argv: list[str] | None = None) -> int:
    args, flags = parse(argv)
    at = args.at

    trips = flight_data.read_trips()
    events = flight_data.events(trips, until=at)
    print(f"Sketching {len(events):,} take-offs and landings up to {at:%Y-%m-%d %H:%M %Z}")
    with tempfile.TemporaryDirectory() as temporary:
        folder = args.folder = (args.folder or temporary).rstrip("/")
        write_events(events, folder)
        for job in (build, build_merge):
            with beam.Pipeline(options=PipelineOptions(flags)) as pipeline:
                job(pipeline, args)
        match = show_answers(folder, flight_data.in_the_air(trips, at))
        show_sizes(folder)
    return verdict(match)


if __name__ == "__main__":
    sys.exit(main())
