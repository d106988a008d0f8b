"""Each update kernel against a plain-Python definition of its counters."""

import random
import struct
from collections import Counter
from fractions import Fraction
from itertools import product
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
from beam_sketches.core.repeats import join_codes
from tests.core.definitions import PRIME, mix, salt, signed
from tests.sketches.cases import a_float, some_bytes

SEED = 12345


def updates(item, count, unit=False):
    rng = random.Random(0)
    return [(item(rng), 1 if unit else rng.choice([1, -1, 7, -(2**45)])) for _ in range(count)]


def counters_after(sketch, pairs):
    sketch.update_many(*zip(*pairs, strict=True))
    return {i: x for i, x in enumerate(sketch._settled().read().tolist()) if x}


def non_zero(table):
    return {i: x for i, x in table.items() if x}


def census_cell(hashed, buckets):
    level = next((bit for bit in range(31) if hashed >> bit & 1), 31)
    return level * buckets + (hashed >> 32) * buckets // 2**32


def fingerprint(key, start):
    hashed = mix(start + len(key))
    for at in range(0, len(key), 8):
        hashed = mix(hashed ^ int.from_bytes(key[at : at + 8], "little"))
    return hashed


def test_heavy_changes():
    sketch = HeavyChangeSketch(90, 0.9, key_type=bytes, seed=SEED)
    scheme, pairs, table = sketch._scheme, updates(some_bytes, 300), Counter()
    salts = [salt(SEED, "change", i) for i in range(6)]
    assert scheme.trees == 2

    def add(group, hashed, weight):
        for row in range(3):
            field = (hashed >> 21 * row) % 2**21
            at = (3 * group + row) * scheme.width + field * scheme.width // 2**21
            table[at] += -weight if field & 1 else weight

    for key, weight in pairs:
        hashed = fingerprint(key, salts[0])
        weights = [-weight if mix(hashed + each) & 1 else weight for each in salts]
        for group in range(3):
            add(group, mix(hashed ^ salts[1 + group]), weights[1 + group])
        for tree in range(2):
            state = mix(mix(hashed + salts[4 + tree]) >> 64 - scheme.root_bits ^ salts[4 + tree])
            add(3 + 2 * tree, state, weights[4 + tree])
            add(4 + 2 * tree, mix(state), weights[4 + tree])
            for position, byte in enumerate(key):
                state = mix(state + byte + 0x9E3779B97F4A7C15)
                add(7 + 2 * position + tree, state, weights[4 + tree])
    assert counters_after(sketch, pairs) == non_zero(table)


def test_distinct():
    sketch, pairs = DistinctSketch(0.2, key_type=bytes, seed=SEED), updates(some_bytes, 600)
    table = Counter()
    for key, weight in pairs:
        hashed = fingerprint(key, salt(SEED, "distinct", 0))
        check = mix(hashed ^ salt(SEED, "distinct", 1))
        table[hashed >> 56] += weight
        table[256 + census_cell(hashed, sketch._scheme.buckets)] += weight * check
    expected = {i: x if i < 256 else signed(x % PRIME) for i, x in table.items()}
    assert counters_after(sketch, pairs) == non_zero(expected)


@pytest.mark.parametrize("unit", [True, False])
def test_sparse(unit):
    sketch, pairs = SparseSketch(50, key_type=bytes, seed=SEED), updates(some_bytes, 600, unit)
    rows, width = sketch._scheme.rows, sketch._scheme.width
    table = Counter()
    for key, weight in pairs:
        marked = key + b"\1"
        limbs = [int.from_bytes(marked[i : i + 7], "little") for i in range(0, len(marked), 7)]
        first, second = salt(SEED, "sparse", 0), salt(SEED, "sparse", 1)
        for limb in limbs:
            first, second = mix(first ^ limb), mix(second + limb)
        for row in range(rows):
            cell = row * width + (mix(first + row * second) >> 32) * width // 2**32
            for plane, term in enumerate([1, second, *limbs]):
                table[plane * rows * width + cell + (512 if plane else 0)] += weight * term
        table[rows * width + census_cell(first, 16)] += weight * second
    expected = {i: x if i < rows * width else signed(x % PRIME) for i, x in table.items()}
    assert counters_after(sketch, pairs) == non_zero(expected)


@pytest.mark.parametrize(
    ("item", "count"),
    [(a_float, 1100), (a_float, 2100), (lambda rng: rng.randrange(99) / 7, 2100)],
    ids=["short batch", "long batch", "repeats"],
)
def test_quantile(item, count):
    sketch, pairs = QuantileSketch(seed=SEED), updates(item, count)
    width, table = 512, Counter()
    for value, weight in pairs:
        bits = int.from_bytes(struct.pack(">d", value))
        code = bits + 2**63 if value >= 0 else 2**64 - 1 - bits
        table[code >> 52] += weight
        for level, row in product(range(13), range(3)):
            hashed = mix(code >> 48 - 4 * level ^ salt(SEED, "quantile", level)) >> 21 * row
            sign = -1 if hashed & 1 else 1
            table[4096 + (3 * level + row) * width + hashed // 2 % width] += sign * weight
    assert counters_after(sketch, pairs) == non_zero(table)


def a_near_repeat(rng):
    """Keys that differ only in length, or in one byte anywhere."""
    key = bytearray(rng.choice([0, 1, 7, 8, 9, 16, 17, 25]))
    if key:
        key[rng.randrange(len(key))] = rng.randrange(2)
    return bytes(key)


@pytest.mark.parametrize("item", [lambda rng: rng.randbytes(rng.randrange(3, 12)), a_near_repeat])
def test_heavy_hitters(item):
    sketch = HeavyHitterSketch(0.03, key_type=bytes, seed=SEED)
    pairs = updates(item, 2200)
    width, key_rows = sketch._scheme.width, sketch._scheme.key_rows
    salts = [salt(SEED, "heavy", i) for i in range(key_rows)]

    def bucket(hashed, row):
        return (hashed >> 21 * row) % 2**21 * width // 2**21

    table = Counter()
    for key, weight in pairs:
        state = salts[0]
        for depth, byte in enumerate(key):
            state = mix(state + byte + 0x9E3779B97F4A7C15)
            if depth == 0:
                table[key_rows * width + byte] += weight
            for row in range(3 if depth else 0):
                table[256 + (key_rows + 3 * (depth - 1) + row) * width + bucket(state, row)] += (
                    weight
                )
        for row in range(key_rows):
            table[row * width + bucket(mix(state ^ salts[1 + row // 3]), row % 3)] += weight
    assert counters_after(sketch, pairs) == non_zero(table)


def test_repeats_whose_weights_would_wrap_are_not_joined():
    weights = np.array([2**62, 2**62, -(2**62), -5] * 600)
    _, joined = join_codes(np.zeros(len(weights), dtype=np.uint64), weights)
    assert sum(joined.tolist()) == sum(weights.tolist())
    assert len(joined) < len(weights)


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
