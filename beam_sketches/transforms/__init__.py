"""Apache Beam transforms that build, merge, query and store sketches."""

from beam_sketches.transforms.answers import ActiveKeys, HeavyHitters, Quantiles
from beam_sketches.transforms.change_streams.debezium import FromDebezium
from beam_sketches.transforms.change_streams.upserts import FromUpserts
from beam_sketches.transforms.coders import SketchCoder
from beam_sketches.transforms.combine_fns import (
    ActiveKeysFn,
    HeavyHittersFn,
    MergeSketchesFn,
    QuantilesFn,
    SketchFn,
)
from beam_sketches.transforms.diff import DiffTables
from beam_sketches.transforms.heavy_changes import HeavyChanges, HeavyChangesByWindow
from beam_sketches.transforms.one_bit import MeasureSigns
from beam_sketches.transforms.running.transform import RunningSketch
from beam_sketches.transforms.sketching import MergeSketches, Sketch
from beam_sketches.transforms.storage.files import ReadSketches, WriteSketches
from beam_sketches.transforms.storage.from_store import ReadFromStore
from beam_sketches.transforms.storage.to_store import ToStoreRows, WriteToStore
from beam_sketches.transforms.summarizing.combine_fn import SummarizeFn
from beam_sketches.transforms.summarizing.transform import Summarize
from beam_sketches.transforms.top_keys import ExactTopKeys

__all__ = [
    "ActiveKeys",
    "ActiveKeysFn",
    "DiffTables",
    "ExactTopKeys",
    "FromDebezium",
    "FromUpserts",
    "HeavyChanges",
    "HeavyChangesByWindow",
    "HeavyHitters",
    "HeavyHittersFn",
    "MeasureSigns",
    "MergeSketches",
    "MergeSketchesFn",
    "Quantiles",
    "QuantilesFn",
    "ReadFromStore",
    "ReadSketches",
    "RunningSketch",
    "Sketch",
    "SketchCoder",
    "SketchFn",
    "Summarize",
    "SummarizeFn",
    "ToStoreRows",
    "WriteSketches",
    "WriteToStore",
]
