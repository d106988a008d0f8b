"""Decode HeavyHitterSketch: walk the prefix tree, and bound the weight of what it finds.

The *cut* is the weight from which a key counts as heavy. The *frontier* is the prefixes of one
length that reach it. A *ghost* is a prefix that only looks heavy, because each of its buckets also
holds a heavy one.
"""

from collections.abc import Iterator
from contextlib import suppress
from itertools import islice
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from beam_sketches.core import prefix_tree
from beam_sketches.core.counters import Counters
from beam_sketches.core.errors import CapacityExceededError
from beam_sketches.core.jit import Bytes, Ints, Words, frozen, i64, kernel, u64
from beam_sketches.sketches.heavy_hitters.levels import Levels
from beam_sketches.sketches.heavy_hitters.scheme import (
    PREFIX_ROWS,
    SYMBOLS,
    HeavyScheme,
    bucket_in,
    extend,
    frontier_limit,
    key_hash,
)

_PEELING_ROUNDS = 24

_Flags = NDArray[np.bool_]


class WeightedPrefix(NamedTuple):
    """A prefix or a whole key, as bytes, with the estimate and the bounds of its weight."""

    data: bytes
    estimate: int
    lower: int
    upper: int


class _CountMinRows:
    """Count-min rows, with what their spread says of the noise in a bucket.

    A key's bucket is drawn uniformly from its row, so its noise exceeds the row's upper quartile
    with probability 1/4 at most. See Ting, "Count-Min: Optimal Estimation and Tight Error Bounds
    using Empirical Error Distributions".
    """

    def __init__(self, rows: Ints, tail: int, taken: Ints | None = None) -> None:
        """``taken`` lists the buckets of known heavy prefixes, in a column for each row.

        Those are left out when the noise is measured.
        """
        self.rows = rows
        count, width = rows.shape
        self.ranked = ranked = np.maximum(np.sort(rows, axis=1), 0)
        self.high_noise = ranked[:, width - 1 - width // tail]  # exceeded in 1/tail of buckets
        # A key's least counter is too high by the least of ``count`` noises. This is about the
        # median of that, and is subtracted to make an estimate.
        self.least_noise = int(np.sort(ranked[:, int(width * 0.69 / (count + 0.35))])[count // 2])
        if taken is not None and 2 * len(taken) < width:
            rest = (np.delete(row, taken[:, i]) for i, row in enumerate(np.maximum(rows, 0)))
            self.high_noise = np.array([np.sort(x)[-1 - len(x) // tail] for x in rest])

    def read(self, buckets: Ints) -> Ints:
        return self.rows[np.arange(len(self.rows)), buckets]

    def bounds(self, counters: Ints) -> Ints:
        """The estimate, lower bound and upper bound for each line of counters."""
        upper = counters.min(axis=1)
        lower = np.minimum(np.maximum((counters - self.high_noise).min(axis=1), 0), upper)
        return np.stack([np.maximum(upper - self.least_noise, lower), lower, upper], axis=1)


class HitterSearch:
    def __init__(self, scheme: HeavyScheme, state: Counters) -> None:
        self._scheme, self._levels = scheme, Levels(scheme, state)
        self._keys = _CountMinRows(self._levels.whole_keys, tail=4)
        self.lowest = int(self._keys.rows.min())
        """The least counter of whole keys. Only a negative net weight takes it below zero."""

    def estimate(self, key: bytes) -> int:
        symbols = frozen(np.frombuffer(key, dtype=np.uint8))
        state = np.array([_hash_of(self._scheme.salts, symbols)], dtype=np.int64).view(np.uint64)
        if self.lowest >= 0:
            return int(self._key_bounds(state)[0, 0])
        # Some weight is negative, so noise has both signs and the median row is the estimate. By
        # Markov's inequality, one row in 8 at most is off by 8 / width of the absolute weights.
        [counters] = self._keys.read(self._buckets(state, self._scheme.key_rows, whole_keys=True))
        middle = sorted(counters.tolist())[(len(counters) - 1) // 2 : len(counters) // 2 + 1]
        return int(min(middle, key=abs))

    def keys_above_noise(self, cut: int) -> list[WeightedPrefix]:
        """The keys that reach ``cut``, and those under it that stand out from the noise.

        A key that is absent passes a row only in its fullest seventh, as the sizing assumes.
        """
        width = self._scheme.width
        lowered = int(self._keys.ranked[:, width - 1 - width // 7].max()) + 1
        while lowered < cut:
            with suppress(CapacityExceededError):  # prefixes are noisier than whole keys
                return list(self.keys(lowered))
            lowered *= 2
        return list(self.keys(cut))

    def keys(self, cut: int) -> Iterator[WeightedPrefix]:
        """Every key whose upper bound is ``cut`` or more."""
        return _at_most(frontier_limit(self._scheme.width), self._whole_keys(cut))

    def _whole_keys(self, cut: int) -> Iterator[WeightedPrefix]:
        for length, frontier in enumerate(self._walk(cut)):
            if length >= self._scheme.codec.shortest:
                bounds = self._key_bounds(frontier.states)
                yield from _found(frontier, bounds, bounds[:, 2] >= cut)

    def prefixes(self, cut: int) -> Iterator[WeightedPrefix]:
        width = self._scheme.width
        room = frontier_limit(width)  # grows by eight times the prefixes that can be heavy
        for length, frontier in enumerate(islice(self._walk(cut), 1, None), 1):
            level = self._levels.of_length(length)
            if length == 1:
                bounds = np.stack([level[frontier.symbols]] * 3, axis=1)
                believed = bounds[:, 0] >= cut
            else:
                buckets = self._buckets(frontier.states, PREFIX_ROWS, whole_keys=False)
                believed = believed[frontier.parents]  # a ghost's children are ghosts
                rows = _CountMinRows(
                    level.reshape(PREFIX_ROWS, -1), tail=16, taken=buckets[believed]
                )
                bounds, believed = _explain(rows, buckets, believed, cut)
            room += width - int(believed.sum())
            if room < 0:
                raise _crowded()
            yield from _found(frontier, bounds, believed)

    def _walk(self, cut: int) -> Iterator[prefix_tree.Frontier]:
        width = self._scheme.width
        limit = frontier_limit(width)

        def grow(length: int, states: Words) -> tuple[Words, Ints, Ints]:
            out = np.empty((3, min(limit, SYMBOLS * len(states))), dtype=np.int64)
            count = _grow(
                self._levels.of_length(length + 1), length == 0, width, cut, frozen(states), out
            )
            if count < 0:
                raise _crowded()
            children, parents, symbols = out[:, :count].copy()
            return children.view(np.uint64), parents, symbols

        return prefix_tree.walk(int(self._scheme.salts[0]), self._scheme.codec.longest, grow)

    def _buckets(self, states: Words, rows: int, *, whole_keys: bool) -> Ints:
        buckets = np.empty((len(states), rows), dtype=np.int64)
        _find_buckets(frozen(states), self._scheme.salts, whole_keys, self._scheme.width, buckets)
        return buckets

    def _key_bounds(self, states: Words) -> Ints:
        buckets = self._buckets(states, self._scheme.key_rows, whole_keys=True)
        return self._keys.bounds(self._keys.read(buckets))


def _crowded() -> CapacityExceededError:
    return CapacityExceededError(
        "too many prefixes look heavy: negative net weights rival the total. Heavy hitters need "
        "each delete to have its insert"
    )


def _at_most(limit: int, found: Iterator[WeightedPrefix]) -> Iterator[WeightedPrefix]:
    """Pass on up to ``limit`` prefixes, and raise if there are more.

    Without this, forged counters could fill the frontier at every length, and have all of it
    listed.
    """
    yield from islice(found, limit)
    if next(found, None):
        raise _crowded()


def _found(
    frontier: prefix_tree.Frontier, bounds: Ints, passed: _Flags
) -> Iterator[WeightedPrefix]:
    """The prefixes of the frontier that passed, spelled out and with their bounds."""
    if not len(chosen := np.flatnonzero(passed)):
        return  # spell() takes a step for each byte of length, even with nothing to spell
    for symbols, line in zip(frontier.spell(chosen).tolist(), bounds[chosen].tolist(), strict=True):
        yield WeightedPrefix(bytes(symbols), *line)


def _explain(rows: _CountMinRows, buckets: Ints, possible: _Flags, cut: int) -> tuple[Ints, _Flags]:
    """Bounds for the prefixes of one length, and which of them to believe.

    Three rows let ghosts through, but a prefix with a bucket to itself is no ghost. Subtract those,
    drop whatever that leaves under half the cut, and repeat. Prefixes that still share all their
    buckets are kept, with a lower bound of 0.
    """
    count, width = rows.rows.shape
    cells = buckets + np.arange(count) * width
    left = rows.rows.ravel().copy()
    bounds = rows.bounds(left[cells])
    bounds[:, 1] = 0
    undecided, believed = possible.copy(), possible.copy()
    for _ in range(_PEELING_ROUNDS):
        sharing = np.bincount(cells[undecided].ravel(), minlength=len(left))
        alone = undecided & (sharing[cells] == 1).any(axis=1)
        if not alone.any():
            break
        bounds[alone, :2] = rows.bounds(np.maximum(left[cells[alone]], 0))[:, :2]
        np.subtract.at(left, cells[alone].ravel(), np.repeat(bounds[alone, 1], count))
        undecided &= ~alone
        ghosts = undecided & (left[cells].min(axis=1) < (cut + 1) // 2)
        believed &= ~ghosts
        undecided &= ~ghosts
    return bounds, believed


@kernel
def _hash_of(salts: Words, symbols: Bytes) -> int:
    state = salts[0]
    for symbol in symbols:
        state = extend(state, symbol)
    return i64(state)


@kernel
def _find_buckets(states: Words, salts: Words, whole_keys: bool, width: int, out: Ints) -> None:
    for i in range(len(states)):
        for row in range(out.shape[1]):
            hashed = key_hash(states[i], salts[1 + row // 3]) if whole_keys else states[i]
            out[i, row] = bucket_in(row % 3, hashed, width)


@kernel
def _grow(level: Ints, exact: bool, width: int, cut: int, states: Words, out: Ints) -> int:
    """Write the children whose every counter reaches the cut. -1 if they overflow ``out``."""
    count = 0
    for parent in range(len(states)):
        for symbol in range(SYMBOLS):
            child = extend(states[parent], symbol)
            least = level[symbol] if exact else cut
            for row in range(0 if exact else PREFIX_ROWS):
                least = min(least, level[u64(row * width) + bucket_in(row, child, width)])
            if least >= cut:
                if count == out.shape[1]:
                    return -1
                out[0, count], out[1, count], out[2, count] = child, parent, symbol
                count += 1
    return count
