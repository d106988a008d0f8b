"""The recipes of docs/change-sources.md, as the page has them, against a table kept beside them."""

import json
import random
from collections import Counter
from decimal import Decimal

import pytest
from bson import json_util

from beam_sketches import QuantileSketch
from beam_sketches.transforms import FromDebezium
from tests import manual
from tests.transforms.change_streams import captured
from tests.transforms.harness import run, sketch_of

PAGE = manual.ROOT / "docs/change-sources.md"


def history(moves):
    """``(number, old row, new row)`` of each change, and the amounts at the end."""
    rng, table, log = random.Random(4), {}, []
    for number in range(1, 80):
        key = rng.randrange(12)
        old, new = table.pop(key, None), None
        if old is None or rng.random() < 0.8:
            if old and moves and rng.random() < 0.2:
                key = min(set(range(100)) - table.keys() - {key})
            new = table[key] = {"id": key, "amount": rng.choice([None, *range(9)])}
        log.append((number, old, new))
    return log, Counter(x["amount"] for x in table.values() if x["amount"] is not None)


def kind(old, new, names):
    return names[0 if old is None else 2 if new is None else 1]


def changed(old, new):
    return {name: value for name, value in old.items() if new[name] != value}


def debezium_mongodb(number, old, new, metadata=True):
    """Transactions of seven changes, which share a position. With metadata, the clock is off."""

    def document(row):
        kind = ["$numberLong", "$numberDecimal"][number % 2]
        return json.dumps({"amount": None if row["amount"] is None else {kind: str(row["amount"])}})

    key = json.dumps({"id": str((new or old)["id"])}).encode()
    source = {"connector": "mongodb", "ts_ms": number // 21 * 1000, "ord": number % 21 // 7}
    record = {"op": kind(old, new, "cud"), "after": new and document(new), "source": source}
    record["ts_ns"] = -number if metadata else number
    record["transaction"] = {"total_order": number % 7 + 1} if metadata else None
    yield key, json.dumps(record).encode()
    if new is None:
        yield key, None


def debezium_mongodb_without_metadata(number, old, new):
    return debezium_mongodb(number, old, new, metadata=False)


def maxwell(number, old, new):
    record = {"database": "shop", "table": "orders", "ts": 1, "data": new or old}
    if number == 1:
        yield json.dumps(record | {"type": "bootstrap-start", "data": {}})
        yield json.dumps(record | {"type": "bootstrap-insert"})
        return
    record["type"] = kind(old, new, ["insert", "update", "delete"])
    record["position"] = f"master.{999_999 + number // 40}:{number % 40 // 4 * 300}"
    record |= {"commit": True} if number % 4 == 3 else {"xoffset": number % 4}
    yield json.dumps(record | ({"old": changed(old, new)} if old and new else {}))


def canal(number, old, new):
    def texts(row):
        return [{name: None if x is None else str(x) for name, x in row.items()}]

    message = {"database": "shop", "table": "orders", "pkNames": ["id"], "es": 1000, "id": 1}
    if number == 1:
        yield 0, json.dumps(message | {"type": "ALTER", "isDdl": True, "data": None})
        yield 0, json.dumps(message | {"type": "QUERY", "isDdl": False, "data": None})
    message |= {"type": kind(old, new, ["INSERT", "UPDATE", "DELETE"]), "isDdl": False}
    rows = {"data": texts(new or old), "old": texts(changed(old, new)) if old and new else None}
    yield number, json.dumps(message | rows)


def datastream(number, old, new):
    parts = [(kind(old, new, ["INSERT", "UPDATE", "DELETE"]), new or old)]
    if old and new and old["id"] != new["id"]:
        parts = [("UPDATE-DELETE", old), ("UPDATE-INSERT", new)]
    for change, row in parts:
        metadata = {"table": "orders", "change_type": change, "is_deleted": "DELETE" in change}
        order = [1000 * (number // 10), "mysql-bin.000001", 90 * number]
        event = {"read_method": "mysql-cdc-binlog", "sort_keys": order, "payload": row}
        yield json.dumps(event | {"source_metadata": metadata})


SOURCES = [
    ("Debezium for MongoDB", debezium_mongodb),
    ("Debezium for MongoDB", debezium_mongodb_without_metadata),
    ("Maxwell", maxwell),
    ("Canal", canal),
    ("Datastream", datastream),
]


def recipe(heading):
    """The names that the section's code defines."""
    line = [x.lstrip("# ") for x in manual.text_of(PAGE).splitlines()].index(heading)
    names = {}
    exec(next(block for block in manual.blocks(PAGE) if block.line > line).code, names)
    return names


def applied(heading, records):
    repeated = captured.shuffled(records + records[::3])
    return captured.net(run(repeated, recipe(heading)["changes"]))


def amounts_of(rows):
    return Counter(row["amount"] for row in rows if row.get("amount") is not None)


def test_flattened_debezium():
    amounts = [row["amount"] for row in captured.table("orders_flattened")]
    found = applied("Flattened Debezium", captured.records("orders_flattened"))
    assert found == Counter(filter(None, amounts))


def test_flattened_updates_that_were_made_during_the_snapshot():
    rows = [
        x["after"]
        | {"__op": x["op"], "__lsn": x["source"]["lsn"], "__source_ts_ms": x["source"]["ts_ms"]}
        | {"__deleted": "false", "amount": x["after"]["status"]}
        for x in map(json.loads, captured.records("snapshot_under_load"))
    ]
    statuses = Counter(x["status"] for x in captured.table("snapshot_under_load"))
    assert applied("Flattened Debezium", rows) == statuses


@pytest.mark.parametrize("as_text", [True, False], ids=["text", "from the driver"])
def test_mongodb(as_text):
    """The captures as one stream, each in a range of ids of its own."""
    first_load = recipe("MongoDB")["first_load"]
    events = {"mongo_existing": [first_load({"_id": n, "amount": x}) for n, x in [(1, 1), (2, 5)]]}
    sent, documents = [], []
    for name in ("mongodb", "mongo_transaction", "mongo_document_ids", "mongo_decimal128", *events):
        for event in events.get(name, []) + list(map(json_util.loads, captured.records(name))):
            event["documentKey"]["_id"] = {name: event["documentKey"]["_id"]}
            sent.append(json_util.dumps(event) if as_text else event)
        documents += captured.table(name)
    amounts = [x["amount"] for x in documents if "amount" in x]
    exact = Counter(Decimal(x["$numberDecimal"]) if isinstance(x, dict) else x for x in amounts)
    found = applied("MongoDB", sent)
    assert found == exact
    assert sketch_of(QuantileSketch(), list(found)).total_weight == len(exact)


@pytest.mark.parametrize("name", ["delta", "delta_restore", "delta_enabled_later"])
def test_delta(name):
    rows = list(map(json.loads, captured.records(name)))
    if name == "delta_enabled_later":
        first_load = recipe("Delta")["first_load"]
        rows += [first_load({"id": n, "amount": 10 * n}, version=1) for n in (1, 2, 3)]
    assert applied("Delta", rows) == amounts_of(captured.table(name))


@pytest.mark.parametrize(("heading", "write"), SOURCES, ids=[x.__name__ for _, x in SOURCES])
def test_recipe(heading, write):
    log, amounts = history(moves="MongoDB" not in heading)
    assert applied(heading, [x for change in log for x in write(*change)]) == amounts


def test_changes_of_a_mongodb_transaction_keep_their_order():
    one, two = {"id": 1, "amount": 5}, {"id": 2, "amount": 6}
    log = [(0, None, one), (1, one, None), (2, None, two), (3, two, two | {"amount": 7})]
    records = [x for change in log for x in debezium_mongodb(*change)]
    assert applied("Debezium for MongoDB", records) == {7: 1}


def test_from_debezium_points_to_each_recipe():
    row, expected = {"id": 1, "amount": 5}, {}
    for name, write in SOURCES:
        for change in ((2, None, row), (3, row, None)):
            record = next(write(*change))
            record = record[1] if isinstance(record, tuple) else record
            expected[record] = "MongoDB" if "MongoDB" in name else name
    expected |= dict.fromkeys(captured.records("mongodb"), "MongoDB")
    expected |= dict.fromkeys(captured.records("delta"), "Delta")
    expected[captured.records("orders_flattened")[0]] = "Flattened Debezium"
    good, bad = run(list(expected), FromDebezium().with_exception_handling())
    assert (good, len(bad)) == ([], len(expected))
    for record, details in bad:
        assert f'recipe "{expected[record]}" in docs/change-sources.md' in details[1]
        assert expected[record].lower().replace(" ", "-") in manual.anchors(PAGE)
