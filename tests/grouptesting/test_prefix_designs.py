"""The prefix tree, and the designs built on it."""

import dataclasses
import math

import numpy as np
import pytest

from beam_sketches import CapacityExceededError, InvalidParameterError
from beam_sketches.grouptesting import disjunct, for_each, list_disjunct
from beam_sketches.grouptesting.prefix_designs import prefix_tree
from tests.grouptesting.brute import (
    assert_decodes,
    assert_decodes_every_set,
    most_covered,
    outcomes_of,
    random_set,
)
from tests.sketches.margins import allowed_failures

FACTORIES = [list_disjunct, disjunct, for_each]


@pytest.mark.parametrize("factory", FACTORIES)
@pytest.mark.parametrize(("n", "k"), [(1, 1), (5, 5), (300, 1), (70, 2), (18, 3)])
def test_every_set_decodes(factory, n, k):
    assert_decodes_every_set(factory(n, k))


@pytest.mark.parametrize(("n", "k"), [(100, 2), (36, 3)])
def test_disjunctness_by_brute_force(n, k):
    assert most_covered(disjunct(n, k)) == 0
    assert most_covered(list_disjunct(n, k)) <= k


@pytest.mark.parametrize("seed", range(10))
def test_the_walk_finds_what_trying_every_item_finds(seed):
    tree = prefix_tree(5000, 5, failure_probability=1e-6, seed=seed)
    outcomes = outcomes_of(tree, random_set(tree.n, tree.k, seed))
    passing = [item for item in range(tree.n) if outcomes[tree._pools(np.uint64([item]))].all()]
    assert tree.decode(outcomes) == passing


@pytest.mark.parametrize("factory", FACTORIES)
@pytest.mark.parametrize("n", [2**32, 10**12 + 39, 2**64])
def test_large_universes(factory, n):
    design = factory(n, 16)
    spaced = [i * (n // 16) for i in range(16)]
    for items in ([], [0, n - 1], range(16), range(n - 16, n), spaced, random_set(n, 16, 0)):
        assert_decodes(design, list(items), outcomes_of(design, items))


def test_a_thousand_items_take_few_tests():
    design = for_each(2**32, 1000)
    assert design.num_tests <= 8 * 1000 * math.log2(design.n)
    for seed in range(10):
        items = random_set(design.n, 1000, seed)
        assert design.decode(design.encode(items)) == items


def test_a_frontier_of_several_blocks():
    design, items = for_each(2**40, 20_000), random_set(2**40, 20_000, 0)
    assert design.decode(design.encode(items)) == items


@pytest.mark.parametrize("items", [list(range(8)), random_set(2**32, 8, 0)])
@pytest.mark.parametrize("exact", [True, False])
def test_the_failure_rate_over_seeds(items, exact):
    failures, trials, rate = 0, 300, 0.05
    for seed in range(trials):
        design = for_each(2**32, 8, exact=exact, failure_probability=rate, seed=seed)
        try:
            assert_decodes(design, items)
        except CapacityExceededError:
            failures += 1
    assert failures <= allowed_failures(trials, rate)


@pytest.mark.parametrize("factory", FACTORIES)
@pytest.mark.parametrize("allowed", [0.5, 1e-6, 1e-12])
def test_the_stated_failure_probability_is_within_the_request(factory, allowed):
    assert (
        0 < factory(2**32, 16, failure_probability=allowed).guarantee.failure_probability <= allowed
    )


@pytest.mark.parametrize("factory", FACTORIES)
def test_outcomes_that_no_set_explains(factory):
    design = factory(2**64, 16)
    noise = np.random.default_rng(0).random(design.num_tests)
    for outcomes in (noise < 2, noise < 0.5, noise < 0.05, design.encode(range(0, 4000, 100))):
        with pytest.raises(CapacityExceededError, match="no set of up to 16"):
            design.decode(outcomes)


def test_the_walk_stops_at_its_limit():
    tree = prefix_tree(2**64, 16, failure_probability=1e-6, seed=0)
    narrow = dataclasses.replace(tree, width=17)  # wrong branches multiply at this width
    assert narrow.guarantee.failure_probability == 1
    with pytest.raises(CapacityExceededError):
        narrow.decode(np.arange(narrow.num_tests) % 17 > 0)


@pytest.mark.parametrize(("factory", "k"), [(disjunct, 10**5), (list_disjunct, 10**7)])
def test_sizes_that_cannot_fit(factory, k):
    with pytest.raises(InvalidParameterError, match="lower k"):
        factory(2**64, k)
