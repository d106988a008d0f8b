"""Avro in Confluent's framing: a capture from MySQL, and a mock schema registry on loopback."""

import base64
import contextlib
import io
import json
import math
import sys
import threading
import uuid
from datetime import UTC, date, datetime, time
from decimal import Decimal
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import fastavro
import pytest

from beam_sketches import InvalidParameterError
from beam_sketches.transforms import FromDebezium, FromUpserts
from tests.transforms.change_streams import captured
from tests.transforms.harness import run

SCHEMAS = json.loads((captured.FOLDER / "mysql_avro.registry.json").read_text())
MESSAGES = [x and base64.b64decode(x) for x in map(json.loads, captured.records("mysql_avro"))]
COLUMNS = ("id", "amount", "status", "day", "placed", "placed6", "uid")


def in_mysql():
    """``COLUMNS`` of the table at the end, from the server's own text."""
    return {
        (
            row["id"],
            Decimal(row["amount"]),
            row["status"],
            date.fromisoformat(row["day"]),
            datetime.fromisoformat(row["placed"]),
            datetime.fromisoformat(row["placed6"]),
            bytes.fromhex(row["uid"].removeprefix("hex:")),
        ): 1
        for row in captured.table("mysql_avro")
    }


def framed(schema_id, schema, record, named=None):
    body = io.BytesIO()
    fastavro.schemaless_writer(body, fastavro.parse_schema(schema, named), record)
    return b"\0" + schema_id.to_bytes(4) + body.getvalue()


def record_schema(name, **fields):
    fields = [{"name": field, "type": kind} for field, kind in fields.items()]
    return {"type": "record", "name": name, "fields": fields}


class Registry(BaseHTTPRequestHandler):
    """Answers the two requests of Confluent's API that a reader makes."""

    def do_GET(self):
        path = self.path.partition("?")[0]
        self.server.requests.append(path)
        if self.headers["Authorization"] != f"Basic {base64.b64encode(b'user:secret').decode()}":
            status, answer = 401, {"error_code": 401, "message": "Unauthorized"}
        elif path in self.server.answers:
            status, answer = 200, self.server.answers[path]
        else:
            status, answer = 404, {"error_code": 40403, "message": "Schema not found"}
        self.send_response(status)
        self.end_headers()
        self.wfile.write(json.dumps(answer).encode())

    def log_message(self, *arguments):
        pass


@pytest.fixture
def registry(monkeypatch):
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    with ThreadingHTTPServer(("127.0.0.1", 0), Registry) as server:
        server.requests, server.url = [], f"http://127.0.0.1:{server.server_port}"
        server.settings = {"url": server.url, "basic.auth.user.info": "user:secret"}
        server.answers = {
            f"/schemas/ids/{n}": {"schema": json.dumps(schema)} for n, schema in SCHEMAS.items()
        }
        threading.Thread(target=server.serve_forever, args=[0.01]).start()
        with contextlib.ExitStack() as stack:
            stack.callback(server.shutdown)
            yield server


def test_a_capture_through_a_registry(registry):
    changes = FromDebezium(key="id", value=COLUMNS, schema_registry=registry.settings)
    assert captured.net(run(captured.shuffled(2 * MESSAGES), changes)) == in_mysql()
    assert registry.requests == ["/schemas/ids/1"]
    assert "secret" not in repr(changes.display_data())


def test_given_schemas_in_every_mode():
    def changes(**options):
        return FromDebezium(avro_schemas=SCHEMAS, **{"value": COLUMNS, **options})

    results = captured.batch(
        {
            "no key": (MESSAGES, changes(decode=True)),
            "shards": (MESSAGES, changes(key="id").with_shards(2)),
            "batches": ([MESSAGES[:2], MESSAGES[2:]], changes(key="id", input_batched=True)),
            "zoned": (MESSAGES, changes(key="id", value="seen")),
            "not decoded": (MESSAGES, changes(key="id", value=("amount", "day"), decode=False)),
        }
    )
    assert [x.letters for x in results.values()] == [[]] * len(results)
    assert [results[x].net for x in ("no key", "shards", "batches")] == [in_mysql()] * 3
    assert results["zoned"].net == {datetime(2024, 1, 1, 10, tzinfo=UTC): 1}
    assert results["not decoded"].net == {("BJc=", 19723): 1, ("C7g=", 19725): 1}


def connect(kind, name):
    return ["null", {"type": kind, "connect.name": name}]


MONEY = {"type": "bytes", "logicalType": "decimal", "precision": 9, "scale": 2}
ANY_SCALE = record_schema("AnyScale", scale="int", value="bytes") | {
    "connect.name": "io.debezium.data.VariableScaleDecimal"
}
ID = uuid.UUID(int=7)
# For each column: its Avro type, what the writer is given, and what the reader must give.
VALUES = {
    "short": ("float", 1.1, 1.1),
    "infinite": (["null", "double"], -math.inf, -math.inf),
    "null": (connect("int", "io.debezium.time.Date"), None, None),
    "micros": (connect("long", "io.debezium.time.MicroTime"), 1_500_000, time(0, 0, 1, 500_000)),
    "uuid": (connect("string", "io.debezium.data.Uuid"), str(ID), ID),
    "any_scale": (ANY_SCALE, {"scale": 3, "value": b"\xff\x00"}, Decimal("-0.256")),
    "same_type": ("AnyScale", {"scale": 0, "value": b"\x05"}, Decimal(5)),
    "prices": ({"type": "array", "items": ["null", MONEY]}, *2 * [[Decimal("1.50"), None]]),
    "raw": ("bytes", b"\x00\xff", b"\x00\xff"),
    "fixed": (MONEY | {"type": "fixed", "name": "F", "size": 4}, *2 * [Decimal("-2.25")]),
    "day": ({"type": "int", "logicalType": "date"}, *2 * [date(1969, 5, 6)]),
    "instant": (
        {"type": "long", "logicalType": "timestamp-micros"},
        *2 * [datetime(2024, 1, 2, 3, 4, 5, 6, UTC)],
    ),
    "local": (
        {"type": "long", "logicalType": "local-timestamp-millis"},
        *2 * [datetime(2024, 1, 2, 3, 4, 5, 6000)],
    ),
}


def test_both_transforms_decode_each_type():
    columns = {name: kind for name, (kind, _, _) in VALUES.items()}
    columns |= {"id": "int", "nan": "double", "ancient": {"type": "int", "logicalType": "date"}}
    row = {name: x for name, (_, x, _) in VALUES.items()}
    row |= {"id": 1, "nan": math.nan, "ancient": -800_000}  # a date BC, which Python cannot hold
    flat = record_schema("Row", **columns)
    source = record_schema("Source", lsn="long")
    envelope = record_schema(
        "Change", before=["null", flat], after="Row", source=source, op="string"
    )
    change = {"before": None, "after": row, "source": {"lsn": 1}, "op": "c"}
    options = {"key": "id", "avro_schemas": {1: flat, 2: json.dumps(envelope)}}

    def shown(row):
        return repr([row[name] for name in VALUES] + [row["nan"]])

    cases = {}
    for make, message in [
        (FromUpserts, framed(1, flat, row)),
        (FromDebezium, framed(2, envelope, change)),
    ]:
        cases[make.__name__] = [message], make(value=shown, **options)
        cases[f"{make.__name__} BC"] = [message], make(value="ancient", **options)
    expected = repr([x for _, _, x in VALUES.values()] + [math.nan])
    for name, result in captured.batch(cases).items():
        if name.endswith("BC"):
            assert (result.net, ["cannot be decoded" in x for x in result.errors]) == ({}, [True])
        else:
            assert result == ({expected: 1}, [])


def test_references_and_a_schema_that_changes(registry):
    price = record_schema("Price", amount=MONEY)
    old = record_schema("Row", id="int", seq="int", price="Price")
    new = record_schema("Row", note="string", seq="long", id="int", price="Price")
    reference = {"name": "Price", "subject": "price", "version": 3}
    registry.answers["/subjects/price/versions/3"] = {
        "id": 9,
        "schema": json.dumps(price),
    } | reference
    messages, named = [], {}
    fastavro.parse_schema(price, named)
    for schema_id, schema, rows in [(7, old, [(1, 1), (2, 2)]), (8, new, [(1, 3)])]:
        answer = {"schema": json.dumps(schema), "references": [reference]}
        registry.answers[f"/schemas/ids/{schema_id}"] = answer
        for key, n in rows:
            row = {"id": key, "seq": n, "note": "", "price": {"amount": Decimal(n)}}
            messages.append(framed(schema_id, schema, row, dict(named)))
    changes = FromUpserts(
        key="id", version="seq", value="price.amount", schema_registry=registry.settings
    )
    assert captured.net(run(messages, changes)) == {2: 1, 3: 1}


def test_bad_messages_are_dead_letters_and_the_rest_of_their_batch_counts(registry):
    registry.answers["/schemas/ids/5"] = {"schema": "message M {}", "schemaType": "PROTOBUF"}
    first = MESSAGES[0]
    bad = {
        b"\0\0\0": "ends inside its schema id",
        first[:-9]: "does not fit Avro schema 1",
        first + b"\0": "bytes are left over",
        b"\0\0\0\0\4" + first[5:]: "the registry has no schema with the message",
        b"\0\0\0\0\5" + first[5:]: "of the type PROTOBUF",
    }
    options = {"key": "id", "value": COLUMNS, "schema_registry": registry.settings}
    results = captured.batch(
        {
            "single": ([*bad, *MESSAGES], FromDebezium(**options)),
            "batch": ([[*bad, *MESSAGES]], FromDebezium(input_batched=True, **options)),
            "given": ([first], FromDebezium(avro_schemas={2: SCHEMAS["2"]})),
        }
    )
    assert "schema id 1, which avro_schemas lacks" in results.pop("given").errors[0]
    for result in results.values():
        assert result.net == in_mysql()
        assert {x: bad[x] in error for x, error in result.letters} == dict.fromkeys(bad, True)


def test_a_registry_that_refuses_fails_the_job_and_loses_no_record(registry):
    changes = FromDebezium(schema_registry=registry.url).with_exception_handling()
    with pytest.raises(Exception, match=r"did not give schema 1 \(Unauthorized"):
        run(MESSAGES, changes)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"schema_registry": 8081}, "must be a URL"),
        ({"schema_registry": "127.0.0.1:8081"}, "refused by its client"),
        ({"schema_registry": {"url": "http://127.0.0.1", "usr": "x"}}, "usr"),
        ({"avro_schemas": SCHEMAS["1"]}, "from each schema's id"),
        ({"avro_schemas": {1: "{"}}, r"avro_schemas\[1\]"),
        ({"avro_schemas": {1: {"type": "Missing"}}}, "not a valid Avro schema"),
    ],
)
def test_bad_options(options, message):
    for make in (FromDebezium, FromUpserts):
        with pytest.raises(InvalidParameterError, match=message):
            make(key="id", **options)


def test_only_a_registry_needs_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "confluent_kafka.schema_registry", None)
    FromDebezium(avro_schemas=SCHEMAS)
    with pytest.raises(InvalidParameterError, match=r"beam-sketches\[avro\]"):
        FromDebezium(schema_registry="http://127.0.0.1")
