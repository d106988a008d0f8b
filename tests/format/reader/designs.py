"""Stored designs. A *block* is a number of tests, and those of them that an item is in."""

import functools
import math
from itertools import count, product

from tests.core.definitions import mix, salt
from tests.format.reader.frame import bucket


def block(design, x):
    name, n, k, width = design["construction"], design["n"], design["k"], design.get("width")
    b, seed = (n - 1).bit_length(), design.get("last", design).get("seed")

    def row(value, purpose, r):
        each = salt(seed, purpose, r)
        return width, [bucket(mix(mix(value ^ each) + each), width)]

    def hashed(value, purpose):
        return _joined(row(value, purpose, r) for r in range(design["rows"]))

    match name:
        case "bit_test" | "bch":
            m = max(b, 1)
            words = [x] if name == "bit_test" else [x, _times(_times(x, x, m), x, m)]
            return _joined((2, [word >> i & 1]) for word in words for i in range(m))
        case "kautz_singleton" | "porat_rothschild":
            digits, rows = digits_of(x, width, n), design["rows"]
            build = _lagrange if name == "kautz_singleton" else functools.partial(_greedy, k)
            columns = build(len(digits), rows, width)
            return _joined((width, [_dot(digits, column, width)]) for column in columns)
        case "explicit_tree":
            levels = list(enumerate(reversed(design["levels"])))[::-1]
            return _joined(block(level, x >> design["step"] * up) for up, level in levels)
        case "random-pools" | "noisy-pools":
            return hashed(x, "random-pools")
        case "prefix-tree":
            levels = max(math.ceil((b + 1 - k.bit_length()) / 4), 1)
            return _joined(row(x >> 4 * (levels - 1 - r // 3), name, r) for r in range(3 * levels))
        case "square-root":
            return _joined(
                hashed((x >> start) % (1 << bits), f"{name}/{start}/{bits}")
                for start, bits in _spans(0, b, k)
            )
        case "noisy-tree":
            bits = design["bits"]
            levels = next(i for i in count() if (n - 1) >> bits * (i + 1) < 2 * k)
            above = [hashed(x >> by, f"{name}/{by}") for by in range(levels * bits, 0, -bits)]
            return _joined([*above, block(design["last"], x)])
        case "noisy-groups":
            groups = _copies(hashed(x, name), block(design["inner"], x))
            return _joined([groups, block(design["last"], x)])
        case "coded-pools":
            q, rows = design["prime"], design["rows"]
            digits = digits_of(x, q, n)
            word = [
                _dot(digits, column, q) for column in _lagrange(len(digits), design["chunks"], q)
            ]
            return _joined(row(word[r // rows], name, r) for r in range(len(word) * rows))
        case "bitmasked":
            label, length = 1 + 2 * x, 1 + b
            if design["inner"]["construction"] not in ("kautz_singleton", "porat_rothschild"):
                label, length = label + (b - x.bit_count() << length), length + b.bit_length()
            ones = [i for i in range(length) if label >> i & 1]
            return _copies(block(design["inner"], x), (length, ones))
        case "stack" | "sifted-tree":
            return _joined(block(part, x) for part in design["parts"])
        case "repeat":
            return _joined([block(design["inner"], x)] * design["copies"])
    raise ValueError(name)


def digits_of(x, base, n):
    length = next(d for d in count(1) if base**d >= n)
    return [x // base**i % base for i in range(length)]


def _joined(blocks):
    size, tests = 0, []
    for more, own in blocks:
        tests += [size + test for test in own]
        size += more
    return size, tests


def _copies(outer, inner):
    return outer[0] * inner[0], [t * inner[0] + u for t in outer[1] for u in inner[1]]


def _spans(start, bits, k):
    yield start, bits
    if 1 << bits > 4 * k * k:
        yield from _spans(start + bits // 2, bits - bits // 2, k)
        yield from _spans(start, bits // 2, k)


def _remainder(a, b):
    while a.bit_length() >= b.bit_length():
        a ^= b << a.bit_length() - b.bit_length()
    return a


def _times(a, b, m):
    factors = range(2, 2 << m // 2)
    modulus = next(p for p in count((1 << m) + 1, 2) if all(_remainder(p, f) for f in factors))
    whole = functools.reduce(int.__xor__, ((b >> i & 1) * a << i for i in range(m)))
    return _remainder(whole, modulus)


def _dot(left, right, q):
    return sum(a * b for a, b in zip(left, right, strict=False)) % q


def _lagrange(d, rows, q):
    return [
        [math.prod((r - j) * pow(i - j, -1, q) for j in range(d) if j != i) for i in range(d)]
        for r in range(rows)
    ]


@functools.cache
def _greedy(k, d, rows, q):
    columns = [[int(i == c) for i in range(d)] for c in range(d)]
    for c in range(d, rows):
        column, left = [], rows - c - 1
        for i in range(d):
            cost = [0] * q
            for lower in product(range(q), repeat=i):
                j = (rows - 1) // k - sum(not _dot([*lower, 1], each, q) for each in columns)
                if 0 <= j <= left:
                    ways = math.comb(left, j) * (q - 1) ** (left - j)
                    cost[_dot(lower, column, q)] += 2**35 * ways // q**left
            column.append(-cost.index(min(cost)) % q)
        columns.append(column)
    return columns
