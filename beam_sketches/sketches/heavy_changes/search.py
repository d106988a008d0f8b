"""Decode HeavyChangeSketch: find keys in a tree, subtract them, and search what is left.

One search is a weak system in the sense of Cheraghchi and Nakos: it finds most large changes.
With those gone the rest stand out, so the search is repeated until it finds no more.
"""

import math
from collections.abc import Iterator

import numpy as np

from beam_sketches.core import prefix_tree
from beam_sketches.core.counters import extended
from beam_sketches.core.hashing import mix
from beam_sketches.core.jit import Floats, Ints, Words, frozen, kernel, u64
from beam_sketches.core.key_batch import Keys, fingerprints
from beam_sketches.sketches.heavy_changes.scheme import (
    KEY_GROUPS,
    ChangeScheme,
    reading,
    root_of,
    root_state,
    sign_of,
)
from beam_sketches.sketches.heavy_hitters.scheme import SYMBOLS, extend

_ROUNDS = 12
_SPARE_ROOTS = 0.2  # this, divided by epsilon, is how many roots are tried beyond 2k
_PATHS = 8  # the most paths that are followed under one root
_BEHIND = 5.0  # a path whose score is so far below the best of its root's is dropped
# A key is kept if its estimate exceeds this many standard deviations of one counter. An estimate
# comes from nine counters, so that is over four standard deviations of the estimate.
_SIGNIFICANT = 1.7
_ROOTS_AT_ONCE = 1 << 18


class ChangeSearch:
    """Holds the keys found, as bytes, with their estimates, and the counters without them."""

    def __init__(self, scheme: ChangeScheme, table: Ints) -> None:
        self._scheme, self._depth = scheme, scheme.reach(table)
        self._table = extended(table, scheme.counters_for(self._depth)).copy()
        self._groups = scheme.groups(self._table)
        self.found: dict[bytes, int] = {}
        self._noise = 0.0
        for _ in range(_ROUNDS):
            if not sum(self._take(self._candidates(tree)) for tree in range(scheme.trees)):
                break

    def largest(self) -> list[tuple[bytes, int]]:
        changes = (item for item in self.found.items() if item[1])
        return sorted(changes, key=lambda item: (-abs(item[1]), item[0]))[: self._scheme.k]

    def estimate(self, key: bytes) -> int:
        return self.found.get(key, 0) + int(self._estimates(Keys.of_strings([key]))[0])

    def norm(self) -> float:
        """The l2 norm: of the keys found, with Alon, Matias and Szegedy's estimate of the rest."""
        rest = np.median(self._squares().sum(axis=1))
        return math.sqrt(sum(weight**2 for weight in self.found.values()) + rest)

    def _squares(self) -> Floats:
        rows = self._groups[:KEY_GROUPS].reshape(-1, self._scheme.width)
        return np.square(rows, dtype=np.float64)

    def _deviation(self) -> float:
        """The deviation of a counter, leaving out the few that hold a large change."""
        return math.sqrt(np.sort(self._squares(), axis=1)[:, : -self._scheme.k].mean())

    def _estimates(self, keys: Keys) -> Ints:
        """The mean of the middle five of each key's readings, held near their median.

        The median alone jumps by a whole change when the other changes are of one size. With no
        noise it is the answer, so few changes are read exactly.
        """
        readings = np.empty((len(keys), 3 * KEY_GROUPS), dtype=np.int64)
        salts = self._scheme.salts
        _read_keys(self._groups, fingerprints(keys, salts[0]), salts[1:], readings)
        middle = np.sort(readings, axis=1)[:, 2:-2]
        medians: Ints = middle[:, middle.shape[1] // 2]
        gaps, reach = middle.astype(np.float64) - medians[:, None], 2 * self._noise
        steps: Ints = gaps.clip(-reach, reach).mean(axis=1).round().astype(np.int64)
        return medians + steps

    def _take(self, candidates: Iterator[bytes]) -> int:
        """Subtract the new candidates that the rows of whole keys confirm, and return how many."""
        codec = self._scheme.codec
        new = [x for x in dict.fromkeys(candidates) if x not in self.found]
        new = [key for key in new if codec.is_key(key)]
        self._noise = self._deviation()
        sizes = np.abs(self._estimates(Keys.of_strings(new)).astype(np.float64))
        new = [new[i] for i in np.flatnonzero(sizes > _SIGNIFICANT * self._noise)]
        self.found.update(dict.fromkeys(new, 0))
        keys = Keys.of_strings(list(self.found))
        for _ in range(3 if new else 0):  # keys that share a counter correct each other
            errors = self._estimates(keys)
            self._scheme.add(self._table, keys, frozen(-errors))
            for key, error in zip(self.found, errors.tolist(), strict=True):
                self.found[key] += error
        return len(new)

    def _roots(self, tree: int) -> tuple[Words, Floats]:
        """The roots that look heaviest, and their weights."""
        scheme, largest = self._scheme, self.largest()
        least = abs(largest[-1][1]) / 2 if len(largest) == scheme.k else 0
        # The smaller epsilon is, the more other changes can look as heavy as one that counts.
        most = 2 * scheme.k + max(16, int(min(_SPARE_ROOTS / scheme.epsilon, scheme.width)))
        groups, most = self._groups[scheme.root_group(tree) :], min(most, scheme.width)
        roots, weights = np.empty(0, dtype=np.int64), np.empty(0)
        block = np.empty(min(_ROOTS_AT_ONCE, 1 << scheme.root_bits))
        for start in range(0, 1 << scheme.root_bits, len(block)):
            _read_roots(groups[0], groups[1], start, scheme.tree_salt(tree), block)
            sizes = np.abs(block)
            floor = np.partition(sizes, -most)[-most] if most < len(sizes) else 0
            [heavy] = np.nonzero((sizes >= floor) & (sizes > least))
            roots, weights = np.append(roots, heavy + start), np.append(weights, block[heavy])
            kept = np.argsort(-np.abs(weights), kind="stable")[:most]
            roots, weights = roots[kept], weights[kept]
        return roots.astype(np.uint64), weights

    def _candidates(self, tree: int) -> Iterator[bytes]:
        """The paths whose bytes hash to the root that they are under.

        Nothing marks the end of a key, so each length of each path is put to this test.
        """
        scheme, salt = self._scheme, self._scheme.tree_salt(tree)
        roots, weights = self._roots(tree)
        owners, scores = np.arange(len(roots)), np.zeros(len(roots))

        def grow(length: int, states: Words) -> tuple[Words, Ints, Ints]:
            nonlocal owners, scores
            if not length:
                return _root_states(roots, salt), np.zeros_like(owners), owners
            best = np.full((len(roots), _PATHS), -np.inf)
            paths = np.zeros((3, *best.shape), dtype=np.int64)
            group = self._groups[scheme.byte_group(tree, length - 1)]
            _grow(group, frozen(states), owners, scores, weights, best, paths)
            kept = best > np.maximum(best.max(axis=1, keepdims=True) - _BEHIND, -_BEHIND)
            owners, scores = np.nonzero(kept)[0].copy(), best[kept]
            children, parents, symbols = paths[:, kept]
            return children.view(np.uint64), parents, symbols

        for length, frontier in enumerate(prefix_tree.walk(0, 1 + self._depth, grow), -1):
            if length >= scheme.codec.shortest:
                spelled = frontier.spell(np.arange(len(owners)))[:, 1:].astype(np.uint8)
                keys = Keys.of_lengths(spelled.ravel(), np.full(len(owners), length))
                own = _roots_of(fingerprints(keys, scheme.salts[0]), salt, scheme.root_bits)
                yield from map(bytes, spelled[(own == roots[owners]) & (scores >= 0)])


@kernel
def _root_states(roots: Words, salt: int) -> Words:
    states = np.empty_like(roots)
    for i in range(len(roots)):
        states[i] = root_state(roots[i], salt)
    return states


@kernel
def _roots_of(hashes: Words, salt: int, root_bits: int) -> Words:
    roots = np.empty(len(hashes), dtype=np.uint64)
    for i in range(len(hashes)):
        roots[i] = root_of(hashes[i], salt, root_bits)
    return roots


@kernel
def _read_keys(groups: Ints, hashes: Words, salts: Words, readings: Ints) -> None:
    for i in range(len(hashes)):
        for group in range(KEY_GROUPS):
            hashed, sign = mix(hashes[i] ^ salts[group]), sign_of(hashes[i], salts[group])
            for row in range(3):
                readings[i, 3 * group + row] = sign * reading(groups[group], row, hashed)


@kernel
def _read_roots(first: Ints, second: Ints, start: int, salt: int, weights: Floats) -> None:
    """Of each root's six readings, the mean of the middle two if they have one sign, or zero."""
    for i in range(len(weights)):
        state = root_state(start + i, salt)
        other = mix(state)
        a, b, c = reading(first, 0, state), reading(first, 1, state), reading(first, 2, state)
        d, e, f = reading(second, 0, other), reading(second, 1, other), reading(second, 2, other)
        a, b, c = min(a, b, c), max(min(a, b), min(max(a, b), c)), max(a, b, c)
        d, e, f = min(d, e, f), max(min(d, e), min(max(d, e), f)), max(d, e, f)
        third, fourth = max(min(a, f), min(b, e), min(c, d)), min(max(a, f), max(b, e), max(c, d))
        weights[i] = (third > 0 or fourth < 0) * (0.5 * third + 0.5 * fourth)


@kernel
def _grow(
    group: Ints,
    states: Words,
    owners: Ints,
    scores: Floats,
    weights: Floats,
    best: Floats,
    paths: Ints,
) -> None:
    """Keep the best children under each root.

    A row scores up to 1 for reading the root's weight, and down to -1 for reading zero. A row that
    is far from both has met another large change, and scores nothing.
    """
    for parent in range(len(states)):
        owner = owners[parent]
        kept, unit = best[owner], 1.0 / weights[owner]
        worst = kept.argmin()
        for symbol in range(SYMBOLS):
            child, score = extend(states[parent], u64(symbol)), scores[parent]
            for row in range(3):
                share = reading(group, row, child) * unit
                score += min(share * share, 1.0) - min((share - 1.0) ** 2, 1.0)
            if score > kept[worst]:
                kept[worst], paths[0, owner, worst] = score, child
                paths[1, owner, worst], paths[2, owner, worst] = parent, symbol
                worst = kept.argmin()
