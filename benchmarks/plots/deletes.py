"""Error in rank as more and more of the inserted values are deleted.

Small values tend to go first, so that what is left differs from what went in. The error is the
worst of ``rank`` at the 99 percentiles of what is left; at 99.9% deleted, one value is 0.1% of the
weight. The legend gives the most bytes stored at any point.

The errors of KLL and fastdigest are shares of all the updates, so they swamp a small remainder. The
buckets of two ddsketches subtract exactly, for which this reads the library's private fields.
"""

from collections.abc import Callable, Iterator
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from beam_sketches import LinearSketch, QuantileSketch, RelativeQuantileSketch
from beam_sketches.core.jit import Floats
from benchmarks.peers import DDSketch, Digest, Kll
from benchmarks.plots.drawing import STYLES, log_percent, panels

COUNT = 1_000_000
SHARES = (0, 0.5, 0.75, 0.9, 0.97, 0.99, 0.997, 0.999)


class Contestant(NamedTuple):
    family: str
    size: float
    make: Callable[[Any, int], Any]
    """From the size and a seed."""
    runs: int
    hollow: bool = False


CONTESTANTS = [
    Contestant("QuantileSketch", 0.01, lambda epsilon, seed: QuantileSketch(epsilon, seed=seed), 5),
    Contestant("RelativeQuantileSketch", 0.01, lambda error, _: RelativeQuantileSketch(error), 1),
    Contestant("KLL", 200, lambda k, _: Kll(k), 5),
    Contestant("KLL", 2000, lambda k, _: Kll(k), 5, hollow=True),
    Contestant("fastdigest", 1000, lambda centroids, _: Digest(centroids), 1),
    Contestant("ddsketch", 0.01, lambda error, _: DDSketch(error), 1),
]


class _Subtracted:
    """Deletes for a sketch that has none: they go to a second one, and ranks are subtracted."""

    def __init__(self, inserts: Any, deletes: Any) -> None:
        self._sketches, self._counts = {1: inserts, -1: deletes}, {1: 0, -1: 0}

    def update_many(self, values: Floats, signs: Any) -> None:
        self._sketches[signs[0]].update_many(values)
        self._counts[signs[0]] += len(values)

    def _in_use(self) -> list[tuple[Any, int]]:
        return [(self._sketches[sign], sign * n) for sign, n in self._counts.items() if n]

    def rank(self, value: float) -> float:
        weight = sum(sketch.rank(value) * count for sketch, count in self._in_use())
        return float(np.clip(weight / (self._counts[1] - self._counts[-1]), 0, 1))

    def to_bytes(self) -> bytes:
        return b"".join(sketch.to_bytes() for sketch, _ in self._in_use())


def _stream() -> tuple[Floats, Floats]:
    """Lognormal values in the order of their inserts, and of their deletes: small ones sooner."""
    rng = np.random.default_rng(0)
    logs = rng.normal(3, 1.5, COUNT)
    values = np.exp(logs)
    return values, values[np.argsort(logs + rng.normal(0, 3, COUNT))]


def _run(sketch: Any, inserts: Floats, deletes: Floats) -> Iterator[tuple[float, int]]:
    """At each share, the worst error at the percentiles of what is left, and the stored bytes."""
    sketch.update_many(inserts, np.full(COUNT, 1))
    for start, end in pairwise([0, *(round(share * COUNT) for share in SHARES)]):
        if end > start:
            sketch.update_many(deletes[start:end], np.full(end - start, -1))
        left = np.sort(deletes[end:])
        ranks = np.arange(1, 100) * len(left) // 100
        answers = [sketch.rank(value) for value in left[ranks - 1].tolist()]
        yield np.abs(answers - ranks / len(left)).max(), len(sketch.to_bytes())


def draw() -> Any:
    figure, axes = panels(9.5, 4.4)
    stream, places = _stream(), 1 / (1 - np.array(SHARES))
    for family, size, make, runs, hollow in CONTESTANTS:
        sketches, label = [make(size, seed) for seed in range(runs)], f"{family}({size})"
        if not isinstance(sketches[0], LinearSketch):
            sketches, label = [_Subtracted(x, make(size, 0)) for x in sketches], f"two {label}"
        errors, stored = np.median([list(_run(x, *stream)) for x in sketches], axis=0).T
        label += f", {stored.max() / 1000:.0f} KB"
        fill = "white" if hollow else None
        axes.plot(places, errors, label=label, markerfacecolor=fill, **STYLES[family])
    log_percent(axes)
    axes.set(xscale="log", xlabel="Share deleted", ylabel="Error in rank, worst of p1 to p99")
    axes.set_xticks(places, [f"{100 * share:g}%" for share in SHARES])
    axes.minorticks_off()
    figure.legend(loc="outside right upper")
    return figure
