"""A hunt for the spectra on which each row of the manual's promises fails most often.

Each row is tried at its limit: both transforms, n from 2**11 to 2**62, k up to 16, and random,
adjacent and evenly spaced indices.
"""

import itertools
import math

import numpy as np
import pytest

from beam_sketches import CapacityExceededError
from beam_sketches.signals import sparse_fourier, sparse_hadamard
from tests.signals.test_spectra import Planted
from tests.sketches.tally import judge

pytestmark = pytest.mark.slow

RATE = 1e-3
# Each k fills its buckets or just overflows them. The first lengths are the least that are sampled.
SIZES = [(2**11, 1), (2**11, 8), (2**15, 2), (2**15, 8), (2**15, 9), (2**30, 3), (2**24, 16)]
SETTINGS = [
    *((transform, *size) for transform in (sparse_hadamard, sparse_fourier) for size in SIZES),
    (sparse_hadamard, 2**62, 2),
    (sparse_fourier, 2**50, 2),
    (sparse_fourier, 44_100, 6),
    (sparse_fourier, 10**6 + 3, 4),
]
PLACES = {
    "random": lambda rng, n, count: rng.choice(n, count, replace=False),
    "adjacent": lambda rng, n, count: rng.permutation(count),
    "evenly spaced": lambda rng, n, count: rng.permutation(count) * (n // count),
}
# From k: the coefficients, and the deviation of the noise.
PROMISES = {
    "exact": {
        "equal": lambda k: (np.ones(k), 0),
        "twelve decades": lambda k: (np.geomspace(1, 1e-12, k), 0),
    },
    "noise": {
        "40% of the energy": lambda k: (np.ones(k), math.sqrt(k * 0.4 / 0.6)),
        "faint terms": lambda k: (np.append(2 * math.sqrt(k), np.ones(k - 1)), math.sqrt(k)),
    },
    "further terms": {
        "as many": lambda k: (np.repeat([1, 1 / 12], k), 0),
        "more than the fit holds": lambda k: (np.repeat([1, 1 / 12], [k, 2 * k + 8]), 0),
    },
    "refusal": {
        "one more, at an eighth": lambda k: (np.append(np.ones(k), 1 / 8), 0),
        "one more, in noise": lambda k: (np.ones(k + 1), math.sqrt(0.3 * k)),
    },
}


@pytest.mark.parametrize("promise", PROMISES)
def test_every_promise_at_every_size_and_spacing(promise):
    cases, seeds = {}, itertools.count()
    for (transform, n, k), places, name in itertools.product(SETTINGS, PLACES, PROMISES[promise]):
        sizes, sigma = PROMISES[promise][name](k)
        failed = cases[transform.__name__, n, k, places, name] = []
        for seed in itertools.islice(seeds, 6):
            rng = np.random.default_rng(seed)
            indices = PLACES[places](rng, n, len(sizes)).tolist()
            signs = rng.choice([-1, 1], len(sizes)) if seed % 2 else 1  # in phase, they make spikes
            f = Planted(transform, n, dict(zip(indices, sizes * signs, strict=True)), sigma, seed)
            try:
                found = set(transform(f, n, k, seed=seed))
            except CapacityExceededError:
                found = None
            failed.append(found != (None if promise == "refusal" else set(indices[:k])))
    judge(f"Spectra, {promise}", RATE, cases)
