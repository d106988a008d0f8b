"""Which routes out of New York gained or lost the most flights between two months of 2013?

Each month is sketched, and one sketch is subtracted from the other: there is no join, and no count
for each route. The answer is shown beside the exact one.
"""

import argparse
import calendar
import json
import math
import sys
import tempfile
from collections import Counter
from collections.abc import Iterable
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from beam_sketches.cli import logs
from pipelines import flight_data

with logs.shown(False):  # without its gcp extra, Beam warns about BigQuery as it is imported
    import apache_beam as beam
    from apache_beam.io.filesystems import FileSystems
    from apache_beam.options.pipeline_options import PipelineOptions

    from beam_sketches.transforms import HeavyChanges

EPSILON = 0.1
ROUTE = ["origin", "dest"]
Route = tuple[str, str]


def build(pipeline: Any, args: argparse.Namespace) -> None:
    """From the two months' files, write changes.json."""
    before, after = (
        pipeline | f"Read {side}" >> beam.io.ReadFromParquetBatched(path_of(month, args.folder))
        for side, month in (("before", args.before), ("after", args.after))
    )
    changes = HeavyChanges.Globally(
        args.k, EPSILON, key_type=(str, str), value=ROUTE, input_batched=True
    )
    _ = (before, after) | changes | beam.Map(write_json, f"{args.folder}/changes.json")


def write_json(answer: object, path: str) -> None:
    """Beam's WriteToText fails in Flink's streaming mode."""
    with FileSystems.create(path) as file:
        file.write(json.dumps(answer).encode())


def path_of(month: int, folder: str) -> str:
    return f"{folder}/month-{month:02}.parquet"


def flights_of(month: int) -> pa.Table:
    """The scheduled flights, cancelled ones included."""
    return flight_data.read_flights().filter(pc.field("month") == month).select(ROUTE)


def write_months(months: Iterable[int], folder: str) -> None:
    for month in months:
        with FileSystems.create(path_of(month, folder)) as file:
            pq.write_table(flights_of(month), file)


def count_routes(month: int) -> Counter[Route]:
    return Counter(zip(*flights_of(month).to_pydict().values(), strict=True))


def show(found: dict[Route, int], before: Counter[Route], after: Counter[Route], k: int) -> bool:
    """Print both answers, and return whether the sketch kept its guarantee."""
    exact = {route: after[route] - before[route] for route in sorted({*before, *after, *found})}
    ranked = sorted(exact, key=lambda route: -abs(exact[route]))
    print("\n  route    before   after  sketch   exact")
    for place, route in enumerate(ranked):
        if route in found or (place < k and exact[route]):
            estimate = f"{found[route]:+}" if route in found else "-"
            counts = f"{before[route]:>8}{after[route]:>8}"
            print(f"  {'-'.join(route)}{counts}{estimate:>8}{exact[route]:>+8}")
    error = math.hypot(*(change - found.get(route, 0) for route, change in exact.items()))
    best = math.hypot(*(exact[route] for route in ranked[k:]))
    print(f"\nl2 error over {len(exact)} routes: {error:.1f}; the best {k} routes leave {best:.1f}")
    return error <= (1 + EPSILON) * best


def parse(argv: list[str] | None) -> tuple[argparse.Namespace, list[str]]:
    """This pipeline's arguments, and the rest, which are Beam's."""
    parser = argparse.ArgumentParser(description=__doc__, allow_abbrev=False)
    add, months = parser.add_argument, range(1, 13)
    add("--before", type=int, choices=months, default=1, metavar="MONTH", help="1 to 12 (1)")
    add("--after", type=int, choices=months, default=7, metavar="MONTH", help="1 to 12 (7)")
    add("--k", type=int, default=10, help="the most routes to list (%(default)s)")
    add("--folder", help="for the flights and the answer; workers must reach it (a temporary one)")
    args, flags = parser.parse_known_args(argv)
    if args.k < 1:
        parser.error("--k must be at least 1")
    return args, ["--runner=FnApiRunner", *flags]  # the last --runner wins


def main(argv: list[str] | None = None) -> int:
    args, flags = parse(argv)
    months = args.before, args.after
    print(f"Flights by route, from {' to '.join(calendar.month_name[x] for x in months)} 2013")
    with tempfile.TemporaryDirectory() as temporary:
        folder = args.folder = (args.folder or temporary).rstrip("/")
        write_months(months, folder)
        with beam.Pipeline(options=PipelineOptions(flags)) as pipeline:
            build(pipeline, args)
        with FileSystems.open(f"{folder}/changes.json") as file:
            found = {tuple(route): estimate for route, estimate in json.load(file)}
    kept = show(found, count_routes(args.before), count_routes(args.after), args.k)
    print(f"The error is {'' if kept else 'NOT '}within {EPSILON:.0%} of the best.")
    return 0 if kept else 1


if __name__ == "__main__":
    sys.exit(main())
