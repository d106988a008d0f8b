"""Wrong updates and drains, on a runner that behaves as Dataflow is documented to."""

from collections import Counter

import pytest
from apache_beam.transforms import userstate

from beam_sketches import (
    IncompatibleSketchError,
    InvalidParameterError,
    QuantileSketch,
    SparseSketch,
    measures,
)
from beam_sketches.transforms import RunningSketch, Summarize
from tests.transforms.dataflow import UpdateRefusedError
from tests.transforms.harness import sketch_of
from tests.transforms.running.model import Model
from tests.transforms.running.simulator import DataflowJob
from tests.transforms.streams import Watermark

TEMPLATE = SparseSketch(20)
KEYS = "abcdefgh"
BEFORE = [[(1, (key, (1, 1))) for key in KEYS], Watermark(15), [(16, ("a", (2, 1)))]]
DURING = [[(time, (key, (3, time))) for time in (17, 27) for key in KEYS], Watermark(35)]
AFTER = [[(36, (key, (1, -1))) for key in KEYS], Watermark(45)]
EXPECTED = Model(10, 1).play(BEFORE + DURING + AFTER).drain(47).result()


def running(template=TEMPLATE, shards=3, fanout=1, dead_letters=False, **options):
    options = {"every": 10, "idle_snapshots": 1, "weighted": True} | options
    transform = RunningSketch.PerKey(template, **options).with_shards(shards).with_fanout(fanout)
    return transform.with_exception_handling() if dead_letters else transform


@pytest.mark.parametrize("dead_letters", [False, True])
def test_the_names_by_which_a_runner_finds_state(dead_letters, monkeypatch):
    """All but the guard's are those of the release. None may ever change."""
    graph = DataflowJob(running, monkeypatch, fanout=2, dead_letters=dead_letters).runner.graph
    assert graph.stateful == {
        "Running/AddLanes",
        "Running/Shards",
        "Running/An update must keep shards=3, SparseSketch(seed=0)",
    }
    lanes, shards = graph.steps["Running/AddLanes"], graph.steps["Running/Shards"]
    before = [step.inputs[0].producer.full_label for step in (lanes, shards)]
    assert before == ["Running/ToLanes", "Running/WithOpening"]
    states, timers = userstate.get_dofn_specs(shards.transform.fn)
    assert {x.name for x in states | timers} == {"shard", "parcels", "awake", "paused", "ts-clock"}


@pytest.mark.parametrize(
    "change",
    [{"shards": 4}, {"template": SparseSketch(20, seed=1)}, {"template": QuantileSketch()}],
)
def test_an_update_that_no_state_can_follow_is_refused_while_the_old_job_runs(change, monkeypatch):
    job = DataflowJob(running, monkeypatch).play(BEFORE)
    with pytest.raises(UpdateRefusedError, match="An update must keep shards=3"):
        job.update(**change)
    assert job.play(DURING + AFTER).drain(47).result() == EXPECTED


@pytest.mark.parametrize("fanout", [1, 2])
@pytest.mark.parametrize(
    ("wrong", "force"),
    [(SparseSketch(33), False), (SparseSketch(5000), False), (SparseSketch(20, seed=1), True)],
    ids=["a little larger", "much larger", "another seed"],
)
def test_the_old_template_again_after_a_wrong_one(wrong, force, fanout, monkeypatch):
    job = DataflowJob(running, monkeypatch, fanout=fanout).play(BEFORE)
    job.update(force, template=wrong).play(DURING[:1])
    job.runner.paused.add("Running/AddLanes")  # so that each stage has some records in flight
    job.play([[(28, ("a", (9, 1))), (28, ("a", (9, -1)))], *DURING[1:]])
    assert {type(error) for error in job.errors()} == {IncompatibleSketchError}

    job.runner.paused.clear()
    assert job.update(force, template=TEMPLATE).play(AFTER).drain(47).result() == EXPECTED


def test_the_old_measures_again_after_wrong_ones(monkeypatch):
    def summary(capacity):
        items = measures.ActiveKeys("item", capacity=capacity, key_type=int)
        wanted = {"items": items, "total": measures.Sum("item")}
        return Summarize(wanted, every=10, idle_snapshots=0).with_fanout(1)

    job = DataflowJob(summary, monkeypatch, capacity=20).play([[(1, {"item": 5})], Watermark(10)])
    job.update(capacity=5000).play([[(11, {"item": 7})], Watermark(20)])
    assert job.errors()
    job.update(capacity=20)
    found = job.result(lambda row: (row.total, [x.key for x in row.items.keys]))
    assert found == [(12, 20, [5, 7]), (5, 10, [5])]


@pytest.mark.parametrize("wrong", [2, 7])
def test_the_old_shard_count_again_after_a_wrong_one_was_forced(wrong, monkeypatch):
    job = DataflowJob(running, monkeypatch).play(BEFORE)
    job.update(force=True, shards=wrong).play(DURING)
    assert any("in 3 shards" in str(error) for error in job.errors())

    job.update(force=True, shards=3)
    assert {type(error) for error in job.errors()} == {InvalidParameterError}
    assert all("with_exception_handling" in str(error) for error in job.errors())

    job.update(dead_letters=True).play(AFTER).drain(47)
    totals = {key: Counter(weights) for key, _, weights in job.result()}
    assert 0 < len(job.letters()) < len(DURING[0])
    for key, sketch in job.letters():
        totals[key].update(sketch.recover())
    assert totals == {key: weights for key, _, weights in EXPECTED}
    shards = job.runner.state["Running/Shards"].values()
    assert sorted(x.key for x in shards if any(x.cells.values())) == [0, 1, 2]


@pytest.mark.parametrize(
    ("wrong", "batch"),
    [
        (SparseSketch(33, key_type=str, max_key_bytes=4), [f"{n}" for n in range(9000)]),
        (SparseSketch(33, key_type=str, max_key_bytes=40), ["too long for the old one"]),
        (SparseSketch(20, key_type=bytes, max_key_bytes=4), [b"b"]),
    ],
    ids=["counters", "a long key", "another type"],
)
def test_what_the_old_template_cannot_take_is_a_dead_letter(wrong, batch, monkeypatch):
    old = SparseSketch(20, key_type=str, max_key_bytes=4)
    options = {"input_batched": True, "weighted": False, "dead_letters": True}
    job = DataflowJob(running, monkeypatch, template=old, **options)
    job.play([[(1, ("k", ["a"]))]]).update(template=wrong).play([[(2, ("k", batch))]])

    job.update(template=old).play([Watermark(10)])

    assert job.result() == [("k", 10, {"a": 1})]
    assert job.letters() == [("k", sketch_of(wrong, batch))]


@pytest.mark.parametrize("timers", [1, 2, 3, 5, 20, 1000])
def test_a_drain_dates_nothing_into_the_future(timers, monkeypatch):
    start = 1_700_000_000
    events = [(start + lead, (key, (lead, 1))) for lead in (1, 22, 45, 4 * 10**8) for key in "ab"]
    script = [events, Watermark(start + 15)]
    runner = {"timers_per_bundle": lambda: timers}
    job = DataflowJob(running, monkeypatch, runner, idle_snapshots=60)

    found = job.play(script).drain(start + 33).result()

    assert found == Model(10, 60).play(script).drain(start + 33).result()
    assert max(time for _, time, _ in found) == start + 33
    assert job.runner.bundles < 2000


@pytest.mark.parametrize("timers", [2, 1000])
def test_a_backlog_from_years_ago(timers, monkeypatch):
    job = DataflowJob(running, monkeypatch, {"timers_per_bundle": lambda: timers})
    script = [*BEFORE, *DURING, *AFTER, Watermark(10**6), [(10**6 + 1, ("a", (5, 1)))]]
    for step in script:  # and the wall clock stays where it is
        (job.runner.advance if isinstance(step, Watermark) else job.runner.send)(step)
    assert (
        job.drain(job.now).result() == Model(10, 1).play([*script, Watermark(10**6 + 99)]).result()
    )
