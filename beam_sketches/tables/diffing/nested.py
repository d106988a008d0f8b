"""Reads JSON text as the lists and records that it spells."""

import json
from contextlib import suppress
from datetime import UTC, date, datetime, time
from decimal import MAX_EMAX, MAX_PREC, MIN_EMIN, Context, Decimal
from uuid import UUID

import pyarrow as pa

from beam_sketches.core.codecs.codec import Item

_DECODER = json.JSONDecoder(parse_float=Decimal)
_EXACT = Context(prec=MAX_PREC, Emax=MAX_EMAX, Emin=MIN_EMIN)
_NOT_JSON = ValueError, ArithmeticError, RecursionError


def values_of(text: pa.Array, guide: pa.DataType | None) -> list[object]:
    """Any other cell stays text. ``guide`` is the type that the other side has for the column."""
    values = []
    for cell in text.to_pylist():
        if cell and cell[0] in "[{":
            with suppress(*_NOT_JSON):
                cell = _guided(_DECODER.decode(cell), guide)
        values.append(cell)
    return values


def canonical(text: str) -> str | None:
    """One spelling for all the JSON that counts as equal. None if the text is not JSON."""
    try:
        return _written(_DECODER.decode(text))
    except _NOT_JSON:
        return None


def _written(value: object) -> str:
    if isinstance(value, dict):
        names = sorted(name for name, item in value.items() if item is not None)
        return "{" + ",".join(f"{json.dumps(x)}:{_written(value[x])}" for x in names) + "}"
    if isinstance(value, list):
        return f"[{','.join(map(_written, value))}]"
    if isinstance(value, int | Decimal) and not isinstance(value, bool):
        return str(Decimal(value).normalize(_EXACT)) if value else "0"
    return json.dumps(value)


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
