"""What the change stream transforms share: from a row's old and new states to signed updates."""

import logging
import math
import time
from collections.abc import Iterable, Iterator, Sequence
from itertools import compress, repeat
from operator import ne
from typing import Any, NamedTuple, cast

import apache_beam as beam
from apache_beam.transforms.window import GlobalWindow
from apache_beam.typehints import Tuple
from apache_beam.utils.windowed_value import create

from beam_sketches.core.codecs.columns import is_null
from beam_sketches.core.errors import InvalidParameterError, brief
from beam_sketches.core.fields import (
    Field,
    RowFunction,
    checked_field,
    column_of,
    columns_read,
    getter,
)
from beam_sketches.transforms.change_streams.rows import GappyRow, Row
from beam_sketches.transforms.failures import counter

Entry = tuple[object, object] | None
"""What a row contributes, as ``(group, value)``; None if nothing."""

Move = tuple[int, Entry, Entry]
"""At this time, in microseconds, the first entry gives way to the second."""

Update = tuple[object, object]
"""``(value, weight)``, or ``(group, (value, weight))``."""


START_AGAIN = "start a new job from a new snapshot"

_LOG = logging.getLogger("beam_sketches")
_LOG_EVERY = 60  # seconds between two lines about one kind of doubt
_GLOBAL = (GlobalWindow(),)


class Doubt(NamedTuple):
    kind: str
    details: str
    """Which row or table it is about, and what to do."""


class Counts:
    """A bundle's counts, named for Beam's counters, which are too slow to raise for each record."""

    def __init__(self) -> None:
        self.changes = self.inserts = self.deletes = 0
        self.null_values = self.skipped_records = self.stale_rows = self.doubtful_rows = 0
        self._logged: dict[str, float] = {}

    def doubt(self, doubt: Doubt | None) -> None:
        if doubt is None:
            return
        self.doubtful_rows += 1
        now = time.monotonic()
        if now >= self._logged.get(doubt.kind, -math.inf) + _LOG_EVERY:
            self._logged[doubt.kind] = now
            _LOG.warning("doubtful_rows: %s. %s", *doubt)

    def report(self) -> None:
        for name, count in list(vars(self).items()):
            if count and not name.startswith("_"):
                counter(name).inc(count)
                setattr(self, name, 0)


class View:
    """``SELECT group_by, value FROM rows WHERE where AND value IS NOT NULL``."""

    def __init__(
        self, value: Field | None, where: RowFunction | None, group_by: Field | None
    ) -> None:
        if where is not None and not callable(where):
            raise InvalidParameterError(f"where must be a function of a row, not {brief(where)}")
        value, group_by = checked_field("value", value), checked_field("group_by", group_by)
        self.fields = {"value": value, "where": where, "group_by": group_by}
        self.counts = Counts()
        self._where, self._several = where, isinstance(value, tuple | list)
        self._value = None if value is None else getter(value)
        self._group = None if group_by is None else getter(group_by)

    @property
    def output_type(self) -> object:
        return Tuple[Any, int] if self._group is None else Tuple[Any, Tuple[Any, int]]

    def columns(self, key: Field | None) -> frozenset[str] | None:
        """The columns that it and ``key`` read, or None if they may read any."""
        return None if self._value is None else columns_read(key, *self.fields.values())

    def entry(self, row: object, counted: bool = True) -> Entry:
        """``counted`` is false for a row that has been seen before."""
        if self._where is not None and not self._where(row):
            return None
        value = row if self._value is None else self._value(row)
        kind = type(value)
        if kind is GappyRow:
            value = dict(cast(Row, value))
        elif kind is not int and (
            value != value
            if kind is float
            else is_null(value)
            or (self._several and any(map(is_null, cast(Sequence[object], value))))
        ):
            self.counts.null_values += counted
            return None
        return None if self._group is None else self._group(row), value

    def entries(self, rows: Sequence[Row], counted: bool = True) -> list[Entry]:
        """``entry`` of each row."""
        value, group_by = self.fields["value"], self.fields["group_by"]
        if not isinstance(value, str):
            return [self.entry(row, counted) for row in rows]
        passing = None if self._where is None else list(map(bool, map(self._where, rows)))
        chosen = list(rows if passing is None else compress(rows, passing))
        values = column_of(chosen, value)
        types = set(map(type, values))
        if not types <= {int, float, str} or (float in types and any(map(ne, values, values))):
            return [self.entry(row, counted) for row in rows]  # there may be nulls
        entries = zip(
            repeat(None) if group_by is None else fields_of(chosen, group_by), values, strict=False
        )
        return list(entries) if passing is None else [next(entries) if x else None for x in passing]

    def updates(self, old: Entry, new: Entry) -> list[Update]:
        """The elements that replace ``old`` with ``new``."""
        updates: list[Update] = []
        if old == new:
            return updates
        if old is not None:
            self.counts.deletes += 1
            updates.append((old[1], -1) if self._group is None else (old[0], (old[1], -1)))
        if new is not None:
            self.counts.inserts += 1
            updates.append((new[1], 1) if self._group is None else (new[0], (new[1], 1)))
        return updates

    def stamped(self, moves: Iterable[Move], now: int | None = None) -> Iterator[object]:
        """The updates in the global window, each at its time. Beam stamps those at ``now``.

        A list of them would live long enough to set off full garbage collections.
        """
        grouped, deletes, inserts = self._group is not None, 0, 0
        for moment, old, new in moves:
            if old == new:
                continue
            if old is not None:
                deletes += 1
                update = (old[0], (old[1], -1)) if grouped else (old[1], -1)
                yield update if moment == now else create(update, moment, _GLOBAL)
            if new is not None:
                inserts += 1
                update = (new[0], (new[1], 1)) if grouped else (new[1], 1)
                yield update if moment == now else create(update, moment, _GLOBAL)
        self.counts.deletes += deletes
        self.counts.inserts += inserts


def fields_of(rows: Sequence[Row], field: Field) -> Sequence[Any]:
    """The field of each row. Unlike ``column_of``, it gives a function one row at a time."""
    return list(map(field, rows)) if callable(field) else column_of(list(rows), field)


class Viewing(beam.DoFn):
    """A step that applies a view."""

    def __init__(self, view: View) -> None:
        self._view = view

    def finish_bundle(self) -> Iterable[object] | None:
        self._view.counts.report()
        return None


def described(**fields: Field | None) -> dict[str, str]:
    """Display data for the fields that were given."""
    given = ((name, field) for name, field in fields.items() if field is not None)
    return {name: getattr(field, "__name__", str(field)) for name, field in given}
