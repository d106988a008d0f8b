"""Apache Beam transforms that build, merge, query and store sketches."""

from beam_sketches.transforms.answers import ActiveKeys, HeavyHitters, Quantiles
from beam_sketches.transforms.coders import SketchCoder
from beam_sketches.transforms.combine_fns import (
    ActiveKeysFn,
    HeavyHittersFn,
    MergeSketchesFn,
    QuantilesFn,
    SketchFn,
)
from beam_sketches.transforms.files import ReadSketches, WriteSketches
from beam_sketches.transforms.sketching import MergeSketches, Sketch

__all__ = [
    "ActiveKeys",
    "ActiveKeysFn",
    "HeavyHitters",
    "HeavyHittersFn",
    "MergeSketches",
    "MergeSketchesFn",
    "Quantiles",
    "QuantilesFn",
    "ReadSketches",
    "Sketch",
    "SketchCoder",
    "SketchFn",
    "WriteSketches",
]
