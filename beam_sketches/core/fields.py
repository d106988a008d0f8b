"""Read a field of a row, of many rows, or of a table. No other module does.

A row is a mapping, a pandas Series, or any object with attributes, such as a ``beam.Row``. A name
with dots is a path into nested rows or JSON text, unless a field has that very name. A path
through a null gives null; ``codecs.columns.is_null`` says what a null is.
"""

import json
from collections.abc import Callable, Mapping, Sequence
from operator import attrgetter, itemgetter
from types import BuiltinMethodType, MethodType
from typing import Any

import msgspec

from beam_sketches.core.codecs.columns import (
    Column,
    from_polars,
    is_instance,
    is_null,
    pieces,
    plain,
    to_list,
)
from beam_sketches.core.errors import InvalidParameterError, InvalidUpdateError, brief

RowFunction = Callable[[Any], Any]
"""A function that may take any type of row, and give any type of value."""

Field = str | Sequence[str] | RowFunction
"""A field's name or path, several of these for a tuple, or a function of the row."""

TEXT = (bytes, str, bytearray)

_TABLES = "Table", "RecordBatch", "DataFrame"


def checked_field(role: str, field: Field | None) -> Field | None:
    names = isinstance(field, tuple | list) and field and all(isinstance(x, str) for x in field)
    if field is None or names or isinstance(field, str) or callable(field):
        return field
    raise InvalidParameterError(f"{role} must be a field name or a function, not {brief(field)}")


def getter(field: Field) -> RowFunction:
    """The function from a row to its field. It raises InvalidUpdateError if there is none."""
    if callable(field):
        return field
    if not isinstance(field, str):
        getters = [getter(name) for name in field]
        return lambda row: tuple([get(row) for get in getters])
    return lambda row: row[field] if type(row) is dict and field in row else _follow(row, field)


def of_uniform_rows(rows: Sequence[object], field: str | Sequence[str]) -> list[object] | None:
    """The field of each row, with no Python code run for each; or None if ``getter`` is needed."""
    names = [field] if isinstance(field, str) else field
    kinds = set(map(type, rows))
    if kinds == {dict}:
        get: Callable[[Any], object] = itemgetter(*names)
    elif not all(_is_attribute(kind, name) for kind in kinds for name in names):
        return None
    else:
        get = attrgetter(*names)
    try:
        column = list(map(get, rows))
    except Exception:  # ``getter`` finds the row at fault
        return None
    return column if isinstance(field, str) or len(names) > 1 else [(x,) for x in column]


def column_of(batch: Column, field: Field) -> Column:
    """The field of a table, of a mapping of columns or of a list of rows, as a column."""
    if callable(field):
        return field(batch)
    batch = from_polars(batch)
    if isinstance(batch, list):
        column = of_uniform_rows(batch, field)
        return list(map(getter(field), batch)) if column is None else column
    if isinstance(field, str):
        return _column_at(batch, field)
    columns = [_column_at(batch, name) for name in field]
    if is_arrow_table(batch) and not any(isinstance(column, list) for column in columns):
        import pyarrow as pa

        return pa.table(columns, names=list(field))
    return list(zip(*map(_listed, columns, field), strict=True))


def columns_read(*fields: Field | None) -> frozenset[str] | None:
    """The columns that the fields can read, or None if one is a function and can read any."""
    names: list[str] = []
    for field in fields:
        if callable(field):
            return None
        names += [field] if isinstance(field, str) else field or ()
    return frozenset(names) | {name.partition(".")[0] for name in names}


def parsed(text: bytes | str | bytearray) -> object:
    """The JSON value, or None for blank text."""
    try:
        return msgspec.json.decode(text)
    except (ValueError, msgspec.DecodeError):  # which is no ValueError in msgspec 0.19
        pass
    try:  # slower, but it takes NaN, a byte order mark and lone surrogates
        return json.loads(text) if text.strip() else None
    except ValueError as error:
        raise InvalidUpdateError(
            f"the record is not JSON ({error}); have the source write JSON (Debezium: "
            "JsonConverter), or decode each record into a dict first"
        ) from None


def is_arrow_table(batch: object) -> bool:
    return is_instance(batch, "pyarrow", "Table", "RecordBatch")


def is_table(batch: object) -> bool:
    frames = (is_instance(batch, library, "DataFrame") for library in ("pandas", "polars"))
    return is_arrow_table(batch) or any(frames)


def checked_row(row: object) -> object:
    if is_table(row):
        raise InvalidUpdateError(
            f"the element is a whole {type(row).__name__}, not a row; give input_batched=True"
        )
    return row


def names_of(row: Column) -> list[object]:
    """The names of a row's fields, or of a table's columns."""
    if is_arrow_table(row):
        return list(row.schema.names)
    if _has_items(type(row)) or is_instance(row, "pandas", "DataFrame"):
        return list(row.keys())
    return list(getattr(row, "_fields", None) or getattr(row, "__dict__", ()))


def _has_items(kind: type) -> bool:
    """Whether such a row's fields are its items, and not its attributes."""
    return issubclass(kind, Mapping) or (kind.__name__ == "Series" and hasattr(kind, "iloc"))


def _is_attribute(kind: type, name: str) -> bool:
    """Whether ``getattr`` is sure to give such a row's field, and not a method or a column."""
    is_method = callable(getattr(kind, name, None))
    return not ("." in name or is_method or _has_items(kind) or kind.__name__ in _TABLES)


def _follow(row: Column, path: str) -> object:
    if type(row) is dict or _has_items(type(row)):
        try:
            return row[path]
        except KeyError:
            pass
    else:
        try:
            value = getattr(checked_row(row), path)
        except AttributeError:
            pass
        else:
            if not isinstance(value, BuiltinMethodType | MethodType):  # as a tuple's ``count``
                return value
    head, dot, rest = path.partition(".")
    if not dot:
        raise _no_such_field(row, path)
    return _within(_follow(row, head), rest)


def _within(inner: object, path: str) -> object:
    if isinstance(inner, TEXT):  # as a json column or a MongoDB document arrives
        inner = parsed(inner)
    return None if is_null(inner) else _follow(inner, path)


def _column_at(table: Column, path: str) -> Column:
    names = names_of(table)
    if path in names:
        return table[path]
    head, dot, rest = path.partition(".")
    if not dot or head not in names:
        raise _no_such_field(table, head)
    outer = table[head]
    if is_instance(outer, "pyarrow", "Array", "ChunkedArray"):
        import pyarrow as pa

        outer = plain(outer)
        if is_instance(outer, "pyarrow", "StructArray"):  # flatten() passes its nulls down
            return _column_at(pa.table(outer.flatten(), names=[x.name for x in outer.type]), rest)
    return [_within(inner, rest) for inner in _listed(outer, head)]


def _listed(column: Column, role: str) -> list[object]:
    return [entry for piece in pieces(column, role, 1 << 16) for entry in to_list(piece)]


def _no_such_field(row: object, name: str) -> InvalidUpdateError:
    if names := names_of(row):
        return InvalidUpdateError(f"there is no field {name!r}, only {brief(tuple(names))}")
    return InvalidUpdateError(f"a {type(row).__name__} has no field {name!r}; it is not a row")
