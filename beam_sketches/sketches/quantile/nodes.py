"""The intervals of one estimated level, and the choice of those that are worth splitting."""

from typing import NamedTuple

import numpy as np

from beam_sketches.core.jit import Floats, Ints, Words, kernel

MEAN, VARIANCE, WEIGHT, SHARERS = range(4)
"""The weight is the mean, adjusted so that siblings sum to their parent. The sharers are a first
guess at the number of children."""

USUAL_SHARERS = 3.0

_CLEAR = 5.0  # standard deviations
_GRADE_SHIFT = 47  # of a float's bits: 32 grades to an octave
_FIRST_GRADE = 1023 << 5  # that of 1
_GRADES = 1024


class Nodes(NamedTuple):
    ids: Words
    facts: Floats
    """A line for each."""

    @classmethod
    def exact(cls, ids: Words, weights: Floats) -> "Nodes":
        facts = np.zeros((len(ids), 4))
        facts[:, MEAN], facts[:, WEIGHT], facts[:, SHARERS] = weights, weights, USUAL_SHARERS
        return cls(ids, facts)

    def at(self, places: Ints | slice) -> "Nodes":
        return Nodes(self.ids[places], self.facts[places])

    def heavy_and_light(
        self, least: float, heavy: float, most: int, few: int
    ) -> tuple["Nodes", "Nodes"]:
        """At most so many to split, and the rest. Each is about in order, heaviest first.

        Those over ``heavy`` are split, and any of the first ``few`` that is clearly over ``least``.
        """
        both = Nodes(np.empty_like(self.ids), np.empty_like(self.facts))
        scratch = np.zeros(_GRADES + 1, np.int64), np.empty((2, len(self.ids)), np.int64)
        limits = least, max(heavy, least)
        count = _part(*self, self.facts.view(np.int64), limits, most, few, *scratch, *both)
        return both.at(slice(count)), both.at(slice(count, None))


@kernel
def _part(
    ids: Words,
    facts: Floats,
    bits: Ints,
    limits: tuple[float, float],
    most: int,
    few: int,
    starts: Ints,
    order: Ints,
    new_ids: Words,
    new_facts: Floats,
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
        clear = place < few and facts[i, MEAN] ** 2 > _CLEAR**2 * facts[i, VARIANCE]
        if facts[i, MEAN] > (limits[0] if clear else limits[1]):
            order[0, place], order[0, count], count = order[0, count], i, count + 1
    for place in range(len(ids)):
        new_ids[place] = ids[order[0, place]]
        for fact in range(4):
            new_facts[place, fact] = facts[order[0, place], fact]
    return count
