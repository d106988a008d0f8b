"""The counters of each kind. A rule yields ``(position, amount)`` for an update of weight 1."""

import json
import math
import re
from collections import Counter
from itertools import count, product
from types import SimpleNamespace

from tests.core.definitions import PRIME, mix, salt, signed
from tests.format.reader import designs
from tests.format.reader.frame import GAMMA, bucket, fingerprint
from tests.format.reader.items import code_bits


def state(kind, fields, updates):
    """The total, and the counters that are not zero, after updates of encoded items."""
    f, table = SimpleNamespace(**fields), Counter()
    for item, weight in updates:
        for at, amount in RULES[kind](f, item):
            table[at] += amount * weight
    if kind == "sum":
        return _carried(table)
    total, modulus = sum(weight for _, weight in updates), fields.get("modulus")
    integers = 0 if modulus else 256 if kind.endswith("distinct") else math.inf
    if kind in ("sparse", "table", "active-keys"):
        integers = f.rows * f.width + 32 * fields.get("buckets", 0)
    stored = {at: x if at < integers else signed(x % (modulus or PRIME)) for at, x in table.items()}
    return total % modulus if modulus else total, {at: x for at, x in stored.items() if x}


def _census(h, buckets):
    return next((i for i in range(31) if h >> i & 1), 31) * buckets + bucket(h, buckets)


def _third(h, r):
    return (h >> 21 * r) % 2**21


def _slot(h, r, width):
    return _third(h, r) * width >> 21


def _sign(h):
    return -1 if h % 2 else 1


def _limbs(key):
    key += b"\1"
    return [int.from_bytes(key[at : at + 7], "little") for at in range(0, len(key), 7)]


def _hashes(f, limbs):
    a, b = salt(f.seed, "sparse", 0), salt(f.seed, "sparse", 1)
    for limb in limbs:
        a, b = mix(a ^ limb), mix(b + limb)
    return a, b


def _sparse(f, key):
    cells, limbs = f.rows * f.width, _limbs(key)
    a, b = _hashes(f, limbs)
    yield cells + _census(a, 16), b
    for r in range(f.rows):
        c = r * f.width + bucket(mix(a + r * b), f.width)
        yield c, 1
        for plane, term in enumerate([b, *limbs], 1):
            yield plane * cells + 512 + c, term


def _active_keys(f, key):
    one_length = not re.search("str|bytes|decimal|None|ip(?!v)", f.key_type)
    limbs = [int.from_bytes(key, "big")] if one_length and len(key) <= 8 else _limbs(key)
    (a, b), m = _hashes(f, limbs), f.rows * f.width + 32 * f.buckets
    yield m, b
    cells = [r * f.width + bucket(mix(a + r * b), f.width) for r in range(f.rows)]
    for c in [*cells, f.rows * f.width + _census(mix(a - b), f.buckets)]:
        yield c, 1
        for plane, term in enumerate([b >> 64 - f.check_bits, *limbs], 1):
            yield plane * m + 1 + c, term


def _compact_distinct(f, key):
    guard, (at, g) = _distinct(f, key)
    t = g >> 52
    yield from (guard, (at, t + 1 if t < 2048 else t - 4096), (256 + 32 * f.buckets, g))


def _distinct(f, key):
    h = fingerprint(key, salt(f.seed, "distinct", 0))
    yield bucket(h, 256), 1
    yield 256 + _census(h, f.buckets), mix(h ^ salt(f.seed, "distinct", 1))


def _heavy_hitters(f, key):
    h = salt(f.seed, "heavy", 0)
    for i, byte in enumerate(key):
        h = mix(h + byte + GAMMA)
        if i == 0:
            yield f.key_rows * f.width + byte, 1
        for r in range(3 if i else 0):
            yield 256 + (f.key_rows + 3 * (i - 1) + r) * f.width + _slot(h, r, f.width), 1
    for r in range(f.key_rows):
        yield r * f.width + _slot(mix(h ^ salt(f.seed, "heavy", 1 + r // 3)), r % 3, f.width), 1


def _heavy_changes(f, key):
    def add(g, h, v):
        for r in range(3):
            yield (3 * g + r) * f.width + _slot(h, r, f.width), _sign(_third(h, r)) * v

    whole = fingerprint(key, salt(f.seed, "change", 0))
    for g in range(3):
        s = salt(f.seed, "change", 1 + g)
        yield from add(g, mix(whole ^ s), _sign(mix(whole + s)))
    for t in range(f.trees):
        s = salt(f.seed, "change", 4 + t)
        v, h = _sign(mix(whole + s)), mix(mix(whole + s) >> 64 - f.root_bits ^ s)
        yield from add(3 + 2 * t, h, v)
        yield from add(4 + 2 * t, mix(h), v)
        for i, byte in enumerate(key):
            h = mix(h + byte + GAMMA)
            yield from add(3 + (2 + i) * f.trees + t, h, v)


def _quantile(f, x):
    bits, width = code_bits(vars(f)), 1 << f.width_bits
    top = min(bits, 12)
    levels = (bits - top) // 4
    yield x >> 4 * levels, 1
    for level, r in product(range(levels), range(3)):
        h = _third(mix(x >> 4 * (levels - 1 - level) ^ salt(f.seed, "quantile", level)), r)
        yield (1 << top) + (3 * level + r) * width + (h >> 1) % width, _sign(h)


def _relative(f, x):
    def order(b):
        power = b - 797 if b > 527 else 256 - b
        return not (b > 527 and -2 <= power < 8), abs(power), b

    size, lone = 4 << f.precision - 1, [0, 527, 1054]
    band, bands = x // size, sorted(set(range(1055)) - set(lone), key=order)
    yield lone.index(band) if band in lone else 3 + size * bands.index(band) + x % size, 1


def _subset_sums(f, x):
    bits, width = code_bits(vars(f)), 1 << f.width_bits
    levels = bits - f.width_bits
    yield x >> levels, 1
    for level, m in product(range(levels), range(f.means)):
        h, row = 0, level * f.means + m
        for i in range(bits):
            if x >> levels - 1 - level >> i & 1:
                h ^= salt(f.seed, "subset-sums", row * bits + i)
        yield (1 + row) * width + h % width, _sign(h >> 63)


def _polynomials(f, x):
    q, n = f.alphabet, 1 << f.universe_bits
    found = [designs.digits_of(x, q, n)]
    t = len(found[0])
    h = next(h for h in count(1) if h**f.powers >= min(f.capacity, n))
    while len(found) < f.powers:
        orders = [(q - 1) // r for r in range(2, t + 1) if t % r == 0]
        a = next(a for a in count(1) if all(pow(a, order, q) != 1 for order in orders))
        power = [1]
        for _ in range(h):
            terms, power = product(enumerate(power), enumerate(found[-1])), [0] * t
            for (i, u), (j, v) in terms:
                power[(i + j) % t] += u * v * (a if i + j >= t else 1)
        found.append(power)
    return found


def _expander(f, x):
    q, bits = f.alphabet, f.universe_bits
    for y in range(f.layers):
        cell = 0
        if f.powers:
            for polynomial in _polynomials(f, x):
                cell = cell * q + sum(term * y**i for i, term in enumerate(polynomial)) % q
        else:
            first, second = (salt(f.seed, "expander", 2 * y + i) for i in range(2))
            cell = bucket(mix(mix(x ^ first) + second), q)
        c = (y * q ** max(f.powers, 1) + cell) * (1 + bits)
        yield c, 1
        yield from ((c + 1 + i, 1) for i in range(bits) if x >> i & 1)


def _sum(f, item):
    """The item is a position from body 1, or else what a number adds, before any carry."""
    return item.items() if isinstance(item, dict) else [(item, 1)]


def _carried(table):
    digits = {at: table[at] for at in range(5)}
    for first, end, base in (5, 145, 2**16), (145, 657, 10**4):
        number = sum(table[at] * base ** (at - first) for at in range(first, end))
        sign, rest = -1 if number < 0 else 1, abs(number)
        for at in range(first, end):
            rest, digit = divmod(rest, base) if at < end - 1 else (0, rest)
            digits[at] = sign * digit
    return sum(digits.values()), {at: x for at, x in digits.items() if x}


def _pools(f, x):
    return ((test, 1) for test in designs.block(json.loads(f.design), x)[1])


def _heavy_for_all(f, x):
    shared = {"n": 1 << f.universe_bits, "k": f.k, "seed": f.seed}
    parts = [
        {"construction": "prefix-tree", "width": f.tree_width},
        {"construction": "random-pools", "rows": f.sieve_rows, "width": f.sieve_width},
        {"construction": "kautz_singleton", "rows": f.code_rows, "width": f.code_width},
    ]
    stack = {"construction": "stack", "parts": [shared | part for part in parts[: 2 + f.estimates]]}
    return ((test, 1) for test in designs.block(shared | stack, x)[1])


RULES = {
    "sparse": _sparse,
    "table": _sparse,
    "active-keys": _active_keys,
    "distinct": _distinct,
    "compact-distinct": _compact_distinct,
    "heavy-hitters": _heavy_hitters,
    "heavy-changes": _heavy_changes,
    "quantile": _quantile,
    "relative": _relative,
    "subset-sums": _subset_sums,
    "expander": _expander,
    "sum": _sum,
    "pools": _pools,
    "heavy-for-all": _heavy_for_all,
}
