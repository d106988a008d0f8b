"""How many cells peeling needs, from a bound that holds at every size.

Peeling stalls only if some set of two or more keys is a *stopping set*: in every row, none of them
has a cell to itself. With fully random hashes, the chance of that is at most

    sum over s of  C(keys, s) · P(s, width) ** rows,

where P(s, width) is the chance that s keys in one row leave no cell with exactly one. Unlike the
asymptotic threshold, this counts the pairs and triples that sink small tables.
"""

import functools
import math

import numpy as np

from beam_sketches.core.jit import Floats

MAX_ROWS = 32
_EXACT = 24  # P is exact up to this many keys, and a Chernoff bound above


@functools.lru_cache(maxsize=256)
def shape_for(capacity: int, failure_probability: float) -> tuple[int, int]:
    """The ``(rows, width)`` with about the fewest cells whose bound meets the probability."""
    best = (4, _least_width(capacity, 4, failure_probability))
    for rows in range(5, MAX_ROWS + 1):
        width = _least_width(capacity, rows, failure_probability)
        if rows * width > 0.95 * math.prod(best):  # a row costs time, so it must save space
            break
        best = rows, width
    return best


def _least_width(keys: int, rows: int, failure_probability: float) -> int:
    # Only widths about 1% apart are tried, so that platforms whose logarithms differ in the last
    # bit are unlikely to choose differently.
    low, high = 4, 64 * 28
    while low < high:
        middle = (low + high) // 2
        if log_failure_bound(keys, rows, _width_at(middle)) <= math.log(failure_probability):
            high = middle
        else:
            low = middle + 1
    return _width_at(low)


def _width_at(step: int) -> int:
    """The widths to try, in rising order: each integer up to 128, then 64 to each doubling."""
    return step if step < 64 else (64 + step % 64) << (step // 64 - 1)


def log_failure_bound(keys: int, rows: int, width: int) -> float:
    if keys < 2:
        return -math.inf
    sizes, log_sets, log_factorials = _set_sizes(keys)
    exact = min(keys, _EXACT) - 1
    log_stuck = np.concatenate(
        [
            _log_stuck_exact(width)[:exact],
            _log_stuck_bound(sizes[exact:], log_factorials[exact:], width),
        ]
    )
    terms = log_sets + rows * log_stuck
    # Large sizes are sampled. The terms are smooth, and each gap counts as its larger end.
    gaps = np.diff(sizes) - 1
    between = (np.maximum(terms[:-1], terms[1:]) + np.log(np.maximum(gaps, 1)))[gaps > 0]
    return float(np.logaddexp.reduce(np.concatenate([terms, between])))


@functools.lru_cache(maxsize=4)
def _set_sizes(keys: int) -> tuple[Floats, Floats, Floats]:
    """The sizes s to sum over, log C(keys, s) and log s!."""
    spaced = np.concatenate([np.geomspace(2, keys, 128), np.linspace(2, keys, 256)])
    sizes = np.unique(np.concatenate([np.arange(2.0, min(keys, _EXACT) + 1), np.rint(spaced)]))
    log_factorials = np.array([math.lgamma(s + 1) for s in sizes])
    log_rest = np.array([math.lgamma(keys - s + 1) for s in sizes])
    return sizes, math.lgamma(keys + 1) - log_factorials - log_rest, log_factorials


@functools.cache
def _groupings() -> Floats:
    """The ways to split s keys into j groups of two or more."""
    ways = np.zeros((_EXACT + 1, _EXACT // 2 + 1))
    ways[0, 0] = 1
    for s in range(2, _EXACT + 1):
        ways[s, 1:] = np.arange(1, ways.shape[1]) * ways[s - 1, 1:] + (s - 1) * ways[s - 2, :-1]
    return ways


def _log_stuck_exact(width: int) -> Floats:
    """log P(s, width) for s from 2 to _EXACT."""
    placements = np.cumprod([1.0, *(max(width - j, 0) for j in range(_EXACT // 2))])
    ways = (_groupings()[2:] * placements).sum(axis=1)
    logs: Floats = np.log(ways) - np.arange(2, _EXACT + 1) * math.log(width)
    return logs


def _log_stuck_bound(sizes: Floats, log_factorials: Floats, width: int) -> Floats:
    """P(s, width) is at most s!·(e^x - x)^width / (x·width)^s for every x > 0."""
    load = sizes / width
    x = np.maximum(np.sqrt(load), load)
    for _ in range(8):  # towards the best x; stopping short only loosens the bound
        x = np.sqrt(x * load * (1 - x * np.exp(-x)) / -np.expm1(-x))
    log_cell = x + np.log1p(-x * np.exp(-x))
    logs: Floats = np.minimum(log_factorials + width * log_cell - sizes * np.log(x * width), 0)
    return logs
