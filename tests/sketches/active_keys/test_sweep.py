"""A hunt for the inputs on which ActiveKeySketch misses its promises most often.

It varies the sizes, the counts, the weights, and the type and spacing of the keys. An input has 200
or 400 seeds.
"""

import dataclasses
import math
from collections import defaultdict

import numpy as np
import pytest

from beam_sketches import ActiveKeySketch
from beam_sketches.core.counters import Counters
from beam_sketches.sketches.sparse import peeling
from beam_sketches.sketches.sparse.scheme import CellSums
from tests.sketches.tally import judge
from tests.sketches.test_distinct_sweep import KEYS

pytestmark = pytest.mark.slow

CONFIDENCES = 0.99, 0.9


def weights_for(count):
    """Equal, of both signs, with a few that dwarf the rest, and with a rare heavier class."""
    ranks = np.arange(count)
    return [ranks * 0 + 1, (-1) ** ranks, 2**40 // (1 + ranks) ** 2, 1 + 30 * (ranks % 99 == 0)]


def as_list(keys):
    return keys.to_pylist() if hasattr(keys, "to_pylist") else np.asarray(keys, object).tolist()


def missed(estimate, truth):
    assert estimate.lower <= estimate.estimate <= estimate.upper
    assert not estimate.exact or estimate.estimate == truth
    return not estimate.lower <= truth <= estimate.upper


def test_counts_on_both_sides_of_the_capacity():
    settings = [  # most of these sample sizes are the largest that their buckets serve
        ("consecutive", 40, 23),
        ("high bits", 5, 94),
        ("random", 150, 376),
        ("text", 10, 47),
        ("uuid", 1, 1),
        ("grid", 3, 20),
    ]
    misses, stalled, fill = defaultdict(lambda: defaultdict(list)), defaultdict(list), {}
    for name, capacity, size in settings:
        key_type, make = KEYS[name]
        options = {"sample_size": size, "key_type": key_type, "failure_probability": 0.01}
        width = ActiveKeySketch(capacity, **options)._scheme.width
        # Peeling stops working at about 3.1 keys for each cell of a row.
        counts = [capacity, *(int(width * load) for load in (3.1, 4, 8, 40))]
        keys, weights = make(counts[-1]), weights_for(counts[-1])
        ranks = {key: i for i, key in enumerate(keys if name == "grid" else as_list(keys))}
        for seed in range(200):
            sketch, amounts = ActiveKeySketch(capacity, seed=seed, **options), weights[seed % 4]
            step = 3 if seed // 4 % 2 else 99

            def chosen(key, ranks=ranks, step=step):
                return ranks[key] % step == 0

            for start, count in zip([0, *counts], counts, strict=False):
                sketch.update_many(keys[start:count], amounts[start:count])
                sample, picked, case = sketch.sample(), amounts[:count:step], (name, count)
                places = [ranks[key] for key in sample]
                assert amounts[:count][places].tolist() == list(sample.values())
                assert sample.whole == (len(sample) == count)
                fill.setdefault(case, []).append(len(sample) / min(size, count))
                if count == capacity:
                    stalled[case].append(not sample.whole)
                    continue
                for c in CONFIDENCES:
                    for query, estimate, truth in (
                        ("count", sketch.count(confidence=c), count),
                        ("count(where)", sketch.count(chosen, confidence=c), len(picked)),
                        ("sum_weights", sketch.sum_weights(chosen, confidence=c), picked.sum()),
                    ):
                        misses[query, c][case].append(missed(estimate, truth))

    judge("Whole at the capacity", 0.01, stalled)
    for (query, confidence), cases in misses.items():
        judge(query, round(1 - confidence, 2), cases)
    assert np.mean(list(misses["count", 0.9].values())) > 0.03, "the bounds are needlessly wide"
    least = min(np.mean(shares) for shares in fill.values())
    print(f"The mean sample is at least {least:.2f} of sample_size")
    assert least > 0.93


def test_overlaps_from_none_to_all():
    shapes = [  # keys in both, only left, only right; the left's capacity
        (0, 3000, 3000, 10),
        (2000, 2000, 2000, 10),
        (4000, 0, 40, 10),
        (60, 3000, 9000, 10),
        (700, 0, 9000, 10),
        (30, 30, 3000, 60),
        (1500, 1500, 500, 3000),
    ]
    misses = defaultdict(lambda: defaultdict(list))
    for *truth, capacity in shapes:
        both, only_left, _ = truth
        keys = np.arange(sum(truth))
        for seed in range(200):
            left = ActiveKeySketch(capacity, sample_size=90, seed=seed, failure_probability=0.01)
            right = ActiveKeySketch(
                10, sample_size=90 << seed % 2, seed=seed, failure_probability=0.01
            )
            left.update_many(keys[: only_left + both])
            right.update_many(keys[only_left:], -1)
            for c in CONFIDENCES:
                for part, estimate in enumerate(left.overlap(right, confidence=c)):
                    misses[c][*truth, part].append(missed(estimate, truth[part]))
    for confidence, cases in misses.items():
        judge("overlap", round(1 - confidence, 2), cases)


@pytest.mark.parametrize("load", [3.5, 12])
@pytest.mark.parametrize("name", ["consecutive", "text"])
def test_every_key_and_every_pair_of_neighbours_is_as_likely_to_be_sampled(name, load):
    (key_type, make), seeds = KEYS[name], 300
    options = {"sample_size": 90, "key_type": key_type, "failure_probability": 0.01}
    count = int(load * ActiveKeySketch(1, **options)._scheme.width)
    keys, weights = make(count), np.choose(np.arange(count) % 4, weights_for(count))
    seen = np.zeros((seeds, count), dtype=bool)
    for seed in range(seeds):
        sketch = ActiveKeySketch(1, seed=seed, **options)
        sketch.update_many(keys, weights)
        sample = sketch.sample()
        seen[seed] = [key in sample for key in as_list(keys)]

    shares = seen.mean(axis=1)
    scores = (seen.sum(axis=0) - shares.sum()) / math.sqrt((shares * (1 - shares)).sum())
    chi_square = (np.square(scores).sum() - count) / math.sqrt(2 * count)
    by_weight = max(abs(scores[i::4].mean()) * math.sqrt(count / 4) for i in range(4))
    centred = seen - shares[:, None]
    pairs = (centred[:, 1:] * centred[:, :-1]).mean() / np.square(centred).mean() + 1 / count
    pairs *= math.sqrt(seeds * count)
    print(f"\n{name}, {count} keys, z-scores: {chi_square=:.1f} {by_weight=:.1f} {pairs=:.1f}")
    assert max(abs(chi_square), by_weight, abs(pairs)) < 4


def test_how_often_a_short_check_lets_a_false_key_through():
    """Sizing allows for 64 / 2**check_bits, which is measured here with checks of 9 bits."""
    cases = defaultdict(list)
    for name in "consecutive", "random":
        for rows, count in (4, 690), (6, 800):  # the fullest that sizing leaves such a table
            keys = KEYS[name][1](count)
            for seed in range(500):
                shape = {"rows": rows, "width": 256, "check_bits": 9}
                scheme = dataclasses.replace(
                    ActiveKeySketch(1, sample_size=1, seed=seed)._scheme, **shape
                )
                sketch = ActiveKeySketch._of(Counters(scheme))
                sketch.update_many(keys)
                sums, places, census = peeling.cells_of(scheme, sketch._settled())
                found = peeling.peel(scheme, CellSums(sums[: rows * 256], places, census))
                cases[name, rows].append(not np.isin(scheme.codec.decode(found.keys), keys).all())
    judge("A false key", 64 / 2**9, cases)
    assert any(map(any, cases.values()))
