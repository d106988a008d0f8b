import json
import random
from collections import Counter

import apache_beam as beam
import pytest
from apache_beam.testing.test_stream import TestStream as Stream
from apache_beam.transforms import trigger
from apache_beam.transforms.display import DisplayData
from apache_beam.transforms.window import FixedWindows, GlobalWindows, TimestampedValue

from beam_sketches import InvalidParameterError
from beam_sketches.transforms import ActiveKeys, FromDebezium, FromUpserts
from tests.transforms.change_streams.states import layouts
from tests.transforms.harness import STREAMING, execute, run, timestamped

OLD = {"id": 1, "amount": 5, "status": "open"}
NEW = OLD | {"amount": 7}
VIEW = {"value": "amount", "where": lambda row: row["status"] == "open", "group_by": "shop"}
UPSERTS = {"key": "id", "deleted": "gone", **VIEW}


def table_log(count):
    """``(time, old row, new row)`` of each change, and the table's view after each time."""
    rng, table, log, views = random.Random(1), {}, [], {}
    for time in range(1, count + 1):
        key = rng.randrange(8)
        old, new = table.pop(key, None), None
        if old is None or rng.random() < 0.75:
            amount, status = rng.choice([None, 0, 1, 2, 3]), rng.choice(["open", "open", "paid"])
            new = table[key] = {
                "id": key,
                "shop": rng.choice("ab"),
                "amount": amount,
                "status": status,
            }
        log.append((time, old, new))
        rows = [x for x in table.values() if x["status"] == "open" and x["amount"] is not None]
        views[time] = dict(Counter((x["shop"], x["amount"]) for x in rows))
    return log, views


def record(time, old, new):
    op = "c" if old is None else "d" if new is None else "u"
    return {"op": op, "before": old, "after": new, "source": {"ts_ms": 1000 * time}}


def upsert(time, old, new):
    return (new or {"id": old["id"]}) | {"seq": time, "gone": new is None}


def views_from(outputs, times):
    views = {}
    for time in times:
        net = Counter()
        for group, (value, weight) in (x.value for x in outputs if x.time <= time):
            net[group, value] += weight
        views[time] = {key: weight for key, weight in net.items() if weight}
    return views


def shuffled(items):
    return random.Random(2).sample(items, len(items))


def test_debezium_updates_add_up_to_the_table_at_every_time():
    log, views = table_log(200)
    forms = [
        lambda x: x,
        json.dumps,
        lambda x: {"schema": {}, "payload": x},
        lambda x: json.dumps({"schema": {}, "payload": x}).encode(),
    ]
    records = [forms[change[0] % 4](record(*change)) for change in log]
    no_change = [None, b"", "null", {"schema": None, "payload": None}, {"op": "m"}]

    def build(p):
        elements = p | beam.Create(shuffled(records + no_change))
        updates = elements | FromDebezium(source_time=True, **VIEW)
        return updates, updates | ActiveKeys.PerKey(10, weighted=True)

    result = execute(build)
    updates, active = result.outputs
    assert views_from(updates, views) == views
    assert {(x.value[0], k): n for x in active for k, n in x.value[1].items()} == views[200]
    assert (result.counter("changes"), result.counter("skipped_records")) == (200, 5)
    assert result.counter("inserts") - result.counter("deletes") == sum(views[200].values())
    assert result.counter("null_values") > 0


def test_debezium_outputs_whole_rows_by_default_and_nothing_for_no_change():
    records = [{"op": "r", "after": OLD}, record(1, OLD, NEW), record(2, NEW, NEW)]
    updates = run(records, FromDebezium())
    assert sorted(updates, key=str) == [(OLD, -1), (OLD, 1), (NEW, 1)]


def test_bad_debezium_records_are_dead_letters_with_no_half_update():
    setting = "REPLICA IDENTITY FULL; MySQL: binlog_row_image"
    cases = [
        ({"op": "u", "before": None, "after": NEW}, setting),
        ({"op": "d", "before": None}, setting),
        (record(1, {"id": 1}, NEW), setting),
        (record(1, {"id": 1}, None), setting),
        (record(1, {"id": 1, "amount": None, "status": None}, None), setting),
        (record(1, {"id": 1, "amount": 0, "status": ""}, None), setting),
        ({"op": "t"}, "truncated"),
        ({"op": "x"}, "c, r, u or d"),
        ({"op": "c"}, "no new row"),
        ({"op": "c", "after": "{}"}, "JSON object"),
        ({"op": "u", "before": OLD, "after": NEW}, "source.ts_ms"),
        (OLD, "FromUpserts"),
        (b"\xff{", "not JSON"),
        ((b"key", b"{}"), "beam.Values"),
    ]
    records = [record(1, None, OLD), *(case for case, _ in cases)]
    transform = FromDebezium(value="amount", source_time=True).with_exception_handling()
    good, bad = run(records, transform)
    assert good == [(5, 1)]
    assert len(bad) == len(cases)
    for case, advice in cases:
        [message] = [details[1] for element, details in bad if element == case]
        assert advice in message


def test_debezium_in_windows_with_dead_letters():
    events = [
        (time, record(1, None, OLD) | {"source": {"table": "ab"[time // 10]}}) for time in (1, 12)
    ]
    changes = FromDebezium(value="amount").with_exception_handling()
    good, bad = execute(
        lambda p: timestamped(p, events) | beam.WindowInto(FixedWindows(10)) | changes
    ).outputs
    assert sorted(x.window for x in good + bad) == [(0, 10), (10, 20)]
    assert ["two tables" in x.value[1][1] for x in bad] == [True]


def test_a_truncate_fails_the_job():
    with pytest.raises(Exception, match=r"truncated.*'op': 't'"):
        run([{"op": "t"}], FromDebezium())


def test_an_update_from_zero_is_no_bare_key():
    records = [record(1, {"id": 1, "amount": 0}, {"id": 1, "amount": 5})]
    assert sorted(run(records, FromDebezium(value="amount"))) == [(0, -1), (5, 1)]


def test_blank_old_rows_can_be_trusted():
    records = [record(1, {"id": 1, "amount": 0}, None)]
    assert run(records, FromDebezium(value="amount", trust_old_rows=True)) == [(0, -1)]


@pytest.mark.parametrize("version", ["seq", None])
def test_a_batch_of_upserts_adds_up_to_the_table_at_every_time(version):
    log, views = table_log(150)
    events = shuffled([(change[0], upsert(*change)) for change in log + log[::3]])
    result = execute(lambda p: timestamped(p, events) | FromUpserts(version=version, **UPSERTS))
    assert views_from(result.outputs[0], views) == views
    assert result.counter("stale_rows") == 50


def test_upserts_in_state_on_a_portable_runner():
    log, views = table_log(60)
    events = shuffled([(change[0], upsert(*change)) for change in log * 2])
    triggered = beam.WindowInto(  # which rules out the grouping that a batch otherwise gets
        GlobalWindows(),
        trigger=trigger.Repeatedly(trigger.AfterCount(1)),
        accumulation_mode=trigger.AccumulationMode.DISCARDING,
    )
    result = execute(lambda p: timestamped(p, events) | triggered | FromUpserts(**UPSERTS))
    assert views_from(result.outputs[0], views) == views


def streamed(batches, transform):
    stream = Stream()
    for events, watermark in batches:
        stream.add_elements([TimestampedValue(row, time) for time, row in events])
        stream.advance_watermark_to(watermark)
    stream.advance_watermark_to_infinity()
    return execute(lambda p: p | stream | transform, STREAMING).outputs[0]


def test_a_stream_of_upserts_adds_up_to_the_table_at_every_time():
    log, views = table_log(120)
    events = [(change[0], upsert(*change)) for change in log]
    # Each batch also replays rows from behind the watermark.
    batches = [(shuffled(events[i : i + 30] + events[: i + 30 : 4]), i + 20) for i in (0, 30, 60)]
    batches.append((events[:89:-1], 200))
    outputs = streamed(batches, FromUpserts(version="seq", **UPSERTS))
    assert views_from(outputs, views) == views


def test_a_late_upsert_is_not_lost_and_old_steps_are_forgotten():
    rows = [(time, {"id": 1, "seq": seq}) for seq, time in enumerate([10, 20, 5])]
    batches = [(rows[:1], 15), (rows[1:2], 30), ([], 40), (rows[2:], 50)]
    outputs = streamed(batches, FromUpserts(key="id", version="seq", value="seq"))
    expected = [(10, (0, 1)), (20, (0, -1)), (20, (1, -1)), (20, (1, 1)), (20, (2, 1))]
    assert sorted((x.time, x.value) for x in outputs) == expected


@pytest.mark.parametrize("layout", ["per row", "shards"])
def test_corrections_are_right_when_versions_and_times_disagree(layout):
    rng = random.Random(3)
    job = layouts(FromUpserts(key="id", version="seq", value=("id", "seq")))[layout].fresh(rng)
    rows = [(rng.randrange(6), rng.randrange(150), rng.randrange(8)) for _ in range(1000)]
    for start in range(0, len(rows), 50):
        job.add(*((time, {"id": key, "seq": seq}) for time, key, seq in rows[start : start + 50]))
    for now in range(6):
        latest = dict(sorted((key, seq) for time, key, seq in rows if time <= now))
        assert job.at(now) == dict.fromkeys(latest.items(), 1)


def test_rows_with_no_order_fail_the_job():
    with pytest.raises(Exception, match=r"give version=.*'key': 1"):
        run([OLD, NEW], FromUpserts(key="id"))


def test_bad_upserts_are_dead_letters():
    row = OLD | {"seq": 1, "gone": None}
    faults = [{"id": None}, {"id": 1j}, {"seq": None}, {"gone": "no"}, {"seq": "2"}]
    rows = [row, *(row | fault for fault in faults)]
    transform = FromUpserts(key="id", version="seq", deleted="gone", value="amount")
    events = list(enumerate(rows))
    good, bad = execute(lambda p: timestamped(p, events) | transform.with_exception_handling())[0]
    assert [x.value for x in good] == [(5, 1)]
    assert sorted((x.value[0] for x in bad), key=str) == sorted(rows[1:], key=str)


def test_misuse_is_refused_when_the_pipeline_is_built():
    with pytest.raises(InvalidParameterError, match="before WindowInto"):
        run([OLD], beam.WindowInto(FixedWindows(5)) | FromUpserts(key="id"))
    with pytest.raises(InvalidParameterError, match="where must be a function"):
        FromDebezium(where="status")


@pytest.mark.parametrize("transform", [FromDebezium(**VIEW), FromUpserts(**UPSERTS)])
def test_display_data(transform):
    shown = {item.key: item.value for item in DisplayData.create_from(transform).items}
    assert (shown["value"], shown["group_by"], shown["dead_letters"]) == ("amount", "shop", False)
