"""Windows, triggers and lateness, against a plain model of Beam's semantics."""

import math
from collections import Counter, defaultdict

import apache_beam as beam
import pytest
from apache_beam.transforms import trigger, window
from apache_beam.transforms.trigger import AccumulationMode
from apache_beam.utils.windowed_value import PaneInfoTiming

from beam_sketches import QuantileSketch, SparseSketch
from beam_sketches.core.codecs.values import FloatValues
from beam_sketches.transforms import ActiveKeys, HeavyHitters, MergeSketches, Quantiles, Sketch
from tests.transforms.harness import (
    IN_PROCESS,
    STREAMING,
    TWO_PROCESSES,
    execute,
    sketch_of,
    timestamped,
)
from tests.transforms.streams import Watermark, disordered, net, play, updates

TEMPLATE = SparseSketch(20)
GAP = 1.5


def fixed(times):
    return {t: [(t // 10 * 10, t // 10 * 10 + 10)] for t in times}


def sliding(times):
    return {t: [(s, s + 15) for s in (t // 5 * 5 - back for back in (0, 5, 10))] for t in times}


def sessions(times):
    runs = []
    for t in sorted(times):
        if not runs or t >= runs[-1][-1] + GAP:
            runs.append([])
        runs[-1].append(t)
    return {t: [(run[0], run[-1] + GAP)] for run in runs for t in run}


WINDOWS = {
    "fixed": (window.FixedWindows(10), fixed),
    "sliding": (window.SlidingWindows(15, 5), sliding),
    "sessions": (window.Sessions(GAP), sessions),
}
every_windowing = pytest.mark.parametrize("kind", WINDOWS)


def model(kind, events):
    """The elements of each window, for one key."""
    spans, contents = WINDOWS[kind][1]([time for time, _ in events]), defaultdict(list)
    for time, element in events:
        for span in spans[time]:
            contents[span].append(element)
    return contents


def keyed_model(kind, events):
    return {
        (key, span): net(pairs)
        for key in {key for _, (key, _) in events}
        for span, pairs in model(kind, [(t, x) for t, (k, x) in events if k == key]).items()
    }


def windowed(pipeline, events, kind, flags):
    source = play(pipeline, disordered(events, 12)) if flags is STREAMING else None
    return (source or timestamped(pipeline, events)) | beam.WindowInto(WINDOWS[kind][0])


@every_windowing
@pytest.mark.parametrize(
    ("flags", "fanout", "budget"),
    [
        (IN_PROCESS, 1, 5000),
        pytest.param(TWO_PROCESSES, 3, 1 << 20, marks=pytest.mark.slow),
        (STREAMING, 1, 5000),
        (STREAMING, 3, 1 << 20),
    ],
    ids=[
        "batch, small buffer",
        "two processes, fan-out",
        "stream, small buffer",
        "stream, fan-out",
    ],
)
def test_each_key_and_window_has_the_exact_answer(kind, flags, fanout, budget):
    events = updates(120, span=60, keys="ab")
    transform = ActiveKeys.PerKey(20, weighted=True, max_buffer_bytes=budget).with_fanout(fanout)
    [outputs] = execute(lambda p: windowed(p, events, kind, flags) | transform, flags).outputs
    expected = keyed_model(kind, events)
    assert {(x.value[0], x.window): x.value[1] for x in outputs} == expected
    assert len(outputs) == len(expected)


@every_windowing
@pytest.mark.parametrize("flags", [IN_PROCESS, STREAMING], ids=["batch", "stream"])
def test_every_global_transform(kind, flags):
    events = [(time, item) for time, (item, _) in updates(50, span=50)]

    def build(pipeline):
        items = windowed(pipeline, events, kind, flags)
        singles = items | beam.Map(lambda item: sketch_of(TEMPLATE, [item]))
        return (
            items | Sketch.Globally(TEMPLATE),
            singles | MergeSketches.Globally(),
            items | Quantiles.Globally([0.5], value_type=int),
            items | HeavyHitters.Globally(0.3),
        )

    found = [{x.window: x.value for x in each} for each in execute(build, flags).outputs]
    contents = model(kind, events).items()
    assert found[0] == found[1] == {span: sketch_of(TEMPLATE, items) for span, items in contents}
    assert found[2] == {span: [sorted(x)[math.ceil(len(x) / 2) - 1]] for span, x in contents}
    for span, items in contents:
        counts = sorted(Counter(items).items(), key=lambda x: (-x[1], x[0]))
        assert found[3][span] == [(x, n, n, n) for x, n in counts if 10 * n >= 3 * len(items)]


def test_sliding_windows_sketch_each_event_once(monkeypatch):
    seen, encode = [], FloatValues.encode
    monkeypatch.setattr(FloatValues, "encode", lambda *x: seen.extend(x[1]) or encode(*x))
    events = [(time, float(time)) for time in range(100)]
    transform = beam.WindowInto(window.SlidingWindows(50, 5)) | Sketch.Globally(QuantileSketch())
    [outputs] = execute(lambda p: timestamped(p, events) | transform).outputs
    assert sum(x.value.total_weight for x in outputs) == 10 * len(events)
    assert sorted(seen) == list(range(100))


def panes(kind, script, mode, fanout, early=2, lateness=100):
    fires = trigger.AfterWatermark(early=trigger.AfterCount(early), late=trigger.AfterCount(1))
    into = beam.WindowInto(WINDOWS[kind][0], fires, mode, allowed_lateness=lateness)
    transform = Sketch.Globally(TEMPLATE, weighted=True).with_fanout(fanout)
    return execute(lambda p: play(p, script) | into | transform, STREAMING).outputs[0]


def with_late_events():
    events, late = updates(60, span=40), updates(10, span=30, seed=1)
    return events + late, [*disordered(events, 8), Watermark(70), late[:5], Watermark(71), late[5:]]


@every_windowing
@pytest.mark.parametrize(("fanout", "early"), [(1, 1), (1, 3), (3, 1)])
def test_discarding_panes_sum_to_the_window(kind, fanout, early):
    events, script = with_late_events()
    outputs = panes(kind, script, AccumulationMode.DISCARDING, fanout, early)
    assert {PaneInfoTiming.EARLY, PaneInfoTiming.LATE} <= {x.timing for x in outputs}
    for (start, end), pairs in model(kind, events).items():
        inside = [x.value for x in outputs if start <= x.window[0] and x.window[1] <= end]
        assert sum(inside).recover() == net(pairs)


@every_windowing
@pytest.mark.parametrize("fanout", [1, 3])
def test_the_last_accumulating_pane_is_the_window(kind, fanout):
    events, script = with_late_events()
    outputs = panes(kind, script, AccumulationMode.ACCUMULATING, fanout, early=1)
    last = {x.window: x.value for x in outputs}
    assert len(outputs) > len(last)
    for span, pairs in model(kind, events).items():
        assert last[span].recover() == net(pairs)


@pytest.mark.parametrize("fanout", [1, 3])
def test_events_past_the_allowed_lateness_are_dropped(fanout):
    script = [[(1, (1, 1))], Watermark(12), [(2, (2, 1))], Watermark(20), [(3, (3, 1))]]
    outputs = panes("fixed", script, AccumulationMode.ACCUMULATING, fanout, early=100, lateness=5)
    if fanout > 1:  # each pane of a shard fires the window at once
        outputs = [x for x in outputs if x.timing != PaneInfoTiming.EARLY]
    assert [(x.timing, x.value.recover()) for x in outputs] == [
        (PaneInfoTiming.ON_TIME, {1: 1}),
        (PaneInfoTiming.LATE, {1: 1, 2: 1}),
    ]


def test_a_count_trigger_counts_elements_not_partial_sketches():
    script = [[(1, (1, 1)), (2, (2, 1)), (3, (3, 1))], Watermark(5), [(6, (4, 1))]]
    first = panes("fixed", script, AccumulationMode.DISCARDING, fanout=1, early=3)[0]
    assert (first.timing, first.value.total_weight) == (PaneInfoTiming.EARLY, 3)


@pytest.mark.parametrize(
    ("combiner", "time"),
    [
        (window.TimestampCombiner.OUTPUT_AT_EARLIEST, 2),
        (window.TimestampCombiner.OUTPUT_AT_LATEST, 7),
    ],
)
def test_the_timestamp_combiner_is_respected(combiner, time):
    into = beam.WindowInto(window.FixedWindows(10), timestamp_combiner=combiner)
    events = [(5, 1), (2, 1), (7, 1)]
    [[output]] = execute(
        lambda p: timestamped(p, events) | into | Sketch.Globally(TEMPLATE)
    ).outputs
    assert output.time == time
