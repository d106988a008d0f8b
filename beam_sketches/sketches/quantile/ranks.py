"""The queries that all sketches of ordered values share."""

import math
import warnings
from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from itertools import pairwise
from typing import Any, Protocol

import numpy as np

from beam_sketches.core import algebra, parameters
from beam_sketches.core.codecs.codec import Item
from beam_sketches.core.codecs.values import ValueCodec
from beam_sketches.core.errors import (
    EmptySketchError,
    InvalidParameterError,
    InvalidUpdateError,
    NegativeWeightWarning,
    brief,
)
from beam_sketches.core.jit import Ints
from beam_sketches.core.linear import LinearSketch, S

_FEW = 4  # up to so many codes, decoding one by one is quicker than as an array


class Distribution(Protocol):
    """An estimate of how the weight lies over the codes."""

    negative: bool
    """Whether some net weight is seen to be negative."""

    def net_up_to(self, codes: Sequence[int]) -> list[int]:
        """The signed weight at or below each code."""

    # These two need a positive total, and never fall.

    def weight_up_to(self, code: int) -> int:
        """The weight at or below a code."""

    def codes_at(self, weights: Sequence[int]) -> list[int]:
        """For each weight from 1 to the total, a code at which the running weight reaches it."""


class _Decoded:
    """A distribution, and the range of codes that its values are in."""

    def __init__(self, distribution: Distribution, codec: ValueCodec, total: int) -> None:
        self.distribution, self.total = distribution, total
        self.low, self.high = codec.ranges[0][0], codec.ranges[-1][1]
        self.mixed = self._checks_zone = False
        if len(codec.ranges) > 1:
            (first,) = distribution.net_up_to([codec.ranges[1][0] - 1])
            self.mixed = 0 < first < total or total < first < 0
            if total:
                self._checks_zone = True
                self.low, self.high = codec.ranges[0 if 2 * first / total > 1 else 1]

    def check_comparable(self, value: object, code: int) -> None:
        if self._checks_zone and not self.low <= code <= self.high:
            raise InvalidParameterError(
                f"this sketch holds times {'with' if self.low else 'without'} a time zone; query "
                f"it with the same kind, not {brief(value)}"
            )


def _weight_for(q: float, total: int) -> int:
    # 0.1 * 30 is a hair above 3 in floating point, and must not round up to 4.
    return total if q == 1 else min(max(math.ceil(q * total * (1 - 1e-15)), 1), total)


def outweighs(counters: Ints, width: int, total: int) -> bool:
    """Whether a row of signed sums holds more than the total, which proves a negative weight."""
    sizes = np.abs(counters.reshape(-1, width), dtype=np.float64).sum(axis=1)
    return bool(sizes.max() > total * (1 + 1e-9))


def values_of(codec: ValueCodec, codes: Ints) -> list[object]:
    return [codec.decode(code) for code in codes.tolist()]


def _is_collection(values: object) -> bool:
    single = isinstance(values, str | bytes | bytearray) or getattr(values, "ndim", 1) == 0
    return isinstance(values, Iterable) and not single


def check_quantiles(qs: Iterable[float]) -> list[float]:
    if not _is_collection(qs):
        raise InvalidParameterError(f"give a list of quantiles, such as [0.5], not {brief(qs)}")
    return [parameters.fraction("q", q, closed=True) for q in qs]


class RankSketch(LinearSketch[S], ABC):
    """Point, range, rank, quantile and histogram queries.

    Ranks and quantiles need a positive total weight, and warn if they see a negative net weight.
    The queries for a weight are signed, so they serve a difference of sketches too.
    """

    __slots__ = ()

    @abstractmethod
    def _distribution(self, table: Ints, total: int) -> Distribution: ...

    @property
    def _codec(self) -> ValueCodec:
        codec = self._scheme.codec
        assert isinstance(codec, ValueCodec)
        return codec

    def _decoded(self) -> _Decoded:
        state = self._settled()
        decoded: _Decoded | None = state.decoded
        if decoded is None:
            distribution = self._distribution(state.read(), state.total)
            decoded = state.decoded = _Decoded(distribution, self._codec, state.total)
        return decoded

    def _ordered(self) -> _Decoded:
        decoded = self._decoded()
        if decoded.mixed:
            raise InvalidUpdateError(
                "the sketch holds times both with and without a time zone, which have no "
                "order; give every time a zone, or none"
            )
        return decoded

    def _ranked(self) -> _Decoded:
        """The distribution for a rank or a quantile. The warning names that query's caller."""
        if (total := self.total_weight) <= 0:
            raise EmptySketchError(
                f"the total weight is {total}, so there is no distribution to query"
                + ("; more was deleted than inserted" if total else "")
            )
        decoded = self._ordered()
        if decoded.distribution.negative:
            warnings.warn(NegativeWeightWarning(), stacklevel=4)
        return decoded

    def _net_up_to(self, distribution: Distribution, codes: list[int]) -> list[int]:
        return distribution.net_up_to(codes)

    def _shows_negative_weight(self) -> bool:
        if self.total_weight <= 0:
            return not algebra.is_empty(self)
        return self._decoded().distribution.negative

    def _values_at(self, decoded: _Decoded, fractions: list[float]) -> list[Item]:
        codes = decoded.distribution.codes_at([_weight_for(q, decoded.total) for q in fractions])
        codes = [min(max(code, decoded.low), decoded.high) for code in codes]
        if len(codes) <= _FEW:
            return list(map(self._codec.decode, codes))
        return self._codec.decode_many(np.array(codes, np.uint64))

    def quantile(self, q: float) -> Item:
        """A value with about a fraction ``q`` of the weight at or below it.

        0 and 1 are ranks like any other, so they need not give the least and the greatest value.
        """
        if _is_collection(q):
            raise InvalidParameterError(
                f"quantile() takes one number, not {brief(q)}; use quantiles() for several"
            )
        fraction = parameters.fraction("q", q, closed=True)
        return self._values_at(self._ranked(), [fraction])[0]

    def quantiles(self, qs: Iterable[float]) -> list[Item]:
        """``quantile`` for each of ``qs``. A larger q never gives a smaller value."""
        fractions = check_quantiles(qs)
        return self._values_at(self._ranked(), fractions)

    def rank(self, value: object) -> float:
        """The fraction of the weight at or below ``value``."""
        _, code = self._codec.locate(value)
        decoded = self._ranked()
        decoded.check_comparable(value, code)
        if not decoded.low <= code < decoded.high:
            return float(code >= decoded.high)
        return decoded.distribution.weight_up_to(code) / decoded.total

    def estimate(self, value: object) -> int:
        """The net weight of one value."""
        return self.range_weight(value, value)

    def range_weight(self, low: object, high: object) -> int:
        """The net weight from ``low`` to ``high``, both included."""
        return self.histogram([low, high])[0]

    def histogram(self, edges: Iterable[object]) -> list[int]:
        """The net weight between neighbouring edges.

        As in NumPy, a bin includes its lower edge, and only the last includes its upper edge.
        """
        values = list(edges) if _is_collection(edges) else []
        if len(values) < 2:
            raise InvalidParameterError(f"give a list of two or more edges, not {brief(edges)}")
        places = [self._codec.locate(value) for value in values]
        decoded = self._ordered()
        for value, (_, code) in zip(values, places, strict=True):
            decoded.check_comparable(value, code)
        if any(min(places)[1] < start <= max(places)[1] for start, _ in self._codec.ranges[1:]):
            raise InvalidParameterError(
                f"give every edge a time zone, or none, not {brief(values)}"
            )
        if places != sorted(places):
            raise InvalidParameterError(f"edges must go from low to high, not {brief(values)}")
        codes = [below for below, _ in places[:-1]] + [places[-1][1]]
        inside = [code for code in codes if decoded.low <= code < decoded.high]
        sums = dict(zip(inside, self._net_up_to(decoded.distribution, inside), strict=True))
        running = (sums.get(code, 0 if code < decoded.low else decoded.total) for code in codes)
        return [b - a for a, b in pairwise(running)]


AnyRankSketch = RankSketch[Any]
