"""The distribution that QuantileSketch estimates, and its choice among the values that would do.

Each step from a weight to its value keeps order, so a larger weight never gets a smaller value:

1. Interpolate within the interval that the weight falls in.
2. Round, within that interval, as coarsely as costs next to no error.
3. If the data sits on a grid, such as whole numbers, move to the nearest point of it that is close.
4. Stop short of any end that the data may not reach.
"""

from collections.abc import Sequence

import numpy as np

from beam_sketches.core.codecs.values import FloatValues
from beam_sketches.core.jit import Ints, Words
from beam_sketches.sketches.quantile.ends import End
from beam_sketches.sketches.quantile.grain import find_grain
from beam_sketches.sketches.quantile.intervals import Intervals
from beam_sketches.sketches.quantile.rulers import ruler_of
from beam_sketches.sketches.quantile.scheme import QuantileScheme
from beam_sketches.sketches.quantile.tree import Leaves

# These weights are in units of the total over the width of a row. Epsilon is 5 or more.
_ROUNDING = 0.04  # the most that step 2 may move an answer past
_TO_GRID = 0.5  # the most that step 3 may, beyond the answer's own interval
_END_ROUNDING = 0.15  # the most that step 4 may, to make a limit round
_TAKEN_FOR_ZERO = 2.0  # the most on subnormal floats that is taken to be on 0
_DOUBTFUL_MISFIT = 5.0  # with more unexplained, a query for a weight decodes it as signed
_NEGATIVE_MISFIT = 12.0  # with more unexplained, ranks warn of negative weight

# These are for step 4, in units of epsilon times the total.
_MOST_CUT_OFF = 0.7  # the most beyond a limit; the rest is left for the estimate's own error
_MOST_MISPLACED = 0.55  # the estimate seldom puts more than this outside the data's range


class EstimatedDistribution:
    def __init__(self, scheme: QuantileScheme, table: Ints, leaves: Leaves, total: int) -> None:
        self._unit = total / (1 << scheme.width_bits)
        self.negative = leaves.negative or leaves.misfit > _NEGATIVE_MISFIT * self._unit
        self.doubtful = self.negative or leaves.misfit > _DOUBTFUL_MISFIT * self._unit
        """Whether there may be negative weight, so that ranks are no guide to net weights."""

        self._intervals = Intervals.closest_to(leaves.lows, leaves.highs, leaves.weights, total)
        self._codec, self._ruler = scheme.codec, ruler_of(scheme.codec)
        self._grain = find_grain(scheme, table, self._intervals, self._ruler)
        self._near_zero = self._codes_taken_for_zero(scheme)
        self._allowed_error = scheme.epsilon * total
        self._least = self._limit(leaves.bottom)
        self._greatest = max(self._limit(leaves.top), self._least)

    def weight_up_to(self, code: int) -> int:
        return self._intervals.weight_up_to(code)

    def net_up_to(self, codes: Sequence[int]) -> list[int]:
        return [self._intervals.weight_up_to(code) for code in codes]

    def codes_at(self, weights: Sequence[int]) -> list[int]:
        codes = self._rounded_codes(np.array(weights, np.int64))
        return list(np.clip(codes, np.uint64(self._least), np.uint64(self._greatest)).tolist())

    def _codes_taken_for_zero(self, scheme: QuantileScheme) -> range:
        """Zero shares a top interval with subnormal floats. A little weight there is zero's."""
        zero = 1 << (self._codec.bits - 1)
        codes = range(zero, zero + (1 << scheme.shift(0)))
        above = self.weight_up_to(codes[-1]) - self.weight_up_to(zero)
        light = isinstance(self._codec, FloatValues) and above <= _TAKEN_FOR_ZERO * self._unit
        return codes if light else codes[:1]

    def _rounded_codes(self, weights: Ints) -> Words:
        """The code for each weight, after steps 1 to 3."""
        intervals, ruler, total = self._intervals, self._ruler, self._intervals.total
        places = intervals.places(weights)
        lows, highs, held = (
            intervals.lows[places],
            intervals.highs[places],
            intervals.weights[places],
        )
        tail = np.minimum(intervals.before[places + 1], total - intervals.before[places])
        share = np.clip(np.minimum(_ROUNDING * self._unit, tail / 200) / held, 1 / 200, 1)
        scales = ruler.scales(ruler.lengths(lows, highs) * share)
        codes = ruler.nearest(intervals.codes_at(weights, places), scales, lows, highs)
        zero, last = np.uint64(self._near_zero[0]), np.uint64(self._near_zero[-1])
        codes[(zero <= codes) & (codes <= last)] = zero
        if self._grain is None:
            return codes
        reach = np.minimum(int(_TO_GRID * self._unit) + 1, np.minimum(weights - 1, total - weights))
        lows = intervals.lows[intervals.places(weights - reach)]
        highs = intervals.highs[intervals.places(weights + reach)]
        return ruler.nearest(codes, self._grain, lows, highs)

    def _limit(self, end: End) -> int:
        """The outermost code to give at one end: a round one that the data reaches.

        The counters show that the data reaches ``end``, so the limit is there unless that would cut
        off too much weight. The estimate alone shows much less: it can put a whole value a little
        outside the data, or spread weight over the empty intervals beside it.
        """
        up_to, ruler, codec = self.weight_up_to, self._ruler, self._codec
        valid = codec.ranges[0][0], codec.ranges[-1][1]
        low, high = (min(max(code, valid[0]), valid[1]) for code in (end.low, end.high))
        if low in self._near_zero and high in self._near_zero:
            low = high = self._near_zero[0]
        code = low if end.upper else high
        innermost, fallback = self._limits_from_estimate(end.upper)
        if code < innermost if end.upper else code > innermost:
            return fallback
        if low == high:
            return code

        # Move inwards to the coarsest mark that costs little, in weight and in distance.
        length = ruler.lengths(*np.array([[low], [high]], np.uint64))
        scale = int(ruler.scales(length / 4)[0])
        scales = np.maximum([max(scale, self._grain or 0), scale, scale - 1], 0)
        below, above = ruler.around(np.full(len(scales), code, np.uint64), scales)
        marks = np.where(end.upper | (below == np.uint64(code)), below, above)
        for mark, scale in zip(marks.tolist(), scales.tolist(), strict=True):
            crossed = up_to(max(mark, code) - 1) - up_to(min(mark, code))
            if scale == self._grain or crossed <= _END_ROUNDING * self._unit:
                return int(max(mark, innermost) if end.upper else min(mark, innermost))
        return code

    def _limits_from_estimate(self, upper: bool) -> tuple[int, int]:
        """The innermost code that a limit may have, and the one to take if no end is known there.

        The second lies past all the weight that may be misplaced. If there is room it also lies
        past the interval that this weight ends in, of which any part may be empty.
        """
        intervals, total = self._intervals, self._intervals.total
        most, misplaced = (
            min(int(share * self._allowed_error), total // 2)
            for share in (_MOST_CUT_OFF, _MOST_MISPLACED)
        )
        # The weight from this end up to each boundary between intervals.
        boundaries = total - intervals.before[::-1] if upper else intervals.before
        boundary = int(boundaries[np.searchsorted(boundaries, misplaced, "right")])
        cut_off = np.array([most, boundary if boundary <= most else misplaced])
        innermost, fallback = self._rounded_codes(
            total - cut_off if upper else 1 + cut_off
        ).tolist()
        return innermost, fallback
