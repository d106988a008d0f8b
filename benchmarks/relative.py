"""RelativeQuantileSketch: its rate beside KLL, and its stored bytes beside ddsketch."""

from collections.abc import Callable
from functools import partial
from typing import Any

from beam_sketches import RelativeQuantileSketch
from benchmarks import data
from benchmarks.peers import DDSketch, Kll
from benchmarks.tables import ratio, table
from benchmarks.timing import medians


def _filled(make: Callable[[Any], Any], size: float, shape: str) -> Any:
    sketch = make(size)
    sketch.update_many(data.floats(shape))
    return sketch


def _rate(shape: str) -> str:
    ours, theirs = medians(
        partial(_filled, RelativeQuantileSketch, 0.01, shape), partial(_filled, Kll, 200, shape)
    )
    return f"{ratio(theirs / ours)} ({ours / data.COUNT * 1e9:.1f} ns)"


def _bytes(error: float, shape: str) -> str:
    ours, theirs = (
        len(_filled(make, error, shape).to_bytes()) for make in (RelativeQuantileSketch, DDSketch)
    )
    return f"{ours:,} against {theirs:,}"


def run() -> None:
    table(
        ["Sketch", "Input", "Peer", *data.SHAPES],
        [["RelativeQuantileSketch(0.01)", "float64 array", "KLL(200)", *map(_rate, data.SHAPES)]],
    )
    table(
        ["Stored bytes", "Peer", *data.SHAPES],
        (
            [
                *(f"RelativeQuantileSketch({error})", f"ddsketch({error}), protobuf"),
                *(_bytes(error, shape) for shape in data.SHAPES),
            ]
            for error in (0.01, 0.001)
        ),
    )
