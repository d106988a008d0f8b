import time

import apache_beam as beam
import pytest

from beam_sketches import IncompatibleSketchError, InvalidParameterError, SparseSketch
from beam_sketches.transforms import ReadSketches, RunningSketch, Sketch, WriteSketches
from beam_sketches.transforms.running import batch, shard
from tests.transforms.harness import IN_PROCESS, STREAMING, execute, sketch_of, timestamped
from tests.transforms.streams import Watermark, play

TEMPLATE = SparseSketch(20)
EITHER = pytest.mark.parametrize("bounded", [True, False])


def snapshots(events, initial, bounded, kind=RunningSketch.PerKey, template=TEMPLATE, watermark=0):
    """``initial`` is a function of the pipeline."""

    def build(pipeline):
        script = [step for step in (events, Watermark(watermark)) if step]
        source = timestamped(pipeline, events) if bounded else play(pipeline, script)
        options = {"every": 10, "idle_snapshots": 0, "query": SparseSketch.recover}
        return source | kind(template, initial=initial(pipeline), **options)

    [outputs] = execute(build, IN_PROCESS if bounded else STREAMING).outputs
    return sorted(((x.time, x.value) for x in outputs), key=repr)


@EITHER
def test_a_backfill_in_the_same_pipeline_is_in_the_first_snapshot(bounded):
    def backfill(pipeline):
        rows = [("both", 1), ("both", 2), *((f"old{n}", n) for n in range(3))]
        return pipeline | "Old" >> beam.Create(rows) | Sketch.PerKey(TEMPLATE)

    assert snapshots([(101, ("new", 5)), (115, ("both", 2))], backfill, bounded) == [
        (110, ("both", {1: 1, 2: 1})),
        (110, ("new", {5: 1})),
        *((110, (f"old{n}", {n: 1})) for n in range(3)),
        (120, ("both", {1: 1, 2: 2})),
    ]


@EITHER
def test_shards_of_a_backfill_are_added_up_and_converted(bounded):
    old, new = (SparseSketch(20, key_type=str, max_key_bytes=limit) for limit in (4, 40))
    shards = [sketch_of(old, ["a"]), sketch_of(new, ["a", "b"])]
    found = snapshots([(1, "c")], lambda _: shards, bounded, RunningSketch.Globally, new)
    assert found == [(10, {"a": 2, "b": 1, "c": 1})]


@EITHER
def test_no_snapshot_is_dated_at_or_before_the_initial_sketches(bounded):
    def dated(pipeline):
        seed = beam.window.TimestampedValue(("old", sketch_of(TEMPLATE, [1])), 500)
        return pipeline | "Old" >> beam.Create([0]) | beam.Map(lambda _: seed)

    found = snapshots([(3, ("new", 2))], dated, bounded)
    assert found == [(510, ("new", {2: 1})), (510, ("old", {1: 1}))]


@EITHER
def test_an_initial_sketch_from_the_future_moves_no_snapshot_past_the_start(bounded, monkeypatch):
    for module in batch, shard:
        monkeypatch.setattr(module, "wall_clock", lambda: 505_000_000)

    def dated(pipeline):
        seed = beam.window.TimestampedValue(("old", sketch_of(TEMPLATE, [1])), 4_102_444_800)
        return pipeline | "Old" >> beam.Create([0]) | beam.Map(lambda _: seed)

    events = [(3, ("new", 2)), (515, ("new", 3)), (525, ("new", 4))]
    assert snapshots(events, dated, bounded, watermark=530) == [
        (510, ("new", {2: 1})),
        (510, ("old", {1: 1})),
        (520, ("new", {2: 1, 3: 1})),
        (530, ("new", {2: 1, 3: 1, 4: 1})),
    ]


@EITHER
def test_initial_is_not_lost_if_no_event_comes(bounded):
    [(_, found)] = snapshots([], lambda _: {"old": sketch_of(TEMPLATE, [1])}, bounded)
    assert found == ("old", {1: 1})


def test_the_key_of_one_field_may_be_given_as_its_value():
    initial = [("oslo", sketch_of(TEMPLATE, [1])), (("oslo",), sketch_of(TEMPLATE, [2]))]
    running = RunningSketch.PerKey(
        TEMPLATE, every=10, group_by=["shop"], value="id", initial=initial
    )
    [outputs] = execute(
        lambda p: timestamped(p, [(1, {"shop": "oslo", "id": 3})]) | running
    ).outputs
    assert [x.value for x in outputs] == [(("oslo",), sketch_of(TEMPLATE, [1, 2, 3]))]


@pytest.mark.slow
def test_a_drained_job_seeds_the_next_through_its_files(tmp_path):
    now, hour = int(time.time()), 3600

    def job(name, script, **options):
        running = RunningSketch.PerKey(TEMPLATE, every=hour, idle_snapshots=1, **options)
        execute(lambda p: play(p, script) | running | WriteSketches(tmp_path / name), STREAMING)
        return ReadSketches(f"{tmp_path / name}-*", key_type=int, latest=True)

    history = [(now - 9 * hour, (0, 10)), (now - hour, (1, 11)), (now - 2 * hour, (2, 12))]
    first = job("first", [history, Watermark(now), [(now, (2, 13)), (now + hour, (3, 14))]])
    second = job("second", [[(now, (1, 15))]], initial=first)

    [outputs] = execute(lambda p: p | second).outputs
    assert {key: sorted(sketch.recover()) for key, sketch in (x.value for x in outputs)} == {
        0: [10],
        1: [11, 15],
        2: [12, 13],
        3: [14],
    }


@pytest.mark.parametrize(
    ("element", "error", "message"),
    [
        (("k", SparseSketch(20, seed=1)), IncompatibleSketchError, "does not convert.*seed"),
        (("k", b"bytes"), IncompatibleSketchError, "expected a sketch"),
        (TEMPLATE, ValueError, r"\(key, sketch\) in initial="),
    ],
)
def test_a_bad_element_fails_the_job_even_with_dead_letters(element, error, message):
    transform = RunningSketch.PerKey(TEMPLATE, every=10, initial=[element])
    with pytest.raises(error, match=message):
        execute(lambda p: tuple(timestamped(p, []) | transform.with_exception_handling()))


def test_initial_must_be_a_bounded_collection():
    with pytest.raises(InvalidParameterError, match="a PCollection or a list"):
        RunningSketch.Globally(TEMPLATE, every=10, initial=TEMPLATE)
    with pytest.raises(InvalidParameterError, match="must be bounded"):
        snapshots([], lambda pipeline: play(pipeline, []), bounded=True)


@EITHER
def test_with_runtime_type_checks(bounded):
    def build(pipeline):
        events = [(1, ("k", 2))]
        source = timestamped(pipeline, events) if bounded else play(pipeline, [events])
        initial = {"k": sketch_of(TEMPLATE, [1])}
        return source | RunningSketch.PerKey(TEMPLATE, every=10, idle_snapshots=0, initial=initial)

    flags = [*(IN_PROCESS if bounded else STREAMING), "--runtime_type_check"]
    [[output]] = execute(build, flags).outputs
    assert output.value == ("k", sketch_of(TEMPLATE, [1, 2]))
