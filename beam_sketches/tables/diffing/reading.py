"""How one side's cells of a column are made ready to hash."""

from dataclasses import dataclass
from enum import StrEnum

import pyarrow as pa
import pyarrow.compute as pc

from beam_sketches.tables.diffing import nested, respelling
from beam_sketches.tables.strings import is_text, without


class Family(StrEnum):
    """What a column's text is read as. The values are for messages."""

    NUMBER = "numbers"
    BOOLEAN = "Booleans"
    TIME = "times"
    CLOCK = "times of day"
    UUID = "UUIDs"
    NESTED = "lists or records"
    TEXT = "text"


@dataclass(frozen=True, kw_only=True)
class Reading:
    family: Family | None = None
    """With TEXT, stored values are written as text too."""

    local: str | None = None
    """The decimal mark or the order of a date, if the text is not all spelled the plain way."""

    nulls: tuple[str, ...] = ()
    trim: bool = False

    doubles: bool = False
    """Whether some file stores the column as doubles."""

    utc: bool = False

    guide: pa.DataType | None = None
    """The type in which some file stores the lists or records."""

    def apply(self, column: pa.Array) -> pa.Array | list[object]:
        """An Arrow array, or a list of nested values."""
        if self.family is Family.TEXT:
            column = _as_text(column)
        if is_text(column):
            column = self._of_text(column)
            if self.family is Family.NESTED:
                return nested.values_of(column, self.guide)
        elif self.family is Family.UUID and column.type == pa.binary():
            column = respelling.uuids(column)
        return respelling.in_utc(column) if self.utc else column

    def _of_text(self, text: pa.Array) -> pa.Array:
        if self.trim:
            text = pc.utf8_trim_whitespace(text)
        if self.nulls:
            text = without(text, pc.is_in(text, pa.array(self.nulls)))
        match self.family:
            case Family.NUMBER:
                text = respelling.plain_numbers(text, self.local) if self.local else text
                text = respelling.plain_exponents(text)
                return respelling.as_doubles(text) if self.doubles else text
            case Family.TIME if self.local:
                return respelling.iso_times(text, self.local)
            case Family.BOOLEAN:
                return respelling.booleans(text)
            case Family.UUID:
                return respelling.uuids(text)
        return text


def _as_text(column: pa.Array) -> pa.Array:
    if pa.types.is_dictionary(column.type):  # of strings, left so by Table.with_codes
        return column
    if column.type == pa.binary():
        return column.view(pa.string())  # it is only hashed, so it need not be UTF-8
    try:
        return column.cast(pa.string())
    except pa.ArrowNotImplementedError:
        return column
