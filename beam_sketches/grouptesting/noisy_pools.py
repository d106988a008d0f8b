"""The random design, sized and read so that some tests may be wrong.

The bounds are exact arithmetic for ideal hashes, and hold wherever the wrong tests fall.
"""

import dataclasses
import math
from collections.abc import Callable

from beam_sketches.core import parameters
from beam_sketches.core.errors import InvalidParameterError
from beam_sketches.core.jit import Words, frozen
from beam_sketches.grouptesting.base import MAX_TESTS, Flags
from beam_sketches.grouptesting.guarantee import Guarantee
from beam_sketches.grouptesting.random_pools import (
    RandomKind,
    RandomPools,
    few_negative,
    log_choose,
    log_sets,
    probability,
)


def log_at_most(successes: int, trials: int, miss: float) -> float:
    """Chernoff's bound on ln of the chance of so few successes, if each trial may ``miss``."""
    if successes >= trials * (1 - miss):
        return 0.0
    failures = trials - successes
    bound = failures * math.log(miss * trials / failures)
    return bound + (successes and successes * math.log((1 - miss) * trials / successes))


def fewest_rows(enough: Callable[[int], bool]) -> int:
    """A number of rows that is ``enough``, while one fewer is not. Over MAX_TESTS if none is."""
    low, high = 0, 1
    while high <= MAX_TESTS and not enough(high):
        low, high = high, 2 * high
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (low, middle) if enough(middle) else (middle, high)
    return high


def smallest_shape(load: float, enough: Callable[[int, int], bool]) -> tuple[int, int]:
    """The rows and width with the fewest tests, of those tried from ``load`` pools up."""
    widths = {math.ceil(load * 1.15**power) + 1 for power in range(1, 13)}
    shapes = [(_rows_at(width, enough), width) for width in sorted(widths)]
    return min(shapes, key=math.prod)


def _rows_at(width: int, enough: Callable[[int, int], bool]) -> int:
    return fewest_rows(lambda rows: enough(rows, width))


def mostly_positive(
    items: Words, row_salts: Words, width: int, outcomes: Flags, misses: int
) -> Words:
    """The items with at most ``misses`` negative tests. Most others leave after a few rows."""
    return items[few_negative(frozen(items), row_salts, width, frozen(outcomes), misses)]


def check_errors(false_positives: object, false_negatives: object) -> tuple[int, int]:
    return (
        parameters.integer("false_positives", false_positives, 0, MAX_TESTS),
        parameters.integer("false_negatives", false_negatives, 0, MAX_TESTS),
    )


def _log_passing(k: int, rows: int, width: int, others: int, errors: tuple[int, int]) -> float:
    """A bound on ln of the chance that wrong tests can make ``others`` given absent items pass."""
    # Each pool that holds only absent items must be a false positive, or one of the negative tests
    # that they are allowed. In a row, the j-th absent item adds such a pool unless it lands in one
    # of the k + j that are taken already.
    lone = -math.expm1(k * math.log1p(-1 / width))
    taken = lone if others == 1 else (k + (others - 1) / 2) / width
    return log_at_most(errors[0] + others * errors[1], others * rows, taken)


@dataclasses.dataclass(frozen=True, kw_only=True)
class NoisyPools(RandomPools, name="noisy-pools"):
    """Random pools in which an item passes with up to ``false_negatives`` negative tests."""

    false_positives: int
    false_negatives: int

    def _validate(self) -> None:
        super()._validate()
        check_errors(self.false_positives, self.false_negatives)

    @property
    def guarantee(self) -> Guarantee:
        return Guarantee(
            kind=self.kind,
            failure_probability=self.failure_among(self.n),
            extra_items=self.extra_items,
            false_positives=self.false_positives,
            false_negatives=self.false_negatives,
        )

    def failure_among(self, candidates: int) -> float:
        others, errors = self.extra_items + 1, (self.false_positives, self.false_negatives)
        ways = log_sets(self.n, self.k, self.kind) + log_choose(candidates, others)
        return probability(ways + _log_passing(self.k, self.rows, self.width, others, errors))

    def _passing(self, items: Words, outcomes: Flags) -> Words:
        return mostly_positive(items, self._salts, self.width, outcomes, self.false_negatives)


def noisy_pools(
    n: int,
    k: int,
    *,
    errors: tuple[int, int],
    extra_items: int,
    kind: RandomKind,
    failure_probability: float,
    seed: int,
) -> NoisyPools:
    """An error-correcting disjunct or list-disjunct design: Cheraghchi and Nakos, Theorem 10.1."""
    others = extra_items + 1
    room = math.log(failure_probability) - log_sets(n, k, kind) - log_choose(n, others)
    rows, width = smallest_shape(
        k + extra_items / 2, lambda rows, width: _log_passing(k, rows, width, others, errors) < room
    )
    return NoisyPools(
        n=n,
        k=k,
        rows=rows,
        width=width,
        seed=seed,
        kind=kind,
        extra_items=extra_items,
        false_positives=errors[0],
        false_negatives=errors[1],
    )


def check_filter(n: int, k: int, last: object) -> None:
    if not isinstance(last, NoisyPools) or (last.n, last.k) != (n, k):
        raise InvalidParameterError("the filter must be noisy pools with the same n and k")
