"""Round values: the multiples of a power of ten, or of a unit of time. All work is on codes."""

from abc import ABC, abstractmethod
from functools import cache

import numpy as np

from beam_sketches.core.codecs.times import AWARE, DAY, DurationValues, TimeValues
from beam_sketches.core.codecs.values import FloatValues, ValueCodec
from beam_sketches.core.jit import Floats, Ints, Words

_SECONDS = (1, 10, 60, 300, 900, 3600)
_TIME_STEPS = [
    *(10**k for k in range(6)),
    *(seconds * 10**6 for seconds in _SECONDS),
    *(DAY * 10**k for k in range(5)),
]
_LAST_POWER = 300
_LAST_CODE = np.uint64(2**64 - 1)


class Ruler(ABC):
    """A *scale* is an index into ``steps``. Its *marks* are the multiples of that step."""

    steps: Floats
    """From fine to coarse."""

    @abstractmethod
    def lengths(self, lows: Words, highs: Words) -> Floats:
        """How far apart the values are."""

    @abstractmethod
    def around(self, codes: Words, scales: Ints | int) -> tuple[Words, Words]:
        """The last mark at or below each code, and the first above it."""

    def scales(self, lengths: Floats) -> Ints:
        """The coarsest whose step is within each length, or else the finest."""
        return np.maximum(np.searchsorted(self.steps, lengths, "right") - 1, 0)

    def nearest(self, codes: Words, scales: Ints | int, lows: Words, highs: Words) -> Words:
        """The nearer of the two marks around each code that is in its range, or else the code."""
        below, above = self.around(codes, scales)
        fits_below, fits_above = below >= lows, above <= highs
        up = fits_above & (~fits_below | (above - codes < codes - below))
        return np.where(up, above, np.where(fits_below, below, codes))


class _EvenRuler(Ruler):
    """For codes that count a unit. ``zero`` is the code of 0."""

    def __init__(self, steps: list[int], zero: int) -> None:
        self._steps, self.steps = np.array(steps, np.uint64), np.array(steps, np.float64)
        self._zero = np.uint64(zero)

    def _zeros(self, codes: Words) -> Words | np.uint64:
        return self._zero

    def lengths(self, lows: Words, highs: Words) -> Floats:
        return (highs - lows).astype(np.float64) + 1

    def around(self, codes: Words, scales: Ints | int) -> tuple[Words, Words]:
        steps = self._steps[scales]
        past = (codes % steps + (steps - self._zeros(codes) % steps)) % steps
        return codes - np.minimum(past, codes), codes + np.minimum(steps - past, _LAST_CODE - codes)


class _ClockRuler(_EvenRuler):
    def _zeros(self, codes: Words) -> Words | np.uint64:
        return codes & np.uint64(AWARE)


class _FloatRuler(Ruler):
    def __init__(self, codec: FloatValues) -> None:
        self._codec = codec
        self.steps = np.array([float(f"1e{k}") for k in range(-_LAST_POWER, _LAST_POWER + 1)])
        # 3 / 10 is the float that prints as 0.3, and 3 * 0.1 is not.
        self._times, self._over = np.maximum(self.steps, 1), np.maximum(self.steps[::-1], 1)
        self._type = np.dtype(f"f{codec.bits // 8}")
        self._largest = float(np.finfo(self._type).max)

    def _numbers(self, codes: Words) -> Floats:
        return self._codec.as_array(codes).astype(np.float64)

    @np.errstate(all="ignore")
    def lengths(self, lows: Words, highs: Words) -> Floats:
        return np.fmax(self._numbers(highs) - self._numbers(lows), 0)

    @np.errstate(all="ignore")
    def around(self, codes: Words, scales: Ints | int) -> tuple[Words, Words]:
        numbers, times, over = self._numbers(codes), self._times[scales], self._over[scales]
        count = np.rint(numbers * over / times)
        count -= (count * times / over).astype(self._type) > numbers
        marks = np.clip(np.array([count, count + 1]) * times / over, -self._largest, self._largest)
        below, above = self._codec.encode(marks.ravel()).reshape(2, -1)
        # Where floats are further apart than the step, each is its own mark.
        rounds = (np.abs(count) < 2**52) & (below <= codes) & (codes <= above)
        return np.where(rounds, below, codes), np.where(rounds, above, codes)


@cache
def ruler_of(codec: ValueCodec) -> Ruler:
    if isinstance(codec, FloatValues):
        return _FloatRuler(codec)
    if isinstance(codec, TimeValues):
        return _ClockRuler(_TIME_STEPS, 0)
    steps = _TIME_STEPS if isinstance(codec, DurationValues) else [10**k for k in range(19)]
    return _EvenRuler(steps, codec.numbers.locate(0)[1])
