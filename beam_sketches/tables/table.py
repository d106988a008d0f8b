"""What every file format provides."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from enum import StrEnum
from typing import Any, ClassVar, NamedTuple, Self

import pyarrow as pa
import pyarrow.compute as pc

from beam_sketches.core.errors import FileError, brief
from beam_sketches.tables.dialect import Dialect
from beam_sketches.tables.strings import is_text, without

_MOST_LISTED = 100


class EmptyFileError(FileError):
    """A file holds nothing, not even a header."""


class Kind(StrEnum):
    """What a file says of a column's cells. The values are for messages."""

    UNTYPED = "plain text"
    TEXT = "strings"
    NUMBER = "numbers"
    BOOLEAN = "Booleans"
    DATE = "dates"
    TIME = "times with no zone"
    INSTANT = "times with a zone"
    INT96 = "INT96 times"
    SPAN = "times of day or durations"
    UUID = "UUIDs"
    BYTES = "bytes"
    NESTED = "lists or records"


class Column(NamedTuple):
    name: str
    """As the file spells it."""

    place: int | None
    """Among the file's own columns. If None, every cell is ``constant``."""

    kinds: frozenset[Kind] = frozenset()
    """A field of JSON can have several. A column of nulls has none."""

    type: pa.DataType | None = None
    """In a format that stores types."""

    constant: str | None = None

    spare: bool = False
    """It has no name and starts empty, as when each row ends with a delimiter."""

    lookalikes: bool = False
    """Some strings in this field of JSON look like numbers, Booleans or nested values."""


class Notation(NamedTuple):
    """How numbers and dates are written as text. None if that is in doubt."""

    decimal: str | None = None
    date_order: str | None = None

    assumed: bool = False
    """The decimal mark is only the format's habit: enough to read 1.234, but not 1,234."""


class Block(NamedTuple):
    """Some whole rows, not yet parsed."""

    start: int
    """The number of the first line, or of the first row in a format that has no lines."""

    data: Any

    stored_bytes: int
    """How much of the file this block accounts for."""

    problem: str | None = None
    """Why the block is one row that cannot be read."""


class Batch(NamedTuple):
    columns: list[pa.Array]
    rows: int

    number_of: Callable[[int], int]
    """From a row's index in the batch to its line in the file, or to its row from 1."""

    bad_rows: Sequence[str] = ()
    """What is wrong with each row that was skipped."""

    warnings: Sequence[str] = ()

    blank_rows: int = 0
    """So many rows of nothing but delimiters were passed over."""


@dataclass(frozen=True, kw_only=True)
class Table(ABC):
    """Chosen columns of a file, or of a part of one. It holds no data, so it can go to a worker."""

    typed: ClassVar[bool]
    """Whether the format stores types. If not, every column comes as text."""

    unit: ClassVar[str] = "line"

    path: str
    """The file as the user named it."""

    location: str
    """The file as any worker can find it."""

    columns: tuple[Column, ...]
    dialect: Dialect

    habit: str | None = "."
    """The decimal mark that files like this one usually have."""

    advice: str = ""
    """For the error about a missing column."""

    @abstractmethod
    def blocks(self) -> Iterator[Block]:
        """The rows in order, in bounded memory, with as little work as possible done."""

    @abstractmethod
    def _parse(self, block: Block) -> Batch:
        """The ``stored`` columns."""

    @abstractmethod
    def split(self) -> Sequence["Table"]:
        """One or more parts that can be read in parallel."""

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(column.name for column in self.columns)

    @property
    def stored(self) -> list[Column]:
        return [column for column in self.columns if column.place is not None]

    @property
    def text_places(self) -> frozenset[int]:
        """The columns that the file marks as text, however much they look like numbers."""
        return frozenset(i for i, column in enumerate(self.columns) if Kind.TEXT in column.kinds)

    @property
    def notation(self) -> Notation:
        """As the dialect and the format have it. A column's own cells may settle more."""
        decimal = self.dialect.decimal
        return Notation(decimal or self.habit, self.dialect.date_order, not decimal)

    def select(self, columns: Iterable[Column]) -> Self:
        return replace(self, columns=tuple(columns))

    def parse(self, block: Block) -> Batch:
        """The rest of the work, which threads can share."""
        batch = self._parse(block)
        stored = iter(batch.columns)
        columns = (
            pa.repeat(pa.scalar(column.constant, pa.string()), batch.rows)
            if column.place is None
            else next(stored)
            for column in self.columns
        )
        return batch._replace(columns=list(map(self._cleaned, columns)))

    def _cleaned(self, column: pa.Array) -> pa.Array:
        if self.dialect.trim and is_text(column):
            column = pc.utf8_trim_whitespace(column)
        if self.dialect.null and is_text(column):
            column = without(column, pc.is_in(column, pa.array(self.dialect.null)))
        return column

    def batches(self) -> Iterator[Batch]:
        return map(self.parse, self.blocks())

    def with_codes(self, places: Iterable[int]) -> "Table":
        """The table for a reader that takes these columns as dictionary arrays, if they come so."""
        return self

    def around(self, rows: Sequence[int]) -> "Table":
        """As little of the table as the format allows that has the rows with these numbers."""
        return self

    def for_floats(self) -> "Table":
        """The table for a reader that takes the first column as doubles, however it is spelled."""
        return self

    def where(self, batch: Batch, row: int) -> str:
        return f"{self.path}, {self.unit} {batch.number_of(row)}"

    def bad_row(self, message: str) -> str:
        """The message, if bad rows are to be skipped. Otherwise this raises it."""
        if not self.dialect.skip_bad_rows:
            raise FileError(f"{message} (--skip-bad-rows leaves such rows out)")
        return message

    def find(self, name: str) -> Column | None:
        places = places_of(name, self.names)
        if len(places) > 1:
            raise FileError(
                f"{self.path} has {len(places)} columns named {name!r}; rename all but one"
            )
        return self.columns[places[0]] if places else None

    def lacking(self, name: str) -> FileError:
        names = [column.name for column in self.columns if not column.spare]
        listed = ", ".join(map(brief, names[:_MOST_LISTED])) + ", ..." * (len(names) > _MOST_LISTED)
        return FileError(
            f"{self.path} has no column {name!r}; its columns are {listed}{self.advice}"
        )


def places_of(name: str, header: Sequence[str]) -> list[int]:
    """Where the header has the name: exactly, or else apart from case and padding."""
    exact = [i for i, title in enumerate(header) if title == name]
    loose = name.strip().casefold()
    return exact or [i for i, title in enumerate(header) if title.strip().casefold() == loose]
