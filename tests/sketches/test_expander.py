"""ExpanderSketch, as a user meets it."""

import dataclasses
import pickle
import random
from collections import Counter

import apache_beam as beam
import numpy as np
import pytest
from apache_beam.testing.util import assert_that, equal_to

from beam_sketches import (
    CapacityExceededError,
    CorruptSketchError,
    CounterOverflowError,
    ExpanderSketch,
    InvalidParameterError,
    InvalidUpdateError,
    from_bytes,
)
from beam_sketches.core.counters import Counters
from beam_sketches.core.wire import packing
from beam_sketches.transforms import Sketch
from tests.core.wire.test_frame import framed, head_and_body
from tests.grouptesting.brute import all_sets, random_set
from tests.views.reading import Page, filled

every_field = pytest.mark.parametrize("modulus", [None, 2, 3, 2**61 - 1])


def net(keys, weights, modulus):
    totals = Counter()
    for key, weight in zip(keys, weights, strict=True):
        totals[key] += weight
    reduced = {key: x % modulus if modulus else x for key, x in totals.items()}
    return {key: x for key, x in reduced.items() if x}


def test_every_set_of_a_small_universe():
    empty = ExpanderSketch(2, universe_bits=6)
    assert empty._scheme.layers > 1
    for keys in all_sets(64, 2):
        weights = [3, -3][: len(keys)]
        assert filled(empty.copy(), keys, weights).recover() == net(keys, weights, None)


@every_field
@pytest.mark.parametrize(
    ("capacity", "bits", "kind"),
    [(1, 64, "explicit"), (9, 1, "explicit"), (16, 32, "explicit"), (40, 32, "for-all")],
)
def test_the_keys_that_stay_are_recovered(capacity, bits, kind, modulus):
    sketch, rng = ExpanderSketch(capacity, universe_bits=bits, modulus=modulus), random.Random(0)
    assert sketch.guarantee.kind == kind
    keys = [*random_set(2**bits - 1, min(capacity, 2**bits) - 1, 0), 2**bits - 1]
    weights = [rng.randrange(-(2**50), 2**50) for _ in keys]
    passing = [rng.getrandbits(bits) for _ in range(500)]
    sketch.update_many(passing + keys, [7] * 500 + weights)
    sketch.update_many(passing, [-7] * 500)
    sketch = from_bytes(sketch.to_bytes())
    assert sketch.recover() == sketch.recover(randomized=True) == net(keys, weights, modulus)


@every_field
@pytest.mark.parametrize("capacity", [16, 40])
def test_keys_chosen_to_collide_are_recovered(capacity, modulus):
    sketch = ExpanderSketch(capacity, modulus=modulus)
    graph, pool = sketch._scheme.graph, np.array(random_set(2**32, 4000, 0), dtype=np.uint64)
    cells, chosen = graph.cells(pool, np.arange(graph.layers)), [0]
    shared = np.zeros(cells.shape, dtype=bool)
    while len(chosen) < capacity:  # next, the key that shares the most cells with those so far
        shared |= cells == cells[:, chosen[-1:]]
        shared[:, chosen] = False
        chosen.append(int(shared.sum(axis=0).argmax()))
    keys, weights = pool[chosen].tolist(), [1, -1] * (capacity // 2)
    filled(sketch, keys, weights)
    assert sketch.recover() == sketch.recover(randomized=True) == net(keys, weights, modulus)


@every_field
@pytest.mark.parametrize("count", [5, 80, 3000])
def test_an_overfull_sketch_raises_until_keys_are_deleted(count, modulus):
    keys = random_set(2**32, count, count)
    sketch = filled(ExpanderSketch(4, modulus=modulus), keys)
    for randomized in (False, True):
        with pytest.raises(CapacityExceededError, match="capacity of 4"):
            sketch.recover(randomized=randomized)
    sketch.update_many(keys[4:], [-1] * (count - 4))
    assert sketch.recover() == dict.fromkeys(keys[:4], 1)


@pytest.mark.parametrize("modulus", [2, 3, 2**62 - 57])
def test_equal_residues_give_equal_bytes_and_nothing_overflows(modulus):
    keys, weights = [1, 2, 3] * 4, [2**63 - 1, -(2**63), -1] * 4
    empty, residues = ExpanderSketch(3, modulus=modulus), net(keys, weights, modulus)
    expected = filled(empty.copy(), list(residues), list(residues.values()))
    batch, singly = filled(empty.copy(), keys, weights), empty.copy()
    for key, weight in zip(keys, weights, strict=True):
        singly.update(key, weight)
    twice_negated = -pickle.loads(pickle.dumps(-batch))
    for sketch in (batch, singly, twice_negated, -from_bytes((-batch).to_bytes())):
        assert sketch.to_bytes() == expected.to_bytes()
        assert (sketch.recover(), sketch.total_weight) == (residues, sum(weights) % modulus)


def test_extreme_weights_come_back():
    weights = {0: 2**63 - 1, 9: -(2**63)}
    sketch = filled(ExpanderSketch(2), list(weights), list(weights.values()))
    assert sketch.recover() == weights


def test_a_net_weight_that_no_counter_shows_is_never_wrapped():
    """In each of two layers, another key hides the weight of key 0."""
    scheme = dataclasses.replace(ExpanderSketch(3)._scheme, layers=2, alphabet=8, powers=0)
    cells = scheme.graph.cells(np.arange(200, dtype=np.uint64), np.arange(2))
    first, second = cells == cells[:, :1]
    hiding = [int((first > second).argmax()), int((second > first).argmax())]
    sketch = ExpanderSketch._of(Counters(scheme))
    sketch.update_many([0, 0, 0, *hiding], [2**62, 2**62, 10, -(2**62), -(2**62)])
    with pytest.raises(CounterOverflowError):
        sketch.recover()


def test_bad_input_is_named():
    for key in (-1, 256):
        with pytest.raises(InvalidUpdateError, match="universe_bits"):
            ExpanderSketch(universe_bits=8).update(key)
    with pytest.raises(InvalidParameterError, match="prime"):
        ExpanderSketch(modulus=256)
    with pytest.raises(InvalidParameterError, match=r"limit.*for-all"):
        ExpanderSketch(2000, guarantee="explicit")
    head, _ = head_and_body(ExpanderSketch(1, modulus=5).to_bytes())
    with pytest.raises(CorruptSketchError, match="residue"):
        from_bytes(framed(head, [0, 0, *packing.pack(np.array([5]))]))


def test_a_bundle_whose_weights_sum_to_zero_in_the_field_is_kept():
    with beam.Pipeline("FnApiRunner") as pipeline:
        keys = pipeline | beam.Create([5, 6, 7, 7], reshuffle=False)
        sketches = keys | Sketch.Globally(ExpanderSketch(2, modulus=2))
        assert_that(sketches | beam.Map(lambda s: s.recover()), equal_to([{5: 1, 6: 1}]))


def test_the_view_lists_the_keys_and_names_the_field():
    page = Page(filled(ExpanderSketch(2, modulus=7), [4, 9], [-1, 1])._repr_html_())
    assert [(row["key"], row["weight"]) for row in page.records()] == [("4", "6"), ("9", "1")]
    assert "modulo 7" in page.text
    assert "Too many keys" in Page(filled(ExpanderSketch(2), range(9))._repr_html_()).text
