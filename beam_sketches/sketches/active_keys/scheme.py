"""The table of ActiveKeySketch: SparseSketch's rows of cells, and one more row for the sample."""

import dataclasses
import functools
import math
from typing import Any, ClassVar

from beam_sketches.core import parameters
from beam_sketches.core.conversion import TableLayout, table_layout
from beam_sketches.core.scheme import MAX_COUNTERS
from beam_sketches.sketches.sparse.scheme import Geometry, SparseScheme, sparse_layout
from beam_sketches.sketches.sparse.sizing import log_failure_bound

MAX_SAMPLE_SIZE = 1_000_000
_LEAST_BUCKETS = 16
_SAMPLE_PER_BUCKET = 1.47  # a little over 1 / ln 2, the number of lone keys for each bucket
_FALSE_LONE_TRIALS = 64
"""More than the expected number of times that, while a full table is peeled, a cell of several keys
spells a key that hashes to that very cell. Only the check tells those from lone keys."""


@dataclasses.dataclass(frozen=True, kw_only=True)
class ActiveKeyScheme(SparseScheme):
    sample_size: int
    buckets: int
    check_bits: int

    shape_fields = ("rows", "width", "buckets", "check_bits")
    census_size: ClassVar[int] = 1

    def validate(self) -> None:
        super().validate()
        parameters.integer("sample_size", self.sample_size, 1, MAX_SAMPLE_SIZE)
        parameters.integer("buckets", self.buckets, 1, MAX_COUNTERS)
        parameters.integer("check_bits", self.check_bits, 1, 63)

    @functools.cached_property
    def geometry(self) -> Geometry:
        shortest, longest = self.codec.shortest, self.codec.longest
        word_bytes = longest if shortest == longest <= 8 else 0
        return Geometry(self.rows, self.width, self.buckets, 64 - self.check_bits, word_bytes)


@table_layout.register
def _layout(scheme: ActiveKeyScheme, key_bytes: int) -> TableLayout:
    return sparse_layout(scheme, key_bytes)._replace(fixed=("check_bits",))


@functools.lru_cache(maxsize=256)
def sizes_for(capacity: int, sample_size: int, failure_probability: float) -> dict[str, Any]:
    """The scheme's fields that say how large it is.

    Widths are powers of two, and all else depends on the probability alone, so that a table folds
    to any smaller one. Half the probability is for peeling to stall, and half for a wrong check.
    """
    allowed = failure_probability / 2
    rows = 4 + (failure_probability < 1e-7) + (failure_probability < 1e-10)
    buckets = _LEAST_BUCKETS
    while buckets * _SAMPLE_PER_BUCKET < sample_size:
        buckets *= 2
    # Rows this wide still peel at the numbers of keys that are too few to fill the sample.
    width = buckets
    while log_failure_bound(capacity, rows, width) > math.log(allowed):
        width *= 2
    return {
        "capacity": capacity,
        "sample_size": sample_size,
        "rows": rows,
        "width": width,
        "buckets": buckets,
        "check_bits": max(math.ceil(math.log2(_FALSE_LONE_TRIALS / allowed)), 24),
    }
