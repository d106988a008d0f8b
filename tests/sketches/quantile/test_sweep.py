"""QuantileSketch's promises on hard inputs. With ``-s``, the slow tests print what they found.

A row has ``5 / epsilon`` buckets or more, and inputs are chosen around that width in two ways:

- A *grid* crosses 12 counts from 0.06 to 8 times the width, regular and random spacing, four
  patterns of weights from equal to Zipf, and 13 value types. Each input runs on one seed.
- A *search* bisects the number of values, and the weight of the two end values, for the points at
  which the decoder changes its method. The inputs on both sides of each run on three seeds.

The three worst inputs of each then run on 200 new seeds. A run fails if any of 201 quantiles or 40
ranks misses ``epsilon``, or a quantile is outside the data's range. The largest errors are at the
ends, where an answer gives up rank to stay inside the data.

Differences take every 17th input, with four patterns of signs, and 3 or 30 edges. A run fails if
any stretch of bins misses ``5 * epsilon * G``. The hardest case is a few dozen values of equal
weight that each move to a neighbouring value, since nothing above the last level shows them.
"""

from datetime import datetime

import numpy as np
import pytest

from beam_sketches import QuantileSketch
from tests.sketches.margins import allowed_failures
from tests.sketches.quantile.search import Input, inputs_at_changes
from tests.sketches.quantile.sweep import (
    PROMISES,
    SIGNS,
    Case,
    cases,
    outcome,
    signed,
    signed_error,
)

RETRIED, RETRIES = 3, 200
pytestmark = pytest.mark.filterwarnings("error::beam_sketches.NegativeWeightWarning")


def some(promise, step):
    """Every so-manyth case. The steps share no factor with the number of types."""
    return cases(promise)[:: step * (3 if promise[0] < 0.01 else 1)]


def check(outcomes, promise):
    errors, outside, alarms = np.array(outcomes).T
    failures = int(((errors > promise[0]) | (outside > 0)).sum())
    assert failures <= allowed_failures(len(outcomes), promise[1])
    assert not alarms.any()
    return f"{failures} of {len(outcomes)} fail, worst {errors.max() / promise[0]:.2f} epsilon"


@pytest.mark.parametrize("promise", PROMISES[:4], ids=str)
def test_a_sample_of_the_sweep(promise):
    chosen = some(promise, 29)
    check([outcome(case.sketch(seed), *case.data()) for seed, case in enumerate(chosen)], promise)


def check_all_then_the_worst(chosen, promise, label):
    found = [outcome(case.sketch(seed), *case.data()) for seed, case in enumerate(chosen)]
    print(f"\n{promise} {label}: {check(found, promise)}")
    worst = sorted(range(len(found)), key=lambda i: (found[i].outside, found[i].error))
    for case in list(dict.fromkeys(chosen[i] for i in reversed(worst)))[:RETRIED]:
        data, seeds = case.data(), range(10_000, 10_000 + RETRIES)
        print(f"{case[2:]}: {check([outcome(case.sketch(x), *data) for x in seeds], promise)}")


@pytest.mark.slow
@pytest.mark.parametrize("promise", PROMISES, ids=str)
def test_ranks_and_ends_hold_on_every_input_and_on_the_worst_ones_again(promise):
    check_all_then_the_worst(some(promise, 1), promise, "on the grid")


@pytest.mark.slow
@pytest.mark.parametrize("promise", [(0.04, 0.01), (0.01, 0.01)], ids=str)
def test_ranks_and_ends_hold_where_the_decoder_changes_its_method(promise):
    chosen = inputs_at_changes(promise)
    assert len(chosen) > 100
    check_all_then_the_worst(3 * chosen, promise, f"at {len(chosen)} inputs beside a change")


def ones(values):
    return values, np.ones(len(values), int)


def giants_beside_a_cluster():
    values = np.append(np.arange(10) * 1e6, 1000 + np.arange(900) / 1000)
    weights = np.append(10**5 * np.arange(1, 11), np.ones(900, int))
    return np.sort(values), weights[np.argsort(values)]


NARROW_CASES = {
    "1 to 254": (0.01, *ones(np.arange(1.0, 255))),
    "-249 to 0": (0.01, *ones(np.arange(-249.0, 1))),
    "1,008 squares": (0.01, *ones(1000 + 10 * np.arange(1008) ** 2)),
    "giants beside a cluster": (0.05, *giants_beside_a_cluster()),
    # These ends are too light to be told from the noise at every level, so they can be misplaced.
    "heavy ends among few": (0.04, *Input(0.04, 0.01, "whole floats", "ones", 88, 62).data()),
    "and among many": (0.04, *Input(0.04, 0.01, "whole floats", "a third heavy", 200, 58).data()),
}


@pytest.mark.parametrize("name", NARROW_CASES)
def test_inputs_between_the_points_of_the_grid(name):
    epsilon, values, weights = NARROW_CASES[name]
    sketches = (QuantileSketch(epsilon, value_type=values.dtype.type, seed=x) for x in range(100))
    found = [outcome(sketch, values, weights) for sketch in sketches]
    assert sum(x.error > epsilon or x.outside for x in found) <= 1
    assert not any(x.alarm for x in found)


@pytest.mark.slow
@pytest.mark.parametrize("promise", PROMISES[1:5], ids=str)
def test_differences_hold_on_every_input_and_on_the_worst_ones_again(promise):
    def error(case, signs, bins, seed):
        return signed_error(case.sketch(seed), *signed(case, signs), bins) / promise[0]

    def summary(errors):
        failures = sum(each > 5 for each in errors)
        assert failures <= allowed_failures(len(errors), promise[1])
        return f"{failures} of {len(errors)} fail, worst {max(errors):.2f} epsilon"

    chosen = [
        (case, signs, bins) for case in some(promise, 17) for signs in SIGNS for bins in (3, 30)
    ]
    found = [error(*each, seed) for seed, each in enumerate(chosen)]
    print(f"\n{promise} differences, once each: {summary(found)}")
    for case, *rest in (chosen[i] for i in np.argsort(found)[-RETRIED:]):
        again = [error(case, *rest, seed) for seed in range(10_000, 10_000 + RETRIES)]
        print(f"{(*case[2:], *rest)}: {summary(again)}")


@pytest.mark.slow
@pytest.mark.parametrize("load", [0.07, 0.1, 0.125])
def test_a_few_dozen_values_that_each_move_to_a_neighbour(load):
    case = Case(0.01, 0.01, load, "random", "ones", "datetime")
    data = signed(case, "neighbours")
    errors = np.array([signed_error(case.sketch(seed), *data) / 0.01 for seed in range(400)])
    print(f"\n{len(data[0])} values: {(errors > 5).sum()} of 400 fail, worst {errors.max():.2f}")
    assert (errors > 5).sum() <= allowed_failures(400, 0.01)


@pytest.mark.parametrize("seeds", [40, pytest.param(300, marks=pytest.mark.slow)])
@pytest.mark.parametrize(("count", "chance"), [(576, 0.01), (1150, 0.001)])
def test_about_as_many_quarter_hours_as_buckets(count, chance, seeds):
    """An unbounded fit diverges here, on one seed in 15 or so."""
    times = np.datetime64("2025-01-01", "us") + np.arange(count) * np.timedelta64(15, "m")
    weights = np.random.default_rng(0).poisson(1000, count)
    sketches = (
        QuantileSketch(0.01, value_type=datetime, failure_probability=chance, seed=seed)
        for seed in range(seeds)
    )
    found = [outcome(sketch, times, weights) for sketch in sketches]
    assert sum(x.error > 0.01 or x.outside for x in found) <= seeds * chance
