"""A job that would lose events at checkpoints is warned of as it is built."""

import copy
import warnings

import apache_beam as beam
import pytest
from apache_beam.options.pipeline_options import PipelineOptions

from beam_sketches.transforms import RunningSketch, Sketch
from tests.runners import events
from tests.runners.models import SPARSE
from tests.runners.test_graphs import CASES

FLAG = "--finish_bundle_before_checkpointing"
RISKY = ["--runner=FlinkRunner", "--checkpointing_interval=10000"]

# A CombineFn never sees the options, and the two readers take no stream. Others repeat a class.
TRANSFORMS = [
    case
    for case in CASES[False]
    if not isinstance(case.transform, beam.CombinePerKey)
    and not case.name.endswith(("ReadSketches", "ReadFromStore", "PerKey", "Windows"))
]


def warned(build, options, source=events.stream):
    rows = source(beam.Pipeline(options=options), events.ROWS[:1])
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        build(rows)
    return [str(x.message) for x in caught if FLAG in str(x.message)]


def two_transforms(rows):
    rows | RunningSketch.Globally(SPARSE, every=10, value="item")
    rows | beam.WindowInto(beam.window.FixedWindows(10)) | Sketch.Globally(SPARSE, value="item")


@pytest.mark.parametrize("case", TRANSFORMS, ids=lambda case: case.name)
def test_each_transform_warns(case):
    def build(rows):  # the feed may use another of ours, so it is built under safe options
        fed = case.feed(rows)
        rows.pipeline._options = PipelineOptions(RISKY)
        fed | copy.copy(case.transform)  # Beam ties a transform of two inputs to its pipeline

    (message,) = warned(build, PipelineOptions([*RISKY, FLAG]))
    assert "lost" in message


@pytest.mark.parametrize(
    ("flags", "count"),
    [
        (RISKY, 1),
        (["--runner=PortableRunner", "--checkpointing_interval", "500"], 1),
        ([*RISKY, f"{FLAG}=false"], 1),
        ([FLAG, *RISKY], 0),
        ([*RISKY, f"{FLAG}=true"], 0),
        (["--runner=FlinkRunner"], 0),
        (["--runner=FlinkRunner", "--checkpointing_interval=-1"], 0),
        (["--runner=BundleBasedDirectRunner", "--checkpointing_interval=500"], 0),
    ],
    ids=str,
)
def test_flags(flags, count):
    assert len(warned(two_transforms, PipelineOptions(flags))) == count


@pytest.mark.parametrize("safe", [False, True])
def test_options_given_as_keywords(safe):
    options = PipelineOptions(
        [],
        runner="FlinkRunner",
        checkpointing_interval=500,
        finish_bundle_before_checkpointing=safe,
    )
    assert len(warned(two_transforms, options)) == (not safe)


def test_a_bounded_input_is_at_risk_only_in_streaming_mode():
    assert not warned(two_transforms, PipelineOptions(RISKY), events.batch)
    assert warned(two_transforms, PipelineOptions([*RISKY, "--streaming"]), events.batch)
