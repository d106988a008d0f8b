import copy
import time
import tracemalloc
from datetime import date, timedelta
from typing import Any, NamedTuple
from unittest.mock import patch

import apache_beam as beam
import pyarrow as pa
import pytest
from apache_beam.options.pipeline_options import PipelineOptions
from apache_beam.runners.portability.fn_api_runner.worker_handlers import StateServicer

from beam_sketches import CapacityExceededError, InvalidParameterError, SparseSketch
from beam_sketches.core.algebra import to_transit
from beam_sketches.transforms import RunningSketch
from beam_sketches.transforms.key_hints import HintedKeys
from beam_sketches.transforms.running import batch
from beam_sketches.transforms.running.packing import Packer
from beam_sketches.transforms.running.schedule import Schedule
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
    return net(update for at, update in events if at < moment)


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


def test_a_stream_on_the_portable_runner_with_early_flushes():
    events, labels = updates(300, span=40), []

    def build(pipeline):
        stream = timestamped(pipeline, events)
        stream.is_bounded = False
        snapshots = stream | running(idle_snapshots=0, max_buffer_bytes=9000)
        labels.extend(pipeline.applied_labels)
        return snapshots

    found = [(x.time, x.value.recover()) for x in execute(build).outputs[0]]
    assert found == [(moment, before(events, moment)) for moment in (10, 20, 30, 40)]
    assert any(label.endswith("AddLanes") for label in labels)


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


@pytest.mark.slow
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


@pytest.mark.parametrize("undo", [-1, 0])
def test_a_late_event_of_a_paused_key_is_in_the_first_snapshot_after_the_watermark(undo):
    script = [[(1, ("k", (7, 1))), (15, ("k", (7, undo)))], Watermark(1000), [(2, ("k", (8, 1)))]]
    transform = RunningSketch.PerKey(TEMPLATE, every=10, weighted=True)
    run = execute(lambda p: play(p, script) | transform, STREAMING)
    found = [(x.time, x.value[1].recover()) for x in run.outputs[0]]
    rest = net([(7, 1 + undo)])
    assert found == [
        (10, {7: 1}),
        *((moment, rest) for moment in range(20, 630, 10)),
        *((moment, rest | {8: 1}) for moment in range(1010, 1620, 10)),
    ]


def test_even_the_first_event_can_be_late():
    script = [Watermark(1_700_000_003), [(2, (1, 1))]]
    assert snapshots(script, running(idle_snapshots=0)) == [(1_700_000_010, {1: 1})]


def test_a_drain_dates_one_snapshot_at_the_drain():
    started = int(time.time())
    transform = RunningSketch.Globally(TEMPLATE, every=10**9, weighted=True)
    [(moment, found)] = snapshots([Watermark(started - 1), [(started, (1, 1))]], transform)
    assert started <= moment <= time.time()
    assert found == {1: 1}


def test_a_watermark_ahead_of_the_wall_clock_is_no_drain():
    start = 4_000_000_000
    script = [[(start + 1, (1, 1))], Watermark(start + 25), [(start + 26, (2, 1))]]
    *on_grid, (moment, last) = snapshots(script, running())
    assert on_grid == [(start + 10, {1: 1}), (start + 20, {1: 1})]
    assert (start + 20 < moment < start + 30, last) == (True, {1: 1, 2: 1})


def test_times_before_1970():
    script = [[(-95, (1, 1))], Watermark(-75), [(-99, (2, 1))], Watermark(-60)]
    assert snapshots(script, running(idle_snapshots=0)) == [(-90, {1: 1}), (-70, {1: 1, 2: 1})]


@pytest.mark.parametrize("bounded", [True, False])
def test_groups_and_times_from_the_fields_of_a_table(bounded):
    days = date(2025, 1, 1), date(2025, 1, 2)
    table = pa.table({"day": [*days, days[0]], "id": [1, 2, 1], "n": [1, 5, -1], "at": [3, 4, 12]})
    transform = RunningSketch.PerKey(
        TEMPLATE,
        every=10,
        idle_snapshots=0,
        query=SparseSketch.recover,
        input_batched=True,
        **{"group_by": "day", "value": "id", "weight": "n", "time": "at"},
    )
    if bounded:
        run = execute(lambda p: p | beam.Create([table]) | transform)
    else:
        run = execute(lambda p: play(p, [[(0, table)]]) | transform, STREAMING)
    found = sorted((x.time, *x.value) for x in run.outputs[0])
    assert found == [(10, days[0], {1: 1}), (10, days[1], {2: 5}), (20, days[0], {})]


class Shop(NamedTuple):
    city: str
    number: int


class Depot(NamedTuple):
    city: str


class Badge:
    def __init__(self, code):
        self.code = code

    def __eq__(self, other):
        return self.code == other.code

    def __hash__(self):
        return hash(self.code)


class BadgeCoder(beam.coders.Coder):
    def encode(self, value):
        return value.code.encode()

    def decode(self, encoded):
        return Badge(encoded.decode())

    def is_deterministic(self):
        return True


beam.coders.registry.register_coder(Badge, BadgeCoder)
beam.coders.registry.register_coder(Depot, beam.coders.RowCoder)


def test_keys_that_have_bytes_only_through_a_coder():
    cases = [(Shop("oslo", 1), Shop), (Badge("b"), Badge), (Depot("lima"), Depot)]
    transform = RunningSketch.PerKey(TEMPLATE, every=10, idle_snapshots=0)

    def build(pipeline):
        stream = play(pipeline, [[(1, 7)], [(2, 8)]])
        return tuple(
            stream
            | f"Key{n}" >> beam.WithKeys(key).with_output_types(beam.typehints.Tuple[hint, int])
            | f"Run{n}" >> copy.copy(transform)
            for n, (key, hint) in enumerate(cases)
        )

    [shop], [badge], [row] = ([x.value for x in xs] for xs in execute(build, STREAMING).outputs)
    assert (shop[0], badge[0], row[0]) == (Shop("oslo", 1), Badge("b"), Depot("lima"))
    assert shop[1] == badge[1] == row[1] == sketch_of(TEMPLATE, [7, 8])


def test_a_plain_key_has_the_same_bytes_under_any_hint():
    hints = Any, beam.typehints.Tuple[str, int], beam.typehints.Tuple[str | None, Any]
    assert {HintedKeys(hint).to_bytes(("oslo", 7)) for hint in hints} == {
        b"\x06\x02\x04\x04oslo\x01\x07"
    }


def test_the_calls_to_state_do_not_grow_with_the_keys():
    def calls(keys):
        def build(pipeline):
            stream = timestamped(pipeline, [(1, (n % keys, n)) for n in range(2000)])
            stream.is_bounded = False
            return stream | RunningSketch.PerKey(TEMPLATE, every=10, idle_snapshots=0).with_shards(
                2
            )

        spies = [
            patch.object(
                StateServicer, name, autospec=True, side_effect=getattr(StateServicer, name)
            )
            for name in ("get_raw", "append_raw", "clear")
        ]
        with spies[0] as reads, spies[1] as appends, spies[2] as clears:
            assert len(execute(build).outputs[0]) == keys
        return reads.call_count + appends.call_count + clears.call_count

    assert 0 < calls(20) == calls(500) < 50


def test_a_windowed_stream_with_bad_events():
    script = [[(1, (1, 1)), (12, ("two", 1))], Watermark(100), [(3, (3, 1))]]
    fixed = beam.WindowInto(beam.window.FixedWindows(5))
    transform = running(idle_snapshots=0, query=SparseSketch.recover).with_exception_handling()
    good, bad = execute(lambda p: tuple(play(p, script) | fixed | transform), STREAMING).outputs
    assert [(x.time, x.window, x.value) for x in good] == [
        (10, None, {1: 1}),
        (110, None, {1: 1, 3: 1}),
    ]
    assert [(x.time, x.window, x.value[0]) for x in bad] == [(12, None, ("two", 1))]


def test_flink_and_the_local_runners_get_one_graph():
    def steps(runner):
        pipeline = beam.Pipeline(runner, options=PipelineOptions(["--streaming"]))
        _ = play(pipeline, []) | running()
        return pipeline.applied_labels

    assert steps("BundleBasedDirectRunner") == steps("FlinkRunner") == steps("DirectRunner")


@pytest.mark.parametrize(
    ("scope", "initial", "dead_letters", "released"),
    [
        ("PerKey", None, False, (7, 10)),
        ("PerKey", None, True, (9, 17)),
        ("Globally", None, False, (9, 12)),
        ("PerKey", [("k", TEMPLATE)], True, (24, 32)),
    ],
)
def test_flink_gets_as_many_steps_as_from_the_release(scope, initial, dead_letters, released):
    """It stores a timer with its step's number, so a savepoint pins those before and after."""
    transform = getattr(RunningSketch, scope)(TEMPLATE, every=10, initial=initial)
    pipeline = beam.Pipeline(options=PipelineOptions(["--runner=PortableRunner", "--streaming"]))
    events = pipeline | beam.Impulse()
    events.is_bounded, events.element_type = False, beam.typehints.Any
    _ = events | "Running" >> (transform.with_exception_handling() if dead_letters else transform)

    def names(step):
        return [step.full_label, *(name for part in step.parts for name in names(part))]

    steps = names(pipeline.transforms_stack[0].parts[-1])
    assert (steps.index("Running/Shards"), len(steps)) == released


def test_a_batch_sorts_its_intervals_on_disk():
    template, count = SparseSketch(100), 1000
    partial = to_transit(sketch_of(template, range(1000)))
    parts = ((60_000_000 * (1 + 7 * i % count), bytes(bytearray(partial))) for i in range(count))
    replay = batch.replay((b"key", parts), Packer(template), Schedule(60, 0), ())
    with patch.object(batch, "IN_MEMORY_BYTES", 1 << 14):
        tracemalloc.start()
        try:
            for minute, output in enumerate(replay, 1):
                assert output.timestamp == 60 * minute
                assert output.value[1][0].total_weight == 1000 * minute
            _, peak = tracemalloc.get_traced_memory()
        finally:
            tracemalloc.stop()
    assert minute == count
    assert peak < count * len(partial) / 4


@pytest.mark.parametrize("every", [0, -1, 0.0001, "60", None, float("nan"), timedelta(0)])
def test_a_bad_interval_is_refused(every):
    with pytest.raises(InvalidParameterError, match="every must"):
        RunningSketch.Globally(TEMPLATE, every=every)


def test_overlapping_windows_are_refused():
    sliding = beam.WindowInto(beam.window.SlidingWindows(10, 5))
    with pytest.raises(InvalidParameterError, match="before WindowInto"):
        execute(lambda p: timestamped(p, [(1, (1, 1))]) | sliding | running())
