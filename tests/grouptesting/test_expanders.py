"""The graphs expand, and the decoder recovers what they measure."""

import math
import random
from itertools import combinations, product

import numpy as np
import pytest

from beam_sketches import InvalidParameterError
from beam_sketches.grouptesting.expander_recovery import measure, recover, table_reader
from beam_sketches.grouptesting.expanders import (
    Expander,
    explicit_layers,
    sampled_layers,
    smallest_shape,
)
from beam_sketches.grouptesting.primes import is_prime
from tests.grouptesting.brute import all_sets, random_set
from tests.sketches.margins import allowed_failures


def sampled(n, k, width, *, chance=1e-6, seed=0, layers=None):
    layers = layers or sampled_layers(n, k, width, chance)
    return Expander(n=n, k=k, seed=seed, layers=layers, alphabet=width, powers=0)


def guv(n, k, q, terms, powers):
    layers = explicit_layers(terms, k, powers)
    return Expander(n=n, k=k, seed=0, layers=layers, alphabet=q, powers=powers)


def cells_of(graph, items):
    return graph.cells(np.array(items, dtype=np.uint64), np.arange(graph.layers))


def expands(graph):
    """Whether every set of up to k items reaches four fifths of the cells that it could."""
    cells = cells_of(graph, range(graph.n)).astype(np.int16)
    assert 0 <= cells.min() <= cells.max() < graph.width
    for size in range(2, graph.k + 1):
        sets = np.array(list(combinations(range(graph.n), size)))
        lost = (np.diff(np.sort(cells[:, sets], axis=2), axis=2) == 0).sum(axis=(0, 2))
        if 5 * lost.max() > size * graph.layers:
            return False
    return True


def measured(graph, vector, modulus):
    table = np.zeros(graph.shape, dtype=np.int64)
    items, weights = np.array(list(vector), np.uint64), np.array(list(vector.values()), np.int64)
    measure(graph, table, np.arange(graph.layers), items, weights, modulus)
    return table


def decoded(graph, read, modulus, randomized=False):
    found = recover(graph, read, modulus, randomized)
    return found and dict(zip(found[0].tolist(), found[1].tolist(), strict=True))


@pytest.mark.parametrize(
    "graph",
    [
        sampled(20, 5, 20),
        guv(121, 3, 11, 2, 1),
        guv(24, 5, 11, 2, 1),
        guv(343, 2, 7, 3, 1),
        guv(40, 4, 11, 2, 2),
        guv(121, 3, 11, 2, 2),
        Expander(n=90, k=3, seed=0, **smallest_shape(90, 3, "explicit", 1e-6)),
    ],
    ids=repr,
)
def test_every_small_set_expands(graph):
    assert expands(graph)


def test_a_sampled_graph_fails_no_more_often_than_its_bound():
    seeds = range(150)
    failures = sum(not expands(sampled(14, 3, 9, chance=0.05, seed=seed)) for seed in seeds)
    assert failures <= allowed_failures(len(seeds), 0.05)
    few = sampled_layers(14, 3, 9, 0.05) // 6
    assert sum(not expands(sampled(14, 3, 9, layers=few, seed=seed)) for seed in seeds) > 75


def test_an_explicit_graph_with_too_few_layers_is_refused():
    with pytest.raises(InvalidParameterError, match="layers"):
        Expander(n=121, k=3, seed=0, layers=4, alphabet=11, powers=1)


@pytest.mark.parametrize(("q", "terms", "powers", "h"), [(31, 2, 3, 3), (43, 3, 2, 3)])
def test_the_guv_graph_is_as_defined(q, terms, powers, h):
    graph = guv(q**terms, h**powers, q, terms, powers)
    twist = graph._twist
    assert all(pow(x, terms, q) != twist for x in range(q))  # no root, and of degree 3 at most

    def times(f, g):
        result = [0] * terms
        for i, j in product(range(terms), repeat=2):
            result[(i + j) % terms] += f[i] * g[j] * twist ** ((i + j) // terms)
        return [x % q for x in result]

    for item in random_set(graph.n, 20, 0):
        f, expected = [item // q**i % q for i in range(terms)], [0] * graph.layers
        for exponent in (h**i for i in range(powers)):
            raised = f
            for _ in range(exponent - 1):
                raised = times(raised, f)
            values = (sum(c * y**i for i, c in enumerate(raised)) % q for y in range(graph.layers))
            expected = [cell * q + value for cell, value in zip(expected, values, strict=True)]
        assert cells_of(graph, [item])[:, 0].tolist() == expected


@pytest.mark.parametrize("modulus", [0, 2, 7, 2**62 - 57])
def test_measurements_are_the_bitmasked_matrix_times_the_vector(modulus):
    graph, rng = sampled(2**64, 4, 5, layers=3), random.Random(modulus)
    vector = {item: rng.randrange(-(2**57), 2**57) for item in random_set(2**64, 40, 0)}
    expected = np.zeros(graph.shape, dtype=object)
    for item, weight in vector.items():
        column = np.array([1, *(item >> bit & 1 for bit in range(64))], dtype=object)
        for layer, cell in enumerate(cells_of(graph, [item])[:, 0]):
            expected[layer, cell] += column * weight
    assert (measured(graph, vector, modulus) == (expected % modulus if modulus else expected)).all()


@pytest.mark.parametrize(("modulus", "weights"), [(0, (1, -1)), (2, (1,)), (3, (1, 2))])
@pytest.mark.parametrize(
    "graph", [sampled(10, 3, 9), guv(10, 3, 5, 2, 1), guv(13, 3, 11, 2, 2)], ids=repr
)
@pytest.mark.slow
def test_every_small_vector_is_recovered(graph, modulus, weights):
    for items in all_sets(graph.n, graph.k):
        for turn, chosen in enumerate(product(weights, repeat=len(items)), sum(items)):
            vector = dict(zip(items, chosen, strict=True))
            read = table_reader(measured(graph, vector, modulus))
            assert decoded(graph, read, modulus, randomized=turn % 2 == 1) == vector


@pytest.mark.parametrize("modulus", [0, 2, 3])
def test_later_rounds_finish_and_undo_false_readings(modulus):
    """No layer of so narrow a graph is free of collisions, though each of these sets expands."""
    graph, misread = sampled(2**12, 300, 900, layers=3), 0
    for seed in range(30):
        vector = {x: 1 if modulus else (-1) ** x for x in random_set(graph.n, graph.k, seed)}
        cells = cells_of(graph, list(vector))
        assert 4 * graph.k * 3 <= 5 * sum(len(set(line)) for line in cells) < 5 * graph.k * 3
        misread += all(np.bincount(line).max() >= 3 for line in cells)
        assert decoded(graph, table_reader(measured(graph, vector, modulus)), modulus) == vector
    assert misread


def test_the_randomized_decoder_reads_a_number_of_layers_that_the_graph_does_not_change():
    graph = sampled(2**16, 4, 64, layers=2000)
    vector = dict.fromkeys(random_set(graph.n, 4, 0), 5)
    whole, seen = table_reader(measured(graph, vector, 0)), set()

    def read(layers, planes):
        seen.update(layers.tolist())
        return whole(layers, planes)

    assert decoded(graph, read, 0, randomized=True) == vector
    assert 30 <= len(seen) <= 30 + 4 * 8


def test_the_randomized_decoder_is_right_when_its_layers_mislead():
    graph = sampled(2**10, 2, 2, layers=400)  # half the layers hide the pair
    for _ in range(200):
        assert decoded(graph, table_reader(measured(graph, {1: 1, 2: 1}, 2)), 2, True) == {
            1: 1,
            2: 1,
        }


def test_primes():
    by_division = [x for x in range(2, 3000) if all(x % d for d in range(2, math.isqrt(x) + 1))]
    assert [x for x in range(-2, 3000) if is_prime(x)] == by_division
    assert is_prime(2**61 - 1)
    for factors in [(151, 751, 28351), (149491, 747451, 34233211), (2**31 - 1, 2**31 - 1)]:
        assert not is_prime(math.prod(factors))  # the first two pass for many bases
