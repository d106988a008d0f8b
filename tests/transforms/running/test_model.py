"""Seeded scripts of events, watermarks, lateness, idleness and updates, against a plain model."""

import random

import pytest

from beam_sketches import SparseSketch, measures
from beam_sketches.core import group_keys, totals
from beam_sketches.transforms import RunningSketch, Summarize
from beam_sketches.transforms.folding import adding, finish, fold, lists, reading
from beam_sketches.transforms.folding.blocks import shard_of
from beam_sketches.transforms.running import batch, packing, routing, shard, state
from tests.transforms.harness import STREAMING, execute, timestamped
from tests.transforms.running.model import Model, in_order, random_script
from tests.transforms.running.simulator import DataflowJob, Job
from tests.transforms.streams import Watermark, play

TEMPLATE = SparseSketch(20)


def seeds(quick, in_all):
    slow = [pytest.param(seed, marks=pytest.mark.slow) for seed in range(quick, in_all)]
    return [*range(quick), *slow]


THRESHOLDS = [
    (batch, "IN_MEMORY_BYTES"),
    (packing, "BLOCK_BYTES"),
    (routing, "PRECOMBINE_BYTES"),
    (state, "BUFFER_BYTES"),
    (totals, "_UNREAD_BYTES"),
    (finish, "_WAITING_BYTES"),
    (fold, "_BUFFER"),
    (fold, "_STRIDE"),
    (lists, "_CONSOLIDATE_AT"),
    (reading, "_PIECE"),
    (adding, "_FEW"),
]


def make_thresholds_tiny(monkeypatch, size):
    """So that a few events take the paths that otherwise need megabytes."""
    for module, name in THRESHOLDS:
        monkeypatch.setattr(module, name, size if name.endswith("BYTES") else 2)


def shard_among_two(key):
    return shard_of(group_keys.to_bytes(key), 2)


@pytest.mark.parametrize("seed", seeds(4, 16))
def test_the_whole_graph(seed, monkeypatch):
    if seed % 4 >= 2:
        make_thresholds_tiny(monkeypatch, [1, 400][seed // 4 % 2])
    rng = random.Random(seed)
    idle, fanout = rng.choice([0, 1, 3]), [1, 4][seed % 2]
    script, end = random_script(seed, rng.choice([1000, 1_700_000_000]))
    now = end + rng.choice([4, 17, 200])
    monkeypatch.setattr(shard, "wall_clock", lambda: round(now * 1e6))
    transform = RunningSketch.PerKey(TEMPLATE, every=10, idle_snapshots=idle, weighted=True)
    transform = transform.with_shards(3).with_fanout(fanout)

    [outputs] = execute(lambda p: play(p, script) | transform, STREAMING).outputs

    found = [(x.value[0], x.time, x.value[1].recover()) for x in outputs]
    expected = Model(10, idle).play(script).drain(now).result()
    assert sorted(found, key=in_order) == expected


@pytest.mark.parametrize("timers", ["in rounds", "one by one", "stale and shuffled"])
@pytest.mark.parametrize("seed", seeds(8, 100))
def test_the_shards_with_updates(seed, timers, monkeypatch):
    rng = random.Random(seed)
    idle, updates = rng.choice([0, 1, 3]), seed % 4
    script, end = random_script(seed, rng.choice([1000, 1_700_000_000]), updates)
    now = end + rng.choice([4, 17, 200])
    if updates < 2:  # messages that were added up between two updates can cost more snapshots
        monkeypatch.setattr(state, "BUFFER_BYTES", 0)

    job = Job(TEMPLATE, 10, idle, shards=2, in_rounds=timers != "one by one")
    job.unruly = rng if timers == "stale and shuffled" else None
    found = job.play(script).drain(now).result()

    model = Model(10, idle, together=shard_among_two)
    assert found == model.play(script).drain(now).result()


def of_one_sketch(every, idle, fanout):
    running = RunningSketch.PerKey(
        TEMPLATE, every=every, idle_snapshots=idle, group_by="key", value="item", weight="n"
    )
    return running.with_shards(2).with_fanout(fanout)


def of_several(every, idle, fanout):
    wanted = {
        "items": measures.ActiveKeys("item", 20, sample_size=16, key_type=int),
        "n": measures.Count(),
    }
    running = Summarize(wanted, every=every, idle_snapshots=idle, group_by="key", weight="n")
    return running.with_shards(2).with_fanout(fanout)


def read_several(row):
    weights = {entry.key: entry.weight for entry in row.items.keys}
    assert row.n == sum(weights.values())
    return row.key, weights


def as_rows(step):
    if not isinstance(step, list):
        return step
    return [(time, {"key": key, "item": item, "n": n}) for time, (key, (item, n)) in step]


@pytest.mark.parametrize("several", [False, True], ids=["one sketch", "a tuple of sketches"])
@pytest.mark.parametrize("seed", seeds(4, 16))
def test_on_dataflow_with_updates(seed, several, monkeypatch):
    rng = random.Random(seed)
    idle, updates = rng.choice([0, 1, 3]), seed % 4
    script, end = random_script(seed, rng.choice([1000, 1_700_000_000]), updates, steps=16)
    now = end + rng.choice([4, 17, 200])
    if updates < 2:
        make_thresholds_tiny(monkeypatch, 1)
    runner = {
        "timers_per_bundle": lambda: rng.choice([1, 2, 5, 20, 100]),
        "loses_commit": lambda: rng.random() < 0.1,
    }
    transform = of_several if several else of_one_sketch
    job = DataflowJob(transform, monkeypatch, runner, every=10, idle=idle, fanout=1 + seed % 2)

    job.play(map(as_rows, script)).drain(now)

    expected = Model(10, idle, together=shard_among_two).play(script).drain(now).result()
    assert (job.result(read_several) if several else job.result()) == expected


@pytest.mark.parametrize("several", [False, True], ids=["one sketch", "a tuple of sketches"])
def test_a_batch_with_tiny_thresholds(several, monkeypatch):
    make_thresholds_tiny(monkeypatch, 1)
    script, _ = random_script(0, 1000, steps=40)
    events = [event for step in script if isinstance(step, list) for event in step]
    transform = (of_several if several else of_one_sketch)(every=10, idle=0, fanout=2)

    [outputs] = execute(lambda p: timestamped(p, as_rows(events)) | transform).outputs

    read = read_several if several else lambda pair: (pair[0], pair[1].recover())
    found = [(key, x.time, weights) for x in outputs for key, weights in [read(x.value)]]
    assert sorted(found, key=in_order) == Model(10, 0).play([events, Watermark(1e5)]).result()
