"""Error against stored bytes, with inserts only.

- The error in rank is the worst, over the 99 percentiles, of the distance from q to the true ranks
  of the answer.
- The error in value is the worst relative error at p50, p90, p99 and p99.9, from the nearer of the
  two values around the true quantile. Errors under 0.001% are drawn at 0.001%.
- Bytes are each library's own stored form, not compressed further. Most of the gap between
  RelativeQuantileSketch and ddsketch is encoding: the protobuf spends 8 bytes on each bucket, even
  an empty one.
- A point is the median of 5 runs for QuantileSketch and KLL, and of 3 for RandomSubsetSums; the
  others are not random. KLL takes no seed, so its lines move from run to run.
- RandomSubsetSums holds the values as 32-bit floats, and all the others as 64-bit floats.

The two sketches of relative error can be far off in rank. Unix times fall into a few buckets. And
an answer just beside a frequent value is off by up to that value's whole weight, as when ddsketch
answers 0.99 for the Zipf value 1. RelativeQuantileSketch escapes that only where it keeps the value
exactly, as it does small integers.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from beam_sketches import QuantileSketch, RandomSubsetSums, RelativeQuantileSketch
from beam_sketches.core.jit import Floats
from benchmarks import data
from benchmarks.peers import DDSketch, Digest, Kll
from benchmarks.plots.drawing import STYLES, log_percent, panels

COUNT = 200_000
PERCENTILES = np.arange(1, 100) / 100
TAIL = np.array([0.5, 0.9, 0.99, 0.999])
FLOOR = 1e-5  # smaller errors, and none, are drawn here


class Family(NamedTuple):
    make: Callable[[Any, int], Any]
    """From a size and a seed."""
    sizes: tuple[float, ...]
    runs: int


FAMILIES = {
    "QuantileSketch": Family(
        lambda epsilon, seed: QuantileSketch(epsilon, seed=seed),
        (0.04, 0.02, 0.01, 0.005, 0.002),
        5,
    ),
    "RelativeQuantileSketch": Family(
        lambda error, _: RelativeQuantileSketch(error), (0.05, 0.01, 0.002, 0.0005), 1
    ),
    "RandomSubsetSums": Family(
        lambda epsilon, seed: RandomSubsetSums(epsilon, value_type=np.float32, seed=seed),
        (0.4, 0.2, 0.1),
        3,
    ),
    "KLL": Family(lambda k, _: Kll(k), (50, 200, 800, 3200), 5),
    "fastdigest": Family(lambda centroids, _: Digest(centroids), (30, 100, 300, 1000, 3000), 1),
    "ddsketch": Family(lambda error, _: DDSketch(error), (0.05, 0.01, 0.002, 0.0005), 1),
}


def _datasets() -> dict[str, Floats]:
    rng = np.random.default_rng(0)
    return {
        "Latencies (lognormal)": rng.lognormal(3, 1.5, COUNT),
        "Zipf": data.floats("Zipf")[:COUNT],
        "Flight distances": data.floats("flights")[:COUNT],
        "Unix times in one year": 1.7e9 + rng.uniform(0, 365 * 86_400, COUNT),
    }


def _measure(sketch: Any, values: Floats, ordered: Floats) -> tuple[int, float, float]:
    """The stored bytes, the worst error in rank, and the worst in value."""
    sketch.update_many(values)
    answers = sketch.quantiles(PERCENTILES.tolist())
    below = np.searchsorted(ordered, answers, "left") / len(ordered)
    up_to = np.searchsorted(ordered, answers, "right") / len(ordered)
    rank_error = np.maximum(below - PERCENTILES, PERCENTILES - up_to).max()
    # Libraries differ on which of two neighbours is the quantile. Either will do.
    neighbours = ordered[np.rint(TAIL * len(ordered)).astype(int) - [[1], [0]]]
    answers = np.array(sketch.quantiles(TAIL.tolist()), dtype=np.float64)
    value_error = np.abs(answers / np.clip(answers, *neighbours) - 1).max()
    return len(sketch.to_bytes()), max(rank_error, FLOOR), max(value_error, FLOOR)


def draw() -> Any:
    figure, grid = panels(12, 6.6, rows=2, columns=4)
    for (title, values), (upper, lower) in zip(_datasets().items(), grid.T, strict=True):
        ordered = np.sort(values)
        for name, (make, sizes, runs) in FAMILIES.items():
            results = [
                [_measure(make(size, seed), values, ordered) for seed in range(runs)]
                for size in sizes
            ]
            stored, in_rank, in_value = np.median(results, axis=1).T
            upper.plot(stored, in_rank, label=name, markersize=4, **STYLES[name])
            lower.plot(stored, in_value, markersize=4, **STYLES[name])
        upper.set_title(title)
        lower.set(xscale="log", xlabel="Stored bytes")
    for axes, label in zip(
        grid[:, 0],
        ("Error in rank, worst of p1 to p99", "Error in value, worst of p50 to p99.9"),
        strict=True,
    ):
        log_percent(axes)
        axes.set_ylabel(label)
    figure.legend(*grid[0, 0].get_legend_handles_labels(), loc="outside upper center", ncols=6)
    return figure
