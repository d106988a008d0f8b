"""One field of many keys as a typed Arrow column, which any engine can filter and group by."""

import ipaddress
import uuid
from collections.abc import Callable, Hashable, Sequence
from datetime import UTC, date, datetime, time, timedelta
from decimal import Decimal
from typing import TYPE_CHECKING, Any

from beam_sketches.core.codecs.columns import Column, plain, to_list
from beam_sketches.core.codecs.times import from_beam
from beam_sketches.core.errors import InvalidUpdateError, brief
from beam_sketches.core.group_keys.forms import of_field, restored

if TYPE_CHECKING:
    import pyarrow as pa

_TYPE_NOTE = b"beam_sketches.type"
"""In a field's metadata: what the text stands for, where Parquet's readers share no type."""

_AS_TEXT: dict[bytes, tuple[tuple[type, ...], Callable[[str], Hashable]]] = {
    b"uuid": ((uuid.UUID,), uuid.UUID),
    b"ip": (
        (ipaddress.IPv4Address, ipaddress.IPv6Address),
        lambda text: (ipaddress.ip_interface if "/" in text else ipaddress.ip_address)(text),
    ),
    b"network": ((ipaddress.IPv4Network, ipaddress.IPv6Network), ipaddress.ip_network),
}
_TYPED = bool, int, float, str, bytes, Decimal, date, time, timedelta


def to_arrow(name: str, values: Sequence[object]) -> tuple["pa.Field", "pa.Array"]:
    """The column and its field. Raises InvalidUpdateError unless the values have one type.

    Groups are as for ``of_field``, so NaN is null. Floats stay floats, and integers among them
    become floats. A column of nulls alone has Arrow's null type.
    """
    import pyarrow as pa

    entries = values if set(map(type, values)) <= {str, int} else list(map(_entry, values))
    present = [x for x in entries if x is not None]
    for note, (kinds, _) in _AS_TEXT.items():
        if present and all(isinstance(x, kinds) for x in present):
            column = pa.array([None if x is None else str(x) for x in entries], pa.string())
            return pa.field(name, column.type, metadata={_TYPE_NOTE: note}), column
    examples = {_family(x): x for x in present}
    if len(examples) > 1 or None in examples:
        shown = " and ".join(map(brief, examples.values()))
        raise InvalidUpdateError(
            f"the key's field {name!r} holds {shown}, which no one type of column can; give it "
            "one type: text, bytes, a number, a time, a UUID or an address"
        )
    try:
        column = _typed(entries, present)
    except (pa.ArrowException, OverflowError, TypeError, UnicodeError) as error:
        raise InvalidUpdateError(
            f"the key's field {name!r} does not fit a column ({error}); convert it to text"
        ) from None
    return pa.field(name, column.type), column


def from_arrow(field: "pa.Field", column: Column) -> list[Hashable]:
    """The plain keys of a column that ``to_arrow`` made, or that any other writer did."""
    values = to_list(plain(column))
    if (note := (field.metadata or {}).get(_TYPE_NOTE)) in _AS_TEXT:
        return [None if x is None else _AS_TEXT[note][1](x) for x in values]
    return values if set(map(type, values)) <= {str, int} else list(map(_entry, values))


def _entry(value: object) -> Hashable:
    value = restored(value)
    entry = restored(of_field(from_beam(value)))
    return float(entry) if isinstance(value, float) and isinstance(entry, int) else entry


def _family(value: object) -> object:
    """Values of one family fit one column. None is for those that fit none."""
    if isinstance(value, datetime):
        return datetime, value.tzinfo is UTC
    if isinstance(value, time) and value.tzinfo is not None:
        return None
    kind = next((kind for kind in _TYPED if isinstance(value, kind)), None)
    return int if kind is float else kind


def _typed(entries: Sequence[object], present: list[Any]) -> "pa.Array":
    import pyarrow as pa

    unsigned = set(map(type, present)) == {int} and max(present) >= 2**63
    return pa.array(entries, pa.uint64() if unsigned else None)
