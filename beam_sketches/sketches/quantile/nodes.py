"""The intervals of one estimated level, and the choice of those that are worth splitting."""

from typing import NamedTuple

import numpy as np

from beam_sketches.core.jit import Floats, Ints, Words, kernel

MEAN, VARIANCE, WEIGHT, CHILDREN = range(4)
"""The columns of ``Nodes.stats``. WEIGHT is the mean, adjusted so that siblings sum to their
parent. CHILDREN is a first guess at how many of the interval's children are non-empty."""

USUAL_CHILDREN = 3.0

_CLEAR = 5.0  # standard deviations
# Intervals are sorted roughly, by *grade*: the exponent and first 5 fraction bits of their mean.
_GRADE_SHIFT = 47
_FIRST_GRADE = 1023 << 5  # the grade of 1.0
_GRADES = 1024


class Nodes(NamedTuple):
    ids: Words
    stats: Floats
    """A row for each interval."""

    @classmethod
    def exact(cls, ids: Words, weights: Floats) -> "Nodes":
        stats = np.zeros((len(ids), 4))
        stats[:, MEAN], stats[:, WEIGHT], stats[:, CHILDREN] = weights, weights, USUAL_CHILDREN
        return cls(ids, stats)

    def at(self, places: Ints | slice) -> "Nodes":
        return Nodes(self.ids[places], self.stats[places])

    def heavy_and_light(
        self, least: float, heavy: float, most: int, few: int
    ) -> tuple["Nodes", "Nodes"]:
        """The intervals to split, at most ``most``, and the rest. Both are roughly heaviest first.

        An interval is split if its weight is over ``heavy``. So is any of the ``few`` heaviest
        whose weight is over ``least`` and far over its own standard deviation.
        """
        both = Nodes(np.empty_like(self.ids), np.empty_like(self.stats))
        scratch = np.zeros(_GRADES + 1, np.int64), np.empty((2, len(self.ids)), np.int64)
        limits = least, max(heavy, least)
        count = _part(*self, self.stats.view(np.int64), limits, most, few, *scratch, *both)
        return both.at(slice(count)), both.at(slice(count, None))


@kernel
def _part(
    ids: Words,
    stats: Floats,
    bits: Ints,
    limits: tuple[float, float],
    most: int,
    few: int,
    starts: Ints,
    order: Ints,
    new_ids: Words,
    new_stats: Floats,
) -> int:
    for i in range(len(ids)):  # a counting sort
        order[1, i] = min(max(_FIRST_GRADE - (bits[i, MEAN] >> _GRADE_SHIFT), 0), _GRADES - 1)
        starts[order[1, i] + 1] += 1
    for grade in range(_GRADES):
        starts[grade + 1] += starts[grade]
    for i in range(len(ids)):
        order[0, starts[order[1, i]]] = i
        starts[order[1, i]] += 1

    count = 0
    for place in range(min(most, len(ids))):
        i = order[0, place]
        clear = place < few and stats[i, MEAN] ** 2 > _CLEAR**2 * stats[i, VARIANCE]
        if stats[i, MEAN] > (limits[0] if clear else limits[1]):
            order[0, place], order[0, count], count = order[0, count], i, count + 1
    for place in range(len(ids)):
        new_ids[place] = ids[order[0, place]]
        for column in range(4):
            new_stats[place, column] = stats[order[0, place], column]
    return count
