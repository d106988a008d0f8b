"""The parts that a view is made of. Their text is plain: ``page`` escapes all of it."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime, tzinfo

from beam_sketches.core.codecs.codec import Item
from beam_sketches.views.distribution import BoundedQuantile, Histogram

MOST_ROWS = 1000


@dataclass(frozen=True)
class Headline:
    """The answer in a few words."""

    text: str


@dataclass(frozen=True)
class Subheading:
    text: str
    minor: bool = False


@dataclass(frozen=True)
class Note:
    text: str


@dataclass(frozen=True)
class Caution:
    """Why the answer is missing, partial or in doubt."""

    text: str


@dataclass(frozen=True)
class TextTable:
    """The first column names the row, and the others are aligned as numbers."""

    columns: Sequence[str]
    rows: Sequence[Sequence[str]]
    bars: Sequence[tuple[int, int, int]] = ()
    """For each row, a signed weight to draw, and its lower and upper bounds."""

    folded: str = ""
    """A title behind which the table is hidden until it is clicked."""

    whole: bool = False
    """Whether every row shows from the start. If not, a long table shows its first rows."""


@dataclass(frozen=True)
class KeyList:
    """Keys with nothing to say about each, so that many fit on a line."""

    keys: Sequence[str]


@dataclass(frozen=True)
class Charts:
    """A histogram, beside the cumulative distribution in its error band."""

    histogram: Histogram
    curve: Sequence[BoundedQuantile]
    band: str


Steps = Sequence[tuple[datetime, datetime, Item]]
"""The start, the end and the value of each period, in order of time. A value may be None."""


@dataclass(frozen=True)
class Series:
    name: str
    steps: Steps


@dataclass(frozen=True)
class TimeChart:
    title: str
    caption: str
    lines: Sequence[Series]
    zone: tzinfo

    bands: Sequence[tuple[Steps, Steps]] = ()
    """One or two, the outer first, each with a lower and an upper edge."""

    from_zero: bool = False
    """Whether the axis of values must include 0."""


ViewBlock = Headline | Subheading | Note | Caution | TextTable | KeyList | Charts | TimeChart
