"""An error names the entry that is really at fault, and a remedy that works."""

from datetime import date, datetime
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

from beam_sketches import InvalidUpdateError, QuantileSketch, SparseSketch

HOLED = pd.Series([1, 2, None])


@pytest.mark.parametrize(
    ("sketch", "column"),
    [
        (SparseSketch(), HOLED),
        (SparseSketch(), HOLED.tolist()),
        (SparseSketch(), pa.array(HOLED)),
        (QuantileSketch(value_type=int), HOLED),
        (SparseSketch(key_type=(str, int)), pd.DataFrame({"a": list("xyz"), "b": HOLED})),
        (SparseSketch(key_type=(bytes, int)), pd.DataFrame({"a": [b""] * 3, "b": HOLED})),
        (SparseSketch(), pd.Series([*range(150_000), None])),
    ],
)
def test_the_null_that_made_floats_of_a_column_is_blamed(sketch, column):
    with pytest.raises(InvalidUpdateError, match="missing") as caught:
        sketch.update_many(column)
    assert caught.value.position == len(column) - 1


@pytest.mark.parametrize("column", [[1.0, 2.0], [0.5, None]])
def test_a_float_that_no_null_explains_is_blamed_itself(column):
    with pytest.raises(InvalidUpdateError, match=r"position 0.*has type float"):
        SparseSketch().update_many(pd.Series(column))


@pytest.mark.parametrize(
    ("weights", "advice"),
    [
        (np.array([19.99]) * 100, "round the weights"),
        (np.array([-1.05], np.float32) * 100, "round the weights"),
        ([19.99], "cents"),
        ([1_000_000.01], "cents"),
        ([1e-9], "cents"),
        ([Decimal("19.99")], "cents"),
    ],
)
def test_a_weight_that_is_nearly_whole_needs_rounding_and_no_finer_unit(weights, advice):
    with pytest.raises(InvalidUpdateError, match=advice):
        SparseSketch().update_many([1], weights)


@pytest.mark.parametrize("limit", [64, 4096])
@pytest.mark.parametrize(("key_type", "key"), [(str, "x" * 5000), ((bytes,), (b"x" * 5000,))])
def test_a_key_beyond_every_limit_is_not_told_to_raise_it(limit, key_type, key):
    with pytest.raises(InvalidUpdateError, match=r"hash.*ExactTopKeys") as caught:
        SparseSketch(key_type=key_type, max_key_bytes=limit).update(key)
    assert "raise" not in str(caught.value)


PERIODS = pd.Series(pd.period_range("2024-03", periods=2, freq="M"))


@pytest.mark.parametrize("value_type", [int, float, datetime])
@pytest.mark.parametrize(
    ("column", "name"),
    [
        (PERIODS, "Period"),
        (PERIODS.astype("category"), "Period"),
        (pa.array(PERIODS), "Period"),
        (pd.interval_range(0, 2), "Interval"),
    ],
)
def test_a_pandas_type_is_named_and_never_taken_for_its_storage(value_type, column, name):
    with pytest.raises(InvalidUpdateError, match=f"has type {name}"):
        QuantileSketch(value_type=value_type).update_many(column)


def test_a_period_in_a_frame_is_named_too():
    with pytest.raises(InvalidUpdateError, match="has type Period"):
        SparseSketch(key_type=(int,)).update_many(PERIODS.to_frame())


def test_a_lazy_frame_must_be_collected():
    with pytest.raises(InvalidUpdateError, match=r"collect\(\)"):
        SparseSketch(key_type=(date,)).update_many(pl.LazyFrame({"a": [date.min]}))


@pytest.mark.parametrize("value", ["BAE=", "AYag", {"scale": 2, "value": "BAE="}, "1234", "n/a"])
def test_an_undecoded_decimal_is_recognized(value):
    with pytest.raises(InvalidUpdateError) as caught:
        QuantileSketch().update(value)
    assert ("Debezium" in str(caught.value)) == (value not in ("1234", "n/a"))
