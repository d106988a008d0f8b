"""The queries that QuantileSketch and RandomSubsetSums share."""

import math
from functools import partial

import numpy as np
import pytest

from beam_sketches import EmptySketchError, InvalidParameterError, QuantileSketch, RandomSubsetSums
from tests.sketches.quantile.distributions import QS, sample

every_class = pytest.mark.parametrize(
    "make",
    [QuantileSketch, partial(RandomSubsetSums, 0.2, value_type=np.float32)],
    ids=["quantile", "subset-sums"],
)


def filled(make, values, weights=None, **options):
    sketch = make(**options)
    sketch.update_many(values, weights)
    return sketch


@every_class
def test_four_values_are_the_only_quantiles(make):
    values = [62, 202, 1415, 1433]
    for seed in range(5):
        answers = filled(make, values, seed=seed).quantiles(QS[::10])
        assert answers == np.quantile(values, QS[::10], method="inverted_cdf").tolist()


@every_class
def test_queries_on_a_few_values_are_exact(make):
    sketch = filled(make, [-2, 0, 1, 5, 9], [1, 2, 3, 4, 7])
    assert sketch.quantile(1) == 9
    sketch.update(9, -7)
    assert sketch.quantile(1) == 5
    assert [sketch.rank(x) for x in (-3, -2, 0.5, 1, 5)] == [0, 0.1, 0.3, 0.6, 1]
    assert [sketch.estimate(x) for x in (-0.0, 1, 2, 9)] == [2, 3, 0, 0]
    assert sketch.range_weight(0, 5) == 9
    assert sketch.histogram([-2, 0, 1, 5]) == [1, 2, 7]
    assert sketch.histogram([0, 0, 1, 1]) == [0, 2, 3]
    assert sketch.quantiles([0.1, 0.3, 0.6]) == [-2, 0, 1]


@every_class
def test_infinities_are_ordered_and_leave_finite_quantiles_finite(make):
    sketch = filled(make, [-math.inf] * 100 + list(range(800)) + [math.inf] * 100)
    assert sketch.quantiles([0, 0.05, 0.95, 1]) == [-math.inf] * 2 + [math.inf] * 2
    assert np.isfinite(sketch.quantiles(np.linspace(0.101, 0.9, 50))).all()
    assert sketch.histogram([-math.inf, -1, 1000, math.inf]) == [100, 800, 100]


@pytest.mark.filterwarnings("ignore::beam_sketches.NegativeWeightWarning")
@every_class
def test_quantiles_and_ranks_never_fall(make):
    values = sample("cauchy", 3000)
    for weights in (None, np.resize([2, 1, -2], 3000)):
        sketch = filled(make, values, weights)
        assert (np.diff(sketch.quantiles(QS)) >= 0).all()
        assert (np.diff([0, *map(sketch.rank, np.sort(values)[::5]), 1]) >= 0).all()


@every_class
def test_there_is_no_quantile_without_a_positive_total(make):
    for weights in ([0, 0], [1, -1], [1, -2]):
        sketch = filled(make, [1, 2], weights)
        for query in (sketch.quantile, sketch.rank):
            with pytest.raises(EmptySketchError):
                query(0.5)
    emptied = filled(make, [1, 1], [1, -1])
    assert (emptied.range_weight(0, 9), emptied.histogram([0, 1, 2])) == (0, [0, 0])


@every_class
@pytest.mark.parametrize("values", [[], [1, 2]])
def test_bad_queries_are_refused_even_when_empty(make, values):
    sketch = filled(make, values)
    for query, arguments in [
        (sketch.quantile, [1.5, -0.1, math.nan, None, "0.5", [0.5]]),
        (sketch.quantiles, [0.5, "0.5", [0.5, 2], np.array(0.5)]),
        (sketch.rank, [math.nan, None, "1"]),
        (sketch.estimate, [math.nan, None, "1"]),
        (sketch.histogram, [5, [1], [2, 1], [0, math.nan], b"ab", np.array(5)]),
    ]:
        for argument in arguments:
            with pytest.raises(InvalidParameterError):
                query(argument)


def test_quantile_of_a_list_names_quantiles():
    for qs in [0.5, 0.9], np.array([0.5]):
        with pytest.raises(InvalidParameterError, match=r"use quantiles\(\)"):
            filled(QuantileSketch, [1]).quantile(qs)


@every_class
def test_weights_near_the_limit(make):
    sketch = filled(make, [1, 2, 3], [2**61, 2**62, 2**61 - 1])
    assert sketch.quantiles([0.1, 0.5, 0.9]) == [1, 2, 3]
    assert sketch.rank(2) == pytest.approx(0.75)
