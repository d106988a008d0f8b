"""One estimated level of QuantileSketch: from parents and their rows to their children."""

from typing import NamedTuple

import numpy as np

from beam_sketches.core.jit import Floats, Ints, Words, frozen, i64, kernel, u64
from beam_sketches.sketches.quantile.beliefs import (
    CHANCES,
    MEANS,
    RESOLUTION,
    VARIANCES,
    Buckets,
    Singles,
    propagate,
)
from beam_sketches.sketches.quantile.scheme import (
    FAN,
    LEVEL_BITS,
    ROWS,
    bucket_in,
    interval_hash,
    signed_in,
)

_LEAST_CHANCE = 0.01
_SHARERS = 3.0


class Nodes(NamedTuple):
    """Intervals of one level."""

    ids: Words
    means: Floats
    variances: Floats
    weights: Floats
    """The means, adjusted so that siblings sum to their parent."""

    sharers: Floats
    """A first guess at how many children each has. An only child most often has one."""

    @classmethod
    def exact(cls, ids: Words, weights: Floats) -> "Nodes":
        return cls(ids, weights, np.zeros_like(weights), weights, np.full(len(ids), _SHARERS))

    def at(self, places: Ints) -> "Nodes":
        return Nodes._make(column[places] for column in self)


class Fit(NamedTuple):
    parents: Nodes
    beliefs: Singles
    """By parent, by what is fitted, and by child."""

    buckets: Buckets
    signs: Singles
    told: Singles
    """By parent: its children's means, then their variances, as each bucket has them."""

    state: Floats
    """By bucket: what the children leave unexplained, and the variance that they give it."""

    noise: float

    def children(self, *, signed: bool = False) -> Nodes:
        """Those that may be non-empty. Unless ``signed``, no weight is negative."""
        ids = np.empty(FAN * len(self.beliefs), np.uint64)
        columns = np.empty((4, len(ids)))
        count = _share(self.parents.ids, self.parents.weights, self.beliefs, signed, ids, columns)
        return Nodes(ids[:count], *columns[:, :count])


def split(
    rows: Floats, salt: int, parents: Nodes, noise: float, work: int, reaches: Floats | None = None
) -> Fit:
    """Fit the children of the parents, which come heaviest first, in ``work`` visits to one.

    ``noise`` bounds the variance that all other intervals add to a bucket. For a difference,
    ``reaches`` guesses how large each parent's largest child is, under either sign.
    """
    count = len(parents.ids)
    buckets, signs = find_buckets(children_of(parents.ids), salt, len(rows) // ROWS)
    buckets, signs = buckets.reshape(count, -1), signs.reshape(count, -1)
    state, beliefs = np.zeros((len(rows), 2)), np.zeros((count, 3, FAN), np.float32)
    told = np.empty((count, 2, ROWS * FAN), np.float32)
    state[:, 0] = rows
    sizes = parents.means / parents.sharers if reaches is None else reaches
    noise = propagate(
        buckets,
        signs,
        np.array([parents.means, parents.variances, sizes, parents.sharers]),
        state,
        told,
        beliefs,
        noise,
        0.0 if reaches is None else 2 * float(np.abs(rows).max()) + RESOLUTION,
        work,
    )
    return Fit(parents, beliefs, buckets, signs, told, state, noise)


@kernel
def _share(
    parents: Words, totals: Floats, beliefs: Singles, signed: bool, ids: Words, columns: Floats
) -> int:
    """Write out the children, and return how many. The doubtful make up a parent's shortfall."""
    count = 0
    for p in range(len(parents)):
        first, likeliest, shortfall, doubt, total = count, 0.0, totals[p], 0.0, 0.0
        for c in range(FAN):
            likeliest = max(likeliest, beliefs[p, CHANCES, c])
        for c in range(FAN):
            if not beliefs[p, CHANCES, c] < min(_LEAST_CHANCE, likeliest):
                mean, variance = beliefs[p, MEANS, c], beliefs[p, VARIANCES, c]
                ids[count] = (parents[p] << u64(LEVEL_BITS)) + u64(c)
                columns[0, count], columns[1, count] = mean, variance
                shortfall, doubt, count = shortfall - mean, doubt + variance + RESOLUTION, count + 1
        for i in range(first, count):
            weight = columns[0, i] + (columns[1, i] + RESOLUTION) * shortfall / doubt
            columns[2, i] = weight if signed or weight > 1e-30 else 1e-30
            columns[3, i] = 1.0 if count == first + 1 else _SHARERS
            total += columns[2, i]
        for i in range(count if signed else first, count):
            columns[2, i] *= totals[p] / total
    return count


def children_of(parents: Words) -> Words:
    children: Words = (parents[:, None] << np.uint64(LEVEL_BITS)) + np.arange(FAN, dtype=np.uint64)
    return children


def find_buckets(intervals: Words, salt: int, width: int) -> tuple[Buckets, Singles]:
    """The bucket and the sign of lines of intervals, by line, row and place in the line."""
    shape = len(intervals), ROWS, intervals.shape[1]
    buckets, signs = np.empty(shape, np.uint32), np.empty(shape, np.float32)
    _find_buckets(frozen(intervals), u64(salt), width, buckets, signs)
    return buckets, signs


@kernel
def _find_buckets(
    intervals: Words, salt: int, width: int, buckets: Buckets, signs: Singles
) -> None:
    for line in range(len(intervals)):
        for i in range(intervals.shape[1]):
            hashed = interval_hash(intervals[line, i], salt)
            for row in range(ROWS):
                buckets[line, row, i] = u64(row * width) + bucket_in(row, hashed, u64(width - 1))
                signs[line, row, i] = signed_in(row, hashed, i64(1))


@kernel
def subtract_evenly(rows: Floats, salt: int, parents: Words, weights: Floats) -> None:
    """Take a sixteenth of each parent's weight from the buckets of each of its children."""
    width = len(rows) // ROWS
    for p in range(len(parents)):
        share = weights[p] / FAN
        for child in range(FAN):
            hashed = interval_hash((parents[p] << u64(LEVEL_BITS)) + u64(child), salt)
            for row in range(ROWS):
                at = u64(row * width) + bucket_in(row, hashed, u64(width - 1))
                rows[at] -= share * signed_in(row, hashed, i64(1))
