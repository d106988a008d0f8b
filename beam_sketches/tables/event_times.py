"""Reads the column that says when each row happened, as microseconds since 1970."""

from collections.abc import Sequence
from functools import partial

import pyarrow as pa
import pyarrow.compute as pc

from beam_sketches.core.errors import FileError
from beam_sketches.tables import cells
from beam_sketches.tables.cells import Ambiguity, ItemType
from beam_sketches.tables.inference import item_type
from beam_sketches.tables.scanning import Progress, TableSource
from beam_sketches.tables.strings import only
from beam_sketches.tables.table import Notation

_FIRST, _LAST = -62_135_596_800, 253_402_300_800  # the years 1 to 9999, in seconds
_SPREADSHEET_DAYS = 32_874, 54_789  # the years 1990 to 2049
_SECONDS = "a time in seconds since 1970, before the year 10000; milliseconds must be divided first"


def event_time_type(
    sources: Sequence[TableSource], zone: str | None, progress: Progress
) -> ItemType:
    """For the first column. A time with no zone is on the clock of ``zone``, or else in UTC."""
    found = item_type(sources, ordered=True, declared=None, progress=progress)
    if found in (cells.INTEGER, cells.FLOAT):
        _refuse_spreadsheet_days(sources[0])
        problem = "may be a date or seconds since 1970; write dates as 2024-03-31"
        return ItemType(
            "time", _SECONDS, _from_seconds, (cells.MARK, Ambiguity(_like_dates, problem))
        )
    written = cells.ZONED_TIME if found == cells.ZONED_TIME else cells.NAIVE_TIME
    return written._replace(reader=partial(_from_times, written, zone))


def _refuse_spreadsheet_days(source: TableSource) -> None:
    """A spreadsheet counts days from 1900. As seconds, they would all be on 1970-01-01."""
    if (batch := next(source.table.batches(), None)) is None:
        return
    ends = pc.min_max(cells.FLOAT.read(batch.columns[0], source.notations[0])).as_py()
    if (
        ends["min"] is not None
        and _SPREADSHEET_DAYS[0] <= ends["min"] <= ends["max"] < _SPREADSHEET_DAYS[1]
    ):
        raise FileError(
            f"{source.table.path}, column {source.table.names[0]!r}: numbers such as "
            f"{ends['min']:g} look like a spreadsheet's days, and not seconds since 1970; format "
            "the column as dates"
        )


def _like_dates(column: pa.Array, notation: Notation) -> pa.Array:
    """Numbers such as 20240331. As seconds they would all be in August 1970."""
    numbers = cells.FLOAT.read(column, notation)
    like = pc.and_(pc.greater_equal(numbers, 19_00_01_01), pc.less(numbers, 21_00_00_00))
    return like.fill_null(False)


def _from_seconds(column: pa.Array, notation: Notation) -> pa.Array:
    seconds = cells.FLOAT.read(column, notation)
    dated = pc.and_(pc.greater_equal(seconds, float(_FIRST)), pc.less(seconds, float(_LAST)))
    seconds = only(seconds, pc.and_not(dated, _like_dates(seconds, notation)))
    return pc.round(pc.multiply(seconds, 1e6)).cast(pa.int64(), safe=False)


def _from_times(
    written: ItemType, zone: str | None, column: pa.Array, notation: Notation
) -> pa.Array:
    times = written.read(column, notation)
    has_zone = getattr(times.type, "tz", None) is not None
    times = times.cast(pa.timestamp("us", "UTC" if has_zone else None), safe=False)
    if zone is not None and not has_zone:
        times = pc.assume_timezone(times, zone, ambiguous="earliest", nonexistent="latest")
    return times.cast(pa.int64())
