"""The parts that a view is made of. Their text is plain: ``page`` escapes all of it."""

from collections.abc import Sequence
from dataclasses import dataclass

from beam_sketches.views.distribution import Histogram, Quantile

MOST_ROWS = 1000


@dataclass(frozen=True)
class Headline:
    """The answer in a few words."""

    text: str


@dataclass(frozen=True)
class Note:
    text: str


@dataclass(frozen=True)
class Caution:
    """Why the answer is missing, partial or in doubt."""

    text: str


@dataclass(frozen=True)
class Table:
    """The first column names the row, and the others are aligned as numbers."""

    columns: Sequence[str]
    rows: Sequence[Sequence[str]]
    bars: Sequence[tuple[int, int, int]] = ()
    """For each row, a signed weight to draw, and its lower and upper bounds."""

    folded: str = ""
    """A title behind which the table is hidden until it is clicked."""


@dataclass(frozen=True)
class Keys:
    """Keys with nothing to say about each, so that many fit on a line."""

    keys: Sequence[str]


@dataclass(frozen=True)
class Charts:
    """A histogram, beside the cumulative distribution in its error band."""

    histogram: Histogram
    curve: Sequence[Quantile]
    band: str


Block = Headline | Note | Caution | Table | Keys | Charts
