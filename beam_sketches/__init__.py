"""Small linear sketches for data that changes.

The Beam transforms are in ``beam_sketches.transforms``; this package does not import Beam.
"""

from beam_sketches.core.errors import (
    CapacityExceededError,
    CorruptSketchError,
    CounterOverflowError,
    EmptySketchError,
    IncompatibleSketchError,
    InvalidParameterError,
    InvalidUpdateError,
    NegativeWeightWarning,
    SketchError,
    SketchTooLargeError,
)
from beam_sketches.core.linear import LinearSketch, from_bytes
from beam_sketches.sketches import sums as _sums  # noqa: F401  (so that from_bytes knows the kind)
from beam_sketches.sketches.active_keys.answers import Estimate, KeySample, Overlap
from beam_sketches.sketches.active_keys.sketch import ActiveKeySketch
from beam_sketches.sketches.distinct import DistinctSketch
from beam_sketches.sketches.expander import ExpanderSketch
from beam_sketches.sketches.heavy_changes.sketch import HeavyChange, HeavyChangeSketch
from beam_sketches.sketches.heavy_hitters.for_all import ForAllHeavyHitterSketch
from beam_sketches.sketches.heavy_hitters.sketch import HeavyHitter, HeavyHitterSketch, HeavyPrefix
from beam_sketches.sketches.pools import PoolSketch
from beam_sketches.sketches.quantile.relative import RelativeQuantileSketch
from beam_sketches.sketches.quantile.sketch import QuantileSketch
from beam_sketches.sketches.quantile.subset_sums import RandomSubsetSums
from beam_sketches.sketches.sparse.sketch import SparseSketch
from beam_sketches.sketches.table.sketch import TableDiff, TableSketch
from beam_sketches.store.sql import register_duckdb
from beam_sketches.store.store import SketchStore
from beam_sketches.store.sums import merge_bytes


def _repr_html_(sketch: object) -> str:
    """The sketch's answers, as a notebook shows them."""
    from beam_sketches.views import page  # rarely needed, so it waits until it is

    assert isinstance(sketch, LinearSketch)
    return page.fragment(sketch)


# The views build on every sketch, so the core cannot name them.
LinearSketch._repr_html_ = _repr_html_  # type: ignore[attr-defined]

__all__ = [
    "ActiveKeySketch",
    "CapacityExceededError",
    "CorruptSketchError",
    "CounterOverflowError",
    "DistinctSketch",
    "EmptySketchError",
    "Estimate",
    "ExpanderSketch",
    "ForAllHeavyHitterSketch",
    "HeavyChange",
    "HeavyChangeSketch",
    "HeavyHitter",
    "HeavyHitterSketch",
    "HeavyPrefix",
    "IncompatibleSketchError",
    "InvalidParameterError",
    "InvalidUpdateError",
    "KeySample",
    "LinearSketch",
    "NegativeWeightWarning",
    "Overlap",
    "PoolSketch",
    "QuantileSketch",
    "RandomSubsetSums",
    "RelativeQuantileSketch",
    "SketchError",
    "SketchStore",
    "SketchTooLargeError",
    "SparseSketch",
    "TableDiff",
    "TableSketch",
    "from_bytes",
    "merge_bytes",
    "register_duckdb",
]
