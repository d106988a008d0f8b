"""A job with open windows and stored rows, which is run under the release too."""

import json
import sys
from pathlib import Path

import apache_beam as beam
from apache_beam.options.pipeline_options import PipelineOptions

from beam_sketches import SparseSketch
from beam_sketches.transforms import FromUpserts, Sketch, WriteSketches
from tests.runners.running_job import changes


def build(flags, source, folder):
    """A message is ``[row, [item, version]]``. Its window closes only at a drain."""
    pipeline = beam.Pipeline(options=PipelineOptions(flags))
    upserts = FromUpserts(key=lambda x: x[0], version=lambda x: x[1][1], value=lambda x: x[1][0])
    updates = changes(pipeline, source) | upserts
    _ = updates | "Seen" >> beam.MapTuple(lambda item, _: Path(folder, f"seen-{item}").touch())
    _ = (
        updates
        | beam.WindowInto(beam.window.FixedWindows(4 * 10**9))
        | Sketch.Globally(SparseSketch(20, key_type=str), weighted=True)
        | WriteSketches(f"{folder}/window")
    )
    return pipeline


if __name__ == "__main__":
    build(*json.loads(sys.argv[1])).run()
