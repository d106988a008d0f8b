"""What a caller can ask of a comparison, and how it hears back."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from decimal import Decimal, localcontext
from typing import Any, NamedTuple

from beam_sketches.sketches.table.sketch import MAX_DIFFERENCES
from beam_sketches.tables.dialect import Dialect
from beam_sketches.tables.scanning import Progress, silent

SIZES = ("capacity", "seed", "max_key_bytes")


class Tolerance(NamedTuple):
    amount: Decimal

    relative: bool = False
    """Whether the amount is a share of the larger magnitude."""

    def covers(self, left: Decimal, right: Decimal) -> bool:
        with localcontext(prec=1000, Emax=10**10, Emin=-(10**10)):
            scale = max(abs(left), abs(right)) if self.relative else 1
            return abs(left - right) <= self.amount * scale


@dataclass(frozen=True, kw_only=True)
class Options:
    """A name of a column may also be several, between commas."""

    key: Sequence[str] = ()
    columns: Sequence[str] | None = None
    ignore: Sequence[str] = ()

    text: Sequence[str] = ()
    """Columns to compare as written."""

    parse: Sequence[str] = ()
    """Columns in which each cell counts as the value that it spells."""

    utc: bool = False
    """Whether a time with no zone is in UTC."""

    details: bool = False
    tolerance: Tolerance | None = None

    capacity: int | None = None
    seed: int | None = None
    max_key_bytes: int | None = None
    max_differences: int = MAX_DIFFERENCES

    dialect: Dialect = field(default_factory=Dialect)
    note: Callable[[str], object]
    progress: Progress = silent

    @property
    def sizes(self) -> dict[str, Any]:
        """Those arguments of the sketch that were given."""
        return {name: size for name in SIZES if (size := getattr(self, name)) is not None}

    @property
    def wants_cells(self) -> bool:
        return self.details or self.tolerance is not None
