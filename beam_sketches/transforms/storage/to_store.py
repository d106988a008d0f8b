"""WriteToStore, and ToStoreRows for any other sink."""

import math
import os
from collections.abc import Iterable, Iterator, Sequence
from datetime import timedelta

import apache_beam as beam
import pyarrow as pa
from apache_beam.options.pipeline_options import PipelineOptions
from apache_beam.pvalue import PCollection
from apache_beam.transforms import trigger, window

from beam_sketches.core import parameters, paths
from beam_sketches.core.errors import InvalidParameterError, brief
from beam_sketches.store import arrays, writing
from beam_sketches.store.rows import Source, check_names, now
from beam_sketches.transforms import checkpoints
from beam_sketches.transforms.failures import counter
from beam_sketches.transforms.hints import Element
from beam_sketches.transforms.storage import stamping

_PAST_THE_END = 2 * 86_400  # seconds; the last watermark is a day after the global window ends


class _MakingRows(beam.PTransform):
    def __init__(self, *, keys: str | Sequence[str] | None = None, shard: str = "default") -> None:
        super().__init__()
        if not isinstance(keys, str | list | tuple | None):
            raise InvalidParameterError(f"keys must be a list of names, not {brief(keys)}")
        if not isinstance(shard, str) or not shard:
            raise InvalidParameterError(f"shard must be a name, as text, not {brief(shard)}")
        self._keys, self._shard = [keys] if isinstance(keys, str) else keys, shard
        check_names(self._keys or ())

    def display_data(self) -> dict[str, object]:
        return {"shard": self._shard}

    def _begin(self, pcoll: PCollection) -> tuple[PCollection, Source]:
        checkpoints.warn_if_unsafe(pcoll)
        source = Source(self._shard, now(), stamping.accumulates(pcoll))
        return stamping.records_of(pcoll, self._keys), source


class WriteToStore(_MakingRows):
    """Write sketches to a store, which is a folder or a URL, and output the paths of its new files.

    The input is sketches, ``(key, sketch)`` with a name in ``keys`` for each of the key's fields,
    or the rows of ``Summarize(sketches=True)``. Each is stored with its window or, if it is a
    snapshot in the global window, its timestamp.

    Retries and replays count once. What a job writes replaces what an earlier job with the same
    ``shard`` wrote for that key and time, and adds to what other shards wrote.

    A batch writes a file for each day, or more if the day is large. A stream keeps its rows in the
    runner's state for ``flush_every`` seconds; then each of its ``writers`` writes a file for each
    day that has some. The paths are in the global window.
    """

    def __init__(
        self,
        path: str | os.PathLike[str],
        *,
        keys: str | Sequence[str] | None = None,
        shard: str = "default",
        flush_every: float | timedelta = 60,
        writers: int = 1,
    ) -> None:
        super().__init__(keys=keys, shard=shard)
        self._path = checked_path(path)
        seconds = flush_every.total_seconds() if isinstance(flush_every, timedelta) else flush_every
        if not isinstance(seconds, int | float) or not 0 < seconds <= 86_400:
            raise InvalidParameterError(
                f"flush_every must be above 0 and at most 86400 seconds, not {brief(flush_every)}"
            )
        self._flush_every = math.ceil(seconds)  # Beam's triggers count whole seconds
        self._writers = parameters.integer("writers", writers, 1, 1 << 16)

    def display_data(self) -> dict[str, object]:
        return super().display_data() | {"path": self._path, "flush_every": self._flush_every}

    def expand(self, pcoll: PCollection) -> PCollection:
        records, source = self._begin(pcoll)
        store = self._path, paths.options_to_carry(pcoll.pipeline.options)
        if pcoll.is_bounded:
            write = beam.FlatMap(_write_records, source, *store)
            return stamping.by_file(records) | "Write" >> write.with_output_types(str)
        # The global window ends with a drain, which writes what still waits. Beam's direct runner
        # can pass that end before the last snapshots arrive, and would drop them as late.
        soon = trigger.AfterProcessingTime(self._flush_every)
        flushing = beam.WindowInto(
            window.GlobalWindows(),
            trigger=trigger.AfterWatermark(early=soon, late=trigger.AfterCount(1)),
            accumulation_mode=trigger.AccumulationMode.DISCARDING,
            allowed_lateness=_PAST_THE_END,
        )
        stamp = beam.ParDo(stamping.ToParcels(source, self._writers))
        return (
            records
            | "Flushing" >> flushing
            | "Stamp" >> stamp.with_output_types(stamping.RowsForWriter)
            | "ByWriter" >> beam.GroupByKey()
            | "Write" >> beam.FlatMap(_write_parcels, *store).with_output_types(str)
            | "Unwindow" >> beam.WindowInto(window.GlobalWindows())
        )


class ToStoreRows(_MakingRows):
    """The rows that WriteToStore would write, as dicts in the global window, for any other sink.

    Times are datetimes in UTC, and sketches are bytes. The sink may store a row more than once:
    SketchStore, given an Arrow table of the rows, counts each event once.
    """

    def expand(self, pcoll: PCollection) -> PCollection:
        records, source = self._begin(pcoll)
        if pcoll.is_bounded:
            tables = stamping.by_file(records)
            rows = beam.FlatMapTuple(lambda _, data: stamping.table_of(data, source).to_pylist())
        else:
            stamp = beam.ParDo(stamping.ToParcels(source, 1)).with_output_types(
                stamping.RowsForWriter
            )
            tables = (
                records | "Unwindow" >> beam.WindowInto(window.GlobalWindows()) | "Stamp" >> stamp
            )
            rows = beam.FlatMapTuple(lambda _, data: stamping.rows_in(data).to_pylist())
        return tables | "Rows" >> rows.with_output_types(dict[str, Element])


def checked_path(path: str | os.PathLike[str]) -> str:
    if not isinstance(path, str | os.PathLike) or not os.fspath(path):
        raise InvalidParameterError(f"the store must be a folder or a URL, not {brief(path)}")
    return os.fspath(path)


def _write_records(
    group: tuple[tuple[int, int], Iterable[bytes]],
    source: Source,
    path: str,
    options: PipelineOptions | None,
) -> list[str]:
    return _write(stamping.table_of(group[1], source), path, options)


def _write_parcels(
    group: tuple[tuple[str, int], Iterable[bytes]], path: str, options: PipelineOptions | None
) -> Iterator[str]:
    tables, nbytes = [], 0
    for parcel in group[1]:
        tables.append(stamping.rows_in(parcel))
        nbytes += len(parcel)
        if nbytes > stamping.FILE_BYTES:
            yield from _write(arrays.concatenated(tables), path, options)
            tables, nbytes = [], 0
    if tables:
        yield from _write(arrays.concatenated(tables), path, options)


def _write(table: pa.Table, path: str, options: PipelineOptions | None) -> list[str]:
    paths.use_options(options)
    written = writing.write_files(path, table)
    counter("stored_rows").inc(len(table))
    return written
