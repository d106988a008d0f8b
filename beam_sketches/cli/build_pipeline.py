"""``build`` as a Beam pipeline: tables to Arrow batches, to sketches, to a file or a store."""

import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing
from functools import partial
from typing import Any

import apache_beam as beam
import pyarrow as pa
from apache_beam.metrics import Metrics, MetricsFilter
from apache_beam.options.pipeline_options import PipelineOptions
from apache_beam.runners.runner import PipelineResult

from beam_sketches.cli import progress, running, sketch_files
from beam_sketches.cli.errors import CommandError
from beam_sketches.cli.store_output import StoreOutput
from beam_sketches.core import paths
from beam_sketches.core.algebra import AnySketch
from beam_sketches.store import columns, files, layout
from beam_sketches.store.periods import shown
from beam_sketches.tables import ReadReport, TableSource, UpdateReader, scan
from beam_sketches.tables.updates import BatchUpdates
from beam_sketches.transforms import Sketch, WriteToStore
from beam_sketches.transforms.hints import Element

_NAMESPACE = "beam_sketches.build"
_SKETCHED = "sketched"

_Form = Callable[[BatchUpdates], Element]
"""From a batch's updates to the element that the sketching step takes."""


def write_file(
    sources: Sequence[TableSource],
    reader: UpdateReader,
    template: AnySketch,
    destination: str,
    options: PipelineOptions,
) -> tuple[AnySketch | None, ReadReport]:
    """Write the sketch of the sources, and return it unless the runner only staged the job."""
    access, before = paths.options_to_carry(options), _version(destination)

    def construct(pipeline: beam.Pipeline) -> None:
        _ = (
            _batches(pipeline, sources, reader, _items_and_weights)
            | "Sketch" >> Sketch.Globally(template, weighted=True, input_batched=True)
            | "Write" >> beam.Map(_write, destination, access)
        )

    result = running.run(construct, options)
    if result.state != "DONE":
        return None, ReadReport()
    if not paths.is_url(destination) and _version(destination) == before:
        raise _written_elsewhere(destination)
    return sketch_files.load(destination)[0], _report(result)


def write_store(
    sources: Sequence[TableSource],
    reader: UpdateReader,
    template: AnySketch,
    output: StoreOutput,
    options: PipelineOptions,
    *,
    weighted: bool,
) -> ReadReport:
    """A period's start is one more field of the group, as Beam has no windows of calendar time."""
    fields = [f"group{place}" for place in range(len(output.keys) + (output.period is not None))]
    weight = "weight" if weighted else None
    before = _files_of(output.path)

    def construct(pipeline: beam.Pipeline) -> None:
        sketch = Sketch.PerKey(
            template, value="item", weight=weight, group_by=fields, input_batched=True
        )
        _ = (
            _batches(pipeline, sources, reader, partial(_grouped_table, output, fields))
            | "Sketch" >> sketch
            | "Rows" >> beam.Map(_store_row, output)
            | "Write" >> WriteToStore(output.path, shard=output.shard)
        )

    result = running.run(construct, options)
    if result.state != "DONE":
        return ReadReport()
    report = _report(result)
    if _files_of(output.path) <= before:
        if report.counts[_SKETCHED]:
            raise _written_elsewhere(output.path)
        report.warnings.append(f"no row has a value, so nothing was written to {output.path}")
    return report


def _batches(
    pipeline: beam.Pipeline, sources: Sequence[TableSource], reader: UpdateReader, form: _Form
) -> beam.PCollection:
    """With one local worker, its threads share all the files.

    That starts sooner than worker processes do, and divides a compressed file too.
    """
    here, access = (
        running.has_one_local_worker(pipeline.options),
        paths.options_to_carry(pipeline.options),
    )
    shares = [sources]
    if not here:
        shares = [[x._replace(table=part)] for x in sources for part in x.table.split()]
    return (
        pipeline
        | "Parts" >> beam.Create(shares).with_output_types(Any)
        | "Read" >> beam.FlatMap(_read, reader, form, here, access)
    )


def _items_and_weights(updates: BatchUpdates) -> Element:
    return updates.items, updates.weights


def _grouped_table(output: StoreOutput, fields: Sequence[str], updates: BatchUpdates) -> Element:
    groups = list(updates.groups)
    if output.period is not None and updates.times is not None:
        starts, ends = output.period.buckets(updates.times.to_numpy())
        if output.taken and len(
            clashes := starts[(starts < output.taken[1]) & (ends > output.taken[0])]
        ):
            raise output.clash(f"the time around {shown(int(clashes[0]))}")
        groups.append(pa.array(starts))
    weights = {} if updates.weights is None else {"weight": updates.weights}
    return pa.table({"item": updates.items, **weights, **dict(zip(fields, groups, strict=True))})


def _store_row(keyed: tuple[Element, AnySketch], output: StoreOutput) -> dict[str, Any]:
    group, sketch = keyed
    row = dict(zip(output.keys, group, strict=False)) | {columns.SKETCH: sketch}
    if output.period is not None:
        window = map(layout.to_datetime, output.period.bucket(group[-1]))
        row |= zip((columns.WINDOW_START, columns.WINDOW_END), window, strict=True)
    return row


def _files_of(store: str) -> set[str]:
    return {file.path for file in files.all_files(store)}


def _written_elsewhere(destination: str) -> CommandError:
    return CommandError(
        f"the job ran, but its workers wrote {destination} on their own disk; give -o a URL, "
        "or a path that they share with this machine"
    )


def _version(path: str) -> object:
    """Changes whenever a local file is replaced, even by the same bytes."""
    if paths.is_url(path) or not os.path.exists(path):
        return None
    status = os.stat(path)
    return status.st_ino, status.st_mtime_ns


def _read(
    share: Sequence[TableSource],
    reader: UpdateReader,
    form: _Form,
    here: bool,
    access: PipelineOptions | None,
) -> Iterator[Element]:
    paths.use_options(access)
    total = ReadReport()
    in_turn = (reader.read(part, batch) for part in share for batch in part.table.batches())
    with closing(
        scan(share, reader.read, "sketching", progress.bar) if here else in_turn
    ) as batches:
        for updates in batches:
            total.add(updates.report)
            total.counts[_SKETCHED] += len(updates.items)
            if len(updates.items):
                yield form(updates)
    for name, count in total.counts.items():
        Metrics.counter(_NAMESPACE, name).inc(count)
    if total.example:
        Metrics.string_set(_NAMESPACE, "examples").add(total.example)
    for warning in total.warnings:
        Metrics.string_set(_NAMESPACE, "warnings").add(warning)


def _write(sketch: AnySketch, destination: str, access: PipelineOptions | None) -> None:
    paths.use_options(access)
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
