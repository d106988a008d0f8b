"""The YAML transforms, called as a provider calls them."""

import json

import apache_beam as beam

from beam_sketches.transforms import yaml
from tests.transforms.change_streams import captured
from tests.transforms.dataflow import Dataflow
from tests.transforms.harness import run


def rows_of(texts, transform):
    as_rows = beam.Map(lambda text: beam.Row(payload=str(text)))
    return [row._asdict() for row in run(texts, as_rows | transform)]


def test_debezium_with_a_key_and_a_table():
    columns = {"id": "integer", "amount": "number", "placed": "string", "ref": "string"}
    transform = yaml.FromDebezium(record="payload", key="id", table="orders_full", columns=columns)
    texts = 2 * captured.records("orders_defaults") + captured.records("two_tables")
    expected = [{x: row[x] for x in columns} for row in captured.table("orders_defaults")]
    found = sorted(rows_of(texts, transform), key=lambda row: row["id"])
    assert found == [row | {"weight": 1} for row in sorted(expected, key=lambda row: row["id"])]


def test_upserts_as_json_with_paths():
    texts = [json.dumps({"row": {"id": 1, "amount": n}, "seq": n, "gone": "false"}) for n in (2, 1)]
    transform = yaml.FromUpserts(
        record="payload",
        key="row.id",
        version="seq",
        deleted="gone",
        columns={"row.amount": "number"},
    )
    assert rows_of(texts, transform) == [{"amount": 2.0, "weight": 1}]


def on_a_stream(transform):
    as_rows = beam.Map(lambda text: beam.Row(payload=str(text)))
    return Dataflow(lambda texts: texts | as_rows | transform)


def test_shards_batches_and_expiry():
    options = {"record": "payload", "key": "id", "columns": {"amount": "integer"}}
    options |= {"shards": 3, "input_batched": True, "forget_deleted_after": 60}
    job = on_a_stream(yaml.FromDebezium(**options))
    job.send([(1, "\n".join(captured.records("mariadb118_two_updates")))])
    assert sorted(tuple(row) for _, row in job.outputs[0]) == [(11, 1), (21, 1), (99, 1)]

    other = on_a_stream(yaml.FromUpserts(version="seq", expire_after=10, **options))
    other.send([(1, '{"id": 1, "seq": 1, "amount": 4}\n{"id": 1, "seq": 2, "amount": 5}')]).drain()
    assert [(time, *row) for time, row in other.outputs[0]] == [(1, 5, 1), (11, 5, -1)]
    assert all(any("SignIn3Shards" in name for name in x.stages) for x in (job, other))
