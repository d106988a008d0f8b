"""Each update kernel against a plain-Python definition of its counters."""

import random
from fractions import Fraction
from statistics import median

import numpy as np
import pytest

from beam_sketches import (
    DistinctSketch,
    HeavyChangeSketch,
    HeavyHitterSketch,
    QuantileSketch,
    RandomSubsetSums,
    SparseSketch,
)
from beam_sketches.core.repeats import consolidate_codes
from tests.core.definitions import salt
from tests.format.reader import items, sketches
from tests.sketches.cases import a_float, some_bytes

SEED = 12345


def updates(item, count, unit=False):
    rng = random.Random(0)
    return [(item(rng), 1 if unit else rng.choice([1, -1, 7, -(2**45)])) for _ in range(count)]


def a_near_repeat(rng):
    """Keys that differ only in length, or in one byte anywhere."""
    key = bytearray(rng.choice([0, 1, 7, 8, 9, 16, 17, 25]))
    if key:
        key[rng.randrange(len(key))] = rng.randrange(2)
    return bytes(key)


_KEYS = {"key_type": bytes, "seed": SEED}

# Long batches and repeats take paths through the kernels that the small stored sketches do not.
BATCHES = {
    "sparse": (SparseSketch(50, **_KEYS), updates(some_bytes, 600)),
    "sparse, unit weights": (SparseSketch(50, **_KEYS), updates(some_bytes, 600, unit=True)),
    "distinct": (DistinctSketch(0.2, **_KEYS), updates(some_bytes, 600)),
    "quantile, short": (QuantileSketch(seed=SEED), updates(a_float, 1100)),
    "quantile, long": (QuantileSketch(seed=SEED), updates(a_float, 2100)),
    "quantile, repeats": (QuantileSketch(seed=SEED), updates(lambda r: r.randrange(99) / 7, 2100)),
    "heavy": (HeavyHitterSketch(0.03, **_KEYS), updates(some_bytes, 2200)),
    "heavy, repeats": (HeavyHitterSketch(0.03, **_KEYS), updates(a_near_repeat, 2200)),
    "changes, two trees": (HeavyChangeSketch(90, 0.9, **_KEYS), updates(some_bytes, 300)),
}


@pytest.mark.parametrize("name", BATCHES)
def test_the_counters_are_as_the_format_defines_them(name):
    template, pairs = BATCHES[name]
    sketch, kind, fields = template.empty_like(), template._kind, template._scheme.fields
    sketch.update_many(*zip(*pairs, strict=True))
    counters = {i: x for i, x in enumerate(sketch._settled().read().tolist()) if x}
    encoded = [(x if isinstance(x, bytes) else items.encode(kind, fields, x), w) for x, w in pairs]
    assert (sketch.total_weight, counters) == sketches.state(kind, fields, encoded)


def test_repeats_whose_weights_would_wrap_are_not_consolidated():
    weights = np.array([2**62, 2**62, -(2**62), -5] * 600)
    _, consolidated = consolidate_codes(np.zeros(len(weights), dtype=np.uint64), weights)
    assert sum(consolidated.tolist()) == sum(weights.tolist())
    assert len(consolidated) < len(weights)


def hamming_seeds(scheme, level, mean):
    """The affine space of one mean. A seed's bit 0 meets the 1 that heads each column."""
    bits = scheme.codec.bits
    first = (level * scheme.means + mean) * bits
    words = [salt(SEED, "subset-sums", first + i) for i in range(scheme.width_bits + level + 1)]

    def vector(bit):
        return sum((word >> bit & 1) << (i + 1) for i, word in enumerate(words))

    seeds = [vector(63)]
    for direction in [*map(vector, range(scheme.width_bits)), 1]:
        seeds += [seed ^ direction for seed in seeds]
    return np.array(seeds)


def in_subset(seeds, interval):
    overlap = seeds & (2 * interval + 1)
    return sum(overlap >> bit & 1 for bit in range(32)) % 2 == 1


def test_subset_sums_give_the_median_of_means_over_extended_hamming_subsets():
    sketch = RandomSubsetSums(0.5, universe_bits=16, seed=SEED)
    pairs = [
        (value, abs(weight) % 11) for value, weight in updates(lambda r: r.getrandbits(16), 90)
    ]
    sketch.update_many(*zip(*pairs, strict=True))
    scheme, total = sketch._scheme, sketch.total_weight
    assert scheme.levels > 1
    assert scheme.means > 1
    decoder = sketch._distribution(sketch._settled().read(), total)
    for level in range(scheme.levels):
        shift = scheme.levels - 1 - level
        intervals = [value >> shift for value, _ in pairs[:10]] + list(range(10))
        means = {interval: [] for interval in intervals}
        for mean in range(scheme.means):
            seeds = hamming_seeds(scheme, level, mean)
            sums = sum(weight * in_subset(seeds, value >> shift) for value, weight in pairs)
            for interval, estimates in means.items():
                holding = sums[in_subset(seeds, interval)]
                estimates.append(2 * Fraction(int(holding.sum()), len(holding)) - total)
        for interval, estimates in means.items():
            assert decoder.interval_weight(16 - shift, interval) == median(estimates)
