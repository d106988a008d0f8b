"""``group_by``, ``time``, ``window`` and ``skip_nulls``, for rows and for batches."""

import ipaddress
import logging
from datetime import UTC, date, datetime, timedelta, timezone
from decimal import Decimal
from typing import Any, NamedTuple

import apache_beam as beam
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from apache_beam.transforms import trigger
from apache_beam.transforms.window import (
    FixedWindows,
    Sessions,
    SlidingWindows,
    TimestampCombiner,
    TimestampedValue,
)
from apache_beam.utils.timestamp import Timestamp
from apache_beam.utils.windowed_value import PaneInfoTiming

from beam_sketches import InvalidParameterError, InvalidUpdateError, SparseSketch
from beam_sketches import transforms as t
from beam_sketches.core import group_keys
from beam_sketches.transforms.folding.times import EVENT_TIMES
from tests.transforms.harness import STREAMING, execute, run, sketch_of, timestamped
from tests.transforms.streams import Watermark, disordered, play, updates

FIELDS = {"value": "id", "weight": "n", "group_by": "shop"}
BATCHED = {"input_batched": True}
EVENTS = [(time - 20, x) for time, x in updates(150, span=60, keys="abc")]
ROWS = [{"at": time, "shop": key, "id": x, "n": n} for time, (key, (x, n)) in EVENTS]


def source(pipeline, elements, label="Source"):
    return (
        pipeline | f"{label}Start" >> beam.Create([0]) | label >> beam.FlatMap(lambda _: elements)
    )


def seen(outputs):
    return sorted(
        ((x.window, x.pane, x.timing, x.time, x.value) for x in outputs),
        key=lambda x: (*x[:4], x[4][0]),
    )


@pytest.mark.parametrize(
    "into",
    [
        beam.WindowInto(FixedWindows(10, offset=3)),
        beam.WindowInto(SlidingWindows(12, 8, offset=1.5)),
        beam.WindowInto(SlidingWindows(2, 7)),
        beam.WindowInto(Sessions(1.5)),
        beam.WindowInto(FixedWindows(7), timestamp_combiner=TimestampCombiner.OUTPUT_AT_EARLIEST),
        beam.WindowInto(
            SlidingWindows(9, 3), timestamp_combiner=TimestampCombiner.OUTPUT_AT_LATEST
        ),
    ],
    ids=["fixed", "sliding", "gaps", "sessions", "earliest", "latest"],
)
def test_a_batch_job_has_the_outputs_of_window_into_and_an_exact_sum(into):
    table = pa.Table.from_pylist(ROWS)
    options = {**FIELDS, "window": into, "max_buffer_bytes": 4000}

    def build(pipeline):
        def exact(key, pairs):
            return key, sketch_of(SparseSketch(20), *zip(*pairs, strict=True)).recover()

        pairs = timestamped(pipeline, EVENTS)
        rows, tables = source(pipeline, ROWS), source(pipeline, table.to_batches(70), "Tables")
        return (
            pairs | into | beam.GroupByKey() | beam.MapTuple(exact),
            pairs | "Stamps" >> t.ActiveKeys.PerKey(20, weighted=True, window=into),
            rows | "Rows" >> t.ActiveKeys.PerKey(20, time="at", **options),
            tables | "Batches" >> t.ActiveKeys.PerKey(20, time="at", **options, **BATCHED),
        )

    expected, *ways = map(seen, execute(build).outputs)
    assert len(expected) > 10
    assert ways == [expected] * 3


@pytest.mark.parametrize(
    "windows", [FixedWindows(10), SlidingWindows(15, 5)], ids=["fixed", "sliding"]
)
@pytest.mark.parametrize("lateness", [None, 25])
def test_a_stream_has_the_panes_of_window_into(windows, lateness):
    events = [(time + 20, row) for time, row in zip((x[0] for x in EVENTS), ROWS, strict=True)]
    late = [(4, ROWS[0]), (44, ROWS[1]), (58, ROWS[2])]
    script = [*disordered(events[:60], 8, steps=3), Watermark(61), *([x] for x in late)]
    late_panes = trigger.AfterWatermark(late=trigger.AfterCount(1))
    mode = trigger.AccumulationMode.ACCUMULATING
    into = beam.WindowInto(windows)
    if lateness:
        into = beam.WindowInto(windows, late_panes, mode, allowed_lateness=lateness)

    def build(pipeline):
        rows = play(pipeline, script)
        dated = rows | beam.Map(lambda row, at=beam.DoFn.TimestampParam: row | {"at": float(at)})
        given = {**FIELDS, "window": into if lateness else windows}
        return (
            rows | into | "Before" >> t.ActiveKeys.PerKey(20, **FIELDS),
            rows | "Stamps" >> t.ActiveKeys.PerKey(20, **given),
            dated | "Field" >> t.ActiveKeys.PerKey(20, time="at", **given),
        )

    expected, *ways = map(seen, execute(build, STREAMING).outputs)
    assert (PaneInfoTiming.LATE in {x[2] for x in expected}) == bool(lateness)
    assert ways == [expected] * 2


def test_every_transform_that_folds_takes_the_options():
    rows = [row | {"n": abs(row["n"])} for row in ROWS[:40]]
    makers = {
        "Sketch": lambda **x: t.Sketch.PerKey(SparseSketch(20), **x),
        "Quantiles": lambda **x: t.Quantiles.PerKey([0.5], **x),
        "HeavyHitters": lambda **x: t.HeavyHitters.PerKey(0.2, **x),
        "HeavyChanges": lambda **x: t.HeavyChanges.PerKey(3, **x),
        "ByWindow": lambda **x: t.HeavyChangesByWindow.PerKey(3, **x),
        "ExactTopKeys": lambda **x: t.ExactTopKeys.PerKey(2, threshold=0.1, **x),
    }

    def build(pipeline):
        tables = source(pipeline, [pa.Table.from_pylist([*rows, rows[0] | {"id": None}])])
        keyed = timestamped(pipeline, [(x["at"], (x["shop"], (x["id"], x["n"]))) for x in rows])
        keyed |= beam.WindowInto(FixedWindows(30))
        options = {
            **FIELDS,
            **BATCHED,
            "time": "at",
            "window": FixedWindows(30),
            "skip_nulls": True,
        }
        return tuple(
            way
            for name, make in makers.items()
            for way in (keyed | name >> make(weighted=True), tables | f"{name}2" >> make(**options))
        )

    outputs = list(map(seen, execute(build).outputs))
    assert all(outputs)
    assert outputs[0::2] == outputs[1::2]


def test_windows_can_replace_the_inputs_and_dead_letters_are_in_them():
    rows = [{"at": 25, "id": 1}, {"at": 35, "id": "x"}, {"at": None, "id": 2}]
    transform = t.ActiveKeys.Globally(value="id", time="at", window=FixedWindows(10))
    earlier = beam.WindowInto(FixedWindows(1000))
    good, bad = execute(
        lambda p: tuple(
            timestamped(p, [(5, x) for x in rows]) | earlier | transform.with_exception_handling()
        )
    ).outputs
    assert [(x.window, x.value) for x in good] == [((20, 30), {1: 1})]
    assert [(x.window, x.value[0]) for x in bad] == [((0, 10), rows[2]), ((30, 40), rows[1])]


MOMENT = datetime(2025, 3, 1, 12, 0, 1, 250_000)
MICROS = 1_740_830_401_250_000


@pytest.mark.parametrize(
    "column",
    [
        [MICROS / 1e6],
        [Decimal(MICROS) / 10**6],
        [MOMENT],
        ["2025-03-01T14:00:01.25+02:00"],
        [MOMENT.replace(hour=14, tzinfo=timezone(timedelta(hours=2)))],
        [pd.Timestamp(MOMENT)],
        [Timestamp(micros=MICROS)],
        np.array([MOMENT], "M8[ns]"),
        pa.array([MOMENT.replace(tzinfo=UTC)], pa.timestamp("ms", "Asia/Tokyo")),
    ],
    ids=lambda column: type(column[0]).__name__,
)
def test_times(column):
    assert EVENT_TIMES.encode(column).tolist() == [MICROS]


@pytest.mark.parametrize(
    ("time", "message"),
    [
        (MICROS // 1000, "finer unit"),
        ("1701011212345", "ISO 8601"),
        (np.nan, "missing"),
        (True, "bool"),
    ],
)
def test_bad_times(time, message):
    with pytest.raises(InvalidUpdateError, match=f"position 1.*{message}"):
        EVENT_TIMES.encode([1.0, time])


class Place(NamedTuple):
    day: Any
    shop: str


SPELLINGS = [
    (date(2025, 3, 1), np.datetime64("2025-03-01")),
    (MOMENT, pd.Timestamp(MOMENT), np.datetime64(MOMENT, "ns")),
    (MOMENT.replace(tzinfo=UTC), MOMENT.replace(hour=13, tzinfo=timezone(timedelta(hours=1)))),
    (Decimal("1.1"), Decimal("1.10"), Decimal("11e-1")),
    (Decimal(100), Decimal("1e2")),
    (7, np.int64(7), np.uint8(7)),
    (0.5, np.float32(0.5)),
    ("a", np.str_("a")),
    (timedelta(days=-1), np.timedelta64(-24, "h")),
    (ipaddress.ip_address("::1"),),
    (Timestamp(3),),
    ((Decimal(2), "b"), (Decimal("2.0"), "b")),
    (Place(date(2025, 3, 1), "c"),),
]


def test_equal_keys_have_equal_bytes_for_good():
    for first, *others in SPELLINGS:
        assert {group_keys.to_bytes(key) for key in (first, *others)} == {
            group_keys.to_bytes(first)
        }
        again = group_keys.from_bytes(group_keys.to_bytes(first))
        assert (again, type(again)) == (first, type(first))
    stored = b"\x06\x02\x01\x07\x06\x03\x04\x0e\x00beam-sketches\x04\x04date\x04\n2025-03-01"
    assert group_keys.to_bytes((7, date(2025, 3, 1))) == stored


def test_groups_of_every_type_meet_across_bundles():
    keys = [key for equal in SPELLINGS for key in equal]
    nulls = [None, float("nan"), pd.NaT]

    def build(pipeline):
        rows = source(pipeline, [{"g": key, "id": 1} for key in [*keys, *nulls, 7.0]])
        pairs = source(pipeline, [(key, 1) for key in keys], "Pairs")
        days = source(pipeline, [0], "Days") | beam.Map(lambda _: (date.min, 1)).with_output_types(
            tuple[date, int]
        )
        sketches = pairs | beam.MapTuple(lambda key, x: (key, sketch_of(SparseSketch(4), [x])))
        return (
            rows | "Rows" >> t.ActiveKeys.PerKey(value="id", group_by="g", max_buffer_bytes=1),
            pairs | "Keyed" >> t.ActiveKeys.PerKey(max_buffer_bytes=1).with_fanout(2),
            sketches | t.MergeSketches.PerKey() | beam.MapTuple(lambda key, x: (key, x.recover())),
            pairs | t.ExactTopKeys.PerKey() | beam.MapTuple(lambda key, top: (key, dict(top))),
            days | "Hinted" >> t.ActiveKeys.PerKey(),
        )

    outputs = execute(build).outputs
    rows, *pairs, days = ({x.value[0]: x.value[1] for x in each} for each in outputs)
    expected = {equal[0]: {1: len(equal)} for equal in SPELLINGS}
    assert rows == expected | {None: {1: 3}, 7: {1: 4}}
    assert pairs == [expected] * 3
    assert days == {date.min: {1: 1}}


def test_frames_of_every_library_with_nulls_and_several_groups():
    day = date(2025, 3, 1)
    columns = {
        "shop": ["a", "a", None, "b", "b", "a"],
        "day": [day] * 6,
        "id": [1, None, 2, 3, 4, 1],
        "n": [1, 1, 1, None, -1, 2],
    }
    table = pa.table(columns)
    coded = table.set_column(0, "shop", table["shop"].dictionary_encode())
    batches = [table, coded, pd.DataFrame(columns), pl.DataFrame(columns), table.to_pylist()]
    options = {**FIELDS, "group_by": ["shop", "day"], "skip_nulls": True}

    def build(pipeline):
        frames = source(pipeline, [*batches, table.slice(0, 0)])
        rows = source(pipeline, table.to_pylist() * len(batches), "Rows")
        return frames | t.ActiveKeys.PerKey(
            **options, **BATCHED
        ), rows | "Each" >> t.ActiveKeys.PerKey(**options)

    done = execute(build)
    expected = {("a", day): {1: 15}, (None, day): {2: 5}, ("b", day): {4: -5}}
    assert [dict(x.value for x in each) for each in done.outputs] == [expected] * 2
    assert done.counter("null_values") == 20


def test_a_polars_frame_loses_only_its_bad_rows_and_a_batch_can_have_one_weight():
    frame = pl.DataFrame({"id": ["a", None, "b"], "shop": [1, 1, 2]})
    transform = t.ActiveKeys.PerKey(
        key_type=str, value="id", weight=lambda _: -1, group_by="shop", **BATCHED
    )
    good, bad = run([frame], transform.with_exception_handling())
    assert sorted(good) == [(1, {"a": -1}), (2, {"b": -1})]
    assert [row for row, _ in bad] == [{"id": None, "shop": 1}]


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: t.ActiveKeys.Globally(group_by="shop"), "use PerKey"),
        (lambda: t.ActiveKeys.Globally(time="at"), "give window="),
        (lambda: t.ActiveKeys.Globally(window=-60), "FixedWindows"),
        (lambda: t.ActiveKeys.Globally(window={"type": "fixed", "size": "1y"}), "60s"),
        (lambda: t.ActiveKeys.Globally(time=["a", "b"], window=FixedWindows(1)), "one field"),
        (
            lambda: run(
                [TimestampedValue(1, 1)],
                beam.WindowInto(SlidingWindows(4, 2))
                | t.ActiveKeys.Globally(window=FixedWindows(1)),
            ),
            "once for each of its windows",
        ),
    ],
)
def test_bad_options_say_what_to_change(build, message):
    with pytest.raises(InvalidParameterError, match=message):
        build()


def test_beam_finds_nothing_to_warn_of_in_our_annotations(caplog):
    rows = beam.Pipeline(runner="FnApiRunner") | beam.Create(ROWS)
    with caplog.at_level(logging.WARNING):
        for family in (t.ActiveKeys, t.HeavyChanges, t.ExactTopKeys):
            transform = family.PerKey(**FIELDS, window=SlidingWindows(4, 2))
            rows | transform.with_fanout(2).with_exception_handling()
        rows.pipeline.to_runner_api()
    assert caplog.messages == []
