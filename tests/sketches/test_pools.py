"""PoolSketch and ForAllHeavyHitterSketch."""

import random
from collections import Counter
from itertools import combinations

import numpy as np
import pytest

from beam_sketches import (
    CapacityExceededError,
    EmptySketchError,
    ForAllHeavyHitterSketch,
    InvalidParameterError,
    InvalidUpdateError,
    PoolSketch,
    from_bytes,
    grouptesting,
)
from beam_sketches.core import algebra
from beam_sketches.grouptesting.reed_solomon import kautz_singleton

DESIGNS = [
    grouptesting.for_each(2**64, 4),
    grouptesting.disjunct(10**9, 4),
    kautz_singleton(5000, 4),
]
every_design = pytest.mark.parametrize("design", DESIGNS, ids=lambda design: design.guarantee.kind)


@every_design
def test_a_counter_is_the_weight_of_its_pool(design):
    rng, sketch, exact = random.Random(0), PoolSketch(design), [0] * design.num_tests
    for item, weight in [(rng.randrange(design.n), rng.randrange(-5, 99)) for _ in range(50)]:
        sketch.update(item, weight)
        for pool in design.pools(item):
            exact[pool] += weight
    assert sketch._settled().read().tolist() == exact


@every_design
def test_the_items_left_come_back_from_stored_bytes(design):
    kept, sketch = [0, 17, 4242, design.n - 1], PoolSketch(design)
    sketch.update_many([*kept, *range(100, 4000)])
    with pytest.raises(CapacityExceededError):
        sketch.positives()
    sketch.update_many(range(100, 4000), [-1] * 3900)
    loaded = from_bytes(sketch.to_bytes())
    assert (loaded.positives(), loaded.design) == (kept, design)


@every_design
def test_hot_items_over_a_small_tail(design):
    sketch = PoolSketch(design)
    sketch.update_many([7, 99, 3000], [2000, 1500, 1300])
    sketch.update_many(range(1000, 2000))
    assert sketch.hot_items() == [7, 99, 3000]


def test_a_stray_delete_and_an_item_out_of_range_are_errors():
    sketch = PoolSketch(DESIGNS[2])
    with pytest.raises(InvalidUpdateError, match="larger n"):
        sketch.update(5000)
    sketch.update(3, -1)
    with pytest.raises(EmptySketchError, match="its insert"):
        sketch.positives()


def assert_right(sketch, weights):
    threshold, total = sketch.parameters["threshold"], sum(weights.values())
    sketch = sketch.empty_like()
    sketch.update_many(weights.keys(), weights.values())
    heavy = {key for key, weight in weights.items() if weight >= threshold * total}
    assert heavy <= set(sketch.candidates())
    assert len(sketch.candidates()) <= 3 / threshold
    hitters = sketch.heavy_hitters()
    assert heavy <= {hitter.key for hitter in hitters}
    for key, _, lower, upper in hitters:
        assert threshold * total / 2 < lower <= weights[key] <= upper
        assert upper - lower < threshold * total / 2


def test_every_small_input_at_once():
    sketch = ForAllHeavyHitterSketch(0.25, universe_bits=12)
    for count in (1, 4, 5):
        for keys in combinations(range(0, 4096, 410), count):
            assert_right(sketch, Counter(keys))


@pytest.mark.parametrize("bits", [3, 32, 64])
def test_skewed_data(bits):
    ranks = np.random.default_rng(0).zipf(1.3, 5000).tolist()
    weights = Counter(rank * 0x9E3779B97F4A7C15 % 2**bits for rank in ranks)
    assert_right(ForAllHeavyHitterSketch(0.05, universe_bits=bits), weights)


@pytest.mark.parametrize("seed", range(5))
def test_an_adversary_who_knows_the_seed_cannot_promote_a_light_key(seed):
    """It weighs down the keys that cover most of a victim's pools that are still light."""
    sketch = ForAllHeavyHitterSketch(0.125, universe_bits=13, seed=seed)
    keys, victim = np.arange(2**13, dtype=np.uint64), 1234
    shares = np.hstack([(x := d._pools(keys)) == x[victim] for d in sketch._scheme.designs])
    shares[victim], weights = False, Counter()
    for _ in range(8):
        best = int(shares.sum(axis=1).argmax())
        weights[best] += 1000
        shares = shares[:, ~shares[best]]
    assert_right(sketch, weights)


def test_without_estimates_it_is_small_and_gives_only_the_list():
    short, full = (ForAllHeavyHitterSketch(0.01, estimates=x) for x in (False, True))
    assert 10 * short._scheme.size < full._scheme.size
    short.update_many([5] * 20 + list(range(1000, 2000)))
    assert 5 in short.candidates()
    with pytest.raises(InvalidParameterError, match="candidates"):
        short.heavy_hitters()
    assert full.heavy_hitters() == full.candidates() == []


def test_the_transforms_can_count_a_negative_weight():
    sketch = PoolSketch(kautz_singleton(1000, 2))
    sketch.update_many([3, 4], [5, -1])
    assert algebra.shows_negative_weight(sketch)
    sketch.update(4)
    assert not algebra.shows_negative_weight(sketch)
