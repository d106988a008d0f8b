"""Made-up histories for what the captures lack: ties, placeholders in shards, and false alarms."""

import random

import pytest

from beam_sketches.transforms import FromDebezium
from tests.transforms.change_streams.captured import records, shuffled
from tests.transforms.change_streams.states import Job, layouts
from tests.transforms.change_streams.test_captures import RIGHT_WITH_A_KEY
from tests.transforms.change_streams.test_keyed import UNCHANGED
from tests.transforms.change_streams.test_state import record


@pytest.fixture(scope="module", params=["per row", "shards"])
def job(request):
    return layouts(FromDebezium(key="id", value="amount").with_exception_handling())[request.param]


def binlog(position, sent, old, new):
    """As MariaDB 11.8 sends one row of a statement. ``sent`` is in seconds."""
    before, after = (None if x is None else {"id": 1, "amount": x} for x in (old, new))
    op = "c" if old is None else "d" if new is None else "u"
    source = {"file": "log.000001", "pos": position, "row": 0}
    return {"op": op, "before": before, "after": after, "source": source, "ts_us": int(sent * 1e6)}


@pytest.mark.slow
def test_transactions_that_do_one_thing_twice_with_crashes(job):
    for seed in range(25):
        rng, held, log = random.Random(seed), None, []
        for index in range(12):
            new = rng.choice([x for x in (None, 1, 2) if x != held])
            log.append((100 + index // 4, held, held := new))
        crash = rng.randrange(1, 12)
        sent = [binlog(x[0], 1 + n / 1000, *x[1:]) for n, x in enumerate(log[:crash])]
        sent += [
            binlog(x[0], 20 + n / 1000, *x[1:]) for n, x in enumerate(log[rng.randrange(crash) :])
        ]
        job.fresh()
        for time, change in enumerate(shuffled(sent, seed) if seed % 2 else sent):
            job.add((time, change)).advance(time)
        assert job.drain().at() == ({} if held is None else {held: 1}), seed


def test_without_a_clock_old_rows_order_a_transaction(job):
    changes = [binlog(100, 0, *x) for x in [(None, 1), (1, 2), (2, 3), (3, 4)]]
    for seed in range(6):
        job.fresh().add(*enumerate(shuffled(changes * 2, seed))).drain()
        assert (job.at(), job.errors, job.logged) == ({4: 1}, [], [])


def test_a_key_that_is_not_unique_within_one_statement_is_in_doubt(job):
    job.fresh().add((0, binlog(100, 1, None, 1)), (0, binlog(100, 1.001, None, 2))).drain()
    assert "key= is not unique" in job.logged[0]


def test_a_change_that_could_be_a_repeat_is_in_doubt(job):
    changes = [binlog(100, 1, None, 1), binlog(100, 1.1, 1, None), binlog(100, 9, None, 1)]
    job.fresh().add(*enumerate(changes)).drain()
    assert "provide.transaction.metadata=true" in job.logged[0]


def test_a_missing_transaction_id_matches_no_other(job):
    def change(op, number):
        row = {"id": 1, "amount": number}
        source = {"commit_lsn": f"{number:04}", "change_lsn": f"{number:04}"}
        return {"op": op, "before" if op == "d" else "after": row, "source": source}

    job.fresh().add(*enumerate([change("c", 1), change("c", 3), change("d", 4)])).drain()
    assert (job.at(), job.errors) == ({}, [])
    assert "a key that is in use" in job.logged[0]


def test_a_doubt_waits_a_minute_and_is_raised_once(job):
    rows = [None, *({"id": 1, "amount": n} for n in range(3))]
    first, second, third = (record(n, rows[n], rows[n + 1]) for n in range(3))
    job.fresh().add((1, first), (3, third)).advance(50).add((50, second)).drain()
    assert (job.at(), job.logged) == ({2: 1}, [])
    job.fresh().add((1, first), (3, third)).advance(50)
    assert not job.logged
    job.advance(64).add((70, third), (71, first)).drain()
    assert (job.at(), job.errors, job.counters["doubtful_rows"]) == ({2: 1}, [], 1)


def test_a_shift_of_keys_is_an_error_whatever_the_order(job):
    for seed in range(4):
        lines = shuffled(records("deferred_key_shift"), seed)
        job.fresh()
        for time, line in enumerate(lines):
            job.add((time, line))
        assert ["DEFERRABLE" in error for error in job.drain().errors] == [True, True]


def test_healthy_captures_of_postgresql_raise_no_doubt(job):
    for name in {*RIGHT_WITH_A_KEY, "bare_key_defaults"} - {"bare_key_numeric"}:
        job.fresh().add(*enumerate(records(name))).drain()
        assert not job.logged, name


def test_shards_fill_a_placeholder_from_a_column_that_was_not_read_before():
    name = "note"
    changes = FromDebezium(
        key="id", where=lambda row: row["open"] and row["tag"], value=lambda row: row[name]
    )
    closed = {"id": 1, "open": False, "tag": "t" * 40, "note": "long", "unread": "x"}
    opened = {"id": 1, "open": True} | dict.fromkeys(["tag", "note", "unread"], UNCHANGED)
    job = Job(changes.with_shards(1)).add((1, record(1, None, closed))).advance(5)
    job.add((6, record(2, None, opened) | {"op": "u"}))
    assert job.drain().at() == {"long": 1}
