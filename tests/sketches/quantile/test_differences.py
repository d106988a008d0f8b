"""Signed weights on a difference of sketches, and the alarm for negative weight elsewhere."""

import warnings
from datetime import UTC, datetime, timedelta
from functools import partial

import numpy as np
import pytest

from beam_sketches import (
    InvalidParameterError,
    NegativeWeightWarning,
    QuantileSketch,
    RandomSubsetSums,
    RelativeQuantileSketch,
    from_bytes,
)
from tests.sketches.quantile.distributions import sample, value_type_of

pytestmark = pytest.mark.filterwarnings("error::beam_sketches.NegativeWeightWarning")

every_class = pytest.mark.parametrize(
    "make",
    [
        QuantileSketch,
        partial(QuantileSketch, value_type=int),
        RelativeQuantileSketch,
        partial(RandomSubsetSums, 0.1, universe_bits=20),
    ],
    ids=["floats", "ints", "relative", "subset-sums"],
)


def filled(make, values, weights=None, **options):
    sketch = make(**options)
    sketch.update_many(values, weights)
    return sketch


@every_class
@pytest.mark.parametrize("deleted", [9, 15, 40], ids=["positive", "zero", "negative"])
def test_weights_are_signed_whatever_the_total(make, deleted):
    change = filled(make, [1, 2, 3], [5, 5, 5]) - filled(make, [3], [deleted])
    for sketch in change, from_bytes(change.to_bytes()):
        assert sketch.histogram([0, 1.5, 2.5, 5]) == [5, 5, 5 - deleted]
        assert [sketch.estimate(x) for x in (2, 3, 4)] == [5, 5 - deleted, 0]
        assert sketch.range_weight(2, 3) == 10 - deleted
        assert sketch.range_weight(-np.inf, np.inf) == 15 - deleted


def test_changes_that_cancel_apart_from_the_edges_do_not_leak_in():
    values, weights = [404, 405, 10**6, 10**6 + 1, 10**12, 10**12 + 7], [9, -9, 70, -70, -500, 500]
    for seed in range(10):
        sketch = filled(QuantileSketch, values, weights, value_type=int, seed=seed)
        assert [sketch.estimate(x) for x in values] == pytest.approx(weights, abs=1)
        assert sketch.histogram([0, 404, 405, 406, 10**9]) == pytest.approx([0, 9, -9, 0], abs=1)


@pytest.mark.parametrize("name", ["lognormal", "narrow", "cent prices", "timestamps", "sorted"])
@pytest.mark.parametrize("kept", [1, 0.5], ids=["equal totals", "half"])
def test_today_minus_yesterday(name, kept):
    values = sample(name, 100_000)
    ranks = np.argsort(np.argsort(values)) / len(values)
    order = np.argsort(ranks + np.random.default_rng(0).normal(0, 1, len(values)))
    today, yesterday = values[order[50_000:]], values[order[: int(50_000 * kept)]]
    edges = np.sort(values)[np.linspace(0, len(values) - 1, 12, dtype=int)]
    exact = np.histogram(today, edges)[0] - np.histogram(yesterday, edges)[0]
    assert np.abs(exact).max() > 3000
    for seed in range(2):
        make = partial(QuantileSketch, value_type=value_type_of(values), seed=seed)
        bins = (filled(make, today) - filled(make, yesterday)).histogram(edges.tolist())
        assert np.abs(bins - exact).max() <= 300


def test_a_move_too_small_to_see_from_the_top_is_found():
    """A price changes by a millionth, in a sketch whose coarse intervals are all positive."""
    values = sample("uniform")
    sketch = filled(QuantileSketch, [*values, 0.3, 0.300001], [1] * len(values) + [-2500, 2500])
    assert [sketch.estimate(x) for x in (0.3, 0.300001)] == pytest.approx([-2500, 2500], abs=100)
    with pytest.warns(NegativeWeightWarning):
        sketch.quantile(0.5)


def test_random_subset_sums_of_a_large_difference():
    rng, make = np.random.default_rng(0), partial(RandomSubsetSums, 0.05, universe_bits=20)
    today, yesterday = rng.integers(2**19, size=3000), rng.integers(2**18, 2**20, size=3000)
    edges = [0, 1001, 200_001, 400_003, 700_005, 2**20]
    exact = np.histogram(today, edges)[0] - np.histogram(yesterday, edges)[0]
    bins = (filled(make, today) - filled(make, yesterday)).histogram(edges)
    assert np.abs(bins - exact).max() <= 0.1 * 6000 < np.abs(exact).max()


def test_a_difference_of_times_checks_its_edges_zones():
    noon, hour = datetime(2025, 1, 1, 12, tzinfo=UTC), timedelta(hours=1)
    sketch = filled(QuantileSketch, [noon, noon + hour], [3, -3], value_type=datetime)
    assert sketch.histogram([noon, noon + hour, noon + 2 * hour]) == [3, -3]
    with pytest.raises(InvalidParameterError, match="time zone"):
        sketch.range_weight(noon.replace(tzinfo=None), noon)
    sketch.update(noon, -5)
    with pytest.raises(InvalidParameterError, match="with a time zone"):
        sketch.estimate(noon.replace(tzinfo=None))


@every_class
def test_ranks_warn_of_negative_weight_at_the_callers_line(make):
    sketch = filled(make, [1, 2, 70_000], [5, 5, -1])
    assert sketch._shows_negative_weight()
    for query, argument in (sketch.quantile, 0.5), (sketch.quantiles, [0.5]), (sketch.rank, 1):
        with pytest.warns(NegativeWeightWarning) as caught:
            query(argument)
        assert [each.filename for each in caught] == [__file__]
    sketch.update(70_000)
    assert not sketch._shows_negative_weight()
    assert sketch.quantile(1) == 2


@every_class
def test_a_total_that_is_not_positive_shows_negative_weight_unless_nothing_is_left(make):
    shown = [
        filled(make, [1, x], [1, w])._shows_negative_weight() for x in (1, 2) for w in (-1, -2)
    ]
    assert shown == [False, True, True, True]


@pytest.mark.parametrize(("stray", "weight"), [(-1e9, -1), (0.3, -2500)], ids=["apart", "among"])
def test_the_alarm_in_a_full_sketch(stray, weight):
    for seed in range(3):
        sketch = filled(QuantileSketch, sample("normal"), seed=seed)
        sketch.quantile(0.5)
        sketch.update(stray, weight)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            sketch.quantile(0.5)
        assert [each.category for each in caught] == [NegativeWeightWarning]
