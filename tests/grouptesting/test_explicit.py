"""The designs that are right for certain, and bitmasking."""

from itertools import combinations, product

import numpy as np
import pytest

from beam_sketches import CapacityExceededError, InvalidParameterError
from beam_sketches.grouptesting import (
    bch_separable,
    bit_test,
    bitmask,
    bitmasked_disjunct,
    disjunct,
    explicit_disjunct,
    for_each,
    kautz_singleton,
    list_disjunct,
    porat_rothschild,
    repeat,
    stored,
)
from beam_sketches.grouptesting.explicit_tree import ExplicitTree, explicit_tree
from beam_sketches.grouptesting.greedy_code import PoratRothschild
from beam_sketches.grouptesting.reed_solomon import KautzSingleton
from tests.grouptesting import brute

FACTORIES = [kautz_singleton, porat_rothschild, explicit_disjunct, bitmasked_disjunct]
DISJUNCT = {
    "bit test": bit_test(100),
    "lines": kautz_singleton(23, 3),
    "parabolas": kautz_singleton(50, 2),
    "greedy": porat_rothschild(45, 2),
    "tree": explicit_tree(45, 2, step=1, depth=6),
    "masked": bitmasked_disjunct(23, 3),
    "masked greedy": bitmask(porat_rothschild(45, 2)),
}
SMALL = DISJUNCT | {"bch": bch_separable(37), "masked bch": bitmask(bch_separable(20))}
LARGE = {
    "bit test": bit_test(2**64),
    "bch": bch_separable(2**64),
    "odd bch": bch_separable(10**11),
    "curve": kautz_singleton(2**32, 16),
    "long curve": kautz_singleton(2**64, 5),
    "trial": kautz_singleton(10**7, 100),
    "greedy": porat_rothschild(10**6, 5),
    "tree": explicit_disjunct(2**64, 20),
    "wide tree": explicit_disjunct(10**9, 150),
    "masked": bitmasked_disjunct(2**64, 8),
    "masked bch": bitmask(bch_separable(2**64)),
    "masked for-all": bitmask(disjunct(2**20, 3)),
}


def each(designs):
    return pytest.mark.parametrize("design", designs.values(), ids=designs)


@each(SMALL)
def test_every_set_decodes(design):
    brute.assert_decodes_every_set(design)


@each(DISJUNCT)
def test_disjunct(design):
    assert brute.is_disjunct(design)


@pytest.mark.parametrize("n", range(1, 7))
def test_the_smallest_sizes(n):
    sized = [factory(n, k) for factory in FACTORIES for k in range(1, n + 1)]
    for design in [bit_test(n), bch_separable(n), *sized]:
        brute.assert_decodes_every_set(design)


@each(LARGE)
def test_large_sets_decode(design):
    n, k = design.n, design.k
    drawn = [brute.random_set(n, size, size) for size in (0, 1, k // 2, k)]
    for items in [*drawn, list(range(k)), list(range(n - k, n))]:
        assert design.decode(design.encode(items)) == items


def test_bch_decodes_exactly_the_outcomes_that_a_set_explains():
    design = bch_separable(7)
    explained = {tuple(brute.outcomes_of(design, items)): items for items in brute.all_sets(7, 2)}
    for outcomes in product([False, True], repeat=design.num_tests):
        if outcomes in explained:
            assert design.decode(outcomes) == explained[outcomes]
        else:
            with pytest.raises(CapacityExceededError):
                design.decode(outcomes)


# Two items can make every test of the BCH design positive, so noise may well be explained there.
@each({name: design for name, design in LARGE.items() if name not in ("bch", "odd bch")})
def test_noise_is_refused(design):
    generator = np.random.default_rng(0)
    noise = [generator.random(design.num_tests) < share for share in (0.1, 0.5, 1.0)]
    scattered = design.encode(brute.random_set(design.n, design.k, 0))
    for outcomes in [*noise, generator.permutation(scattered), np.roll(scattered, 1)]:
        with pytest.raises(CapacityExceededError):
            design.decode(outcomes)


@each(DISJUNCT)
def test_one_item_too_many_is_refused(design):
    for seed in range(30):
        with pytest.raises(CapacityExceededError):
            design.decode(design.encode(brute.random_set(design.n, design.k + 1, seed)))


@each(LARGE)
def test_stored_designs_are_the_same(design):
    assert stored.from_text(stored.to_text(design)) == design


@pytest.mark.parametrize(("n", "k"), [(50, 2), (23, 3)])
def test_interpolation_finds_every_set(n, k):
    design = kautz_singleton(n, k)
    for items in brute.all_sets(n, k):
        assert sorted(design._interpolated(design.encode(items)).tolist()) == items


def test_interpolation_when_the_items_share_as_many_pools_as_they_can():
    design = kautz_singleton(2**32, 16)
    assert design._interpolates()
    for place in (1, design.width, design.width**3):  # polynomials equal at all nodes but one
        items = [7 + place * digit for digit in range(16)]
        assert design.decode(design.encode(items)) == items


def test_reed_solomon_pools_are_the_values_of_polynomials():
    design = KautzSingleton(n=343, k=3, rows=7, width=7)
    codewords = {
        tuple(7 * x + (a + b * x + c * x * x) % 7 for x in range(7))
        for a, b, c in np.ndindex(7, 7, 7)
    }
    assert {tuple(design.pools(item)) for item in range(343)} == codewords


@pytest.mark.parametrize(("n", "k"), [(3000, 1), (3000, 2), (2000, 3), (10**5, 2), (10**5, 6)])
def test_greedy_codes_have_their_distance(n, k):
    design = porat_rothschild(n, k)
    assert design.num_tests < n
    generator, prime = design._generator, design.width
    messages = np.indices([prime] * len(generator)).reshape(len(generator), -1).T[1:]
    assert k * (messages @ generator % prime == 0).sum(axis=1).max() < design.rows


def test_bch_separates_pairs_that_the_naive_decoder_cannot():
    design = bch_separable(256)
    masks = brute.columns(design)
    unions = [0, *masks, *(a | b for a, b in combinations(masks, 2))]
    assert len(set(unions)) == len(unions)
    assert not brute.is_disjunct(bch_separable(32))


def test_numbers_of_tests():
    assert bit_test(2**32).num_tests == 2 * 32
    assert bch_separable(2**32).num_tests == 4 * 32
    assert kautz_singleton(2**32, 16).num_tests == (16 * 4 + 1) * 89
    assert bitmasked_disjunct(2**32, 16).num_tests == (16 * 4 + 1) * 89 * (1 + 32)


def test_bitmask_of_a_for_each_design():
    inner = for_each(2**20, 4)
    design = bitmask(inner)
    assert design.guarantee.kind == "for-each"
    assert design.guarantee.failure_probability == 5 * inner.guarantee.failure_probability
    for seed in range(20):
        brute.assert_decodes(design, brute.random_set(2**20, 4, seed))


@pytest.mark.parametrize(
    ("build", "advice"),
    [
        (lambda: kautz_singleton(2**64, 200), "explicit_disjunct"),
        (lambda: porat_rothschild(2**32, 4), "kautz_singleton"),
        (lambda: explicit_disjunct(2**64, 10**6), "lower k"),
        (lambda: bitmasked_disjunct(2**64, 1000), "lower k"),
        (lambda: bit_test(0), "n must"),
        (lambda: bch_separable(2.5), "n must"),
        (lambda: bitmask(None), "takes a design"),
        (lambda: bitmask(list_disjunct(2**20, 4)), "exact"),
        (lambda: bitmask(repeat(bit_test(8), false_negatives=1)), "wrong tests"),
        (lambda: KautzSingleton(n=81, k=2, rows=3, width=9), "prime"),
        (lambda: KautzSingleton(n=49, k=3, rows=3, width=7), "rows"),
        (lambda: KautzSingleton(n=49, k=3, rows=8, width=7), "rows"),
        (lambda: PoratRothschild(n=343, k=3, rows=7, width=7), "no code"),
        (lambda: ExplicitTree(n=50, k=2, step=1, levels=(kautz_singleton(49, 2),)), "prefixes"),
    ],
)
def test_bad_requests_say_what_to_change(build, advice):
    with pytest.raises(InvalidParameterError, match=advice):
        build()
