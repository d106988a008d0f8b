"""The audit's parts, on captures where MySQL's log misleads. The whole runs in tests/runners/."""

import json
import time
from decimal import Decimal

import pytest

from pipelines import audit
from tests.transforms.change_streams import captured
from tests.transforms.harness import execute, timestamped

# The ids that drifted in each. Every capture gets a range of ids of its own.
DRIFT = {"mysql_cascade": {1, 2}, "mysql_xa_rollback": {1, 4}, "mysql_drop_partition": {1, 2}}
OFFSETS = {name: 10 * index for index, name in enumerate(DRIFT)}


def order(row, name):
    return row and {"id": row["id"] + OFFSETS[name], "amount": row["amount"], "status": "open"}


def records():
    for name in DRIFT:
        for record in map(json.loads, captured.records(name)):
            rows = {side: order(record[side], name) for side in ("before", "after")}
            yield record | rows | {"source": record["source"] | {"table": "orders"}}


def table():
    rows = [order(row, name) for name in DRIFT for row in captured.table(name)]
    return [row | {"amount": Decimal(row["amount"])} for row in rows]


def follow(records, folder):
    """The job's stored sketch, and the pairs that its answers are made of."""
    events = [(100, record) for record in records]
    [updates] = execute(lambda p: audit.follow(timestamped(p, events), str(folder))).outputs
    return audit.snapshot_after(str(folder), 100), captured.net(x.value for x in updates)


def test_drift_is_found_among_rows_in_flight_and_repaired(tmp_path):
    held, _ = follow(records(), tmp_path / "drifted")
    # In each round the table is ahead of the job: by the same row, and by one that is new.
    rounds = [
        [row | {"amount": Decimal(n)} if row["id"] == 3 else row for row in table()]
        + [{"id": 100 + n, "amount": Decimal(1)}]
        for n in (1, 2)
    ]
    caught_up = held + audit.sketch_of(rounds[0]) - audit.sketch_of(table())
    ids = audit.lasting(audit.sketch_of(rounds[0]) - held, audit.sketch_of(rounds[1]) - caught_up)
    assert ids == {id + OFFSETS[name] for name, drifted in DRIFT.items() for id in drifted}

    rows = [row | {"amount": Decimal("-0.25")} if row["id"] == 11 else row for row in table()]
    repairs = list(audit.repairs(ids, rows, "binlog.000003", 6000))
    source = {"db": "shop", "table": "orders", "file": "binlog.000003", "pos": 6001, "row": 0}
    later = {"op": "c", "after": {"id": 1, "amount": 7, "status": "open"}, "source": source}
    rows.append({"id": 1, "amount": Decimal(7)})
    held, pairs = follow([later, *records(), *repairs], tmp_path / "repaired")
    assert pairs == {(row["id"], row["amount"]): 1 for row in rows}
    assert (audit.sketch_of(rows) - held).recover() == {}


def test_a_job_that_has_stopped_is_an_error(tmp_path):
    with pytest.raises(TimeoutError, match="is the job running"):
        audit.snapshot_after(str(tmp_path), time.time() - audit.PATIENCE - 1)
