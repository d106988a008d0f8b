"""Stored bytes, beside the nearest peer."""

from collections.abc import Iterator
from typing import Any

import datasketches as ds
import numpy as np

from beam_sketches import HeavyHitterSketch, QuantileSketch, SparseSketch
from benchmarks import data
from benchmarks.tables import table


def _stored(sketch: Any, items: Any) -> int:
    sketch.update_many(items)
    return len(sketch.to_bytes())


def _peer_stored(peer: Any, items: Any) -> int:
    for item in items:
        peer.update(item)
    return len(peer.serialize())


def _cell(ours: float, theirs: int | None = None) -> str:
    return f"{ours:,.0f}" + (f" (peer {theirs:,})" if theirs else "")


def _full_sparse(shape: str) -> float:
    keys, weights = np.unique(data.integers(shape), return_counts=True)
    keys, weights = np.resize(keys, 10_000), np.resize(weights, 10_000)
    if len(set(keys.tolist())) < len(keys):  # there are only 4,037 aircraft
        keys = keys + (np.arange(len(keys)) << 20)
    sketch = SparseSketch(10_000)
    sketch.update_many(keys, weights)
    return len(sketch.to_bytes()) / len(sketch.recover())


def _rows() -> Iterator[list[str]]:
    cells = [_cell(_full_sparse(shape)) for shape in data.SHAPES]
    yield ["SparseSketch(10,000), full; for each key", *cells]
    cells = [
        _cell(_stored(QuantileSketch(), x), _peer_stored(ds.kll_doubles_sketch(200), [x]))
        for x in map(data.floats, data.SHAPES)
    ]
    yield ["QuantileSketch(0.01), 10^6 values; KLL(200)", *cells]
    cells = [
        _cell(
            _stored(HeavyHitterSketch(key_type=str), words),
            _peer_stored(ds.frequent_strings_sketch(10), words),
        )
        for words in map(data.strings, data.SHAPES)
    ]
    yield ["HeavyHitterSketch(0.01), 10^6 strings; frequent strings(10)", *cells]
    for name, sketch, values in (
        ("SparseSketch(10,000)", SparseSketch(10_000), data.integers),
        ("QuantileSketch(0.01)", QuantileSketch(), data.floats),
        ("HeavyHitterSketch(0.01)", HeavyHitterSketch(key_type=str), data.strings),
    ):
        sizes = (_stored(sketch.empty_like(), values(shape)[:5]) for shape in data.SHAPES)
        yield [f"{name}, 5 updates", *(_cell(size) for size in sizes)]


def run() -> None:
    table(["Bytes of", *data.SHAPES], _rows())
