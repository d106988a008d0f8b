"""The prefix-tree walk of Cheraghchi and Nakos: find keys by growing the prefixes that pass a test.

The work is in the number of prefixes that pass, never in the size of the key space.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from beam_sketches.core.jit import Ints, Words


class Frontier(NamedTuple):
    """The prefixes of one length that passed the test.

    No prefix is stored in full. Prefix ``i`` is prefix ``parents[i]`` of the frontier ``above``,
    followed by ``symbols[i]``.
    """

    states: Words
    """Whatever the test needs to know of each prefix, such as its hash."""

    parents: Ints
    symbols: Ints
    above: "Frontier | None"

    def spell(self, chosen: Ints) -> Ints:
        """The symbols of the chosen prefixes, one prefix a line."""
        columns, frontier = [], self
        while frontier.above is not None:
            columns.append(frontier.symbols[chosen])
            chosen, frontier = frontier.parents[chosen], frontier.above
        return np.array(columns[::-1], dtype=np.int64).reshape(len(columns), len(chosen)).T


Grow = Callable[[int, Words], tuple[Words, Ints, Ints]]
"""``grow(length, states)`` tests the children of a frontier's prefixes.

It returns the ``states``, ``parents`` and ``symbols`` of those that pass.
"""


def walk(root: int, depth: int, grow: Grow) -> Iterator[Frontier]:
    """The frontier at each length from 0 to ``depth``, or until no prefix is left."""
    nothing = np.zeros(1, dtype=np.int64)
    frontier = Frontier(np.array([root], dtype=np.uint64), nothing, nothing, None)
    yield frontier
    for length in range(depth):
        frontier = Frontier(*grow(length, frontier.states), frontier)
        if not len(frontier.states):
            return
        yield frontier
