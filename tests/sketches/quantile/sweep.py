"""Inputs chosen to be hard for QuantileSketch's decoder, and the exact errors of its answers.

The decoder is weakest where distinct values are about as many as the buckets of a row.
"""

import itertools
import zlib
from datetime import datetime, timedelta
from typing import NamedTuple

import numpy as np

from beam_sketches import QuantileSketch

# Epsilon and failure probability. From 0.04 down, each is about the least that its width serves.
PROMISES = [(0.2, 0.01), (0.04, 0.01), (0.02, 0.01), (0.01, 0.01), (0.01, 0.001), (0.0025, 0.01)]
# Distinct values, over a row's buckets.
LOADS = (0.06, 0.1, 0.2, 0.35, 0.5, 0.7, 0.9, 1.125, 1.4, 2, 3, 8)
SPACINGS = ("regular", "random")
WEIGHTS = ("ones", "poisson", "zipf", "tiers")

# For each type: its array's type, and where values start, how far apart and how far at random.
TYPES = {
    "float": (float, "f8", 1.0, 0.01, 1000.0),
    "float32": (np.float32, "f4", -20.0, 0.25, 100.0),
    "float16": (np.float16, "f2", -500.0, 0.25, 1000.0),
    "int": (int, "i8", -300, 1000, 2**62),
    "int32": (np.int32, "i4", 0, 1, 2**31 - 1),
    "int16": (np.int16, "i2", -(2**15), 3, 2**16 - 1),
    "int8": (np.int8, "i1", -128, 1, 255),
    "uint64": (np.uint64, "u8", 2**40, 4096, 2**62),
    "uint32": (np.uint32, "u4", 10**9, 60, 10**8),
    "uint16": (np.uint16, "u2", 0, 2, 2**16 - 1),
    "uint8": (np.uint8, "u1", 0, 1, 255),
    "datetime": (datetime, "M8[us]", 1_735_689_600 * 10**6, 900 * 10**6, 10**13),
    "timedelta": (timedelta, "m8[us]", 0, 1000, 10**9),
}
QS = np.linspace(0, 1, 201)


class Case(NamedTuple):
    epsilon: float
    failure_probability: float
    load: float
    spacing: str
    weights: str
    value_type: str

    def sketch(self, seed):
        kind, chance = TYPES[self.value_type][0], self.failure_probability
        return QuantileSketch(self.epsilon, value_type=kind, failure_probability=chance, seed=seed)

    def data(self):
        """Distinct values in order, and their weights."""
        rng = np.random.default_rng(zlib.crc32(repr(self).encode()))
        _, dtype, start, step, reach = TYPES[self.value_type]
        count = round(self.load * 2 ** self.sketch(0)._scheme.width_bits)
        offsets = (
            step * np.arange(count) if self.spacing == "regular" else rng.random(count) * reach
        )
        values = np.unique((start + offsets.astype(type(step))).astype(dtype))
        count = len(values)
        if self.weights == "tiers":  # values that each just matter, among lighter ones
            weights = np.full(count, 10)
            weights[: round(0.4 / self.epsilon)] = max(round(20 * count * self.epsilon), 10)
        elif self.weights == "zipf":
            weights = (10**6 / np.arange(1, count + 1) ** 0.7).astype(np.int64)
        else:
            weights = rng.poisson(1000, count) if self.weights == "poisson" else np.ones(count, int)
        return values, rng.permutation(weights)


def cases(promise):
    return [Case(*promise, *x) for x in itertools.product(LOADS, SPACINGS, WEIGHTS, TYPES)]


class Outcome(NamedTuple):
    error: float
    """The worst error in rank, of quantiles and of ranks."""

    outside: bool
    """Whether a quantile is outside the data's range."""

    alarm: bool


def outcome(sketch, values, weights):
    sketch.update_many(values, weights)
    shares = np.append(0, np.cumsum(weights)) / weights.sum()
    answers = np.array(sketch.quantiles(QS.tolist()), dtype=values.dtype)
    below, up_to = (shares[np.searchsorted(values, answers, side)] for side in ("left", "right"))
    probes = np.append(np.argsort(weights)[-20:], np.linspace(0, len(values) - 1, 20, dtype=int))
    ranks = [sketch.rank(value) for value in values[probes].tolist()]
    return Outcome(
        max((below - QS).max(), (QS - up_to).max(), np.abs(ranks - shares[probes + 1]).max()),
        bool(answers.min() < values[0] or answers.max() > values[-1]),
        sketch._shows_negative_weight(),
    )


SIGNS = ("halves", "random", "neighbours", "few")


def signed(case, signs):
    """The case's data as a difference. But for "few", whose total is positive, the total is 0."""
    values, weights = case.data()
    rng, count = np.random.default_rng(len(values)), len(values)
    if signs == "few":
        return values, np.where(rng.random(count) < 0.05, -4 * weights, weights)
    if signs == "neighbours":  # each value moves as little as it can, so all levels above cancel
        values = values[:-1:2]
        moved = np.nextafter(values, np.inf) if values.dtype.kind == "f" else values + 1
        return np.ravel([values, moved], "F"), np.outer(weights[: len(values)], [1, -1]).ravel()
    weights = weights * np.where(np.arange(count) < count / 2, 1, -1)
    weights = rng.permutation(weights) if signs == "random" else weights
    extra, rest = divmod(int(weights.sum()), count)
    return values, weights - extra - (np.arange(count) < rest)


def signed_error(sketch, values, weights, bins=30):
    """The worst error of any run of bins, over the sum of the sizes of the net weights."""
    sketch.update_many(values, weights)
    heaviest = np.argsort(np.abs(weights))[-bins // 3 :]
    spread = np.linspace(0, len(values) - 1, bins - len(heaviest), dtype=int)
    places = np.unique(np.append(heaviest, spread))
    errors = sketch.histogram(values[places].tolist()) - np.add.reduceat(weights, places[:-1])
    return np.ptp(np.cumsum([0, *errors])) / np.abs(weights).sum()
