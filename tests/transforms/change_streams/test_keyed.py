"""FromDebezium with a key, on made-up histories, against a table that is kept beside them."""

import json
import random

import apache_beam as beam
import pytest
from apache_beam.transforms.window import FixedWindows

from beam_sketches import InvalidParameterError
from beam_sketches.transforms import FromDebezium
from tests.transforms.change_streams.captured import in_a_batch_and_on_a_stream, net, shuffled
from tests.transforms.change_streams.states import layouts
from tests.transforms.harness import execute, run

UNCHANGED = "__debezium_unavailable_value"
VALUE = ("id", "amount", "note")


def history(seed, steps, key=1):
    """One row's records as the connector sends them, and the row after each."""
    rng, row, sent, rows, lsn, transaction = random.Random(seed), None, [], [], 100, 0

    def send(op, before, after, **source):
        clock = 1000 * (len(sent) + 1)
        source = {"lsn": lsn, "txId": transaction, "ts_ms": clock} | source
        sent.append({"op": op, "before": before, "after": after, "source": source, "ts_ms": clock})
        rows.append(row and tuple(row.values()))

    for step in range(steps):
        lsn, choice = lsn + 10, rng.random()
        transaction += rng.random() < 0.6
        if row is None:
            row = {"id": key, "amount": step, "note": f"n{step}"}
            if sent or choice < 0.5:
                send("c", None, row)
            else:  # the next changes were in open transactions, and have lower positions
                send("r", None, row, lsn=lsn + 25)
        elif choice < 0.15:
            row = None
            send("d", {"id": key, "amount": 0, "note": ""}, None)
        elif choice < 0.25:
            send("r", None, row, lsn=None, txId=None, snapshot="incremental")
        elif choice < 0.35:  # a change was missed, and a new snapshot taken
            row = row | {"amount": step, "note": f"n{step}"}
            send("r", None, row, lsn=lsn + 15)
        elif choice < 0.5:
            row = row | {"amount": step, "note": f"n{step}"}
            send("u", None, row)
        else:
            row = row | {"amount": step}
            send("u", None, row | {"note": UNCHANGED})
    return sent, rows


@pytest.fixture(scope="module", params=["per row", "shards"])
def job(request):
    return layouts(FromDebezium(key="id", value=VALUE).with_exception_handling())[request.param]


def test_a_stream_is_right_at_every_time_when_records_overtake_and_repeat(job):
    for seed in range(20):
        rng, (sent, rows) = random.Random(seed), history(seed, 14)
        job = job.fresh(chaos=rng)
        for start in range(0, 14, 4):
            times = shuffled(range(start, min(start + 4, 14)), seed)
            events = [(time, sent[time]) for time in times]
            for again in rng.sample(range(max(times) + 1), 2):
                events.append((max(times), sent[again] | {"ts_ms": 10**6}))
            for bundle in [events] if seed % 2 else [[event] for event in events]:
                job.add(*bundle)
            assert job.at() == ({x: 1} if (x := rows[max(times)]) else {}), "an update waited"
            job.advance(max(times))
        job.drain()
        assert [job.at(time) for time in range(14)] == [{x: 1} if x else {} for x in rows], seed
        assert (job.errors, job.logged) == ([], []), seed


def test_records_behind_the_watermark_still_end_in_the_last_row(job):
    for seed in range(20):
        (sent, rows), job = history(seed, 10), job.fresh()
        for time in shuffled(range(10), seed):
            job.add((time, sent[time])).advance(100)
        assert job.at(100) == ({rows[-1]: 1} if rows[-1] else {}), seed
        assert all(set(job.at(time).values()) <= {1} for time in range(10)), seed


def test_state_stays_small(job):
    (sent, _), job, sizes = history(0, 300), job.fresh(), []
    for time, record in enumerate(sent):
        sizes.append(job.add((time, record)).advance(time).nbytes)
    assert max(sizes) < (6000 if "Shards" in job.signing else 1000)


def test_a_batch_of_text_with_long_rows_and_huge_keys():
    histories = [history(seed, 8, key=seed * 10**seed) for seed in range(1, 30)]
    texts = [json.dumps(x) + " " * 1000 * (x["op"] == "u") for sent, _ in histories for x in sent]
    updates = run(shuffled(texts), FromDebezium(key="id", value=VALUE))
    assert net(updates) == {rows[-1]: 1 for _, rows in histories if rows[-1]}


def test_a_batch_is_right_at_every_time():
    histories = [history(seed, 12, key=seed) for seed in range(1, 60)]
    records = [record for sent, _ in histories for record in sent + sent[::5]]
    changes = FromDebezium(key="id", value=VALUE, source_time=True)
    result = execute(lambda p: p | beam.Create(shuffled(records)) | changes)
    for step in range(12):
        found = net(x.value for x in result.outputs[0] if x.time <= step + 1)
        assert found == {rows[step]: 1 for _, rows in histories if rows[step]}
    assert result.counter("stale_rows") == 3 * len(histories)


@in_a_batch_and_on_a_stream
def test_the_positions_of_other_databases_and_a_key_that_an_update_changes(runner):
    def updates(*sources):
        after = [{"id": 1, "amount": n} for n in range(len(sources))]
        return [{"op": "u", "after": x, "source": y} for x, y in zip(after, sources, strict=True)]

    mysql = [("bin.999999", 900, 0), ("bin.999999", 900, 1), ("bin.1000000", 4, 0)]
    server = [("0000002a:000001f8:0003", "0000002a:000001f8:000" + x, 1) for x in "12"]
    old, new = {"id": 1, "amount": 5}, {"id": 2, "amount": 6}
    cases = {
        "mysql": updates(*(dict(zip(["file", "pos", "row"], x, strict=True)) for x in mysql)),
        "sql server": updates(
            *(
                dict(zip(["commit_lsn", "change_lsn", "event_serial_no"], x, strict=True))
                for x in server
            )
        ),
        "moved": [
            {"op": "c", "after": old, "source": {"lsn": 1}},
            {"op": "u", "before": old, "after": new, "source": {"lsn": 2}},
        ],
        "unknown": updates({"scn": "1"}),
        "keyless": [{"op": "d", "before": None, "source": {"lsn": 1}}],
    }
    changes = FromDebezium(key="id", value="amount")
    results = runner({name: (records[::-1], changes) for name, records in cases.items()})
    for name, amount in (("mysql", 2), ("sql server", 1), ("moved", 6)):
        assert results[name] == ({amount: 1}, []), name
    assert "give FromUpserts a version" in results["unknown"].errors[0]
    assert "REPLICA IDENTITY" in results["keyless"].errors[0]


def test_misuse_is_refused_when_the_pipeline_is_built():
    with pytest.raises(InvalidParameterError, match="before WindowInto"):
        run([None], beam.WindowInto(FixedWindows(5)) | FromDebezium(key="id"))
    with pytest.raises(InvalidParameterError, match="table must be a name"):
        FromDebezium(table=[])
