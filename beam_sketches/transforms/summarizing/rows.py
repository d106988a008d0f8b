"""The typed rows that Summarize outputs, and that it takes back as ``initial``."""

import keyword
import re
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from datetime import UTC, date, datetime
from decimal import Decimal
from functools import cached_property
from typing import Any, NamedTuple, Optional

from apache_beam.typehints.row_type import RowTypeConstraint
from apache_beam.utils.timestamp import Timestamp

from beam_sketches.core.codecs.type_names import name_of
from beam_sketches.core.codecs.weights import INT64_MAX, INT64_MIN
from beam_sketches.core.errors import InvalidParameterError, InvalidUpdateError, brief
from beam_sketches.core.fields import Field, getter
from beam_sketches.measures.shapes import Shape, entries, widest
from beam_sketches.store import columns
from beam_sketches.transforms.field_types import FieldTypes

WINDOW, SNAPSHOT = (columns.WINDOW_START, columns.WINDOW_END), (columns.SNAPSHOT,)
"""The fields that date a row, in seconds since 1970: WriteToParquet refuses Beam's Timestamp."""


class _Cell(NamedTuple):
    """A field's type in the schema, and how a value that is not null gets that type."""

    hint: object
    convert: Callable[[Any], object]

    def of(self, value: object) -> object:
        return None if value is None else self.convert(value)


class RowFormat:
    """The group's fields, then the times, then the measures. Only the times are never null."""

    def __init__(
        self,
        group_by: Field | None,
        types: FieldTypes,
        times: Sequence[str],
        shapes: Mapping[str, Shape],
    ) -> None:
        self._single = isinstance(group_by, str) or callable(group_by)
        if callable(group_by):
            groups: list[tuple[str, object]] = [("group", types.given_hint("group"))]
        else:
            paths = [group_by] if isinstance(group_by, str) else group_by or ()
            groups = [(re.sub(r"\W", "_", path), types.hint(path)) for path in paths]
        self._groups, self.times, self._shapes = groups, times, shapes
        _check_names([*(name for name, _ in groups), *times, *shapes])

    def __getstate__(self) -> dict[str, object]:
        """Without the classes of rows, which are made at run time."""
        return {name: x for name, x in vars(self).items() if not name.startswith("_made")}

    @cached_property
    def _made_groups(self) -> dict[str, _Cell]:
        return {name: _group_cell(name, hint) for name, hint in self._groups}

    @cached_property
    def _made_measures(self) -> dict[str, _Cell]:
        return {name: _answer_cell(shape) for name, shape in self._shapes.items()}

    @cached_property
    def _made_type(self) -> RowTypeConstraint:
        groups, measures = _nullable(self._made_groups), _nullable(self._made_measures)
        return RowTypeConstraint.from_fields(
            [*groups, *((x, float) for x in self.times), *measures]
        )

    @property
    def hint(self) -> RowTypeConstraint:
        return self._made_type

    def cell(self, name: str, answer: object) -> object:
        """Raises InvalidUpdateError if the field's type cannot hold the answer."""
        return self._made_measures[name].of(answer)

    def row(self, key: Hashable, times: Iterable[Timestamp], cells: Iterable[object]) -> object:
        seconds = (time.micros / 1e6 for time in times)
        return self._made_type.user_type(*self._group_cells(key), *seconds, *cells)

    def typed_key(self, key: Hashable) -> Hashable:
        """The key as a row has it, so that a key from a row and one from an event are alike.

        Raises InvalidUpdateError if a field's type cannot hold it.
        """
        cells = self._group_cells(key)
        return cells[0] if self._single else tuple(cells)

    def keeps(self, keys: Sequence[Any]) -> bool:
        """Whether ``typed_key`` is sure to leave these canonical keys as they are. It is quick."""
        columns = [keys] if self._single else zip(*keys, strict=True)
        return all(map(_is_typed, self._made_groups.values(), columns))

    def key_of(self, row: object) -> Hashable:
        key = tuple(getter(name)(row) for name, _ in self._groups)
        return key[0] if self._single else key

    def _group_cells(self, key: Any) -> list[Any]:  # noqa: ANN401
        values = [key] if self._single else key if self._groups else ()
        return list(map(_Cell.of, self._made_groups.values(), values))


def _check_names(names: list[str]) -> None:
    for name in names:
        if not (isinstance(name, str) and name.isidentifier()) or name.startswith("_"):
            problem = "must start with a letter, and have only letters, digits and underscores"
        elif keyword.iskeyword(name):
            problem = "is a keyword of Python"
        elif names.count(name) > 1:
            problem = "would be the name of two fields"
        else:
            continue
        raise InvalidParameterError(f"in the output's rows, {brief(name)} {problem}; rename it")


def _nullable(cells: Mapping[str, _Cell]) -> list[tuple[str, object]]:
    return [(name, x.hint if x.hint is Any else Optional[x.hint]) for name, x in cells.items()]  # noqa: UP045


def _same(value: object) -> object:
    return value


def _int64(value: int) -> int:
    if not INT64_MIN <= value <= INT64_MAX:
        raise InvalidUpdateError(
            f"{brief(value)} does not fit the 64 bits of a schema's int; give the type as Decimal"
        )
    return int(value)


def _timestamp(value: datetime | Timestamp) -> Timestamp:
    if isinstance(value, Timestamp):
        return value
    return Timestamp.from_utc_datetime(
        value.astimezone(UTC) if value.tzinfo else value.replace(tzinfo=UTC)
    )


_LEAVES = {
    "int": _Cell(int, _int64),
    "uint64": _Cell(Decimal, lambda value: Decimal(int(value))),
    "float": _Cell(float, float),
    "bool": _Cell(bool, _same),
    "str": _Cell(str, _same),
    "bytes": _Cell(bytes, _same),
    "decimal": _Cell(Decimal, _same),
    "date": _Cell(date, _same),
    "datetime": _Cell(Timestamp, _timestamp),
    "timedelta": _Cell(float, lambda duration: duration.total_seconds()),
    "any": _Cell(Any, _same),
}
_AS_TEXT = _Cell(str, str)  # UUIDs and addresses


# For a group's field of each type: the types of the values that it takes, and their conversion.
# Whole floats have become ints by then.
_GROUP_TYPES: dict[str, tuple[tuple[type, ...], Callable[[Any], object]]] = {
    "int": ((int,), _int64),
    "float": ((int, float, Decimal), float),
    "decimal": ((int, Decimal), Decimal),
    "bool": ((bool,), _same),
    "str": ((str,), _same),
    "bytes": ((bytes,), _same),
    "datetime": ((datetime, Timestamp), _timestamp),
}


def _group_cell(field: str, hint: object) -> _Cell:
    name = "datetime" if hint is Timestamp else widest(name_of(hint) or "")
    if name not in _GROUP_TYPES:
        return _Cell(Any if hint is None else hint, _same)
    kinds, convert = _GROUP_TYPES[name]

    def checked(value: object) -> object:
        if not isinstance(value, kinds) or (isinstance(value, bool) and name != "bool"):
            raise InvalidUpdateError(
                f"in the field {field!r}, the group {brief(value)} has type "
                f"{type(value).__name__}, not {name}; convert it, or give its type in schema="
            )
        return convert(value)

    return _Cell(Timestamp if name == "datetime" else hint, checked)


def _is_typed(cell: _Cell, values: Sequence[Any]) -> bool:
    if cell.convert is _same:
        return True
    kinds = set(map(type, values))
    if kinds == {int} and widest(name_of(cell.hint) or "") == "int":
        return bool(min(values) >= INT64_MIN and max(values) <= INT64_MAX)
    return cell.hint in (str, bytes) and kinds <= {cell.hint, type(None)}


def _answer_cell(shape: Shape) -> _Cell:
    if isinstance(shape, str):
        return _LEAVES.get(shape, _AS_TEXT)
    if isinstance(shape, list):
        hint, convert = _answer_cell(shape[0])
        return _Cell(Sequence[hint], lambda value: list(map(convert, entries(value))))  # type: ignore[valid-type]
    cells = {name: _answer_cell(inner) for name, inner in shape.items()}
    record = RowTypeConstraint.from_fields(_nullable(cells)).user_type
    return _Cell(record, lambda value: record(*map(_Cell.of, cells.values(), value)))
