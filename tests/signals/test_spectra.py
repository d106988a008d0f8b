"""sparse_hadamard and sparse_fourier against planted spectra and full transforms."""

import random

import numpy as np
import pytest

from beam_sketches import CapacityExceededError, InvalidParameterError
from beam_sketches.signals import sparse_fourier, sparse_hadamard
from tests.sketches.margins import allowed_failures

both = pytest.mark.parametrize("transform", [sparse_hadamard, sparse_fourier])
PARITY = np.array([value.bit_count() & 1 for value in range(1 << 16)])


def character(transform, n, j, t):
    if transform is sparse_hadamard:
        return 1.0 - 2 * (sum(PARITY[(t & j) >> shift & 0xFFFF] for shift in (0, 16, 32, 48)) & 1)
    product = (t.astype(object) * j if n & (n - 1) else t * j) % n
    return np.exp(2j * np.pi * (product.astype(float) / n))


class Planted:
    def __init__(self, transform, n, terms, sigma=0.0, seed=0):
        self.transform, self.n, self.terms, self.sigma = transform, n, terms, sigma
        self.rng, self.reads = np.random.default_rng(seed), 0

    def __call__(self, t):
        assert t.dtype == np.int64
        assert 0 <= t.min() <= t.max() < self.n
        self.reads += len(t)
        parts = (c * character(self.transform, self.n, j, t) for j, c in self.terms.items())
        return sum(parts, self.rng.normal(0, self.sigma, len(t)))


def spectrum(n, k, seed):
    rng = random.Random(seed)
    return {j: rng.choice((-1, 1)) * rng.uniform(1, 2) for j in rng.sample(range(n), k)}


def close(terms, error=1e-11):
    return pytest.approx(terms, rel=0, abs=error)


@both
@pytest.mark.parametrize("n", [2**24, 2**40])
@pytest.mark.parametrize("seeds", [range(15), pytest.param(range(15, 100), marks=pytest.mark.slow)])
@pytest.mark.slow
def test_fifty_terms_come_back_exactly_from_under_a_hundredth(transform, n, seeds):
    for seed in seeds:
        f = Planted(transform, n, spectrum(n, 50, seed))
        found = transform(f, n, 50, seed=seed)
        assert found == close(f.terms)
        assert list(found) == sorted(found, key=lambda j: -abs(found[j]))
        assert f.reads < 2**24 / 100


STRUCTURED = {
    "adjacent": lambda n: dict.fromkeys(range(1000, 1016), 1.0),
    "ends": lambda n: {0: 1.0, 1: -1.0, n - 1: 1.0, n // 2: -1.0},
    "half apart": lambda n: {j + s * n // 2: 1 - 2.0 * s for j in range(5, 13) for s in (0, 1)},
    "subgroup": lambda n: dict.fromkeys(range(0, n, n // 16), 1.0),
    "coset": lambda n: {j + 7: (-1.0) ** i for i, j in enumerate(range(0, n, n // 16))},
    "wide range": lambda n: {j: 10 ** (-i * 2 / 3) for i, j in enumerate(spectrum(n, 16, 0))},
    "one loud": lambda n: {**dict.fromkeys(spectrum(n, 15, 0), 1e-8), 3: 1.0},
    "complex": lambda n: {j: c * 1j**j for j, c in spectrum(n, 16, 0).items()},
    "one term": lambda n: {n - 3: 2.5},
    "zero": lambda n: {},
}


@both
@pytest.mark.parametrize("n", [2**8, 2**13, 2**40])
@pytest.mark.parametrize("name", STRUCTURED)
def test_structured_spectra(transform, n, name):
    terms = {j % n: c for j, c in STRUCTURED[name](n).items()}
    for seed in range(10):
        assert transform(Planted(transform, n, terms), n, 16, seed=seed) == close(terms)


@both
@pytest.mark.parametrize("n", [1, 2, 4, 8])
def test_every_support_of_a_tiny_length(transform, n):
    for support in range(1 << n):
        terms = {j: j + 1.0 for j in range(n) if support >> j & 1}
        for k in (max(len(terms), 1), 20):
            assert transform(Planted(transform, n, terms), n, k) == close(terms)


@pytest.mark.parametrize(
    ("transform", "n"),
    [(sparse_fourier, n) for n in (7, 1000, 44_100, 10**9 + 7, 3**30, 2**50 - 1, 2**50)]
    + [(sparse_hadamard, 2**62)],
)
def test_other_lengths(transform, n):
    for seed in range(5):
        terms = spectrum(n, 5, seed)
        assert transform(Planted(transform, n, terms), n, 5, seed=seed) == close(terms)


def test_an_array_gives_the_coefficients_of_numpy():
    n = 2**16
    x = 3 + np.cos(2 * np.pi * 440 * np.arange(n) / n + 1)
    full = np.fft.fft(x) / n
    for given in (x, x.tolist(), x.astype(">f8"), x.astype(np.float32)):
        assert sparse_fourier(given, n, 8) == close({j: full[j] for j in (0, 440, n - 440)}, 1e-6)


def test_a_boolean_function_has_real_coefficients():
    found = sparse_hadamard(lambda t: t & 5 == 5, 2**30, 4)
    assert found == close({0: 0.25, 1: -0.25, 4: -0.25, 5: 0.25})
    assert {(type(j), type(c)) for j, c in found.items()} == {(int, float)}


@both
@pytest.mark.parametrize("scale", [1e-200, 1e200])
def test_the_scale_does_not_matter(transform, scale):
    terms = {j: c * scale for j, c in spectrum(2**20, 5, 0).items()}
    assert transform(Planted(transform, 2**20, terms), 2**20, 5) == close(terms, scale * 1e-11)


@pytest.mark.parametrize(
    "phase",
    [
        lambda j, t, n: 2j * np.pi * j * t / n,
        lambda j, t, n: 2j * np.pi * (j * t) / n,
        lambda j, t, n: 2j * np.pi * (j / n * t % 1),
    ],
)
@pytest.mark.parametrize("n", [2**10, 2**24, 2**40])
@pytest.mark.parametrize("count", [1, 3, 10])
@pytest.mark.slow
def test_phases_in_floating_point_add_no_terms(phase, n, count):
    for seed in range(4):
        terms = spectrum(n, count, seed)

        def f(t, terms=terms):
            return sum(c * np.exp(phase(j, t, n)) for j, c in terms.items())

        assert sparse_fourier(f, n, 10, seed=seed) == close(terms, 2e-3)


@both
@pytest.mark.parametrize("n", [2**10, 2**30])
@pytest.mark.parametrize(("count", "sigma"), [(10, 1e-6), (10, 1.0), (10, 3.0), (4, 0.5)])
def test_noise_neither_hides_terms_nor_adds_any(transform, n, count, sigma):
    seeds, failures = 15, 0
    for seed in range(seeds):
        f = Planted(transform, n, spectrum(n, count, seed), sigma, seed)
        failures += transform(f, n, 10, seed=seed) != close(f.terms, sigma / 6)
    assert failures <= allowed_failures(seeds, 0.005)


@both
@pytest.mark.parametrize("n", [2**9, 2**30])
@pytest.mark.parametrize(("count", "sigma"), [(11, 0), (20, 0), (100, 0), (0, 1), (3, 8)])
def test_a_spectrum_that_is_not_sparse_is_reported(transform, n, count, sigma):
    for seed in range(4):
        f = Planted(transform, n, spectrum(n, count, seed), sigma, seed)
        with pytest.raises(CapacityExceededError, match="not 10-sparse") as caught:
            transform(f, n, 10, seed=seed)
        assert len(caught.value.partial) <= 10


@both
def test_fresh_samples_catch_a_fit_that_only_suits_the_first_ones(transform):
    first, later = (Planted(transform, 2**30, {5: 1.0}, sigma) for sigma in (0, 10))
    with pytest.raises(CapacityExceededError):
        transform(lambda t: later(t) if first.reads else first(t), 2**30, 1)


@both
def test_a_tolerance_gives_the_largest_terms_of_a_decaying_spectrum(transform):
    n = 2**30
    for seed in range(5):
        terms = {j: 1 / rank for rank, j in enumerate(spectrum(n, 100, seed), 1)}
        f = Planted(transform, n, terms)
        best = dict(list(terms.items())[:5])  # they leave 10.5% of the energy
        assert transform(f, n, 5, tolerance=0.2, seed=seed) == close(best, 0.03)
        with pytest.raises(CapacityExceededError, match="unexplained"):
            transform(f, n, 5, tolerance=0.05, seed=seed)


@both
def test_the_seed_alone_decides_the_positions(transform):
    def positions(seed):
        asked = []
        transform(lambda t: asked.extend(t) or np.ones(len(t)), 2**30, 2, seed=seed)
        return asked

    assert positions(1) == positions(1) != positions(2)


@both
@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"n": 0}, "n must"),
        ({"n": 8.0}, "n must"),
        ({"n": 2**63}, "n must"),
        ({"k": 0}, "k must"),
        ({"k": 10**6}, "k must"),
        ({"seed": -1}, "seed must"),
        ({"tolerance": 1}, "tolerance must"),
        ({"f": None}, "function of an array"),
        ({"f": np.ones(7)}, "8 samples"),
        ({"f": lambda t: 1.0}, "one number for each"),
        ({"f": ["a"] * 8}, "one number for each"),
        ({"f": lambda t: np.where(t == 3, np.nan, 1)}, "position 3"),
        ({"f": np.ma.masked_equal(np.arange(8), 5)}, "position 5"),
    ],
)
def test_bad_arguments(transform, change, message):
    with pytest.raises(InvalidParameterError, match=message):
        transform(**{"f": np.ones(8), "n": 8, "k": 2, **change})


def test_hadamard_refuses_other_lengths():
    with pytest.raises(InvalidParameterError, match=r"power of two.*1,024"):
        sparse_hadamard(np.ones(1000), 1000, 2)
