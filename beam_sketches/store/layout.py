"""The names of a store's folders and files. Every time is in microseconds since 1970."""

import enum
import re
from collections.abc import Collection
from datetime import UTC, datetime, timedelta
from typing import NamedTuple

from beam_sketches.core import paths
from beam_sketches.store import columns

SECOND = 1_000_000
DAY = 86_400 * SECOND
EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
MICROSECOND = timedelta(microseconds=1)
EARLIEST = (datetime.min.replace(tzinfo=UTC) - EPOCH) // MICROSECOND
LATEST = (datetime.max.replace(tzinfo=UTC) - EPOCH) // MICROSECOND

NOTES = "_store"
"""The folder of all that is not rows. Engines skip a name that starts with an underscore."""

LONG_WINDOWS = "window_day=several"
"""The folder of the windows that are longer than a day."""

UPKEEP_SUFFIX = "-upkeep.parquet"

_TIME = r"\d{8}T\d{6}Z"
_NAME = re.compile(rf"(?:({_TIME})-({_TIME})-)?[0-9a-f]{{32}}(?:-upkeep)?\.parquet")


class Timing(enum.Enum):
    """Which time a store's rows have."""

    WINDOWS = "windows"
    SNAPSHOTS = "snapshots"
    TIMELESS = "timeless"

    @classmethod
    def of(cls, names: Collection[str]) -> "Timing":
        """Of rows with these columns."""
        if columns.WINDOW_START in names:
            return cls.WINDOWS
        return cls.SNAPSHOTS if columns.SNAPSHOT in names else cls.TIMELESS


class DataFile(NamedTuple):
    """A file of rows, as its path describes it."""

    first: int
    """No window starts, and no snapshot is dated, before this."""

    last: int
    """No window ends after this, and every snapshot is before it."""

    path: str
    timing: Timing

    @classmethod
    def at(cls, path: str) -> "DataFile | None":
        """None if a store has no file of rows with such a path."""
        folder, name = paths.split(path)
        prefix = paths.split(folder[:-1])[1].partition("=")[0]
        timing = next((timing for timing, x in _FOLDERS.items() if x == prefix), None)
        if timing is None or not (match := _NAME.fullmatch(name)):
            return None
        if match[1] is None:
            return cls(EARLIEST, LATEST, path, timing)
        last = parse_time(match[2])
        return cls(
            parse_time(match[1]), LATEST + 1 if last > LATEST - SECOND else last, path, timing
        )


_FOLDERS = {Timing.WINDOWS: "window_day", Timing.SNAPSHOTS: "snapshot_day", Timing.TIMELESS: "all"}


def joined(root: str, *names: str) -> str:
    return "/".join([root.rstrip("/"), *names])


def folder_name(timing: Timing, day: int | None) -> str:
    """``day`` counts from 1970. It is None for long windows, and for rows with no time."""
    if day is None:
        return LONG_WINDOWS if timing is Timing.WINDOWS else _FOLDERS[timing]
    return f"{_FOLDERS[timing]}={to_datetime(day * DAY).date().isoformat()}"


def span_text(first: int, last: int) -> str:
    """The start of a file's name. It rounds outwards, to whole seconds."""
    return f"{time_text(first)}-{time_text(min(last + SECOND - 1, LATEST))}-"


def time_text(micros: int) -> str:
    moment = to_datetime(micros)
    return f"{moment.year:04}{moment:%m%dT%H%M%S}Z"


def parse_time(text: str) -> int:
    return to_micros(datetime.fromisoformat(text))


def to_datetime(micros: int) -> datetime:
    return EPOCH + int(micros) * MICROSECOND


def to_micros(moment: datetime) -> int:
    return (moment - EPOCH) // MICROSECOND
