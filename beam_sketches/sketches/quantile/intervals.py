"""A distribution made of disjoint intervals of codes, each with its weight spread evenly."""

from bisect import bisect_left, bisect_right

import numpy as np

from beam_sketches.core.jit import Floats, Words


class Intervals:
    def __init__(self, lows: Words, highs: Words, weights: Floats, total: int) -> None:
        order = np.argsort(lows, kind="stable")
        running = np.cumsum(weights[order])
        # Negative weights make the running sum dip. Halfway between its envelope from the left
        # and its envelope from the right is the closest curve that never falls.
        running = (np.maximum.accumulate(running) + np.minimum.accumulate(running[::-1])[::-1]) / 2
        running = np.rint(np.clip(running, 0, float(total)))
        if not running.any():  # only forged counters disagree with their total like this
            self._lows, self._highs, self._before = [0], [0], [0, total]
            return
        rises = np.diff(running, prepend=0) > 0
        self._lows = lows[order][rises].tolist()
        self._highs = highs[order][rises].tolist()
        before = np.minimum(running[rises][:-1].astype(np.uint64), np.uint64(total))
        self._before = [0, *before.tolist(), total]

    def weight_up_to(self, code: int) -> int:
        i = bisect_right(self._lows, code) - 1
        if i < 0:
            return 0
        width = self._highs[i] - self._lows[i] + 1
        covered = min(code - self._lows[i] + 1, width)
        weight = self._before[i + 1] - self._before[i]
        return self._before[i] + (2 * weight * covered + width) // (2 * width)

    def code_at(self, weight: int) -> int:
        i = bisect_left(self._before, weight) - 1
        width = self._highs[i] - self._lows[i] + 1
        held = self._before[i + 1] - self._before[i]
        # The first code at which weight_up_to rounds to the weight.
        return self._lows[i] + ((2 * (weight - self._before[i]) - 1) * width - 1) // (2 * held)
