"""Reads JSON text as the lists and records that it spells."""

import json
from contextlib import suppress
from datetime import UTC, date, datetime, time
from decimal import Decimal
from uuid import UUID

import pyarrow as pa

from beam_sketches.core.codecs.codec import Item

_DECODER = json.JSONDecoder(parse_float=Decimal)


def values_of(text: pa.Array, guide: pa.DataType | None) -> list[object]:
    """Any other cell stays text. ``guide`` is the type that the other side has for the column."""
    values = []
    for cell in text.to_pylist():
        if cell and cell[0] in "[{":
            with suppress(ValueError, RecursionError):
                cell = _guided(_DECODER.decode(cell), guide)
        values.append(cell)
    return values


def _guided(value: Item, kind: pa.DataType) -> object:
    """JSON has strings for times and decimals. Only those that the type calls so are converted."""
    if kind is None or value is None:
        return value
    if pa.types.is_map(kind):
        with suppress(TypeError, ValueError):
            pairs = value.items() if isinstance(value, dict) else value
            items = {_guided(k, kind.key_type): _guided(v, kind.item_type) for k, v in pairs}
            return items if len(items) == len(pairs) else value
    elif isinstance(value, dict) and pa.types.is_struct(kind):
        types = {field.name: field.type for field in kind}
        return {name: _guided(item, types.get(name)) for name, item in value.items()}
    elif isinstance(value, list):
        return [_guided(item, getattr(kind, "value_type", None)) for item in value]
    elif isinstance(value, Decimal) and kind == pa.float64():
        return float(value)
    elif isinstance(value, str):
        with suppress(ValueError, ArithmeticError):
            return _converted(value, kind)
    return value


def _converted(text: str, kind: pa.DataType) -> object:
    if pa.types.is_decimal(kind) or pa.types.is_integer(kind):
        return Decimal(text)
    if getattr(kind, "extension_name", None) == "arrow.uuid":
        return UUID(text)
    if len(text.partition(".")[2].partition("+")[0].partition("-")[0].rstrip("0Z")) > 6:
        return text  # Python would drop the nanoseconds
    if pa.types.is_timestamp(kind):
        moment = datetime.fromisoformat(text)
        return moment.astimezone(UTC) if moment.tzinfo else moment
    if pa.types.is_date(kind):
        return date.fromisoformat(text)
    if pa.types.is_time(kind) and not (clock := time.fromisoformat(text)).tzinfo:
        return clock
    return text
