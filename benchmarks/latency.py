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
from benchmarks.tables import marked, table
from benchmarks.timing import medians, seconds

FIRST_ANSWERS = {"SparseSketch": "recover()", "QuantileSketch": "quantile(0.5)"} | {
    "HeavyHitterSketch": "heavy_hitters()"
}


def query_seconds(sketch: Any, query: str, *arguments: Any) -> float:
    """On a copy, since a sketch keeps what it has decoded."""
    return medians(lambda: getattr(sketch.copy(), query)(*arguments))[0]


def _queries() -> Iterator[list[str]]:
    quantiles, hitters = [], []
    for shape in data.SHAPES:
        values, words = QuantileSketch(), HeavyHitterSketch(0.001, key_type=str)
        values.update_many(data.floats(shape))
        words.update_many(data.strings(shape))
        took = query_seconds(values, "quantiles", np.arange(1, 100) / 100)
        quantiles.append(marked(f"{took * 1e3:.1f} ms", took <= 0.01))
        hitters.append(f"{query_seconds(words, 'heavy_hitters') * 1e3:.1f} ms")
    yield ["99 quantiles of QuantileSketch(0.01)", "10 ms", *quantiles]
    yield ["The keys of HeavyHitterSketch(0.001)", "", *hitters]


def _recovery() -> list[str]:
    keys, weights = data.integers("uniform").tolist(), [1] * data.COUNT
    sketch = SparseSketch(data.COUNT)
    sketch.update_many(keys)
    ours, theirs = medians(sketch.recover, lambda: dict(zip(keys, weights, strict=True)))
    slower = marked(f"{ours / theirs:.1f}x", ours <= 4 * theirs)
    return [f"{ours:.2f} s", f"{theirs:.2f} s", slower, "at most 4x"]


def _first_answer(name: str, query: str) -> list[str]:
    script = f"from beam_sketches import *; s = {name}(); s.update_many(range(900)); s.{query}"
    with tempfile.TemporaryDirectory() as cache:
        environment = os.environ | {"NUMBA_CACHE_DIR": cache}
        start = partial(subprocess.run, [sys.executable, "-c", script], env=environment, check=True)
        cold, [warm] = seconds(start), medians(start, rounds=3)
    return [name, marked(f"{cold:.1f} s", cold <= 10), marked(f"{warm:.2f} s", warm <= 1.5)]


def run() -> None:
    table(["Query", "Target", *data.SHAPES], _queries())
    table(["`recover()` of 10^6 keys", "The dict from two lists", "Ratio", "Target"], [_recovery()])
    table(
        ["First answer in a new process", "No kernel cache (target 10 s)", "With it (1.5 s)"],
        (_first_answer(*each) for each in FIRST_ANSWERS.items()),
    )
