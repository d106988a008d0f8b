"""One estimated level of QuantileSketch: from parents and their rows to their children."""

from typing import NamedTuple

import numpy as np

from beam_sketches.core.jit import Floats, Words, frozen, i64, kernel, u64
from beam_sketches.sketches.quantile.beliefs import (
    CHANCES,
    MEANS,
    RESOLUTION,
    VARIANCES,
    Buckets,
    Singles,
    propagate,
)
from beam_sketches.sketches.quantile.nodes import (
    CHILDREN,
    MEAN,
    USUAL_CHILDREN,
    VARIANCE,
    WEIGHT,
    Nodes,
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


class LevelFit(NamedTuple):
    parents: Nodes
    beliefs: Singles
    """Indexed by parent, then by MEANS, VARIANCES or CHANCES, then by child."""

    buckets: Buckets
    signs: Singles
    messages: Singles
    """For each parent, the means and then the variances that its children sent to their buckets."""

    state: Floats
    """For each bucket, its counter less the means that were sent to it, and their variance."""

    noise: float
    """The variance that all other intervals add to a bucket."""

    def children(self, *, signed: bool = False) -> Nodes:
        """The children that may be non-empty. Unless ``signed``, no weight is negative."""
        room = FAN * len(self.beliefs)
        children = Nodes(np.empty(room, np.uint64), np.empty((room, 4)))
        return children.at(slice(_share(*self.parents, self.beliefs, signed, *children)))

    def unexplained(self, rows: Floats) -> Floats:
        """What each bucket of the fitted rows has left, once the children's weights are taken out.

        ``state`` will not do for this. It subtracts what a child's other buckets say of it, which
        can be far from the fitted weight if two heavy children share one of them.
        """
        left = rows.copy()
        _subtract_children(left, self.buckets, self.signs, self.beliefs)
        return left


def split(
    rows: Floats,
    salt: int,
    parents: Nodes,
    noise: float,
    work: int,
    child_sizes: Floats | None = None,
) -> LevelFit:
    """Fit the children of the parents, which come heaviest first, in about ``work`` updates.

    ``noise`` bounds the variance that all other intervals add to a bucket. For a difference,
    ``child_sizes`` guesses how large each parent's largest child is, under either sign.
    """
    count = len(parents.ids)
    buckets, signs = find_buckets(parents.ids, salt, len(rows) // ROWS, LEVEL_BITS)
    state, beliefs = np.zeros((len(rows), 2)), np.zeros((count, 3, FAN), np.float32)
    messages = np.empty((count, 2, ROWS * FAN), np.float32)
    state[:, 0] = rows
    if child_sizes is None:
        limit, child_sizes = 0.0, parents.stats[:, MEAN] / parents.stats[:, CHILDREN]
    else:
        limit = 2 * float(np.abs(rows).max()) + RESOLUTION
    noise = propagate(
        buckets, signs, parents.stats, child_sizes, state, messages, beliefs, noise, limit, work
    )
    return LevelFit(parents, beliefs, buckets, signs, messages, state, noise)


@kernel
def _subtract_children(rows: Floats, buckets: Buckets, signs: Singles, beliefs: Singles) -> None:
    for p in range(len(buckets)):
        for e in range(ROWS * FAN):
            rows[buckets[p, e]] -= signs[p, e] * beliefs[p, MEANS, e % FAN]


@kernel
def _share(
    parents: Words, known: Floats, beliefs: Singles, signed: bool, ids: Words, stats: Floats
) -> int:
    """Write out the children that may be non-empty, and return how many.

    Their weights are adjusted to sum to their parent's, each in proportion to its variance.
    """
    count = 0
    for p in range(len(parents)):
        first, likeliest, shortfall, doubt, total = count, 0.0, known[p, WEIGHT], 0.0, 0.0
        for c in range(FAN):
            likeliest = max(likeliest, beliefs[p, CHANCES, c])
        for c in range(FAN):
            if not beliefs[p, CHANCES, c] < min(_LEAST_CHANCE, likeliest):
                mean, variance = beliefs[p, MEANS, c], beliefs[p, VARIANCES, c]
                ids[count] = (parents[p] << u64(LEVEL_BITS)) + u64(c)
                stats[count, MEAN], stats[count, VARIANCE] = mean, variance
                shortfall, doubt, count = shortfall - mean, doubt + variance + RESOLUTION, count + 1
        for i in range(first, count):
            weight = stats[i, MEAN] + (stats[i, VARIANCE] + RESOLUTION) * shortfall / doubt
            stats[i, WEIGHT] = weight if signed or weight > 1e-30 else 1e-30
            # An only child most often has an only child.
            stats[i, CHILDREN] = 1.0 if count == first + 1 else USUAL_CHILDREN
            total += stats[i, WEIGHT]
        for i in range(count if signed else first, count):
            stats[i, WEIGHT] *= known[p, WEIGHT] / total
    return count


def find_buckets(ids: Words, salt: int, width: int, bits: int = 0) -> tuple[Buckets, Singles]:
    """For each interval, its buckets and signs row by row; with ``bits``, its children's."""
    shape = len(ids), ROWS << bits
    buckets, signs = np.empty(shape, np.uint32), np.empty(shape, np.float32)
    _find_buckets(frozen(ids), bits, u64(salt), width, buckets, signs)
    return buckets, signs


@kernel
def _find_buckets(
    ids: Words, bits: int, salt: int, width: int, buckets: Buckets, signs: Singles
) -> None:
    for line in range(len(ids)):
        for i in range(1 << bits):
            hashed = interval_hash((ids[line] << u64(bits)) + u64(i), salt)
            for row in range(ROWS):
                at = u64((row << bits) + i)
                buckets[line, at] = u64(row * width) + bucket_in(row, hashed, u64(width - 1))
                signs[line, at] = signed_in(row, hashed, i64(1))


@kernel
def subtract_evenly(rows: Floats, salt: int, parents: Words, stats: Floats) -> float:
    """Take a sixteenth of each parent's weight from the buckets of each of its children.

    This lowers the noise from parents that are too light to split. It pays only for the heaviest,
    which come first, so at most ``width`` are taken. Return the sum of squares of all the weights.
    """
    width, power = len(rows) // ROWS, 0.0
    for p in range(len(parents)):
        power += stats[p, MEAN] ** 2
    for p in range(min(len(parents), width)):
        share = stats[p, MEAN] / FAN
        for child in range(FAN):
            hashed = interval_hash((parents[p] << u64(LEVEL_BITS)) + u64(child), salt)
            for row in range(ROWS):
                at = u64(row * width) + bucket_in(row, hashed, u64(width - 1))
                rows[at] -= share * signed_in(row, hashed, i64(1))
    return power
