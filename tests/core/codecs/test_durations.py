"""Durations are values, to the microsecond."""

from datetime import timedelta

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

from beam_sketches import (
    InvalidParameterError,
    InvalidUpdateError,
    QuantileSketch,
    RelativeQuantileSketch,
)
from beam_sketches.core.codecs.type_names import FLOATS, INTEGERS
from beam_sketches.core.codecs.value_types import value_codec

MICROSECOND = timedelta(microseconds=1)
WAITS = [timedelta(days=-3), timedelta(0), timedelta(seconds=90), timedelta(days=9000)]


def sketch_of(column, make=QuantileSketch):
    sketch = make(value_type=timedelta)
    sketch.update_many(column)
    return sketch


def test_the_container_and_the_unit_do_not_matter():
    expected = sketch_of(WAITS)
    assert expected.quantiles([0.2, 0.4, 0.7, 0.9]) == WAITS
    columns = [pd.Series(WAITS), list(pd.Series(WAITS)), pl.Series(WAITS)]
    for unit in ("s", "ms", "us", "ns"):
        array = np.array(WAITS, dtype=f"m8[{unit}]")
        columns += [array, list(array), pa.array(array)]
    for column in [*columns, np.array(WAITS, "m8[30s]")]:
        assert sketch_of(column) == expected


def test_nanoseconds_round_down():
    array = np.array([-1, 1999], "m8[ns]")
    for column in (array, list(array), list(pd.Series(array))):
        assert sketch_of(column) == sketch_of([-MICROSECOND, MICROSECOND])


@pytest.mark.parametrize("make", [QuantileSketch, RelativeQuantileSketch])
def test_queries_take_and_give_durations(make):
    sketch = sketch_of(WAITS, make)
    assert abs(sketch.quantile(0.7) - WAITS[2]) <= 0.01 * WAITS[2]
    assert sketch.rank(timedelta(hours=1)) == 0.75
    assert sketch.histogram([timedelta.min, np.timedelta64(1, "s"), timedelta.max]) == [2, 2]
    with pytest.raises(InvalidParameterError, match="timedelta"):
        sketch.rank(90)


@pytest.mark.parametrize(
    ("value", "advice"),
    [
        (90, "not timedelta"),
        (np.timedelta64("NaT", "s"), "missing"),
        (np.timedelta64(1, "M"), "no fixed length"),
        (np.timedelta64(2**62, "s"), "292,000 years"),
        (timedelta.max, "292,000 years"),
    ],
)
def test_what_is_no_duration_is_refused(value, advice):
    for column in ([value], np.array([value])):
        with pytest.raises(InvalidUpdateError, match=advice):
            sketch_of(column)


@pytest.mark.parametrize("name", [*INTEGERS, *FLOATS, "timedelta"])
def test_decoding_many_codes_is_decoding_each(name):
    codec = value_codec(name)
    ((low, high),) = codec.ranges
    codes = [low, high, *(low + (high - low) * i // 14 for i in range(1, 14)), (low + high) // 2]
    many = codec.decode_many(np.array(codes, dtype=np.uint64))
    assert list(map(repr, many)) == [repr(codec.decode(code)) for code in codes]
