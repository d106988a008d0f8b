"""Decode the counters into the keys that they name, and what they show of the rest.

If peeling the rows stalls, each cell of the sample's row is *empty*, *lone* (it has one key, which
can be read) or *crowded*. The hashes treat all keys alike, whatever their weights. So the keys that
are lone, with those that did peel, are a uniform sample of the active ones.
"""

import functools
import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from beam_sketches.core.counters import Counters
from beam_sketches.core.jit import Floats, Ints
from beam_sketches.core.key_batch import Keys, fingerprints
from beam_sketches.sketches import census
from beam_sketches.sketches.active_keys.scheme import ActiveKeyScheme
from beam_sketches.sketches.sparse import peeling
from beam_sketches.sketches.sparse.scheme import COUNT, CellSums


class Overflow(NamedTuple):
    """What is known of the keys when not all can be listed."""

    keys: float
    """Their most likely number."""

    deviation: float
    """The standard error of its logarithm."""

    squares: float
    """An estimate of the sum of the squared net weights of all keys."""

    squares_deviation: float
    """Its relative standard error."""

    lone: frozenset[bytes]
    occupied: NDArray[np.bool_]
    """For each cell of the sample's row, whether it has a key."""


class Reading(NamedTuple):
    """The keys that decoded, with their exact weights."""

    keys: Keys
    weights: Ints
    overflow: Overflow | None
    """None if those are all the keys."""


def read(scheme: ActiveKeyScheme, state: Counters) -> Reading:
    """The reading is kept until the counters change, unless they are few and quick to read."""
    reading: Reading = state.decoded or _read(scheme, state)
    if state.table is not None or reading.overflow:
        state.decoded = reading
    return reading


def _read(scheme: ActiveKeyScheme, state: Counters) -> Reading:
    sums, places, whole_checks = peeling.cells_of(scheme, state)
    start = scheme.rows * scheme.width
    cut = int(np.searchsorted(places, start)) if len(places) else start
    counts = sums[:cut, COUNT].view(np.int64).astype(np.float64)  # peeling changes them
    peeled = peeling.peel(scheme, CellSums(sums[:cut], places[:cut], whole_checks))
    if peeled.finished:
        complete = sum(peeled.weights.tolist()) == state.total
        if not complete or peeled.checksum != int(whole_checks.view(np.uint64)[0]):
            raise peeling.contradiction()
        hashes = np.sort(fingerprints(peeled.keys, 0))
        if (hashes[1:] != hashes[:-1]).all():
            return Reading(peeled.keys, peeled.weights, None)
        return _reading_of(_net(peeled), None)

    filled = np.flatnonzero(functools.reduce(np.bitwise_or, sums[cut:].T)) + cut
    homes = places[filled] if len(places) else filled
    alone = peeling.peel(scheme, CellSums(sums[filled], homes, whole_checks))
    occupied = np.zeros((census.LEVELS, scheme.buckets), dtype=np.bool_)
    occupied.flat[homes - start] = True
    lone = np.bincount((alone.places - start) // scheme.buckets, minlength=census.LEVELS)
    count, deviation = most_likely_count(lone, occupied.sum(axis=1) - lone, scheme.buckets)

    # A row's counts vary about their mean by the sum of the squared weights, in expectation.
    spread = float(np.square(counts).sum()) / scheme.rows - state.total**2 / scheme.width
    squares = max(spread, 0) * scheme.width / max(scheme.width - 1, 1)
    lone_keys = _net(alone)
    overflow = Overflow(
        count, deviation, squares, math.sqrt(2 / start), frozenset(lone_keys), occupied.ravel()
    )
    return _reading_of(_net(peeled) | lone_keys, overflow)


def _net(peeled: peeling.Peeled) -> dict[bytes, int]:
    """Consolidate the peeled keys.

    A wrong key can pass its short check by chance. It is then peeled again later with minus its
    weight, and cancels here.
    """
    keys, amounts = peeled.keys.strings(), peeled.weights.tolist()
    if len(weights := dict(zip(keys, amounts, strict=True))) == len(keys):
        return weights
    weights = {}
    for key, weight in zip(keys, amounts, strict=True):
        weights[key] = weights.get(key, 0) + weight
    if not all(-(2**63) <= weight < 2**63 for weight in weights.values()):
        raise peeling.contradiction()
    return {key: weight for key, weight in weights.items() if weight}


def _reading_of(weights: dict[bytes, int], overflow: Overflow | None) -> Reading:
    amounts = np.fromiter(weights.values(), dtype=np.int64, count=len(weights))
    return Reading(Keys.of_strings(list(weights)), amounts, overflow)


def most_likely_count(lone: Ints, crowded: Ints, buckets: int) -> tuple[float, float]:
    """From each level's lone and crowded cells: the count, and its logarithm's standard error."""
    empty = buckets - lone - crowded

    def slope(loads: Floats) -> Floats:
        return lone / loads - lone - empty + crowded * loads * np.exp(-loads) / _several(loads)

    count = census.most_likely(slope, buckets)
    loads = count * census.shares(buckets)
    none = np.exp(-loads)
    of_states = loads**2 + loads * (1 - loads) ** 2 + loads**4 * none / _several(loads)
    information = buckets * float((none * of_states).sum())  # Fisher's
    # The model lets the number of keys itself vary as a Poisson number does, but it is fixed.
    return count, math.sqrt(max(1 / information - 1 / count, 0))


def _several(loads: Floats) -> Floats:
    """The chance of two keys or more in a cell. For small loads the difference would round to 0."""
    return np.where(loads < 1e-5, loads**2 / 2, -np.expm1(-loads) - loads * np.exp(-loads))
