"""RelativeQuantileSketch: quantiles to a relative error in value, from one counter a bucket.

The buckets are the codes of ``RoundedValues``. Their counters are stored in *bands* of four
octaves, the common magnitudes first, and a table ends at the last band that was reached.
"""

import dataclasses
import math
from functools import cache, cached_property

import numpy as np

from beam_sketches.core import parameters
from beam_sketches.core.conversion import HashedRows, TableLayout, table_layout
from beam_sketches.core.errors import InvalidParameterError
from beam_sketches.core.jit import Ints, Words, frozen, kernel, u64
from beam_sketches.core.scheme import Scheme
from beam_sketches.sketches.quantile.points import Points
from beam_sketches.sketches.quantile.ranks import Distribution, RankSketch, values_of
from beam_sketches.sketches.quantile.rounding import INFINITE_OCTAVE, UNIT_OCTAVE, RoundedValues

_LEAST_ERROR = 1e-5
_MAX_PRECISION = 17

_BAND_OCTAVE_BITS = 2
_ZERO_BAND = INFINITE_OCTAVE >> _BAND_OCTAVE_BITS
_UNIT_BAND = UNIT_OCTAVE >> _BAND_OCTAVE_BITS
_LONE_BANDS = (0, _ZERO_BAND, 2 * _ZERO_BAND)  # -inf, 0 and inf: one counter each
_LEAST_BANDS = 6


def _precedence(band: int) -> tuple[bool, int, int]:
    """Positive values from 2**-8 to 2**32 first, then the rest; each by its distance from 1."""
    positive = band > _ZERO_BAND
    power = (band - _ZERO_BAND if positive else _ZERO_BAND - 1 - band) - _UNIT_BAND  # of 16
    return not (positive and -2 <= power < 8), abs(power), band


_BANDS = frozen(
    np.array(sorted(set(range(2 * _ZERO_BAND)) - set(_LONE_BANDS), key=_precedence), np.int64)
)
"""The full bands, in the order of their counters."""


@dataclasses.dataclass(frozen=True, kw_only=True)
class RelativeScheme(Scheme[Words]):
    """The table is the counters of -inf, 0 and inf, then the bands."""

    relative_error: float
    value_type: str
    precision: int
    """The significant bits that a value keeps."""

    shape_fields = ("precision",)

    def validate(self) -> None:
        parameters.fraction("relative_error", self.relative_error, low=_LEAST_ERROR)
        parameters.integer("precision", self.precision, 1, _MAX_PRECISION)
        if self.codec.name != self.value_type:
            raise InvalidParameterError(f"value_type must be stored as {self.codec.name!r}")

    @cached_property
    def codec(self) -> RoundedValues:
        return RoundedValues(self.value_type, self.precision)

    @cached_property
    def _band_bits(self) -> int:
        return self.precision - 1 + _BAND_OCTAVE_BITS

    def _counters_for(self, bands: int) -> int:
        return len(_LONE_BANDS) + (bands << self._band_bits)

    @cached_property
    def size(self) -> int:
        return self._counters_for(len(_BANDS))

    @cached_property
    def least_extent(self) -> int:
        return self._counters_for(_LEAST_BANDS)

    def extent(self, batch: Words) -> int:
        last = _last_start(batch, _starts(self._band_bits), self._band_bits)
        return max(last + (1 << self._band_bits), self.least_extent)

    def add(self, table: Ints, batch: Words, weights: Ints) -> None:
        _add(table, batch, weights, _starts(self._band_bits), self._band_bits)

    def codes_at(self, positions: Ints) -> Ints:
        """The codes that the counters at these rising positions count."""
        lone, full = np.split(positions, [np.searchsorted(positions, len(_LONE_BANDS))])
        places, offsets = np.divmod(full - len(_LONE_BANDS), 1 << self._band_bits)
        firsts = np.array(_LONE_BANDS, np.int64)[lone] << self._band_bits
        return np.concatenate([firsts, (_BANDS[places] << self._band_bits) + offsets])


@table_layout.register
def _layout(scheme: RelativeScheme, key_bytes: int) -> TableLayout:
    # Values round to the nearest step, so the edge between two coarse steps is the middle of a
    # fine one, whose counter cannot be split. Small integers are not rounded at all.
    kind, low, high = scheme.codec.quick
    exact = kind is int and max(-low, high) <= 1 << scheme.precision
    return TableLayout(
        [HashedRows("steps", 1, scheme.size)],
        ("precision",),
        (lambda positions: values_of(scheme.codec, scheme.codes_at(positions))) if exact else None,
        widens=True,
        advice="rounding twice is not rounding once, so build it again from the data",
    )


def _precision_for(relative_error: float) -> int:
    """The least with ``2**-precision <= relative_error``."""
    return 1 - math.frexp(relative_error)[1]


@cache
def _starts(band_bits: int) -> Words:
    """The position of each band's first counter."""
    starts = np.empty(len(_LONE_BANDS) + len(_BANDS), dtype=np.uint64)
    starts[list(_LONE_BANDS)] = range(len(_LONE_BANDS))
    starts[_BANDS] = len(_LONE_BANDS) + (np.arange(len(_BANDS)) << band_bits)
    return frozen(starts)


@kernel
def _last_start(codes: Words, starts: Words, band_bits: int) -> int:
    last = u64(0)
    for i in range(len(codes)):
        last = max(last, starts[codes[i] >> u64(band_bits)])
    return last


@kernel
def _add(table: Ints, codes: Words, weights: Ints, starts: Words, band_bits: int) -> None:
    mask = u64((1 << band_bits) - 1)
    for i in range(len(codes)):
        table[starts[codes[i] >> u64(band_bits)] + (codes[i] & mask)] += weights[i]


class RelativeQuantileSketch(RankSketch[RelativeScheme], kind="relative", scheme=RelativeScheme):
    """The distribution of the values still present, to a relative error in value.

    Every value, in an update or a query, is rounded to the fewest significant bits that move it by
    at most ``relative_error`` of itself: 7 bits for 0.01. If no net weight is negative, every
    answer is then exact for the rounded values, always. So a quantile is within ``relative_error``
    of the true one, however far out in the tail, and a rank or a weight is right but for the values
    that round as one of its edges does. If deletes with no insert leave a negative weight D beside
    a total N, ranks are within ``D / N`` of those of the rounded values that are present.
    Weights are signed, and exact for the rounded values in a difference of sketches too.

    ``value_type`` is float, int, a NumPy number type or timedelta; no bounds are needed. Nothing is
    random: ``seed`` only keeps sketches apart, as it does for every kind.

    ``relative_error`` is at least 1e-5. At 0.01 a value moves by under 0.79%. A quantile is the
    least rounded value with that share of the weight at or below it, and a value that rounds as an
    edge does counts as equal to that edge. Stored bytes follow the number of distinct rounded
    values.
    """

    __slots__ = ()

    def __init__(
        self, relative_error: float = 0.01, *, value_type: object = float, seed: int = 0
    ) -> None:
        relative_error = parameters.fraction("relative_error", relative_error, low=_LEAST_ERROR)
        precision = _precision_for(relative_error)
        super().__init__(
            RelativeScheme(
                relative_error=relative_error,
                value_type=RoundedValues(value_type, precision).name,
                seed=parameters.seed(seed),
                precision=precision,
            )
        )

    def _distribution(self, table: Ints, total: int) -> Distribution:
        positions = np.flatnonzero(table != 0)
        codes = self._scheme.codes_at(positions)
        order = np.argsort(codes)
        return Points(codes[order].tolist(), table[positions[order]].tolist(), total)
