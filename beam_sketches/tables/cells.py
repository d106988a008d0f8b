"""The types that a column can be read as. Whether a cell fits never depends on its neighbours."""

from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple

import pyarrow as pa
import pyarrow.compute as pc

from beam_sketches.tables import dates, mixed, numbers
from beam_sketches.tables.strings import (
    is_text,
    made_of,
    matches,
    not_empty,
    only,
    trimmed,
    without,
)
from beam_sketches.tables.table import LITERALS, Notation

_Reader = Callable[[pa.Array, Notation], pa.Array]


class Ambiguity(NamedTuple):
    """Finds the cells that can be read in two ways, and says how to choose."""

    cells: _Reader
    problem: str


MARK = Ambiguity(
    numbers.ambiguous,
    "may have a decimal mark or a thousands separator; "
    "name the file's decimal mark with --decimal . or --decimal ,",
)
ORDER = Ambiguity(
    dates.ambiguous,
    "is a date in more than one order of day and month; pass --date-order dmy, mdy or ymd",
)


class ItemType(NamedTuple):
    name: str
    """The sketch's key_type or value_type."""

    expected: str
    """What a cell must be, for messages."""

    reader: _Reader
    """Does the work of ``read``, for a column that is not mixed."""

    doubts: tuple[Ambiguity, ...] = ()

    present: Callable[[pa.Array], pa.Array] = trimmed
    """Text with nulls for the cells that are missing."""

    def read(self, column: pa.Array, notation: Notation) -> pa.Array:
        """The column in this type, with nulls for the cells that are missing or do not fit."""
        if not mixed.is_mixed(column):
            return self.reader(column, notation)
        return pc.coalesce(*(self.reader(*part) for part in parts_of(column, notation)))

    def misfits(self, column: pa.Array, items: pa.Array) -> pa.Array | None:
        """Which cells ``read`` made null though they are not missing; None if there is none."""
        if items.null_count == column.null_count:
            return None
        column = mixed.spelled(column)
        present = self.present(column) if is_text(column) else column
        misfit = pc.and_not(items.is_null(), present.is_null(nan_is_null=True))
        return misfit if misfit.true_count else None

    def doubt(self, column: pa.Array, notation: Notation) -> tuple[int, str] | None:
        """The first cell with two readings, and what to say about it."""
        text = mixed.text_cells(column)
        for doubt in () if text is None else self.doubts:
            if (row := pc.index(doubt.cells(text, notation), True).as_py()) >= 0:
                return row, doubt.problem
        return None


def parts_of(column: pa.Array, notation: Notation) -> list[tuple[pa.Array, Notation]]:
    """A mixed column's text and its literals, each with its notation; or else the one column."""
    if not mixed.is_mixed(column):
        return [(column, notation)]
    return list(zip(column.flatten(), (notation, LITERALS), strict=True))


def _is_number(column: pa.Array) -> bool:
    kind = column.type
    return bool(
        pa.types.is_integer(kind) or pa.types.is_floating(kind) or pa.types.is_decimal(kind)
    )


def _integers(column: pa.Array, notation: Notation) -> pa.Array:
    if is_text(column):
        return numbers.integers(column, notation)
    if not _is_number(column):
        return pa.nulls(len(column), pa.int64())
    with suppress(pa.ArrowInvalid):
        return column.cast(pa.int64())
    if not pa.types.is_floating(column.type):
        return numbers.integers(column.cast(pa.string()), LITERALS)
    column = column.cast(pa.float64())
    whole = pc.and_(pc.equal(pc.floor(column), column), pc.less(pc.abs(column), 2.0**63))
    return only(column, whole).cast(pa.int64(), safe=False)


def _floats(column: pa.Array, notation: Notation) -> pa.Array:
    if is_text(column):
        return numbers.floats(column, notation)
    if not _is_number(column):
        return pa.nulls(len(column), pa.float64())
    if pa.types.is_decimal(column.type):
        column = column.cast(pa.string())  # Arrow's own cast is not correctly rounded
    column = column.cast(pa.float64(), safe=False)
    return without(column, pc.is_nan(column))


def _times(column: pa.Array, notation: Notation, zone: str | None) -> pa.Array:
    if is_text(column):
        return dates.times(column, notation, zone)
    is_time = pa.types.is_timestamp(column.type) or pa.types.is_date(column.type)
    if is_time and bool(getattr(column.type, "tz", None)) == bool(zone):
        return column
    return pa.nulls(len(column), pa.timestamp("us", zone))


def _naive_times(column: pa.Array, notation: Notation) -> pa.Array:
    return _times(column, notation, None)


def _zoned_times(column: pa.Array, notation: Notation) -> pa.Array:
    return _times(column, notation, "UTC")


def _text_keys(column: pa.Array, notation: Notation) -> pa.Array:
    if pa.types.is_floating(column.type):
        column = _floats(column, notation)
    try:
        return not_empty(column.cast(pa.string()))
    except (pa.ArrowInvalid, pa.ArrowNotImplementedError):
        return pa.nulls(len(column), pa.string())


def _bytes_keys(column: pa.Array, notation: Notation) -> pa.Array:
    return column if column.type == pa.binary() else _text_keys(column, notation).cast(pa.binary())


def _integer_keys(column: pa.Array, notation: Notation) -> pa.Array:
    """Only text that an integer would print as, so that 007 and 7 never become one key."""
    if not is_text(column) or notation is LITERALS:
        return _integers(column, notation)
    if made_of(column, b"0123456789") and not pc.any(pc.starts_with(column, "0")).as_py():
        with suppress(pa.ArrowInvalid):
            return not_empty(column).cast(pa.int64())
    return numbers.within_64_bits(only(column, matches(column, r"^(?:0|-?[1-9]\d{0,18})$")))


_TIME = "a time such as 2024-03-31 14:30:00"

INTEGER = ItemType("int", "a whole number of at most 64 bits", _integers, (MARK,))
FLOAT = ItemType("float", "a number", _floats, (MARK,))
NAIVE_TIME = ItemType("datetime", f"{_TIME}, with no zone", _naive_times, (ORDER,))
ZONED_TIME = ItemType("datetime", f"{_TIME}Z, with a zone", _zoned_times, (ORDER,))
ANY_VALUE = ItemType("float", f"a number with no unit, or {_TIME}", _floats, (MARK, ORDER))
"""Stands in when no value has a type, so that the error names all that would do."""

INTEGER_KEY = ItemType("int", INTEGER.expected, _integer_keys, present=not_empty)
TEXT_KEY = ItemType("str", "text, a number or a date", _text_keys, present=not_empty)
BYTES_KEY = ItemType("bytes", "bytes or text", _bytes_keys, present=not_empty)
