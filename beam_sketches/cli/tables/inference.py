"""Chooses the type of the first column of some tables.

Integers are the only guess that later rows can overturn and still be valid, so only they need
every row read. After any other choice, a cell that does not fit is an error.
"""

from collections.abc import Iterator, Sequence

import pyarrow as pa

from beam_sketches.cli.tables import cells
from beam_sketches.cli.tables.cells import ItemType
from beam_sketches.cli.tables.table import Table

_DECLARED = {
    "int": cells.INTEGER,
    "float": cells.FLOAT,
    "str": cells.TEXT_KEY,
    "bytes": cells.BYTES_KEY,
}


def item_type(tables: Sequence[Table], *, ordered: bool, declared: str | None) -> ItemType:
    """The type of ordered values or of keys. ``declared`` is the name that the user gave."""
    if declared == "datetime":  # the cells say whether times have a zone
        found = _value_type(tables)
        return found if found.name == declared else cells.NAIVE_TIME
    if declared is not None:
        return _DECLARED[declared]
    return _value_type(tables) if ordered else _key_type(tables)


def _key_type(tables: Sequence[Table]) -> ItemType:
    found = cells.TEXT_KEY
    for table, column in _columns(tables):
        if column.type == pa.binary():
            return cells.BYTES_KEY
        if table.typed and column.type == pa.string():
            return cells.TEXT_KEY
        numbers = _attempt(cells.INTEGER_KEY, table, column)
        if numbers is None:
            return cells.TEXT_KEY
        if numbers.null_count < len(numbers):
            found = cells.INTEGER_KEY
    return found


def _value_type(tables: Sequence[Table]) -> ItemType:
    found = cells.FLOAT
    for table, column in _columns(tables):
        if pa.types.is_floating(column.type):
            return cells.FLOAT
        numbers = _attempt(cells.INTEGER, table, column)
        if numbers is None:
            return cells.FLOAT if found is cells.INTEGER else _first_value_type(table, column)
        if numbers.null_count < len(numbers):
            if _has_points(column):
                return cells.FLOAT
            found = cells.INTEGER
    return found


def _has_points(column: pa.Array) -> bool:
    """Whether whole numbers are written as 2.0, which says that other shards hold fractions."""
    if column.type == pa.string():
        return cells.any_match(column, "[.,]")
    return bool(getattr(column.type, "scale", 0) > 0)


def _first_value_type(table: Table, column: pa.Array) -> ItemType:
    present = cells.trimmed(column) if column.type == pa.string() else column
    first = present.drop_null()[:1]
    for candidate in (cells.FLOAT, cells.NAIVE_TIME, cells.ZONED_TIME):
        if _attempt(candidate, table, first) is not None:
            return candidate
    return cells.ANY_VALUE


def _columns(tables: Sequence[Table]) -> Iterator[tuple[Table, pa.Array]]:
    """The batches that can bear on the type."""
    for table in tables:
        for batch in table.batches():
            column = batch.columns[0]
            if column.null_count < len(column):
                yield table, column
                if pa.types.is_signed_integer(column.type):  # the schema vouches for the rest
                    break


def _attempt(candidate: ItemType, table: Table, column: pa.Array) -> pa.Array | None:
    try:
        return candidate.convert(column, table.notation)
    except ValueError:
        return None
