"""PostgreSQL and MySQL under load, Debezium with its default converters, Kafka and Flink.

One job follows both, each in shards and with state for each row. The connectors are killed twice
and the task manager once. Then the answers must be SQL's.
"""

import contextlib
import math
from collections import Counter

import apache_beam as beam
import pytest
from apache_beam.options.pipeline_options import PipelineOptions

from beam_sketches import QuantileSketch, SparseSketch
from beam_sketches.transforms import FromDebezium, RunningSketch
from pipelines import audit, kafka_source
from pipelines.cluster.kafka import Message
from tests.runners import debezium, workloads
from tests.runners.databases import MySql, Postgres
from tests.transforms.harness import Record, Run, recorded, sketch_of

pytestmark = pytest.mark.flink

EPSILON, QUANTILES = 0.01, [0.1, 0.5, 0.9, 0.99]
ORDERS, AMOUNTS = SparseSketch(4000, key_type=(int, int, int)), QuantileSketch(EPSILON)


def fingerprint(id, amount, note):
    return id, int(100 * amount), len(note)


def repeats(changes):
    places = ("lsn", "file", "pos", "row")
    seen = Counter((*map(x["source"].get, places), x["op"]) for x in changes if x["op"] != "r")
    return seen.total() - len(seen)


def churned(changes):
    return sum(x["op"] != "r" and (x["after"] or x["before"])["id"] == -4 for x in changes)


class Source:
    """A database, its topic, and what the job makes of them."""

    database = None

    def __init__(self, name, schema, kafka, folder):
        self.name, self.schema, self._kafka, self.folder = name, schema, kafka, folder / name
        self.topic = kafka.create_topic(partitions=2, append_time=True)
        self.tap = debezium.Tap(kafka, self.topic, 2)

    def follow(self, records, **options):
        changes = FromDebezium(
            key="id",
            table="orders",
            value=("id", "amount", "note"),
            where=lambda order: order["status"] == "open",
            **options,
        )
        in_shards = records | f"{self.name} in shards" >> changes.with_shards(4)
        by_row = records | f"{self.name} by row" >> changes
        for output, updates, template, pick in [
            ("shards", in_shards, ORDERS, fingerprint),
            ("rows", by_row, ORDERS, fingerprint),
            ("amounts", in_shards, AMOUNTS, lambda id, amount, note: amount),
        ]:
            (self.folder / output).mkdir(parents=True)
            label = f"{self.name} {output}"
            _ = (
                updates
                | f"Pick {label}" >> beam.MapTuple(lambda x, weight, f=pick: (f(*x), weight))
                | f"Sketch {label}"
                >> RunningSketch.Globally(template, every=2, idle_snapshots=999, weighted=True)
                | f"Record {label}" >> beam.ParDo(Record(str(self.folder / output)))
            )

    def changes(self):
        return self.tap.changes("orders")

    def snapshots(self, job):
        """The job's three sketches, once it has read all that is in the topic."""

        def snapshot(output):
            return next((x for x in recorded(self.folder / output) if x.time > end), None)

        [end] = self._kafka.produce(self.topic, [Message(None)])
        return [
            job.wait_for(lambda output=output: snapshot(output), output).value
            for output in ("shards", "rows", "amounts")
        ]

    def assert_agrees_with_sql(self, job):
        shards, by_row, amounts = self.snapshots(job)
        query = "SELECT id, amount, note FROM orders WHERE status = 'open' ORDER BY amount"
        rows = self.database.rows(query)
        assert shards.recover() == {fingerprint(**row): 1 for row in rows}
        assert by_row.recover() == {fingerprint(**row): 1 for row in rows}
        exact = [float(row["amount"]) for row in rows]
        assert amounts.to_bytes() == sketch_of(AMOUNTS, exact).to_bytes()
        for q, amount in zip(QUANTILES, amounts.quantiles(QUANTILES), strict=True):
            low, high = (exact[math.ceil(x * len(exact)) - 1] for x in (q - EPSILON, q + EPSILON))
            assert low <= amount <= high


class Chain:
    def __init__(self, flink, kafka, folder, stack):
        self.flink, self.kafka, self.folder, self.stack = flink, kafka, folder, stack
        self.postgres = Source("postgres", "public", kafka, folder)
        self.mysql = Source("mysql", "shop", kafka, folder)
        self.sources, self.loads = [self.postgres, self.mysql], []
        self.printed_before = len(flink.workers.output())
        self.job = stack.enter_context(self._submit())

        self.postgres.database = stack.enter_context(Postgres.started(folder))
        self.postgres.database.run(workloads.POSTGRES_SCHEMA)
        self.mysql.database = stack.enter_context(MySql.started(folder))
        self.mysql.database.run(workloads.MYSQL_SCHEMA)
        for source in self.sources:
            stack.callback(source.tap.close)
        self.connectors = {
            x.topic: x.database.connector | {"signal.data.collection": f"{x.schema}.signals"}
            for x in self.sources
        }

    def _submit(self):
        flags = self.flink.flags(checkpoint_millis=2000, retries=1000)
        pipeline = beam.Pipeline(options=PipelineOptions(flags))
        servers, service = self.kafka.servers, self.flink.expansion_service
        self.postgres.follow(
            kafka_source.read(pipeline, servers, self.postgres.topic, service, True)
        )
        batches = kafka_source.read_in_bulk(pipeline, servers, self.mysql.topic, service, True)
        self.mysql.follow(batches, input_batched=True)
        audit.follow(batches, str(self.folder / "audit"), every=2, input_batched=True)
        return self.flink.submit(pipeline)

    def start_loads(self):
        (self.folder / "load.sql").write_text(workloads.POSTGRES_LOAD)
        self.loads = [
            self.postgres.database.load(self.folder / "load.sql", per_second=40),
            self.mysql.database.load(workloads.mysql_transaction),
        ]
        for load in self.loads:
            self.stack.callback(load.kill)

    def stop_loads(self):
        while self.loads:
            self.loads.pop().kill()
        clients = "SELECT count(*) FROM pg_stat_activity WHERE application_name = 'pgbench'"
        self.job.wait_for(lambda: self.postgres.database.run(clients) == "0", "the load to end")

    def start_connectors(self, flush_millis):
        self.connect = debezium.connect(
            self.folder, self.kafka, self.connectors, flush_millis=flush_millis
        )
        self.stack.callback(self.connect.kill)

    def kill_connectors(self):
        debezium.kill_with_saved_offsets(self.connect, self.folder, self.connectors)
        in_use = "SELECT active FROM pg_replication_slots"
        self.job.wait_for(lambda: self.postgres.database.run(in_use) == "f", "a free slot")

    def wait(self, condition, what):
        """Until it holds for each source."""

        def holds():
            for process in (self.connect, *self.loads):
                process.check()
            return all(map(condition, self.sources))

        self.job.wait_for(holds, what)

    def wait_for_changes(self, count):
        sent = {source: len(source.changes()) for source in self.sources}
        self.wait(lambda source: len(source.changes()) >= sent[source] + count, "more changes")

    def run(self, sql):
        for source in self.sources:
            source.database.run(sql)

    def send_a_last_change(self, id):
        def has_it(source):
            return any((x.get("after") or {}).get("id") == id for x in source.changes())

        self.run(f"INSERT INTO orders (id, amount, status, note) VALUES ({id}, 0.01, 'open', '')")
        self.wait(has_it, "the last change")


@pytest.fixture(scope="module")
def chain(cluster, kafka, tmp_path_factory):
    """After the crashes, with the load stopped and all its changes in the topics."""
    with contextlib.ExitStack() as stack:
        chain = Chain(cluster, kafka, tmp_path_factory.mktemp("chain"), stack)
        print(f"The logs are in {chain.folder} and {cluster.folder}")  # shown on a failure
        chain.start_loads()

        # The first run saves its place. The second never does, so the third repeats all of it.
        chain.start_connectors(flush_millis=500)
        chain.wait(lambda x: any(c["op"] != "r" for c in x.changes()), "the snapshots")
        chain.run("DELETE FROM orders WHERE id = -4")
        chain.wait_for_changes(100)
        chain.kill_connectors()
        chain.start_connectors(flush_millis=3_600_000)
        chain.run(workloads.CHURN)
        chain.wait(lambda x: churned(x.changes()) >= 5, "the churn")
        chain.wait_for_changes(250)
        chain.kill_connectors()

        # The job has the first copies in a checkpoint, and meets the repeats after a restore.
        for source in chain.sources:
            source.snapshots(chain.job)
        chain.job.wait_for_checkpoint()
        assert chain.job.restores() == 0
        chain.start_connectors(flush_millis=500)
        cluster.task_manager.kill()
        cluster.start_task_manager()
        chain.wait(lambda x: repeats(x.changes()) > 200, "records to be repeated")
        chain.wait(lambda x: churned(x.changes()) >= 9, "the churn to be repeated")

        for source in chain.sources:
            request = f'{{"data-collections": ["{source.schema}.orders"]}}'
            source.database.run(
                f"INSERT INTO signals VALUES ('1', 'execute-snapshot', '{request}')"
            )
        chain.wait(
            lambda x: any(c["source"]["snapshot"] == "incremental" for c in x.changes()),
            "incremental snapshots",
        )
        chain.stop_loads()
        chain.send_a_last_change(-10)
        chain.job.wait_for(chain.job.restores, "a restore")
        yield chain


def test_postgresql_agrees_with_sql_after_crashes(chain):
    assert any(
        "unavailable" in (x["after"] or {}).get("note", "") for x in chain.postgres.changes()
    )
    assert chain.postgres.tap.changes("refunds")
    chain.postgres.assert_agrees_with_sql(chain.job)


def test_mysql_agrees_with_sql_after_crashes(chain):
    assert chain.mysql.tap.changes("refunds")
    chain.mysql.assert_agrees_with_sql(chain.job)


def test_the_audit_repairs_a_job_under_load(chain):
    def raise_an_amount(rng):
        return [f"UPDATE orders SET amount = amount + 1 WHERE id = {rng.randint(1, 400)}"]

    def send(repair):
        chain.kafka.produce(mysql.topic, [repair])

    mysql = chain.mysql
    mysql.database.run(workloads.MYSQL_DRIFT)
    chain.loads.append(mysql.database.load(raise_an_amount, clients=1))
    try:
        drifted = audit.audit(mysql.database.rows, str(chain.folder / "audit"), send, lag=3)
    finally:
        chain.stop_loads()
    assert drifted == {-3, -2, -1, 0}
    chain.send_a_last_change(-11)
    mysql.assert_agrees_with_sql(chain.job)


def test_no_row_is_in_doubt(chain):
    """It comes last, as it ends the job: a doubt can wait for the watermark."""
    chain.job.stop(drain=True)
    chain.job.result.wait_until_finish()
    since_the_restore = Run([], chain.job.result)
    assert since_the_restore.counter("changes") > 400
    assert since_the_restore.counter("doubtful_rows") == 0
    printed = chain.flink.workers.output()[chain.printed_before :]
    assert [line for line in printed.splitlines() if "doubtful_rows" in line] == []
