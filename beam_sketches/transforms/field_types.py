"""What a collection's schema, or a user's ``schema=``, says that the types of its fields are."""

import datetime
import decimal
from collections.abc import Mapping
from types import UnionType
from typing import Any, NamedTuple, TypeAlias, get_args

import apache_beam as beam
import pyarrow as pa
from apache_beam.typehints.row_type import RowTypeConstraint
from apache_beam.typehints.schemas import named_fields_from_element_type
from apache_beam.utils.timestamp import Timestamp

from beam_sketches.core.codecs.type_names import TYPES, name_of
from beam_sketches.core.errors import InvalidParameterError, brief
from beam_sketches.core.fields import Field
from beam_sketches.measures.shapes import widest

InputSchema: TypeAlias = Mapping[str, object] | pa.Schema | type
"""Types or their names by field, an Arrow schema, or a NamedTuple class."""

_ARROW_TYPES = {
    pa.types.is_boolean: bool,
    pa.types.is_uint64: TYPES["uint64"],
    pa.types.is_integer: int,
    pa.types.is_floating: float,
    pa.types.is_decimal: decimal.Decimal,
    pa.types.is_timestamp: Timestamp,
    pa.types.is_date: datetime.date,
    pa.types.is_duration: datetime.timedelta,
    lambda kind: "string" in str(kind) and not kind.num_fields: str,
    lambda kind: "binary" in str(kind) and not kind.num_fields: bytes,
}


_IN_EVERY_SCHEMA = "int", "float", "bool", "str", "bytes"


class _PythonOnly(NamedTuple):
    """A type that a row declares and a sketch can take, but that is Any in Beam's schema."""

    name: str


def checked_schema(schema: InputSchema | None) -> dict[str, object]:
    if isinstance(schema, Mapping):
        named = {name: TYPES.get(name_of(x) or "") for name, x in schema.items() if type(x) is str}
        if unknown := [name for name, kind in named.items() if kind is None]:
            raise InvalidParameterError(
                f"in schema=, {brief(schema[unknown[0]])} is no type; use one of {', '.join(TYPES)}"
            )
        return {**schema, **named}
    if schema is not None and not (found := _fields_of(schema)):
        raise InvalidParameterError(
            'schema must be like {"route": str, "ms": float}, an Arrow schema or a NamedTuple '
            f"class, not {brief(schema)}"
        )
    return {} if schema is None else found


class FieldTypes:
    """``given`` comes first. A batch that is a list of typed rows has the schema of its rows."""

    def __init__(self, element_type: object, given: Mapping[str, object] | None = None) -> None:
        self._given = dict(given or {})
        self._fields = _fields_of(getattr(element_type, "inner_type", element_type)) | self._given

    def hint(self, path: str) -> object | None:
        """Beam's hint for the field when it is not null, or None if nothing is known."""
        return _for_beam(_hint_at(self._fields, path))

    def given_hint(self, name: str) -> object | None:
        """For a name that is no field of the input, even if the input has one that is so named."""
        return _for_beam(_hint_at(self._given, name))

    def item_type(self, field: Field | None) -> object | None:
        """The ``key_type`` or ``value_type`` for a sketch of the field, or None.

        Numbers are int or float whatever their width, so that the sketches of typed rows, of
        tables and of dicts add up.
        """
        if field is None or callable(field):
            return None
        paths = [field] if isinstance(field, str) else field
        names = [_item_name(_hint_at(self._fields, path)) for path in paths]
        if None in names:
            return None
        return names[0] if isinstance(field, str) else names


def required(hint: object) -> object:
    """The type of a field when it is not null."""
    hint = beam.typehints.typehints.normalize(hint)
    others = [x for x in getattr(hint, "union_types", ()) if x is not type(None)]
    return others[0] if len(others) == 1 else hint


def _for_beam(hint: object | None) -> object | None:
    return None if isinstance(hint, _PythonOnly) else hint


def _item_name(hint: object | None) -> str | None:
    if isinstance(hint, _PythonOnly):
        return hint.name
    name = "datetime" if hint is Timestamp else name_of(hint)
    return name and widest(name)


def _hint_at(fields: Mapping[str, object], path: str) -> object | None:
    head, _, rest = (path, "", "") if path in fields else path.partition(".")
    if (hint := fields.get(head)) is None:
        return None
    if isinstance(hint, _PythonOnly):
        return None if rest else hint
    if rest:
        return _hint_at(_fields_of(hint if isinstance(hint, Mapping) else required(hint)), rest)
    hint = Any if isinstance(hint, Mapping) else required(hint)
    return None if hint in (Any, beam.typehints.Any, type(None)) else hint


def _fields_of(hint: object) -> dict[str, object]:
    if isinstance(hint, Mapping):
        return dict(hint)
    if isinstance(hint, pa.Schema | pa.StructType):
        return {field.name: _from_arrow(field.type) for field in hint}
    try:
        fields = dict(named_fields_from_element_type(hint))
    except (TypeError, ValueError):  # it has no schema
        return {}
    row = hint if isinstance(hint, RowTypeConstraint) else RowTypeConstraint.from_user_type(hint)
    unknown = [name for name, kind in fields.items() if required(kind) in (Any, beam.typehints.Any)]
    return fields | {name: _declared(row.get_type_for(name)) for name in unknown}


def _declared(annotation: object) -> object:
    """For a field that Beam's schema calls Any, as it does a datetime and even ``str | None``."""
    choices = get_args(annotation) if isinstance(annotation, UnionType) else [required(annotation)]
    kinds = [kind for kind in choices if kind is not type(None)]
    if len(kinds) != 1 or (name := _item_name(kinds[0])) is None:
        return Any
    return TYPES[name] if name in _IN_EVERY_SCHEMA else _PythonOnly(name)


def _from_arrow(kind: pa.DataType) -> object:
    kind = kind.value_type if pa.types.is_dictionary(kind) else kind
    if pa.types.is_struct(kind):
        return _fields_of(kind)
    return next((hint for is_it, hint in _ARROW_TYPES.items() if is_it(kind)), Any)
