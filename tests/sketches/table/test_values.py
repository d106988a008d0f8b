"""Which values count as equal. Each group is equal within itself, and unequal to every other."""

import math
import uuid
from datetime import UTC, date, datetime, time, timedelta, timezone
from decimal import Decimal
from itertools import combinations

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from beam_sketches import InvalidUpdateError, TableSketch
from beam_sketches.sketches.table.cells import FormEncoder
from beam_sketches.sketches.table.forms import value_of

ID = uuid.UUID(int=7)
NOON = datetime(2024, 2, 29, 12)
BIG = 1234567890123456789


def arrow(value, kind):
    """The middle of a slice, so that offsets and nulls around it must be honoured."""
    return pa.array([value, None, value, None], kind)[2:]


TYPED = [
    [None, pd.NA, pd.NaT, arrow(None, pa.int8()), arrow(None, pa.null())],
    [""],
    [b""],
    [[], (), arrow([], pa.list_(pa.int8()))],
    [{}, {"a": None}],
    [[None]],
    [0, 0.0, -0.0, Decimal("-0.00"), arrow(Decimal(0), pa.decimal128(20, 10))],
    [1, 1.0, np.uint8(1), np.float16(1), Decimal("1.000"), arrow(1, pa.uint64())],
    [-1],
    [10, 1e1, Decimal("1e1")],
    [True, np.True_, arrow(True, pa.bool_())],
    [False],
    ["1", np.str_("1"), arrow("1", pa.string_view()), pa.array(["1"]).dictionary_encode()],
    ["1.0"],
    [b"1", bytearray(b"1"), arrow(b"1", pa.binary(1))],
    [0.1, Decimal("0.10"), np.float32(0.1), arrow(0.1, pa.float32())],
    [float(np.float32(0.1))],
    [Decimal("0.10000000000000000001")],
    [BIG, Decimal(BIG)],
    [BIG + 1],
    [float(BIG)],
    [10**30, 1e30],
    [math.nan, -math.nan, Decimal("NaN"), np.float32("nan")],
    [math.inf, Decimal("Infinity")],
    [-math.inf],
    ["é"],
    ["e\N{COMBINING ACUTE ACCENT}"],
    [ID, arrow(ID.bytes, pa.binary(16)).cast(pa.uuid()) if hasattr(pa, "uuid") else ID],
    [date(2024, 2, 29), np.datetime64("2024-02-29"), arrow(date(2024, 2, 29), pa.date64())],
    [datetime(2024, 2, 29)],
    [NOON, pd.Timestamp(NOON), np.datetime64(NOON), arrow(NOON, pa.timestamp("s"))],
    [pd.Timestamp(NOON) + pd.Timedelta(1, "ns")],
    [
        NOON.replace(tzinfo=UTC),
        NOON.replace(hour=14, tzinfo=timezone(timedelta(hours=2))),
        pd.Timestamp("2024-02-29 13:00+01:00"),
        arrow(NOON.replace(tzinfo=UTC), pa.timestamp("ns", "Asia/Tokyo")),
    ],
    [time(12), arrow(time(12), pa.time32("s"))],
    [timedelta(hours=12), pd.Timedelta(hours=12), arrow(43200, pa.duration("s"))],
    [[1, 2], (1.0, 2), np.array([1, 2]), arrow([1, 2], pa.list_(pa.float32(), 2))],
    [[2, 1], arrow([2, 1], pa.large_list(pa.int8()))],
    [[[1], [2]]],
    [[[1, 2], []]],
    [
        {"a": 1, "b": [0.1]},
        {"b": [0.1], "a": 1.0, "c": None},
        arrow({"a": 1, "b": [0.1]}, pa.struct({"b": pa.list_(pa.float32()), "a": pa.int8()})),
    ],
    [{"a": 1, "b": 2}, arrow([("b", 2), ("a", 1)], pa.map_(pa.string(), pa.int8()))],
    [{"a": 2, "b": 1}],
]

PARSED = [
    [None, ""],
    [" "],
    ["NA"],
    [0, "0", "-0.0", "0E-8", ".0"],
    [7, "7", "7.", "7.00", "7e0", "0.7E+1"],
    ["007"],
    ["+7"],
    [" 7"],
    ["0e5"],
    [700, "7e2", "700.0"],
    ["70e1"],
    [-0.05, "-.05", "-5e-02"],
    [BIG, str(BIG)],
    [str(BIG + 1)],
    ["1e-400"],
    ["-"],
    ["."],
    ["1e"],
    [True, "true", "True", "TRUE"],
    ["-true"],
    [1, "1"],
    [math.nan, "nan", "NaN"],
    ["Nan"],
    [math.inf, "inf", "Infinity"],
    [-math.inf, "-inf", "-Infinity"],
    [ID, str(ID)],
    ["abc", b"abc"],
    [date(2023, 3, 1), datetime(2023, 3, 1), "2023-03-01", "2023-03-01T00:00:00.000"],
    ["2023-02-29"],
    ["2023-02-28 24:00"],
    [NOON, "2024-02-29 12:00", "2024-02-29T12:00:00.000000000"],
    ["2024-02-29T12:00:00.000000001"],
    ["2024-02-29T12:00:00.0000000001"],
    ["2024-02-29 12:00 "],
    ["2024-02-29 12:00 CET"],
    [
        NOON.replace(tzinfo=UTC),
        *(f"2024-02-29 {x}" for x in ("12:00Z", "12:00:00 UTC", "13:00+01", "06:30:00 -0530")),
        "2024-03-01T01:00:00+13:00",
    ],
    [time(12, 30), "12:30", "12:30:00.0"],
]


def form(value, parse=False):
    column = value if isinstance(value, pa.Array) else [value]
    return FormEncoder(np.uint64(1), parse).forms(column).strings()[0]


@pytest.mark.parametrize(("groups", "parse"), [(TYPED, False), (PARSED, True)])
def test_groups(groups, parse):
    for group in groups:
        assert len({form(value, parse) for value in group}) == 1, group
    for a, b in combinations(groups, 2):
        assert form(a[0], parse) != form(b[0], parse), (a, b)


@pytest.mark.parametrize(("groups", "parse"), [(TYPED, False), (PARSED, True)])
def test_a_form_does_not_depend_on_its_neighbours(groups, parse):
    values = [x for group in groups for x in group if not isinstance(x, pa.Array)]
    assert FormEncoder(np.uint64(1), parse).forms(values).strings() == [
        form(x, parse) for x in values
    ]


@settings(deadline=None)
@given(st.integers() | st.floats(allow_nan=False) | st.decimals(allow_nan=False))
def test_a_number_and_its_text_have_a_form_that_gives_the_number_back(number):
    assert Decimal(str(value_of(form(number)))) == Decimal(str(number))
    assert form(str(number), parse=True) == form(number)


ZONES = st.integers(-1439, 1439).map(lambda minutes: timezone(timedelta(minutes=minutes)))
TIMES = st.datetimes(datetime(2, 1, 1), datetime(9998, 1, 1), timezones=st.none() | ZONES)


@settings(deadline=None)
@given(st.dates() | st.times() | TIMES)
def test_a_time_and_its_text_have_a_form_that_gives_the_time_back(moment):
    assert value_of(form(moment)) == moment
    assert form(moment.isoformat(), parse=True) == form(moment, parse=True)


def test_integers_have_the_forms_of_their_digits():
    values = [
        0,
        -(2**63),
        2**63 - 1,
        10 - 2**63 + 8,
        *(x * 10**n for x in (1, -9, 307) for n in range(17)),
    ]
    digits = FormEncoder(0, parse=True).forms(pa.array(["7", *map(str, values), None])[1:])
    assert (
        FormEncoder(0, parse=False).forms(pa.array([7, *values, None])[1:]).strings()
        == digits.strings()
    )


def test_keys_come_back_in_their_type():
    keys = [None, -5, 0, 2.5, Decimal("3.00000000000000000001"), 10**25, True, b"\xff", NOON.date()]
    keys += [NOON, NOON.replace(tzinfo=UTC), "", "007", "x" * 1000, time(1), timedelta(-1), ID]
    sketch = TableSketch("k")
    sketch.update_many({"k": key} for key in reversed(keys))
    found = sketch.differences().only_left
    assert [(type(key), key) for key in found] == [(type(key), key) for key in keys]


def test_nanoseconds_in_a_key_are_not_lost():
    sketch = TableSketch("k")
    sketch.update_many(pa.table({"k": pa.array([-1], pa.timestamp("ns", "UTC"))}))
    assert sketch.differences().only_left == ["1969-12-31T23:59:59.999999999+00:00"]


@pytest.mark.parametrize("value", [object(), {1}, 1j, np.complex64(1), "\ud800", time(tzinfo=UTC)])
def test_a_value_with_no_form_is_an_error_that_names_the_column(value):
    with pytest.raises(InvalidUpdateError, match=r"column 'v'.*ignore"):
        TableSketch("k").update({"k": 1, "v": [value]})
