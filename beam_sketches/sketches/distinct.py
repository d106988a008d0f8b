"""DistinctSketch: the number of keys that are still active."""

import dataclasses
import math
from functools import cached_property
from statistics import NormalDist
from typing import Any, ClassVar, Self

import numpy as np

from beam_sketches.core import field, parameters
from beam_sketches.core.conversion import HashedRows, TableLayout, table_layout
from beam_sketches.core.errors import IncompatibleSketchError
from beam_sketches.core.hashing import bucket, mix, salts
from beam_sketches.core.jit import Ints, Words, i64, kernel, u64
from beam_sketches.core.key_batch import Keys, fingerprints
from beam_sketches.core.linear import _KINDS
from beam_sketches.core.scheme import MAX_COUNTERS, KeyScheme, key_fields
from beam_sketches.sketches import census
from beam_sketches.sketches.resizing import ResizingSketch

_LEAST_ERROR = 0.002
_LEAST_BUCKETS = 16
_GUARDS = 256
_MULTIPLIER_BITS = 11  # and a sign
_CANCELLING = 0.5 ** (_MULTIPLIER_BITS + 1)
"""A bound, for any weights, on the chance that the keys of a compact cell sum to zero."""


@dataclasses.dataclass(frozen=True, kw_only=True)
class DistinctScheme(KeyScheme):
    """The table is _GUARDS plain sums of weights, then a census with ``buckets`` cells a level.

    No query reads the guards. They are there to overflow, and so raise an error, before a key's net
    weight could wrap to zero in the census's prime field.
    """

    relative_error: float
    failure_probability: float
    buckets: int

    shape_fields = ("buckets",)
    kind: ClassVar[str] = "distinct"

    def validate(self) -> None:
        parameters.fraction("relative_error", self.relative_error)
        parameters.failure_probability(self.failure_probability)
        parameters.integer("buckets", self.buckets, 1, MAX_COUNTERS)

    @cached_property
    def salts(self) -> Words:
        return salts(self.seed, "distinct", 2)

    @property
    def size(self) -> int:
        return _GUARDS + census.LEVELS * self.buckets

    @property
    def integers(self) -> int:
        return _GUARDS

    def add(self, table: Ints, batch: Keys, weights: Ints) -> None:
        hashes = fingerprints(batch, self.salts[0])
        _add(table.view(np.uint64), hashes, weights, self.salts[1], self.buckets)

    def estimate(self, table: Ints) -> int:
        return census.estimate(table[_GUARDS:])


@dataclasses.dataclass(frozen=True, kw_only=True)
class CompactDistinctScheme(DistinctScheme):
    """Each key multiplies its weight by a number of 12 bits, not 64, so that cells store short.

    The keys of a cell then cancel now and then, which the estimate allows for. One last counter has
    multipliers of full width, so that only an empty sketch looks empty.
    """

    kind: ClassVar[str] = "compact-distinct"

    @property
    def arguments(self) -> dict[str, Any]:
        return super().arguments | {"compact": True}

    @property
    def size(self) -> int:
        return super().size + 1

    def add(self, table: Ints, batch: Keys, weights: Ints) -> None:
        hashes = fingerprints(batch, self.salts[0])
        _add_compact(table.view(np.uint64), hashes, weights, self.salts[1], self.buckets)

    def estimate(self, table: Ints) -> int:
        # The true chance is from 0 to _CANCELLING, so the middle is never far off.
        count = census.estimate(table[_GUARDS:-1], _CANCELLING / 2)
        return 2 if table[-1] and not count else count  # it takes two keys to cancel


@table_layout.register
def _layout(scheme: DistinctScheme, key_bytes: int) -> TableLayout:
    blocks = [HashedRows("guards", 1, _GUARDS), HashedRows("levels", census.LEVELS, scheme.buckets)]
    if isinstance(scheme, CompactDistinctScheme):
        blocks.append(HashedRows("the sum of all keys", 1, 1))
    return TableLayout(blocks)


@kernel
def _add(cells: Words, hashes: Words, weights: Ints, salt: int, buckets: int) -> None:
    for i in range(len(hashes)):
        term = field.multiply(field.reduce(mix(hashes[i] ^ salt)), field.from_signed(weights[i]))
        at = u64(_GUARDS) + census.cell_of(hashes[i], buckets)
        cells[at] = field.add(cells[at], term)
        cells[bucket(hashes[i], _GUARDS)] += u64(weights[i])


@kernel
def _add_compact(cells: Words, hashes: Words, weights: Ints, salt: int, buckets: int) -> None:
    total = cells[-1]
    for i in range(len(hashes)):
        drawn, weight = mix(hashes[i] ^ salt), field.from_signed(weights[i])
        total = field.add(total, field.multiply(field.reduce(drawn), weight))
        signed = i64(drawn) >> (63 - _MULTIPLIER_BITS)
        multiplier = field.from_signed(signed + (signed >= 0))  # never zero
        at = u64(_GUARDS) + census.cell_of(hashes[i], buckets)
        cells[at] = field.add(cells[at], field.multiply(multiplier, weight))
        cells[bucket(hashes[i], _GUARDS)] += u64(weights[i])
    cells[-1] = total


def _buckets_for(relative_error: float, failure_probability: float, compact: bool) -> int:
    deviations = -NormalDist().inv_cdf(failure_probability / 2)
    room = math.log1p(relative_error) - compact * _CANCELLING  # which may bias the estimate
    buckets = max(math.ceil((census.DEVIATION * deviations / room) ** 2), _LEAST_BUCKETS)
    return 1 << (buckets - 1).bit_length() if compact else buckets


class DistinctSketch(ResizingSketch[DistinctScheme]):
    """The number of keys whose net weight is not zero, be it positive or negative.

    For each input, the estimate is off by at most ``relative_error`` of the truth plus one key,
    except with ``failure_probability`` over the seed. Below a probability of 1e-3 allow two keys,
    below 1e-6 three and below 1e-9 four, since two keys in a cell count as one. This is measured,
    not proved. An estimate of 0 is exact, short of a 64-bit hash collision.

    With ``compact``, it has the same guarantee and stores in about a quarter of the bytes. Two
    compact sketches add up whatever their ``relative_error``, to one with the larger. A compact
    sketch does not add to one that is not.

    ``key_type`` is as for SparseSketch.
    """

    __slots__ = ()

    def __init__(
        self,
        relative_error: float = 0.05,
        *,
        key_type: object = int,
        max_key_bytes: int = 64,
        failure_probability: float = 0.01,
        seed: int = 0,
        compact: bool = False,
    ) -> None:
        relative_error = parameters.fraction("relative_error", relative_error, low=_LEAST_ERROR)
        failure_probability = parameters.failure_probability(failure_probability)
        scheme = CompactDistinctScheme if parameters.flag("compact", compact) else DistinctScheme
        super().__init__(
            scheme(
                relative_error=relative_error,
                failure_probability=failure_probability,
                seed=parameters.seed(seed),
                buckets=_buckets_for(relative_error, failure_probability, compact),
                **key_fields(key_type, max_key_bytes),
            )
        )

    def estimate(self) -> int:
        return self._scheme.estimate(self._settled().read())

    def converted_to(self, template: Self) -> Self:
        self._check_both_or_neither_compact(template)
        return super().converted_to(template)

    @property
    def _kind(self) -> str:  # type: ignore[override]  # one class has two stored kinds
        return self._scheme.kind

    def _no_larger_than(self, other: DistinctScheme) -> DistinctScheme:
        ours = self._scheme
        if isinstance(ours, CompactDistinctScheme) and other.relative_error > ours.relative_error:
            return dataclasses.replace(
                ours, relative_error=other.relative_error, buckets=other.buckets
            )
        return ours

    def _check_compatible(self, other: object) -> None:
        self._check_both_or_neither_compact(other)
        super()._check_compatible(other)

    def _check_both_or_neither_compact(self, other: object) -> None:
        if isinstance(other, DistinctSketch) and other._kind != self._kind:
            raise IncompatibleSketchError(
                "a compact DistinctSketch and a plain one have different counters; build both "
                "with the same parameters, as empty_like() does"
            )


_KINDS.update({x.kind: (DistinctSketch, x) for x in (DistinctScheme, CompactDistinctScheme)})
