"""The time to an answer: from a full sketch, and from the start of a process."""

import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

from beam_sketches import HeavyHitterSketch, QuantileSketch, SparseSketch
from benchmarks import data
from benchmarks.tables import ratio, table
from benchmarks.timing import medians, seconds

FIRST_ANSWERS = {"SparseSketch": "recover()", "QuantileSketch": "quantile(0.5)"} | {
    "HeavyHitterSketch": "heavy_hitters()"
}
PERCENTILES = np.arange(1, 100) / 100
SMALL_SKETCHES = 500


def query_seconds(sketch: Any, query: str, *arguments: Any) -> float:
    """On a copy, since a sketch keeps what it has decoded."""
    return medians(lambda: getattr(sketch.copy(), query)(*arguments))[0]


def _queries() -> Iterator[list[str]]:
    quantiles, hitters = [], []
    for shape in data.SHAPES:
        values, words = QuantileSketch(), HeavyHitterSketch(0.001, key_type=str)
        values.update_many(data.floats(shape))
        words.update_many(data.strings(shape))
        took = query_seconds(values, "quantiles", PERCENTILES)
        quantiles.append(f"{took * 1e3:.1f} ms")
        hitters.append(f"{query_seconds(words, 'heavy_hitters') * 1e3:.1f} ms")
    yield ["99 quantiles of QuantileSketch(0.01)", *quantiles]
    yield ["The keys of HeavyHitterSketch(0.001)", *hitters]


def _slowest() -> Iterator[list[str]]:
    """Too many distinct values to decode exactly, yet heavy enough to follow to the last level."""
    rng = np.random.default_rng(0)
    frequent = np.repeat(rng.lognormal(0, 1, 250), 800)
    inputs = {
        "300 values, once each": rng.lognormal(0, 1, 300),
        "Prices in cents": rng.lognormal(1, 0.6, 200_000).round(2),
        "250 frequent values among rare ones": np.append(frequent, rng.lognormal(0, 1, 20_000)),
    }
    for name, values in inputs.items():
        sketch = QuantileSketch()
        sketch.update_many(values)
        yield [name, f"{query_seconds(sketch, 'quantiles', PERCENTILES) * 1e3:.1f} ms"]


def _small(count: int) -> list[str]:
    arrays = list(np.random.default_rng(0).lognormal(3, 1, (SMALL_SKETCHES, count)))
    qs = [0.5, 0.9, 0.99]

    def sketched(values: Any) -> list[Any]:
        sketch = QuantileSketch()
        sketch.update_many(values)
        return sketch.quantiles(qs)

    ours, theirs = medians(
        lambda: [sketched(x) for x in arrays], lambda: [np.quantile(x, qs) for x in arrays]
    )
    times = (f"{each / SMALL_SKETCHES * 1e6:.0f} µs" for each in (ours, theirs))
    return [f"{count} values in an array, 3 quantiles", *times, ratio(ours / theirs)]


def _recovery() -> list[str]:
    keys, weights = data.integers("uniform").tolist(), [1] * data.COUNT
    sketch = SparseSketch(data.COUNT)
    sketch.update_many(keys)
    ours, theirs = medians(sketch.recover, lambda: dict(zip(keys, weights, strict=True)))
    return [f"{ours:.2f} s", f"{theirs:.2f} s", ratio(ours / theirs)]


def _first_answer(name: str, query: str) -> list[str]:
    script = f"from beam_sketches import *; s = {name}(); s.update_many(range(900)); s.{query}"
    with tempfile.TemporaryDirectory() as cache:
        environment = os.environ | {"NUMBA_CACHE_DIR": cache}
        start = partial(subprocess.run, [sys.executable, "-c", script], env=environment, check=True)
        cold, [warm] = seconds(start), medians(start, rounds=3)
    return [name, f"{cold:.1f} s", f"{warm:.2f} s"]


def run() -> None:
    table(["Query", *data.SHAPES], _queries())
    table(["Input that is slow to decode", "99 quantiles of QuantileSketch(0.01)"], _slowest())
    table(
        ["Build and query QuantileSketch(0.01)", "Time", "numpy.quantile", "Our time over NumPy's"],
        map(_small, (5, 100)),
    )
    table(["`recover()` of 10^6 keys", "The dict from two lists", "Ratio"], [_recovery()])
    table(
        ["First answer in a new process", "No kernel cache", "With it"],
        (_first_answer(*each) for each in FIRST_ANSWERS.items()),
    )
