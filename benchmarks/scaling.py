"""How cost grows with the events, the answer, the key's width and the workers."""

import tracemalloc
from collections.abc import Iterator
from functools import partial
from typing import Any

import apache_beam as beam
import numpy as np

from beam_sketches import HeavyHitterSketch, QuantileSketch, SparseSketch
from beam_sketches.transforms import Quantiles
from benchmarks.latency import query_seconds
from benchmarks.local_beam import run_pipeline
from benchmarks.tables import ratio, table
from benchmarks.timing import medians, seconds

MILLION = 10**6


def _fresh_millions(count: int, seed: int = 0) -> Iterator[Any]:
    rng = np.random.default_rng(seed)
    return (rng.integers(2**63, size=MILLION) for _ in range(count))


def _by_events(template: Any) -> Iterator[str]:
    for millions in (1, 10, 100):
        sketch = template.empty_like()
        template.empty_like().update_many(next(_fresh_millions(1)))  # loads the kernels
        tracemalloc.start()
        took = sum(seconds(partial(sketch.update_many, x)) for x in _fresh_millions(millions))
        held, _ = tracemalloc.get_traced_memory()
        tracemalloc.stop()
        yield f"{took / millions * 1e3:.0f} ns, {held / 1e6:.1f} MB"


def _decode_microseconds(kind: str, count: int, width: int) -> str:
    rng = np.random.default_rng(0)
    options: dict[str, Any] = {"key_type": bytes, "max_key_bytes": width}
    heavy = kind == "heavy_hitters"
    sketch = HeavyHitterSketch(0.5 / count, **options) if heavy else SparseSketch(count, **options)
    sketch.update_many([rng.bytes(width) for _ in range(count)])
    return f"{query_seconds(sketch, kind) / count * 1e6:.2f} µs"


def _decoding() -> Iterator[list[str]]:
    for kind, counts in (("recover", (1000, 30_000, MILLION)), ("heavy_hitters", (30, 300, 3000))):
        for count in counts:
            widths = (8, 32, 128) if count < MILLION else (8, 32)
            cells = [_decode_microseconds(kind, count, width) for width in widths]
            yield [f"`{kind}()`", f"{count:,}", *cells, *[""] * (3 - len(cells))]


def _shard(seed: int) -> Iterator[Any]:
    return _fresh_millions(50, seed)


def _workers() -> list[str]:
    def build(pipeline: Any) -> Any:
        batches = pipeline | beam.Create(range(8)) | beam.FlatMap(_shard)
        return batches | Quantiles.Globally([0.5], value_type=int, input_batched=True)

    one, two = medians(*(partial(run_pipeline, build, count) for count in (1, 2)), rounds=1)
    return [f"{one:.1f} s", f"{two:.1f} s", ratio(one / two)]


def run() -> None:
    templates = {
        "SparseSketch(10,000)": SparseSketch(10_000),
        "QuantileSketch(0.01)": QuantileSketch(value_type=int),
        "HeavyHitterSketch(0.001)": HeavyHitterSketch(0.001),
    }
    table(
        ["Time for each event, and memory held", "10^6 events", "10^7", "10^8"],
        ([name, *_by_events(template)] for name, template in templates.items()),
    )
    table(["Time for each key", "Keys", "8-byte keys", "32", "128"], _decoding())
    table(["400 million values, one worker process", "Two", "Speed-up"], [_workers()])
