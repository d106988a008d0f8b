"""ReadFromStore: a selection is cut into parts, which workers add up, and their sums are added."""

import os
import pickle
from collections.abc import Iterable, Iterator, Mapping, Sequence
from datetime import tzinfo
from typing import Any

import apache_beam as beam
from apache_beam.options.pipeline_options import PipelineOptions
from apache_beam.pvalue import PBegin, PCollection
from apache_beam.transforms import window
from apache_beam.transforms.core import Windowing
from apache_beam.utils.timestamp import MIN_TIMESTAMP, Timestamp
from apache_beam.utils.windowed_value import WindowedValue

from beam_sketches.core import group_keys, parameters, paths
from beam_sketches.core.cells import to_cell
from beam_sketches.store import columns
from beam_sketches.store.layout import SECOND
from beam_sketches.store.periods import Every, Moment
from beam_sketches.store.request import Request
from beam_sketches.store.selection import Selection, Sum
from beam_sketches.store.store import SketchStore
from beam_sketches.store.sums import merge_bytes
from beam_sketches.transforms.hints import Element
from beam_sketches.transforms.storage.to_store import checked_path


class ReadFromStore(beam.PTransform):
    """The groups of ``SketchStore(path).select(...)``, added up by as many as ``parts`` workers.

    The output is sketches or, with ``by``, ``(key, sketch)``. The key of one field is its value,
    and that of several a tuple. A store of summaries gives rows like those of
    ``Summarize(sketches=True)`` instead. Either can be the ``initial`` of running totals.

    With ``every``, each group is in the window of its period. Otherwise it is in the global window,
    with the time of its latest snapshot, or the last moment of its latest window.
    """

    def __init__(
        self,
        path: str | os.PathLike[str],
        where: Mapping[str, object] | None = None,
        *,
        start: Moment | None = None,
        end: Moment | None = None,
        by: Iterable[str] | str | None = None,
        every: Every | None = None,
        at: Moment | None = None,
        time_zone: str | tzinfo | None = None,
        parts: int = 16,
    ) -> None:
        super().__init__()
        self._path = checked_path(path)
        self._request = request = Request.of(where, start, end, by, every, at, time_zone)
        self._parts = parameters.integer("parts", parts, 1, 1 << 20)
        self._arguments: dict[str, Any] = {
            "where": request.where,
            "start": start,
            "end": end,
            "by": request.by,
            "every": every,
            "at": at,
            "time_zone": time_zone,
        }

    def display_data(self) -> dict[str, object]:
        return {"path": self._path, "parts": self._parts}

    def expand(self, begin: PBegin) -> PCollection:
        options, request = paths.options_to_carry(begin.pipeline.options), self._request
        split = beam.FlatMap(_split, self._arguments, self._parts, options)
        read = beam.FlatMap(_read, request.has_buckets, options)
        return (
            begin
            | "Path" >> beam.Create([self._path])
            | "Split" >> split.with_output_types(bytes)
            | "Spread" >> beam.Reshuffle()
            | "Read" >> read.with_output_types(tuple[bytes, bytes])
            | "ByGroup" >> beam.GroupByKey()
            | "Add" >> _InWindows(_Add(request.by, request.has_buckets), _windows_of(request))
        )


class _InWindows(beam.ParDo):
    """For a DoFn that gives its outputs their windows. No WindowFn knows of months and zones."""

    def __init__(self, fn: beam.DoFn, windows: window.WindowFn) -> None:
        super().__init__(fn)
        self._windows = windows

    def get_windowing(self, inputs: object) -> Windowing:
        return Windowing(self._windows)


def _windows_of(request: Request) -> window.WindowFn:
    """It serves to encode the windows, and to say that they do not merge."""
    if not request.has_buckets:
        return window.GlobalWindows()
    step = request.period.step if request.period is not None else 0
    return window.FixedWindows(step / SECOND if step else 1)


def _split(
    path: str, arguments: Mapping[str, Any], parts: int, options: PipelineOptions | None
) -> Iterator[bytes]:
    paths.use_options(options)
    store = SketchStore(path)
    measures = store.measures
    return (pickle.dumps((part, measures)) for part in store.select(**arguments).split(parts))


def _read(
    part: bytes, has_buckets: bool, options: PipelineOptions | None
) -> Iterator[tuple[bytes, bytes]]:
    paths.use_options(options)
    selection: Selection
    selection, measures = pickle.loads(part)
    for found in selection.cells():
        bucket = (found.start, found.end) if has_buckets else None
        group = group_keys.to_bytes((*map(group_keys.of_field, found.key), bucket))
        yield group, pickle.dumps((found, measures))


class _Add(beam.DoFn):
    def __init__(self, by: Sequence[str], has_buckets: bool) -> None:
        self._by, self._has_buckets = by, has_buckets

    def process(self, group: tuple[bytes, Iterable[bytes]]) -> Iterator[Element]:
        sums: list[Sum] = []
        for data in group[1]:
            found, measures = pickle.loads(data)
            sums.append(found)
        latest = max(sums, key=lambda found: found.end or 0)
        names = dict.fromkeys(name for found in sums for name in found.cells)
        totals = {name: merge_bytes([found.cells.get(name) for found in sums]) for name in names}
        if measures is not None:
            cells = {name: to_cell(total) for name, total in totals.items()}
            fields = dict(zip(self._by, latest.key, strict=True)) | self._times(latest) | cells
            yield self._placed(beam.Row(**fields, **{columns.MEASURES: measures}), latest)
        elif self._by:
            key = latest.key if len(self._by) > 1 else latest.key[0]
            yield self._placed((key, totals[columns.SKETCH]), latest)
        else:
            yield self._placed(totals[columns.SKETCH], latest)

    def _times(self, found: Sum) -> dict[str, float]:
        if found.start is None or found.end is None:
            return {}
        start, end = found.start / SECOND, found.end / SECOND
        if self._has_buckets:
            return {columns.WINDOW_START: start, columns.WINDOW_END: end}
        return {columns.SNAPSHOT: end} if found.start == found.end else {}

    def _placed(self, value: object, found: Sum) -> WindowedValue:
        if found.start is None or found.end is None:
            return window.GlobalWindows.windowed_value(value, MIN_TIMESTAMP)
        span = window.IntervalWindow(Timestamp(micros=found.start), Timestamp(micros=found.end))
        if self._has_buckets:
            return WindowedValue(value, span.max_timestamp(), (span,))
        is_snapshot = found.start == found.end
        time = span.end if is_snapshot else span.max_timestamp()
        return window.GlobalWindows.windowed_value(value, time)
