"""Keys beyond integers and strings: equal values are one key, from any container."""

import decimal
import math
import random
import typing
from collections import Counter
from datetime import UTC, date, datetime, timedelta, timezone
from decimal import Decimal
from ipaddress import (
    IPv4Address,
    IPv4Interface,
    IPv6Address,
    ip_address,
    ip_network,
)

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

from beam_sketches import (
    DistinctSketch,
    HeavyChangeSketch,
    HeavyHitterSketch,
    InvalidParameterError,
    InvalidUpdateError,
    SparseSketch,
    from_bytes,
)
from beam_sketches.core.codecs.key_types import key_codec

NOON = datetime(2024, 2, 29, 12, 0, 1, 500)
INDIA = timezone(timedelta(hours=5, minutes=30))
IP = IPv4Address | IPv6Address
V4 = [ip_address(x) for x in ("0.0.0.0", "10.0.0.1", "255.255.255.255")]
V6 = [ip_address(x) for x in ("::", "::ffff:10.0.0.1", "2001:db8::1", "a00:1::")]
DECIMALS = [Decimal(x) for x in ("0", "-0.5", "100", "1.1", "10.01", "1" * 30 + ".25")]

KEYS = [
    (bool, [True, False]),
    (float, [0.0, -1.5, 0.1, 5e-324, math.inf, -math.inf]),
    (np.float32, [np.float32(0.1), np.float32(-3)]),
    (Decimal, DECIMALS),
    (Decimal, [Decimal("1E-9"), Decimal("0E-9"), Decimal("2")]),
    (date, [date.min, date.max, date(1969, 12, 31), date(2024, 2, 29), date(1900, 3, 1)]),
    (datetime, [datetime.min, datetime.max, NOON, datetime(1969, 12, 31, 23, 59, 59, 999_999)]),
    (datetime, [NOON.replace(tzinfo=UTC), datetime(1970, 1, 1, tzinfo=UTC)]),
    (IPv4Address, V4),
    (IPv6Address, V6),
    (IP, V4 + V6),
    (int, [0, 1, -(2**53) + 1]),
    (str, ["", "\0", "\1", "x" * 64]),
]
every_type = pytest.mark.parametrize(("key_type", "keys"), KEYS)


def recovered(key_type, column):
    sketch = SparseSketch(20, key_type=key_type)
    sketch.update_many(column)
    return from_bytes(sketch.to_bytes()).recover()


def as_stored(keys):
    """Arrow and Polars have no type for an address."""
    return [str(x) if isinstance(x, IP) else x for x in keys]


def columns(keys):
    column = pa.array(as_stored(keys))
    yield from (keys, iter(keys), pd.Series(keys), np.array(keys, dtype=object))
    yield from (column, column.to_pandas(), pl.from_arrow(column), pl.Series(keys, dtype=pl.Object))
    yield pa.chunked_array([column[:1], column[1:]])
    yield pd.Series(column, dtype=pd.ArrowDtype(column.type))
    yield column.dictionary_encode()


@every_type
def test_keys_come_back_from_every_container(key_type, keys):
    for column in columns(keys):
        found = recovered(key_type, column)
        assert found == Counter(keys), type(column)
        assert set(map(type, found)) == set(map(type, keys))


@every_type
def test_none_is_a_key_only_where_the_type_allows_it(key_type, keys):
    holed = [*keys[:2], None, *keys[2:], None]
    for column, again in zip(columns(holed), columns(holed), strict=True):
        assert recovered(key_type | None, column) == Counter(holed), type(column)
        with pytest.raises(InvalidUpdateError, match=r"position 2.*missing"):
            recovered(key_type, again)
    for column in ([None], pa.array([None]), pl.Series([None]), [math.nan], [pd.NA], [pd.NaT]):
        assert recovered(key_type | None, column) == {None: 1}


@every_type
def test_every_type_is_a_field_in_any_place(key_type, keys):
    keys = [x for x in keys if x != "x" * 64 and x != DECIMALS[-1]]
    rows = [(a, b, c) for a in (None, keys[0]) for b in keys[1:3] for c in (None, keys[-1])]
    data = {name: as_stored(x) for name, x in zip("abc", zip(*rows, strict=True), strict=True)}
    table = pa.table(data)
    for batch in (rows, table, table.to_pandas(), pl.from_arrow(table)):
        assert recovered((key_type | None, key_type, key_type | None), batch) == Counter(rows)


@every_type
def test_every_sketch_of_keys_takes_them_one_at_a_time(key_type, keys):
    expected = {key: 10 + i for i, key in enumerate([*keys, None])}
    kinds = HeavyHitterSketch, HeavyChangeSketch, DistinctSketch
    heavy, changes, distinct = sketches = [make(key_type=key_type | None) for make in kinds]
    for sketch in sketches:
        for key, weight in expected.items():
            sketch.update(key, weight)
    assert {x.key: x.estimate for x in heavy.heavy_hitters()} == expected
    assert dict(changes.heavy_changes()) == expected
    assert distinct.estimate() == len(expected)
    assert {key: heavy.estimate(key) for key in expected} == expected


@pytest.mark.parametrize(
    ("key_type", "spellings"),
    [
        (float, [0.0, -0.0, 0, np.float32(-0.0), Decimal(0)]),
        (float, [2.0**60, 2**60, np.int64(2**60)]),
        (Decimal, [Decimal("1.1"), Decimal("1.10"), Decimal("11E-1")]),
        (Decimal, [Decimal(100), Decimal("1E+2"), Decimal("100.00"), 100, np.int8(100)]),
        (Decimal, [Decimal(0), Decimal("-0.00"), Decimal("0E+99999")]),
        (bool, [True, np.True_]),
        (date, [date(2024, 2, 29), np.datetime64("2024-02-29"), pd.Timestamp("2024-02-29")]),
        (datetime, [NOON, np.datetime64(NOON, "ns"), pd.Timestamp(NOON)]),
        (datetime, [NOON.replace(tzinfo=UTC), NOON.replace(tzinfo=UTC).astimezone(INDIA)]),
        (IP, [V6[2], "2001:DB8:0:0::0001"]),
        (Decimal | None, [None, Decimal("NaN"), Decimal("sNaN"), math.nan]),
        (int | None, [5, 5.0]),
        ((Decimal, float), [(Decimal("1.1"), 0.0), [Decimal("1.10"), -0.0]]),
    ],
)
def test_equal_values_are_one_key(key_type, spellings):
    assert recovered(key_type, spellings) == {spellings[0]: len(spellings)}
    for spelling in spellings:
        assert recovered(key_type, [spelling]) == {spellings[0]: 1}


def test_the_calendar_is_right_on_every_day_of_its_cycle():
    days = np.datetime64("1600-01-01") + np.arange(146_097 + 366)
    expected = b"".join(x.year.to_bytes(2) + bytes([x.month, x.day]) for x in days.tolist())
    assert key_codec(date, 4).encode(days).data.tobytes() == expected


def test_a_time_with_a_zone_is_not_the_time_without():
    times = [NOON, NOON.replace(tzinfo=UTC)]
    assert recovered(datetime, times) == Counter(times)


def test_the_decimal_context_does_not_matter():
    with decimal.localcontext(prec=3):
        assert recovered(Decimal, DECIMALS) == Counter(DECIMALS)


def test_a_whole_tuple_may_be_none():
    column = pa.array([{"a": 1, "b": "x"}, None, {"a": None, "b": None}])
    key_type = tuple[int | None, str | None] | None
    for batch in (column, [(1, "x"), None, (None, None)]):
        assert recovered(key_type, batch) == {(1, "x"): 1, None: 1, (None, None): 1}


@pytest.mark.parametrize(
    ("key_type", "key", "advice"),
    [
        (bool, 1, "not bool"),
        (float, 2**53 + 1, "no float equals"),
        (float, 10**400, "no float equals"),
        (float, True, "not float"),
        (np.float32, 0.1, "no float32 equals"),
        (np.float16, 1e9, "no float16 equals"),
        (Decimal, 1.1, "not Decimal"),
        (Decimal, b"1", "not Decimal"),
        (Decimal, Decimal("1E+64"), "raise max_key_bytes"),
        (Decimal, Decimal("1E+999999999"), "hash"),
        (date, NOON, "time of day"),
        (date, np.datetime64(NOON), "time of day"),
        (date, datetime(2024, 1, 1, tzinfo=UTC), "zone"),
        (date, "2024-01-01", "key_type"),
        (datetime, np.datetime64(1, "ns"), "finer than a microsecond"),
        (datetime, pd.Timestamp(1), "finer than a microsecond"),
        (datetime, np.datetime64("12000-01-01"), "years 1 to 9999"),
        (IPv4Address, V6[0], "both versions"),
        (IPv6Address, "10.0.0.1", "both versions"),
        (IP, "10.0.0.1:80", "no port"),
        (IP, "10.1", "not an IP address"),
        (IP, IPv4Interface("10.0.0.1/8"), "mask"),
        (IP, ip_address("fe80::1%eth0"), "zone"),
        (IP, 5, "has type int"),
        (int | None, 1.5, "not int"),
        (int | None, 2.0**53, "not int"),
        (str | None, "x" * 65, "raise max_key_bytes"),
        ((str, str | None, int | None), ("x" * 33, "y" * 32, None), "raise max_key_bytes"),
        ((str | None, Decimal), ("x" * 62, Decimal("1.5")), "raise max_key_bytes"),
    ],
)
def test_nothing_is_rounded_or_cut(key_type, key, advice):
    with pytest.raises(InvalidUpdateError, match=advice):
        SparseSketch(key_type=key_type).update(key)
    for column in ([key], pd.Series([key], dtype=object if key == 10**400 else None)):
        with pytest.raises(InvalidUpdateError, match=f"position 0.*{advice}"):
            recovered(key_type, column)


@pytest.mark.parametrize(
    ("key_type", "name"),
    [
        (typing.Optional[int], "int|None"),  # noqa: UP045
        (" None | Decimal", "decimal|None"),
        (None | IP, "ip|None"),
        ("IPv4Address", "ipv4"),
        ("(date, str | None) | None", "(date,str|None)|None"),
        (np.dtype(bool), "bool"),
    ],
)
def test_types_have_one_name(key_type, name):
    assert SparseSketch(key_type=key_type).parameters["key_type"] == name
    assert SparseSketch(key_type=name) == SparseSketch(key_type=key_type)


@pytest.mark.parametrize("key_type", [None, type(None), int | str, "None|None", "(int)|(int)"])
def test_other_unions_are_refused(key_type):
    with pytest.raises(InvalidParameterError, match="key_type"):
        SparseSketch(key_type=key_type)


@every_type
def test_only_a_keys_own_bytes_decode_to_it(key_type, keys):
    """So damaged counters cannot name one key twice."""
    rng = random.Random(0)
    codec = key_codec(key_type | None, 64)
    for data in codec.encode([*keys, None]).strings() * 20:
        changed = bytearray(data + rng.choice([b"", b"", b"0", b"\0"]))
        changed[rng.randrange(len(data))] = rng.choice([0, 1, 2, 6, 45, 46, 48, 127, 128, 255])
        codec.decode_prefix(bytes(changed[: rng.randint(1, len(data))]))
        if codec.is_key(bytes(changed)):
            assert codec.encode([codec.decode_one(bytes(changed))]).strings() == [changed]


def prefixes(key_type, keys):
    sketch = HeavyHitterSketch(0.3, key_type=key_type)
    sketch.update_many(keys)
    return {x.prefix: x.bits for x in sketch.heavy_prefixes()}


@pytest.mark.parametrize("key_type", [IPv4Address, IP, IP | None])
def test_the_heavy_prefixes_of_addresses_are_networks(key_type):
    keys = [f"10.7.{i}.1" for i in range(200)] + [f"{i}.0.0.1" for i in range(20, 220)]
    assert prefixes(key_type, keys) == {ip_network("10.0.0.0/8"): 8, ip_network("10.7.0.0/16"): 16}


def test_networks_of_both_versions_are_found_together():
    keys = [f"10.{i}.0.1" for i in range(200)] + [f"2001:{i:02x}00::1" for i in range(200)]
    assert set(prefixes(IP, keys)) == set(map(ip_network, ["10.0.0.0/8", "2000::/8", "2001::/16"]))


def test_the_heavy_prefixes_of_times_are_years_months_and_days():
    hours = [datetime(2024, 5, 17, hour) for hour in range(24)]
    starts = {datetime(2024, 1, 1): 16, datetime(2024, 5, 1): 24, datetime(2024, 5, 17): 32}
    assert prefixes(datetime, hours) == starts
    days = [date(2024, 5, day) for day in range(1, 32)]
    assert prefixes(date, days) == {date(2024, 1, 1): 16, date(2024, 5, 1): 24}


def test_none_can_lead_a_heavy_prefix():
    assert set(prefixes((str | None, bool), [(None, True), (None, False)] * 5)) == {
        (None,),
        (None, True),
        (None, False),
    }
