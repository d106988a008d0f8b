"""Unbounded jobs, and state with timers. Every runner must give the bytes of a local sketch."""

import apache_beam as beam
import pytest
from apache_beam.transforms import trigger, window

from beam_sketches.transforms import RunningSketch, Sketch
from tests.runners.clusters import DIRECT, FN_API, JOB_SERVICE, PRISM, on
from tests.runners.events import (
    END,
    EVENTS,
    SPARSE,
    disordered,
    expected,
    expected_by,
    keyed,
    keyed_stream,
)
from tests.transforms.harness import execute, timestamped

pytestmark = pytest.mark.portable


@on(DIRECT, PRISM)
def test_stream_windows(runner):
    def build(pipeline):
        events = keyed_stream(pipeline, disordered()) | beam.WindowInto(window.FixedWindows(20))
        return events | Sketch.PerKey(SPARSE, weighted=True).with_fanout(2)

    (outputs,) = execute(build, [*runner.flags, "--streaming"]).outputs
    found = sorted(((x.value[0], x.window[0]), x.value[1].to_bytes()) for x in outputs)
    assert found == sorted(expected_by(SPARSE, lambda e: [(e.key, e.time // 20 * 20)]).items())


@on(DIRECT, PRISM)
def test_late_panes(runner):
    events = [e for e in EVENTS if e.key == "a"]
    on_time, late = events[:-50], events[-50:]
    modes = trigger.AccumulationMode

    def build(pipeline):
        stream = keyed_stream(pipeline, [keyed(on_time), END + 1, keyed(late), END + 2])
        return tuple(
            stream
            | f"Window{mode}"
            >> beam.WindowInto(
                window.FixedWindows(END),
                trigger=trigger.AfterWatermark(late=trigger.AfterCount(1)),
                accumulation_mode=mode,
                allowed_lateness=100,
            )
            | f"Sketch{mode}" >> Sketch.PerKey(SPARSE, weighted=True)
            for mode in (modes.DISCARDING, modes.ACCUMULATING)
        )

    outputs = execute(build, [*runner.flags, "--streaming"]).outputs
    discarding, accumulating = ([x.value[1] for x in panes] for panes in outputs)
    assert discarding[0].to_bytes() == accumulating[0].to_bytes() == expected(SPARSE, on_time)
    assert sum(discarding[1:], discarding[0]).to_bytes() == expected(SPARSE, events)
    assert accumulating[-1].to_bytes() == expected(SPARSE, events)


def running(events):
    options = {"every": 10, "weighted": True, "idle_snapshots": 0}
    return (
        events | beam.Values() | RunningSketch.Globally(SPARSE, **options),
        events | RunningSketch.PerKey(SPARSE, **options),
    )


def check_snapshots(total, per_key):
    def moments(event):
        return [moment for moment in range(10, END + 1, 10) if event.time < moment]

    found = sorted((x.time, x.value.to_bytes()) for x in total)
    assert found == sorted(expected_by(SPARSE, moments).items())
    found = sorted(((x.value[0], x.time), x.value[1].to_bytes()) for x in per_key)
    assert found == sorted(expected_by(SPARSE, lambda e: [(e.key, t) for t in moments(e)]).items())


@on(DIRECT, PRISM)
def test_running_stream(runner):
    flags = [*runner.flags, "--streaming"]
    check_snapshots(*execute(lambda p: running(keyed_stream(p, disordered())), flags).outputs)


@on(FN_API, JOB_SERVICE, PRISM)
def test_running_batch(runner):
    check_snapshots(
        *execute(lambda p: running(timestamped(p, keyed(EVENTS))), runner.flags).outputs
    )
