"""ReadFromStore against exact answers, and as the start of another job."""

from collections import defaultdict
from datetime import datetime
from zoneinfo import ZoneInfo

import apache_beam as beam
import pytest

from beam_sketches import InvalidParameterError, SketchStore, SparseSketch
from beam_sketches import measures as m
from beam_sketches.core.cells import to_cell
from beam_sketches.store.rows import Entry, Source, to_table
from beam_sketches.store.writing import write_files
from beam_sketches.transforms import (
    MergeSketches,
    ReadFromStore,
    RunningSketch,
    Summarize,
    WriteToStore,
)
from tests.transforms.harness import STREAMING, execute, run, sketch_of
from tests.transforms.streams import play

TEMPLATE = SparseSketch(200)
HOUR, DAY = 3600, 86_400
OSLO = ZoneInfo("Europe/Oslo")


def put(store, rows, keys, shard="east"):
    """From ``(key, seconds or a pair of them, items)``."""
    entries = [
        Entry(
            key,
            tuple(x * 10**6 for x in time) if isinstance(time, tuple) else time * 10**6,
            [to_cell(sketch_of(TEMPLATE, items))],
        )
        for key, time, items in rows
    ]
    write_files(str(store), to_table(entries, Source(shard, 1), keys))


def shown(outputs):
    """``{(key, window, time): items}``"""
    pairs = [(x, x.value if isinstance(x.value, tuple) else ((), x.value)) for x in outputs]
    found = {(key, x.window, x.time): sorted(sketch.recover()) for x, (key, sketch) in pairs}
    assert len(found) == len(outputs)
    return found


def test_windows_are_read_in_parts_and_come_in_their_periods(tmp_path):
    first = int(datetime(2025, 3, 29, tzinfo=OSLO).timestamp())  # the next day has 23 hours
    hours = [(first + n * HOUR, n) for n in range(71)]
    put(tmp_path, [(("ab"[n % 2], None), (t, t + HOUR), [n]) for t, n in hours], ["x", "y"])

    def build(pipeline):
        days = pipeline | "Days" >> ReadFromStore(tmp_path, by="x", every="day", time_zone=OSLO)
        some = ReadFromStore(tmp_path, {"x": "a"}, by=["x", "y"], end=first + 50 * HOUR, parts=3)
        return days, days | beam.Values() | MergeSketches.Globally(), pipeline | "Some" >> some

    days, merged, some = map(shown, execute(build).outputs)
    spans = [(first + a * HOUR, first + b * HOUR) for a, b in [(0, 24), (24, 47), (47, 71)]]
    by_key, whole = defaultdict(list), defaultdict(list)  # a shuffle keeps only milliseconds
    for time, n in hours:
        [span] = [x for x in spans if x[0] <= time < x[1]]
        by_key["ab"[n % 2], span, span[1] - 1e-6].append(n)
        whole[(), span, span[1] - 1e-3].append(n)
    assert (days, merged) == (by_key, whole)
    assert some == {(("a", None), None, first + 49 * HOUR - 1e-6): list(range(0, 50, 2))}


def test_snapshots_keep_their_times_and_a_paused_key_stays(tmp_path):
    paused = [((key,), 60, [key]) for key in range(1, 9)]
    put(tmp_path, [*paused, ((0,), 60, [10]), ((0,), 2 * DAY, [11])], ["k"])
    put(tmp_path, [((1,), 120, [12])], ["k"], shard="west")
    reads = {"keys": {"by": "k"}, "then": {"at": 119}, "daily": {"every": "day"}}
    keys, then, daily = map(
        shown,
        execute(
            lambda p: tuple(
                p | x >> ReadFromStore(tmp_path, **y, parts=4) for x, y in reads.items()
            )
        ).outputs,
    )
    assert keys == {(key, None, 60): [key] for key in range(2, 9)} | {
        (0, None, 2 * DAY): [11],
        (1, None, 120): [1, 12],
    }
    assert then == {((), None, 60): [*range(1, 9), 10]}
    assert daily == {
        ((), (0, DAY), DAY - 1e-6): [*range(1, 9), 10, 12],
        ((), (DAY, 2 * DAY), 2 * DAY - 1e-6): [*range(1, 9), 11, 12],
    }


def test_a_stream_resumes_from_the_store_that_it_writes(tmp_path):
    put(tmp_path, [((None,), 60, [1]), (("None",), 60, [2]), (("None",), 120, [2, 3])], ["shop"])
    put(tmp_path, [((None,), 60, [9])], ["shop"], shard="west")
    initial = ReadFromStore(tmp_path, {"shard": "east"}, by=["shop"], parts=2)
    options = {"group_by": "shop", "value": "item", "idle_snapshots": 0, "initial": initial}
    running = RunningSketch.PerKey(TEMPLATE, every=60, **options).with_shards(2)
    write = WriteToStore(tmp_path, keys=["shop"], shard="east")
    execute(lambda p: play(p, [[(130, {"shop": None, "item": 4})]]) | running | write, STREAMING)
    found = SketchStore(tmp_path).select(by="shop").sketches()
    assert {key: x.recover() for (key,), x in found.items()} == {
        None: {1: 1, 4: 1, 9: 1},
        "None": {2: 1, 3: 1},
    }


def test_summaries_come_back_as_rows_that_start_the_next_job(tmp_path):
    measures = {"n": m.Count(), "total": m.Sum("ms"), "p": m.Quantiles("ms", [0.5])}
    options = {"group_by": ["route"], "time": "at"}
    rows = [{"route": "ab"[n % 2], "ms": n, "at": n} for n in range(100)]
    write = Summarize(measures, window=30, sketches=True, **options) | WriteToStore(tmp_path / "w")
    run(rows, write)

    def build(pipeline):
        history = pipeline | "History" >> ReadFromStore(tmp_path / "w", by="route")
        events = pipeline | beam.Create([{"route": "a", "ms": 1000, "at": 10}])
        minutes = pipeline | "Minutes" >> ReadFromStore(tmp_path / "w", every=60)
        return (
            events | Summarize(measures, every=60, initial=history, **options),
            minutes | WriteToStore(tmp_path / "copy"),
        )

    resumed, _ = execute(build).outputs
    assert sorted(tuple(x.value) for x in resumed) == [
        ("a", 120, 51, 2450 + 1000, [50]),
        ("b", 120, 50, 2500, [49]),
    ]
    copied = SketchStore(tmp_path / "copy").select(every="window").summary()
    assert copied.select(["n", "total"]).to_pydict() == {"n": [60, 40], "total": [1770, 3180]}


def test_bad_arguments_are_refused_before_the_job_starts():
    with pytest.raises(InvalidParameterError, match="one moment"):
        ReadFromStore("unused", at=60, every="day")
