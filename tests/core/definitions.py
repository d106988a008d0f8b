"""The hashing and the packed code in plain Python, for kernels to be checked against."""

from collections import Counter
from functools import cache
from itertools import groupby

import mmh3

WORD = 2**64
PRIME = 2**64 - 59


def salt(seed, purpose, index):
    digest = mmh3.hash_bytes(f"{purpose}/{seed}/{index}".encode())
    return int.from_bytes(digest[:8], "little")


def mix(x):
    x %= WORD
    x = (x ^ x >> 30) * 0xBF58476D1CE4E5B9 % WORD
    x = (x ^ x >> 27) * 0x94D049BB133111EB % WORD
    return x ^ x >> 31


def signed(x):
    return (x + WORD // 2) % WORD - WORD // 2


def _zigzag(x):
    return 2 * x if x >= 0 else -2 * x - 1


def _bits(number, count):
    return "".join(str(number >> i & 1) for i in range(count))


def _number(number, order=0):
    extra = max(number.bit_length() - order, 0)
    return "0" * extra + "1" + _bits(number, order + max(extra - 1, 0))


@cache
def _cost(bit_length, order):
    return len(_number(2**bit_length - 1, order))


def _best_order(lengths):
    return min(range(64), key=lambda k: sum(n * _cost(x, k) for x, n in lengths.items()))


def pack(table):
    code, gap, first = "", 0, True
    for filled, run in groupby(table, bool):
        length = len(list(run))
        if filled:
            code += _number(gap if first else gap - 1) + _number(length - 1)
            first = False
        else:
            gap = length
    values = [x for x in table if x]
    for start in range(0, len(values), 128):
        group = values[start : start + 128]
        centre = sorted(group)[(len(group) - 1) // 2]
        numbers = [_zigzag(signed(x - centre)) for x in group]
        order = _best_order(Counter(x.bit_length() for x in numbers))
        code += _number(_zigzag(centre)) + _bits(order, 6)
        code += "".join(_number(x, order) for x in numbers)
    return len(values), bytes(int(code[i : i + 8][::-1], 2) for i in range(0, len(code), 8))
