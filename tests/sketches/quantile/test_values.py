"""The values that QuantileSketch gives: inside the data's range, plain, and good in the tails."""

import math
import sys
from datetime import UTC, datetime, timedelta

import numpy as np
import pytest

from beam_sketches import QuantileSketch
from beam_sketches.core.codecs.value_types import value_codec
from beam_sketches.sketches.quantile.rulers import ruler_of
from tests.sketches.margins import allowed_failures
from tests.sketches.quantile.distributions import (
    DISTRIBUTIONS,
    QS,
    quantile_error,
    sample,
    value_type_of,
)

PERCENTILES = (np.arange(1, 100) / 100).tolist()


def filled(values, seed=0, value_type=None):
    sketch = QuantileSketch(value_type=value_type or value_type_of(values), seed=seed)
    sketch.update_many(values)
    return sketch


def draw(name, *arguments):
    return getattr(np.random.default_rng(0), name)(*arguments, 200_000)


@pytest.mark.parametrize("seeds", [1, pytest.param(40, marks=pytest.mark.slow)])
def test_the_ends_are_inside_the_data(seeds):
    outside = []
    for values in map(sample, DISTRIBUTIONS):
        for seed in range(seeds):
            ends = np.array(filled(values, seed).quantiles([0, 1]), values.dtype)
            outside.append(ends[0] < values.min() or ends[1] > values.max())
    assert sum(outside) <= allowed_failures(len(outside), 0.01)


@pytest.mark.parametrize("digits", [0, 1, 2, 3])
def test_percentages_run_from_0_to_at_most_100(digits):
    values = draw("uniform", 0, 100).round(digits)
    for seed in range(3):
        least, tail, greatest = filled(values, seed).quantiles([0, 0.999, 1])
        assert least == 0
        assert 99.75 <= tail <= greatest <= 100


def test_the_far_tail_is_good_in_value():
    values = draw("lognormal", 3, 1.5)
    exact = np.quantile(values, [0.001, 0.999])
    for seed in range(5):
        assert filled(values, seed).quantiles([0.001, 0.999]) == pytest.approx(exact, rel=0.03)


@pytest.mark.parametrize(
    ("values", "digits"),
    [
        (draw("integers", 0, 1000) * 1.0, 0),
        (draw("integers", 0, 4000) * 1.0, 0),
        (draw("lognormal", 4, 1).round(), 0),
        (draw("lognormal", 2, 1).round(2), 2),
        (draw("lognormal", 4, 1).round(1).astype(np.float32), 1),
        (draw("integers", -1000, 1000) * 100, -2),
    ],
    ids=["to 1000", "to 4000", "skewed", "cents", "tenths", "hundreds"],
)
def test_quantiles_of_rounded_numbers_are_rounded_alike(values, digits):
    for seed in range(2):
        sketch = filled(values, seed, values.dtype.type)
        answers = np.array(sketch.quantiles(PERCENTILES))
        assert answers.tolist() == answers.astype(float).round(digits).astype(values.dtype).tolist()
        assert quantile_error(sketch, np.sort(values)) <= 0.005


def test_times_and_durations_keep_their_unit():
    minutes = draw("integers", 0, 3000)
    start = datetime(2025, 1, 1, tzinfo=UTC)
    times = [start + timedelta(minutes=x) for x in minutes[:20_000].tolist()]
    answers = filled(times, value_type=datetime).quantiles(PERCENTILES)
    assert not any((x - start) % timedelta(minutes=1) for x in answers)
    answers = filled((minutes - 1000).astype("m8[s]"), value_type=timedelta).quantiles(PERCENTILES)
    assert not any(x.microseconds for x in answers)


def test_smooth_data_gets_few_digits():
    answers = filled(draw("lognormal", 3, 1.5)).quantiles([0, *PERCENTILES, 0.999, 1])
    assert answers == [float(f"{x:.5g}") for x in answers]


def test_values_off_the_grid_are_not_drawn_onto_it():
    between = np.random.default_rng(1).uniform(500.2, 500.4, 20_000)
    values = np.sort([*draw("integers", 0, 1500), *between, *[700.37] * 10_000])
    sketch = filled(values)
    answers = sketch.quantiles(QS)
    assert answers == sorted(answers)
    assert answers[100] % 1 == 0
    assert 700.37 in answers
    assert quantile_error(sketch, values) <= 0.005


@pytest.mark.parametrize(
    "values",
    [
        draw("uniform", 1, 2**20) * math.ulp(0),
        draw("uniform", 0.5, 1) * sys.float_info.max,
        np.append(draw("normal", 0, 1), [-math.inf, math.inf]),
        draw("integers", -(2**63), -(2**63) + 10**6),
        draw("integers", 2**63 - 10**6, 2**63),
    ],
    ids=["subnormal", "largest", "infinite", "least int", "greatest int"],
)
def test_the_ends_of_a_type(values):
    values, sketch = np.sort(values), filled(values)
    answers = sketch.quantiles(QS)
    assert answers == sorted(answers)
    assert values[0] <= answers[0] <= answers[-1] <= values[-1]
    assert quantile_error(sketch, values) <= 0.005


@pytest.mark.parametrize(
    ("value_type", "step", "value", "marks"),
    [
        (float, 0.1, 0.3, [0.3, 0.4]),
        (float, 0.1, math.nextafter(0.3, 0), [0.2, 0.3]),
        (float, 0.01, -0.001, [-0.01, 0]),
        (float, 1000, 563_347.8, [563_000, 564_000]),
        (float, 1, 1e20, [1e20, 1e20]),
        (np.float32, 0.1, 0.7, np.float32([0.7, 0.8]).tolist()),
        (int, 100, -1, [-100, 0]),
        (int, 10**18, 2**63 - 1, [9 * 10**18, 2**63 - 1]),
        (np.int16, 1000, -32_500, [-32_768, -32_000]),
        (timedelta, 60e6, timedelta(seconds=-1), [timedelta(minutes=-1), timedelta(0)]),
    ],
)
def test_the_round_values_around_a_value(value_type, step, value, marks):
    codec = value_codec(value_type)
    ruler = ruler_of(codec)
    found = ruler.around(codec.encode([value]), ruler.steps.tolist().index(step))
    assert codec.decode_many(np.concatenate(found)) == marks
