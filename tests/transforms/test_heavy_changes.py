"""With no more than k changes the sketch is exact, so these compare with plain subtraction."""

import apache_beam as beam
import pyarrow as pa
import pytest
from apache_beam.transforms import trigger, window
from apache_beam.transforms.display import DisplayData
from apache_beam.transforms.trigger import AccumulationMode
from apache_beam.utils.windowed_value import PaneInfoTiming

from beam_sketches import InvalidParameterError
from beam_sketches.transforms import HeavyChanges, HeavyChangesByWindow
from beam_sketches.transforms.folding.holding import Updates
from tests.transforms.folding.test_event_time import WINDOWS, keyed_model, windowed
from tests.transforms.harness import IN_PROCESS, STREAMING, TWO_PROCESSES, execute, run, timestamped
from tests.transforms.streams import Watermark, disordered, play, updates

EARLY, ON_TIME, LATE = PaneInfoTiming.EARLY, PaneInfoTiming.ON_TIME, PaneInfoTiming.LATE
TENS = window.FixedWindows(10)
SMALL = {"k": 12, "epsilon": 0.5, "weighted": True}
batch_and_stream = pytest.mark.parametrize(
    "flags", [IN_PROCESS, STREAMING], ids=["batch", "stream"]
)
every_mode = pytest.mark.parametrize(
    "mode", [AccumulationMode.DISCARDING, AccumulationMode.ACCUMULATING]
)


def compare(before, after, transform, flags=IN_PROCESS):
    def build(p):
        return (p | "Old" >> beam.Create(before), p | "New" >> beam.Create(after)) | transform

    return [[x.value for x in each] for each in execute(build, flags).outputs]


def test_one_signed_collection():
    changes = HeavyChanges.Globally(2, key_type=str, weighted=True)
    assert run([("a", 50), ("b", -70), ("c", 1), ("a", 1)], changes) == [[("b", -70), ("a", 51)]]


@pytest.mark.parametrize(
    ("before", "after", "changes"),
    [
        ([1, 1, 1, 2], [2, 3], [(1, -3), (3, 1)]),
        ([], [4], [(4, 1)]),
        ([4], [], [(4, -1)]),
        ([], [], []),
    ],
)
def test_two_collections(before, after, changes):
    assert compare(before, after, HeavyChanges.Globally()) == [[changes]]


@pytest.mark.slow
def test_keyed_tables_with_bad_rows_on_both_sides():
    before = [("x", pa.table({"url": ["a", None, "a"]})), ("gone", pa.table({"url": ["a"]}))]
    after = [("x", pa.table({"url": ["b", "too long"]})), (7, pa.table({"url": ["c"]}))]
    changes = HeavyChanges.PerKey(key_type=str, max_key_bytes=4, value="url", input_batched=True)
    transform = changes.with_fanout(2).with_exception_handling()
    good, bad = compare(before, after, transform, TWO_PROCESSES)
    assert dict(good) == {"x": [("a", -2), ("b", 1)], "gone": [("a", -1)], 7: [("c", 1)]}
    assert {row["url"] for (_, row), _ in bad} == {None, "too long"}


@batch_and_stream
@pytest.mark.parametrize("kind", WINDOWS)
def test_two_windowed_collections(kind, flags):
    events = updates(60, span=30, keys="ab")

    def build(pipeline):
        sides = windowed(pipeline, events, kind, flags) | beam.Partition(
            lambda x, _: x[1][1] % 2, 2
        )
        return {"after": sides[1], "before": sides[0]} | HeavyChanges.PerKey(**SMALL)

    signed = [(t, (key, (x, n if n % 2 else -n))) for t, (key, (x, n)) in events]
    [outputs] = execute(build, flags).outputs
    assert {(x.value[0], x.window): dict(x.value[1]) for x in outputs} == keyed_model(kind, signed)


def window_changes(events):
    """For keyed events: each counts for its own window, and against the next."""
    carried = [(time + 10, (key, (item, -n))) for time, (key, (item, n)) in events]
    return keyed_model("fixed", events + carried)


@batch_and_stream
@pytest.mark.parametrize("fanout", [1, 3])
def test_each_window_against_the_one_before(flags, fanout):
    events = [x for x in updates(120, span=70, keys="ab") if not 20 <= x[0] < 40]
    transform = HeavyChangesByWindow.PerKey(**SMALL).with_fanout(fanout)
    [outputs] = execute(lambda p: windowed(p, events, "fixed", flags) | transform, flags).outputs
    expected = window_changes(events)
    assert {(x.value[0], x.window): dict(x.value[1]) for x in outputs} == expected
    assert len(outputs) == len(expected)


def test_first_empty_and_last_windows_and_each_event_sketched_once(monkeypatch):
    seen, add = [], Updates.add
    monkeypatch.setattr(Updates, "add", lambda *x: seen.extend(x[-1]) or add(*x))
    events = [(5, 1), (15, 1), (45, 2), (46, "bad")]
    into = beam.WindowInto(window.FixedWindows(10, offset=5))
    transform = HeavyChangesByWindow.Globally().with_exception_handling()
    good, bad = execute(lambda p: timestamped(p, events) | into | transform).outputs
    assert [(x.window[0], x.value) for x in good] == [
        (5, [(1, 1)]),
        (15, []),
        (25, [(1, -1)]),
        (45, [(2, 1)]),
        (55, [(2, -1)]),
    ]
    assert [x.value[0] for x in bad] == ["bad"]
    assert len(seen) == 3


def panes(script, transform, fires=None, mode=None, lateness=0):
    into = beam.WindowInto(TENS, fires, mode, allowed_lateness=lateness)
    return execute(lambda p: play(p, script) | into | transform, STREAMING).outputs[0]


@pytest.mark.parametrize("fanout", [1, 3])
@pytest.mark.parametrize("lateness", [0, 5])
def test_a_dropped_event_does_not_count_against_the_next_window(fanout, lateness):
    script = [[(1, 1)], Watermark(12), [(2, 2)], Watermark(17), [(3, 3), (18, 4)]]
    outputs = panes(script, HeavyChangesByWindow.Globally().with_fanout(fanout), lateness=lateness)
    assert [(x.window[0], x.timing, dict(x.value)) for x in outputs] == [
        (0, ON_TIME, {1: 1}),
        *([(0, LATE, {1: 1, 2: 1})] if lateness else []),
        (10, ON_TIME, {1: -1, 4: 1} | ({2: -1} if lateness else {})),
        (20, ON_TIME, {4: -1}),
    ]


@pytest.mark.slow
@every_mode
@pytest.mark.parametrize(
    ("fires", "fanout"),
    [
        (trigger.DefaultTrigger(), 1),
        (trigger.AfterWatermark(late=trigger.AfterCount(1)), 3),
        (trigger.AfterWatermark(early=trigger.AfterCount(3), late=trigger.AfterCount(1)), 1),
        (trigger.Repeatedly(trigger.AfterCount(1)), 3),
    ],
    ids=["default", "late", "early and late", "each element"],
)
def test_the_last_pane_is_the_whole_comparison(mode, fires, fanout):
    events, late = updates(40, span=40, keys="ab"), updates(8, span=30, seed=1, keys="ab")
    script = [*disordered(events, 8), Watermark(70), late[:4], Watermark(71), late[4:]]
    transform = HeavyChangesByWindow.PerKey(**SMALL).with_fanout(fanout)
    outputs = panes(script, transform, fires, mode, lateness=100)
    last = {(x.value[0], x.window): dict(x.value[1]) for x in outputs}
    assert last == window_changes(events + late)
    assert LATE in {x.timing for x in outputs}
    assert (EARLY in {x.timing for x in outputs}) == (
        isinstance(fires, trigger.Repeatedly) or bool(getattr(fires, "early", None))
    )


@every_mode
def test_a_window_has_no_early_pane_before_its_first_event(mode):
    script = [[(1, 1)], Watermark(5), [(6, 1)], Watermark(11), [(12, 2)], Watermark(13)]
    fires = trigger.AfterWatermark(early=trigger.AfterCount(1))
    outputs = panes(script, HeavyChangesByWindow.Globally(), fires, mode)
    assert [(x.window[0], x.timing, dict(x.value)) for x in outputs] == [
        (0, EARLY, {1: 1}),
        (0, EARLY, {1: 2}),
        (0, ON_TIME, {1: 2}),
        (10, EARLY, {1: -2, 2: 1}),
        (10, ON_TIME, {1: -2, 2: 1}),
        (20, ON_TIME, {2: -1}),
    ]


@pytest.mark.parametrize(
    ("inputs", "family", "advice"),
    [
        (lambda x: (x, x, x), HeavyChanges, "before, after"),
        (lambda x: {"old": x, "new": x}, HeavyChanges, "before, after"),
        (lambda x: (x, x | beam.WindowInto(TENS)), HeavyChanges, "same WindowInto"),
        (lambda x: (x, x), HeavyChangesByWindow, "use HeavyChanges"),
        (lambda x: x, HeavyChangesByWindow, "not GlobalWindows"),
        (lambda x: x | beam.WindowInto(window.Sessions(5)), HeavyChangesByWindow, "not Sessions"),
    ],
)
def test_wrong_inputs_are_refused_as_the_pipeline_is_built(inputs, family, advice):
    with pytest.raises(InvalidParameterError, match=advice):
        inputs(beam.Pipeline(runner="FnApiRunner") | beam.Create([1])) | family.Globally()


def test_display_data():
    shown = DisplayData.create_from(HeavyChangesByWindow.PerKey(7).with_fanout(3)).items
    assert {("k", "7"), ("fanout", 3)} <= {(x.key, x.value) for x in shown}
