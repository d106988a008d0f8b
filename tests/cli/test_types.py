"""Every type of key and value, from a file to a query and a report."""

import json
from collections import Counter
from datetime import UTC, date, datetime, timedelta
from decimal import Decimal
from ipaddress import ip_address

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from beam_sketches import HeavyHitterSketch, QuantileSketch, SparseSketch, from_bytes
from beam_sketches.cli import main
from beam_sketches.tables.durations import microseconds

NOON = datetime(2024, 2, 29, 12, 0, 0, 500)
V4, V6 = ip_address("10.0.0.1"), ip_address("2001:db8::1")

# The type, two spellings of one key and one of a greater, those two keys, and their JSON.
KEYS = [
    ("bool", ["no", "FALSE", "1"], [False, True], [False, True]),
    ("float", ["-0.0", "0", "1e-1"], [0.0, 0.1], [0.0, 0.1]),
    ("decimal", ["1e-9", "0.0000000010", "1.10"], [Decimal("1E-9"), Decimal("1.1")], None),
    ("decimal", ["0", "-0.00", "1" * 38], [Decimal(0), Decimal("1" * 38)], None),
    ("date", ["2024-02-29", "29 Feb 2024", "2024-03-01"], [NOON.date(), date(2024, 3, 1)], None),
    (
        "datetime",
        ["2024-02-29T13:00:00.0005+01:00", "2024-02-29 12:00:00.000500000Z", "2025-01-01 00:00Z"],
        [NOON.replace(tzinfo=UTC), datetime(2025, 1, 1, tzinfo=UTC)],
        ["2024-02-29T12:00:00.000500+00:00", "2025-01-01T00:00:00+00:00"],
    ),
    ("ip", ["10.0.0.1", " 10.0.0.1", "2001:DB8::1"], [V4, V6], None),
    ("ipv4", ["10.0.0.1", "10.0.0.1", "10.0.0.2"], [V4, V4 + 1], None),
    ("ipv6", ["2001:db8::1", "2001:db8:0::01", "2001:db8::2"], [V6, V6 + 1], None),
]


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def csv_of(cells):
    with open("in.csv", "w") as file:
        file.writelines(f"{cell},1\n" for cell in ["x", *cells])
    return "in.csv"


def parquet_of(column):
    pq.write_table(pa.table({"x": column}), "in.parquet")
    return "in.parquet"


def build(kind, path, *flags):
    return main(["build", kind, path, "--column", "x", "-o", "out.sketch", *flags])


def built(*arguments):
    assert build(*arguments) == 0
    with open("out.sketch", "rb") as file:
        return from_bytes(file.read())


def printed(capsys, *flags):
    capsys.readouterr()
    assert main(["query", "out.sketch", *flags]) == 0
    return capsys.readouterr().out


def reported():
    assert main(["report", "out.sketch", "-o", "out.html"]) == 0
    with open("out.html", encoding="utf-8") as file:
        return file.read()


def store(sketch, items, weights=None):
    sketch.update_many(items, weights)
    with open("out.sketch", "wb") as file:
        file.write(sketch.to_bytes())


@pytest.mark.parametrize(
    ("name", "cells", "keys", "shown"),
    [pytest.param(*x, marks=() if x[0] == "ip" else pytest.mark.slow, id=x[0]) for x in KEYS],
)
def test_keys_are_built_queried_and_reported(capsys, name, cells, keys, shown):
    first, second = keys
    stored = [str(x) if name.startswith("ip") else x for x in (first, first, second, None)]
    for path in csv_of([*cells, ""]), parquet_of(stored):
        assert built("keys", path, "--type", name).recover() == {first: 2, second: 1}
        sketch = built("keys", path, "--type", name, "--keep-nulls")
        assert sketch.recover() == {first: 2, second: 1, None: 1}
    shown = shown or [format(x, "f") if name == "decimal" else str(x) for x in keys]
    answer = json.loads(printed(capsys, "--json"))["keys"]
    assert answer == [
        {"key": x, "weight": n} for x, n in zip([None, *shown], [1, 2, 1], strict=True)
    ]
    for view in printed(capsys), reported():
        assert all(str(x) in view for x in [None, *shown])


@pytest.mark.parametrize(
    ("name", "cell"),
    [
        ("bool", "2"),
        ("decimal", "1e38"),
        ("decimal", "1.5e-38"),
        ("decimal", "1e99999999999999999999"),
        ("date", "2024-02-29 12:00"),
        ("datetime", "2024-02-29 12:00:00.0000001"),
        ("ipv4", "::1"),
        ("ip", "10.0.0.1:80"),
    ],
)
def test_a_cell_that_would_be_cut_is_named(capsys, name, cell):
    assert build("heavy", csv_of([cell]), "--type", name, "--keep-nulls") == 2
    assert f"line 2, column 'x': {cell!r} is not" in capsys.readouterr().err


def test_keys_are_still_inferred_as_text():
    assert built("keys", parquet_of([NOON.date()])).recover() == {"2024-02-29": 1}


@pytest.mark.parametrize("kind", ["quantiles", pytest.param("relative", marks=pytest.mark.slow)])
def test_durations_are_inferred_queried_and_reported(capsys, kind):
    waits = [timedelta(microseconds=x) for x in (96, 2**20, 2**32)]
    sketch = built(kind, csv_of(["96us", "PT1.048576S", "1:11:34.967296"]))
    assert sketch == built(kind, parquet_of(waits))
    assert sketch.quantiles([0.2, 0.5, 0.9]) == waits
    answer = json.loads(printed(capsys, "--quantile", "0.5", "--json"))
    assert answer["quantiles"] == [{"q": 0.5, "value": "PT1.048576S"}]
    for view in printed(capsys), reported():
        assert all(x in view for x in ("96 us", "1.04858 s", "1.19305 h"))


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("1h30m", timedelta(minutes=90)),
        ("-1.5 days", timedelta(days=-1.5)),
        ("2 min 5 s", timedelta(seconds=125)),
        ("1999ns", timedelta(microseconds=1)),
        ("P1W2DT3H4M5.5S", timedelta(days=9, hours=3, minutes=4, seconds=5.5)),
        ("-PT0.25S", timedelta(seconds=-0.25)),
        (str(timedelta(seconds=-1)), timedelta(seconds=-1)),
        ("-1 days +23:59:59", timedelta(seconds=-1)),
        ("-00:00:01", timedelta(seconds=-1)),
        ("100:00:00", timedelta(hours=100)),
        *((x, None) for x in ("15", "1:30", "P1M", "P", "3 months", "1e3s", "999999999 weeks")),
    ],
)
def test_the_spellings_of_a_duration(text, expected):
    micros = microseconds(text)
    assert (micros and timedelta(microseconds=micros)) == expected


def test_keys_that_python_cannot_order_are_listed(capsys):
    keys = [(None, None), ("None", NOON), ("None", NOON.replace(tzinfo=UTC)), ("a", None)]
    store(SparseSketch(key_type=(str | None, datetime | None)), keys[::-1])
    found = [record["key"] for record in json.loads(printed(capsys, "--json"))["keys"]]
    assert found == [[a, b and b.isoformat()] for a, b in keys]
    assert "4 active keys" in reported()


def test_keys_that_differ_never_print_alike(capsys):
    keys = [None, "None", "'None'", "\x1b", "\\x1b", "", "''"]
    store(SparseSketch(key_type=str | None), keys)
    assert len(set(printed(capsys).splitlines())) == 1 + len(keys)


def test_top_looks_below_the_threshold(capsys):
    weights = Counter(a=900, b=50, c=30, d=20)
    store(HeavyHitterSketch(0.1, key_type=str), weights.keys(), weights.values())
    found = json.loads(printed(capsys, "--top", "3", "--json"))["heavy_hitters"]
    assert [(x["key"], x["estimate"]) for x in found] == weights.most_common(3)
    assert [line.split()[0] for line in printed(capsys, "--top", "2").splitlines()[1:]] == [
        "a",
        "b",
    ]
    assert main(["query", "out.sketch", "--top", "0"]) == 2
    assert "at least 1" in capsys.readouterr().err
    store(QuantileSketch(), [1.0])
    assert main(["query", "out.sketch", "--top", "3"]) == 2
    assert "needs a heavy sketch" in capsys.readouterr().err
