"""Stored one-bit sums, their matrix and their signs."""

import json
import math
from collections import Counter
from fractions import Fraction
from itertools import product
from statistics import NormalDist
from types import SimpleNamespace

import msgpack

from tests.core.definitions import PRIME, mix, salt
from tests.format.reader import designs
from tests.format.reader.frame import GAMMA, bucket, decode, murmur

MAGIC = b"beam-sketches one-bit sums 1\n"
UPPER = [
    2 * math.floor(4096 * NormalDist().inv_cdf((i + 0.5) / 4096)) + 1 for i in range(2048, 4096)
]
QUANTILES = [-x for x in reversed(UPPER)] + UPPER


def read(data):
    """The sensor's fields, and ``{position: sum}`` for the sums that are not zero."""
    assert (data[: len(MAGIC)], data[-8:]) == (MAGIC, murmur(data[:-8]))
    fields, place, _, count, code = msgpack.unpackb(data[len(MAGIC) : -8])
    f, sums = SimpleNamespace(**fields), Counter()
    size = _finding(f) + f.gaussian_rows
    for at, digit in decode(count, code).items():
        sums[at % size] += digit * Fraction(2) ** (24 * (place + at // size))
    return f, dict(sums)


def measured(f, entries):
    sums = Counter()
    for x, value in entries:
        for at, entry in _column(f, x):
            sums[at] += entry * Fraction(value)
    return {at: total for at, total in sums.items() if total}


def signs(f, sums):
    finding = _finding(f)
    bits = [sums.get(at, 0) >= 0 for at in range(finding + f.gaussian_rows)]
    if f.guarantee != "noisy":
        bits[finding:finding] = [sums.get(at, 0) <= 0 for at in range(finding)]
    lines = (bits[at : at + 8] for at in range(0, len(bits), 8))
    return bytes(sum(bit << 7 - i for i, bit in enumerate(line)) for line in lines)


def _finding(f):
    if f.guarantee == "noisy":
        return (f.levels + 1) * f.rounds * 8 * f.width
    return designs.block(json.loads(f.design), 0)[0] * (1 if f.guarantee == "for-each" else f.k)


def _column(f, x):
    def normal(s, j):
        return QUANTILES[mix(mix(x ^ s) + j * GAMMA) % 4096]

    finding, weighing = _finding(f), salt(f.seed, "one-bit-values", 0)
    yield from ((finding + j, normal(weighing, j)) for j in range(f.gaussian_rows))
    if f.guarantee == "noisy":
        for t, r in product(range((f.levels + 1) * f.rounds), range(8)):
            prefix = x >> 6 * max(f.levels - 1 - t // f.rounds, 0)
            h = mix(mix(prefix) ^ salt(f.seed, "one-bit-tree", 9 * t + r))
            g = normal(salt(f.seed, "one-bit-tree", 9 * t + 8), 0)
            yield (8 * t + r) * f.width + bucket(h, f.width), g if h % 2 else -g
        return
    for t in designs.block(json.loads(f.design), x)[1]:
        if f.guarantee == "for-each":
            yield t, mix(x ^ salt(f.seed, "one-bit-pools", 0))
        else:
            yield from ((t * f.k + j, pow(x, j, PRIME)) for j in range(f.k))
