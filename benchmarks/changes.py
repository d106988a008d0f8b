"""HeavyChangeSketch beside exact counts, and beside two subtracted frequent-items sketches.

Each method summarizes two days apart, from lists of 12-byte strings, and then compares them.
"""

import heapq
import math
from collections import Counter
from collections.abc import Iterator, Mapping
from functools import partial
from typing import Any

import datasketches
import msgpack
import numpy as np

from beam_sketches import HeavyChangeSketch
from benchmarks.tables import table
from benchmarks.timing import medians

K, EPSILON, EVENTS = 20, 0.1, 500_000
Changes = dict[str, int]


def _largest(after: Mapping[str, int], before: Mapping[str, int]) -> Changes:
    changes = ((key, after.get(key, 0) - before.get(key, 0)) for key in {*after, *before})
    return dict(heapq.nlargest(K, changes, key=lambda change: abs(change[1])))


class _Ours:
    name = f"HeavyChangeSketch({K}, {EPSILON})"

    def fill(self, keys: list[str]) -> Any:
        sketch = HeavyChangeSketch(K, EPSILON, key_type=str)
        sketch.update_many(keys)
        return sketch

    def stored(self, day: Any) -> int:
        return len(day.to_bytes())

    def compare(self, before: Any, after: Any) -> Changes:
        return dict((after - before).heavy_changes())


class _Exact:
    name = "Counter, as msgpack"

    def fill(self, keys: list[str]) -> Any:
        return Counter(keys)

    def stored(self, day: Any) -> int:
        return len(msgpack.packb(day))

    def compare(self, before: Any, after: Any) -> Changes:
        return _largest(after, before)


class _Frequent:
    def __init__(self, log_size: int) -> None:
        self.name, self._log_size = f"frequent_strings_sketch({log_size})", log_size

    def fill(self, keys: list[str]) -> Any:
        sketch = datasketches.frequent_strings_sketch(self._log_size)
        update = sketch.update  # it has no batch update
        for key in keys:
            update(key)
        return sketch

    def stored(self, day: Any) -> int:
        return len(day.serialize())

    def compare(self, before: Any, after: Any) -> Changes:
        """By the lower bounds, so that a key that one day dropped is not off by a whole bound."""
        every = datasketches.frequent_items_error_type.NO_FALSE_NEGATIVES
        old, new = ({x[0]: x[2] for x in day.get_frequent_items(every)} for day in (before, after))
        return _largest(new, old)


def _days(shape: str) -> list[list[str]]:
    """Two draws of Zipf(1.2); or the same 50,000 keys each day, of which 20 move by 8."""
    rng = np.random.default_rng(0)
    if shape == "Zipf":
        days = [rng.zipf(1.2, EVENTS) % 2**48 for _ in range(2)]
    else:
        steady, moved = np.arange(EVENTS) % 50_000, rng.choice(50_000, K, replace=False)
        days = [rng.permutation([*steady, *np.repeat(half, 8)]) for half in np.split(moved, 2)]
    return [[f"{number:012x}" for number in day.tolist()] for day in days]


def _rows(shape: str) -> Iterator[list[str]]:
    before, after = _days(shape)
    exact = Counter(after)
    exact.subtract(before)
    top = _largest(exact, {})

    def error(found: Changes) -> float:
        return math.hypot(*(exact[key] - found.get(key, 0) for key in {*exact, *found}))

    methods: list[Any] = [_Ours(), _Exact(), _Frequent(12), _Frequent(15)]
    fills = medians(*(partial(method.fill, after) for method in methods), rounds=3)
    for method, fill in zip(methods, fills, strict=True):
        days = method.fill(before), method.fill(after)
        (decode,) = medians(partial(method.compare, *days), rounds=3)
        found = method.compare(*days)
        yield [
            *(shape, method.name, f"{len(after) / fill / 1e6:.1f}", f"{method.stored(days[1]):,}"),
            *(f"{decode * 1e3:.1f}", f"{len(top.keys() & found.keys())}"),
            f"{error(found):,.1f} ({error(top):,.1f})",
        ]


def run() -> None:
    header = ["Data", "Method", "Million updates/s", "Bytes a day", "Compare, ms"]
    header += [f"Of the top {K}", "l2 error (best)"]
    table(header, (row for shape in ("Zipf", "flat") for row in _rows(shape)))
