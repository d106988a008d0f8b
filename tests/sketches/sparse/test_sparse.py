"""What SparseSketch promises."""

import math
from collections import Counter
from itertools import combinations, product

import numpy as np
import pytest

from beam_sketches import CapacityExceededError, SparseSketch, from_bytes
from beam_sketches.sketches.sparse.sizing import log_failure_bound, shape_for
from tests.format.reader import frame, sketches
from tests.sketches.cases import CASES
from tests.sketches.margins import allowed_failures

every_key_type = pytest.mark.parametrize(
    "case", [case for case in CASES if type(case.make()) is SparseSketch], ids=lambda c: c.name
)


def net(items, weights):
    totals = Counter()
    for item, weight in zip(items, weights, strict=True):
        totals[item] += weight
    return {item: weight for item, weight in totals.items() if weight}


@every_key_type
def test_a_full_sketch_recovers_weights_of_both_signs(case):
    for seed in range(20):
        sketch, (items, weights) = case.make(seed=seed), case.updates(200, seed)
        sketch.update_many(items, weights)
        assert sketch.recover() == net(items, weights)


@every_key_type
def test_an_overfull_sketch_recovers_once_keys_have_left(case):
    sketch, passing = case.filled(50), case.items(3000, seed=1)
    sketch.update_many(passing)
    with pytest.raises(CapacityExceededError):
        sketch.recover()
    sketch.update_many(passing, [-1] * 3000)
    assert sketch.recover() == net(*case.updates(50))
    assert (sketch - sketch).recover() == case.make().recover() == {}


def test_a_million_calls_start_and_all_but_four_end():
    rng = np.random.default_rng(0)
    numbers = 2_000_000_000 + rng.choice(8_000_000_000, 1_000_000, replace=False)
    sketch = SparseSketch(4)
    sketch.update_many(numbers)
    sketch.update_many(rng.permutation(numbers[4:]), np.full(999_996, -1))
    assert sketch.recover() == dict.fromkeys(numbers[:4].tolist(), 1)


def test_a_delete_may_come_first_or_alone():
    sketch = SparseSketch(4)
    sketch.update(7, -1)
    assert sketch.recover() == {7: -1}
    sketch.update(7)
    assert sketch.recover() == {}


@pytest.mark.parametrize("weight", [2**63 - 1, -(2**63), 2**62, 2**32, -59, 59])
def test_any_weight_divides_out(weight):
    sketch = SparseSketch(1, key_type=str)
    sketch.update("a key of several limbs", weight)
    assert sketch.recover() == {"a key of several limbs": weight}


@pytest.mark.parametrize("keys", [np.arange(100_000), np.arange(100_000) << 40])
def test_a_large_table_recovers_regular_keys(keys):
    sketch = SparseSketch(len(keys))
    sketch.update_many(keys)
    assert sketch.recover() == dict.fromkeys(keys.tolist(), 1)


def test_an_overfull_sketch_is_right_or_raises():
    outcomes = Counter()
    for seed, count in product(range(200), [20, 40, 60, 80, 500]):
        # Equal weights of both signs on neighbouring keys make cells that look empty or lone.
        truth = {key: (1, -1, 1)[key % 3] for key in range(count)}
        sketch = SparseSketch(4, seed=seed)
        sketch.update_many(truth.keys(), truth.values())
        try:
            answer, outcome = sketch.recover(), "whole"
        except CapacityExceededError as error:
            answer, outcome = error.partial, "partial" if error.partial else "nothing"
        assert answer == truth if outcome == "whole" else answer.items() < truth.items()
        assert outcome != "whole" or count < 80
        outcomes[outcome] += 1
    assert len(outcomes) == 3


@pytest.mark.parametrize("trials", [2000, pytest.param(30_000, marks=pytest.mark.slow)])
@pytest.mark.parametrize("capacity", [2, 4, 20, 100])
def test_small_tables_fail_no_more_often_than_promised(capacity, trials):
    rate, failures = 20 / trials, 0
    for seed in range(trials):
        sketch = SparseSketch(capacity, failure_probability=rate, seed=seed)
        sketch.update_many(np.arange(capacity))
        try:
            sketch.recover()
        except CapacityExceededError:
            failures += 1
    assert failures <= allowed_failures(trials, rate)


@pytest.mark.parametrize(("keys", "rows", "width"), [(2, 3, 4), (4, 2, 3), (6, 4, 4)])
def test_the_bound_is_the_expected_number_of_stopping_sets(keys, rows, width):
    expected = 0
    for size in range(2, keys + 1):
        placements = list(product(range(width), repeat=size))
        stuck = sum(1 not in Counter(cells).values() for cells in placements) / len(placements)
        expected += len(list(combinations(range(keys), size))) * stuck**rows
    assert math.exp(log_failure_bound(keys, rows, width)) == pytest.approx(expected)


@pytest.mark.parametrize("capacity", [2, 10, 1000, 10**6])
@pytest.mark.parametrize("probability", [0.1, 1e-6, 1e-12])
def test_sizing_meets_the_bound_with_no_width_to_spare(capacity, probability):
    rows, width = shape_for(capacity, probability)
    assert log_failure_bound(capacity, rows, width) <= math.log(probability)
    assert width == 4 or log_failure_bound(capacity, rows, int(0.98 * width)) > math.log(
        probability
    )


@pytest.mark.parametrize("heaviest", [1, 2, 2**24 - 1, 2**24, 2**52])
@pytest.mark.parametrize(("capacity", "longest"), [(20, 8), (20, 45), (5000, 45)])
def test_every_way_of_adding_gives_the_counters_of_the_format(capacity, longest, heaviest):
    rng = np.random.default_rng(heaviest)
    keys = [rng.bytes(rng.integers(longest + 1)) for _ in range(450)]
    weights = [heaviest, -heaviest, *rng.integers(-heaviest, heaviest + 1, 448).tolist()]
    sketch = SparseSketch(capacity, key_type=bytes)
    sketch.update_many(keys, weights)
    kind, fields, (_, total, *counters) = frame.read(sketch.to_bytes())
    expected = sketches.state(kind, fields, list(zip(keys, weights, strict=True)))
    assert (total, frame.decode(*counters)) == expected


@every_key_type
def test_a_few_updates_decode_with_no_table_as_the_stored_sketch_does(case, monkeypatch):
    items, weights = case.updates(30, 0)
    sketch = SparseSketch(**case.make().parameters | {"capacity": 5000})
    sketch.update_many(items + items[:5], [*weights, *(-x for x in weights[:5])])
    stored = from_bytes(sketch.to_bytes()).recover()
    monkeypatch.setattr(type(sketch._scheme), "add", None)
    assert list(sketch.recover().items()) == list(stored.items())
    assert stored == net(items[5:], weights[5:])
