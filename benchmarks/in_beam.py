"""Whole pipelines, beside Beam's own transforms. The time includes building and starting them."""

from collections.abc import Callable, Iterator
from functools import cache, partial
from typing import Any

import apache_beam as beam
import numpy as np
from apache_beam.transforms.stats import ApproximateQuantiles

from beam_sketches.transforms import HeavyHitters, Quantiles
from benchmarks import data
from benchmarks.local_beam import run_pipeline
from benchmarks.tables import ratio, table
from benchmarks.timing import medians, seconds

QUANTILES = [i / 100 for i in range(101)]
BATCH = 50_000


@cache
def _elements(form: str, shape: str) -> list[Any]:
    if form == "words":  # a million distinct keys, and ten heavy ones among them
        words = data.strings(shape) + data.strings(shape)[:10] * 20_000
        return [words[i] for i in np.random.default_rng(0).permutation(len(words))]
    if form == "floats":
        return [*data.floats(shape).tolist()] * 2
    batches = np.split(data.floats(shape), data.COUNT // BATCH)
    return (batches if form == "arrays" else [batch.tolist() for batch in batches]) * 30


def _source(key: tuple[str, str]) -> list[Any]:
    return _elements(*key)


def _job(form: str, shape: str, make: Callable[[], Any]) -> Callable[[], int]:
    _elements(form, shape)

    def build(pipeline: Any) -> Any:
        return pipeline | beam.Create([(form, shape)]) | beam.FlatMap(_source) | make()

    return partial(run_pipeline, build)


def _count_and_top() -> Any:
    return beam.combiners.Count.PerElement() | beam.combiners.Top.Of(10, key=lambda x: x[1])


def _speedup(ours: Callable[[], int], peer: Callable[[], int], target: float) -> str:
    [mine], theirs = medians(ours, rounds=3), seconds(peer)
    if theirs < 10:  # a longer run is steady enough alone
        mine, theirs = medians(ours, peer, rounds=3)
    return f"{ratio(theirs / mine, target)} ({mine:.2f} s)"


def _quantiles() -> Iterator[list[str]]:
    ours, peer = partial(Quantiles.Globally, QUANTILES), partial(ApproximateQuantiles.Globally, 101)
    cells = (_speedup(_job("floats", x, ours), _job("floats", x, peer), 2) for x in data.SHAPES)
    yield ["2 million elements", "2x", *cells]
    ours, peer = partial(ours, input_batched=True), partial(peer, input_batched=True)
    # Lists are the peer's fastest batches.
    cells = (_speedup(_job("arrays", x, ours), _job("lists", x, peer), 20) for x in data.SHAPES)
    yield [f"30 million in batches of {BATCH:,}", "20x", *cells]


def _heavy_hitters() -> Iterator[list[str]]:
    ours = _job("words", "uniform", partial(HeavyHitters.Globally, 0.01, key_type=str))
    peer = _job("words", "uniform", _count_and_top)
    yield ["Speed", "3x", _speedup(ours, peer, 3)]
    mine, theirs = ours(), peer()
    yield ["Fewer bytes shuffled", "100x", f"{ratio(theirs / mine, 100)} ({mine:,} bytes)"]


def run() -> None:
    table(["Quantiles.Globally against ApproximateQuantiles", "Target", *data.SHAPES], _quantiles())
    table(
        ["HeavyHitters.Globally against Count and Top", "Target", "10^6 distinct keys"],
        _heavy_hitters(),
    )
