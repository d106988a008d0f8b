"""From a collection of sketches to Arrow tables of a store's rows, each with its identity.

Two rows with one shard, key, time and pane are taken for a first try and its replay. So sketches
that are meant to add must either be added here, as a batch's are, or be given different panes.
"""

import itertools
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence

import apache_beam as beam
import mmh3
import pyarrow as pa
from apache_beam.pvalue import PCollection
from apache_beam.transforms import trigger, window
from apache_beam.transforms.core import Windowing
from apache_beam.utils.windowed_value import PaneInfo, WindowedValue

from beam_sketches.core.cells import to_cell
from beam_sketches.core.errors import InvalidUpdateError
from beam_sketches.store import layout, writing
from beam_sketches.store.rows import Entry, Source, to_table
from beam_sketches.store.sums import merge_bytes
from beam_sketches.transforms.storage.records import (
    ColumnNames,
    KeyedRecord,
    StoreRecord,
    ToRecords,
)
from beam_sketches.transforms.windows import WithWindowing

FILE_BYTES = writing.FILE_BYTES // 2
"""What a writer aims for, so that the store has no need to cut its file in two."""

RowsForWriter = tuple[tuple[str, int], bytes]
"""A folder of the store and one of its writers, and some rows in Arrow's stream format."""

_BUNDLE_BYTES = 1 << 20
_NO_DAY = -(1 << 40)


def accumulates(pcoll: PCollection) -> bool:
    return bool(pcoll.windowing.accumulation_mode == trigger.AccumulationMode.ACCUMULATING)


def records_of(pcoll: PCollection, keys: Sequence[str] | None) -> PCollection:
    """Each element's record. In a stream, no two of one key and time have the same pane."""
    windowing, is_stream = pcoll.windowing, not pcoll.is_bounded
    is_global = isinstance(windowing.windowfn, window.GlobalWindows)
    has_no_panes = is_global and isinstance(windowing.triggerfn, trigger.DefaultTrigger)
    read = ToRecords(
        keys, is_stream=is_stream, snapshots=has_no_panes, accumulates=accumulates(pcoll)
    )
    records = pcoll | "Records" >> beam.ParDo(read).with_output_types(KeyedRecord)
    if not is_stream or has_no_panes or accumulates(pcoll):
        return records
    # The input's own panes repeat after a Flatten or a change of keys, and a shuffle can reorder
    # them. A grouping that fires at once numbers them afresh, in state that a restore takes back.
    each = Windowing(
        window.FixedWindows(1) if windowing.windowfn.is_merging() else windowing.windowfn,
        trigger.Repeatedly(trigger.AfterCount(1)),
        trigger.AccumulationMode.DISCARDING,
        allowed_lateness=windowing.allowed_lateness,
    )
    return (
        records
        | "FireAtOnce" >> WithWindowing(each)
        | "ByCell" >> beam.GroupByKey()
        | "NumberPanes" >> beam.ParDo(_NumberPanes()).with_output_types(KeyedRecord)
    )


class _NumberPanes(beam.DoFn):
    """A pane's records leave as one, since the next step may cut its tables between any two."""

    def process(
        self, group: tuple[bytes, Iterable[bytes]], pane: PaneInfo = beam.DoFn.PaneInfoParam
    ) -> Iterator[KeyedRecord]:
        place, data = group
        names, entries = _entries(data)
        if names is not None:
            first, *others = entries
            entry = first._replace(pane=pane.index)
            if others:
                by_column = zip(first.cells, *(x.cells for x in others), strict=True)
                entry = entry._replace(cells=[to_cell(merge_bytes(x)) for x in by_column])
            yield place, StoreRecord(names, entry).to_bytes()


def by_file(records: PCollection) -> PCollection:
    """Group a batch's records into files: for each day, as many as its bytes need."""
    dated = (
        records
        | "Unwindow" >> beam.WindowInto(window.GlobalWindows())
        | "Days" >> beam.MapTuple(_with_day).with_output_types(tuple[int, KeyedRecord])
    )
    sizes = (
        dated
        | "Sizes"
        >> beam.MapTuple(lambda day, x: (day, len(x[1]))).with_output_types(tuple[int, int])
        | "BytesOfDay" >> beam.CombinePerKey(sum)
    )
    to_file = beam.Map(_with_file, beam.pvalue.AsDict(sizes))
    return (
        dated
        | "Files" >> to_file.with_output_types(tuple[tuple[int, int], bytes])
        | "ByFile" >> beam.GroupByKey()
    )


def _with_day(place: bytes, data: bytes) -> tuple[int, KeyedRecord]:
    time = StoreRecord.from_bytes(data).entry.time
    if isinstance(time, tuple):
        time = time[0] if time[1] - time[0] <= layout.DAY else None  # long ones share a folder
    return _NO_DAY if time is None else time // layout.DAY, (place, data)


def _with_file(
    dated: tuple[int, KeyedRecord], sizes: Mapping[int, int]
) -> tuple[tuple[int, int], bytes]:
    day, (place, data) = dated
    return (day, _share(place, sizes[day] // FILE_BYTES + 1)), data


def table_of(records: Iterable[bytes], source: Source) -> pa.Table:
    """The rows of one or more records, stamped with the clock."""
    names, entries = _entries(records)
    assert names is not None
    return to_table(entries, source, *names)


class ToParcels(beam.DoFn):
    """Stamps a stream's records, once a bundle. No shuffle may part it from their trigger."""

    def __init__(self, source: Source, writers: int) -> None:
        self._source, self._writers = source, writers

    def start_bundle(self) -> None:
        self._waiting: dict[int, list[bytes]] = defaultdict(list)
        self._nbytes = 0

    def process(self, record: KeyedRecord) -> Iterable[WindowedValue] | None:
        place, data = record
        self._waiting[_share(place, self._writers)].append(data)
        self._nbytes += len(data)
        return self.finish_bundle() if self._nbytes > _BUNDLE_BYTES else None

    def finish_bundle(self) -> Iterator[WindowedValue]:
        waiting = self._waiting
        self.start_bundle()
        for writer, records in waiting.items():
            for folder, rows in writing.by_file(table_of(records, self._source)):
                sink = pa.BufferOutputStream()
                with pa.ipc.new_stream(sink, rows.schema) as stream:
                    stream.write_table(rows)
                parcel = (folder, writer), sink.getvalue().to_pybytes()
                yield window.GlobalWindows.windowed_value(parcel)


def rows_in(parcel: bytes) -> pa.Table:
    return pa.ipc.open_stream(parcel).read_all()


def _share(place: bytes, shares: int) -> int:
    return mmh3.hash(place, signed=False) % shares


def _entries(data: Iterable[bytes]) -> tuple[ColumnNames | None, Iterator[Entry]]:
    """The names that the records share, or None if there are no records."""
    records = map(StoreRecord.from_bytes, data)
    if (first := next(records, None)) is None:
        return None, iter(())

    def checked(record: StoreRecord) -> Entry:
        if record.names != first.names:
            raise InvalidUpdateError(
                f"some elements have the columns {tuple(first.names)} and others "
                f"{tuple(record.names)}; write each sort to a store of its own"
            )
        return record.entry

    return first.names, map(checked, itertools.chain([first], records))
