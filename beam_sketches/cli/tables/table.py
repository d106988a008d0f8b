"""What every file format provides."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import pyarrow as pa

from beam_sketches.cli.errors import CommandError
from beam_sketches.core.errors import brief

_MOST_LISTED = 100


class Notation(NamedTuple):
    """How numbers and dates are written as text. None if that is in doubt."""

    decimal: str | None = None
    date_order: str | None = None


class Batch(NamedTuple):
    first_row: int
    """Data rows count from 1; the header and blank lines do not count."""

    columns: list[pa.Array]

    bad_rows: Sequence[str] = ()
    """What is wrong with each row that was left out under --skip-bad-rows."""


@dataclass(frozen=True, kw_only=True)
class Table(ABC):
    """Chosen columns of a file, or of a part of one. It holds no data, so it can go to a worker."""

    typed: ClassVar[bool]
    """Whether the format stores types. If not, every column comes as text."""

    path: str
    """The file as the user named it."""

    location: str
    """The file as any worker can find it."""

    names: tuple[str, ...]
    """The chosen columns, as the file spells them."""

    notation: Notation

    @abstractmethod
    def batches(self) -> Iterator[Batch]:
        """The rows in order, in bounded memory."""

    def where(self, batch: Batch, row: int) -> str:
        return f"{self.path}, row {batch.first_row + row}"

    def split(self) -> Sequence["Table"]:
        """One or more parts that can be read in parallel."""
        return [self]


def places_of(name: str, header: Sequence[str]) -> list[int]:
    """Where the header has the name: exactly, or else apart from case and padding."""
    exact = [i for i, title in enumerate(header) if title == name]
    loose = name.strip().casefold()
    return exact or [i for i, title in enumerate(header) if title.strip().casefold() == loose]


def find_column(path: str, name: str, header: Sequence[str]) -> int:
    places = places_of(name, header)
    if len(places) > 1:
        raise CommandError(f"{path} has {len(places)} columns named {name!r}; rename all but one")
    if not places:
        listed = ", ".join(map(brief, header[:_MOST_LISTED]))
        more = ", ..." if len(header) > _MOST_LISTED else ""
        raise CommandError(f"{path} has no column {name!r}; its columns are {listed}{more}")
    return places[0]
