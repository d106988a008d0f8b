"""The square-root recursion."""

import numpy as np
import pytest

from beam_sketches import CapacityExceededError, InvalidParameterError
from beam_sketches.grouptesting import square_root
from beam_sketches.grouptesting.stored import from_text, to_text
from tests.grouptesting.brute import assert_decodes, assert_decodes_every_set, random_set
from tests.sketches.margins import allowed_failures


@pytest.mark.parametrize(("n", "k"), [(1, 1), (3, 3), (300, 1), (45, 2)])
def test_every_small_set(n, k):
    assert_decodes_every_set(square_root(n, k, failure_probability=1e-9))


@pytest.mark.parametrize(("n", "k"), [(2**32, 16), (2**64, 16), (10**12, 3), (2**32, 1000)])
def test_huge_universes(n, k):
    design = square_root(n, k)
    assert design.guarantee.failure_probability <= 1e-6
    assert from_text(to_text(design)) == design
    for items in (random_set(n, k, seed=0), range(k), range(n - k, n)):
        assert_decodes(design, items)


def test_failures_are_as_rare_as_promised():
    failures, items = 0, random_set(2**32, 4, seed=1)
    for seed in range(300):
        design = square_root(2**32, 4, failure_probability=0.05, seed=seed)
        try:
            assert set(items) <= set(design.decode(design.encode(items)))
        except CapacityExceededError:
            failures += 1
    assert failures <= allowed_failures(300, 0.05)


@pytest.mark.parametrize("positive", [1.0, 0.5])
def test_noise_is_refused(positive):
    design = square_root(2**64, 16)
    with pytest.raises(CapacityExceededError):
        design.decode(np.random.default_rng(0).random(design.num_tests) < positive)


def test_a_k_too_slow_to_decode_is_refused():
    with pytest.raises(InvalidParameterError, match="at most 4,096"):
        square_root(2**32, 5000)
