"""Brute-force checks of a design, from nothing but its ``pools``."""

from functools import reduce
from itertools import combinations
from operator import or_

import numpy as np


def all_sets(n, k):
    """Every set of up to k of the n items, as a sorted list."""
    return (list(items) for size in range(k + 1) for items in combinations(range(n), size))


def random_set(n, size, seed):
    """A sorted list of distinct items, for any n up to 2**64."""
    generator, items = np.random.default_rng(seed), set()
    while len(items) < size:
        items.add(int(generator.integers(n, dtype=np.uint64)))
    return sorted(items)


def outcomes_of(design, items):
    outcomes = np.zeros(design.num_tests, dtype=bool)
    for item in items:
        outcomes[design.pools(item)] = True
    return outcomes


def columns(design):
    """The pools of each item, as the bits of an integer."""
    return [sum(1 << pool for pool in design.pools(item)) for item in range(design.n)]


def most_covered(design, k=None):
    """The most other items whose pools are all among those of some k items."""
    k, masks = design.k if k is None else k, columns(design)
    unions = (reduce(or_, chosen, 0) for chosen in combinations(masks, k))
    return max(sum(mask | union == union for mask in masks) - k for union in unions)


def is_disjunct(design, k=None):
    return most_covered(design, k) == 0


def assert_decodes(design, items, outcomes=None):
    """The answer holds the items, and no more others than the design promises."""
    answer = design.decode(design.encode(items) if outcomes is None else outcomes)
    assert answer == sorted(set(answer))
    assert set(items) <= set(answer), (items, answer)
    assert len(answer) <= len(items) + design.guarantee.extra_items, (items, answer)


def assert_decodes_every_set(design):
    for items in all_sets(design.n, design.k):
        assert_decodes(design, items)
