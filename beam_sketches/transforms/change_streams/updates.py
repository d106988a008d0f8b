"""What the change stream transforms share: from a row's old and new states to signed updates."""

from collections.abc import Callable
from typing import Any

import apache_beam as beam

from beam_sketches.core.codecs.codec import is_missing
from beam_sketches.core.errors import InvalidParameterError, brief
from beam_sketches.transforms.failures import counter
from beam_sketches.transforms.folding.elements import Field, checked_field, field_of

Tuple = beam.typehints.Tuple

Entry = tuple[Any, Any] | None
"""What a row contributes, as ``(group, value)``; None if nothing."""


class View:
    """``SELECT group_by, value FROM rows WHERE where AND value IS NOT NULL``."""

    def __init__(
        self, value: Field | None, where: Callable[[Any], Any] | None, group_by: Field | None
    ) -> None:
        if where is not None and not callable(where):
            raise InvalidParameterError(f"where must be a function of a row, not {brief(where)}")
        self._value, self._where = checked_field("value", value), where
        self._group_by = checked_field("group_by", group_by)
        self._nulls = counter("null_values")
        self._inserts, self._deletes = counter("inserts"), counter("deletes")

    @property
    def output_type(self) -> Any:
        return Tuple[Any, int] if self._group_by is None else Tuple[Any, Tuple[Any, int]]

    def display_data(self) -> dict[str, Any]:
        return described(value=self._value, where=self._where, group_by=self._group_by)

    def entry(self, row: Any) -> Entry:
        if row is None or (self._where is not None and not self._where(row)):
            return None
        value = row if self._value is None else field_of(row, self._value)
        if is_missing(value) or (
            isinstance(self._value, tuple | list) and any(map(is_missing, value))
        ):
            self._nulls.inc()
            return None
        return None if self._group_by is None else field_of(row, self._group_by), value

    def updates(self, old: Entry, new: Entry) -> list[Any]:
        """The elements that replace ``old`` with ``new``."""
        if old == new:
            return []
        updates = []
        for entry, weight, count in ((old, -1, self._deletes), (new, 1, self._inserts)):
            if entry is not None:
                count.inc()
                update = entry[1], weight
                updates.append(update if self._group_by is None else (entry[0], update))
        return updates


def described(**fields: Field | None) -> dict[str, str]:
    """Display data for the fields that were given."""
    given = ((name, field) for name, field in fields.items() if field is not None)
    return {name: getattr(field, "__name__", str(field)) for name, field in given}
