"""Batches of records, records as beam.Row, and the path that reads usual records as columns."""

import json
from types import SimpleNamespace

import apache_beam as beam
import pandas as pd
import pyarrow as pa
import pytest

from beam_sketches.transforms import FromDebezium, FromUpserts
from beam_sketches.transforms.change_streams.batches import records_of
from beam_sketches.transforms.change_streams.debezium_adapter import DebeziumAdapter
from beam_sketches.transforms.change_streams.reader import Reader
from beam_sketches.transforms.change_streams.routing import Layout
from beam_sketches.transforms.change_streams.updates import View
from tests.transforms.change_streams import captured
from tests.transforms.change_streams.states import Job, layouts
from tests.transforms.change_streams.test_state import is_open, open_amounts, orders


@pytest.mark.slow
def test_every_form_of_batch_in_every_layout():
    events, live = orders(150)
    records = [record for _, record in events]
    texts = list(map(json.dumps, records))
    batches = [
        records[:30],
        [*(text.encode() for text in texts[30:60]), None, b"{oops"],
        "\r\n".join(texts[60:90]).encode() + b"\n\n",
        "\n".join(texts[90:120]),
        pa.array(texts[120:]),
        [],
        5,
    ]
    options = {"value": "amount", "where": is_open, "input_batched": True}
    keyed = FromDebezium(key="id", **options)
    results = captured.batch({"keyed": (batches, keyed), "not": (batches, FromDebezium(**options))})
    for result in results.values():
        assert result.net == open_amounts(live)
        assert sorted((element for element, _ in result.letters), key=str) == [5, b"{oops"]
    for job in layouts(keyed.with_exception_handling()).values():
        job.add(*enumerate(batches)).drain()
        assert (job.at(), len(job.errors), job.logged) == (open_amounts(live), 2, [])
        assert job.at(1) == open_amounts(orders(60)[1])
        assert (job.counters["changes"], job.counters["skipped_records"]) == (150, 1)


def test_batches_of_upserts():
    rows = [{"id": n % 3, "seq": n, "text": "a\u2028b"} for n in range(9)]
    lines = "\n".join(json.dumps(row, ensure_ascii=False) for row in rows[:3])
    batches = [lines, pa.Table.from_pylist(rows[3:6]), pd.DataFrame(rows[6:])]
    assert [len(records_of(batch)) for batch in batches] == [3, 3, 3]
    for job in layouts(
        FromUpserts(key="id", version="seq", value="seq", input_batched=True)
    ).values():
        job.add(*enumerate(batches))
        assert [job.at(time) for time in (0, 2)] == [{0: 1, 1: 1, 2: 1}, {6: 1, 7: 1, 8: 1}]


def test_shards_output_only_the_last_of_a_batchs_changes_to_a_row():
    job = Job(FromUpserts(key="id", version="n", value="n", input_batched=True).with_shards(1))
    job.add(*((time, [{"id": 1, "n": 3 * time + n} for n in range(3)]) for time in (0, 1)))
    assert job.outputs == [(0, (2, 1)), (1, (2, -1)), (1, (5, 1))]


def as_row(value):
    return (
        beam.Row(**{x: as_row(y) for x, y in value.items()}) if isinstance(value, dict) else value
    )


def test_records_as_rows():
    name = "mariadb118_crash_total_order"
    rows = [as_row(json.loads(line)) for line in captured.records(name)]
    job = Job(
        FromDebezium(key="id", value="amount", where=lambda row: row["status"]).with_shards(1)
    )
    exact = {row["amount"]: 1 for row in captured.table(name)}
    assert job.add(*enumerate(captured.shuffled(rows))).drain().at() == exact


def test_a_position_of_another_database():
    def change(scn, sent, op, amount):
        row = {"id": 1, "amount": amount}
        rows = {"before": row} if op == "d" else {"after": row}
        return {"op": op, **rows, "source": {"scn": scn}, "ts_ms": sent}

    records = [change("9", 1, "c", 5), change("10", 2, "d", 5), change("10", 3, "c", 6)]
    records += [change("10", 4, "u", 7), change(None, 5, "u", 8)]
    position = lambda record: record["source"]["scn"] and int(record["source"]["scn"])  # noqa: E731
    changes = FromDebezium(key="id", value="amount", position=position)
    for job in layouts(changes.with_exception_handling()).values():
        job.add(*enumerate(records[::-1])).drain()
        assert (job.at(), job.logged) == ({7: 1}, [])
        assert ["position is missing" in error for error in job.errors] == [True]


@pytest.mark.parametrize("layout", [Layout.SHARDS, Layout.BATCH])
def test_reading_as_columns_gives_what_reading_each_record_does(layout):
    views = [
        ("amount", None, None),
        ("id", lambda row: row.get("status") != "paid", lambda row: row.get("status")),
        (None, None, None),
    ]
    in_bulk = 0
    for path in sorted(captured.FOLDER.glob("*.jsonl")):
        for fields in views:
            each, bulk = (made(View(*fields), layout) for _ in range(2))
            for time, line in enumerate(captured.records(path.stem)):
                if not bulk.adapter.read_usual([line], [time]):
                    break
                each.adapter.read(line, time)
                in_bulk += 1
            assert repr(bulk.adapter.take()) == repr(each.adapter.take()), path.stem
            assert vars(bulk.counts) == vars(each.counts), path.stem
    assert in_bulk > 1500


def made(view, layout):
    reader = Reader((), True, view.columns("id"), view.counts)
    adapter = DebeziumAdapter(view, reader, layout, key="id", dead_letters=True)
    return SimpleNamespace(adapter=adapter, counts=view.counts)
