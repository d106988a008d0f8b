"""Every form of a group's key keeps the same keys together and the same keys apart."""

import io
import ipaddress
import math
import uuid
from datetime import UTC, date, datetime, time, timedelta
from decimal import Decimal
from typing import NamedTuple
from zoneinfo import ZoneInfo

import apache_beam as beam
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from beam_sketches import InvalidUpdateError
from beam_sketches.core import group_keys as keys

seeded = settings(derandomize=True, max_examples=60, deadline=None, database=None)
ONE_AM = datetime(2024, 11, 3, 1, tzinfo=ZoneInfo("America/New_York"))

TYPES = [
    (int, st.integers(-(2**63), 2**63 - 1)),
    (float, st.floats(allow_nan=False)),
    (bool, st.booleans()),
    (str, st.text() | st.sampled_from(["None", "@null", "a,b"])),
    (bytes, st.binary()),
    (Decimal, st.decimals(-(10**12), 10**12, places=4)),
    (date, st.dates()),
    (time, st.times()),
    (datetime, st.datetimes()),
    (datetime, st.datetimes(timezones=st.just(UTC))),
    (uuid.UUID, st.uuids()),
    (ipaddress.ip_address, st.ip_addresses()),
]
COLUMNS = st.sampled_from(TYPES).flatmap(
    lambda x: st.tuples(st.just(x[0]), st.lists(x[1] | st.none(), min_size=1, max_size=4))
)


class Place(NamedTuple):
    number: int


@seeded
@given(COLUMNS)
def test_every_form_gives_the_key_back(drawn):
    kind, values = drawn
    for value in values:
        key = value, "x"
        assert keys.restored(keys.canonical(key)) == key
        assert keys.restored(keys.portable(key)) == key
        assert keys.from_bytes(keys.to_bytes(key)) == key
        assert keys.to_bytes(keys.canonical(key)) == keys.to_bytes(key)
        assert keys.text_reader((kind, str))(keys.to_text(key)) == key
    field, column = keys.to_arrow("k", values)
    file = io.BytesIO()
    pq.write_table(pa.table([column], pa.schema([field])), file)
    table = pq.read_table(file)
    back = keys.from_arrow(table.schema[0], table[0])
    assert (back, list(map(type, back))) == (values, list(map(type, values)))


def test_canonical_forms_and_bytes_agree_on_what_is_one_group():
    groups = [
        [1, np.int8(1)],
        [1.0, np.float32(1)],
        [True, np.True_],
        [Decimal("1.0"), Decimal(1)],
        [0.0, -0.0],
        [math.nan, -math.nan, np.float32("nan")],
        [None],
        [ONE_AM, datetime(2024, 11, 3, 5, tzinfo=UTC)],
        [ONE_AM.replace(fold=1)],
        [(1,)],
        [(True,)],
        [Place(1)],
        [[1], [np.int64(1)]],
        [{"a": 1, "b": 2}, {"b": 2, "a": 1}],
        [beam.Row(a=1)],
        [timedelta(1), np.timedelta64(24, "h")],
    ]
    for spell in (keys.canonical, keys.to_bytes):
        spelled = [set(map(spell, group)) for group in groups]
        assert [len(forms) for forms in spelled] == [1] * len(groups)
        assert len(set().union(*spelled)) == len(groups)
    for key in ([1], beam.Row(a=date.min), Place(1), True, 2.0, {"a": [1]}):
        back = keys.from_bytes(keys.to_bytes(key))
        assert (back, type(back)) == (key, type(key))


def test_a_group_from_a_field_follows_sql():
    assert {keys.of_field(x) for x in (None, math.nan, Decimal("NaN"))} == {None}
    assert keys.to_bytes(keys.of_field((2.0, [3.0]))) == keys.to_bytes((2, [3]))
    assert keys.of_field(True) != keys.of_field(1)


@pytest.mark.parametrize(
    "key", [datetime.fromisoformat("0001-01-01T00:00+01:00"), Decimal("1e100000000"), {1}]
)
def test_what_cannot_be_a_group_is_refused(key):
    with pytest.raises(InvalidUpdateError, match="group"):
        keys.canonical(key)


@pytest.mark.parametrize(
    "values", [[1, "a"], [1, True], [date.min, datetime.min], [(1, 2)], [2**70]]
)
def test_a_column_has_one_type(values):
    with pytest.raises(InvalidUpdateError, match="field 'k'"):
        keys.to_arrow("k", values)
