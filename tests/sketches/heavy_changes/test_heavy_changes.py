import random
import uuid

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pytest

from beam_sketches import HeavyChangeSketch, InvalidParameterError
from tests.sketches.cases import a_str, a_tuple, a_uuid, an_int
from tests.sketches.margins import allowed_failures

RATE = 1e-3


@pytest.mark.parametrize("seeds", [5, pytest.param(100, marks=pytest.mark.slow)])
def test_twenty_changes_among_a_million_keys_of_noise(seeds):
    count = 10**6
    keys = pc.utf8_lpad(pa.array(np.arange(count)).cast(pa.string()), 12, "k")
    failures = 0
    for seed in range(seeds):
        rng = np.random.default_rng(seed)
        weights, places = (
            rng.choice([-1, 1], count),
            10 * rng.choice(count // 10, 15, replace=False),
        )
        weights[places] = rng.choice([-2000, 2000], 15)
        weights[places[:5] + 1] = -weights[places[:5]]  # the same but for the last character
        sketch = HeavyChangeSketch(key_type=str, seed=seed)
        sketch.update_many(keys, weights)
        exact = {keys[i].as_py(): weights[i] for i in np.flatnonzero(np.abs(weights) > 1)}
        found = dict(sketch.heavy_changes())
        assert len(exact) == 20
        failures += any(abs(found.get(key, 0) - weight) > 200 for key, weight in exact.items())
        assert sketch.l2_norm() == pytest.approx(np.linalg.norm(weights), rel=0.02)
    assert failures <= allowed_failures(seeds, RATE)


COUNT = 30_000


def zipf_difference(rng, k, epsilon):
    today, yesterday = (np.bincount(rng.zipf(1.2, 10**5) % COUNT, minlength=COUNT) for _ in "ab")
    return today - yesterday


def at_the_edge(rng, k, epsilon):
    """Equal changes that the guarantee can just not spare, over changes that all go one way."""
    weights = np.full(COUNT, 10)
    weights[:k] = rng.choice([-1, 1], k) * int(10 * np.sqrt(3 * epsilon / k * COUNT))
    return weights


@pytest.mark.parametrize("seeds", [5, pytest.param(100, marks=pytest.mark.slow)])
@pytest.mark.parametrize(("k", "epsilon"), [(20, 0.1), (1, 0.05), (50, 0.5)])
@pytest.mark.parametrize("draw", [zipf_difference, at_the_edge])
def test_the_residual_is_within_one_plus_epsilon_of_the_best(draw, k, epsilon, seeds):
    failures = 0
    for seed in range(seeds):
        weights = draw(np.random.default_rng(seed), k, epsilon)
        sketch = HeavyChangeSketch(k, epsilon, seed=seed)
        sketch.update_many(np.arange(COUNT), weights)
        best, changes = np.linalg.norm(np.sort(np.abs(weights))[:-k]), sketch.heavy_changes()
        assert len(changes) <= k
        for key, estimate in changes:
            assert 0 <= key < COUNT
            weights[key] -= estimate
        failures += np.linalg.norm(weights) > (1 + epsilon) * best
    assert failures <= allowed_failures(seeds, RATE)


@pytest.mark.parametrize(
    ("key_type", "item"),
    [(int, an_int), (str, a_str), (uuid.UUID, a_uuid), ((str, int, bytes), a_tuple)],
)
def test_up_to_k_changes_of_any_size_are_exact(key_type, item):
    for seed in range(5):
        rng = random.Random(seed)
        exact = {item(rng): rng.choice([-1, 1]) * 3 ** rng.randrange(35) for _ in range(20)}
        sketch = HeavyChangeSketch(key_type=key_type, max_key_bytes=80, seed=seed)
        sketch.update_many(exact.keys(), exact.values())
        changes = sketch.heavy_changes()
        assert dict(changes) == exact
        assert [abs(x.estimate) for x in changes] == sorted(map(abs, exact.values()), reverse=True)
        assert all(sketch.estimate(key) == weight for key, weight in exact.items())


def test_keys_that_are_prefixes_of_each_other():
    exact = {"": 5, "a": -5, "a\0": 5, "ab": -5, "abc" * 20: 5}
    sketch = HeavyChangeSketch(key_type=str)
    sketch.update_many(exact.keys(), exact.values())
    assert dict(sketch.heavy_changes()) == exact
    assert (sketch - sketch).heavy_changes() == []
    assert (sketch - sketch).l2_norm() == 0


def test_many_equal_changes_take_a_second_tree():
    sketch, weights = HeavyChangeSketch(600, 0.5), np.where(np.arange(600) % 2, 7, -7)
    sketch.update_many(np.arange(600), weights)
    assert sketch._scheme.trees == 2
    assert dict(sketch.heavy_changes()) == dict(enumerate(weights.tolist()))


def test_noise_alone_invents_no_key():
    keys = np.arange(100_000)
    for seed in range(10):
        sketch = HeavyChangeSketch(seed=seed)
        sketch.update_many(keys)
        assert all(0 <= key < len(keys) for key, _ in sketch.heavy_changes())


def test_a_size_out_of_reach_is_refused():
    with pytest.raises(InvalidParameterError, match="raise epsilon"):
        HeavyChangeSketch(20, 5e-324)
