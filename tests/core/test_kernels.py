"""Hashing, field arithmetic and packing, against their definitions."""

import random
from itertools import product

import numba
import numpy as np
import pytest

from beam_sketches.core import field, hashing, jit
from beam_sketches.core.wire import packing
from tests.core import definitions
from tests.core.definitions import PRIME, WORD

_rng = random.Random(0)
RESIDUES = [0, 1, 2, 58, 59, 60, 2**32, 2**63 - 1, 2**63, PRIME - 59, PRIME - 2, PRIME - 1]
RESIDUES += [_rng.randrange(PRIME) >> _rng.choice([0, 0, 20, 50]) for _ in range(100)]
WORDS = [*RESIDUES, PRIME, WORD - 1]
EXTREMES = [-(2**63), 2**63 - 1, -1, 1]


def compiled(helper, *types):
    return numba.njit(numba.uint64(*types))(helper)


def test_mix_is_the_end_of_splitmix64():
    mix = compiled(hashing.mix, numba.uint64)
    assert mix(0x9E3779B97F4A7C15) == 0xE220A8397B1DCDAF  # the generator's first output from 0
    assert [mix(x) for x in WORDS] == [definitions.mix(x) for x in WORDS]


def test_bucket_scales_the_top_half():
    bucket = compiled(hashing.bucket, numba.uint64, numba.int64)
    for x, width in product(WORDS, [1, 7, 2**29]):
        assert bucket(x, width) == (x >> 32) * width // 2**32


@pytest.mark.parametrize("seed", [0, 7, WORD - 1])
def test_salts(seed):
    assert hashing.salts(seed, "x", 3).tolist() == [
        definitions.salt(seed, "x", i) for i in range(3)
    ]


@pytest.mark.parametrize(
    ("helper", "exact"),
    [(field.add, int.__add__), (field.subtract, int.__sub__), (field.multiply, int.__mul__)],
)
def test_field_operations(helper, exact):
    operation = compiled(helper, numba.uint64, numba.uint64)
    for a, b in product(RESIDUES, repeat=2):
        assert operation(a, b) == exact(a, b) % PRIME


def test_every_weight_maps_into_the_field_and_divides_out():
    from_signed = compiled(field.from_signed, numba.int64)
    inverse = compiled(field.inverse, numba.int64)
    for weight in filter(None, map(definitions.signed, WORDS)):
        assert from_signed(weight) == weight % PRIME
        assert inverse(weight) == pow(weight, -1, PRIME)


def test_reduce():
    reduce = compiled(field.reduce, numba.uint64)
    assert [reduce(x) for x in WORDS] == [x % PRIME for x in WORDS]


def test_load_word_reads_zeros_past_the_end():
    load = compiled(jit.load_word, numba.uint8[::1], numba.int64)
    data = np.arange(200, 240, dtype=np.uint8)[:20]
    for at in range(25):
        assert load(data, at) == int.from_bytes(data[at : at + 8].tobytes(), "little")


def tables():
    rng = random.Random(1)
    yield from ([], [0] * 9, EXTREMES, *([x] for x in EXTREMES), [1, 1, -(2**63) + 1])
    yield [*[1] * 200, -(2**63) + 1]
    yield [x for extreme in EXTREMES * 40 for x in (extreme, 0)]
    for size, density, bits in product([1, 129, 300], [0.05, 0.6, 1], [2, 20, 64]):
        values = (rng.getrandbits(bits) - 2 ** (bits - 1) for _ in range(size))
        yield [x * (rng.random() < density) for x in values]


def test_packing_follows_its_definition_and_round_trips():
    for table in tables():
        count, data = packing.pack(jit.frozen(np.array(table, dtype=np.int64)))
        assert (count, data) == definitions.pack(table)
        positions, values = packing.unpack(count, data, len(table))
        assert positions.tolist() == [i for i, x in enumerate(table) if x]
        assert values.tolist() == [x for x in table if x]


def test_unpacking_refuses_a_cut_a_tail_or_a_smaller_table():
    count, data = definitions.pack([0, 5, -9, 0, 0, 2**40])
    attempts = [(count, data[:end], 6) for end in range(len(data))]
    for attempt in [*attempts, (count, data + b"\0", 6), (count, data, 5), (-1, data, 6)]:
        with pytest.raises(ValueError, match="counters"):
            packing.unpack(*attempt)


def test_unpacking_noise_stays_inside_the_table():
    rng, accepted = random.Random(2), 0
    for _ in range(20_000):
        try:
            positions, values = packing.unpack(
                rng.randint(1, 4), rng.randbytes(rng.randrange(9)), 6
            )
        except ValueError:
            continue
        accepted += 1
        assert positions.tolist() == sorted(set(positions.tolist()) & set(range(6)))
        assert values.all()
    assert accepted
