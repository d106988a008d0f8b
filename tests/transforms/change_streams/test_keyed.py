"""FromDebezium with a key, on made-up histories, against a table that is kept beside them."""

import json
import random

import apache_beam as beam
import pytest
from apache_beam.transforms.window import FixedWindows, GlobalWindows

from beam_sketches import InvalidParameterError
from beam_sketches.transforms import FromDebezium
from beam_sketches.transforms.change_streams.keyed_input import ReadStream
from beam_sketches.transforms.change_streams.keyed_output import SignStream
from beam_sketches.transforms.change_streams.reader import Reader
from beam_sketches.transforms.change_streams.records import RecordFailures
from beam_sketches.transforms.change_streams.updates import View
from tests.transforms.change_streams.captured import in_a_batch_and_on_a_stream, net, shuffled
from tests.transforms.change_streams.states import Cell, split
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


class OneKey:
    def __init__(self):
        view, failures = View(VALUE, None, None), RecordFailures(dead_letters=True)
        reader = Reader((), True, view.columns("id"), view.tally)
        self._read = ReadStream(
            view, reader, failures, key="id", source_time=False, several_tables=False
        )
        self._sign, self.cell, self.outputs = SignStream(view, failures), Cell(SignStream.ROW), []

    def add(self, record, time):
        for change in self._read.process(record, GlobalWindows.windowed_value(None, time)):
            outputs = list(self._sign.process(change, self.cell, self.cell))
            assert all(at >= time for at, _ in split(outputs)[0])
            self.outputs += outputs

    def advance(self, watermark):
        self.outputs += self.cell.fire(self._sign.settle, watermark)

    def at(self, time):
        return net(update for at, update in split(self.outputs)[0] if at <= time)


def test_a_stream_is_right_at_every_time_when_records_overtake_and_repeat():
    for seed in range(120):
        rng, (sent, rows), key = random.Random(seed), history(seed, 14), OneKey()
        for start in range(0, 14, 4):
            times = shuffled(range(start, min(start + 4, 14)), seed)
            for time in times:
                key.add(sent[time], time)
            for again in rng.sample(range(max(times) + 1), 2):
                key.add(sent[again] | {"ts_ms": 10**6}, max(times))
            key.advance(max(times))
        assert [key.at(time) for time in range(14)] == [{x: 1} if x else {} for x in rows], seed
        assert not split(key.outputs)[1], seed


def test_records_behind_the_watermark_still_end_in_the_last_row():
    for seed in range(120):
        (sent, rows), key = history(seed, 10), OneKey()
        for time in shuffled(range(10), seed):
            key.add(sent[time], time)
            key.advance(100)
        assert key.at(100) == ({rows[-1]: 1} if rows[-1] else {}), seed
        assert all(set(key.at(time).values()) <= {1} for time in range(10)), seed


def test_state_stays_small():
    (sent, _), key, sizes = history(0, 300), OneKey(), []
    for time, record in enumerate(sent):
        key.add(record, time)
        key.advance(time)
        sizes.append(len(key.cell.data))
    assert max(sizes) < 1000


def test_stored_state_is_read():
    """After a snapshot at 500 with the note "long", and an update at 400 that left it unchanged."""
    key = OneKey()
    key.cell.data = bytes.fromhex(
        "060501010502060a05030100010101f4030101018080808080808080800104017201e807000703040269640101"
        "0406616d6f756e74010504046e6f746504046c6f6e67000000060a050301010190030101010101808080808080"
        "8080800104017501d00f010907020402696401010406616d6f756e740106070104046e6f746500000005010602"
        "0180897a06020006030101010604046c6f6e6709000900"
    )
    key.add(
        {"op": "u", "after": {"id": 1, "amount": 7, "note": UNCHANGED}, "source": {"lsn": 600}}, 3
    )
    assert key.at(3) == {(1, 6, "long"): -1, (1, 7, "long"): 1}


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
