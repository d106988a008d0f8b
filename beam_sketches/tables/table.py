"""What every file format provides."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import pyarrow as pa

from beam_sketches.cli.errors import CommandError
from beam_sketches.core.errors import brief

_MOST_LISTED = 100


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

    number_of: Callable[[int], int]
    """From a row's index in the batch to its line in the file, or to its row from 1."""

    bad_rows: Sequence[str] = ()
    """What is wrong with each row that was left out under --skip-bad-rows."""

    warnings: Sequence[str] = ()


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

    names: tuple[str, ...]
    """The chosen columns, as the file spells them."""

    notation: Notation
    """As the flags and the format have it. A column's own cells may settle more."""

    text_places: frozenset[int] = frozenset()
    """The chosen columns that the file marks as text, however much they look like numbers."""

    skip_bad_rows: bool

    @abstractmethod
    def blocks(self) -> Iterator[Block]:
        """The rows in order, in bounded memory, with as little work as possible done."""

    @abstractmethod
    def parse(self, block: Block) -> Batch:
        """The rest of the work, which threads can share."""

    @abstractmethod
    def split(self) -> Sequence["Table"]:
        """One or more parts that can be read in parallel."""

    def batches(self) -> Iterator[Batch]:
        return map(self.parse, self.blocks())

    def for_floats(self) -> "Table":
        """The table for a reader that takes the first column as doubles, however it is spelled."""
        return self

    def where(self, batch: Batch, row: int) -> str:
        return f"{self.path}, {self.unit} {batch.number_of(row)}"

    def bad_row(self, message: str) -> str:
        """The message, if bad rows are to be skipped. Otherwise this raises it."""
        if not self.skip_bad_rows:
            raise CommandError(f"{message} (--skip-bad-rows leaves such rows out)")
        return message


def places_of(name: str, header: Sequence[str]) -> list[int]:
    """Where the header has the name: exactly, or else apart from case and padding."""
    exact = [i for i, title in enumerate(header) if title == name]
    loose = name.strip().casefold()
    return exact or [i for i, title in enumerate(header) if title.strip().casefold() == loose]


def find_column(path: str, name: str, header: Sequence[str], advice: str = "") -> int:
    places = places_of(name, header)
    if len(places) > 1:
        raise CommandError(f"{path} has {len(places)} columns named {name!r}; rename all but one")
    if not places:
        listed = ", ".join(map(brief, header[:_MOST_LISTED]))
        more = ", ..." if len(header) > _MOST_LISTED else ""
        raise CommandError(f"{path} has no column {name!r}; its columns are {listed}{more}{advice}")
    return places[0]
