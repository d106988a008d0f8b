"""The searches, against a test function that knows the set."""

import math
from statistics import mean

import numpy as np
import pytest

from beam_sketches import CapacityExceededError, InvalidParameterError
from beam_sketches.grouptesting import adaptive_search, search, two_stage_search
from tests.grouptesting.brute import all_sets, random_set

both = pytest.mark.parametrize("find", [two_stage_search, adaptive_search])


class Laboratory:
    """A batched test that keeps each stage."""

    def __init__(self, items):
        self.items, self.stages = items, []

    def __call__(self, pools):
        self.stages.append(pools)
        return np.array([any(item in pool for item in self.items) for pool in pools])


@both
@pytest.mark.parametrize(("n", "k"), [(1, 1), (5, 5), (23, 2), (150, 1)])
def test_every_small_set(find, n, k):
    for items in all_sets(n, k):
        assert find(Laboratory(items), n, k, batched=True) == items


@both
@pytest.mark.parametrize("n", [2**32, 2**64, 10**10 + 1])
def test_huge_universes(find, n):
    for items in ([], random_set(n, 16, seed=0), list(range(n - 16, n)), [0, 64, 128]):
        assert find(lambda pool, items=items: any(i in pool for i in items), n, 16) == items


@both
def test_a_pool_lists_what_it_holds(find, monkeypatch):
    monkeypatch.setattr(search, "MAX_SCAN", 1 << 15)  # so that listing takes several passes
    lab = Laboratory([3, 400, 1000])
    assert find(lab, 1001, 3, batched=True) == lab.items
    assert len(lab.stages) > 1
    for pool in (pool for stage in lab.stages for pool in stage[::3]):
        assert list(pool) == [item for item in range(-2, 1020) if item in pool]
        assert "3" not in pool


def test_two_stages_and_a_short_second():
    lab = Laboratory(random_set(2**32, 16, seed=1))
    two_stage_search(lab, 2**32, 16, batched=True)
    first, second = lab.stages
    assert len(first) < 16 * 16 * 32
    assert len(second) <= 32
    assert {len(pool) for pool in second} == {1}


def test_the_adaptive_search_is_near_the_counting_bound_in_few_stages():
    labs = [Laboratory(random_set(2**32, 16, seed)) for seed in range(20)]
    for seed, lab in enumerate(labs):
        assert adaptive_search(lab, 2**32, 16, batched=True, seed=seed) == lab.items
    tests = mean(sum(map(len, lab.stages)) for lab in labs)
    assert tests < 1.5 * math.log2(math.comb(2**32, 16))
    assert mean(len(lab.stages) for lab in labs) < 4 * math.log2(16)


@both
@pytest.mark.parametrize(("n", "present"), [(10, 5), (2**32, 5), (2**32, 60)])
def test_too_many_items_are_refused(find, n, present):
    with pytest.raises(CapacityExceededError):
        find(Laboratory(random_set(n, present, seed=2)), n, 4, batched=True)


def test_contradictory_answers_end_the_adaptive_search():
    with pytest.raises(CapacityExceededError):
        adaptive_search(lambda pool: 7 in pool and len(pool) > 1, 1000, 4)


@both
def test_bad_test_functions_are_named(find):
    with pytest.raises(InvalidParameterError, match="function"):
        find(None, 1000, 2)
    with pytest.raises(InvalidParameterError, match="True or False"):
        find(lambda pool: None, 1000, 2)
    with pytest.raises(InvalidParameterError, match="one outcome for each"):
        find(lambda pools: True, 1000, 2, batched=True)
    with pytest.raises(InvalidParameterError, match="item in pool"):
        find(lambda pool: 1 in list(pool), 2**64, 2)
