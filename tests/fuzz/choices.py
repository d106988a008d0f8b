"""Turns the fuzzer's bytes into values near valid ones, which get past the first checks."""

import json
import math

import numpy as np

_EDGES = [0, 1, 2, 3, 7, 8, 63, 64, 65, 255, 256, 4096, 2**16, 2**20, 2**24, 2**26, 2**29]
_EDGES += [2**31, 2**32, 2**53, 2**62, 2**63 - 1, 2**63, 2**64 - 1, -1, -2, -(2**62), -(2**63)]
_FRACTIONS = [5e-324, 1e-300, 1e-12, 1e-5, 1e-4, 0.01, 0.5, 1 - 2**-53, 1.0, math.inf, math.nan]
_NAMES = ["int", "int8", "uint8", "uint64", "float", "float16", "float32", "datetime", "str"]
_NAMES += ["bytes", "uuid", "(str,int8)", "(bytes,bytes)", "(uuid)", "for-all", "for-each"]
_NAMES += ["explicit", "", "null", "[]", '["id","name"]', '["\\ud800"]', "[" * 5000]
_OTHERS = [None, True, False, 0.0, 1.0, [], [0], {}, b"", "x"]


class Choices:
    """Each choice uses up bytes. Once they run out, every choice is the first."""

    def __init__(self, data):
        self._data, self._at = data, 0

    def take(self, count):
        self._at += count
        return self._data[self._at - count : self._at]

    def below(self, limit):
        return int.from_bytes(self.take(-(-(limit - 1).bit_length() // 8)), "little") % limit

    def one_of(self, options):
        return options[self.below(len(options))]

    def word(self):
        """A signed 64-bit integer."""
        if self.below(2):
            return (self.one_of(_EDGES) + 2**63) % 2**64 - 2**63
        return (self.below(2**64) - 2**63) >> self.below(64)

    def near(self, value):
        """Usually a value of the same type, and now and then anything."""
        if self.below(8) == 7:
            return self.one_of(self.one_of([_OTHERS, _EDGES, _FRACTIONS, _NAMES]))
        if isinstance(value, float):
            return self.one_of(_FRACTIONS)
        if isinstance(value, str):
            return self.one_of(_NAMES)
        value = value if isinstance(value, int) else 0
        nearby = [value + 1, value - 1, value // 2, value * 2, self.below(70), self.one_of(_EDGES)]
        return max(min(self.one_of(nearby), 2**64 - 1), -(2**63))  # what msgpack can hold

    def altered(self, tree):
        """A copy of nested dicts and lists, with one leaf changed or one part repeated."""
        if isinstance(tree, dict) and tree:
            name = self.one_of(sorted(tree))
            return tree | {name: self.altered(tree[name])}
        if isinstance(tree, list) and tree:
            at = self.below(len(tree))
            new = self.one_of([[self.altered(tree[at])]] * 5 + [[], [tree[at]] * 2])
            return tree[:at] + new + tree[at + 1 :]
        if isinstance(tree, str) and tree.startswith("{"):
            design = self.altered(json.loads(tree))
            return json.dumps(design, default=repr, sort_keys=True, separators=(",", ":"))
        return self.near(tree)

    def damaged(self, data):
        data = bytearray(data)
        for _ in range(1 + self.below(3)):
            at = self.below(len(data) + 1)
            data[at : at + self.one_of([1, 1, 0, 8])] = self.take(self.one_of([1, 1, 0, 8]))
        return bytes(data)

    def counters(self, table):
        """The table after a few changes, to single counters or to long stretches of them."""
        table = table.copy()
        for _ in range(self.below(4)):
            start = self.one_of([0, self.below(len(table))])
            part = table[start : start + self.one_of([1, 64, len(table)])]
            rng = np.random.default_rng(self.below(256))
            chosen = rng.random(len(part)) < self.one_of([1, 0.5, 0.16, 0.01])
            match self.below(4):
                case 0:
                    part[chosen] = self.word()
                case 1:
                    part[chosen] = rng.integers(0, 2 ** self.below(64), chosen.sum())
                case 2:
                    part[chosen] += rng.integers(-2, 3, chosen.sum())
                case 3:
                    part *= self.word()
        return table
