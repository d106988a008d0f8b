"""A distribution made of disjoint intervals of codes, each with its weight spread evenly."""

from bisect import bisect_right

import numpy as np

from beam_sketches.core.jit import Floats, Ints, Words

_BELOW_2_64 = np.nextafter(2.0**64, 0)


class Intervals:
    def __init__(self, lows: Words, highs: Words, before: Ints) -> None:
        """``before`` is the weight below each interval, and then the total."""
        self.lows, self.highs, self.before = lows, highs, before
        self.weights, self.total = np.diff(before), int(before[-1])

    @classmethod
    def closest_to(cls, lows: Words, highs: Words, weights: Floats, total: int) -> "Intervals":
        """From intervals in any order, with estimated weights. The total is positive."""
        order = np.argsort(lows)
        running = np.cumsum(weights[order])
        # Negative weights make the running sum dip. Halfway between its envelope from the left
        # and its envelope from the right is the closest curve that never falls.
        running = (np.maximum.accumulate(running) + np.minimum.accumulate(running[::-1])[::-1]) / 2
        running = np.rint(np.clip(running, 0, float(total))).astype(np.uint64)
        before = np.append(0, np.minimum(running, np.uint64(total)).view(np.int64))
        before[np.searchsorted(before, before[-1]) or -1 :] = total
        rises = np.flatnonzero(before[1:] > before[:-1])
        return cls(lows[order[rises]], highs[order[rises]], np.append(before[rises], total))

    def weight_up_to(self, code: int) -> int:
        i = bisect_right(self.lows.data, code) - 1
        if i < 0:
            return 0
        low, weight = self.lows.item(i), self.weights.item(i)
        width = self.highs.item(i) - low + 1
        covered = min(code - low + 1, width)
        return int(self.before.item(i) + (2 * weight * covered + width) // (2 * width))

    def weights_up_to(self, codes: Words) -> Floats:
        """Like ``weight_up_to``, with no rounding."""
        i = np.maximum(np.searchsorted(self.lows, codes, "right") - 1, 0)
        lows = self.lows[i]
        covered = np.minimum((codes - lows + 1.0) / (self.highs[i] - lows + 1.0), 1)
        up_to: Floats = self.before[i] + self.weights[i] * covered * (codes >= lows)
        return up_to

    def places(self, weights: Ints) -> Ints:
        """The interval in which the running weight reaches each, from 1 to the total."""
        return np.searchsorted(self.before, weights) - 1

    def codes_at(self, weights: Ints, places: Ints) -> Words:
        lows, spans = self.lows[places], self.highs[places] - self.lows[places]
        share = (weights - self.before[places] - 0.5) / self.weights[places]
        offsets = np.minimum(share * (spans + 1.0), _BELOW_2_64).astype(np.uint64)
        codes: Words = lows + np.minimum(offsets, spans)
        return codes
