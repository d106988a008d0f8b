"""Find the rows in which a running job differs from its table, and repair the job.

Some changes never reach a topic, such as MySQL's cascading deletes, so no reader can see that they
are missing. The job stores a sketch of its ``(id, amount)`` pairs. A sketch of the table's, minus
that one, holds only the pairs that differ, however large the table is.

The table is MySQL's ``shop.orders (id, amount DECIMAL, status)``, of which open orders count.
"""

import base64
import itertools
import json
import time
from collections.abc import Callable, Iterable, Iterator, Mapping
from decimal import Decimal
from pathlib import Path
from typing import Any

from beam_sketches import SparseSketch, from_bytes
from beam_sketches.transforms import FromDebezium, RunningSketch, WriteSketches

Row = Mapping[str, Any]
Query = Callable[[str], Iterable[Row]]
"""Runs SQL on the primary server, each time in a new transaction."""

# The capacity must cover the rows that drifted and those that change during a round, twice each.
PAIRS = SparseSketch(10_000, key_type=(int, Decimal))
SCALE = 2
"""The digits after the amount's point."""
PATIENCE = 600
"""Seconds to wait for the job."""


def follow(records: Any, folder: str, every: int = 60, **options: Any) -> Any:
    """The job's part. Returns ``((id, amount), +1 or -1)``, from which to compute its answers."""
    changes = FromDebezium(
        key="id",
        table="orders",
        value=("id", "amount"),
        where=lambda order: order["status"] == "open",
        **options,
    )
    updates = records | changes.with_shards(16)
    running = RunningSketch.Globally(PAIRS, every=every, idle_snapshots=10**9, weighted=True)
    _ = updates | "Audit" >> running | WriteSketches(f"{folder}/pairs")
    return updates


def audit(query: Query, folder: str, send: Callable[[bytes], object], lag: float = 60) -> set[int]:
    """Returns the ids that drifted, after it has sent their repairs to the job's topic.

    ``lag`` is the most seconds that a change takes to reach the topic.
    """

    def difference() -> SparseSketch:
        open_orders = "FROM orders WHERE status = 'open' AND amount IS NOT NULL"
        table = sketch_of(query(f"SELECT id, amount {open_orders}"))
        return table - snapshot_after(folder, time.time() + lag)

    if ids := lasting(difference(), difference()):
        # The position is read first, so any change that these rows lack outranks their repair.
        [log] = query("SHOW BINARY LOG STATUS")
        rows = query(f"SELECT * FROM orders WHERE id IN ({', '.join(map(str, ids))})")
        for record in repairs(ids, rows, log["File"], log["Position"]):
            send(record)
    return ids


def sketch_of(rows: Iterable[Row]) -> SparseSketch:
    sketch, pairs = PAIRS.empty_like(), ((row["id"], row["amount"]) for row in rows)
    while batch := list(itertools.islice(pairs, 100_000)):
        sketch.update_many(batch)
    return sketch


def snapshot_after(folder: str, moment: float) -> SparseSketch:
    """Waits for the job's sketch of all that was in the topic at that time."""
    name = time.strftime("pairs-%Y%m%dT%H%M%SZ.sketch", time.gmtime(moment))
    while (newest := max(Path(folder).glob("pairs-*.sketch"), default=Path())).name <= name:
        if time.time() > moment + PATIENCE:
            raise TimeoutError(f"{folder} has no sketch after {name}: is the job running?")
        time.sleep(1)
    sketch: SparseSketch = from_bytes(newest.read_bytes())
    return sketch


def lasting(first: SparseSketch, second: SparseSketch) -> set[int]:
    """The ids that differ in the same way in two rounds.

    A row that changed after the table was read differs too, but by the next round both sides have
    that change. If it changes back and forth it can pass for drift, and its repair does no harm.
    """
    return {id for (id, _), _ in first.recover().items() & second.recover().items()}


def repairs(ids: set[int], rows: Iterable[Row], file: str, position: int) -> Iterator[bytes]:
    """Debezium records that set each id to its row, or delete it if it has none."""
    now, present = round(1000 * time.time()), {row["id"]: row for row in rows}
    source = {"db": "shop", "table": "orders", "file": file, "pos": position, "ts_ms": now}
    decimal = {"name": "org.apache.kafka.connect.data.Decimal", "parameters": {"scale": str(SCALE)}}
    schema = {"fields": [{"field": "after", "fields": [{"field": "amount", **decimal}]}]}
    for id in sorted(ids):
        if row := present.get(id):
            change = {"op": "u", "after": {**row, "amount": _as_sent(row["amount"])}}
        else:
            change = {"op": "d", "before": {"id": id}}
        payload = {**change, "source": source, "ts_ms": now}
        yield json.dumps({"schema": schema, "payload": payload}).encode()


def _as_sent(amount: Decimal | None) -> str | None:
    """A decimal in the form that Kafka Connect gives it."""
    if amount is None:
        return None
    return base64.b64encode(int(amount.scaleb(SCALE)).to_bytes(16, signed=True)).decode()
