"""Decode the levels of QuantileSketch exactly, for as long as they hold few intervals.

A child has four witnesses: its bucket in each row, and what its parent has left to give. Where they
agree on an amount, the child takes it, which clears those witnesses for the other children. An
empty bucket proves nothing, since equal weights cancel, so a step may be wrong, and a later one
then undoes it. A level counts as decoded only when every bucket and every parent is explained.
"""

from typing import NamedTuple

import numpy as np

from beam_sketches.core.jit import Ints, Words, helper, i64, kernel, trailing_zeros, u64
from beam_sketches.sketches.quantile.scheme import (
    FAN,
    LEVEL_BITS,
    ROWS,
    QuantileScheme,
    half_in,
    interval_hash,
)

_MAX_PASSES = 60
_MAX_LOOKS = 20  # a level is given up after examining so many children for each entry of `votes`
_FULLEST = 0.85  # a level that uses a larger share of its buckets is not tried
_ALL = (1 << FAN) - 1  # sets of siblings are bit masks


class ExactLevel(NamedTuple):
    """All the intervals with any net weight, in order, after ``depth`` hashed levels."""

    depth: int
    nodes: Words
    weights: Ints


def top_level(scheme: QuantileScheme, table: Ints) -> ExactLevel:
    places = (table[: 1 << scheme.top_bits] != 0).nonzero()[0]
    return ExactLevel(0, places.view(np.uint64), table[places])


def peel(scheme: QuantileScheme, table: Ints, level: ExactLevel, last: int) -> ExactLevel:
    """The deepest level that decodes exactly, from the given one down to ``last``."""
    width, count = 1 << scheme.width_bits, len(level.nodes)
    if level.depth == last or count > 2 * width:
        return level
    rows = table[(1 << scheme.top_bits) + level.depth * ROWS * width :]
    lines = np.empty((6, 2 * width), np.int64)
    lines[0, :count], lines[1, :count] = level.nodes.view(np.int64), level.weights
    scratch = np.empty((2 * ROWS + 4 * FAN) * width, np.int64)
    levels, count = _peel(rows, scheme.salts[level.depth : last], lines, count, scratch)
    return ExactLevel(level.depth + levels, lines[0, :count].view(np.uint64), lines[1, :count])


@kernel
def _peel(rows: Ints, salts: Words, lines: Ints, count: int, scratch: Ints) -> tuple[int, int]:
    """Replace the ``count`` nodes by their children, level by level, for as long as that works.

    Return the number of levels done, and of nodes. For each parent, ``lefts`` is the weight that no
    child has yet, ``takers`` the children that have some, and ``tried`` those that have used their
    one step without gain. ``taken`` is each child's weight so far.
    """
    nodes, weights, parents, lefts = lines[0], lines[1], lines[2], lines[3]
    takers, tried = lines[4], lines[5]
    most = len(nodes)
    votes = scratch[: ROWS * most]  # what each bucket has left, under either sign
    hashes, taken = scratch[ROWS * most :], scratch[(ROWS + FAN) * most :]
    buckets = len(votes) // 2
    for level in range(len(salts)):
        counters, used = rows[level * buckets :], 0
        for i in range(buckets):
            counter = counters[i]
            votes[u64(2 * i)], votes[u64(2 * i + 1)] = counter, -counter
            used += i64(counter != 0)
        if used > _FULLEST * buckets:
            return level, count
        for p in range(count):
            first = u64(nodes[p]) << u64(LEVEL_BITS)
            parents[p], lefts[p], takers[p], tried[p] = first, weights[p], 0, 0
            for c in range(FAN):
                hashes[_at(p, c)] = first + u64(c)
        salt = salts[level]
        for i in range(FAN * count):
            hashes[i] = interval_hash(u64(hashes[i]), salt)
        if not _settle(votes, hashes, taken, lefts, takers, tried, count):
            return level, count

        children = 0
        for p in range(count):
            rest = takers[p]
            while rest:
                rest, children = rest & (rest - 1), children + 1
        if children > most:
            return level, count
        children = 0
        for p in range(count):
            rest = takers[p]
            while rest:
                c = trailing_zeros(rest)
                nodes[children], weights[children] = parents[p] + c, taken[_at(p, c)]
                rest, children = rest & (rest - 1), children + 1
        count = children
    return len(salts), count


@helper
def _at(parent: int, child: int) -> int:
    return u64(FAN * parent + child)


@helper
def _places(hashed: int, halves: int) -> tuple[int, int, int]:
    """A child's index into ``votes`` in each row, which has ``halves`` entries: two a bucket."""
    mask = halves - u64(1)
    return (
        half_in(0, u64(hashed), mask),
        half_in(1, u64(hashed), mask) + halves,
        half_in(2, u64(hashed), mask) + halves + halves,
    )


@helper
def _best_step(a: int, b: int, c: int, left: int) -> tuple[int, int]:
    """The amount that most of a child's witnesses agree on, and the gain of giving it that.

    The gain is the number of witnesses that would become 0, less the number that are 0 already.
    """
    for_a = (1 + i64(a == b) + i64(a == c) + i64(a == left)) * i64(a != 0)
    for_b = (1 + i64(b == c) + i64(b == left)) * i64(b != 0)
    for_c = (1 + i64(c == left)) * i64(c != 0)
    most = max(for_a, for_b, for_c)
    clear = i64(a == 0) + i64(b == 0) + i64(c == 0) + i64(left == 0)
    return a if most == for_a else b if most == for_b else c, most - clear if most > 1 else -1


@helper
def _subtract(votes: Ints, places: tuple[int, int, int], amount: int) -> None:
    for at in places:
        votes[at] -= amount
        votes[at ^ u64(1)] += amount


@kernel
def _only_children(
    votes: Ints, hashes: Ints, taken: Ints, lefts: Ints, takers: Ints, count: int
) -> int:
    """The usual case, done quickly: one child has all of its parent's weight. Return how many."""
    halves, steps = u64(len(votes) // ROWS), 0
    for p in range(count):
        left, scores = lefts[p], 0
        if takers[p] or not left:
            continue
        for c in range(FAN):  # two bits a child: the rows that agree
            i, j, k = _places(hashes[_at(p, c)], halves)
            agree = i64(votes[i] == left) + i64(votes[j] == left) + i64(votes[k] == left)
            scores |= agree << (2 * c)
        two = scores & 0xAAAAAAAA
        best = two & (scores << 1) or two
        if best and not best & (best - 1):
            c = trailing_zeros(best) >> 1
            _subtract(votes, _places(hashes[_at(p, c)], halves), left)
            taken[_at(p, c)], lefts[p], takers[p] = left, 0, 1 << c
            steps += 1
    return steps


@kernel
def _settle(
    votes: Ints, hashes: Ints, taken: Ints, lefts: Ints, takers: Ints, tried: Ints, count: int
) -> bool:
    """Take the surest steps first. Return whether that explains everything.

    ``least`` is the gain that a step needs. Two children that cancel in two rows need a step that
    gains nothing, and each child may try one. When even those run out, ``least`` is -1, and every
    child in an unexplained bucket gives its weight back.
    """
    halves, least, looks = u64(len(votes) // ROWS), 3, _MAX_LOOKS * len(votes)
    for _ in range(3):
        if not _only_children(votes, hashes, taken, lefts, takers, count):
            break
    for _ in range(_MAX_PASSES):
        steps = unexplained = 0
        for p in range(count):
            rest = takers[p] if least < 3 else 0
            if least == 0 or (lefts[p] and least > 0):
                rest = _ALL
            while rest:
                c = trailing_zeros(rest)
                rest, looks = rest & (rest - 1), looks - 1
                places = _places(hashes[_at(p, c)], halves)
                first, second, third = votes[places[0]], votes[places[1]], votes[places[2]]
                amount, gain = _best_step(first, second, third, lefts[p])
                if gain < least:
                    continue
                before = taken[_at(p, c)] if takers[p] >> c & 1 else 0
                if least < 0:
                    amount = -before if first | second | third | lefts[p] else 0
                elif gain == 0 and before + amount:
                    amount = 0 if tried[p] >> c & 1 else amount
                    tried[p] |= 1 << c
                _subtract(votes, places, amount)
                taken[_at(p, c)] = before + amount
                takers[p] = takers[p] & ~(1 << c) | i64(before + amount != 0) << c
                lefts[p] -= amount
                steps += amount != 0
            unexplained |= lefts[p]
        if not unexplained:
            for i in range(len(votes)):
                unexplained |= votes[i]
            if not unexplained:
                return True
        if looks < 0 or (least < 0 and not steps):
            break
        least = 4 if least < 0 else least - 1 if not steps else least or 2
    return False
