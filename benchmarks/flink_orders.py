"""Jobs on Flink that follow a table of orders from Debezium's records: ours, and Flink SQL's.

Each keeps the distribution of the open orders' amounts. It has one task for each step, state on the
heap and a checkpoint every 5 s, and its count of open orders is checked after each measurement.
"""

import abc
import contextlib
import json
import random
import time
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

import apache_beam as beam
from apache_beam.utils.timestamp import Timestamp
from confluent_kafka import OFFSET_BEGINNING, Consumer, TopicPartition

from beam_sketches import QuantileSketch
from beam_sketches.transforms import FromDebezium, RunningSketch
from benchmarks.flink_rig import CHECKPOINT_MILLIS, Cost, Rig
from pipelines.cluster.jobs import Job

SHARDS = 16
LAST_AMOUNT = 1e9
"""The amount of the order that ends each run of records, and of no other."""

_ROW = '{"id":%d,"customer":"c%d","amount":%r,"status":"%s"}'
_RECORD = (
    '{"before":%s,"after":%s,"source":{"version":"3.7.1.Final","connector":"postgresql",'
    '"name":"shop","snapshot":"false","db":"shop","sequence":"[\\"%d\\",\\"%d\\"]","ts_ms":%d,'
    '"ts_us":%d000,"ts_ns":%d000000,"schema":"public","table":"orders","txId":%d,"lsn":%d,'
    '"xmin":null,"origin":null,"origin_lsn":null},"transaction":null,"op":"%s","ts_ms":%d,'
    '"ts_us":%d000,"ts_ns":%d000000}'
)

Order = tuple[int, float, str]
"""``(id, amount, status)``"""


class Orders:
    """A table, and its changes as PostgreSQL's connector writes them with no schema envelope."""

    def __init__(self) -> None:
        self._rng, self._changes = random.Random(0), 0
        self._rows: list[Order] = []
        self.runs = 0

    def __len__(self) -> int:
        return len(self._rows) + self.runs

    def open(self) -> int:
        return sum(row[2] == "open" for row in self._rows) + self.runs

    def changes(self, count: int, *, only_creates: bool = False) -> Iterator[bytes]:
        """A run of 40% creates, 45% updates and 15% deletes."""
        rng, rows = self._rng, self._rows
        for _ in range(count - 1):
            choice, amount = rng.random(), round(rng.lognormvariate(8, 1)) / 100
            before = after = None
            if only_creates or choice < 0.4:
                after = self._changes, amount, "open"
            else:
                index = rng.randrange(len(rows))
                rows[index], rows[-1] = rows[-1], rows[index]
                before = rows.pop()
                if choice < 0.85:
                    after = before[0], amount, rng.choice(["open", "paid"])
            if after:
                rows.append(after)
            yield self._record(before, after)
        self.runs += 1
        yield self._record(None, (self._changes, LAST_AMOUNT, "open"))

    def _record(self, before: Order | None, after: Order | None) -> bytes:
        number = self._changes = self._changes + 1
        lsn, made = 26_000_000 + 168 * number, 1_700_000_000_000 + number
        old, new = (_ROW % (x[0], x[0] % 997, *x[1:]) if x else "null" for x in (before, after))
        op = "c" if before is None else "d" if after is None else "u"
        source = lsn - 48, lsn, made, made, made, number, lsn
        return (_RECORD % (old, new, *source, op, *3 * [made + 300])).encode()


class Follower(abc.ABC):
    """A running job, with a table and a topic of its own. As a context manager, it ends the job."""

    job: Job
    topic: str

    def __init__(self, rig: Rig) -> None:
        self.rig, self.orders = rig, Orders()

    def __enter__(self) -> "Follower":
        return self

    def __exit__(self, *error: object) -> None:
        self.job.cancel()

    @abc.abstractmethod
    def wait_for_answer(self) -> None:
        """Until the job has answered for all that was sent."""

    def load(self, rows: int) -> None:
        self.rig.kafka.flood(self.topic, self.orders.changes(rows, only_creates=True))
        self.wait_for_answer()

    def cost(self, count: int, per_second: int | None = None) -> Cost:
        """Of so many changes, sent at once or at a steady rate."""
        records = list(self.orders.changes(count))

        def send() -> None:
            self.rig.kafka.flood(self.topic, _paced(records, per_second) if per_second else records)
            self.wait_for_answer()

        return self.rig.cost(count, send)

    def checkpoint_bytes_a_row(self) -> float:
        return self.job.wait_for_checkpoint().bytes / len(self.orders)


def _paced(records: Sequence[bytes], per_second: int) -> Iterable[bytes]:
    start = time.monotonic()
    for index, record in enumerate(records):
        if index % 50 == 0:
            time.sleep(max(0, start + index / per_second - time.monotonic()))
        yield record


class DoesNothing(Follower):
    """What Beam costs for handing each record to Python."""

    def __init__(self, rig: Rig, flags: Sequence[str] = ()) -> None:
        super().__init__(rig)
        stream = rig.stream(flags=flags)
        self.topic, self._marks = stream.topic, stream.marks
        _ = stream.messages | beam.Map(_look_for_the_end, stream.marks)
        self.job = rig.flink.submit(stream.messages.pipeline)

    def wait_for_answer(self) -> None:
        self.rig.kafka.produce(self.topic, [b"end"])
        self.job.wait_for((self._marks / "end").exists, "the last record")
        (self._marks / "end").unlink()


def _look_for_the_end(message: bytes, marks: Path) -> None:
    if message == b"end":
        (marks / "end").touch()


class Sketches(Follower):
    """``FromDebezium(key=, where=)`` into ``RunningSketch``."""

    def __init__(
        self, rig: Rig, *, shards: bool = True, bulk: bool = False, flags: Sequence[str] = ()
    ) -> None:
        super().__init__(rig)
        stream = rig.stream(bulk=bulk, flags=flags)
        self.topic, self._stream = stream.topic, stream
        changes = FromDebezium(key="id", value="amount", where=_is_open, input_batched=bulk)
        running = RunningSketch.Globally(QuantileSketch(), every=2, idle_snapshots=0, weighted=True)
        _ = (
            stream.messages
            | (changes.with_shards(SHARDS) if shards else changes)
            | running
            | beam.Map(_note_the_count, stream.marks)
        )
        self.job = rig.flink.submit(stream.messages.pipeline)

    def wait_for_answer(self) -> None:
        [sent] = self.rig.kafka.produce(self.topic, self.orders.changes(1))
        expected = str(self.orders.open())

        def is_answered() -> bool:
            newest = max(self._stream.times(), default=0)
            return newest > sent and (self._stream.marks / str(newest)).read_text() == expected

        self.job.wait_for(is_answered, f"a sketch of {expected} open orders")


def _is_open(order: dict[str, object]) -> bool:
    return order["status"] == "open"


def _note_the_count(
    sketch: QuantileSketch, marks: Path, time: Timestamp = beam.DoFn.TimestampParam
) -> None:
    (marks / str(float(time))).write_text(str(sketch.total_weight))


_SQL = """
CREATE TABLE orders (
  id BIGINT, customer STRING, amount DOUBLE, status STRING, PRIMARY KEY (id) NOT ENFORCED
) WITH (
  'connector' = 'kafka', 'topic' = '{topic}', 'properties.bootstrap.servers' = '{servers}',
  'scan.startup.mode' = 'earliest-offset', 'format' = 'debezium-json'
);
CREATE TABLE histogram (bucket INT, orders BIGINT, PRIMARY KEY (bucket) NOT ENFORCED) WITH (
  'connector' = 'upsert-kafka', 'topic' = '{answers}', 'properties.bootstrap.servers' = '{servers}',
  'key.format' = 'json', 'value.format' = 'json',
  'sink.buffer-flush.interval' = '2s', 'sink.buffer-flush.max-rows' = '10000'
);
INSERT INTO histogram
SELECT CAST(FLOOR(LN(amount) / LN(1.02)) AS INT), COUNT(*) FROM orders WHERE status = 'open'
GROUP BY CAST(FLOOR(LN(amount) / LN(1.02)) AS INT)
"""
_SQL_SETTINGS = {
    "parallelism.default": 1,
    "pipeline.object-reuse": "true",
    "execution.checkpointing.interval": CHECKPOINT_MILLIS,
    "table.exec.source.cdc-events-duplicate": "true",  # keeps each row, to remove repeats
    "table.exec.mini-batch.enabled": "true",  # its faster mode
    "table.exec.mini-batch.allow-latency": "1s",
    "table.exec.mini-batch.size": 5000,
}


class FlinkSql(Follower):
    """A histogram with buckets 2% wide, of which the changed buckets are written every 2 s."""

    def __init__(self, rig: Rig) -> None:
        super().__init__(rig)
        servers = rig.kafka.servers
        self.topic, self._answers = rig.kafka.create_topic(1), rig.kafka.create_topic(1)
        script = _SQL.format(servers=servers, topic=self.topic, answers=self._answers)
        self.job = rig.flink.submit_sql(script, _SQL_SETTINGS)

    def wait_for_answer(self) -> None:
        consumer = Consumer({"bootstrap.servers": self.rig.kafka.servers, "group.id": "answers"})
        consumer.assign([TopicPartition(self._answers, 0, OFFSET_BEGINNING)])
        counts: dict[int, int] = {}
        expected = self.orders.open(), self.orders.runs

        def is_answered() -> bool:
            for message in consumer.consume(100_000, 0.1):
                bucket, row = json.loads(message.key())["bucket"], message.value()
                counts[bucket] = json.loads(row)["orders"] if row else 0
            return bool(counts) and (sum(counts.values()), counts[max(counts)]) == expected

        with contextlib.closing(consumer):
            self.job.wait_for(is_answered, f"a histogram of {expected[0]} open orders")
