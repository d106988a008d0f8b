"""Value codes keep the order, and stand for the value whatever held it."""

import math
from datetime import UTC, date, datetime, timedelta, timezone
from decimal import Decimal
from fractions import Fraction

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

from beam_sketches import InvalidParameterError, InvalidUpdateError, QuantileSketch
from beam_sketches.core.codecs.value_types import value_codec


def floats(kind):
    limits = np.finfo(kind)
    positive = [float(x) for x in (limits.smallest_subnormal, limits.tiny, 1, limits.max, math.inf)]
    return [*(-x for x in reversed(positive)), 0.0, *positive]


RISING = [
    *((kind, floats(kind)) for kind in (float, np.float16, np.float32, np.float64)),
    (int, [-(2**63), -1, 0, 2**53, 2**53 + 1, 2**63 - 1]),
    (np.int8, [-128, 0, 127]),
    (np.uint64, [0, 2**63, 2**64 - 1]),
    (datetime, [datetime.min, datetime(1969, 12, 31, 1, 2, 3, 4), datetime.max]),
    (datetime, [datetime.min.replace(tzinfo=UTC), datetime.max.replace(tzinfo=UTC)]),
]


def sketch_of(values, value_type):
    sketch = QuantileSketch(value_type=value_type)
    sketch.update_many(values)
    return sketch


@pytest.mark.parametrize(("value_type", "values"), RISING)
def test_codes_rise_with_values_and_decode(value_type, values):
    codec = value_codec(value_type)
    codes = codec.encode(values).tolist()
    assert codes == sorted(set(codes))
    assert codes[-1] < 2**codec.bits
    assert [codec.decode(code) for code in codes] == values


@pytest.mark.parametrize(("value_type", "values"), RISING)
def test_extreme_values_come_back_in_their_type(value_type, values):
    sketch, count = sketch_of(values, value_type), len(values)
    answers = sketch.quantiles([(i + 0.5) / count for i in range(count)])
    assert answers == values
    assert {type(answer) for answer in answers} == {value_type}
    assert [sketch.rank(value) for value in values] == [(i + 1) / count for i in range(count)]


NOON = datetime(2024, 5, 6, 12)


@pytest.mark.parametrize(
    ("value_type", "columns"),
    [
        (float, [[0.0], [-0.0], [0], np.array([-0.0], np.float32), np.zeros(1, np.uint8)]),
        (float, [[0.5], [Decimal("0.5")], [Fraction(1, 2)], pa.array([Decimal("0.5")])]),
        (np.float32, [[0.1], np.array([0.1]), np.array([0.1], np.float32), [np.float32(0.1)]]),
        (int, [[-5], [np.int32(-5)], np.array([-5], np.int8), pa.array([-5], pa.int16())]),
        (
            datetime,
            [
                [NOON],
                [pd.Timestamp(NOON)],
                [np.datetime64(NOON)],
                *(np.array([NOON], f"M8[{unit}]") for unit in ("h", "s", "ns")),
                np.array([NOON], ">M8[s]"),
                pa.array([NOON], pa.timestamp("ms")),
            ],
        ),
        (
            datetime,
            [[datetime(2024, 5, 6)], [date(2024, 5, 6)], pa.array([date(2024, 5, 6)])],
        ),
        (
            datetime,
            [
                [NOON.replace(tzinfo=UTC)],
                [NOON.replace(hour=14, tzinfo=timezone(timedelta(hours=2)))],
                pd.Series([NOON]).dt.tz_localize("UTC").dt.tz_convert("Asia/Tokyo"),
            ],
        ),
    ],
)
def test_equal_values_give_equal_bytes(value_type, columns):
    assert len({sketch_of(column, value_type).to_bytes() for column in columns}) == 1


@pytest.mark.parametrize(
    ("value_type", "column"),
    [
        *((float, [x]) for x in ("1", True, 1j, 10**400, NOON, Decimal("NaN"))),
        (float, np.array([True])),
        (float, np.array([1], "m8[s]")),
        (float, np.array([math.nan])),
        (np.float32, np.array([1e39])),
        (np.float16, np.array([70_000])),
        (int, np.array([0.5])),
        (int, np.array([2**63], np.uint64)),
        (datetime, [5]),
        (datetime, np.array(["NaT"], "M8[s]")),
        (datetime, np.array([2**62], "M8[s]")),
        (datetime, np.array([2**62], "M8[D]")),
        (datetime, pa.array([2**62], pa.timestamp("s"))),
    ],
)
def test_a_wrong_value_is_refused(value_type, column):
    with pytest.raises(InvalidUpdateError, match="position 0"):
        sketch_of(column, value_type)


def test_times_with_and_without_a_zone_are_never_compared():
    aware = NOON.replace(tzinfo=UTC)
    with pytest.raises(InvalidParameterError, match="without a time zone"):
        sketch_of([NOON], datetime).rank(aware)
    with pytest.raises(InvalidParameterError, match="with a time zone"):
        sketch_of([aware], datetime).rank(NOON)
    with pytest.raises(InvalidUpdateError, match="time zone"):
        sketch_of([NOON, aware], datetime).quantile(0.5)


def test_a_query_may_lie_between_or_beyond_the_values_of_the_type():
    small = sketch_of([-128, 1, 2, 127], np.int8)
    ranks = [small.rank(x) for x in (-math.inf, -129, 1.5, Decimal(2), 10**400)]
    assert ranks == [0, 0, 0.5, 0.75, 1]
    assert [small.range_weight(0.5, 1.5), small.range_weight(1.2, 1.8)] == [1, 0]
    wide = sketch_of([-math.inf, 0, 1, math.inf], np.float32)
    assert [wide.rank(-1e300), wide.rank(1e300), wide.rank(math.inf)] == [0.25, 0.75, 1]
