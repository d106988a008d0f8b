"""SketchStore: the way in to a store, for questions and for upkeep."""

import os
from collections.abc import Iterable, Mapping
from datetime import datetime, tzinfo
from typing import TYPE_CHECKING, Any

from beam_sketches.core import paths
from beam_sketches.core.errors import EmptySketchError, FileError, InvalidParameterError, brief
from beam_sketches.store import columns
from beam_sketches.store.groups import joined_measures
from beam_sketches.store.layout import Timing, to_datetime
from beam_sketches.store.periods import Every, Moment, Period, micros_of, zone_of
from beam_sketches.store.request import Request
from beam_sketches.store.rowsets import RowSet
from beam_sketches.store.selection import Selection
from beam_sketches.store.sources import AnySource, RowsInFolder, RowsInTable, Size, retried
from beam_sketches.store.upkeep import Changes, Upkeep

if TYPE_CHECKING:
    import pyarrow as pa


class SketchStore:
    """Stored sketches, by key and time: a folder or a URL that ``WriteToStore`` wrote, or a table.

    The table has such rows, or those of ``Summarize(sketches=True)``. It may be anything that Arrow
    takes, such as a pandas or Polars frame. A selection sees the store as it is when first asked.
    """

    def __init__(self, source: "str | os.PathLike[str] | pa.Table") -> None:
        self._source: AnySource
        if isinstance(source, str | os.PathLike):
            root = os.fspath(source)
            if not paths.is_url(root) and not os.path.isdir(root):
                raise FileError(f"{root}: no such folder")
            self._source = RowsInFolder(paths.resolve(root))
        else:
            self._source = RowsInTable(_as_table(source))

    def select(
        self,
        where: Mapping[str, object] | None = None,
        *,
        start: Moment | None = None,
        end: Moment | None = None,
        by: Iterable[str] | str | None = None,
        every: Every | None = None,
        at: Moment | None = None,
        time_zone: str | tzinfo | None = None,
    ) -> Selection:
        """Filter the rows, and group them. With no arguments, all of them are one group.

        Args:
            where: For some of the key's fields, or "shard": a value, or a list of values.
            start, end: The windows in this range, which must not cut one.
            by: The fields to group by.
            every: Group by time too: a timedelta, seconds, "minute", "hour", "day", "week",
                "month", "quarter" or "year"; or "window" for each stored window. For snapshots,
                it gives the state at the end of each period.
            at: For snapshots: each key's latest at or before this time. The default is the latest.
            time_zone: Of the periods, and of times that have no zone. The default is UTC.
        """
        return Selection(self._source, Request.of(where, start, end, by, every, at, time_zone))

    def compact(self) -> Changes:
        """Make each day's small files into large ones, without the rows that were replaced.

        Like ``roll_up`` and ``expire``, it may be killed, and may run beside writers and readers.
        """
        return self._upkeep().compact()

    def roll_up(
        self, every: Every, *, before: Moment, time_zone: str | tzinfo | None = None
    ) -> Changes:
        """Replace the windows of each period that has ended by ``before`` with their sum."""
        zone = zone_of(time_zone)
        return self._upkeep().roll_up(Period.of(every, zone), micros_of("before", before, zone))

    def expire(self, before: Moment, *, time_zone: str | tzinfo | None = None) -> Changes:
        """Drop the windows that have ended by then, or the snapshots that no later state needs."""
        return self._upkeep().expire(micros_of("before", before, zone_of(time_zone)))

    def _upkeep(self) -> Upkeep:
        if not isinstance(self._source, RowsInFolder):
            raise InvalidParameterError("upkeep changes files, and this store is a table")
        return Upkeep(self._source)

    @property
    def timing(self) -> Timing:
        """Its ``value`` is "windows", "snapshots" or "timeless"."""
        return self._source.timing()

    @property
    def keys(self) -> list[str]:
        """The names of the key's fields."""
        return list(self.key_schema.names)

    @property
    def key_schema(self) -> "pa.Schema":
        """The key's fields with their types, as the newest file has them."""
        import pyarrow as pa

        rows = self._newest()
        fields = rows.labels.schema if rows.rows else []
        return pa.schema([field for field in fields if field.name not in columns.RESERVED])

    @property
    def sketch_columns(self) -> list[str]:
        """The names of the measures, or else ``["sketch"]``."""
        return self._newest().sketch_names

    @property
    def measures(self) -> str | None:
        """For the rows of ``Summarize``, the JSON that says what is asked of each column."""
        texts = self._newest().measures
        return joined_measures(texts) if texts else None

    def template(self, column: str | None = None) -> Any:  # noqa: ANN401  (callers know the kind)
        """An empty sketch like the newest in the store."""
        templates = retried(lambda: self._newest().templates())
        if not templates:
            raise EmptySketchError("the store has no sketch")
        if column not in templates and (column is not None or len(templates) > 1):
            raise InvalidParameterError(
                f"column must be one of {list(templates)}, not {brief(column)}"
            )
        return templates[column or next(iter(templates))]

    def span(self) -> tuple[datetime, datetime] | None:
        """The first and the last time in the store, in UTC, if it has any."""
        span = retried(self._source.span)
        return span and (to_datetime(span[0]), to_datetime(span[1]))

    def shards(self) -> list[str]:
        """The names of the shards. This reads every file."""

        def names() -> set[str]:
            labels = (rows.labels for rows in self._source.row_sets())
            found = (x[columns.SHARD].unique() for x in labels if columns.SHARD in x.column_names)
            return {name for column in found for name in column.drop_null().to_pylist()}

        return sorted(retried(names))

    def size(self) -> Size:
        """``files``, ``rows`` and ``nbytes``, replaced rows included. This reads every file."""
        return retried(self._source.size)

    def _newest(self) -> RowSet:
        return retried(self._source.newest) or RowSet()

    def __repr__(self) -> str:
        source = self._source
        what = (
            repr(source.root) if isinstance(source, RowsInFolder) else f"{len(source.table)} rows"
        )
        return f"<SketchStore of {what}>"


def _as_table(source: object) -> "pa.Table":
    import pyarrow as pa

    try:
        table = source if isinstance(source, pa.Table) else pa.table(source)
    except (TypeError, ValueError):
        raise InvalidParameterError(
            f"a store is a folder, a URL or an Arrow table, not {brief(source)}"
        ) from None
    # A reader that knows Hive's names makes a column of the folder's, which is no part of the key.
    table = table.drop_columns([x for x in table.column_names if x in columns.FOLDERS])
    names = table.column_names
    unused = [x for x in columns.TIMES if x in names and 0 < table[x].null_count == len(table)]
    table = table.drop_columns(unused)
    times = [name for name in columns.TIMES if name in table.column_names]
    if times not in ([], [columns.SNAPSHOT], [columns.WINDOW_START, columns.WINDOW_END]):
        raise InvalidParameterError(
            f"a store's rows have {columns.WINDOW_START} and {columns.WINDOW_END}, or "
            f"{columns.SNAPSHOT}, or no time, but these have {times}"
        )
    plain = {pa.string_view(): pa.large_string(), pa.binary_view(): pa.large_binary()}
    types = [x.type.value_type if pa.types.is_dictionary(x.type) else x.type for x in table.schema]
    fields = [x.with_type(plain.get(t, t)) for x, t in zip(table.schema, types, strict=True)]
    return table.cast(pa.schema(fields))
