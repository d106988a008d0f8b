"""WriteToStore and ToStoreRows, read back with SketchStore."""

from collections import defaultdict
from datetime import UTC, date, datetime
from pathlib import Path

import apache_beam as beam
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from apache_beam.testing.test_stream import TestStream as Script
from apache_beam.transforms import trigger, window
from apache_beam.utils.timestamp import Timestamp
from apache_beam.utils.windowed_value import PANE_INFO_UNKNOWN, PaneInfo, PaneInfoTiming

from beam_sketches import CorruptSketchError, InvalidParameterError, SketchStore, SparseSketch
from beam_sketches import InvalidUpdateError as BadInput
from beam_sketches.store.rows import Source
from beam_sketches.transforms import RunningSketch, Sketch, ToStoreRows, WriteToStore
from beam_sketches.transforms.storage import stamping, to_store
from beam_sketches.transforms.storage.records import StoreRecord, ToRecords
from tests.transforms.harness import STREAMING, execute, run, sketch_of, timestamped
from tests.transforms.streams import Watermark, net, play, updates

TEMPLATE = SparseSketch(20)
ONE = sketch_of(TEMPLATE, [1])
DISCARDING, ACCUMULATING = (
    trigger.AccumulationMode.DISCARDING,
    trigger.AccumulationMode.ACCUMULATING,
)
DAY = 86_400


def contents(store, **select):
    return {key: x.recover() for key, x in SketchStore(store).select(**select).sketches().items()}


def utc(seconds):
    return datetime.fromtimestamp(seconds, UTC)


def test_a_batch_has_a_file_a_day_whatever_its_keys_and_shards_add(tmp_path):
    keys = [(name, day) for name in (None, "None", "a/b") for day in map(date.fromordinal, (1, 9))]
    events = updates(300, 3 * DAY, keys=keys)

    def write(shard, events):
        def build(pipeline):
            hourly = Sketch.PerKey(TEMPLATE, weighted=True, window=window.FixedWindows(3600))
            pairs, names = timestamped(pipeline, events) | hourly, {"keys": ["name", "born"]}
            written = pairs | WriteToStore(tmp_path, shard=shard, **names)
            return written, pairs | ToStoreRows(shard=shard, **names)

        return [[x.value for x in each] for each in execute(build).outputs]

    paths, first = write("east", events[:200])
    assert sorted(paths) == sorted(map(str, tmp_path.glob("*/*.parquet")))
    assert len(paths) == 3
    assert pq.read_schema(paths[0]).types[:3] == [
        pa.string(),
        pa.date32(),
        pa.timestamp("us", "UTC"),
    ]
    rows = first + write("west", events[200:])[1] + write("east", events[:200])[1] + first

    exact = defaultdict(list)
    for time, (key, update) in events:
        exact[*key, utc(time // DAY * DAY)].append(update)
    for store in (tmp_path, pa.Table.from_pylist(rows)):
        found = contents(store, by=["name", "born"], every="day")
        assert found == {key: net(each) for key, each in exact.items()}


@pytest.mark.slow
def test_a_large_day_is_cut_into_files_and_equal_keys_still_add(tmp_path, monkeypatch):
    monkeypatch.setattr(stamping, "FILE_BYTES", 4000)
    pairs = [(key, sketch_of(TEMPLATE, [n])) for n in (1, 2) for key in range(40)]
    paths = run([*pairs, (2.0, ONE.to_bytes())], WriteToStore(tmp_path))
    assert 2 <= len(paths) <= 5
    expected = {(key,): {1: 1 + (key == 2), 2: 1} for key in range(40)}
    assert contents(tmp_path, by="key") == expected


def stream(store, script, mode, windows=window.FixedWindows(60)):  # noqa: B008
    def build(pipeline):
        panes = trigger.AfterWatermark(late=trigger.AfterCount(1))
        sketching = beam.WindowInto(windows, panes, mode, allowed_lateness=600)
        return play(pipeline, script) | sketching | Sketch.Globally(TEMPLATE) | WriteToStore(store)

    execute(build, STREAMING)
    return contents(store, every="window")


@pytest.mark.parametrize(
    ("mode", "windows"),
    [
        (DISCARDING, window.FixedWindows(60)),
        (ACCUMULATING, window.FixedWindows(60)),
        pytest.param(DISCARDING, window.Sessions(60), marks=pytest.mark.slow),
    ],
)
def test_a_replay_with_other_panes_counts_each_event_once(tmp_path, mode, windows):
    late = [[(0, 7)], Watermark(70), [(0, 8)], Watermark(80), [(0, 9)]]
    once = {(utc(0), utc(60)): {7: 1, 8: 1, 9: 1}}
    assert stream(tmp_path, late, mode, windows) == once
    assert stream(tmp_path, [[(0, 7), (0, 8), (0, 9)]], mode, windows) == once


def test_a_streams_sketches_of_one_key_and_window_add(tmp_path):
    """As after a Flatten or a change of keys. No trigger has numbered these."""
    script = [[(0, ("a", ONE)), (1, ("a", ONE))], Watermark(5), [(9, ("a", ONE)), (9, ("b", ONE))]]
    write = beam.WindowInto(window.FixedWindows(60)) | WriteToStore(tmp_path, writers=2)
    execute(lambda p: play(p, script) | write, STREAMING)
    assert contents(tmp_path, by="key") == {("a",): {1: 3}, ("b",): {1: 1}}


def test_snapshots_are_written_by_the_clock_and_the_rest_at_a_drain(tmp_path):
    script = Script().add_elements([window.TimestampedValue((key, 1), 0) for key in range(30)])
    script.advance_watermark_to(61).advance_processing_time(1).advance_processing_time(10)
    script.add_elements([window.TimestampedValue((0, 2), 100)]).advance_watermark_to_infinity()

    def build(pipeline):
        running = RunningSketch.PerKey(TEMPLATE, every=60, idle_snapshots=0).with_shards(2)
        snapshots = pipeline | script | running
        return snapshots | WriteToStore(tmp_path, flush_every=5), snapshots | ToStoreRows()

    paths, rows = execute(build, STREAMING).outputs
    assert sorted(pq.read_metadata(x.value).num_rows for x in paths) == [1, 30]
    before = {(key,): {1: 1} for key in range(30)}
    for store in (tmp_path, pa.Table.from_pylist([x.value for x in rows])):
        assert contents(store, by="key", at=119) == before
        assert contents(store, by="key") == before | {(0,): {1: 1, 2: 1}}


def record(element, keys=None, accumulates=False, time=60):
    read = ToRecords(keys, is_stream=accumulates, snapshots=True, accumulates=accumulates)
    [addressed] = read.process(element, window.GlobalWindow(), PANE_INFO_UNKNOWN, Timestamp(time))
    return addressed


def test_accumulating_panes_that_share_a_bundle_do_not_add():
    read, records = ToRecords(None, is_stream=True, snapshots=False, accumulates=True), []
    for index in (0, 2, 1):
        pane = PaneInfo(index == 0, False, PaneInfoTiming.EARLY, index, -1)
        sketch = sketch_of(TEMPLATE, range(index + 1))
        records += read.process(sketch, window.IntervalWindow(0, 60), pane, Timestamp(59))
    table = stamping.table_of([data for _, data in records], Source("east", 1, accumulates=True))
    assert contents(table) == {(): {0: 1, 1: 1, 2: 1}}


def test_a_drain_says_that_the_next_job_needs_another_shard(caplog):
    read = ToRecords(None, is_stream=True, snapshots=False, accumulates=False)
    on_time, clock = PaneInfo(True, True, PaneInfoTiming.ON_TIME, 0, 0), Timestamp.now()
    for end, warnings in [(clock, 0), (clock + 600, 1), (clock + 600, 1)]:
        list(read.process(ONE, window.IntervalWindow(0, end), on_time, end))
        assert caplog.text.count("another shard") == warnings


def test_bundles_of_one_and_retries_that_regroup_them(tmp_path, monkeypatch):
    """As on Dataflow. Keys whose type shows only in some bundles share a column."""
    monkeypatch.setattr(stamping, "FILE_BYTES", 5000)
    stamp, parcels = stamping.ToParcels(Source("east", 1), 1), []
    for key in [None, 1, 2.5, *range(3, 9)]:
        stamp.start_bundle()
        stamp.process(record((key, ONE)))
        parcels += [x.value[1] for x in stamp.finish_bundle()]
    for tried in (parcels[:4], parcels[::-1], parcels[2:]):
        paths = list(to_store._write_parcels((None, tried), str(tmp_path), None))
    assert 1 < len(paths) < len(tried)
    assert contents(tmp_path, by="key") == {(x,): {1: 1} for x in [None, 1, 2.5, *range(3, 9)]}


@pytest.mark.parametrize(
    ("element", "keys", "names", "key", "time"),
    [
        (ONE, None, (), (), 60_000_000),
        ((("a",), ONE), ["x"], ("x",), ("a",), 60_000_000),
        ((beam.Row(x=1, y=2), ONE), None, ("x", "y"), (1, 2), 60_000_000),
        ((beam.Row(x=1, y=2), ONE), ["y", "x"], ("y", "x"), (2, 1), 60_000_000),
        ({"x": 1, "snapshot": 1.7e9 + 1e-6, "sketch": ONE}, None, ("x",), (1,), 17 * 10**14 + 1),
        (
            {"window_start": utc(0), "window_end": Timestamp(1), "sketch": ONE},
            [],
            (),
            (),
            (0, 10**6),
        ),
        (beam.Row(n=ONE.to_bytes(), measures='{"n":{}}'), None, (), (), None),
    ],
)
def test_each_form_of_input(element, keys, names, key, time):
    found = StoreRecord.from_bytes(record(element, keys)[1])
    assert (found.names.keys, found.entry.key, found.entry.time) == (names, key, time)


@pytest.mark.parametrize(
    ("element", "options", "error", "message"),
    [
        ((("a", "b"), ONE), {}, BadInput, "give keys= a name for each"),
        (ONE, {"keys": ["x"]}, BadInput, "give keys= a name for each"),
        (("a", 0.5), {}, BadInput, "a store takes sketches"),
        (beam.Row(route="a", n=3), {}, BadInput, r"Summarize\(sketches=True\)"),
        ({"x": 1, "sketch": ONE}, {"keys": ["y"]}, BadInput, "leave keys= out"),
        ({"measures": '{"n":{}}'}, {}, BadInput, "lacks the field of its measure 'n'"),
        ({"snapshot": float("nan"), "sketch": ONE}, {}, BadInput, "seconds since 1970"),
        (("a", ONE.to_bytes()[:-1]), {}, CorruptSketchError, "damaged"),
        (ONE, {"accumulates": True}, BadInput, "apply MergeSketches first"),
        (ONE, {"time": 3599.999}, BadInput, "apply WindowInto first"),  # as from ReadSketches
    ],
)
def test_bad_elements(element, options, error, message):
    with pytest.raises(error, match=message):
        record(element, **options)


def test_elements_with_other_columns_do_not_replace_one_another():
    records = [record({name: 1, "sketch": ONE})[1] for name in "xy"]
    with pytest.raises(BadInput, match="a store of its own"):
        stamping.table_of(records, Source("east", 1))


@pytest.mark.parametrize(
    "options",
    [
        {"keys": ["shard"]},
        {"keys": 1},
        {"shard": 7},
        {"flush_every": 0},
        {"writers": 0},
        {"path": ""},
    ],
    ids=str,
)
def test_bad_options(options):
    with pytest.raises(InvalidParameterError):
        WriteToStore(**{"path": "unused", **options})


def test_what_a_running_job_has_in_flight_is_still_read(tmp_path):
    """Never regenerate these files."""
    state = Path(__file__).with_name("state")
    in_flight, waiting = ((state / name).read_bytes() for name in ("record.bin", "rows.arrows"))
    to_store._write_records((None, [in_flight]), Source("east", 1), str(tmp_path), None)
    list(to_store._write_parcels((None, [waiting]), str(tmp_path), None))
    assert contents(tmp_path, by=["shop", "day"], every="window") == {
        ("oslo", date(2025, 1, 2), utc(0), utc(60)): {1: 2}
    }
