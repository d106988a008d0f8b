"""The random design, and the bounds that size it."""

import math
from itertools import product

import pytest

from beam_sketches.grouptesting.random_pools import _log_covered, log_choose, log_sets, random_pools
from tests.grouptesting.brute import assert_decodes_every_set, most_covered
from tests.sketches.margins import allowed_failures


@pytest.mark.parametrize("n", [1, 2, 9, 40, 2**32, 2**64])
def test_the_counts_are_upper_bounds(n):
    for k in range(1, min(n, 40) + 1):
        sets = sum(math.comb(n, size) for size in range(k + 1))
        assert log_choose(n, k) >= math.log(math.comb(n, k)) - 1e-9
        assert math.log(sets) - 1e-9 <= log_sets(n, k, "for-all") <= 1.7 * math.log(sets)


@pytest.mark.parametrize(("k", "width"), [(1, 2), (3, 5), (5, 8), (6, 6)])
@pytest.mark.parametrize("others", [1, 2, 3, 7])
def test_the_chance_of_covering_is_an_upper_bound(k, width, others):
    shares = [len(set(pools)) / width for pools in product(range(width), repeat=k)]
    exact = sum(share**others for share in shares) / len(shares)
    assert exact <= math.exp(_log_covered(k, width, others)) * (1 + 1e-9)


@pytest.mark.parametrize("extra_items", [0, 1, 3])
def test_disjunctness_by_brute_force(extra_items):
    design = random_pools(24, 3, extra_items=extra_items)
    assert most_covered(design) <= extra_items
    assert_decodes_every_set(design)


@pytest.mark.parametrize("extra_items", [0, 2])
def test_a_weak_design_fails_no_more_often_than_it_says(extra_items):
    designs = [
        random_pools(16, 2, extra_items=extra_items, failure_probability=0.2, seed=seed)
        for seed in range(300)
    ]
    stated = designs[0].guarantee.failure_probability
    failures = sum(most_covered(design) > extra_items for design in designs)
    assert stated <= 0.2
    assert failures <= allowed_failures(len(designs), stated)
