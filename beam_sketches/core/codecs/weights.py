"""Weights: signed 64-bit integers."""

import numbers
from decimal import Decimal
from typing import NamedTuple

import numpy as np

from beam_sketches.core.codecs.codec import Encoder, Item, clean_integers, wrong_type
from beam_sketches.core.codecs.columns import Column, is_missing
from beam_sketches.core.errors import InvalidUpdateError, brief
from beam_sketches.core.jit import Ints, frozen

INT64_MIN, INT64_MAX = -(2**63), 2**63 - 1

_ONES = frozen(np.ones(1 << 16, dtype=np.int64))


class Weights(NamedTuple):
    values: Ints
    total: int
    magnitude: int
    """At least the sum of the absolute values."""

    @classmethod
    def ones(cls, count: int) -> "Weights":
        values = _ONES[:count] if count <= len(_ONES) else frozen(np.ones(count, dtype=np.int64))
        return cls(values, count, count)

    @classmethod
    def all(cls, weight: int, count: int) -> "Weights":
        if weight == 1:
            return cls.ones(count)
        return cls(frozen(np.full(count, weight, np.int64)), weight * count, abs(weight) * count)

    @classmethod
    def of(cls, values: Ints) -> "Weights":
        largest = max(int(values.max(initial=0)), -int(values.min(initial=0)))
        magnitude = largest * len(values)
        total = int(values.sum()) if magnitude <= INT64_MAX else sum(values.tolist())
        return cls(frozen(values), total, magnitude)


def _is_nearly_whole(number: float) -> bool:
    """Whether it misses an integer by a few roundings of a 32-bit float, and by under 0.005."""
    return abs(number - round(number)) < min(abs(number) * 2.0**-22, 0.005)


class _WeightEncoder(Encoder[Weights]):
    def check(self, item: Item) -> int:
        number = isinstance(item, numbers.Real | Decimal)
        if not number or isinstance(item, bool | np.timedelta64) or is_missing(item):
            raise wrong_type(item, "weight", "int", "convert it")
        if isinstance(item, np.generic):
            item = item.item()
        finite = not isinstance(item, Decimal) or item.is_finite()
        if not finite or not INT64_MIN <= item <= INT64_MAX:
            raise InvalidUpdateError(
                f"the weight {brief(item)} does not fit in 64 signed bits; use a coarser unit"
            )
        if item != int(item):
            advice = "use a finer unit, such as cents"
            if isinstance(item, float) and _is_nearly_whole(item):
                advice = "it misses one by a float's error, so round the weights, as np.rint does"
            raise InvalidUpdateError(f"the weight {brief(item)} is not a whole number; {advice}")
        return int(item)

    def encode_clean(self, column: Column) -> Weights | None:
        if isinstance(column, np.ndarray) and column.dtype.kind == "f":
            whole = (np.abs(column) < np.float64(2**63)) & (column == np.floor(column))
            values = column if whole.all() else None
        else:
            values = clean_integers(column, INT64_MIN, INT64_MAX)
        return None if values is None else Weights.of(values.astype(np.int64, copy=False))


WEIGHTS = _WeightEncoder()


def shared_weight(weights: object) -> int | None:
    """The weight of every item, if ``weights`` is None or one number and not a column."""
    if weights is None:
        return 1
    if isinstance(weights, np.ndarray) and weights.ndim == 0:
        weights = weights[()]
    return WEIGHTS.check(weights) if isinstance(weights, numbers.Number | np.bool_) else None
