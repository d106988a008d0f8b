"""The recipes of docs/change-sources.md, as the page has them, against a table kept beside them."""

import json
import random
from collections import Counter

import pytest

from beam_sketches.transforms import FromDebezium
from tests import manual
from tests.transforms.change_streams import captured
from tests.transforms.harness import run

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


def debezium_mongodb(number, old, new):
    key = json.dumps({"id": str((new or old)["id"])}).encode()
    source = {"connector": "mongodb", "ts_ms": number // 10 * 1000, "ord": number % 10}
    record = {"op": kind(old, new, "cud"), "after": new and json.dumps(new), "source": source}
    yield key, json.dumps(record).encode()
    if new is None:
        yield key, None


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
    ("MongoDB", debezium_mongodb),
    ("Maxwell", maxwell),
    ("Canal", canal),
    ("Datastream", datastream),
]


def applied(block, records):
    names = {}
    exec(manual.blocks(PAGE)[block].code, names)
    return captured.net(run(captured.shuffled(records + records[::3]), names["changes"]))


def test_flattened_debezium():
    amounts = [row["amount"] for row in captured.table("orders_flattened")]
    assert applied(0, captured.records("orders_flattened")) == Counter(filter(None, amounts))


def test_flattened_updates_that_were_made_during_the_snapshot():
    rows = [
        x["after"]
        | {"__op": x["op"], "__lsn": x["source"]["lsn"], "__source_ts_ms": x["source"]["ts_ms"]}
        | {"__deleted": "false", "amount": x["after"]["status"]}
        for x in map(json.loads, captured.records("snapshot_under_load"))
    ]
    assert applied(0, rows) == Counter(x["status"] for x in captured.table("snapshot_under_load"))


@pytest.mark.parametrize(("name", "block", "read"), [("mongodb", 1, str), ("delta", 6, json.loads)])
def test_recipe_on_a_capture(name, block, read):
    amounts = Counter(row.get("amount") for row in captured.table(name))
    del amounts[None]
    assert applied(block, list(map(read, captured.records(name)))) == amounts


@pytest.mark.parametrize("number", range(len(SOURCES)), ids=[x.__name__ for _, x in SOURCES])
def test_recipe(number):
    name, write = SOURCES[number]
    log, amounts = history(moves=name != "MongoDB")
    assert applied(2 + number, [x for change in log for x in write(*change)]) == amounts


def test_from_debezium_points_to_each_recipe():
    row, expected = {"id": 1, "amount": 5}, {}
    for name, write in SOURCES:
        for change in ((2, None, row), (3, row, None)):
            record = next(write(*change))
            record = record[1] if isinstance(record, tuple) else record
            expected[record] = name
    expected |= dict.fromkeys(captured.records("mongodb"), "MongoDB")
    expected |= dict.fromkeys(captured.records("delta"), "Delta")
    expected[captured.records("orders_flattened")[0]] = "Flattened Debezium"
    good, bad = run(list(expected), FromDebezium().with_exception_handling())
    assert (good, len(bad)) == ([], len(expected))
    for record, details in bad:
        assert f'recipe "{expected[record]}" in docs/change-sources.md' in details[1]
        assert expected[record].lower().replace(" ", "-") in manual.anchors(PAGE)
