"""The table of sketches that every shared test runs on. A new sketch needs one row."""

import random
import uuid
from collections.abc import Callable
from datetime import UTC, datetime, timedelta
from decimal import Decimal
from functools import partial
from typing import NamedTuple

import numpy as np
import pytest

from beam_sketches import (
    ActiveKeySketch,
    DistinctSketch,
    ExpanderSketch,
    ForAllHeavyHitterSketch,
    HeavyChangeSketch,
    HeavyHitterSketch,
    PoolSketch,
    QuantileSketch,
    RandomSubsetSums,
    RelativeQuantileSketch,
    SparseSketch,
    TableSketch,
    grouptesting,
)


class Case(NamedTuple):
    name: str
    make: Callable
    """An empty sketch. Takes ``seed=``."""
    item: Callable
    """A valid item, from a ``random.Random``."""

    @property
    def modulus(self):
        return self.make().parameters.get("modulus")

    def total(self, weights):
        return sum(weights) % self.modulus if self.modulus else sum(weights)

    def items(self, count, seed=0):
        rng = random.Random(seed)
        return [self.item(rng) for _ in range(count)]

    def updates(self, count, seed=0):
        """Items, and weights of both signs."""
        return self.items(count, seed), random.Random(~seed).choices([1, 1, 2, 90, -1, -3], k=count)

    def sketch(self, items, weights=None):
        sketch = self.make()
        sketch.update_many(items, weights)
        return sketch

    def filled(self, count, seed=0):
        """From DENSE updates on it has its table, even if its kind would still keep a list."""
        sketch = self.sketch(*self.updates(count, seed))
        if count >= DENSE:
            state = sketch._settled()
            state._set_table(state.read().copy())
        return sketch


def an_int(rng):
    return rng.randrange(-(2**63), 2**63) >> rng.randrange(64)


def a_short(rng):
    return rng.randrange(2**15)


def a_str(rng):
    return "".join(rng.choices("ab\0é語", k=rng.randrange(12)))


def some_bytes(rng):
    return rng.randbytes(rng.randrange(30))


def a_uuid(rng):
    return uuid.UUID(int=rng.getrandbits(128))


def a_tuple(rng):
    return a_str(rng), an_int(rng), some_bytes(rng)


def a_float(rng):
    return rng.gauss(0, 1) * 10 ** rng.randrange(-3, 9)


def a_time(rng):
    return datetime(2020, 1, 1, tzinfo=UTC) + timedelta(microseconds=rng.getrandbits(47))


def a_duration(rng):
    return timedelta(microseconds=an_int(rng) >> 12)


def a_priced_time(rng):
    return Decimal(rng.randrange(-999, 99_999)) / 100, a_time(rng)


def a_row(rng):
    return {"id": an_int(rng), "name": a_str(rng)}


_sparse = partial(SparseSketch, capacity=200)
_active = partial(ActiveKeySketch, capacity=50, sample_size=40)
_heavy = partial(HeavyHitterSketch, threshold=0.05)
_quantile = partial(QuantileSketch, epsilon=0.05)
_expander = partial(ExpanderSketch, capacity=4, universe_bits=15)

CASES = [
    Case("sparse-int", _sparse, an_int),
    Case("sparse-int16", partial(_sparse, key_type=np.int16), a_short),
    Case("sparse-str", partial(_sparse, key_type=str), a_str),
    Case("sparse-bytes", partial(_sparse, key_type=bytes), some_bytes),
    Case("sparse-uuid", partial(_sparse, key_type=uuid.UUID), a_uuid),
    Case("sparse-tuple", partial(_sparse, key_type=(str, int, bytes)), a_tuple),
    Case("sparse-priced", partial(_sparse, key_type=(Decimal, datetime)), a_priced_time),
    Case("distinct-str", partial(DistinctSketch, relative_error=0.2, key_type=str), a_str),
    Case("distinct-compact", partial(DistinctSketch, relative_error=0.2, compact=True), an_int),
    Case("active-int", _active, an_int),
    Case("active-tuple", partial(_active, key_type=(str, int, bytes)), a_tuple),
    Case("heavy-int", _heavy, an_int),
    Case("heavy-str", partial(_heavy, key_type=str), a_str),
    Case("heavy-tuple", partial(_heavy, key_type=(str, int, bytes)), a_tuple),
    Case(
        "heavy-for-all", partial(ForAllHeavyHitterSketch, threshold=0.2, universe_bits=16), a_short
    ),
    Case("pools", partial(PoolSketch, design=grouptesting.for_each(40_000, 8)), a_short),
    Case("changes-int", partial(HeavyChangeSketch, k=3), an_int),
    Case("changes-str", partial(HeavyChangeSketch, k=3, key_type=str), a_str),
    Case("quantile-float", _quantile, a_float),
    Case("quantile-float32", partial(_quantile, value_type=np.float32), a_float),
    Case("quantile-int", partial(_quantile, value_type=int), an_int),
    Case("quantile-datetime", partial(_quantile, value_type=datetime), a_time),
    Case("quantile-timedelta", partial(_quantile, value_type=timedelta), a_duration),
    Case("relative-float", RelativeQuantileSketch, a_float),
    Case("relative-int", partial(RelativeQuantileSketch, value_type=int), an_int),
    Case("subset-sums", partial(RandomSubsetSums, epsilon=0.4, universe_bits=16), a_short),
    Case("expander-int", _expander, a_short),
    Case("expander-mod-2", partial(_expander, modulus=2), a_short),
    Case("expander-mod-large", partial(_expander, modulus=2**62 - 57), a_short),
    Case("table", partial(TableSketch, key="id", capacity=100), a_row),
]

every_case = pytest.mark.parametrize("case", CASES, ids=lambda case: case.name)
every_integer_case = pytest.mark.parametrize(
    "case", [case for case in CASES if not case.modulus], ids=lambda case: case.name
)

TINY, DENSE = 3, 7500
"""Numbers of updates that a sketch keeps as a list, and that reach most of its counters."""
