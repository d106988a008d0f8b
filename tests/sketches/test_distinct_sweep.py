"""A hunt for the inputs on which DistinctSketch misses its error most often.

It varies the sizes, the counts, the weights, and the type and spacing of the keys. An input has 200
or 400 seeds.
"""

import math
import uuid
from collections import defaultdict

import numpy as np
import pyarrow as pa
import pytest

from beam_sketches import DistinctSketch
from beam_sketches.sketches import census
from tests.sketches.tally import judge

pytestmark = pytest.mark.slow

SHARES = 0.5 ** np.minimum(np.arange(1, census.LEVELS + 1), census.LEVELS - 1)
KEYS = {
    "consecutive": (int, np.arange),
    "high bits": (int, lambda count: np.arange(count) << 44),
    "random": (int, lambda count: np.random.default_rng(0).choice(2**62, count, replace=False)),
    "text": (str, lambda count: pa.array([f"/users/{i:08}/cart" for i in range(count)])),
    "uuid": (uuid.UUID, lambda count: [uuid.UUID(int=i << 64 | i) for i in range(count)]),
    "grid": ((int, int), lambda count: [divmod(i, 32) for i in range(count)]),
}


def allowed(error, probability, count):
    return error * count + math.ceil(round(-math.log10(probability) / 3, 9))


def buckets_of(error, probability, compact=False):
    return DistinctSketch(error, failure_probability=probability, compact=compact)._scheme.buckets


@pytest.mark.parametrize(
    ("probability", "compact", "settings"),
    [
        (0.1, False, [(0.02, "consecutive"), (0.2, "uuid"), (0.2, "grid"), (0.6, "high bits")]),
        (0.01, False, [(0.05, "consecutive"), (0.1, "text"), (0.1, "high bits"), (0.3, "random")]),
        # These errors gain nothing from rounding the buckets up to a power of two.
        (0.1, True, [(0.0727, "consecutive"), (0.151, "text")]),
    ],
)
def test_counts_from_a_few_keys_to_many_for_each_bucket(probability, compact, settings):
    cases = defaultdict(list)
    for error, name in settings:
        buckets, (key_type, make) = buckets_of(error, probability, compact), KEYS[name]
        # Just under 1 / error and its multiples, one more collision is one too many.
        few = [math.ceil(lost / error) - 1 for lost in (1, 3)]
        counts = sorted({*few, *(int(buckets * load) for load in (1, 4, 16, 45))})
        keys, ranks = make(counts[-1]), np.arange(counts[-1])
        weights = [np.ones_like(ranks), (-1) ** ranks, 2**40 // (1 + ranks) ** 2]
        for seed in range(400):
            sketch = DistinctSketch(
                error,
                key_type=key_type,
                failure_probability=probability,
                seed=seed,
                compact=compact,
            )
            for start, count in zip([0, *counts], counts, strict=False):
                sketch.update_many(keys[start:count], weights[seed % 3][start:count])
                missed = abs(sketch.estimate() - count) > allowed(error, probability, count)
                cases[error, name, count].append(missed)
    judge(f"DistinctSketch({compact=})", probability, cases)


@pytest.mark.parametrize("cancelling", [0, 2**-12])
@pytest.mark.parametrize(("error", "count"), [(0.0727, 10**9), (0.0022, 10**9), (0.0022, 10**7)])
def test_cells_that_cancel_do_not_mislead_a_compact_count(error, count, cancelling):
    """Draw ideal tables, with the least and the greatest chance that a cell's keys cancel."""
    scheme, rng = (
        DistinctSketch(error, failure_probability=0.1, compact=True)._scheme,
        np.random.default_rng(0),
    )
    loads = count * SHARES / scheme.buckets
    some = -np.expm1(-loads)
    chances = some - cancelling * (some - loads * np.exp(-loads))
    draws = rng.binomial(scheme.buckets, chances, (200 if error > 0.01 else 30, census.LEVELS))
    tables = (np.r_[[False] * 256, table_of(x, scheme.buckets).ravel(), True] for x in draws)
    missed = [abs(scheme.estimate(table) - count) > error * count for table in tables]
    judge("DistinctSketch(compact=True), ideal hashes", 0.1, {(error, count): missed})


def table_of(filled, buckets):
    return np.arange(buckets) < np.asarray(filled)[:, None]


def law_of_lost_keys(buckets, most, longest=24):
    """For ideal hashes, the exact chance that, of so many keys, so many share an earlier's cell."""
    in_level = np.zeros((most + 1, longest))
    in_level[0, 0] = 1
    for count in range(most):
        taken = np.clip((count - np.arange(longest)) / buckets, 0, 1)
        in_level[count + 1] = in_level[count] * (1 - taken)
        in_level[count + 1, 1:] += (in_level[count] * taken)[:-1]

    def poisson(mean):  # which makes the levels independent
        logs = [i * math.log(mean) - mean - math.lgamma(i + 1) for i in range(most + 1)]
        return np.exp(logs)[:, None]

    law = in_level * poisson(most / 4)
    for share in SHARES[1:]:
        level, before, law = in_level * poisson(most / 2 * share), law, np.zeros_like(law)
        for lost in range(longest):
            for more in range(longest - lost):
                law[:, lost + more] += np.convolve(before[:, lost], level[:, more])[: most + 1]
    return law / poisson(most / 2)


@pytest.mark.parametrize("probability", [1e-3, 1e-4, 1e-6, 1e-9, 1e-12])
@pytest.mark.parametrize("error", [0.03, 0.1])
def test_collisions_among_a_few_keys_are_within_probabilities_too_small_to_sample(
    error, probability
):
    buckets, most = buckets_of(error, probability), int(6 / error)
    law = law_of_lost_keys(buckets, most)
    assert law.sum(axis=1) == pytest.approx(1)
    spread = (-np.diff(cells >> np.arange(census.LEVELS + 1)) for cells in range(most + 1))
    estimates = [census.estimate(table_of(filled, buckets)) for filled in spread]
    worst = max(
        sum(
            chance
            for lost, chance in enumerate(law[count, :count])
            if abs(estimates[count - lost] - count) > allowed(error, probability, count)
        )
        for count in range(most + 1)
    )
    print(f"\n{error}, few keys: {worst / probability:.2f} of the promised {probability:g}")
    assert 0 < worst <= probability


@pytest.mark.parametrize("probability", [1e-3, 1e-6, 1e-12])
@pytest.mark.parametrize("error", [0.05, 0.3, 0.9])
def test_a_billion_keys_are_within_probabilities_too_small_to_sample(error, probability):
    """Draw ideal tables from the count at each end of the error, and weigh them by likelihood."""
    buckets, count, rng = buckets_of(error, probability), 10**9, np.random.default_rng(0)
    chance, draws = 0.0, 150
    for side in (-1, 1):
        true, drawn = (x * SHARES / buckets for x in (count, count * (1 + side * error)))
        for filled in rng.binomial(buckets, -np.expm1(-drawn), (draws, census.LEVELS)):
            if side * (census.estimate(table_of(filled, buckets)) - count) > error * count:
                odds = filled @ np.log(np.expm1(-true) / np.expm1(-drawn))
                chance += math.exp(odds + (buckets - filled) @ (drawn - true)) / draws
    print(f"\n{error}, many keys: {chance / probability:.2f} of the promised {probability:g}")
    assert 0 < chance <= probability
