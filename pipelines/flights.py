"""A year of flights out of New York: who was in the air at a moment, and how late were they?

A take-off is an insert and a landing is a delete. One pipeline sketches the events by airport and
hour, and writes a store. Every answer then comes from the store alone, beside the exact one.
"""

import argparse
import calendar
import math
import sys
import tempfile
import textwrap
from collections import Counter, defaultdict
from datetime import datetime, timedelta
from typing import Any
from zoneinfo import ZoneInfo

import pyarrow as pa
import pyarrow.parquet as pq

from beam_sketches import HeavyHitterSketch, QuantileSketch, SketchStore, SparseSketch
from beam_sketches import measures as m
from beam_sketches.cli import logs
from beam_sketches.core import paths
from pipelines import flight_data

with logs.shown(False):  # without its gcp extra, Beam warns about BigQuery as it is imported
    import apache_beam as beam
    from apache_beam.io.filesystems import FileSystems
    from apache_beam.options.pipeline_options import PipelineOptions

    from beam_sketches.transforms import Summarize, WriteToStore

NEW_YORK = ZoneInfo("America/New_York")
EPSILON = 0.01
THRESHOLD = 0.04
QUANTILES = [0.1, 0.25, 0.5, 0.75, 0.9]
DELAY_QUANTILES = [0.5, 0.9, 0.99]

# A landing takes its flight out of these.
IN_THE_AIR = {
    "tailnum": m.Sketch("tailnum", SparseSketch(capacity=300, key_type=str)),
    "distance": m.Sketch("distance", QuantileSketch(epsilon=EPSILON, value_type=int)),
    "dest": m.Sketch("dest", HeavyHitterSketch(threshold=THRESHOLD, key_type=str)),
}
# A landing has no delay, so this one keeps every flight.
DELAYS = {"delay": m.Quantiles("delay", DELAY_QUANTILES, EPSILON, value_type=int)}


def build(pipeline: Any, args: argparse.Namespace) -> None:
    """From events.parquet, write a row for each airport and hour to the store."""
    hourly = Summarize(
        IN_THE_AIR | DELAYS,
        group_by="origin",
        weight="delta",
        time="time",
        window=3600,
        sketches=True,
        input_batched=True,
    )
    _ = (
        pipeline
        | beam.io.ReadFromParquetBatched(f"{args.folder}/events.parquet")
        | hourly
        | WriteToStore(f"{args.folder}/store")
    )


def write_events(events: pa.Table, folder: str) -> None:
    """The workers read a file: in beam.Create, the events would be part of the job's graph."""
    with FileSystems.create(f"{folder}/events.parquet") as file:
        pq.write_table(events, file)


def exact_quantile(ordered: list[int], q: float) -> int:
    return ordered[min(max(math.ceil(q * len(ordered)), 1), len(ordered)) - 1]


def is_within_error(value: int, ordered: list[int], q: float) -> bool:
    return exact_quantile(ordered, q - EPSILON) <= value <= exact_quantile(ordered, q + EPSILON)


def show_aircraft(sketch: SparseSketch, exact: list[str]) -> bool:
    found = sketch.recover()
    print(f"\nAircraft in the air: {len(found)} from the sketch, {len(set(exact))} exactly")
    for name, tails in (("sketch", set(found)), ("exact", set(exact))):
        print(f"  {name:<7}", textwrap.shorten(" ".join(sorted(tails)), 70, placeholder=" ..."))
    return found == Counter(exact)


def show_distances(sketch: QuantileSketch, exact: list[int]) -> bool:
    if not exact:
        return sketch.total_weight == 0
    print(f"\nTheir trips in miles, to a rank error of {EPSILON:.0%}\n  quantile  sketch  exact")
    ordered = sorted(exact)
    answers = list(zip(QUANTILES, sketch.quantiles(QUANTILES), strict=True))
    for q, value in answers:
        print(f"  {q:>8}  {value:>6}  {exact_quantile(ordered, q):>5}")
    return all(is_within_error(value, ordered, q) for q, value in answers)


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


def show_in_the_air(picked: Any, flying: pa.Table) -> bool:
    """Print what a selection of one group says beside the exact answers; return if all match."""
    sketches = {
        x: picked.sketches(x).get((), measure.template) for x, measure in IN_THE_AIR.items()
    }
    exact = flying.to_pydict()
    matches = [
        show_aircraft(sketches["tailnum"], exact["tailnum"]),
        show_distances(sketches["distance"], exact["distance"]),
        show_destinations(sketches["dest"], exact["dest"]),
    ]
    return all(matches)


def show_delays(store: SketchStore, trips: pa.Table) -> bool:
    """Likewise for each airport and month in New York."""
    picked = store.select(by=["origin"], every="month", time_zone=NEW_YORK)
    found = {
        (_month(row["window_start"]), row["origin"]): row["quantiles"]
        for row in picked.quantiles(DELAY_QUANTILES, "delay").to_pylist()
        if row["quantiles"]  # or else the month has only landings
    }
    exact = defaultdict(list)
    flights = trips.sort_by("delay").select(["takeoff", "origin", "delay"])
    for takeoff, origin, delay in zip(*flights.to_pydict().values(), strict=True):
        exact[_month(takeoff), origin].append(delay)

    print("\nMinutes of delay at departure: p50 p90 p99 from the store (and exactly)")
    print(" " * 10 + "".join(f"{origin:>24}" for origin in flight_data.ORIGINS))
    for year, month in sorted({month for month, _ in exact}):
        line = f"  {calendar.month_abbr[month]} {year}"
        for place in (((year, month), origin) for origin in flight_data.ORIGINS):
            right = [exact_quantile(exact[place], q) for q in DELAY_QUANTILES if place in exact]
            cell = f"{_spaced(found.get(place, []))} ({_spaced(right)})" if right else ""
            line += f"{cell:>24}"
        print(line)
    return found.keys() == exact.keys() and all(
        is_within_error(value, exact[place], q)
        for place, values in found.items()
        for q, value in zip(DELAY_QUANTILES, values, strict=True)
    )


def _month(time: datetime) -> tuple[int, int]:
    local = time.astimezone(NEW_YORK)
    return local.year, local.month


def _spaced(values: list[int]) -> str:
    return " ".join(map(str, values))


def verdict(match: bool) -> int:
    print("\nAll answers match." if match else "\nThe answers DO NOT match.")
    return 0 if match else 1


def moment(text: str) -> datetime:
    time = datetime.fromisoformat(text)
    return time if time.tzinfo else time.replace(tzinfo=NEW_YORK)


def whole_hour(text: str) -> datetime:
    time = moment(text)
    if time.timestamp() % 3600:
        raise argparse.ArgumentTypeError("the store has whole hours, so give one")
    return time


def parse(argv: list[str] | None) -> tuple[argparse.Namespace, list[str]]:
    """This pipeline's arguments, and the rest, which are Beam's."""
    parser = argparse.ArgumentParser(description=__doc__, allow_abbrev=False)
    parser.add_argument(
        "--at", type=whole_hour, default="2013-12-20 18:00", help="New York time (%(default)s)"
    )
    parser.add_argument(
        "--days", type=int, default=366, help="take only so many of the year's first days"
    )
    parser.add_argument(
        "--folder", help="for the events and the store; workers must reach it (a temporary one)"
    )
    args, flags = parser.parse_known_args(argv)
    if args.days < 1:
        parser.error("--days must be 1 or more")
    return args, ["--runner=FnApiRunner", *flags]  # the last --runner wins


def main(argv: list[str] | None = None) -> int:
    args, flags = parse(argv)
    last = datetime(2013, 1, 1, tzinfo=NEW_YORK) + timedelta(days=args.days)
    trips = flight_data.departed(flight_data.read_trips(), last)
    events = flight_data.events(trips)
    print(f"Sketching {len(events):,} take-offs and landings by airport and hour", flush=True)
    with tempfile.TemporaryDirectory() as temporary:
        folder = args.folder = (args.folder or temporary).rstrip("/")
        write_events(events, folder)
        with beam.Pipeline(options=PipelineOptions(flags)) as pipeline:
            build(pipeline, args)
        sizes = list(map(paths.size, paths.walk(f"{folder}/store")))
        print(f"The store has {len(sizes):,} files, of {sum(sizes) / 1e6:.1f} MB in all")

        # The hours before a moment add up to the flights that are still in the air.
        store, just_before = SketchStore(f"{folder}/store"), args.at - timedelta(seconds=1)
        print(f"\nJust before {args.at:%Y-%m-%d %H:%M %Z}")
        flying = flight_data.in_the_air(trips, just_before)
        matches = [show_in_the_air(store.select(end=args.at), flying), show_delays(store, trips)]
    return verdict(all(matches))


if __name__ == "__main__":
    sys.exit(main())
