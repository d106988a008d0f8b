"""Change records into Quantiles, beside a pipeline that only parses them with ``json.loads``."""

import json
import random
import statistics
import time
from base64 import b64encode
from collections.abc import Callable, Iterator
from functools import cache
from typing import Any

import apache_beam as beam
from apache_beam.transforms import trigger
from apache_beam.transforms.window import GlobalWindows

from beam_sketches.transforms import FromDebezium, FromUpserts, Quantiles
from beam_sketches.transforms.windows import WithWindowing
from benchmarks.local_beam import run_pipeline
from benchmarks.tables import table

PLAIN, ENVELOPE = "no envelope", "schema envelope"
BATCHED = "in batches of 1,000"
COUNTS = {PLAIN: 80_000, ENVELOPE: 25_000}


def _struct(field: str, fields: list[dict[str, Any]]) -> dict[str, Any]:
    return {"type": "struct", "fields": fields, "optional": True, "field": field}


def _schema(source: dict[str, object]) -> dict[str, Any]:
    def plain(name: str, value: object) -> dict[str, Any]:
        kind = "string" if isinstance(value, str) else "int64"
        return {"type": kind, "optional": True, "field": name}

    decimal = {"name": "org.apache.kafka.connect.data.Decimal", "parameters": {"scale": "2"}}
    amount = {"type": "bytes", "optional": False, "version": 1, **decimal, "field": "amount"}
    row = [plain("id", 0), plain("customer", ""), amount, plain("status", "")]
    parts = [_struct("before", row), _struct("after", row)]
    parts.append(_struct("source", [plain(*field) for field in source.items()]))
    parts += [plain("op", ""), plain("ts_ms", 0), plain("ts_us", 0), plain("ts_ns", 0)]
    return {"type": "struct", "fields": parts, "optional": False, "name": "shop.orders.Envelope"}


def _times(micros: int) -> dict[str, int]:
    return {"ts_ms": micros // 1000, "ts_us": micros, "ts_ns": 1000 * micros}


@cache
def _records(form: str, count: int) -> list[bytes]:
    """As PostgreSQL's connector writes them: 40% creates, 45% updates and 15% deletes."""
    rng, records = random.Random(0), []
    live: list[dict[str, object]] = []
    for number in range(count):
        choice, cents = rng.random(), round(rng.lognormvariate(8, 1))
        amount = cents / 100 if form == PLAIN else b64encode(cents.to_bytes(4)).decode()
        before = after = None
        if choice < 0.4 or not live:
            after = {"id": number, "customer": f"c{number % 997}", "amount": amount}
            after["status"] = "open"
        else:
            index = rng.randrange(len(live))
            live[index], live[-1] = live[-1], live[index]
            before = live.pop()
            if choice < 0.85:
                after = before | {"amount": amount, "status": rng.choice(["open", "paid"])}
        if after:
            live.append(after)
        lsn, micros = 26_000_000 + 168 * number, 1_700_000_000_000_000 + 900 * number
        source: dict[str, object] = {
            **{"version": "3.7.1.Final", "connector": "postgresql", "name": "shop"},
            **{"snapshot": "false", "db": "shop", "sequence": f'["{lsn - 48}","{lsn}"]'},
            **_times(micros),
            **{"schema": "public", "table": "orders", "txId": number, "lsn": lsn},
            **dict.fromkeys(["xmin", "origin", "origin_lsn"]),
        }
        op = "c" if before is None else "d" if after is None else "u"
        record = {"before": before, "after": after, "source": source, "transaction": None, "op": op}
        sent = record | _times(micros + 300_000)
        wrapped = sent if form == PLAIN else {"schema": _schema(source), "payload": sent}
        records.append(json.dumps(wrapped, separators=(",", ":")).encode())
    return records


def _source(key: tuple[str, int]) -> list[bytes]:
    return _records(*key)


def _batches(key: tuple[str, int]) -> list[list[bytes]]:
    records = _records(*key)
    return [records[start : start + 1000] for start in range(0, len(records), 1000)]


def _cpu_seconds(form: str, count: int, name: str, make: Callable[[], Any]) -> float:
    _records(form, count)
    source = beam.FlatMap(_batches if BATCHED in name else _source)
    start = time.process_time()
    run_pipeline(lambda p: p | beam.Create([(form, count)]) | source | make())
    return time.process_time() - start


def _is_open(order: dict[str, object]) -> bool:
    return order["status"] == "open"


def _into_quantiles(make: Callable[..., Any], **options: Any) -> Callable[[], Any]:
    return lambda: make(**options) | Quantiles.Globally([0.5, 0.99], weighted=True)


def _in_shards(**options: Any) -> Any:
    """A trigger makes a batch take a stream's steps, with their state."""
    fires, mode = trigger.Repeatedly(trigger.AfterCount(1)), trigger.AccumulationMode.DISCARDING
    changes = FromDebezium(key="id", where=_is_open, input_batched=True, **options).with_shards(16)
    untriggered = WithWindowing(beam.Windowing(GlobalWindows()))
    return beam.WindowInto(GlobalWindows(), fires, mode) | changes | untriggered


def _rows(form: str, count: int, rounds: int) -> Iterator[list[str]]:
    view: dict[str, Any] = {"value": "amount", "decode": True}
    jobs = {
        "`Map(json.loads)` alone": lambda: beam.Map(json.loads),
        "`FromDebezium`": _into_quantiles(FromDebezium, **view),
        "`FromDebezium`, with `where`": _into_quantiles(FromDebezium, where=_is_open, **view),
        "`FromDebezium(key=)`": _into_quantiles(FromDebezium, key="id", **view),
        "`FromDebezium(key=)`, with `where`": _into_quantiles(
            FromDebezium, key="id", where=_is_open, **view
        ),
        f"The same, {BATCHED}, in a stream's 16 shards": _into_quantiles(_in_shards, **view),
    }
    if form == PLAIN:
        jobs["`FromDebezium(key=)`, with `source_time`"] = _into_quantiles(
            FromDebezium, key="id", source_time=True, **view
        )
        jobs["`FromUpserts`"] = _into_quantiles(
            FromUpserts,
            key=lambda record: (record["after"] or record["before"])["id"],
            version="source.lsn",
            value="after.amount",
        )
    for job in jobs.items():
        _cpu_seconds(form, 2000, *job)  # loads the kernels
    times = [[_cpu_seconds(form, count, *job) for job in jobs.items()] for _ in range(rounds)]
    medians = [statistics.median(column) for column in zip(*times, strict=True)]
    size = f"{count:,} of {sum(map(len, _records(form, count))) // count:,} bytes, {form}"
    for name, seconds in zip(jobs, medians, strict=True):
        yield [size, name, f"{1e6 * seconds / count:.1f}", f"{medians[0] / seconds:.2f}x"]


def run(rounds: int = 3) -> None:
    table(
        ["Records", "Into `Quantiles.Globally`", "CPU µs a record", "Speed beside `json.loads`"],
        (row for form, count in COUNTS.items() for row in _rows(form, count, rounds)),
    )


if __name__ == "__main__":
    run()
