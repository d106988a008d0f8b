"""What a stream keeps: rows that expire, keys that are forgotten, updates, and failing bundles."""

import random
from collections import Counter
from datetime import timedelta

import apache_beam as beam
import pytest

from beam_sketches import InvalidParameterError, InvalidUpdateError
from beam_sketches.transforms import FromDebezium, FromUpserts
from beam_sketches.transforms.change_streams import sharded
from tests.transforms.change_streams.captured import net
from tests.transforms.change_streams.states import Job, layouts
from tests.transforms.dataflow import UpdateRefusedError
from tests.transforms.harness import STREAMING, execute, timestamped
from tests.transforms.streams import Watermark, play

both_layouts = pytest.mark.parametrize("layout", ["per row", "shards"])
SESSIONS = {"key": "id", "version": "seq", "deleted": "ended", "value": "id", "expire_after": 10}


def record(number, old, new):
    op = "c" if old is None else "d" if new is None else "u"
    source = {"lsn": 1000 + 168 * number, "txId": number + 1, "ts_ms": 10**12 + number}
    return {"op": op, "before": old, "after": new, "source": source, "ts_ms": 10**12 + number + 5}


def orders(count, seed=0):
    """``(time, record)`` of 40% creates, 45% updates and 15% deletes, and the live rows."""
    rng, live, events = random.Random(seed), [], []
    for number in range(count):
        choice, old, new = rng.random(), None, None
        if choice >= 0.4 and live:
            old = live.pop(rng.randrange(len(live)))
        if choice < 0.85 or old is None:
            amount, status = round(rng.lognormvariate(3, 1), 2), rng.choice(["open", "paid"])
            new = {"id": old["id"] if old else number, "amount": amount, "status": status}
            new["note"] = rng.randbytes(40).hex()
            live.append(new)
        events.append((number / 1000, record(number, old, new)))
    return events, live


def is_open(row):
    return row["status"] == "open"


def open_amounts(rows):
    return dict(Counter(row["amount"] for row in rows if is_open(row)))


def play_in_bundles(job, events, size):
    """Returns the size of the state after each."""
    bundles = (events[start : start + size] for start in range(0, len(events), size))
    return [job.add(*bundle).advance(bundle[0][0]).nbytes for bundle in bundles]


@pytest.mark.slow
def test_shards_hold_only_what_is_read_and_read_it_once():
    events, live = orders(12_000)
    job = Job(FromDebezium(key="id", value="amount", where=is_open).with_shards(2))
    sizes = play_in_bundles(job, events, 400)
    assert (job.at(), job.logged) == (open_amounts(live), [])
    assert max(sizes[-10:]) < 57 * len(live)
    assert not job.counters["shard_reads"]


def test_shards_are_right_when_bundles_fail_and_workers_are_replaced():
    events, live = orders(1500)
    changes = FromDebezium(key="id", value="amount", where=is_open, forget_deleted_after=0.2)
    job = Job(changes.with_shards(3), chaos=random.Random(0))
    play_in_bundles(job, events[:1400], 20)
    play_in_bundles(job, events[1400:], 1)
    assert (job.drain().at(), job.logged) == (open_amounts(live), [])
    assert job.counters["shard_reads"] > 20


def test_a_record_is_kept_for_a_dead_letter_only_while_it_is_in_trouble():
    changes = FromDebezium(key="id", value="amount")
    events = orders(20)[0]
    assert (
        Job(changes.with_exception_handling()).add(*events).nbytes
        == Job(changes).add(*events).nbytes
    )


@both_layouts
def test_one_version_with_other_columns_is_an_error(layout):
    job = layouts(FromUpserts(key="id", version="seq").with_exception_handling())[layout]
    job.add((1, {"id": 1, "seq": 1, "a": 1})).add((2, {"id": 1, "seq": 1, "b": 1}))
    assert ["the same version" in error for error in job.errors] == [True]


def sessions(seed, count=120):
    rng = random.Random(seed)
    times = sorted(rng.sample(range(300), count))
    return [(t, {"id": rng.randrange(8), "seq": t, "ended": rng.random() < 0.2}) for t in times]


def open_sessions(events, now):
    last = {row["id"]: (time, row) for time, row in events if time <= now}
    return {key: 1 for key, (time, row) in last.items() if not row["ended"] and now < time + 10}


@both_layouts
def test_rows_expire_at_their_exact_times(layout):
    job = layouts(FromUpserts(**SESSIONS, forget_deleted_after=30))[layout]
    for seed in range(2):
        rng, events = random.Random(seed), sessions(seed)
        job = job.fresh(chaos=rng)
        for start in range(0, len(events), 6):
            bundle = events[start : start + 6]
            repeats = [(bundle[0][0], row) for _, row in events[max(start - 2, 0) : start]]
            job.add(*rng.sample(bundle, len(bundle)), *repeats).advance(bundle[-1][0])
            now = bundle[-1][0]  # so no expiry comes behind the watermark
            assert job.at(now) == open_sessions(events, now)
        job.advance(400)
        assert [job.at(t) for t in range(320)] == [open_sessions(events, t) for t in range(320)]
        assert (job.keys_held, job.runner.late) == (0, [])


@pytest.mark.slow
def test_rows_expire_on_real_runners():
    events = sessions(1, 30)
    script = [x for i in range(0, 30, 10) for x in (events[i : i + 10], Watermark(events[i][0]))]
    changes = FromUpserts(**SESSIONS | {"expire_after": timedelta(seconds=10)})

    def streamed(pipeline):
        rows = play(pipeline, script)
        return rows | "each" >> changes, rows | "shards" >> changes.with_shards(2)

    batch = execute(lambda p: timestamped(p, events) | changes.with_shards(2)).outputs
    for outputs in [*batch, *execute(streamed, STREAMING).outputs]:
        for now in range(320):
            assert net(x.value for x in outputs if x.time <= now) == open_sessions(events, now)


@both_layouts
def test_a_drain_dates_no_expiry_into_the_future(layout):
    job = layouts(FromUpserts(**SESSIONS))[layout]
    start = job.now - 12
    job.add(*((start + key, {"id": key, "seq": 1, "ended": False}) for key in range(6))).drain()
    assert job.at() == {3: 1, 4: 1, 5: 1}
    assert max(time for time, _ in job.outputs) <= job.now
    assert job.runner.bundles < 100


@both_layouts
def test_a_row_expires_though_the_source_has_a_fast_clock(layout):
    job = layouts(FromUpserts(**SESSIONS))[layout]
    start = job.now + 3
    job.add((start, {"id": 1, "seq": 1, "ended": False}))
    for _ in range(60):
        job.now += 1
        job.advance(job.now + 3)
    assert job.outputs == [(start, (1, 1)), (start + 10, (1, -1))]


@both_layouts
def test_a_deleted_key_is_remembered_for_as_long_as_was_asked(layout):
    job = layouts(FromDebezium(key="id", value="amount", forget_deleted_after=100))[layout]
    rows = [{"id": key, "amount": key} for key in range(1, 301)]
    creates = [(0, record(n, None, row)) for n, row in enumerate(rows)]
    job.add(*creates, *((1, record(500 + n, row, None)) for n, row in enumerate(rows[1:])))
    job.advance(100).add(*((100, again) for _, again in creates))
    assert job.keys_held == 300
    assert (job.advance(300).at(), job.logged) == ({1: 1}, [])
    assert job.keys_held == 1


@both_layouts
def test_a_job_that_an_error_has_stalled_loses_nothing_when_it_is_repaired(layout):
    def changes(value):
        transform = FromDebezium(key="id", value=value)
        return transform if layout == "per row" else transform.with_shards(1)

    job = Job(changes(lambda row: row["amount"]))
    job.add((1, record(1, None, {"id": 1, "amount": 5})), (2, record(2, None, {"id": 2})))
    for _ in range(3):
        with pytest.raises(InvalidUpdateError, match="no field 'amount'"):
            job.advance(10)
    job.read((11, record(3, None, {"id": 3, "amount": 7})))
    job.update(changes(lambda row: row.get("amount", 6)))
    assert sorted(job.drain().outputs) == [(1, (5, 1)), (2, (6, 1)), (11, (7, 1))]


def test_an_update_can_give_stalled_shards_dead_letters():
    changes = FromDebezium(key="id", value="amount").with_shards(1)
    job = Job(changes).add(
        (1, record(1, None, {"id": 1})), (2, record(2, None, {"id": 2, "amount": 5}))
    )
    with pytest.raises(InvalidUpdateError):
        job.advance(10)
    job.update(changes.with_exception_handling()).drain()
    assert (job.at(), len(job.errors)) == ({5: 1}, 1)


def test_an_update_to_another_layout_is_refused_and_loses_nothing():
    events, live = orders(200)
    changes = FromDebezium(key="id", value="amount", where=is_open)
    job = Job(changes.with_shards(4)).add(*events[:100])
    job.read(*events[100:150])
    for wrong in (changes.with_shards(8), changes):
        with pytest.raises(UpdateRefusedError, match="SignIn4Shards"):
            job.update(wrong)
        [before] = (other := Job(wrong)).runner.graph.steps[other.signing].inputs
        assert "In4Shards" not in before.producer.full_label  # by which Flink finds the state
    job.update(changes.with_shards(4))
    assert job.add(*events[150:]).at() == open_amounts(live)

    mapped = Job(changes.with_shards(8))
    mapped.runner.state[mapped.signing] = job.runner.state[job.signing]
    with pytest.raises(InvalidParameterError, match=r"with_shards\(4\)"):
        mapped.add(*events)


def test_a_table_that_no_bundle_has_used_for_long_leaves_memory(monkeypatch):
    job = Job(FromUpserts(key="id").with_shards(1)).add((1, {"id": 1}))
    monkeypatch.setattr(sharded, "_IDLE_SECONDS", 0)
    Job(FromUpserts(key="id").with_shards(1)).add((1, {"id": 1}))
    assert job.add((2, {"id": 2})).counters["shard_reads"] == 1


def test_the_cost_of_a_state_for_each_row_is_logged_once(caplog):
    changes = FromUpserts(key="id")
    layouts(changes)
    execute(lambda p: p | beam.Create([{"id": 1}]) | changes)
    assert caplog.text.count("with_shards") == 1


@pytest.mark.parametrize(
    ("build", "words"),
    [
        (lambda: FromDebezium().with_shards(4), "needs key="),
        (lambda: FromDebezium(position="source.scn"), "needs key="),
        (lambda: FromDebezium(forget_deleted_after=5), "needs key="),
        (lambda: FromUpserts(key="id").with_shards(0), "shards"),
        (lambda: FromUpserts(key="id", expire_after=0), "above 0"),
        (lambda: FromUpserts(key="id", forget_deleted_after="1h"), "number of seconds"),
        (lambda: FromUpserts(key="id", input_batched=True), "needs version="),
    ],
)
def test_bad_options(build, words):
    with pytest.raises(InvalidParameterError, match=words):
        build()
