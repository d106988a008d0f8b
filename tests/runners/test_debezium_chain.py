"""PostgreSQL under load, Debezium with its default converters, Kafka and Flink, against SQL."""

import contextlib
import math
from collections import Counter

import apache_beam as beam
import pytest
from apache_beam.options.pipeline_options import PipelineOptions

from beam_sketches import QuantileSketch, SparseSketch
from beam_sketches.transforms import FromDebezium, RunningSketch
from pipelines import kafka_source
from tests.runners.debezium import Postgres, Tap, connector, kill_with_a_saved_offset
from tests.transforms.harness import Record, recorded, sketch_of

pytestmark = pytest.mark.flink

EPSILON, QUANTILES = 0.01, [0.1, 0.5, 0.9, 0.99]
ORDERS, PRICES = SparseSketch(2000, key_type=(int, int)), QuantileSketch(EPSILON)

# The replica identity is the default, so updates have no old row and long notes are not sent again.
SCHEMA = """
CREATE TABLE orders (id int PRIMARY KEY, price numeric(10, 2) NOT NULL, status text, note text);
ALTER TABLE orders ALTER note SET STORAGE EXTERNAL;
CREATE TABLE refunds (id serial PRIMARY KEY, price numeric(10, 2));
CREATE TABLE signal (id text PRIMARY KEY, type text, data text);
INSERT INTO orders
SELECT n, 500 * random(), 'open', repeat('x', CASE WHEN n % 10 = 0 THEN 3000 + n ELSE 5 END)
FROM generate_series(1, 400) n;
"""
# Each transaction stays open for a while, so that some are open when the snapshot starts.
LOAD = r"""
\set id random(1, 600)
\set kind random(1, 20)
BEGIN;
\if :kind <= 5
INSERT INTO orders VALUES (:id, 500 * random(), 'open', 'new') ON CONFLICT DO NOTHING;
\elif :kind <= 12
UPDATE orders SET price = price + 20 * random() - 10 WHERE id = :id;
\elif :kind <= 16
UPDATE orders SET status = CASE status WHEN 'open' THEN 'paid' ELSE 'open' END WHERE id = :id;
\elif :kind <= 18
DELETE FROM orders WHERE id = :id;
\elif :kind = 19
UPDATE orders SET id = txid_current() + 1000 WHERE id = :id AND length(note) < 10;
\else
INSERT INTO refunds (price) VALUES (1e6);
\endif
\sleep 40 ms
COMMIT;
"""
RESNAPSHOT = """
INSERT INTO signal VALUES ('1', 'execute-snapshot', '{"data-collections": ["public.orders"]}');
"""
SETTINGS = {"heartbeat.interval.ms": 1000, "signal.data.collection": "public.signal"}


def submit(flink, kafka, topic, folder):
    pipeline = beam.Pipeline(options=PipelineOptions(flink.flags(checkpoint_millis=2000)))
    records = kafka_source.read(
        pipeline, kafka.servers, topic, flink.expansion_service, append_time=True
    )
    updates = records | FromDebezium(
        key="id",
        table="orders",
        value=("id", "price", "note"),
        where=lambda order: order["status"] == "open",
    )
    outputs = {
        "orders": (ORDERS, lambda order, weight: ((order[0], len(order[2])), weight)),
        "prices": (PRICES, lambda order, weight: (order[1], weight)),
    }
    for name, (template, pick) in outputs.items():
        (folder / name).mkdir()
        _ = (
            updates
            | f"Pick {name}" >> beam.MapTuple(pick)
            | f"Sketch {name}" >> RunningSketch.Globally(template, every=2, weighted=True)
            | f"Record {name}" >> beam.ParDo(Record(str(folder / name)))
        )
    return flink.submit(pipeline)


def newest(folder):
    return max(recorded(folder), key=lambda output: output.time, default=None)


def repeats(changes):
    seen = Counter((x["source"]["lsn"], x["op"]) for x in changes if x["op"] != "r")
    return seen.total() - len(seen)


def test_open_orders_agree_with_sql_after_the_connector_is_killed(flink, kafka, tmp_path):
    topic = kafka.create_topic(partitions=2, append_time=True)
    job = submit(flink, kafka, topic, tmp_path)
    with contextlib.ExitStack() as stack:
        database = stack.enter_context(Postgres.started(tmp_path))
        tap = stack.enter_context(contextlib.closing(Tap(kafka, topic, 2)))
        database.run(SCHEMA)
        (tmp_path / "load.sql").write_text(LOAD)
        load = database.load(tmp_path / "load.sql", per_second=40)
        stack.callback(load.kill)

        def start(flush_millis):
            started = connector(
                tmp_path, database, kafka, topic, flush_millis=flush_millis, **SETTINGS
            )
            stack.callback(started.kill)
            return started

        def wait(condition, what, loaded=True):
            def check():
                debezium.check()
                if loaded:
                    load.check()
                return condition(tap.changes("orders"))

            return job.wait_for(check, what)

        def crash():
            kill_with_a_saved_offset(debezium, tmp_path)
            in_use = "SELECT active FROM pg_replication_slots"
            job.wait_for(lambda: database.run(in_use) == "f", "the slot to be free")

        # The first run saves its place. The second never does, so the third repeats all of it.
        debezium = start(flush_millis=500)
        wait(lambda changes: sum(x["op"] != "r" for x in changes) > 100, "the snapshot and changes")
        crash()
        sent = len(tap.changes("orders"))
        debezium = start(flush_millis=3_600_000)
        wait(lambda changes: len(changes) > sent + 300, "changes after a restart")
        crash()
        debezium = start(flush_millis=500)
        wait(lambda changes: repeats(changes) > 200, "records to be repeated")
        database.run(RESNAPSHOT)
        wait(
            lambda changes: any(x["source"]["snapshot"] == "incremental" for x in changes),
            "an incremental snapshot",
        )
        load.kill()
        clients = "SELECT count(*) FROM pg_stat_activity WHERE application_name = 'pgbench'"
        job.wait_for(lambda: database.run(clients) == "0", "the load to end")
        database.run("INSERT INTO orders VALUES (0, 0.01, 'open', 'last')")
        wait(
            lambda changes: any((x["after"] or {}).get("id") == 0 for x in changes),
            "the end",
            loaded=False,
        )

        is_open = "FROM orders WHERE status = 'open'"
        rows = database.rows(f"SELECT id, price, length(note) {is_open} ORDER BY price")
        assert any(
            "unavailable" in (x["after"] or {}).get("note", "") for x in tap.changes("orders")
        )
        assert tap.changes("refunds")
        debezium.kill()

    [end] = kafka.produce(topic, [b"null"])  # dated after all that the connector sent
    for name in ("orders", "prices"):
        job.wait_for(lambda name=name: (x := newest(tmp_path / name)) and x.time > end, name)
    orders, prices = (newest(tmp_path / name).value for name in ("orders", "prices"))
    assert orders.recover() == {(row["id"], row["length"]): 1 for row in rows}
    exact = [float(row["price"]) for row in rows]
    assert prices.to_bytes() == sketch_of(PRICES, exact).to_bytes()
    for q, price in zip(QUANTILES, prices.quantiles(QUANTILES), strict=True):
        low, high = (exact[math.ceil(x * len(exact)) - 1] for x in (q - EPSILON, q + EPSILON))
        assert low <= price <= high
