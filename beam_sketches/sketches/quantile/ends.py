"""How far the data is known to reach, which is as far as a quantile may go."""

import math
from typing import NamedTuple

import numpy as np

from beam_sketches.core.jit import Floats, helper, kernel
from beam_sketches.sketches.quantile.beliefs import RESOLUTION, Buckets, Singles
from beam_sketches.sketches.quantile.level import LevelFit
from beam_sketches.sketches.quantile.nodes import MEAN, VARIANCE
from beam_sketches.sketches.quantile.scheme import FAN, LEVEL_BITS, ROWS

_SURE = 5.0  # standard deviations, for a failure probability of 1% or more


class End(NamedTuple):
    """The outermost interval that surely has some weight in it or beyond it."""

    node: int
    shift: int
    """The interval has ``2**shift`` codes."""

    upper: bool

    @property
    def low(self) -> int:
        return self.node << self.shift

    @property
    def high(self) -> int:
        return self.low + (1 << self.shift) - 1

    def narrowed(self, shift: int, fit: LevelFit, failure_probability: float) -> "End":
        """The end one level down, if this interval was split. It is one of its children."""
        parents = fit.parents
        if shift != self.shift or not len(at := (parents.ids == np.uint64(self.node)).nonzero()[0]):
            return self
        p, sure = at[0], _SURE * math.sqrt(max(math.log(failure_probability, 0.01), 1))
        readings = np.empty((2, ROWS * FAN))
        _read(fit.buckets[p], fit.signs[p], fit.messages[p], fit.state, fit.noise, readings)
        child = _outermost(
            readings, parents.stats[p, MEAN], parents.stats[p, VARIANCE], self.upper, sure
        )
        return End(self.node * FAN + child, shift - LEVEL_BITS, self.upper)


@kernel
def _read(
    buckets: Buckets,
    signs: Singles,
    messages: Singles,
    state: Floats,
    noise: float,
    readings: Floats,
) -> None:
    """The mean and variance that each row alone gives each child of one parent.

    The fitted weights would not do, since their prior puts some weight in every child.
    """
    misfit = precision = 0.0
    for b in range(len(state)):
        misfit += state[b, 0] ** 2 / (max(state[b, 1], 0.0) + noise) / len(state)
    for e in range(ROWS * FAN):
        readings[0, e] = signs[e] * state[buckets[e], 0] + messages[0, e]
        readings[1, e] = max(state[buckets[e], 1] - messages[1, e], 0.0) + noise
        precision += 1 / math.sqrt(readings[1, e]) / (ROWS * FAN)
    # A bucket that seems far quieter than the rest may hold an interval that was lost.
    for e in range(ROWS * FAN):
        readings[1, e] = misfit * max(readings[1, e], 0.5 / precision**2) + RESOLUTION


@kernel
def _outermost(
    readings: Floats, parent: float, parent_doubt: float, upper: bool, sure: float
) -> int:
    """Going inwards, the first child that surely has weight, alone or with those beyond it.

    ``sure`` is in standard deviations, and each "doubt" is a variance.
    """
    rest, all_doubt = parent, parent_doubt
    for child in range(FAN):
        mean, doubt = _pooled(readings, child)
        rest, all_doubt = rest - mean, all_doubt + doubt
    outer = outer_doubt = first = second = third = 0.0
    for step in range(FAN - 1):
        child = FAN - 1 - step if upper else step
        mean, doubt = _pooled(readings, child)
        a, b, c = readings[0, child], readings[0, FAN + child], readings[0, 2 * FAN + child]
        # One heavy interval in a bucket can fake a weight in one row, so all three must show it.
        if mean > sure * math.sqrt(doubt) and min(a, b, c) > mean / 2:
            return child
        # The outer children's weight is their sum, and also their parent's less the others'.
        outer, outer_doubt = outer + mean, outer_doubt + doubt
        first, second, third = first + a, second + b, third + c
        mean, doubt = (
            outer + rest * outer_doubt / all_doubt,
            outer_doubt * (1 - outer_doubt / all_doubt),
        )
        if mean > sure * math.sqrt(doubt) and min(first, second, third) > mean / 4:
            return child
    return 0 if upper else FAN - 1


@helper
def _pooled(readings: Floats, child: int) -> tuple[float, float]:
    """The mean and variance of a child's weight, from its three rows together."""
    pull = precision = 0.0
    for e in range(child, ROWS * FAN, FAN):
        pull, precision = pull + readings[0, e] / readings[1, e], precision + 1 / readings[1, e]
    return pull / precision, 1 / precision
