"""What every file format provides."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from enum import StrEnum
from typing import Any, ClassVar, NamedTuple, Self

import pyarrow as pa
import pyarrow.compute as pc

from beam_sketches.core.errors import FileError, brief
from beam_sketches.tables import mixed
from beam_sketches.tables.dialect import Dialect
from beam_sketches.tables.strings import without

_MOST_LISTED = 100


class EmptyFileError(FileError):
    """A file holds nothing, not even a header."""


class CellType(StrEnum):
    """What a file says of a column's cells. The values are for messages."""

    UNTYPED = "plain text"
    TEXT = "strings"
    NUMBER = "numbers"
    BOOLEAN = "Booleans"
    DATE = "dates"
    TIME = "times with no zone"
    INSTANT = "times with a zone"
    INT96 = "INT96 times"
    CLOCK = "times of day"
    DURATION = "durations"
    UUID = "UUIDs"
    BYTES = "bytes"
    NESTED = "lists or records"


class FileColumn(NamedTuple):
    name: str
    """As the file spells it."""

    place: int | None
    """Among the file's own columns. If None, every cell is ``constant``."""

    kinds: frozenset[CellType] = frozenset()
    """A column of JSON or of a workbook can have several. A column of nulls has none."""

    type: pa.DataType | None = None
    """In a format that stores types."""

    constant: str | None = None

    unused: bool = False
    """It has no name and starts empty, as when each row ends with a delimiter."""

    lookalikes: bool = False
    """Some text in this column of JSON or of a workbook looks like a value of another type."""


class Notation(NamedTuple):
    """How numbers and dates are written as text. None if that is in doubt."""

    decimal: str | None = None
    date_order: str | None = None

    assumed: bool = False
    """The mark is only what the format usually has. Then 1.234 is read, but 1,234 is ambiguous."""


LITERALS = Notation(".")
"""That of values that have a type, whatever the file's text has."""


class RawBlock(NamedTuple):
    """Some whole rows, not yet parsed."""

    start: int
    """The number of the first line, or of the first row in a format that has no lines."""

    data: Any

    stored_bytes: int
    """How much of the file this block accounts for."""

    problem: str | None = None
    """Why the block is one row that cannot be read."""


class RowBatch(NamedTuple):
    columns: list[pa.Array]
    rows: int

    number_of: Callable[[int], int]
    """From a row's index in the batch to its line in the file, or to its row from 1."""

    bad_rows: Sequence[str] = ()
    """What is wrong with each row that was skipped."""

    warnings: Sequence[str] = ()

    blank_rows: int = 0
    """So many rows of nothing but delimiters were passed over."""

    headers: int = 0
    """So many repeats of the header were passed over."""


@dataclass(frozen=True, kw_only=True)
class Table(ABC):
    """Chosen columns of a file, or of a part of one. It holds no data, so it can go to a worker."""

    typed: ClassVar[bool]
    """Whether the file has a schema. If not, a column's Arrow type can differ between batches."""

    unit: ClassVar[str] = "line"

    path: str
    """The file as the user named it."""

    location: str
    """The file as any worker can find it."""

    columns: tuple[FileColumn, ...]
    dialect: Dialect

    usual_decimal: str | None = "."
    """The decimal mark that files like this one usually have."""

    advice: str = ""
    """For the error about a missing column."""

    title_note: str = ""
    """What to tell the user, if lines above the header were taken for titles."""

    @abstractmethod
    def blocks(self) -> Iterator[RawBlock]:
        """The rows in order, in bounded memory, with as little work as possible done."""

    @abstractmethod
    def _parse(self, block: RawBlock) -> RowBatch:
        """The ``stored`` columns."""

    @abstractmethod
    def split(self) -> Sequence["Table"]:
        """One or more parts that can be read in parallel."""

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(column.name for column in self.columns)

    @property
    def stored(self) -> list[FileColumn]:
        return [column for column in self.columns if column.place is not None]

    @property
    def text_places(self) -> frozenset[int]:
        """The columns that the file marks as text, however much they look like numbers."""
        return frozenset(
            i for i, column in enumerate(self.columns) if CellType.TEXT in column.kinds
        )

    @property
    def notation(self) -> Notation:
        """As the dialect and the format have it. A column's own cells may settle more."""
        decimal = self.dialect.decimal
        return Notation(decimal or self.usual_decimal, self.dialect.date_order, not decimal)

    def select(self, columns: Iterable[FileColumn]) -> Self:
        return replace(self, columns=tuple(columns))

    def parse(self, block: RawBlock) -> RowBatch:
        """The block's rows, with the constant columns, --trim and --null. It is thread-safe."""
        batch = self._parse(block)
        stored = iter(batch.columns)
        columns = (
            pa.repeat(pa.scalar(column.constant, pa.string()), batch.rows)
            if column.place is None
            else next(stored)
            for column in self.columns
        )
        if self.dialect.trim or self.dialect.null:
            columns = (mixed.map_text(column, self._cleaned) for column in columns)
        return batch._replace(columns=list(columns))

    def _cleaned(self, text: pa.Array) -> pa.Array:
        if self.dialect.trim:
            text = pc.utf8_trim_whitespace(text)
        return without(text, pc.is_in(text, pa.array(self.dialect.null, pa.string())))

    def batches(self) -> Iterator[RowBatch]:
        return map(self.parse, self.blocks())

    def with_codes(self, places: Iterable[int]) -> "Table":
        """The same table, but these columns may come as dictionary arrays, which is quicker."""
        return self

    def around(self, rows: Sequence[int]) -> "Table":
        """A part of the table that has the rows with these numbers, and few others."""
        return self

    def for_floats(self) -> "Table":
        """The same table, but numbers in the first column may come as doubles, which is quicker."""
        return self

    def where(self, batch: RowBatch, row: int) -> str:
        return f"{self.path}, {self.unit} {batch.number_of(row)}"

    def bad_row(self, message: str) -> str:
        """The message, if bad rows are to be skipped. Otherwise this raises it."""
        if not self.dialect.skip_bad_rows:
            raise FileError(f"{message} (--skip-bad-rows leaves such rows out)")
        return message

    def find(self, name: str) -> FileColumn | None:
        places = places_of(name, self.names)
        if len(places) > 1:
            raise FileError(
                f"{self.path} has {len(places)} columns named {name!r}; rename all but one"
            )
        return self.columns[places[0]] if places else None

    def lacking(self, name: str) -> FileError:
        names = [column.name for column in self.columns if not column.unused]
        listed = ", ".join(map(brief, names[:_MOST_LISTED])) + ", ..." * (len(names) > _MOST_LISTED)
        return FileError(
            f"{self.path} has no column {name!r}; its columns are {listed}{self.advice}"
        )


def places_of(name: str, header: Sequence[str]) -> list[int]:
    """Where the header has the name: exactly, or else apart from case and padding."""
    exact = [i for i, title in enumerate(header) if title == name]
    loose = name.strip().casefold()
    return exact or [i for i, title in enumerate(header) if title.strip().casefold() == loose]
