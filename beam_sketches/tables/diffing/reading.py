"""How one side's cells of a column are made ready to hash."""

from dataclasses import dataclass
from enum import StrEnum

import pyarrow as pa
import pyarrow.compute as pc

from beam_sketches.tables import mixed
from beam_sketches.tables.diffing import nested, respelling
from beam_sketches.tables.strings import is_text, without


class TextType(StrEnum):
    """What a column's text is read as. The values are for messages."""

    NUMBER = "numbers"
    BOOLEAN = "Booleans"
    TIME = "times"
    CLOCK = "times of day"
    DURATION = "durations"
    UUID = "UUIDs"
    NESTED = "lists or records"
    TEXT = "text"


@dataclass(frozen=True, kw_only=True)
class ColumnReading:
    family: TextType | None = None
    """With TEXT, stored values are written as text too."""

    local: str | None = None
    """The decimal mark or the order of a date, if the text is not all spelled the plain way."""

    nulls: tuple[str, ...] = ()
    trim: bool = False

    zero_padded: bool = False
    """Whether 03 is the number 3, as it is in the name of a partition."""

    documents: bool = False
    """Whether text that is a JSON array or object counts as the same JSON in any spelling."""

    doubles: bool = False
    """Whether some file stores the column as doubles."""

    utc: bool = False

    guide: pa.DataType | None = None
    """The type in which some file stores the lists or records."""

    def apply(self, column: pa.Array) -> pa.Array | list[object]:
        """An Arrow array, or a list of Python values."""
        if self.family is TextType.TEXT:
            column = _as_text(column, self.local)
        column = mixed.spelled(mixed.map_text(column, self._respelled))
        if is_text(column):
            match self.family:
                case TextType.NESTED:
                    return nested.values_of(column, self.guide)
                case TextType.DURATION:
                    return respelling.timedeltas(column)
                case TextType.NUMBER:
                    column = respelling.plain_exponents(column)
                    column = respelling.as_doubles(column) if self.doubles else column
        elif self.family is TextType.UUID and column.type == pa.binary():
            column = respelling.uuids(column)
        return respelling.in_utc(column) if self.utc else column

    def _respelled(self, text: pa.Array) -> pa.Array:
        """All that is done to text, and never to a value that has a type."""
        if self.trim:
            text = pc.utf8_trim_whitespace(text)
        if self.nulls:
            text = without(text, pc.is_in(text, pa.array(self.nulls)))
        if self.zero_padded:
            text = pc.replace_substring_regex(text, r"^(-?)0+(\d+)$", r"\1\2")
        if self.documents:
            text = respelling.documents(text)
        match self.family:
            case TextType.NUMBER if self.local:
                return respelling.plain_numbers(text, self.local)
            case TextType.TIME if self.local:
                return respelling.iso_times(text, self.local)
            case TextType.BOOLEAN:
                return respelling.booleans(text)
            case TextType.UUID:
                return respelling.uuids(text)
        return text


def _as_text(column: pa.Array, decimal: str | None) -> pa.Array:
    """Stored numbers are written with the decimal mark that the text beside them has."""
    if is_text(column) or pa.types.is_dictionary(column.type):  # see Table.with_codes
        return column
    if mixed.is_mixed(column):
        text, literals = column.flatten()
        return pc.coalesce(text, _with_mark(literals, decimal))
    if column.type == pa.binary():
        return column.view(pa.string())  # it is only hashed, so it need not be UTF-8
    try:
        return _with_mark(column.cast(pa.string()), decimal)
    except pa.ArrowNotImplementedError:
        return column


def _with_mark(values: pa.Array, decimal: str | None) -> pa.Array:
    return pc.replace_substring_regex(values, r"^(-?\d+)\.", r"\1,") if decimal == "," else values
