"""``build`` as a Beam pipeline: tables to Arrow batches, to one sketch, to a file."""

import os
from collections.abc import Iterator, Sequence
from contextlib import closing
from typing import Any

import apache_beam as beam
from apache_beam.metrics import Metrics, MetricsFilter
from apache_beam.options.pipeline_options import PipelineOptions
from apache_beam.runners.runner import PipelineResult

from beam_sketches.cli import progress, running, sketch_files
from beam_sketches.cli.errors import CommandError
from beam_sketches.core import paths
from beam_sketches.core.algebra import AnySketch
from beam_sketches.tables import ReadReport, TableSource, UpdateReader, scan
from beam_sketches.transforms import Sketch
from beam_sketches.transforms.hints import Element

_NAMESPACE = "beam_sketches.build"


def run(
    sources: Sequence[TableSource],
    reader: UpdateReader,
    template: AnySketch,
    destination: str,
    options: PipelineOptions,
    *,
    here: bool,
) -> tuple[AnySketch | None, ReadReport]:
    """Write the sketch of the sources, and return it unless the runner only staged the job.

    A pipeline that runs ``here`` has one worker, whose threads share all the files. That starts
    sooner than worker processes do, and divides a compressed file too.
    """
    shares = [sources]
    if not here:
        shares = [[x._replace(table=part)] for x in sources for part in x.table.split()]

    store, before = paths.options_to_carry(options), _version(destination)

    def construct(pipeline: beam.Pipeline) -> None:
        _ = (
            pipeline
            | "Parts" >> beam.Create(shares).with_output_types(Any)
            | "Read" >> beam.FlatMap(_read, reader, here, store)
            | "Sketch" >> Sketch.Globally(template, weighted=True, input_batched=True)
            | "Write" >> beam.Map(_write, destination, store)
        )

    result = running.run(construct, options)
    if result.state != "DONE":
        return None, ReadReport()
    if not paths.is_url(destination) and _version(destination) == before:
        raise CommandError(
            f"the job ran, but its workers wrote {destination} on their own disk; give -o a URL, "
            "or a path that they share with this machine"
        )
    return sketch_files.load(destination)[0], _report(result)


def _version(path: str) -> object:
    """Changes whenever a local file is replaced, even by the same bytes."""
    if paths.is_url(path) or not os.path.exists(path):
        return None
    status = os.stat(path)
    return status.st_ino, status.st_mtime_ns


def _read(
    share: Sequence[TableSource], reader: UpdateReader, here: bool, store: PipelineOptions | None
) -> Iterator[Element]:
    paths.use_options(store)
    total = ReadReport()
    in_turn = (reader.read(part, batch) for part in share for batch in part.table.batches())
    with closing(
        scan(share, reader.read, "sketching", progress.bar) if here else in_turn
    ) as updates:
        for items, weights, report in updates:
            total.add(report)
            if len(items):
                yield items, weights
    for name, count in total.counts.items():
        Metrics.counter(_NAMESPACE, name).inc(count)
    if total.example:
        Metrics.string_set(_NAMESPACE, "examples").add(total.example)
    for warning in total.warnings:
        Metrics.string_set(_NAMESPACE, "warnings").add(warning)


def _write(sketch: AnySketch, destination: str, store: PipelineOptions | None) -> None:
    paths.use_options(store)
    paths.replace(destination, sketch.to_bytes())


def _report(result: PipelineResult) -> ReadReport:
    report = ReadReport()
    try:
        metrics = result.metrics().query(MetricsFilter().with_namespace(_NAMESPACE))
    except (NotImplementedError, AttributeError):  # the runner keeps none
        return report
    for counter in metrics["counters"]:
        report.counts[counter.key.metric.name] += counter.result
    texts = {x.key.metric.name: sorted(x.result) for x in metrics.get("string_sets", ())}
    report.example = next(iter(texts.get("examples", ())), None)
    report.warnings = texts.get("warnings", [])
    return report
