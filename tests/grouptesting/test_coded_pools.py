"""The design that pays for false negatives once, and the two bounds that size it."""

import dataclasses
import math
import pickle
from itertools import combinations

import numpy as np
import pytest

from beam_sketches import CapacityExceededError, InvalidParameterError, PoolSketch, from_bytes
from beam_sketches import grouptesting as gt
from beam_sketches.grouptesting import coded_bounds
from beam_sketches.grouptesting.coded_pools import CodedPools, coded_pools
from tests.grouptesting.brute import all_sets, columns, outcomes_of, random_set
from tests.grouptesting.test_correcting import attacks
from tests.sketches.margins import allowed_failures

SIZES = [2**32, pytest.param(2**64, marks=pytest.mark.slow)]


def coded(n, k, errors, kind="for-all", seed=0):
    return coded_pools(n, k, errors=errors, kind=kind, failure_probability=1e-6, seed=seed)


def picked(n):
    return gt.design(n, 16, guarantee="for-all", false_negatives=1000)


def pools_by_chunk(design, item):
    return np.reshape(design.pools(item), (design.chunks, design.rows))


@pytest.mark.parametrize("n", [2**32, 2**64])
def test_a_thousand_false_negatives_add_at_most_eight_tests_each_for_an_item(n):
    design = picked(n)
    assert design.num_tests - gt.design(n, 16, guarantee="for-all").num_tests <= 8 * 16 * 1000
    assert (design.guarantee.kind, design.guarantee.extra_items) == ("for-all", 0)
    assert design.guarantee.false_negatives == 1000
    assert design.guarantee.failure_probability <= 1e-6


def test_the_tree_is_still_picked_for_many_false_positives():
    errors = {"false_positives": 1000, "false_negatives": 100}
    design = gt.design(2**32, 16, guarantee="for-all", **errors)
    assert design == gt.error_correcting(2**32, 16, **errors)


@pytest.mark.parametrize("n", SIZES)
@pytest.mark.parametrize("aim", ["item", "own pools", "item's chunks", "chunks", "shared pools"])
def test_aimed_false_negatives(n, aim):
    design = picked(n)
    items = [0, 1, *random_set(n - 1, 13, seed=1), n - 1]
    outcomes, target = outcomes_of(design, items), pools_by_chunk(design, n - 1)
    members = np.bincount(np.concatenate([design.pools(item) for item in items]))
    fullest = np.argsort(-outcomes.reshape(design.chunks, -1).sum(axis=1), kind="stable")
    erased = {
        "item": target.T.ravel(),
        "own pools": target[members[target] == 1],
        "item's chunks": target[fullest, : design.misses + 1].ravel(),
        "chunks": np.flatnonzero(outcomes),
        "shared pools": np.argsort(-members, kind="stable"),
    }[aim][:1000]
    outcomes[erased] = False
    assert len(set(erased)) == 1000
    assert design.decode(outcomes) == items


def test_an_item_that_shares_a_symbol_with_every_other():
    design, prime = picked(2**32), 65_537
    # Item a + b * prime is the line through (0, a) and (1, b). These meet zero at 2 to 16.
    items = sorted([0, *(root + (root - 1) * prime for root in range(2, 17))])
    shared = [
        (pools_by_chunk(design, x) == pools_by_chunk(design, 0)).all(axis=1) for x in items[1:]
    ]
    assert np.any(shared, axis=0).sum() == 15
    outcomes, own = outcomes_of(design, items), ~outcomes_of(design, items[1:])
    outcomes[np.flatnonzero(outcomes & own)[:1000]] = False
    assert design.decode(outcomes) == items


@pytest.mark.parametrize("kind", ["for-all", "for-each"])
@pytest.mark.parametrize("n", [10**6, 2**45])
def test_both_kinds_of_error(n, kind):
    design, items = coded(n, 4, (6, 90), kind), random_set(n, 4, seed=2)
    assert design._digits == (2 if n < 2**44 else 3)
    for outcomes in attacks(design, items, [items[0] ^ 1, 5]):
        assert design.decode(outcomes) == items


def test_every_small_set_survives_an_adversary():
    design = coded(26, 2, (1, 12))
    masks = columns(design)
    for a, b in combinations(masks, 2):
        assert min((mask & ~(a | b)).bit_count() for mask in masks if mask not in (a, b)) > 13
    for items in all_sets(26, 2):
        for outcomes in list(attacks(design, items, set(range(4)) - set(items)))[::4]:
            assert design.decode(outcomes) == items == design.decode_naively(outcomes)


def test_the_search_goes_on_past_a_whole_group_of_flooded_chunks():
    design = coded(10**6, 1, (0, 100))
    rows = (design._problem.group + 1) * design.rows
    design = dataclasses.replace(design, chunks=200, false_positives=rows * (design.width - 1))
    outcomes = outcomes_of(design, [777_777])
    outcomes[: rows * design.width] = True
    assert design.decode(outcomes) == [777_777]


def test_outcomes_beyond_the_design_are_refused():
    design = coded(2**24, 4, (0, 100))
    noise, stray = np.random.default_rng(0).random(design.num_tests), design.encode([1, 2])
    stray[np.flatnonzero(~stray)[0]] = True
    faint = design.encode([1, 2])
    faint[design.pools(1)[:101]] = False
    for outcomes in noise < 2, noise < 0.1, design.encode(random_set(2**24, 5, 3)), stray, faint:
        with pytest.raises(CapacityExceededError):
            design.decode(outcomes)


def test_it_is_stored_and_stacked_like_any_design():
    design = coded(2**32, 3, (0, 50), seed=4)
    assert pickle.loads(pickle.dumps(design)) == design
    sketch = PoolSketch(gt.stack(gt.error_correcting(2**32, 3, exact=False), design))
    sketch.update_many([9, 2**32 - 1, 9], [1, 2, -1])
    assert from_bytes(sketch.to_bytes()).positives() == [2**32 - 1]


def test_the_bound_on_framing_is_above_the_mean_number_of_ways_to_frame():
    sizes = {"prime": 5, "chunks": 5, "rows": 6, "width": 4, "misses": 0, "kind": "for-all"}
    ways = []
    for seed in range(40):
        design = CodedPools(n=25, k=2, false_positives=1, false_negatives=4, seed=seed, **sizes)
        masks = list(enumerate(columns(design)))
        pairs = combinations(masks, 2)
        own = (m & ~(a | b) for (i, a), (j, b) in pairs for x, m in masks if x not in (i, j))
        ways.append(sum(mask.bit_count() <= 5 for mask in own))
    assert (
        np.mean(ways) <= math.exp(design._problem.log_absent_passes(5, 6, 4)) <= 50 * np.mean(ways)
    )


def test_the_bound_on_long_lists_is_above_their_frequency():
    k, prime, rows, width, trials = 4, 6007, 16, 6, 300
    rng, lengths = np.random.default_rng(0), []
    for _ in range(trials):
        pools = rng.integers(width, size=(prime, rows), dtype=np.uint8)
        missed = sum((pools[:, row, None] != pools[:k, row]).all(axis=1) for row in range(rows))
        lengths.append(np.bincount(missed, minlength=rows + 1).cumsum()[:rows])
    seen = (np.array(lengths) > coded_bounds.LONGEST_LIST).sum(axis=0)
    bounds = np.exp(coded_bounds._log_too_long(k, prime, rows, width))
    assert any(count > 0 and bound < 1 for count, bound in zip(seen, bounds, strict=True))
    assert all(x <= allowed_failures(trials, p) for x, p in zip(seen, bounds, strict=True) if p < 1)


@pytest.mark.parametrize(
    "bad",
    [
        {"prime": 65_536},
        {"prime": 251},
        {"prime": 2**31 - 1},
        {"chunks": 2},
        {"chunks": 65_538},
        {"rows": 257},
        {"misses": 256},
        {"k": 256},
        {"width": 1},
        {"kind": "explicit"},
    ],
    ids=str,
)
def test_a_damaged_design_is_refused(bad):
    with pytest.raises(InvalidParameterError, match="must"):
        dataclasses.replace(picked(2**32), **bad)


@pytest.mark.parametrize(("n", "k"), [(1, 1), (3, 2), (2**64, 200), (2**32, 10**6)])
def test_sizes_that_it_cannot_serve(n, k):
    with pytest.raises(InvalidParameterError):
        coded(n, k, (0, 100))
