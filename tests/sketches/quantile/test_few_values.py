"""QuantileSketch with few distinct values: exact, however the sketch came to hold them."""

import pickle
from datetime import datetime, timedelta

import numpy as np
import pytest

from beam_sketches import QuantileSketch, from_bytes
from beam_sketches.sketches.quantile.points import Points
from tests.sketches.margins import allowed_failures
from tests.sketches.quantile.distributions import QS

DRAWS = {
    float: lambda rng, n: rng.lognormal(3, 1, n),
    np.float32: lambda rng, n: rng.normal(0, 100, n).astype(np.float32),
    int: lambda rng, n: rng.integers(-1000, 1000, n),
    np.uint64: lambda rng, n: rng.integers(2**64, size=n, dtype=np.uint64),
    datetime: lambda rng, n: np.datetime64("2025-01-01", "us") + rng.integers(10**13, size=n),
    timedelta: lambda rng, n: rng.integers(10**7, size=n).astype("m8[us]"),
}


def is_exact(value_type, count, seed):
    rng = np.random.default_rng([count, seed])
    values = np.unique(DRAWS[value_type](rng, count))
    weights = rng.integers(1, [2, 4, 10**9][seed % 3], len(values))
    sketch = QuantileSketch(value_type=value_type, seed=seed)
    sketch.update_many(values, weights)
    middles = (np.cumsum(weights) - 0.5) / weights.sum()
    starts = middles - (weights - 1) / weights.sum()
    answers = sketch.quantiles([*starts.tolist(), *middles.tolist()])
    return answers == 2 * values.tolist() and sketch.estimate(values[-1].item()) == weights[-1]


@pytest.mark.parametrize("seeds", [15, pytest.param(300, marks=pytest.mark.slow)])
@pytest.mark.parametrize("count", [3, 30, 100, 150, 250])
def test_up_to_250_values_are_exact_on_99_seeds_in_100(count, seeds):
    exact = [is_exact(value_type, count, seed) for value_type in DRAWS for seed in range(seeds)]
    print(f"\n{count} values: {exact.count(False)} of {len(exact)} are not exact")
    assert exact.count(False) <= allowed_failures(len(exact), 0.01)


def test_a_light_value_beside_heavy_ones():
    for seed in range(20):
        sketch = QuantileSketch(value_type=int, seed=seed)
        sketch.update_many([-1, 20, 35], [1, 5_000_000, 5_000_000])
        assert sketch.quantiles([0, 0.25, 1]) == [-1, 20, 35]


def test_siblings_that_share_two_buckets_are_told_apart():
    """With this seed, peeling stalls on the intervals from 19 and from 28."""
    sketch = QuantileSketch(seed=277)
    sketch.update_many([19.1, 28.3], [1, 2])
    assert sketch.quantiles([0, 0.3, 0.4, 1]) == [19.1, 19.1, 28.3, 28.3]
    assert isinstance(sketch._decoded().distribution, Points)


@pytest.mark.parametrize("count", [5, 100, 250, 450, 2000])
def test_equal_sketches_give_equal_answers(count):
    """The counts span exact answers, estimates, and the seeds that fall either way."""
    for seed in range(4):
        values = np.random.default_rng(seed).lognormal(3, 1, count + 30_000)
        listed, churned = QuantileSketch(seed=seed), QuantileSketch(seed=seed)
        listed.update_many(values[:count])
        churned.update_many(values)
        churned.update_many(values[count:], np.full(30_000, -1))
        assert listed.nbytes < churned.nbytes
        others = churned, from_bytes(listed.to_bytes()), pickle.loads(pickle.dumps(listed))
        for other in others:
            assert other.quantiles(QS[::10]) == listed.quantiles(QS[::10])
            assert other.histogram([0, 9, 20, 50]) == listed.histogram([0, 9, 20, 50])
