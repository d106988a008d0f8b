"""FromDebezium on what the connector really sent, against the table's rows from SQL."""

import json
from collections import Counter
from datetime import UTC, date, datetime, time, timedelta
from decimal import Decimal
from functools import partial
from uuid import UUID

import apache_beam as beam
import pytest

from beam_sketches import NegativeWeightWarning
from beam_sketches.transforms import FromDebezium, Quantiles
from beam_sketches.transforms.change_streams.reader import Reader
from tests.transforms.change_streams.captured import (
    batch,
    in_a_batch_and_on_a_stream,
    labelled,
    records,
    shuffled,
    stream,
    table,
)
from tests.transforms.harness import execute, run

ORDER = ("id", "amount", "status")
COLUMNS = {
    "orders_double": (*ORDER, "note"),
    "orders_string_heartbeats_transactions": ("id", "qty", "status"),
    "bare_key_timestamptz": ("id", "amount"),
    "bare_key_numeric": ("id", "qty", "price"),
    "zeros_and_nulls": ("id", "amount", "active"),
    "drop_column": ("id", "amount"),
}
RIGHT_WITH_A_KEY = [
    *COLUMNS,
    "orders_defaults",
    "orders_identity_default_toast",
    "null_kept",
    "add_column_null",
    "add_column_default",
    "snapshot_under_load",
    "incremental_snapshot",
    "second_snapshot",
]


def picking(columns):
    """A function, so that nulls count."""
    return lambda row: tuple(row[name] for name in columns)


def rows(name, columns):
    return dict(Counter(map(picking(columns), table(name))))


def resent(line):
    """As after a crash: only the connector's own clock differs."""
    record = json.loads(line)
    if record and "op" in (inner := record.get("payload", record)):
        inner["ts_ms"] += 60_000
        inner["ts_us"] += 60_000_000
    return record


def check_against_sql(runner, names, disturbed, **options):
    def value(row):
        return row["capture"], *picking(COLUMNS.get(row["capture"], ORDER))(row)

    lines = [line for name in names for line in disturbed(list(labelled(name)))]
    [result] = runner({"all": (lines, FromDebezium(table=names, value=value, **options))}).values()
    exact = {(x, *row): 1 for x in names for row in rows(x, COLUMNS.get(x, ORDER))}
    assert result == (exact, [])


def test_a_batch_with_a_key_equals_sql_in_any_order_and_under_repeats():
    check_against_sql(
        batch, RIGHT_WITH_A_KEY, lambda x: shuffled([*x, *map(resent, x[::2])]), key="id"
    )


def test_a_stream_with_a_key_equals_sql_under_repeats():
    def crashing(lines):
        return [*lines[:-1], *map(resent, lines[len(lines) // 2 :]), *lines[:3]]

    check_against_sql(partial(stream, step=97), RIGHT_WITH_A_KEY, crashing, key="id")


def test_without_a_key_whole_old_rows_equal_sql():
    names = ["orders_defaults", "orders_double", "snapshot_under_load", "deferred_key_shift"]
    names += ["add_column_null", "add_column_default", "null_kept"]
    check_against_sql(batch, names, shuffled, decode=True)


def test_values_are_what_the_database_holds():
    def as_sql(row):
        times = {x: row[x] and row[x].isoformat() for x in ("placed", "placed_tz", "due")}
        blob, meta = (
            row["blob"] and f"\\x{row['blob'].hex()}",
            row["meta"] and json.loads(row["meta"]),
        )
        return row | times | {"ref": str(row["ref"]), "blob": blob, "meta": meta}

    updates = run(records("orders_defaults"), FromDebezium(key="id"))
    assert {weight for _, weight in updates} == {1}
    assert {type(row["amount"]) for row, _ in updates} == {Decimal, type(None)}
    found = {row["id"]: as_sql(row) for row, _ in updates}
    assert found == {row["id"]: row for row in table("orders_defaults")}


def test_values_at_the_edges():
    lines = records("edge_values")
    good, bad = run(lines, FromDebezium(decode=True).with_exception_handling())
    first, high, low = sorted((row for row, _ in good), key=lambda row: row["id"])
    assert first == {
        "id": 1,
        "price": Decimal("-12345678901234567890123456789012345678.91"),
        "hundreds": 12300,
        "free": Decimal("0.000001"),
        "day": date(1969, 12, 31),
        "at": datetime(1969, 12, 31, 23, 59, 59, 999999),
        "at3": datetime(2024, 2, 29, 12, 0, 0, 123000),
        "zoned": datetime(2024, 1, 1, 10, 0, 0, 500000, UTC),
        "clock": time(13, 14, 15, 16),
        "clock3": time(13, 14, 15, 16000),
        "clockz": time(10, tzinfo=UTC),
        "span": timedelta(1, 2.5),
        "ref": UUID("c4ca4238-a0b9-2382-0dcc-509a6f75849b"),
        "raw": b"\x00\xff",
        "ratio": 0.1,
        "prices": [Decimal("1.5"), None, -2],
    }
    for row, end in ((high, datetime.max), (low, datetime.min)):
        times = row["day"], row["at"], row["at3"], row["zoned"]
        assert times == (end.date(), end, end, end.replace(tzinfo=UTC))
    assert (high["clock"], high["ratio"], str(low["ratio"])) == (timedelta(1), float("inf"), "nan")
    [(element, details)] = bad  # 44 BC, which matters only if it is read
    assert element == lines[3]
    assert "column 'day' cannot be decoded" in details[1]
    assert run(lines[3:], FromDebezium(decode=True, value=lambda row: row["price"])) == [(1, 1)]


def test_base64_is_left_alone_by_default_and_a_quantile_names_both_remedies():
    lines = records("orders_defaults")
    assert run(lines[:1], FromDebezium(value="amount")) == [("BAE=", 1)]
    with pytest.raises(Exception, match=r"decode=True.*decimal\.handling\.mode=double"):
        run(lines, FromDebezium(value="amount") | Quantiles.Globally([0.5], weighted=True))


@in_a_batch_and_on_a_stream
def test_an_unchanged_large_value_is_kept(runner):
    created, updated = records("toasted_types")
    large = picking(["t", "b", "j", "h", "ts", "ints", "refs", "bs"])
    whole = FromDebezium(key="id", value=lambda row: (row["n"], repr(large(row))))
    notes = FromDebezium(key="id", value=("id", "note"))
    results = runner(
        {
            "created": ([created], whole),
            "updated": ([updated, created], whole),
            "alone": ([updated], whole),
            "unread": ([updated], FromDebezium(key="id", value=lambda row: row["n"])),
            "orders": (records("orders_identity_default_toast"), notes),
        }
    )
    [(_, values)] = results["created"].net
    assert results["updated"] == ({(2, values): 1}, [])
    assert results["unread"] == ({2: 1}, [])
    [(element, error)] = results["alone"].letters
    assert (results["alone"].net, element) == ({}, updated)
    assert "REPLICA IDENTITY FULL" in error
    # The value of a row that moved to the key 102 stayed with its old key.
    expected = rows("orders_identity_default_toast", ("id", "note"))
    assert results["orders"].net == {x: 1 for x in expected if x[1] and x[0] != 102}
    [(element, error)] = results["orders"].letters
    assert json.loads(element)["after"]["id"] == 102
    assert "__debezium_unavailable_value" in error


def test_a_column_that_was_added():
    names, columns = ["add_column_null", "add_column_default"], ("id", "region")
    cases = {
        x: (shuffled(records(x)), FromDebezium(key="id", value=picking(columns))) for x in names
    }
    cases["named"] = records(names[1]), FromDebezium(key="id", value=columns)
    cases["misspelt"] = records(names[1]), FromDebezium(key="id", value="regoin")
    results = batch(cases)
    for name in names:
        assert results[name] == (rows(name, columns), [])
    assert results["named"] == results[names[1]]
    assert ["no field 'regoin'" in x for x in results["misspelt"].errors] == [True] * 3

    # A stream has not yet seen what old rows hold, so it must be told.
    told = FromDebezium(key="id", value=lambda row: (row["id"], row.get("region", "eu")))
    results = stream({"told": (records(names[1]), told), "untold": cases["named"]})
    assert results["told"] == (rows(names[1], columns), [])
    assert results["untold"].errors
    assert all("row.get(" in error for error in results["untold"].errors)


@in_a_batch_and_on_a_stream
def test_what_cannot_be_right_names_its_setting(runner):
    keyed, stateless = FromDebezium(key="id", value="amount"), FromDebezium(value="id")
    loud = [
        ("deferred_key_shift", keyed, "DEFERRABLE"),
        ("truncate_sent", keyed, "skipped.operations"),
        ("identity_index", keyed, "REPLICA IDENTITY must include"),
        ("two_tables", keyed, "table="),
        ("second_snapshot", stateless, "two snapshots"),
    ]
    if runner is batch:
        padded = ["bare_key_timestamptz", "bare_key_numeric", "bare_key_defaults"]
        loud += [(name, stateless, "REPLICA IDENTITY FULL") for name in padded]
        loud += [
            ("composite_key", FromDebezium(value="amount"), "REPLICA IDENTITY FULL"),
            ("orders_identity_default_toast", stateless, "REPLICA IDENTITY FULL"),
            ("incremental_snapshot", stateless, "incremental snapshot"),
        ]
    results = runner({name: (records(name), transform) for name, transform, _ in loud})
    for name, transform, setting in loud:
        assert results[name].errors, name
        for error in results[name].errors:
            assert setting in error, name
            assert transform is keyed or "key=" in error, name
            assert "trust_old_rows" not in error


def test_other_keys():
    results = batch(
        {
            "composite_key": (
                records("composite_key"),
                FromDebezium(key=("day", "ref"), value="amount"),
            ),
            "identity_index": (records("identity_index"), FromDebezium(key="code", value="amount")),
            "not unique": (records("second_snapshot"), FromDebezium(key="status", value="amount")),
        }
    )
    for name in ("composite_key", "identity_index"):
        assert results[name] == ({row["amount"]: 1 for row in table(name)}, [])
    assert "all the columns of the primary key" in results["not unique"].errors[0]


def test_an_error_quotes_the_row_and_not_the_schema():
    with pytest.raises(Exception, match="seems to hold only its key") as caught:
        run(records("bare_key_numeric"), FromDebezium(value="qty"))
    assert "(in {'after': None, 'before': {'id': 2, 'price': 'AA==', 'qty': 0}" in str(caught.value)
    assert "struct" not in str(caught.value)
    assert "with_exception_handling" not in str(caught.value)


def test_one_table_of_a_mixed_topic():
    mixed = records("two_tables") + records("orders_string_heartbeats_transactions")
    mixed += records("truncate_sent")
    copied, refunds = ([row["amount"] for row in x] for x in table("two_tables").values())
    results = batch(
        {
            "stateless": (mixed, FromDebezium(table="copied", value="amount")),
            "keyed": (mixed, FromDebezium(table="public.refunds", key="id", value="amount")),
            "both": (mixed, FromDebezium(table=["copied", "refunds"], key="id", value="amount")),
        }
    )
    assert results["stateless"] == (dict.fromkeys(copied, 1), [])
    assert results["keyed"] == (dict.fromkeys(refunds, 1), [])
    assert results["both"] == (dict.fromkeys(copied + refunds, 1), [])
    result = execute(lambda p: p | beam.Create(mixed) | FromDebezium(table="copied"))
    assert (result.counter("changes"), result.counter("skipped_records")) == (4, len(mixed) - 4)


def test_one_name_in_two_schemas_is_two_tables():
    line = records("two_tables")[1]
    with pytest.raises(Exception, match=r"two tables, shop.audit.copied and shop.public.copied"):
        run([line, line.replace('"public"', '"audit"')], FromDebezium(table="copied"))


def test_two_tables_are_noticed_where_no_worker_sees_both(monkeypatch):
    admit = Reader._admit

    def on_a_worker_of_its_own(reader, source):
        reader._chosen.clear()
        return admit(reader, source)

    monkeypatch.setattr(Reader, "_admit", on_a_worker_of_its_own)
    with pytest.raises(Exception, match=r"two tables, shop.public.copied and shop.public.refunds"):
        run(records("two_tables"), FromDebezium(value="amount"))


def test_a_corrupt_stream_raises_the_alarm():
    lines = records("orders_double")
    repeated = [line for line in lines if '"op":"d"' in line][-1]

    def alarms(elements, **options):
        changes = FromDebezium(value="amount", **options)
        median = Quantiles.Globally([0.5], weighted=True)
        return execute(lambda p: p | beam.Create(elements) | changes | median).counter(
            "negative_weights"
        )

    assert alarms(lines) == alarms([*lines, repeated], key="id") == 0
    with pytest.warns(NegativeWeightWarning):
        assert alarms([*lines, repeated]) == 1
