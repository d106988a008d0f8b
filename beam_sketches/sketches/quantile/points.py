"""A distribution that is known exactly: some codes, and the net weight of each."""

from bisect import bisect_left, bisect_right
from collections.abc import Sequence
from itertools import accumulate


class Points:
    """Where negative weights would make ranks fall, they stay level."""

    def __init__(self, codes: list[int], weights: list[int], total: int) -> None:
        """The codes rise."""
        self._codes = codes or [0]  # only forged counters have a total and no weights
        self._net = [*accumulate(weights[:-1], initial=0), total]
        self.negative = total < 0 or min(weights, default=0) < 0
        self._before = self._net
        if self.negative or self._net[-2] > total:
            self._before = [min(weight, total) for weight in accumulate(self._net, max)]

    def weight_up_to(self, code: int) -> int:
        return self._before[bisect_right(self._codes, code)]

    def net_up_to(self, codes: Sequence[int]) -> list[int]:
        return [self._net[bisect_right(self._codes, code)] for code in codes]

    def codes_at(self, weights: Sequence[int]) -> list[int]:
        return [self._codes[bisect_left(self._before, weight) - 1] for weight in weights]
