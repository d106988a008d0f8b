"""The counters of HeavyChangeSketch: a count sketch of whole keys, and trees of signed prefixes.

In a plain prefix tree, opposite changes under one prefix cancel. So a key's path here starts with
its *root*, some bits of a hash of the whole key, and only then spells its bytes: keys that look
alike part at once. Each key's weight is also given a random sign, so that many small changes in one
direction add up as noise does. The signs stand for the paper's Gaussians, and keep counters whole.
"""

import dataclasses
import math
from functools import cached_property

import numpy as np

from beam_sketches.core import parameters
from beam_sketches.core.conversion import HashedRows, TableLayout, table_layout
from beam_sketches.core.errors import InvalidParameterError
from beam_sketches.core.hashing import mix, salts
from beam_sketches.core.jit import Bytes, Ints, Words, helper, i64, kernel, load_word, u64
from beam_sketches.core.key_batch import Keys, fingerprints
from beam_sketches.core.repeats import consolidate_keys
from beam_sketches.core.scheme import GrowingScheme
from beam_sketches.sketches.heavy_hitters.scheme import bucket_in, extend
from beam_sketches.sketches.quantile.scheme import signed_in

KEY_GROUPS, ROOT_GROUPS = 3, 2  # a group is the three rows that one hash serves
MAX_K = 30_000
_MAX_WIDTH = 1 << 20
_ROOT_BITS = range(16, 25)
_QUICK_ROOT_BITS = 20
_MAX_TREES = 4
_BLOCK = 4096


@dataclasses.dataclass(frozen=True, kw_only=True)
class ChangeScheme(GrowingScheme):
    """The table is in groups of three rows.

    First come the groups of whole keys, then those of each tree's roots, and then for each byte of
    a key one group for each tree.
    """

    k: int
    epsilon: float
    failure_probability: float
    width: int
    root_bits: int
    trees: int

    shape_fields = ("width", "root_bits", "trees")

    def validate(self) -> None:
        parameters.integer("k", self.k, 1, MAX_K)
        parameters.fraction("epsilon", self.epsilon)
        parameters.failure_probability(self.failure_probability)
        parameters.integer("width", self.width, 32 * self.k, _MAX_WIDTH)
        parameters.integer("root_bits", self.root_bits, _ROOT_BITS[0], _ROOT_BITS[-1])
        parameters.integer("trees", self.trees, 1, _MAX_TREES)

    @cached_property
    def salts(self) -> Words:
        """For the fingerprint, for the groups of whole keys, and for each tree."""
        return salts(self.seed, "change", 1 + KEY_GROUPS + self.trees)

    def tree_salt(self, tree: int) -> int:
        return u64(self.salts[1 + KEY_GROUPS + tree])

    def groups(self, table: Ints) -> Ints:
        return table.reshape(-1, 3 * self.width)

    def root_group(self, tree: int) -> int:
        return KEY_GROUPS + ROOT_GROUPS * tree

    def byte_group(self, tree: int, position: int) -> int:
        return self.root_group(self.trees) + self.trees * position + tree

    def counters_for(self, key_bytes: int) -> int:
        return 3 * self.width * self.byte_group(0, key_bytes)

    def add(self, table: Ints, batch: Keys, weights: Ints) -> None:
        batch, weights = consolidate_keys(batch, weights)
        groups, hashes = (
            self.groups(table[: self.extent(batch)]),
            fingerprints(batch, self.salts[0]),
        )
        scratch = np.empty((5, min(len(batch), _BLOCK)), dtype=np.int64)
        _add_whole(groups, hashes, weights, self.salts[1 : 1 + KEY_GROUPS], scratch)
        for tree in range(self.trees):
            place = self.root_group(tree), self.byte_group(tree, 0), self.trees
            keys = batch.data, batch.starts, batch.ends, hashes
            _add_paths(groups, place, *keys, weights, self.tree_salt(tree), self.root_bits, scratch)


def shape_for(k: int, epsilon: float, failure_probability: float) -> tuple[int, int, int]:
    """The ``(width, root_bits, trees)``.

    In rows of 8k/epsilon, a change that the guarantee cannot spare stands 2.8 deviations above the
    noise, which is measured to be enough. A lower failure probability widens them in step with its
    logarithm. Roots and trees are enough that no two of k keys cancel in every tree.
    """
    widening = max(math.log(failure_probability) / math.log(1e-3), 1)
    if not (width := max(8 * k / epsilon, 32 * k, 256) * widening) <= _MAX_WIDTH:
        raise InvalidParameterError(
            f"k={k:,} with epsilon={epsilon!r} needs too large a sketch; lower k or raise epsilon"
        )
    least = min(max(math.ceil(math.log2(16 * width)), _ROOT_BITS[0]), _ROOT_BITS[-1])
    needed = math.log2(k * k / failure_probability)  # half the pairs, in half the probability
    trees = math.ceil(needed / (max(least, _QUICK_ROOT_BITS) + 1))
    return math.ceil(width), max(least, math.ceil(needed / trees) - 1), trees


@helper
def root_of(hashed: int, salt: int, root_bits: int) -> int:
    return mix(hashed + salt) >> u64(64 - root_bits)


@helper
def sign_of(hashed: int, salt: int) -> int:
    """The sign of a key's weight in one tree."""
    return 1 - 2 * i64(mix(hashed + salt) & u64(1))


@helper
def root_state(root: int, salt: int) -> int:
    """The hash of a path so far. It also places the first group of roots, and mixed, the second."""
    return mix(u64(root) ^ salt)


@helper
def reading(group: Ints, row: int, hashed: int) -> int:
    """What one row says of the weight under a hash."""
    width = len(group) // 3
    return signed_in(row, hashed, group[u64(row * width) + bucket_in(row, hashed, width)])


@kernel
def _scatter(group: Ints, hashes: Ints, amounts: Ints, count: int) -> None:
    width = len(group) // 3
    second, third = group[width:], group[2 * width :]
    for i in range(count):
        hashed, amount = u64(hashes[i]), amounts[i]
        group[bucket_in(0, hashed, width)] += signed_in(0, hashed, amount)
        second[bucket_in(1, hashed, width)] += signed_in(1, hashed, amount)
        third[bucket_in(2, hashed, width)] += signed_in(2, hashed, amount)


@kernel
def _add_whole(groups: Ints, hashes: Words, weights: Ints, salts: Words, scratch: Ints) -> None:
    states, amounts = scratch[0], scratch[1]
    for start in range(0, len(hashes), _BLOCK):
        block, given = hashes[start : start + _BLOCK], weights[start : start + _BLOCK]
        for group in range(len(salts)):
            for i in range(len(block)):
                states[i] = mix(block[i] ^ salts[group])
                amounts[i] = sign_of(block[i], salts[group]) * given[i]
            _scatter(groups[group], states, amounts, len(block))


@kernel
def _add_paths(
    groups: Ints,
    place: tuple[int, int, int],
    data: Bytes,
    starts: Ints,
    ends: Ints,
    hashes: Words,
    weights: Ints,
    salt: int,
    root_bits: int,
    scratch: Ints,
) -> None:
    """``place`` is the tree's first group of roots, its first of bytes, and the step between."""
    states, amounts, words, cursors, left = (
        scratch[0],
        scratch[1],
        scratch[2],
        scratch[3],
        scratch[4],
    )
    for start in range(0, len(hashes), _BLOCK):
        block, given = hashes[start : start + _BLOCK], weights[start : start + _BLOCK]
        begins, stops = starts[start : start + _BLOCK], ends[start : start + _BLOCK]
        live = len(block)
        for i in range(live):
            states[i] = root_state(root_of(block[i], salt, root_bits), salt)
            amounts[i], words[i] = sign_of(block[i], salt) * given[i], mix(u64(states[i]))
            cursors[i], left[i] = begins[i], stops[i] - begins[i]
        _scatter(groups[place[0]], states, amounts, live)
        _scatter(groups[place[0] + 1], words, amounts, live)
        length = shortest = 0
        while True:
            if length == shortest:  # drop the keys that end here
                kept, shortest = u64(0), 1 << 62
                for i in range(live):
                    states[kept], amounts[kept], words[kept] = states[i], amounts[i], words[i]
                    cursors[kept], left[kept] = cursors[i], left[i]
                    shortest = min(shortest, left[i] if left[i] > length else shortest)
                    kept += u64(left[i] > length)
                live = i64(kept)
            if not live:
                break
            shift = 8 * (length % 8)
            if not shift:
                for i in range(live):
                    words[i] = load_word(data, cursors[i] + length)
            for i in range(live):
                states[i] = extend(u64(states[i]), (words[i] >> shift) & 0xFF)
            _scatter(groups[place[1] + length * place[2]], states, amounts, live)
            length += 1


@table_layout.register
def _layout(scheme: ChangeScheme, key_bytes: int) -> TableLayout:
    width, trees = scheme.width, range(scheme.trees)
    roots = [HashedRows(f"tree {tree}", 3 * ROOT_GROUPS, width) for tree in trees]
    paths = [
        HashedRows(f"byte {i} of tree {tree}", 3, width) for i in range(key_bytes) for tree in trees
    ]
    return TableLayout(
        [HashedRows("whole keys", 3 * KEY_GROUPS, width), *roots, *paths], ("root_bits",)
    )
