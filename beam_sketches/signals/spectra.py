"""Sparse Hadamard and Fourier recovery: when to read more, when to stop, and when to refuse.

A *term* is an index and its coefficient. *Energy* is squared magnitude. The search has four steps:

1. Hash. A short transform of samples on a random subspace (Hadamard), or at a random stride under a
   Hann window (Fourier), spreads the terms over at least 4k buckets.
2. Name. Shifting the positions multiplies each term by its character. For a term alone in its
   bucket, each shift gives a bit of the index (Hadamard) or narrows it threefold (Fourier).
3. Fit and subtract. Least squares over all the samples gives the coefficients. Terms that were
   hidden show in the remainder.
4. Repeat with a new hash, until the fit is exact or nothing new turns up. Under noise the buckets
   grow to 32k or more.

A short signal is read whole, since that is as cheap: up to 1,024 positions or 128k to 256k, and
about eight times as many (at least 16,384) if it is noisy.
"""

import itertools
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from beam_sketches.core import parameters
from beam_sketches.core.errors import CapacityExceededError, InvalidParameterError
from beam_sketches.core.hashing import salts
from beam_sketches.signals.characters import (
    MAX_FOURIER,
    MAX_HADAMARD,
    Basis,
    Fourier,
    Hadamard,
    Indices,
    Values,
)
from beam_sketches.signals.samples import Sampler, Signal, energy
from beam_sketches.signals.spectrum_fit import Fit, SampleGrid, product

_MAX_K = 2048  # the least-squares fit takes memory in k² and time in k³
_MAX_GRIDS = 24
_CLOSER_LOOKS = 3  # further hashings, before a spectrum is refused on a narrow margin
_SHORT = 32  # with no more positions than this to a bucket, reading them all is as cheap
_NOISE = 0.5  # without a tolerance, the share of the energy that may be left unexplained
_GAP = 0.1  # without a tolerance, the most that a term left out may be, over the least returned


def sparse_hadamard(
    f: Signal, n: int, k: int, *, tolerance: float | None = None, seed: int = 0
) -> dict[int, Any]:
    """The at most ``k`` large terms of ``f(t) = Σ c[j] * (-1) ** popcount(j & t)``, largest first.

    ``n`` is a power of two, at most ``2**62``. The coefficients are floats, or complex if the
    samples are. The other arguments, the promise and the errors are those of `sparse_fourier`.

    Gilbert and Strauss, §5.2 to §5.4 (Lemmas 11 to 14): a random invertible matrix over GF(2)
    permutes the spectrum, a short transform assigns it to buckets, and bit tests name a term that
    is alone in one. Departures: Lemma 14 lists a fraction of the terms, and this repeats it on the
    remainder until it has them all; coefficients come from least squares, not from medians; only
    the bits that the bucket leaves open are tested; the answer is checked on fresh samples.
    """
    n = parameters.integer("n", n, 1, MAX_HADAMARD)
    if n & (n - 1):
        raise InvalidParameterError(
            f"n must be a power of two for the Hadamard transform, such as "
            f"{1 << n.bit_length():,}, not {n:,}"
        )
    return _recover(Hadamard(n), f, k, tolerance, seed)


def sparse_fourier(
    f: Signal, n: int, k: int, *, tolerance: float | None = None, seed: int = 0
) -> dict[int, complex]:
    """The at most ``k`` large terms of ``f(t) = Σ c[j] * exp(2πi j t / n)``, largest first.

    ``f`` maps an int64 array of positions in ``range(n)`` to their samples, or is an array of all
    n. Any ``n`` up to ``2**50`` will do. The coefficients are those of ``numpy.fft.fft(x) / n``.
    A memory-mapped array is read only where it is sampled. ``seed`` decides the positions.

    ``k`` is at most 2,048, as the fit takes memory in k² and time in k³. A real sinusoid is two
    terms, at j and n - j.

    ``np.exp(2j * np.pi * j * t / n)`` is off by about 0.001 radians at n = 2**40. That is treated
    as noise: the indices are right, the coefficients are good to about three digits, and terms as
    small as the error are dropped. To avoid it, reduce ``j * t % n`` first. In int64 that is exact
    for a power of two even when it wraps; for other lengths above 3e9, multiply Python integers.

    A spectrum of at most k terms comes back exact to rounding, for each input and nearly every
    ``seed``; the rate is measured, not proved. What else there is must be noise: under half of the
    energy, with no term found in it above a tenth of the least returned. Otherwise this raises
    `CapacityExceededError`, whose ``partial`` holds the largest terms found, unverified. With a
    ``tolerance``, the one condition is that at most that share of the energy is left unexplained;
    a tiny one insists on an exact fit.

    Gilbert and Strauss, §5.5, which asks for a relaxed partition and leaves out the construction.
    Departures: here a random stride and a Hann window make the partition, and phases at growing
    delays take the place of bit tests. Repeating, fitting and checking are as in `sparse_hadamard`.
    """
    return _recover(Fourier(parameters.integer("n", n, 1, MAX_FOURIER)), f, k, tolerance, seed)


class _Spectrum(NamedTuple):
    """What a search found: terms, largest first, and the energy (``noise``) that they leave.

    ``settled`` is False if the search gave up while the remainder might still hold a large term.
    """

    indices: Indices
    coefficients: Values
    noise: float
    settled: bool = True


def _recover(basis: Basis, f: Signal, k: int, tolerance: float | None, seed: int) -> dict[int, Any]:
    k = parameters.integer("k", k, 1, _MAX_K)
    allowed = _NOISE
    if tolerance is not None:
        allowed = parameters.fraction("tolerance", tolerance)
    seed = parameters.seed(seed)
    sample = Sampler(f, basis.n)
    indices, coefficients, noise, settled = _search(basis, sample, k, allowed, seed)

    # Phases worked out in floating point add false terms, no larger than the noise that they add.
    sizes = np.abs(coefficients)
    total = float((sizes**2).sum()) + noise
    false = min(basis.phase_error * math.sqrt(total), 8 * math.sqrt(noise))
    count = int((sizes > max(false, sample.rounding * math.sqrt(total))).sum())
    kept = min(count, k)
    values = coefficients[:kept] * sample.unit
    answer: dict[int, Any] = dict(zip(indices[:kept].tolist(), values.tolist(), strict=True))

    left = float((sizes[kept:] ** 2).sum()) + noise
    if left > allowed * total:
        problem = f"the terms found leave {100 * left / total:.3g}% of the energy unexplained"
    elif tolerance is None and count > k and sizes[k] > _GAP * sizes[k - 1]:
        problem = f"it has at least {count:,} terms that stand above the noise"
    elif tolerance is None and not settled:
        problem = "what the terms found leave unexplained does not look like noise"
    else:
        return answer
    raise CapacityExceededError(
        f"the spectrum is not {k:,}-sparse: {problem}. Raise k, or pass as tolerance the share of "
        "the energy that may be left out",
        answer,
    )


def _words(seed: int) -> Iterator[int]:
    for block in itertools.count():
        yield from salts(seed, f"spectrum/{block}", 64).tolist()


def _search(basis: Basis, sample: Sampler, k: int, allowed: float, seed: int) -> _Spectrum:
    """Hash afresh until the fit is exact or nothing new turns up, with more buckets under noise."""
    bits = (max(4 * k, 32) - 1).bit_length()
    most_bits = (int(max(k, 16) * 16 / (1 - min(max(allowed, _NOISE), 0.95))) - 1).bit_length()
    fit, words = Fit(sample, 2 * k + 8), _words(seed)
    fruitless, closer, settled = 0, 0, False
    for _ in range(_MAX_GRIDS):
        if basis.n <= _SHORT << bits:
            return _read_all(basis, sample, k)
        known = fit.indices
        # A new term is progress only if it clearly beats the first that would be left out.
        bar = 1.1 * abs(fit.coefficients[k]) if len(known) > k else 0.0
        grid = SampleGrid(basis, basis.hashing(bits, words), sample)
        fit.extend(grid)
        if fit.exact():
            noise = _fresh_noise(basis, sample, fit, k, words)
            if noise <= 4 * fit.floor():
                return _Spectrum(fit.indices, fit.coefficients, 0.0)
        elif np.isin(fit.indices[np.abs(fit.coefficients) > bar][: k + 1], known).all():
            peak = grid.peak()
            if len(fit.indices) >= k and peak < abs(fit.coefficients[k - 1]) ** 2 / 4:
                settled = True  # no bucket could hold a term that belongs in the answer
                if _too_close_to_call(fit, k, peak) and (closer := closer + 1) <= _CLOSER_LOOKS:
                    bits = most_bits
                    continue
            elif bits == most_bits:
                fruitless += 1
                rounding = basis.phase_error**2 * float((np.abs(fit.coefficients) ** 2).sum())
                settled = peak <= max(
                    16 * fit.noise() / grid.size, rounding if fruitless > 1 else 0
                )
            if settled or fruitless == 3:
                break
            bits = min(bits + 2, most_bits)
    fit.drop_unconfirmed()
    noise = max(fit.noise(), _fresh_noise(basis, sample, fit, k, words))
    return _Spectrum(fit.indices, fit.coefficients, noise, settled)


def _too_close_to_call(fit: Fit, k: int, peak: float) -> bool:
    """Whether the first term left out is over _GAP, but by less than its estimate may be off.

    ``peak`` is the energy of the remainder's fullest bucket, which bounds that error.
    """
    sizes = np.abs(fit.coefficients)
    return len(sizes) > k and bool(0 < sizes[k] - _GAP * sizes[k - 1] < 2 * math.sqrt(peak))


def _fresh_noise(basis: Basis, sample: Sampler, fit: Fit, k: int, words: Iterator[int]) -> float:
    """The energy that the fit leaves unexplained at independent random positions.

    A sum of s terms is non-zero at 1/s of the positions or more. So if f and the fit have k terms
    each and differ, these positions all miss it with probability under exp(-16).
    """
    count = 32 * k + 256
    positions = np.array([word % basis.n for word in itertools.islice(words, count)], np.int64)
    blocks = np.array_split(positions, count // 256)
    fitted = [
        product(basis.character(fit.indices, block[:, None]), fit.coefficients) for block in blocks
    ]
    return energy(sample(positions) - np.concatenate(fitted))


def _read_all(basis: Basis, sample: Sampler, k: int) -> _Spectrum:
    """The full transform of a short signal, less the coefficients that white noise accounts for."""
    spectrum = basis.transform(sample(np.arange(basis.n, dtype=np.int64)))
    order = np.argsort(-np.abs(spectrum))
    energies = np.abs(spectrum[order]) ** 2
    typical = energies[(basis.n + k) // 2] if k < basis.n else 0.0  # the median beyond the k-th
    count = int((energies > typical * (5 * math.log(basis.n) + 40)).sum())
    return _Spectrum(order[:count], spectrum[order[:count]], float(energies[count:].sum()))
