"""ActiveKeySketch against Python's own dicts and sets. test_sweep.py has the probabilities."""

import dataclasses
import itertools
import math
import pickle
import random

import numpy as np
import pytest

from beam_sketches import (
    ActiveKeySketch,
    CapacityExceededError,
    CorruptSketchError,
    CounterOverflowError,
    DistinctSketch,
    IncompatibleSketchError,
    InvalidParameterError,
    from_bytes,
)
from beam_sketches.core.counters import Counters, Entries
from beam_sketches.sketches.active_keys.estimates import _least_share
from beam_sketches.sketches.sparse.sizing import log_failure_bound
from tests.format.cases import KEYS
from tests.sketches.cases import a_str


def filled(keys, weights=None, capacity=20, sample_size=40, **options):
    sketch = ActiveKeySketch(capacity, sample_size=sample_size, **options)
    sketch.update_many(keys, weights)
    return sketch


def forms(sketch):
    """As it is, as stored counters, and as a table."""
    table = sketch.copy()
    table._settled()._set_table(table._settled().read().copy())
    return sketch, from_bytes(sketch.to_bytes()), table


def holds(estimate, truth):
    return estimate.lower <= truth <= estimate.upper and not estimate.exact


@pytest.mark.parametrize("key_type", KEYS)
def test_every_type_of_key_comes_back_with_its_weight(key_type):
    truth = dict(zip(KEYS[key_type], itertools.cycle([1, -1, 2**58, -77]), strict=False))
    for sketch in forms(filled(list(truth), list(truth.values()), key_type=key_type)):
        assert sketch.recover() == sketch.sample() == truth
        assert sketch.sample().whole
        assert sketch.count() == (len(truth),) * 3


@pytest.mark.parametrize(("key_type", "top"), [(int, 0), (np.uint64, 2**64)])
def test_words_that_are_equal_in_the_field_are_different_keys(key_type, top):
    truth = {key: key % 7 + 1 for key in [*range(61), *range(top - 61, top)]}
    sketch = filled(list(truth), list(truth.values()), 200, key_type=key_type)
    assert sketch.recover() == truth


def test_past_capacity_it_samples_and_then_is_exact_again():
    rng = random.Random(0)
    truth = {a_str(rng) + str(i): rng.choice([1, -1, 2**40]) for i in range(5000)}
    keys, weights = list(truth), np.array(list(truth.values()))
    sketch = filled(keys, weights, key_type=str)
    sample = sketch.sample()
    assert not sample.whole
    assert len(sample) > 30
    assert sample.items() <= truth.items()
    assert not pickle.loads(pickle.dumps(sample)).whole
    assert holds(sketch.count(), 5000)
    for same in forms(sketch):
        assert list(same.sample().items()) == list(sample.items())
    with pytest.raises(CapacityExceededError, match=r"sample\(\)") as caught:
        sketch.recover()
    assert (caught.value.partial, caught.value.estimated_keys) == (sample, sketch.count().estimate)

    sketch.update_many(keys[20:], -weights[20:])
    assert sketch.recover() == {key: truth[key] for key in keys[:20]}


@pytest.mark.parametrize("count", [300, 500, 850, 1000])
def test_a_small_capacity_does_not_make_a_small_sample(count):
    """With few keys, few cells of the sample are lone, and peeling must make up the number."""
    sizes = [len(filled(range(count), None, 1, 376, seed=seed).sample()) for seed in range(10)]
    assert np.mean(sizes) >= min(count, 376)


def test_an_answer_is_the_callers_own():
    sketch = filled(range(5000))
    sketch.sample().clear()
    assert sketch.sample()


def test_conditions_are_exact_within_capacity():
    sketch = filled([1, 2, 3, 5, 8], [2**62, -(2**62), 2**62, -4, -(2**62)])
    assert sketch.count(lambda key: key % 2) == (3, 3, 3)
    assert sketch.sum_weights(lambda key: key < 4 and key % 2) == (2**63,) * 3
    assert sketch.sum_weights(lambda _: False).exact
    assert filled([]).count(bool) == filled([]).sum_weights(bool) == (0, 0, 0)
    assert filled(range(5000), 3).sum_weights() == (15_000,) * 3


def test_a_condition_that_no_sampled_key_meets_is_not_an_exact_zero():
    sketch = filled(range(5000))
    rare = next(key for key in range(5000) if key not in sketch.sample())
    assert holds(sketch.count(lambda key: key == rare), 1)
    sketch.update(rare, 10**6)
    assert holds(sketch.sum_weights(lambda key: key == rare), 10**6 + 1)


def test_overlap_is_exact_if_both_sides_are_whatever_their_weights_and_sizes():
    small, large = filled(range(15), 1), filled(range(10, 3000), -1, 3000)
    assert small.overlap(large) == ((5,) * 3, (10,) * 3, (2985,) * 3)
    assert large.overlap(small).exact
    assert filled([]).overlap(filled([])) == ((0, 0, 0),) * 3


def test_overlap_past_capacity_does_not_cancel_weights_and_is_symmetric():
    left, right = filled(range(9000), 1, 20, 700), filled(range(6000, 30_000), -1, 20, 300)
    overlap = left.overlap(right)
    assert all(map(holds, overlap, (3000, 6000, 21_000)))
    assert not overlap.exact
    assert right.overlap(left) == (overlap.both, overlap.only_right, overlap.only_left)
    assert left.overlap(filled([])) == ((0, 0, 0), left.count(), (0, 0, 0))
    assert left.overlap(left).both.estimate == left.count().estimate


def test_a_few_keys_against_very_many_get_bounds_that_admit_ignorance():
    overlap = filled(range(3)).overlap(filled(range(100_000)))
    assert overlap.both[1:] == overlap.only_left[1:] == (0, 3)
    assert holds(overlap.only_right, 99_997)


SIZES = [(1, 1), (7, 300), (90, 25), (91, 24), (700, 100)]


@pytest.mark.parametrize("count", [4, 9000])
def test_any_two_sizes_add_up_to_a_direct_build_of_the_smaller(count):
    keys = [str(i) * (i % 5) + str(i) for i in range(count)]
    for ours, theirs in itertools.permutations(SIZES, 2):
        left = filled(keys, 3, *ours, key_type=str)
        right = from_bytes(filled(keys, -1, *theirs, key_type=str).to_bytes())
        smaller = list(map(min, ours, theirs))
        expected, before = filled(keys, 2, *smaller, key_type=str), right.to_bytes()
        assert (left + right).to_bytes() == expected.to_bytes()
        assert left - right == expected + expected
        assert right.converted_to(expected) + left.converted_to(expected) == expected
        assert left.merge(right) is left
        left.update("more")
        expected.update("more")
        assert (left, right.to_bytes()) == (expected, before)


def test_any_two_compact_counts_add_up_to_a_direct_build_of_the_looser():
    def compact(error, keys):
        sketch = DistinctSketch(error, compact=True)
        sketch.update_many(keys)
        return from_bytes(sketch.to_bytes())

    for ours, theirs in itertools.permutations([0.03, 0.1, 0.101, 0.37], 2):
        total = compact(ours, range(3000)) + compact(theirs, range(2000, 6000))
        expected = compact(max(ours, theirs), [*range(3000), *range(2000, 6000)])
        assert total.to_bytes() == expected.to_bytes()


@pytest.mark.parametrize(
    "other", [{"seed": 1}, {"key_type": np.uint64}, {"failure_probability": 1e-3}], ids=str
)
def test_only_the_sizes_may_differ_and_the_error_names_what_else_does(other):
    sketch = filled([1], capacity=500)
    for call in sketch.merge, sketch.overlap:
        with pytest.raises(IncompatibleSketchError, match=next(iter(other))):
            call(filled([1], **other))
    with pytest.raises(IncompatibleSketchError, match="kind"):
        sketch.overlap(DistinctSketch())
    assert sketch == filled([1], capacity=500)


def test_a_merge_that_overflows_leaves_the_size_and_the_data():
    sketch = filled([1], 2**62, 500)
    with pytest.raises(CounterOverflowError):
        sketch.merge(filled([1], 2**62))
    assert sketch == filled([1], 2**62, 500)


@pytest.mark.parametrize("probability", [0.5, 1e-6, 1e-8, 1e-12])
def test_every_capacity_has_the_proved_size(probability):
    for capacity in 1, 2, 30, 1000, 10_000, 10**6:
        scheme = ActiveKeySketch(capacity, sample_size=1, failure_probability=probability)._scheme
        assert log_failure_bound(capacity, scheme.rows, scheme.width) <= math.log(probability / 2)
        assert 64 * 0.5**scheme.check_bits <= probability / 2


def test_a_check_that_passes_by_chance_never_makes_a_wrong_whole_answer():
    """With checks of two bits, most of these tables peel some key that is not there."""
    whole = 0
    for seed in range(200):
        scheme = dataclasses.replace(filled([], seed=seed)._scheme, check_bits=2, width=32)
        sketch = ActiveKeySketch._of(Counters(scheme))
        sketch.update_many(range(0, 600, 12))
        try:
            assert sketch.recover() == dict.fromkeys(range(0, 600, 12), 1)
            whole += 1
        except (CapacityExceededError, CorruptSketchError):
            pass
    assert whole > 50


def test_a_whole_answer_must_match_the_sum_of_whole_checks():
    sketch = filled([1, 2, 3])
    positions, values = sketch._settled().entries()
    damaged = Entries(positions, values + (positions == sketch._scheme.integers))
    with pytest.raises(CorruptSketchError):
        sketch._of(Counters.of(sketch._scheme, damaged, 3, 3)).count()


@pytest.mark.parametrize("trials", [1, 2, 5, 40, 700])
def test_the_bound_on_a_share_is_close_to_the_exact_binomial_one(trials):
    for hits in {1, min(2, trials), (trials + 1) // 2, trials}:
        share = _least_share(hits, trials, 2.5758)
        terms = (
            math.comb(trials, i) * share**i * (1 - share) ** (trials - i)
            for i in range(hits, trials + 1)
        )
        assert (0.003 if hits > 2 else 0) < sum(terms) < 0.0055


@pytest.mark.parametrize(
    "call",
    [
        lambda: ActiveKeySketch(0),
        lambda: ActiveKeySketch(sample_size=0),
        lambda: ActiveKeySketch(sample_size=0.5),
        lambda: ActiveKeySketch().count(confidence=1),
        lambda: ActiveKeySketch().count(0.95),
        lambda: ActiveKeySketch().sum_weights("odd"),
        lambda: DistinctSketch(compact="yes"),
    ],
)
def test_a_bad_argument(call):
    with pytest.raises(InvalidParameterError):
        call()


def test_the_stored_sizes():
    keys = np.random.default_rng(0).integers(2**63, size=100_000)
    assert len(filled(keys[:10_000], None, 10_000, 700).to_bytes()) <= 220_000
    compact = DistinctSketch(0.02, compact=True)
    compact.update_many(keys)
    assert len(compact.to_bytes()) <= 70_000
