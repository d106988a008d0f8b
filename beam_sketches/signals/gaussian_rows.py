"""Dense Gaussian rows, and the step of Plan and Vershynin that reads values from their signs.

With y the signs and A the m rows, c = Aᵀy / m is a·x + w for a unit signal x. Here a is a mean of m
half-normal numbers, and w is Gaussian with variance 1/m in each direction across x. The sizes below
bound both by Gaussian concentration. They are proved for ideal hashes and true Gaussians.
"""

import bisect
import dataclasses
import functools
import math
from collections.abc import Callable
from statistics import NormalDist

import numpy as np

from beam_sketches.core.hashing import mix, salts
from beam_sketches.core.jit import Floats, Ints, Words, frozen, helper, kernel, u64
from beam_sketches.grouptesting.base import Flags
from beam_sketches.signals.exact_sums import VALUE_DIGITS, ValueDigits

MAX_ROWS = 1 << 24

_QUANTILES = 1 << 12
_UNIT = 1 << 12
_HALF_NORMAL_MEAN = math.sqrt(2 / math.pi)


@functools.cache
def normal_table() -> Ints:
    """Evenly spaced quantiles of the normal law, as odd integers in units of 2**-13.

    They are coarse enough that no platform's rounding changes one.
    """
    upper = (0.5 + (i + 0.5) / _QUANTILES for i in range(_QUANTILES // 2))
    half = np.array([2 * int(NormalDist().inv_cdf(q) * _UNIT) + 1 for q in upper], dtype=np.int64)
    return frozen(np.concatenate([-half[::-1], half]))


@helper
def normal(normals: Ints, state: int, draw: int) -> int:
    """Number ``draw`` of the normal numbers that a hash stands for."""
    hashed = mix(state + u64(draw) * u64(0x9E3779B97F4A7C15))
    return normals[hashed & u64(_QUANTILES - 1)]  # type: ignore[no-any-return]


@dataclasses.dataclass(frozen=True, kw_only=True)
class GaussianRows:
    """The matrix Φ of §3 and G₂ of §4 in Nakos's paper, with entries rounded to 4,096 levels."""

    size: int
    seed: int

    @functools.cached_property
    def _salt(self) -> np.uint64:
        return np.uint64(salts(self.seed, "one-bit-values", 1)[0])

    def add(self, table: Ints, start: int, indices: Words, terms: ValueDigits) -> None:
        _add(table, start, self.size, indices ^ self._salt, *terms, normal_table())

    def direction(self, signs: Flags, candidates: Words, k: int) -> tuple[Ints, Floats]:
        """The unit vector z on at most k of the candidates that makes <y, Az> largest.

        This is the program of Plan and Vershynin, "Robust 1-bit compressed sensing and sparse
        logistic regression", which is Theorem 2 of Nakos. It is solved over the k-sparse vectors,
        as in Nakos's §4.2, not over the wider set ‖z‖₁ ≤ √k of Algorithm 3. So the answer is
        sparse, and is the k largest entries of Aᵀy, with no solver.
        """
        scores = _correlations(frozen(signs), candidates ^ self._salt, normal_table())
        kept = np.sort(np.argsort(-np.abs(scores), kind="stable")[:k])
        values = scores[kept].astype(np.float64) if scores.any() else np.ones(len(kept))
        return candidates[kept].astype(np.int64), values / np.linalg.norm(values)


@kernel
def _add(
    table: Ints, start: int, size: int, keys: Words, digits: Ints, places: Ints, normals: Ints
) -> None:
    column = np.empty(size, dtype=np.int64)
    for i in range(len(keys)):
        state = mix(keys[i])
        for row in range(size):
            column[u64(row)] = normal(normals, state, row)
        for j in range(VALUE_DIGITS):
            digit, line = digits[i, j], table[places[i] + j][start:]
            if digit:
                for row in range(size):
                    line[u64(row)] += digit * column[u64(row)]


@kernel
def _correlations(signs: Flags, keys: Words, normals: Ints) -> Ints:
    scores = np.zeros(len(keys), dtype=np.int64)
    for i in range(len(keys)):
        state = mix(keys[i])
        for row in range(len(signs)):
            scores[i] += (2 * signs[row] - 1) * normal(normals, state, row)
    return scores


def rows_for_each(dimensions: int, error: float, failure: float) -> int:
    """Enough rows for one signal on a known support: the error is at most ‖w‖ / a."""
    slack = math.sqrt(2 * math.log(2 / failure))
    noise = math.sqrt(dimensions - 1) + slack
    return _fewest(lambda m: noise <= math.sqrt(error) * (_HALF_NORMAL_MEAN * math.sqrt(m) - slack))


def rows_for_all(n: int, k: int, candidates: int, error: float, failure: float) -> int:
    """Enough rows for every k-sparse signal, when the candidates depend on its support alone.

    The union is over the supports, and over a net of each one's sphere with spacing 1 / (m√k).
    On average at most one row has a sign that can differ between a point of the net and the
    signals near it, so f rows do with probability at most 1 / f!. What they add to w is bounded by
    the largest singular value of any f rows. The error is at most ‖w‖ / a, or twice that if the
    decoder must choose among the candidates.
    """

    def enough(m: int) -> bool:
        spacing = 1 / (m * math.sqrt(k))
        union = k * math.log(math.e * n / k * 3 / spacing) + math.log(4 / failure)
        flips = bisect.bisect_left(range(1 << 40), union, key=lambda f: math.lgamma(f + 1))
        slack, width = math.sqrt(2 * union), math.sqrt(candidates)
        singular = math.sqrt(flips) + width + math.sqrt(2 * (union + flips * math.log(m)))
        noise = (width + slack) / math.sqrt(m) + 2 * math.sqrt(flips) * singular / m + spacing
        signal = _HALF_NORMAL_MEAN - slack / math.sqrt(m)
        # Unlike w, the flipped rows may also shorten c along the signal.
        return (2 * noise if candidates > k else noise * (1 + math.sqrt(error))) <= (
            math.sqrt(error) * signal
        )

    return _fewest(enough)


def _fewest(enough: Callable[[int], bool]) -> int:
    """The fewest rows that are ``enough``, or MAX_ROWS + 1 if no number up to that is."""
    return 1 + bisect.bisect_left(range(1, MAX_ROWS + 1), True, key=enough)
