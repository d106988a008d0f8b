"""Data of many shapes, and the exact rank error of a sketch's answers on it."""

from datetime import datetime

import numpy as np


def _atoms(count):
    return lambda rng, n: rng.normal(100, 30, count)[rng.integers(count, size=n)]


def _clusters(rng, n):
    return rng.uniform(-1000, 1000, 20)[rng.integers(20, size=n)] + rng.normal(0, 1e-6, n)


def _timestamps(rng, n):
    days, hours = rng.integers(30, size=n), rng.normal(13, 3, n)
    micros = (days * 86_400e6 + hours * 3600e6).astype(np.int64)
    return np.datetime64("2024-03-01", "us") + micros


DISTRIBUTIONS = {
    "uniform": lambda rng, n: rng.uniform(0, 1, n),
    "normal": lambda rng, n: rng.normal(0, 1, n),
    "narrow": lambda rng, n: rng.normal(1e9, 1, n),
    "lognormal": lambda rng, n: rng.lognormal(0, 3, n),
    "cauchy": lambda rng, n: rng.standard_cauchy(n),
    "zipf": lambda rng, n: rng.zipf(1.3, n),
    "clusters": _clusters,
    "5 atoms": _atoms(5),
    "100 atoms": _atoms(100),
    "200 atoms": _atoms(200),
    "300 atoms": _atoms(300),
    "400 atoms": _atoms(400),
    "500 atoms": _atoms(500),
    "700 atoms": _atoms(700),
    "1500 atoms": _atoms(1500),
    "cent prices": lambda rng, n: np.round(rng.lognormal(1, 0.6, n), 2),
    "delays": lambda rng, n: np.round(rng.exponential(30, n) - rng.exponential(8, n)),
    "sorted": lambda rng, n: np.arange(n),
    "timestamps": _timestamps,
    "whole hours": lambda rng, n: _timestamps(rng, n).astype("M8[h]").astype("M8[us]"),
}

QS = np.linspace(0, 1, 1001)


def sample(name, n=50_000):
    return DISTRIBUTIONS[name](np.random.default_rng(1), n)


def value_type_of(values):
    return {"f": float, "i": int, "M": datetime}[values.dtype.kind]


def quantile_error(sketch, ordered, qs=QS):
    """How far any q lies outside the true ranks of the value returned for it."""
    answers = np.array(sketch.quantiles(qs.tolist()), dtype=ordered.dtype)
    below = np.searchsorted(ordered, answers, "left") / len(ordered)
    up_to = np.searchsorted(ordered, answers, "right") / len(ordered)
    return float(np.maximum(below - qs, qs - up_to).max(initial=0))


def rank_error(sketch, ordered, probes=200):
    values = np.unique(ordered[:: max(len(ordered) // probes, 1)])
    exact = np.searchsorted(ordered, values, "right") / len(ordered)
    return float(np.abs([sketch.rank(v) for v in values.tolist()] - exact).max())
