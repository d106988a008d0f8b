"""The two bases, and how each is hashed into buckets by sampling (Gilbert-Strauss §5.2, §5.5).

Both are the characters of a group of positions: under XOR for Hadamard, under addition modulo n
for Fourier. So ``character(s + t) = character(s) * character(t)``, and reading the same few
positions again at a shift multiplies each term by its character there, which spells out its index.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

Indices = NDArray[np.int64]
Values = NDArray[Any]  # float64 or complex128

MAX_HADAMARD = 2**62
MAX_FOURIER = 2**50  # up to here a float gives the quotient of a product by n to within 1
_ZOOM = 3  # a shift is this many times the one before, so a phase may be off by 1/8 of a turn


@dataclass(frozen=True)
class Hashing:
    """Sample every sum of a subset of ``steps``, at each of the ``shifts``.

    ``locate`` takes bucket numbers and their values, a row to a shift. It returns the index of the
    term that dominates each, or an arbitrary index where none does.
    """

    steps: Sequence[int]
    shifts: Indices
    locate: Callable[[Indices, Values], Indices]


class Basis(ABC):
    """The n characters of a group of n positions."""

    # How far off, in radians, a character may be if f works out its phase in floating point.
    phase_error = 0.0

    def __init__(self, n: int) -> None:
        self.n = n

    @abstractmethod
    def add(self, left: Indices, right: Indices | int) -> Indices:
        """The group operation."""

    @abstractmethod
    def character(self, indices: Indices, positions: Indices) -> Values:
        """The characters at the positions, broadcast against each other."""

    @abstractmethod
    def transform(self, samples: Values) -> Values:
        """All the coefficients of each row."""

    @abstractmethod
    def hashing(self, bits: int, words: Iterator[int]) -> Hashing:
        """A random assignment of the indices to ``2**bits`` buckets."""

    def buckets(self, samples: Values) -> Values:
        """The bucket values of a hashing's samples, a row to a shift."""
        return self.transform(samples)

    def span(self, steps: Sequence[int]) -> Indices:
        """The sums of all subsets. Bit i of the place in the result selects step i."""
        sums: Indices = np.zeros(1, dtype=np.int64)
        for step in steps:
            sums = np.concatenate([sums, self.add(sums, step)])
        return sums


class Hadamard(Basis):
    """Character j is ``(-1) ** popcount(j & t)``."""

    def add(self, left: Indices, right: Indices | int) -> Indices:
        return left ^ right

    def character(self, indices: Indices, positions: Indices) -> Values:
        common = indices & positions
        for width in (32, 16, 8, 4, 2, 1):
            common ^= common >> width
        return 1.0 - 2.0 * (common & 1)

    def transform(self, samples: Values) -> Values:
        size = samples.shape[-1]
        result = samples / size
        for _ in range(size.bit_length() - 1):
            even, odd = result[..., 0::2], result[..., 1::2]
            result = np.concatenate([even + odd, even - odd], axis=-1)
        return np.asarray(result)

    def hashing(self, bits: int, words: Iterator[int]) -> Hashing:
        """Lemmas 11 and 12: the first bits of Pj name the bucket, and the rest are tested."""
        length = self.n.bit_length() - 1
        dual = None
        while dual is None:
            matrix = [next(words) % self.n for _ in range(length)]
            dual = _dual(matrix)
        inverse = np.array(dual, dtype=np.int64)[:, None]

        def locate(buckets: Indices, values: Values) -> Indices:
            named = (buckets >> np.arange(bits)[:, None]) & 1
            tested = (values[1:] * values[0].conj()).real < 0
            found: Indices = np.bitwise_xor.reduce(inverse * np.vstack([named, tested]), axis=0)
            return found

        shifts = np.array([0, *matrix[bits:]], dtype=np.int64)
        return Hashing(matrix[:bits], self.add(shifts, next(words) % self.n), locate)


def _dual(vectors: Sequence[int]) -> list[int] | None:
    """Words of which the i-th has odd overlap with vector i alone; None if they are dependent."""
    dual = [1 << bit for bit in range(len(vectors))]
    for done, vector in enumerate(vectors):
        odd = [i for i, word in enumerate(dual) if (word & vector).bit_count() & 1]
        if not odd or odd[-1] < done:
            return None
        pivot = odd.pop()
        for i in odd:
            dual[i] ^= dual[pivot]
        dual[done], dual[pivot] = dual[pivot], dual[done]
    return dual


class Fourier(Basis):
    """Character j is ``exp(2πi j t / n)``."""

    def __init__(self, n: int) -> None:
        super().__init__(n)
        self.phase_error = min(2 * math.pi * n * 2.0**-52, 2.0**-7)

    def add(self, left: Indices, right: Indices | int) -> Indices:
        return (left + right) % self.n

    def _times(self, left: Indices, right: Indices | int) -> Indices:
        """The exact product modulo n. Both products below wrap, but their difference fits."""
        if self.n & (self.n - 1) == 0:
            return (left * right) & (self.n - 1)
        quotient = (left * (right / self.n)).astype(np.int64)
        return (left * right - quotient * self.n) % self.n

    def character(self, indices: Indices, positions: Indices) -> Values:
        values: Values = np.exp(self._times(indices, positions) * (2j * math.pi / self.n))
        return values

    def transform(self, samples: Values) -> Values:
        return np.fft.fft(samples, norm="forward")

    def buckets(self, samples: Values) -> Values:
        """A Hann window makes the relaxed partition: a term falls mostly in three buckets."""
        size = samples.shape[-1]
        return self.transform(samples * (1 - np.cos(np.arange(size) * (2 * math.pi / size))))

    def hashing(self, bits: int, words: Iterator[int]) -> Hashing:
        """A random stride multiplies every frequency, and a bucket is a band of the products."""
        n, size = self.n, 1 << bits
        stride = next(word % n for word in words if math.gcd(word, n) == 1)
        delays = [n // 2]
        while delays[0] > size // 3:
            delays.insert(0, delays[0] // _ZOOM)

        def locate(buckets: Indices, values: Values) -> Indices:
            # The product is whole + part. Each delay reads it more finely than the one before.
            whole: Indices = np.zeros_like(buckets)
            part = buckets * (n / size)
            reference = values[0]
            for delay, value in zip(delays, values[1:], strict=True):
                turns = (self._times(whole, delay) + part * delay) / n
                unwound = value * np.exp(-2j * math.pi * turns)
                part = part + np.angle(unwound * reference.conj()) * (n / (2 * math.pi * delay))
                carried = np.rint(part)
                whole, part = self.add(whole, carried.astype(np.int64)), part - carried
            return self._times(whole, pow(stride, -1, n))

        shifts = self._times(np.array([0, *delays], dtype=np.int64), stride)
        steps = [(stride << bit) % n for bit in range(bits)]
        return Hashing(steps, self.add(shifts, next(words) % n), locate)
