"""sparse_hadamard and sparse_fourier: samples read, time against a full FFT, and noise."""

import random
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from beam_sketches import CapacityExceededError
from beam_sketches.signals import sparse_fourier, sparse_hadamard
from benchmarks.tables import ratio, table
from benchmarks.timing import medians

_TRANSFORMS: dict[str, Callable[..., dict[int, Any]]] = {
    "Hadamard": sparse_hadamard,
    "Fourier": sparse_fourier,
}


class _Signal:
    """k terms of magnitude 1, plus Gaussian noise of ``noise`` times their energy."""

    def __init__(self, name: str, n: int, k: int, seed: int = 0, noise: float = 0.0) -> None:
        self.name, self.n, self.reads = name, n, 0
        self._rng, self._sigma = np.random.default_rng(seed), (noise * k) ** 0.5
        pick = random.Random(seed)
        self.terms = {j: pick.choice((-1.0, 1.0)) for j in pick.sample(range(n), k)}

    def _characters(self, positions: NDArray[Any]) -> NDArray[Any]:
        indices = np.array(list(self.terms))
        if self.name == "Fourier":
            turns = (positions[:, None] * indices & self.n - 1) / self.n
            return np.asarray(np.exp(2j * np.pi * turns))
        common = positions[:, None] & indices
        for width in (32, 16, 8, 4, 2, 1):
            common ^= common >> width
        return np.where(common & 1, -1.0, 1.0)

    def __call__(self, positions: NDArray[Any]) -> NDArray[Any]:
        self.reads += len(positions)
        blocks = np.array_split(positions, len(positions) // 512 + 1)
        weights = np.array(list(self.terms.values()))
        samples = np.concatenate(
            [(self._characters(block) * weights).sum(axis=1) for block in blocks]
        )
        if self._sigma:
            samples += self._rng.normal(0, self._sigma, len(positions))
        return samples

    def array(self) -> NDArray[Any]:
        low = np.arange(4096)
        high = self._characters(np.arange(0, self.n, len(low))) * list(self.terms.values())
        return np.ravel(high @ self._characters(low).T)


def _trials(name: str, n: int, k: int, seeds: int, noise: float = 0.0) -> tuple[str, int, str]:
    """How many runs found exactly the right indices; the most samples read; the worst error."""
    right, reads, error = 0, 0, 0.0
    options = {"tolerance": 0.75} if noise >= 1 else {}
    for seed in range(seeds):
        signal = _Signal(name, n, k, seed, noise)
        try:
            found = _TRANSFORMS[name](signal, n, k, seed=seed, **options)
        except CapacityExceededError:
            found = {}
        reads = max(reads, signal.reads)
        if found.keys() == signal.terms.keys():
            right += 1
            error = max(error, *(abs(found[j] - c) for j, c in signal.terms.items()))
    return f"{right} of {seeds}", reads, f"{error:.1g}"


def _against_fft(name: str) -> list[str]:
    n, k = 2**24, 50
    signal, transform = _Signal(name, n, k), _TRANSFORMS[name]
    array = signal.array()
    (full,) = medians(partial(np.fft.fft, array), rounds=2)
    stored, computed = medians(partial(transform, array, n, k), partial(transform, signal, n, k))
    times = [f"{seconds * 1e3:,.1f} ms" for seconds in (full, stored, computed)]
    return [name, *times[:2], ratio(full / stored), times[2], ratio(full / computed)]


def _accuracy(name: str, bits: int, k: int, noise: float, seeds: int) -> list[str]:
    right, reads, error = _trials(name, 1 << bits, k, seeds, noise)
    share = f"{100 * reads / 2**bits:.2g}%"
    return [name, f"2^{bits}", f"{k}", f"{noise:g}", right, f"{reads:,}", share, error]


def run() -> None:
    table(
        ["n = 2^24, k = 50", "numpy.fft.fft", "From an array", "Gain", "From a function", "Gain"],
        map(_against_fft, _TRANSFORMS),
    )
    cases = [(24, 50, 0, 10), (40, 50, 0, 10), (40, 200, 0, 1), (24, 50, 0.1, 5), (24, 50, 1, 5)]
    header = ["Transform", "n", "k", "Noise / signal energy", "Right indices", "Most samples"]
    table(
        [*header, "Of n", "Worst coefficient error"],
        (_accuracy(name, *case) for name in _TRANSFORMS for case in cases),
    )
