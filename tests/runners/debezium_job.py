"""A job that keeps the rows of two tables, which is run under the release too."""

import json
import sys

import apache_beam as beam
from apache_beam.options.pipeline_options import PipelineOptions

from beam_sketches import SparseSketch
from beam_sketches.transforms import FromDebezium, RunningSketch
from pipelines import kafka_source
from tests.transforms.harness import Record


def describe(row):
    note = row["note"] if row["id"] < 100 else None  # a change of key does not send it
    return f"{row['id']} {row['amount']} {len(note or '')}"


def build(flags, source, folder):
    pipeline = beam.Pipeline(options=PipelineOptions(flags))
    records = kafka_source.read(pipeline, *source, append_time=True)
    # With a function, whole rows are kept. With names, only those columns are.
    postgres = FromDebezium(key="id", table="orders_default", value=describe)
    mysql = FromDebezium(key="id", table="rp", value="amount")
    updates = (
        records | "PostgreSQL" >> postgres,
        records | "MySQL" >> mysql | beam.MapTuple(lambda amount, weight: (str(amount), weight)),
    )
    template = SparseSketch(50, key_type=str)
    _ = (
        [
            x | f"Typed{n}" >> beam.Map(tuple).with_output_types(tuple[str, int])
            for n, x in enumerate(updates)
        ]
        | beam.Flatten()
        | RunningSketch.Globally(template, every=1, idle_snapshots=999, weighted=True)
        | beam.ParDo(Record(folder))
    )
    return pipeline


if __name__ == "__main__":
    build(*json.loads(sys.argv[1])).run()
