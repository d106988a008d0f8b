"""From each element that a store can take to a record: its key, its time and its cells."""

import json
import logging
from collections.abc import Iterator, Mapping, Sequence
from datetime import datetime
from typing import NamedTuple, Self

import apache_beam as beam
import msgpack
from apache_beam.transforms.window import BoundedWindow, GlobalWindow
from apache_beam.utils.timestamp import Timestamp
from apache_beam.utils.windowed_value import PaneInfo, PaneInfoTiming

from beam_sketches.core import group_keys, sketch_names
from beam_sketches.core.cells import to_cell
from beam_sketches.core.errors import InvalidUpdateError, brief
from beam_sketches.core.linear import LinearSketch
from beam_sketches.core.wire import frame
from beam_sketches.store import columns, layout
from beam_sketches.store.rows import Entry, now
from beam_sketches.transforms.hints import Element

Time = tuple[int, int] | int | None
"""A window's start and end, a snapshot's time, or None; in microseconds since 1970."""

KeyedRecord = tuple[bytes, bytes]
"""Bytes that are equal for the records of one key and time, and a record's own bytes."""

_DEFAULT_KEY = "key"
_MINUTE, _MILLISECOND = 60 * layout.SECOND, layout.SECOND // 1000


class ColumnNames(NamedTuple):
    keys: tuple[str, ...]
    sketches: tuple[str, ...] = (columns.SKETCH,)
    measures: str | None = None
    """As ``Summarize`` describes them."""


class StoreRecord(NamedTuple):
    """Its bytes are in flight while a job is updated, so every release must read them."""

    names: ColumnNames
    entry: Entry

    def to_bytes(self) -> bytes:
        key, time, cells, pane = self.entry
        return bytes(msgpack.packb([self.names, group_keys.to_bytes(key), time, cells, pane]))

    @classmethod
    def from_bytes(cls, data: bytes) -> Self:
        names, key, time, cells, pane = msgpack.unpackb(data, use_list=False)
        fields = group_keys.from_bytes(key)
        assert isinstance(fields, tuple)
        return cls(ColumnNames(*names), Entry(fields, time, cells, pane))


class ToRecords(beam.DoFn):
    """With ``snapshots``, an element's timestamp, if it has one, is a snapshot's time."""

    def __init__(
        self, keys: Sequence[str] | None, *, is_stream: bool, snapshots: bool, accumulates: bool
    ) -> None:
        self._keys = None if keys is None else tuple(keys)
        self._is_stream, self._snapshots, self._accumulates = is_stream, snapshots, accumulates
        self._has_warned = False

    def process(
        self,
        element: Element,
        window: BoundedWindow = beam.DoFn.WindowParam,
        pane: PaneInfo = beam.DoFn.PaneInfoParam,
        timestamp: Timestamp = beam.DoFn.TimestampParam,
    ) -> Iterator[KeyedRecord]:
        if self._is_stream and self._accumulates and pane.timing == PaneInfoTiming.UNKNOWN:
            raise InvalidUpdateError(
                "the windows accumulate, but this sketch is not a pane, so what it replaces is "
                "unknown; apply MergeSketches first, or let the windows discard"
            )
        time: Time = None
        if not isinstance(window, GlobalWindow):
            time = window.start.micros, window.end.micros
            if self._is_stream and pane.timing == PaneInfoTiming.ON_TIME:
                self._warn_if_drained(window)
        fields = _fields_of(element)
        if fields is not None and (columns.MEASURES in fields or columns.SKETCH in fields):
            names, key, cells = self._of_row(fields)
            time = _time_in(fields, time)
        else:
            names, key, cells = self._of_pair(element)
            if self._snapshots and sketch_names.is_dated(timestamp.micros):
                time = self._snapshot_time(timestamp.micros)
        entry = Entry(key, time, list(map(_cell, cells)), max(pane.index, 0))
        place = group_keys.to_bytes((*map(group_keys.of_field, key), time))
        yield place, StoreRecord(names, entry).to_bytes()

    def _warn_if_drained(self, window: BoundedWindow) -> None:
        """A drain closes windows early. Nothing can tell the job that follows from a replay."""
        if not self._has_warned and window.end.micros > now() + layout.SECOND:
            self._has_warned = True
            logging.getLogger(__name__).warning(
                "A window was closed before its end, as by a drain. Give the job that continues "
                "this one another shard, or its part of the window will replace this part"
            )

    def _snapshot_time(self, micros: int) -> int:
        """Stored as snapshots, windows would not add. In a stream, a drain can give any time."""
        if not self._is_stream and micros % _MINUTE >= _MINUTE - _MILLISECOND:
            raise InvalidUpdateError(
                "this sketch is dated at the last moment of a window, but is in the global one; "
                "apply WindowInto first or, if it is a snapshot, give a row with the fields "
                f"{columns.SNAPSHOT!r} and {columns.SKETCH!r}"
            )
        return micros

    def _of_row(
        self, fields: Mapping[str, object]
    ) -> tuple[ColumnNames, tuple[object, ...], list[object]]:
        measures = fields.get(columns.MEASURES)
        sketches = (columns.SKETCH,) if measures is None else _measure_names(measures, fields)
        others = {*columns.TIMES, columns.MEASURES, *sketches}
        keys = tuple(name for name in fields if name not in others)
        if self._keys is not None and set(self._keys) != set(keys):
            raise InvalidUpdateError(
                f"keys= is {list(self._keys)}, but the rows' key is {list(keys)}; rows name their "
                "own fields, so leave keys= out"
            )
        names = ColumnNames(keys, sketches, None if measures is None else str(measures))
        return names, tuple(fields[x] for x in keys), [fields.get(x) for x in sketches]

    def _of_pair(self, element: Element) -> tuple[ColumnNames, tuple[object, ...], list[object]]:
        key, sketch = element if isinstance(element, tuple) and len(element) == 2 else ((), element)
        if not isinstance(sketch, LinearSketch | bytes):
            raise InvalidUpdateError(
                "a store takes sketches, (key, sketch), or the rows of Summarize(sketches=True), "
                f"not {brief(element)}"
            )
        if (named := _fields_of(key)) is not None:
            own_names, values = tuple(named), tuple(named.values())
        else:
            values = key if isinstance(key, tuple) else (key,)
            own_names = (_DEFAULT_KEY,) if values else ()
        keys = own_names if self._keys is None else self._keys
        if named is not None and set(keys) == set(named):
            values = tuple(named[name] for name in keys)
        if len(keys) != len(values):
            raise InvalidUpdateError(
                f"give keys= a name for each of the key's fields: it has {len(self._keys or ())}, "
                f"and the key {brief(key)} has {len(values)}"
            )
        return ColumnNames(keys), values, [sketch]


def _fields_of(row: Element) -> Mapping[str, object] | None:
    """None unless it is a mapping, a ``beam.Row`` or a named tuple."""
    if isinstance(row, Mapping):
        return row
    if isinstance(row, beam.Row):
        return dict(row.as_dict())
    is_named = isinstance(row, tuple) and hasattr(row, "_fields")
    return dict(zip(row._fields, row, strict=True)) if is_named else None


def _measure_names(measures: object, fields: Mapping[str, object]) -> tuple[str, ...]:
    try:
        names = tuple(json.loads(measures).keys())  # type: ignore[arg-type]
    except (TypeError, ValueError, AttributeError):
        raise InvalidUpdateError(
            f"the field {columns.MEASURES!r} holds {brief(measures)}; keep it as Summarize gave it"
        ) from None
    if missing := [name for name in names if name not in fields]:
        raise InvalidUpdateError(f"the row lacks the field of its measure {missing[0]!r}")
    return names


def _time_in(fields: Mapping[str, object], default: Time) -> Time:
    if columns.WINDOW_START in fields:
        return _micros(fields, columns.WINDOW_START), _micros(fields, columns.WINDOW_END)
    return _micros(fields, columns.SNAPSHOT) if columns.SNAPSHOT in fields else default


def _micros(fields: Mapping[str, object], name: str) -> int:
    time = fields.get(name)
    if isinstance(time, Timestamp):
        return int(time.micros)
    if isinstance(time, datetime) and time.tzinfo is not None:
        return layout.to_micros(time)
    if not isinstance(time, int | float) or not abs(time) < 2**40:
        raise InvalidUpdateError(f"{name} must be in seconds since 1970, not {brief(time)}")
    return int(time // 1) * layout.SECOND + round(time % 1 * layout.SECOND)


def _cell(sketch: object) -> bytes:
    if isinstance(sketch, LinearSketch):
        return to_cell(sketch)
    if not isinstance(sketch, bytes):
        raise InvalidUpdateError(
            f"a store holds sketches, not {brief(sketch)}; give Summarize sketches=True"
        )
    frame.read(sketch)  # once stored, damaged bytes would fail every query that met them
    return sketch
