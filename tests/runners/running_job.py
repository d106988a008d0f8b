"""A job that is run under the release too: ``running_job.py SETTINGS`` submits it, and exits."""

import json
import sys

import apache_beam as beam
from apache_beam.io.kafka import ReadFromKafka
from apache_beam.options.pipeline_options import PipelineOptions

from beam_sketches import SparseSketch
from beam_sketches.transforms import RunningSketch, WriteSketches


def changes(pipeline, source):
    """``(key, (item, weight))``"""
    servers, topic, expansion_service = source
    read = ReadFromKafka(
        {"bootstrap.servers": servers, "group.id": topic, "auto.offset.reset": "earliest"},
        [topic],
        commit_offset_in_finalize=True,
        timestamp_policy="LogAppendTime",
        expansion_service=expansion_service,
    )
    parse = beam.MapTuple(lambda _, message: tuple(json.loads(message)))
    return pipeline | "Read" >> read | "Parse" >> parse.with_output_types(tuple[str, list[object]])


def build(flags, source, prefix, **options):
    pipeline = beam.Pipeline(options=PipelineOptions(flags))
    template = SparseSketch(20, key_type=str)
    running = RunningSketch.PerKey(template, every=2, idle_snapshots=3, weighted=True, **options)
    _ = changes(pipeline, source) | running | WriteSketches(prefix)
    return pipeline


if __name__ == "__main__":
    build(*json.loads(sys.argv[1])).run()
