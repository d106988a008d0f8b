"""What the shards keep, and what becomes of it when a job is updated."""

import copy
from pathlib import Path
from unittest.mock import Mock

import msgpack
import pytest

from beam_sketches import (
    CorruptSketchError,
    IncompatibleSketchError,
    InvalidParameterError,
    QuantileSketch,
    SparseSketch,
)
from beam_sketches.core.algebra import table_bytes
from beam_sketches.transforms.running import messages, packing, state
from beam_sketches.transforms.running.messages import Message, MessageType
from beam_sketches.transforms.running.progress import ShardProgress
from tests.transforms.harness import sketch_of
from tests.transforms.running.model import Model, Update
from tests.transforms.running.simulator import CELLS, Job, new_state
from tests.transforms.streams import Watermark

TEMPLATE = SparseSketch(20)
BAGS = CELLS[1:]

# It leaves a paused key, two that are active, and pending events.
HISTORY = [
    [(1, ("paused", (1, 1))), (41, ("awake", (2, 1))), (42, (("a", 7), (3, 1)))],
    Watermark(50),
    [(55, ("awake", (4, 1))), (75, ("ahead", (5, 1)))],
]
FUTURE = [[(56, ("paused", (6, 1))), (3, (("a", 7), (3, -1)))], Watermark(200)]
EXPECTED = Model(10, 2).play(HISTORY + FUTURE).result()
RELEASED = msgpack.unpackb(Path(__file__).with_name("state-1.msgpack").read_bytes())


def test_the_state_of_version_1_is_restored():
    """The file holds the bags and timers that HISTORY left. Never write it again."""
    restored = {}
    for shard, cells in RELEASED:
        restored[shard] = new_state()
        restored[shard]["timers"].update(cells["timers"])
        for cell, name in zip(CELLS, ["stored", "waiting", "awake", "paused"], strict=True):
            restored[shard][cell].extend(cells[name])
    job = Job(SparseSketch(20), 10, 2, state=restored)
    assert all(job.nbytes(cell) for cell in CELLS)
    assert job.play(FUTURE).result() == [x for x in EXPECTED if x[1] > 50]


def test_the_same_history_leaves_the_progress_that_the_release_stored():
    job = Job(TEMPLATE, 10, 2).play(HISTORY)
    for shard, cells in RELEASED:
        [stored] = cells["stored"]
        assert ShardProgress.from_bytes(stored).to_bytes() == stored
        assert job.state[shard]["stored"] == [stored]


def test_a_later_version_is_refused(monkeypatch):
    with monkeypatch.context() as later:
        later.setattr(messages, "VERSION", 2)
        job = Job(TEMPLATE, 10, 2).play(HISTORY)
    with pytest.raises(CorruptSketchError, match="version 2, and this release reads version 1"):
        job.play([Watermark(200)])


def test_another_interval_starts_when_the_old_one_is_next_due():
    script = [[(1, ("k", (1, 1)))], Watermark(70), Update(25), [(130, ("k", (2, 1)))]]
    found = Job(TEMPLATE, 60, 9).play([*script, Watermark(175)]).result()
    both = {1: 1, 2: 1}
    assert found == [("k", 60, {1: 1}), ("k", 125, {1: 1}), ("k", 150, both), ("k", 175, both)]


def test_a_snapshot_that_would_split_an_old_interval_is_left_out():
    script = [[(61, ("k", (1, 1))), (85, ("k", (2, 1)))], Update(10), Watermark(100)]
    assert Job(TEMPLATE, 60, 1).play(script).result() == [("k", t, {1: 1, 2: 1}) for t in (90, 100)]


def test_a_template_that_the_state_converts_to():
    old, new = (SparseSketch(20, key_type=str, max_key_bytes=limit) for limit in (4, 40))
    history = [[(1, ("paused", ("a", 1))), (41, ("awake", ("b", 1)))], Watermark(50)]
    job = Job(old, 10, 1).play([*history, [(55, ("waits", ("c", 1)))]])
    in_flight = job.messages([(56, ("flies", ("d", 1)))])
    job.outputs.clear()

    job.update(template=new)
    job.deliver(in_flight)
    job.play([[(57, ("paused", ("e" * 40, 1)))], Watermark(60)])

    items = {"paused": ["a", "e" * 40], "awake": ["b"], "waits": ["c"], "flies": ["d"]}
    assert {key: sketch.to_bytes() for key, _, sketch in job.outputs} == {
        key: sketch_of(new, each).to_bytes() for key, each in items.items()
    }


@pytest.mark.parametrize("step", FUTURE)
@pytest.mark.parametrize(
    ("change", "error", "advice"),
    [
        ({"template": SparseSketch(20, seed=1)}, IncompatibleSketchError, "seed.*old template"),
        ({"template": QuantileSketch()}, IncompatibleSketchError, "same kind.*old template"),
        ({"shards": 4}, InvalidParameterError, "in 1 shards.*asks for 4.*initial="),
    ],
)
def test_an_update_that_cannot_be_right_fails_and_changes_nothing(step, change, error, advice):
    job = Job(TEMPLATE, 10, 2, shards=1).play(HISTORY)
    before = copy.deepcopy(job.state[0])
    job.update(**change)
    with pytest.raises(error, match=advice):
        job.play([step, Watermark(200)])
    assert [job.state[0][cell] for cell in CELLS] == [before[cell] for cell in CELLS]


def test_a_job_that_lost_its_state_takes_no_snapshot():
    job = Job(TEMPLATE, 10, 2, state={})
    with pytest.raises(InvalidParameterError, match=r"restored without its state.*initial="):
        job.play(FUTURE)
    assert not job.outputs


def test_a_shard_that_was_drained_and_kept_its_state_goes_on_with_its_next_event():
    job = Job(TEMPLATE, 10, 0).play([[(1, ("k", (1, 1)))]]).drain(4)
    job.output_watermark = 0
    job.play([[(2, ("k", (2, 1)))], Watermark(10), [(11, ("k", (3, 1)))], Watermark(20)])
    assert [(time, sorted(x)) for _, time, x in job.result()] == [
        (4, [1]),
        (10, [1, 2]),
        (20, [1, 2, 3]),
    ]


def test_a_new_job_finds_a_recent_watermark_at_once():
    job = Job(TEMPLATE, 60, 0, shards=1)
    assert job.play([Watermark(job.now - 150)]).counts["rounds"] <= 8


def test_initial_is_refused_once_the_job_has_run_and_forgotten_with_the_update():
    job = Job(TEMPLATE, 10, 2).play(HISTORY)
    [block] = packing.Packer(TEMPLATE).write([(b"k", 0, TEMPLATE.to_bytes())])
    in_flight = [
        (0, Message(MessageType.OPENING, 3, latest=150_000_000).to_bytes()),
        (0, Message(MessageType.INITIAL, 3, block=block).to_bytes()),
    ]
    job.update(has_initial=True)
    with pytest.raises(InvalidParameterError, match="might count twice"):
        job.deliver(in_flight)

    job.update(has_initial=False)
    job.deliver(in_flight + [(shard, in_flight[0][1]) for shard in (1, 2)])
    assert job.play(FUTURE).result() == EXPECTED


def test_late_partials_are_counted():
    job = Job(TEMPLATE, 10, 0).play([Watermark(45)])
    job.step._late = Mock()
    job.play([[(time, (key, (1, 1))) for time in (3, 39, 40, 41, 50) for key in "abcd"]])
    assert sum(call.args[0] for call in job.step._late.inc.call_args_list) == 8


def test_what_waits_is_bounded_between_timers(monkeypatch):
    monkeypatch.setattr(state, "BUFFER_BYTES", 20_000)
    job, most = Job(TEMPLATE, 10, 0, shards=1), 0
    [message] = job.messages([(1, ("k", (item, 1))) for item in range(15)])
    count = 5 * state.BUFFER_BYTES // len(message[1])
    for _ in range(count):
        job.deliver([message])
        most = max(most, job.nbytes("pending"))
    assert most <= state.BUFFER_BYTES + len(message[1]) + table_bytes(TEMPLATE)
    assert job.play([Watermark(10)]).result() == [("k", 10, dict.fromkeys(range(15), count))]


def test_no_value_is_much_larger_than_a_block(monkeypatch):
    monkeypatch.setattr(packing, "BLOCK_BYTES", 1000)
    events = [(1, (key, (key, 1))) for key in range(200)]
    job = Job(TEMPLATE, 10, 1, shards=1)
    for step, bag in zip([events, Watermark(10), Watermark(50)], BAGS, strict=True):
        job.play([step])
        assert len(job.state[0][bag]) > 3
        assert max(map(len, job.state[0][bag])) < 1500
    job.play([[(51, (77, (0, 1)))], Watermark(60)])
    assert job.outputs[-1] == (77, 60, sketch_of(TEMPLATE, [77, 0]))


def test_keys_that_come_and_go_leave_nothing():
    job, timers = Job(TEMPLATE, 10, 1), []
    for key in range(100):
        job.play([[(10 * key, (key, (1, 1))), (10 * key + 15, (key, (1, -1)))]])
        job.play([Watermark(10 * key + 10)])
        timers.append(max(len(held["timers"]) for held in job.state.values()))
    job.play([Watermark(1100)])
    assert job.nbytes(*BAGS) == 0
    assert job.nbytes("stored") < 3 * 400
    assert max(timers) < 45


@pytest.mark.parametrize(("in_rounds", "most"), [(True, 80), (False, 400)])
def test_a_gap_of_decades_and_a_drain_take_few_rounds(in_rounds, most):
    job = Job(TEMPLATE, 1, 0, shards=1, in_rounds=in_rounds)
    job.play([Watermark(1_718_000_123), [(5, ("k", (1, 1)))]]).drain(1_718_000_130)
    assert job.result() == [("k", 1_718_000_124, {1: 1})]
    assert job.counts["rounds"] < most


def test_a_job_that_the_release_wedged_with_another_template_goes_on():
    """The release kept a wrong job's messages unchecked, and then failed at every snapshot."""
    job = Job(TEMPLATE, 10, 2).play(HISTORY)
    for shard, message in Job(SparseSketch(33, seed=1), 10, 2).messages(FUTURE[0]):
        job.state[shard]["pending"].add(message)
    assert job.play(FUTURE[1:]).result() == EXPECTED
