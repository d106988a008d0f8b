"""Stacking and repeating designs."""

from itertools import combinations, product

import numpy as np
import pytest

from beam_sketches import InvalidParameterError
from beam_sketches.grouptesting import (
    disjunct,
    for_each,
    kautz_singleton,
    list_disjunct,
    repeat,
    stack,
)
from beam_sketches.grouptesting.random_pools import random_pools
from tests.grouptesting.brute import all_sets, assert_decodes_every_set, random_set


def test_a_stack_has_the_tests_of_its_parts_in_order():
    parts = [list_disjunct(1000, 3), for_each(1000, 2), random_pools(1000, 4)]
    joined = np.concatenate([part.encode([5, 999]) for part in parts])
    assert np.array_equal(stack(*parts).encode([5, 999]), joined)


def test_a_stack_has_the_shortest_list_and_the_weakest_kind():
    first, second = list_disjunct(40, 3), for_each(40, 2)
    both = stack(first, second)
    assert (both.k, both.guarantee.kind, both.guarantee.extra_items) == (2, "for-each", 0)
    failures = first.guarantee.failure_probability + second.guarantee.failure_probability
    assert both.guarantee.failure_probability == failures
    assert_decodes_every_set(both)


def test_a_filter_is_not_scanned():
    design, items = stack(list_disjunct(2**64, 5), random_pools(2**64, 5)), random_set(2**64, 5, 0)
    assert design.decode(design.encode(items)) == items


@pytest.mark.parametrize(("positives", "negatives"), [(2, 0), (0, 2), (1, 1), (2, 1)])
@pytest.mark.parametrize("twice", [False, True])
def test_every_placing_of_errors_is_outvoted(positives, negatives, twice):
    inner = kautz_singleton(3, 2)
    if twice:
        inner = repeat(inner, false_positives=min(positives, 1))
    design = repeat(inner, false_positives=positives, false_negatives=negatives)
    assert design.guarantee.false_positives >= positives
    assert design.guarantee.false_negatives >= negatives
    for items in all_sets(3, 2):
        clean = design.encode(items)
        raised = combinations(np.flatnonzero(~clean), positives)
        lowered = combinations(np.flatnonzero(clean), negatives if items else 0)
        for up, down in product(raised, lowered):
            outcomes = clean.copy()
            outcomes[list(up + down)] ^= True
            assert design.decode(outcomes) == items


def test_errors_on_the_copies_of_one_test():
    inner, items = disjunct(2**32, 4), random_set(2**32, 4, 0)
    design = repeat(inner, false_positives=2, false_negatives=3)
    assert design.num_tests == 6 * inner.num_tests
    outcomes = design.encode(items).reshape(6, -1)
    positive, negative = outcomes[0].argmax(), outcomes[0].argmin()
    outcomes[:3, positive], outcomes[:2, negative] = False, True
    assert design.decode(outcomes.ravel()) == items


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: stack(for_each(10, 2), for_each(11, 2)), "n = 10"),
        (lambda: stack([for_each(10, 2)]), "give a design"),
        (lambda: repeat(None), "give a design"),
        (lambda: repeat(for_each(10, 2), false_negatives=-1), "false_negatives"),
        (lambda: repeat(for_each(10, 2), false_positives=10**8), "over the limit"),
    ],
)
def test_bad_arguments(build, message):
    with pytest.raises(InvalidParameterError, match=message):
        build()
