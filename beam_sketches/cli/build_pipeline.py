"""The pipeline behind ``build``: tables to Arrow batches, to one sketch, to a file."""

from collections.abc import Iterator, Sequence
from typing import Any

import apache_beam as beam
from apache_beam.metrics import Metrics, MetricsFilter

from beam_sketches import LinearSketch
from beam_sketches.cli import paths, running
from beam_sketches.cli.tables import Table, UpdateReader
from beam_sketches.transforms import Sketch

_SKIPPED = "rows_with_no_value"


def run(
    tables: Sequence[Table],
    reader: UpdateReader,
    template: LinearSketch[Any],
    destination: str,
    options: Any,
) -> int:
    """Write the sketch of the tables, and return the number of rows that had no value."""
    parts = [part for table in tables for part in table.split()]

    def construct(pipeline: Any) -> None:
        _ = (
            pipeline
            | "Parts" >> beam.Create(parts).with_output_types(Any)
            | "Read" >> beam.FlatMap(_read, reader)
            | "Sketch" >> Sketch.Globally(template, weighted=True, input_batched=True)
            | "Write" >> beam.Map(_write, destination)
        )

    result = running.run(construct, options)
    try:
        counters = result.metrics().query(MetricsFilter().with_name(_SKIPPED))["counters"]
    except (NotImplementedError, AttributeError):  # the runner keeps none, or only staged the job
        return 0
    return sum(counter.result for counter in counters)


def _read(part: Any, reader: UpdateReader) -> Iterator[Any]:
    skipped = Metrics.counter("beam_sketches", _SKIPPED)
    for updates in reader.read(part):
        skipped.inc(updates.skipped)
        if len(updates.items):
            yield updates.items, updates.weights


def _write(sketch: Any, destination: str) -> None:
    paths.replace(destination, sketch.to_bytes())
