"""The rate of updates, beside DataSketches. Only its KLL takes arrays; the rest take one item.

With signed weights, a peer that cannot delete gets the same items as plain inserts.
"""

from collections import deque
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import datasketches as ds
import numpy as np
import pyarrow as pa

from beam_sketches import HeavyHitterSketch, QuantileSketch, SparseSketch
from benchmarks import data
from benchmarks.tables import ratio, table
from benchmarks.timing import medians

Make = Callable[[], Any]


class Peer(NamedTuple):
    name: str
    make: Make
    takes_arrays: bool = False
    deletes: bool = False


KLL = Peer("KLL(200)", partial(ds.kll_doubles_sketch, 200), takes_arrays=True)
COUNT_MIN = Peer("count-min(5, 2048)", partial(ds.count_min_sketch, 5, 2048), deletes=True)
ITEMS = Peer("frequent items(12)", partial(ds.frequent_items_sketch, 12))
STRINGS = Peer("frequent strings(12)", partial(ds.frequent_strings_sketch, 12))


class Race(NamedTuple):
    name: str
    make: Make
    values: Callable[[str], Any]
    form: str
    peer: Peer
    signed: bool = False


QUANTILE = "QuantileSketch(0.01)", QuantileSketch, data.floats
SPARSE = "SparseSketch(10,000)", partial(SparseSketch, 10_000), data.integers
HEAVY = "HeavyHitterSketch(0.001)", partial(HeavyHitterSketch, 0.001), data.integers
WORDS = "HeavyHitterSketch(0.001)", partial(HeavyHitterSketch, 0.001, key_type=str), data.strings

RACES = [
    Race(*QUANTILE, "float64 array", KLL),
    Race(*QUANTILE, "float64 array", KLL, signed=True),
    Race(*SPARSE, "int64 array", COUNT_MIN),
    Race(*SPARSE, "int64 array", COUNT_MIN, signed=True),
    Race(*HEAVY, "int64 array", ITEMS),
    Race(*HEAVY, "int64 array", ITEMS, signed=True),
    Race(*WORDS, "list of strings", STRINGS),
    Race(*WORDS, "Arrow strings", STRINGS),
    Race(*QUANTILE, "one float at a time", KLL),
    Race(*SPARSE, "one int at a time", COUNT_MIN),
    Race(*SPARSE, "one int at a time", COUNT_MIN, signed=True),
    Race(*HEAVY, "one int at a time", ITEMS),
    Race(*WORDS, "one string at a time", STRINGS),
]


def _by_map(make: Make, *columns: list[Any]) -> Any:
    sketch = make()
    deque(map(sketch.update, *columns), maxlen=0)  # for a C function, faster than a loop
    return sketch


def _by_loop(make: Make, items: list[Any], weights: list[int] | None) -> Any:
    sketch = make()
    if weights is None:
        for item in items:
            sketch.update(item)
    else:
        for item, weight in zip(items, weights, strict=True):
            sketch.update(item, weight)
    return sketch


def _contestants(race: Race, shape: str) -> tuple[Make, Make]:
    values, single = race.values(shape), race.form.startswith("one")
    items = values if isinstance(values, list) else values.tolist()
    column = pa.array(values) if race.form.startswith("Arrow") else values
    signs = np.random.default_rng(1).choice([1, 1, -1], len(items)) if race.signed else None
    weights = None if signs is None else signs.tolist()

    def ours() -> Any:
        if single:
            return _by_loop(
                race.make, items, weights
            ).total_weight  # which applies what is buffered
        sketch = race.make()
        sketch.update_many(column, signs)
        return sketch

    if race.peer.takes_arrays and not single:
        return ours, lambda: race.peer.make().update(values)
    if signs is not None and race.peer.deletes:
        return ours, partial(_by_map, race.peer.make, items, signs.astype(float).tolist())
    return ours, partial(_by_map, race.peer.make, items)


def _cells(race: Race) -> Iterator[str]:
    for shape in data.SHAPES:
        ours, theirs = medians(*_contestants(race, shape))
        yield f"{ratio(theirs / ours)} ({ours / data.COUNT * 1e9:.0f} ns)"


def run() -> None:
    table(
        ["Sketch", "Input", "Weights", "Peer", *data.SHAPES],
        (
            [x.name, x.form, "+1 and -1" if x.signed else "+1", x.peer.name, *_cells(x)]
            for x in RACES
        ),
    )
