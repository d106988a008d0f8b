from datetime import timedelta
from unittest.mock import Mock

import apache_beam as beam
import pytest

from beam_sketches import CapacityExceededError, InvalidParameterError, SparseSketch
from beam_sketches.transforms import RunningSketch
from beam_sketches.transforms.running import state as running_state
from beam_sketches.transforms.running.grid import Grid
from tests.transforms.harness import (
    STREAMING,
    TWO_PROCESSES,
    execute,
    sketch_of,
    timestamped,
)
from tests.transforms.streams import Watermark, disordered, net, play, updates

TEMPLATE = SparseSketch(20)


def before(events, moment):
    return net(update for time, update in events if time < moment)


def snapshots(script, transform):
    [outputs] = execute(lambda p: play(p, script) | transform, STREAMING).outputs
    return [(output.time, output.value.recover()) for output in outputs]


def running(**options):
    return RunningSketch.Globally(TEMPLATE, every=10, weighted=True, **options)


@pytest.mark.parametrize("seed", range(5))
def test_a_snapshot_holds_exactly_the_events_before_it(seed):
    events = updates(150, span=60, seed=seed)
    found = snapshots(disordered(events, 25, seed), running(idle_snapshots=2))
    assert found == [(moment, before(events, moment)) for moment in range(10, 90, 10)]


def test_shards_are_added_up_in_parallel_before_the_snapshot():
    events, labels = updates(300, span=40), []

    def build(pipeline):
        stream = timestamped(pipeline, events)
        stream.is_bounded = False
        snapshots = stream | running(idle_snapshots=0, max_buffer_bytes=9000)
        labels.extend(pipeline.applied_labels)
        return snapshots

    found = [(x.time, x.value.recover()) for x in execute(build).outputs[0]]
    assert found == [(moment, before(events, moment)) for moment in (10, 20, 30, 40)]
    assert any(label.endswith("AddShards") for label in labels)


def test_each_key_has_its_own_snapshots():
    events = updates(200, span=40, keys="ab")
    transform = RunningSketch.PerKey(TEMPLATE, every=10, weighted=True, idle_snapshots=0)
    [outputs] = execute(lambda p: play(p, disordered(events, 15)) | transform, STREAMING).outputs
    assert sorted((x.value[0], x.time, x.value[1].recover()) for x in outputs) == [
        (key, moment, before([(t, u) for t, (k, u) in events if k == key], moment))
        for key in "ab"
        for moment in (10, 20, 30, 40)
    ]


def test_an_event_on_the_boundary_belongs_to_the_next_snapshot():
    script = [[(10, (2, 1))], Watermark(9.999), [(9.999, (1, 1))], Watermark(10)]
    assert snapshots(script, running(idle_snapshots=0)) == [(10, {1: 1}), (20, {1: 1, 2: 1})]


def test_a_late_event_goes_into_the_next_snapshot():
    script = [[(1, (1, 1))], Watermark(25), [(2, (2, 1))], Watermark(26), [(27, (3, 1))]]
    transform = running(idle_snapshots=1)
    found, everything = snapshots(script, transform), {1: 1, 2: 1, 3: 1}
    assert found == [(10, {1: 1}), (20, {1: 1}), (30, everything), (40, everything)]


def test_snapshots_pause_when_idle_and_forget_nothing():
    script = [[(1, (1, 1))], Watermark(500), [(995, (2, 1))]]
    assert snapshots(script, running(idle_snapshots=1)) == [
        (10, {1: 1}),
        (20, {1: 1}),
        (1000, {1: 1, 2: 1}),
        (1010, {1: 1, 2: 1}),
    ]


def test_a_batch_on_two_processes_gives_the_bytes_of_each_prefix():
    events = [*updates(300, span=30), (75, (1, 1))]
    transform = running(idle_snapshots=1)
    [outputs] = execute(lambda p: timestamped(p, events) | transform, TWO_PROCESSES).outputs
    assert [(x.time, x.value.to_bytes()) for x in outputs] == [
        (moment, sketch_of(TEMPLATE, exact.keys(), exact.values()).to_bytes())
        for moment in (10, 20, 30, 40, 80)
        for exact in [before(events, moment)]
    ]


def test_an_overfull_snapshot_is_a_dead_letter_and_the_stream_recovers():
    script = [[(1, (i, 1)) for i in range(500)], [(11, (i, -1)) for i in range(1, 500)]]
    transform = running(idle_snapshots=0, query=SparseSketch.recover).with_exception_handling()
    good, bad = execute(lambda p: tuple(play(p, script) | transform), STREAMING).outputs
    assert [(x.time, x.value) for x in good] == [(20, {0: 1})]
    [(sketch, (error, _, _))] = [x.value for x in bad]
    assert (error, sketch) == (CapacityExceededError, sketch_of(TEMPLATE, range(500)))


class Cell:
    """Stands for any kind of Beam state, or a timer."""

    def __init__(self, bag=False):
        self.bag = bag
        self.clear()

    def clear(self):
        self.value = [] if self.bag else None

    def read(self):
        return self.value

    def add(self, value):
        self.value.append(value)

    def write(self, value):
        self.value = value

    set = write


def test_the_state_is_bounded_between_timers_and_cleared_when_empty():
    step = running_state.TakeSnapshots(Grid(10), idle_snapshots=0)
    state = {"waiting": Cell(bag=True), "room": Cell(), "cursor": Cell(), "alarm": Cell()}
    partial, most = sketch_of(TEMPLATE, range(500)), 0
    count = 5 * running_state.BUFFER_BYTES // partial.nbytes
    for sign in [partial] * count + [-partial] * count:
        step.process(("key", (0, sign)), **state)
        most = max(most, sum(sketch.nbytes for _, sketch in state["waiting"].read()))
    assert most <= running_state.BUFFER_BYTES + partial.nbytes

    time, total = state["alarm"].read(), Cell(bag=True)
    assert list(step.snapshot("key", time, total=total, **state)) == [("key", [TEMPLATE])]
    assert not any(
        cell.read() for cell in (total, state["waiting"], state["room"], state["cursor"])
    )


def test_late_partials_are_counted():
    step = running_state.TakeSnapshots(Grid(10), idle_snapshots=0)
    step._late, cursor = Mock(), Cell()
    cursor.write((5, 4, 4))
    for interval in (3, 4, 5, 6):
        step.process(("key", (interval, TEMPLATE)), Cell(bag=True), Cell(), Cell(), cursor, Cell())
    assert step._late.inc.call_count == 2


@pytest.mark.parametrize("every", [0, -1, 0.0001, "60", None, float("nan"), timedelta(0)])
def test_a_bad_interval_is_refused(every):
    with pytest.raises(InvalidParameterError, match="every must"):
        RunningSketch.Globally(TEMPLATE, every=every)


def test_overlapping_windows_are_refused():
    sliding = beam.WindowInto(beam.window.SlidingWindows(10, 5))
    with pytest.raises(InvalidParameterError, match="before WindowInto"):
        execute(lambda p: timestamped(p, [(1, (1, 1))]) | sliding | running())
