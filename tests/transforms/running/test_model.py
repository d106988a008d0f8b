"""Seeded scripts of events, watermarks, lateness, idleness and updates, against a plain model."""

import random

import pytest

from beam_sketches import SparseSketch
from beam_sketches.core import group_keys
from beam_sketches.transforms import RunningSketch
from beam_sketches.transforms.folding.blocks import shard_of
from beam_sketches.transforms.running import ledger, shard
from tests.transforms.harness import STREAMING, execute
from tests.transforms.running.model import Model, in_order, random_script
from tests.transforms.running.simulator import Job
from tests.transforms.streams import play

TEMPLATE = SparseSketch(20)


def seeds(quick, in_all):
    slow = [pytest.param(seed, marks=pytest.mark.slow) for seed in range(quick, in_all)]
    return [*range(quick), *slow]


@pytest.mark.parametrize("seed", seeds(2, 16))
def test_the_whole_graph(seed, monkeypatch):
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
    if updates < 2:  # parcels that were added up between two updates can cost more snapshots
        monkeypatch.setattr(ledger, "BUFFER_BYTES", 0)

    job = Job(TEMPLATE, 10, idle, shards=2, leaps=timers != "one by one")
    job.unruly = rng if timers == "stale and shuffled" else None
    found = job.play(script).drain(now).result()

    model = Model(10, idle, together=lambda key: shard_of(group_keys.to_bytes(key), 2))
    assert found == model.play(script).drain(now).result()
