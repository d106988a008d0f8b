"""The error-correcting designs, against an adversary who knows the design and the set."""

import math
from itertools import combinations

import numpy as np
import pytest

from beam_sketches import CapacityExceededError, InvalidParameterError
from beam_sketches.grouptesting import error_correcting
from beam_sketches.grouptesting.noisy_pools import log_at_most, noisy_pools
from beam_sketches.grouptesting.noisy_tree import noisy_tree
from beam_sketches.grouptesting.stored import from_text, to_text
from tests.grouptesting.brute import all_sets, assert_decodes, columns, outcomes_of, random_set
from tests.sketches.margins import allowed_failures


def deep_tree(n, k, errors, extra_items=0, failure=1e-6, seed=0):
    """One bit a level, so that a small n has a tree to walk."""
    last = noisy_pools(
        n,
        k,
        errors=errors,
        extra_items=extra_items,
        kind="for-all",
        failure_probability=failure / 2,
        seed=seed,
    )
    return noisy_tree(last, failure / 2, bits=1)


def attacks(design, items, innocents):
    """Outcomes with every allowed error spent at one depth, to hide an item and frame others."""
    clean, promise = outcomes_of(design, items), design.guarantee
    hidden = np.array(design.pools(items[0]) if items else [], dtype=int)
    lacking = (np.array(design.pools(item)) for item in innocents)
    cheapest_first = sorted((pools[~clean[pools]] for pools in lacking), key=len)
    for depth in (0, 0.25, 0.5, 0.75, 1):
        outcomes = clean.copy()
        start = int(depth * max(len(hidden) - promise.false_negatives, 0))
        outcomes[hidden[start : start + promise.false_negatives]] = False
        framed = [pool for pools in cheapest_first for pool in pools[int(depth * len(pools)) :]]
        framed += np.flatnonzero(~clean).tolist()[: promise.false_positives]
        outcomes[framed[: promise.false_positives]] = True
        yield outcomes


@pytest.mark.parametrize("errors", [(6, 0), (0, 6), (4, 3)])
@pytest.mark.parametrize("extra_items", [0, 2])
def test_every_small_set_survives_an_adversary(errors, extra_items):
    design = deep_tree(13, 2, errors, extra_items)
    assert design.num_tests > design.last.num_tests
    for items in all_sets(13, 2):
        for outcomes in attacks(design, items, set(range(13)) - set(items)):
            assert_decodes(design, items, outcomes)


def test_every_placement_of_one_error_of_each_kind():
    design = deep_tree(8, 1, (1, 1))
    clean = outcomes_of(design, [5])
    for missed in np.flatnonzero(clean):
        for stray in np.flatnonzero(~clean):
            outcomes = clean.copy()
            outcomes[[missed, stray]] = False, True
            assert design.decode(outcomes) == [5]


def test_each_item_has_more_pools_of_its_own_than_errors():
    masks = columns(error_correcting(24, 2, false_positives=30, false_negatives=20))
    for a, b in combinations(masks, 2):
        assert min((mask & ~(a | b)).bit_count() for mask in masks if mask not in (a, b)) > 50


def test_no_errors_can_frame_more_than_the_extra_items():
    design = error_correcting(14, 2, false_positives=40, false_negatives=3, exact=False)
    masks = columns(design)
    for a, b in combinations(masks, 2):
        for x, y, z in combinations(set(masks) - {a, b}, 3):
            assert ((x | y | z) & ~(a | b)).bit_count() > 40 + 3 * 3


@pytest.mark.parametrize("n", [2**32, 2**64, 10**9 + 7])
@pytest.mark.parametrize("errors", [(500, 0), (0, 40), (60, 25)])
@pytest.mark.parametrize("exact", [True, False])
def test_a_huge_universe_survives_an_adversary(n, errors, exact):
    design = error_correcting(
        n, 16, false_positives=errors[0], false_negatives=errors[1], exact=exact
    )
    promise = design.guarantee
    assert (promise.kind, promise.false_positives, promise.false_negatives) == ("for-all", *errors)
    assert promise.failure_probability <= 1e-6
    items = [n - 1, 0, *random_set(n, 14, seed=1)]
    cousins = [n - 1 - (1 << bit) for bit in range(n.bit_length() - 1)]
    for outcomes in attacks(design, items, cousins):
        assert_decodes(design, items, outcomes)


def test_false_positives_that_light_whole_prefixes_do_not_stop_the_walk():
    design = error_correcting(2**32, 16, false_positives=3000, exact=False)
    items = random_set(2**32, 16, seed=2)
    outcomes = outcomes_of(design, items)
    flooded = outcomes.copy()
    flooded[np.flatnonzero(~outcomes)[:3000]] = True
    assert_decodes(design, items, flooded)
    framed = outcomes.copy()
    for item in random_set(2**32, 3000 // len(design.pools(0)), seed=3):
        framed[design.pools(item)] = True
    assert_decodes(design, items, framed)


@pytest.mark.parametrize(("n", "k", "group_size"), [(7, 3, 2), (2**32, 6, 4)])
def test_groups_survive_an_adversary(n, k, group_size):
    design = error_correcting(n, k, false_positives=7, false_negatives=9, group_size=group_size)
    assert design.guarantee.failure_probability <= 1e-6
    for items in all_sets(n, k) if n < 10 else [random_set(n, k, seed=4)]:
        for outcomes in attacks(design, items, set(range(7)) - set(items)):
            assert design.decode(outcomes) == items


@pytest.mark.parametrize("guarantee", ["for-all", "for-each"])
def test_failures_are_as_rare_as_promised(guarantee):
    failures, items = 0, random_set(2**20, 3, seed=5)
    for seed in range(60):
        design = error_correcting(
            2**20,
            3,
            false_positives=4,
            false_negatives=2,
            guarantee=guarantee,
            failure_probability=0.05,
            seed=seed,
        )
        try:
            failures += any(design.decode(o) != items for o in attacks(design, items, [1, 2]))
        except CapacityExceededError:
            failures += 1
    assert failures <= allowed_failures(60, 0.05)


@pytest.mark.parametrize(("n", "k"), [(1, 1), (2, 1), (2, 2), (5, 5)])
@pytest.mark.parametrize("exact", [True, False])
def test_the_smallest_sizes(n, k, exact):
    design = error_correcting(n, k, false_positives=2, false_negatives=2, exact=exact)
    for items in all_sets(n, k):
        for outcomes in attacks(design, items, set(range(n)) - set(items)):
            assert_decodes(design, items, outcomes)


@pytest.mark.parametrize("group_size", [None, 3])
def test_outcomes_beyond_the_design_are_refused(group_size):
    design = error_correcting(2**32, 4, false_positives=5, false_negatives=5, group_size=group_size)
    noise = np.random.default_rng(0).random(design.num_tests)
    for outcomes in (noise < 2, noise < 0.5, design.encode(random_set(2**32, 5, seed=6))):
        with pytest.raises(CapacityExceededError):
            design.decode(outcomes)
    assert from_text(to_text(design)) == design


def test_the_tail_bound_is_above_the_binomial():
    for most in range(31):
        exact = sum(math.comb(30, i) * 0.6**i * 0.4 ** (30 - i) for i in range(most + 1))
        assert math.log(exact) <= log_at_most(most, 30, 0.4) + 1e-9 <= math.log(exact) + 3


@pytest.mark.parametrize(
    ("options", "named"),
    [
        ({"false_positives": -1}, "false_positives"),
        ({"false_negatives": 0.5}, "false_negatives"),
        ({"false_negatives": 2**29}, "tests"),
        ({"exact": "no"}, "exact"),
        ({"guarantee": "explicit"}, "repeat"),
        ({"group_size": 4}, "group_size"),
    ],
)
def test_bad_options_are_named(options, named):
    with pytest.raises(InvalidParameterError, match=named):
        error_correcting(2**32, 4, **options)
