"""A batch's cost for each snapshot of one key, which must not grow with their number."""

import time

import apache_beam as beam

from beam_sketches import QuantileSketch, SparseSketch
from beam_sketches.core.algebra import AnySketch
from beam_sketches.transforms import RunningSketch
from benchmarks.tables import ratio, table

FEW, MANY = 2_000, 20_000


def seconds(template: AnySketch, snapshots: int) -> float:
    start = time.process_time()
    with beam.Pipeline(runner="FnApiRunner") as pipeline:
        _ = (
            pipeline
            | beam.Create([snapshots])
            | beam.FlatMap(lambda count: ({"item": n, "at": n} for n in range(count)))
            | RunningSketch.Globally(template, every=1, value="item", time="at")
        )
    return time.process_time() - start


def row(template: AnySketch) -> list[str]:
    seconds(template, 10)  # loads the kernels
    few, many = seconds(template, FEW), seconds(template, MANY)
    return [type(template).__name__, f"{few:.2f} s", f"{many:.2f} s", ratio(many / few)]


def run() -> None:
    header = ["Template", f"CPU time, {FEW:,} snapshots", f"{MANY:,} snapshots", "Ratio"]
    table(header, [row(SparseSketch()), row(QuantileSketch())])


if __name__ == "__main__":
    run()
