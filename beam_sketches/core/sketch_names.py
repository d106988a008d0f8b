"""What the name of a sketch file says: ``PREFIX[-KEY][-START-END][-paneN][-I-of-N].sketch``.

A *series* is the part before the times: the prefix and the key. A name with one time in place of
START-END, and no pane, is a snapshot's. Times are microseconds since 1970. Nothing here needs Beam.
"""

import functools
import glob
import hashlib
import re
from collections import defaultdict
from collections.abc import Iterable, Iterator
from datetime import UTC, datetime, timedelta
from typing import NamedTuple

from beam_sketches.core import paths
from beam_sketches.core.errors import FileError

LONGEST_HEAD = 64
"""How much a name keeps of a key that is too long for it."""

DAY_IN_KEY = re.compile(r"(?:^|-)\d{5,8}T")
"""The start of a time. Keys that hold one are announced by a note, named by ``days_note``."""

_DIGEST = "@"  # which a quoted key never holds
_TIME = r"\d{5,8}T\d{6}(?:\.\d{6})?Z"
_NAME = re.compile(
    rf"(?P<series>.*?)(?:(?:^|-)(?P<first>{_TIME})(?:-(?P<second>{_TIME}|\d{{18,19}}))?)?"
    r"(?:(?:^|-)pane(?P<pane>\d+))?(?:-\d{5,}-of-\d{5,})?\.sketch",
    re.DOTALL,
)
_UP_TO_A_DAY = re.compile(r"(.*[-/])(\d{5,8})T", re.DOTALL)
_EPOCH, _MICROSECOND = datetime(1970, 1, 1, tzinfo=UTC), timedelta(microseconds=1)
_FIRST, _LAST = (
    (x.replace(tzinfo=UTC) - _EPOCH) // _MICROSECOND for x in (datetime.min, datetime.max)
)


class SketchName(NamedTuple):
    series: str
    """With the folder."""

    start: int | None = None
    end: int | None = None
    """The end of the window or, if there is no start, the one time."""

    pane: int | None = None
    """Files that differ only in their panes or their numbers add up."""

    @property
    def is_snapshot(self) -> bool:
        """Snapshots of one series must not be added: each holds all the events before it."""
        return self.start is None and self.end is not None and self.pane is None


def parse(path: str) -> SketchName:
    """A name that WriteSketches would not give is all series. This opens no file."""
    folder, name = paths.split(path)
    if (found := _NAME.fullmatch(name)) is None:
        return SketchName(path)
    try:
        times = [_micros(text) for text in found.group("first", "second") if text]
    except ValueError:  # digits that are no date
        times = []
    start, end = [None, None, *times][-2:]
    pane = None if found["pane"] is None else int(found["pane"])
    return SketchName(folder + found["series"], start, end, pane)


def is_dated(micros: int) -> bool:
    """Whether it is in the years 1 to 9999. Beam gives times beyond to elements that have none."""
    return _FIRST <= micros <= _LAST


def time_text(micros: int) -> str:
    if not is_dated(micros):
        return str(micros)
    moment = _EPOCH + micros * _MICROSECOND
    fraction = f".{moment.microsecond:06d}" if moment.microsecond else ""
    return f"{moment:%Y%m%dT%H%M%S}{fraction}Z"


def latest_of(files: Iterable[str]) -> list[tuple[str, int]]:
    """For each series, the files with the latest time in their names, and that time."""
    whole = functools.cache(with_whole_key)  # a key may fit beside one time and not another
    by_series = defaultdict(list)
    for path in files:
        name = parse(path)
        if name.end is None:
            raise FileError(f"{path}: latest=True needs a time in each name; narrow the pattern")
        by_series[whole(name.series)].append((path, name.end))
    latest = []
    for dated in by_series.values():
        last = max(time for _, time in dated)
        latest += [(path, time) for path, time in dated if time == last]
    return latest


def recent_matches(pattern: str) -> list[str]:
    """Some of the files that match, with all that ``latest_of`` would choose among them.

    An object store can list each run of names up to a "T" as one entry. That is one for each key
    and day, and then only each key's last day is listed in full.
    """
    simple = re.fullmatch(r"([^*?\[]*)\*(\.sketch)?", pattern)
    if simple is None or not paths.can_group(pattern) or paths.exists(days_note(pattern)):
        return paths.match_as_beam(pattern)
    return sorted(_last_days(simple[1], simple[2] or ""))


def _last_days(start: str, ending: str) -> Iterator[str]:
    files, groups = paths.grouped(start, "T")
    yield from (path for path in files if "/" not in path[len(start) :] and path.endswith(ending))
    days = defaultdict(list)
    for group in groups:
        if "/" in group[len(start) :]:
            continue
        if dated := _UP_TO_A_DAY.fullmatch(group):
            days[dated[1]].append((int(dated[2]), group))
        else:  # the T is a key's
            yield from _last_days(group, ending)
    for before, listed in days.items():
        for _, group in sorted(listed, reverse=True):
            found = paths.match_as_beam(glob.escape(group) + "*" + ending)
            yield from found
            if found and all(parse(path).series == before.removesuffix("-") for path in found):
                break


def days_note(path: str) -> str:
    """The file whose presence says that some key in this folder looks like a day."""
    return paths.split(path)[0] + paths.NOTE + "with-days"


def shortened(key: str) -> str:
    head = re.sub(r"%.?$", "", key[:LONGEST_HEAD])
    return head + _DIGEST + hashlib.sha256(key.encode()).hexdigest()[:32]


def key_note(path: str, short_key: str) -> str:
    """The file that holds the whole of a shortened key."""
    return paths.split(path)[0] + paths.NOTE + short_key.rpartition(_DIGEST)[2]


def with_whole_key(path: str) -> str:
    """The path that the file would have if names could be of any length."""
    if (digest := re.search(_DIGEST + "[0-9a-f]{32}", paths.split(path)[1])) is None:
        return path
    with paths.reading(key_note(path, digest[0])) as note:
        key = note.read().decode()
    return path.replace(shortened(key), key)


def _micros(text: str) -> int:
    if text.isdigit():  # the end of a window that reaches past the year 9999
        return int(text)
    day, _, clock = text.partition("T")
    return (datetime.fromisoformat(f"{day:0>8}T{clock}") - _EPOCH) // _MICROSECOND
