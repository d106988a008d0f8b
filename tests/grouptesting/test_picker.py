"""``design`` meets the request, with the fewest tests."""

import math
import pickle

import numpy as np
import pytest

from beam_sketches import InvalidParameterError, InvalidUpdateError
from beam_sketches import grouptesting as gt
from tests.grouptesting.brute import assert_decodes, assert_decodes_every_set, random_set

KINDS = ["explicit", "for-all", "for-each"]


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(("n", "k"), [(1, 1), (4, 4), (200, 1), (40, 2), (17, 3)])
def test_every_set_decodes(n, k, kind):
    design = gt.design(n, k, guarantee=kind)
    assert design.num_tests <= n
    assert_decodes_every_set(design)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("exact", [True, False])
@pytest.mark.parametrize(("positives", "negatives"), [(0, 0), (9, 0), (0, 3), (4, 2)])
def test_the_request_is_met(kind, exact, positives, negatives):
    design = gt.design(
        2**32, 16, guarantee=kind, exact=exact, false_positives=positives, false_negatives=negatives
    )
    promise = design.guarantee
    assert KINDS.index(promise.kind) <= KINDS.index(kind)
    assert promise.failure_probability <= (0 if kind == "explicit" else 1e-6)
    assert promise.extra_items <= (0 if exact else 16)
    assert promise.false_positives >= positives
    assert promise.false_negatives >= negatives
    items = random_set(design.n, 16, 0)
    outcomes = design.encode(items)
    raised = [pool for pool in design.pools(items[0] ^ 1) if not outcomes[pool]][:positives]
    outcomes[raised] = True
    outcomes[design.pools(items[0])[:negatives]] = False
    assert_decodes(design, items, outcomes)


@pytest.mark.parametrize(
    ("rival", "options"),
    [
        (lambda: gt.bit_test(2**32), {"guarantee": "explicit"}),
        (lambda: gt.bch_separable(2**32), {"guarantee": "explicit"}),
        (lambda: gt.kautz_singleton(2**32, 16), {"guarantee": "for-all"}),
        (lambda: gt.porat_rothschild(2**20, 3), {"guarantee": "explicit"}),
        (lambda: gt.explicit_disjunct(2**64, 100), {"guarantee": "explicit"}),
        (lambda: gt.disjunct(2**64, 100), {"guarantee": "for-all"}),
        (lambda: gt.list_disjunct(2**32, 16), {"guarantee": "for-all", "exact": False}),
        (lambda: gt.for_each(2**32, 16), {}),
        (lambda: gt.square_root(2**32, 16), {"exact": False}),
        (
            lambda: gt.error_correcting(2**32, 16, false_positives=50, false_negatives=5),
            {"guarantee": "for-all", "false_positives": 50, "false_negatives": 5},
        ),
    ],
)
def test_no_construction_has_fewer_tests(rival, options):
    other = rival()
    assert gt.design(other.n, other.k, **options).num_tests <= other.num_tests


@pytest.mark.parametrize("errors", [{}, {"false_negatives": 10}, {"false_positives": 10}], ids=str)
def test_asking_for_less_never_costs_more(errors):
    exact, listed = (
        [gt.design(2**32, 16, guarantee=kind, exact=flag, **errors).num_tests for kind in KINDS]
        for flag in (True, False)
    )
    assert exact == sorted(exact, reverse=True)
    assert listed == sorted(listed, reverse=True)
    assert all(fewer <= more for fewer, more in zip(listed, exact, strict=True))


def test_a_thousand_items_take_few_tests():
    design, items = gt.design(2**32, 1000, guarantee="for-each"), random_set(2**32, 1000, 0)
    assert design.num_tests <= 8 * 1000 * math.log2(design.n)
    assert design.decode(design.encode(items)) == items


def test_the_seed_fixes_the_design():
    design = gt.design(2**32, 16, seed=1)
    assert pickle.loads(pickle.dumps(design)) == design == gt.design(np.int64(2**32), 16, seed=1)
    assert design.pools(7) != gt.design(2**32, 16, seed=2).pools(7)


@pytest.mark.parametrize(
    "bad",
    [
        {"n": 0},
        {"n": 2**64 + 1},
        {"k": 101},
        {"k": 1.5},
        {"guarantee": "always"},
        {"exact": "no"},
        {"false_positives": -1},
        {"false_negatives": 0.1},
        {"failure_probability": 0},
        {"seed": -1},
    ],
    ids=str,
)
def test_a_bad_argument_is_named(bad):
    [name] = bad
    with pytest.raises(InvalidParameterError, match=f"^{name} must"):
        gt.design(**{"n": 100, "k": 2} | bad)


@pytest.mark.parametrize("kind", KINDS)
def test_sizes_that_cannot_fit(kind):
    with pytest.raises(InvalidParameterError, match="fits in memory; lower k"):
        gt.design(2**64, 10**8, guarantee=kind)


@pytest.mark.parametrize("item", [100, -1, 1.5, None])
def test_a_bad_item(item):
    with pytest.raises(InvalidUpdateError, match="item"):
        gt.design(100, 2).encode([3, item])


@pytest.mark.parametrize("items", ["12", 5])
def test_items_that_are_not_a_list(items):
    with pytest.raises(InvalidParameterError, match="give a list"):
        gt.design(100, 2).encode(items)


def test_bad_outcomes():
    design = gt.design(100, 2)
    for outcomes in ([True], None, [2] * design.num_tests, [math.nan] * design.num_tests):
        with pytest.raises(InvalidParameterError, match="outcome"):
            design.decode(outcomes)
