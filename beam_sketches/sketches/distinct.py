"""DistinctSketch: the number of keys that are still active."""

import dataclasses
import math
from functools import cached_property
from statistics import NormalDist

import numpy as np

from beam_sketches.core import field, parameters
from beam_sketches.core.hashing import bucket, mix, salts
from beam_sketches.core.jit import Ints, Words, kernel, u64
from beam_sketches.core.key_batch import Keys, fingerprints
from beam_sketches.core.linear import LinearSketch
from beam_sketches.core.scheme import MAX_COUNTERS, KeyScheme, key_fields
from beam_sketches.sketches import census

_LEAST_ERROR = 0.002
_LEAST_BUCKETS = 16
_GUARDS = 256


@dataclasses.dataclass(frozen=True, kw_only=True)
class DistinctScheme(KeyScheme):
    """The table is some plain sums of weights, then the levels of a census of ``buckets`` residues.

    The sums only overflow, so that a key's net weight cannot wrap to zero in the field unnoticed.
    """

    relative_error: float
    failure_probability: float
    buckets: int

    shape_fields = ("buckets",)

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


@kernel
def _add(cells: Words, hashes: Words, weights: Ints, salt: int, buckets: int) -> None:
    for i in range(len(hashes)):
        term = field.multiply(field.reduce(mix(hashes[i] ^ salt)), field.from_signed(weights[i]))
        at = u64(_GUARDS) + census.cell_of(hashes[i], buckets)
        cells[at] = field.add(cells[at], term)
        cells[bucket(hashes[i], _GUARDS)] += u64(weights[i])


class DistinctSketch(LinearSketch[DistinctScheme], kind="distinct", scheme=DistinctScheme):
    """The number of keys whose net weight is not zero, be it positive or negative.

    For each input, the estimate is off by at most ``relative_error`` of the truth plus one key,
    except with ``failure_probability`` over the seed. Below a probability of 1e-3 allow two keys,
    below 1e-6 three and below 1e-9 four, since two keys in a cell count as one. This is measured,
    not proved. An estimate of 0 is exact, short of a 64-bit hash collision.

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
    ) -> None:
        relative_error = parameters.fraction("relative_error", relative_error, low=_LEAST_ERROR)
        failure_probability = parameters.failure_probability(failure_probability)
        deviations = -NormalDist().inv_cdf(failure_probability / 2)
        buckets = (census.DEVIATION * deviations / math.log1p(relative_error)) ** 2
        super().__init__(
            DistinctScheme(
                relative_error=relative_error,
                failure_probability=failure_probability,
                seed=parameters.seed(seed),
                buckets=max(math.ceil(buckets), _LEAST_BUCKETS),
                **key_fields(key_type, max_key_bytes),
            )
        )

    def estimate(self) -> int:
        return census.estimate(self._settled().read()[_GUARDS:])
