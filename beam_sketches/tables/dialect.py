"""What the caller knows about how files are written."""

from collections.abc import Sequence
from dataclasses import dataclass


@dataclass(frozen=True, kw_only=True)
class Dialect:
    """None leaves a choice to the file."""

    encoding: str | None = None
    delimiter: str | None = None
    quoting: str = "double"
    """How a quote is written inside quotes: "double" or "backslash"; or there are "none"."""

    header_line: int | None = None
    no_header: bool = False

    names: Sequence[str] | None = None
    """The columns of a file that has no header."""

    sheet: str | None = None
    decimal: str | None = None
    date_order: str | None = None

    null: Sequence[str] = ()
    """The texts that stand for no value."""

    trim: bool = False
    skip_bad_rows: bool = False

    @property
    def headless(self) -> bool:
        return self.no_header or self.names is not None
