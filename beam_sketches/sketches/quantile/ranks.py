"""The queries that all sketches of ordered values share."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterable
from itertools import pairwise
from typing import Any, Protocol

from beam_sketches.core import parameters
from beam_sketches.core.codecs.values import ValueCodec
from beam_sketches.core.errors import (
    EmptySketchError,
    InvalidParameterError,
    InvalidUpdateError,
    brief,
)
from beam_sketches.core.jit import Ints
from beam_sketches.core.linear import LinearSketch, S


class Distribution(Protocol):
    """An estimate of how a positive total weight lies over the codes. Both methods never fall."""

    def weight_up_to(self, code: int) -> int:
        """The weight at or below a code."""

    def code_at(self, weight: int) -> int:
        """A code at which the running weight reaches ``weight``, from 1 to the total."""


class _Decoded:
    """A distribution, in terms of the user's values."""

    def __init__(self, distribution: Distribution, codec: ValueCodec, total: int) -> None:
        self._distribution, self._codec, self.total = distribution, codec, total
        self._held = codec.ranges[0]
        if len(codec.ranges) > 1:
            first = distribution.weight_up_to(codec.ranges[1][0] - 1)
            if 0 < first < total:
                raise InvalidUpdateError(
                    "the sketch holds times both with and without a time zone, which have no "
                    "order; give every time a zone, or none"
                )
            self._held = codec.ranges[0 if first else 1]

    def check_comparable(self, value: Any, code: int) -> None:
        if len(self._codec.ranges) > 1 and not self._held[0] <= code <= self._held[1]:
            kind = "with" if self._held[0] else "without"
            raise InvalidParameterError(
                f"this sketch holds times {kind} a time zone; query it with the same kind, "
                f"not {brief(value)}"
            )

    def weight_up_to(self, code: int) -> int:
        low, high = self._held
        if low <= code < high:
            return self._distribution.weight_up_to(code)
        return 0 if code < low else self.total

    def quantile(self, q: float) -> Any:
        # 0.1 * 30 is a hair above 3 in floating point, and must not round up to 4.
        weight = self.total if q == 1 else math.ceil(q * self.total * (1 - 1e-15))
        code = self._distribution.code_at(min(max(weight, 1), self.total))
        return self._codec.decode(min(max(code, self._held[0]), self._held[1]))


def _is_collection(values: object) -> bool:
    single = isinstance(values, str | bytes | bytearray) or getattr(values, "ndim", 1) == 0
    return isinstance(values, Iterable) and not single


def check_quantiles(qs: Iterable[float]) -> list[float]:
    if not _is_collection(qs):
        raise InvalidParameterError(f"give a list of quantiles, such as [0.5], not {brief(qs)}")
    return [parameters.fraction("q", q, closed=True) for q in qs]


class RankSketch(LinearSketch[S], ABC):
    """Point, range, rank, quantile and histogram queries.

    They need a positive total weight and raise EmptySketchError otherwise. Only on a sketch that
    holds nothing at all do the queries for a weight answer 0.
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
        if state.total <= 0:
            raise EmptySketchError(
                f"the total weight is {state.total}, so there is no distribution to query"
                + ("; more was deleted than inserted" if state.total else "")
            )
        decoded: _Decoded | None = state.decoded
        if decoded is None:
            distribution = self._distribution(state.read(), state.total)
            decoded = state.decoded = _Decoded(distribution, self._codec, state.total)
        return decoded

    def _holds_nothing(self) -> bool:
        return self.total_weight == 0 and not len(self._settled().entries().values)

    def quantile(self, q: float) -> Any:
        """A value with about a fraction ``q`` of the weight at or below it."""
        return self.quantiles([q])[0]

    def quantiles(self, qs: Iterable[float]) -> list[Any]:
        """``quantile`` for each of ``qs``. A larger q never gives a smaller value."""
        fractions = check_quantiles(qs)
        decoded = self._decoded()
        return [decoded.quantile(q) for q in fractions]

    def rank(self, value: Any) -> float:
        """The fraction of the weight at or below ``value``."""
        _, code = self._codec.locate(value)
        decoded = self._decoded()
        decoded.check_comparable(value, code)
        return decoded.weight_up_to(code) / decoded.total

    def estimate(self, value: Any) -> int:
        """The net weight of one value."""
        return self.range_weight(value, value)

    def range_weight(self, low: Any, high: Any) -> int:
        """The net weight from ``low`` to ``high``, both included."""
        return self.histogram([low, high])[0]

    def histogram(self, edges: Iterable[Any]) -> list[int]:
        """The net weight between neighbouring edges.

        As in NumPy, a bin includes its lower edge, and only the last includes its upper edge.
        """
        values = list(edges) if _is_collection(edges) else []
        if len(values) < 2:
            raise InvalidParameterError(f"give a list of two or more edges, not {brief(edges)}")
        places = [self._codec.locate(value) for value in values]
        decoded = None if self._holds_nothing() else self._decoded()
        if decoded is not None:
            for value, (_, code) in zip(values, places, strict=True):
                decoded.check_comparable(value, code)
        if places != sorted(places):
            raise InvalidParameterError(f"edges must go from low to high, not {brief(values)}")
        if decoded is None:
            return [0] * (len(values) - 1)
        codes = [below for below, _ in places[:-1]] + [places[-1][1]]
        return [b - a for a, b in pairwise(map(decoded.weight_up_to, codes))]
