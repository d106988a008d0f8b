"""What QuantileSketch and RandomSubsetSums promise."""

import numpy as np
import pytest

from beam_sketches import InvalidUpdateError, QuantileSketch, RandomSubsetSums
from tests.sketches.margins import allowed_failures
from tests.sketches.quantile.distributions import (
    DISTRIBUTIONS,
    QS,
    quantile_error,
    rank_error,
    sample,
    value_type_of,
)


def worst_error(values, epsilon, seed):
    sketch = QuantileSketch(epsilon, value_type=value_type_of(values), seed=seed)
    sketch.update_many(values)
    ordered = np.sort(values)
    assert not sketch._shows_negative_weight()
    return max(quantile_error(sketch, ordered), rank_error(sketch, ordered))


@pytest.mark.parametrize("seeds", [2, pytest.param(100, marks=pytest.mark.slow)])
@pytest.mark.parametrize("name", DISTRIBUTIONS)
def test_the_worst_rank_error_is_within_one_percent(name, seeds):
    """No margin: 99% of the seeds tried must pass, which of two is both."""
    values = sample(name)
    assert sum(worst_error(values, 0.01, seed) > 0.01 for seed in range(seeds)) <= seeds // 100


@pytest.mark.parametrize(
    ("epsilon", "seeds"),
    [
        (0.2, 4),
        (0.04, 4),
        (0.0025, 1),
        *(pytest.param(*x, marks=pytest.mark.slow) for x in [(0.2, 40), (0.04, 40), (0.0025, 3)]),
    ],
)
def test_other_epsilons(epsilon, seeds):
    samples = [sample(name, 10_000) for name in ("normal", "100 atoms", "200 atoms", "cent prices")]
    errors = [worst_error(values, epsilon, seed) for values in samples for seed in range(seeds)]
    assert sum(error > epsilon for error in errors) <= allowed_failures(len(errors), 0.01)


@pytest.mark.parametrize("count", [1, 2, 10, 99, 300, 1000])
def test_small_inputs(count):
    values = sample("normal", count)
    assert max(worst_error(values, 0.01, seed) for seed in range(5)) <= 0.01


def test_deleting_all_but_a_thousandth_leaves_no_trace():
    values = sample("lognormal", 1_000_000)
    churned, direct = QuantileSketch(), QuantileSketch()
    churned.update_many(values)
    churned.update_many(values[1000:], np.full(999_000, -1))
    direct.update_many(values[:1000])
    assert churned.to_bytes() == direct.to_bytes()
    assert quantile_error(churned, np.sort(values[:1000])) <= 0.01


@pytest.mark.filterwarnings("ignore::beam_sketches.NegativeWeightWarning")
@pytest.mark.parametrize("share", [0.001, 0.02, 0.2])
@pytest.mark.parametrize("stray", ["below", "among", "one value"])
def test_the_error_grows_with_negative_weight_as_documented(stray, share):
    values = np.sort(sample("normal", 20_000))
    count = int(share * len(values))
    noise = np.random.default_rng(2).normal(0, 1, count)
    deleted = {"below": noise - 10, "among": noise, "one value": np.full(count, 0.3)}[stray]
    for seed in range(5):
        sketch = QuantileSketch(seed=seed)
        sketch.update_many(values)
        sketch.update_many(deleted, np.full(count, -1))
        bound = 0.01 + 1.02 * count / sketch.total_weight
        assert max(quantile_error(sketch, values), rank_error(sketch, values)) <= bound


def test_a_histogram_is_within_twice_epsilon_and_sums_to_the_total():
    values, sketch = sample("cent prices"), QuantileSketch()
    sketch.update_many(values)
    edges = [0, 1, 2, 2.5, 3, 5, 10, 1000]
    bins = sketch.histogram(edges)
    assert sum(bins) == len(values)
    assert np.abs(bins - np.histogram(values, edges)[0]).max() <= 0.02 * len(values)


@pytest.mark.parametrize("seeds", [3, pytest.param(100, marks=pytest.mark.slow)])
@pytest.mark.parametrize(
    "draw",
    [
        lambda rng: rng.integers(2**20, size=2000),
        lambda rng: rng.zipf(1.2, 2000) % 2**20,
        lambda rng: rng.choice(rng.integers(2**20, size=15), 2000),
        lambda rng: 777_000 + np.arange(2000),
    ],
    ids=["uniform", "zipf", "atoms", "run"],
)
def test_random_subset_sums_are_within_epsilon(draw, seeds):
    """A seed fails if any of its queries does, which is stricter than the promise."""
    values, failures = np.sort(draw(np.random.default_rng(0))), 0
    for seed in range(seeds):
        sketch = RandomSubsetSums(0.05, universe_bits=20, seed=seed)
        sketch.update_many(values)
        assert sketch._scheme.levels
        assert not sketch._shows_negative_weight()
        error = max(quantile_error(sketch, values, QS[::50]), rank_error(sketch, values, 20))
        failures += error > 0.05
    assert failures <= allowed_failures(seeds, 0.01)


def test_a_small_universe_is_exact_and_closed():
    values, sketch = np.sort(sample("zipf", 500) % 256), RandomSubsetSums(universe_bits=8)
    sketch.update_many(values)
    assert [sketch.estimate(x) for x in range(256)] == np.bincount(values, minlength=256).tolist()
    for outside in (-1, 256):
        with pytest.raises(InvalidUpdateError, match="universe_bits"):
            sketch.update(outside)
