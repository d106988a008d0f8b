"""The names of sketch files: ``PREFIX[-KEY][-START-END][-paneN][-I-of-N].sketch``."""

import functools
import hashlib
import os
import re
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from datetime import datetime
from typing import NamedTuple

from apache_beam.transforms.window import BoundedWindow, GlobalWindow
from apache_beam.utils.timestamp import Timestamp

from beam_sketches.core import group_keys, paths
from beam_sketches.core.errors import FileError, InvalidParameterError

NO_PANE = -1
"""Stands for the pane that a name leaves out: the first, if it is on time."""

_HEAD = 64  # what a name keeps of a key that is too long for it
_DIGEST = "@"  # which a quoted key never holds
_ENDING = r"(?:-pane(\d+))?(?:-\d{5,}-of-\d{5,})?\.sketch"
_TIME = r"\d{5,8}T\d{6}(?:\.\d{6})?Z"
_KEY = re.compile(rf"(.*?)(?:-{_TIME}){{0,2}}{_ENDING}")
_DATED = re.compile(rf"(.*?)(?:{_TIME}-)?({_TIME}){_ENDING}")


class Stem(NamedTuple):
    """What the files of one key and window have in common."""

    prefix: str
    key: str | None
    """As ``group_keys.to_text`` spells it."""

    times: str

    def path(self, pane: int, number: str = "") -> tuple[str, tuple[str, bytes] | None]:
        """A file's path and, if the key had to be shortened, a note's path and content."""
        path = self._path(self.key, pane, number)
        if self.key is None or len(self.key) <= _HEAD or paths.fits(path):
            return path, None
        short = _shortened(self.key)
        return self._path(short, pane, number), (_note(path, short), self.key.encode())

    def files(self, listing: paths.Listing) -> Iterator[tuple[str, int]]:
        """The files of this stem that exist, each with its pane."""
        long = self.key is not None and len(self.key) > _HEAD
        for key in [self.key, _shortened(self.key or "")] if long else [self.key]:
            start = self._start(key)
            if not paths.fits(start):
                continue
            for path in listing.starting_with(start):
                rest = path[len(start) :]
                if key is None and not self.times and _is_folder(self.prefix):
                    rest = "-" + rest if rest.startswith("pane") else rest.removeprefix("all")
                if found := re.fullmatch(_ENDING, rest):
                    yield path, NO_PANE if found[1] is None else int(found[1])

    def _start(self, key: str | None, *more: str) -> str:
        parts = [*([] if key is None else [key]), *filter(None, [self.times, *more])]
        if _is_folder(self.prefix):
            return self.prefix + "-".join(parts)
        return "-".join([self.prefix, *parts])

    def _path(self, key: str | None, pane: int, number: str) -> str:
        start = self._start(key, "" if pane == NO_PANE else f"pane{pane}")
        bare = key is None and start == self.prefix and _is_folder(self.prefix)
        return f"{start}{'all' if bare else ''}{number}.sketch"


def times_text(window: BoundedWindow, time: Timestamp) -> str:
    if not isinstance(window, GlobalWindow):
        return f"{_time_text(window.start)}-{_time_text(window.end)}"
    return _time_text(time) if _is_dated(time) else ""


def latest_of(files: Iterable[str]) -> list[tuple[str, Timestamp]]:
    """For each key, the files with the latest time in their names, and that time."""
    whole = functools.cache(_with_whole_key)  # a key may fit beside one time and not another
    by_key = defaultdict(list)
    for path in files:
        if (found := _DATED.fullmatch(path)) is None:
            raise FileError(f"{path}: latest=True needs a time in each name; narrow the pattern")
        day, _, clock = found[2].partition("T")
        moment = datetime.fromisoformat(f"{day:0>8}T{clock}")
        by_key[whole(found[1])].append((path, Timestamp.from_utc_datetime(moment)))
    latest = []
    for dated in by_key.values():
        last = max(time for _, time in dated)
        latest += [(path, time) for path, time in dated if time == last]
    return latest


def key_reader(pattern: str, key_type: object) -> Callable[[str], object]:
    """From the path of a file that ``pattern`` matched to its key."""
    before, star, _ = paths.split(pattern)[1].partition("*")
    if not star or re.search(r"[?\[]", before):
        raise InvalidParameterError(
            f"to read keys, put a * where they start, as in 'PREFIX-*', not {pattern!r}"
        )
    skipped = len(before) + (before != "" and not before.endswith("-"))
    parse = group_keys.text_reader(key_type)

    def read(path: str) -> object:
        found = _KEY.fullmatch(paths.split(_with_whole_key(path))[1][skipped:])
        if found is None:
            raise FileError(f"{path}: WriteSketches gave this name to no key")
        try:
            return parse(found[1])
        except (ValueError, ArithmeticError) as error:
            raise FileError(f"{path}: its key is not of the key_type ({error})") from None

    return read


def _is_folder(prefix: str) -> bool:
    return prefix.endswith(("/", os.sep))


def _shortened(key: str) -> str:
    head = re.sub(r"%.?$", "", key[:_HEAD])
    return head + _DIGEST + hashlib.sha256(key.encode()).hexdigest()[:32]


def _with_whole_key(path: str) -> str:
    """The path that the file would have if names could be of any length."""
    if (digest := re.search(_DIGEST + "[0-9a-f]{32}", paths.split(path)[1])) is None:
        return path
    with paths.reading(_note(path, digest[0])) as note:
        key = note.read().decode()
    return path.replace(_shortened(key), key)


def _note(path: str, shortened: str) -> str:
    return paths.split(path)[0] + paths.NOTE + shortened.rpartition(_DIGEST)[2]


def _is_dated(time: Timestamp) -> bool:
    """False for the two ends of time, which Beam gives to elements that have none."""
    return bool(-62_000_000_000 < time.seconds() < 253_000_000_000)  # the years 1 to 9999


def _time_text(time: Timestamp) -> str:
    if not _is_dated(time):
        return str(time.micros)
    moment = time.to_utc_datetime()
    fraction = f".{moment.microsecond:06d}" if moment.microsecond else ""
    return f"{moment:%Y%m%dT%H%M%S}{fraction}Z"
