"""From a key, a window and a pane to the name of a sketch file, and from a name to its key."""

import os
import re
from collections.abc import Callable, Iterator
from typing import NamedTuple

from apache_beam.transforms.window import BoundedWindow, GlobalWindow
from apache_beam.utils.timestamp import Timestamp

from beam_sketches.core import group_keys, paths, sketch_names
from beam_sketches.core.errors import FileError, InvalidParameterError
from beam_sketches.core.sketch_names import LONGEST_HEAD, shortened, time_text

NO_PANE = -1
"""Stands for the pane that a name leaves out: the first, if it is on time."""

_ENDING = r"(?:-pane(\d+))?(?:-\d{5,}-of-\d{5,})?\.sketch"
_ANY_PREFIX = "x"


class Stem(NamedTuple):
    """What the files of one key and window have in common."""

    prefix: str
    key: str | None
    """As ``group_keys.to_text`` spells it."""

    times: str

    def path(self, pane: int, number: str = "") -> tuple[str, dict[str, bytes]]:
        """A file's path, and the notes that must be beside it, by their paths."""
        key, notes = self._spelled_key(), {}
        path = self._path(key, pane, number)
        if key is not None and len(key) > LONGEST_HEAD and not paths.fits(path):
            notes[sketch_names.key_note(path, shortened(key))] = key.encode()
            path = self._path(shortened(key), pane, number)
        if key and self.times and sketch_names.DAY_IN_KEY.search(key) and paths.can_group(path):
            notes[sketch_names.days_note(path)] = b"\n"
        return path, notes

    def files(self, listing: paths.Listing) -> Iterator[tuple[str, int]]:
        """The files of this stem that exist, each with its pane."""
        for key in self._spellings():
            start = self._start(key, self.times)
            if not paths.fits(start):
                continue
            for path in listing.starting_with(start):
                rest = path[len(start) :]
                if key is None and not self.times and _is_folder(self.prefix):
                    rest = "-" + rest if rest.startswith("pane") else rest.removeprefix("all")
                if found := re.fullmatch(_ENDING, rest):
                    yield path, NO_PANE if found[1] is None else int(found[1])

    def files_within(self, listing: paths.Listing) -> Iterator[str]:
        """The files of this key whose windows are smaller than this one, and inside it."""
        shared = os.path.commonprefix(self.times.split("-"))  # noqa: RUF071 (not a path)
        for key in self._spellings():
            own, start = sketch_names.parse(self._path(key, NO_PANE, "")), self._start(key, shared)
            if own.start is None or own.end is None or not paths.fits(start):
                continue
            for path in listing.starting_with(start):
                series, first, last, _ = sketch_names.parse(path)
                if series != own.series or first is None or last is None:
                    continue
                if own.start <= first and last <= own.end and last - first < own.end - own.start:
                    yield path

    def _spelled_key(self) -> str | None:
        """If its end would be read as a time, a pane or a number, its last letter is quoted."""
        if not self.key:
            return self.key
        series = f"{_ANY_PREFIX}-{self.key}"
        name = "-".join(filter(None, [series, self.times])) + ".sketch"
        is_cut = len(sketch_names.parse(name).series) < len(series)
        return f"{self.key[:-1]}%{ord(self.key[-1]):02X}" if is_cut else self.key

    def _spellings(self) -> list[str | None]:
        key = self._spelled_key()
        return [key] if key is None or len(key) <= LONGEST_HEAD else [key, shortened(key)]

    def _start(self, key: str | None, *more: str) -> str:
        parts = [*([] if key is None else [key]), *filter(None, more)]
        if _is_folder(self.prefix):
            return self.prefix + "-".join(parts)
        return "-".join([self.prefix, *parts])

    def _path(self, key: str | None, pane: int, number: str) -> str:
        start = self._start(key, self.times, "" if pane == NO_PANE else f"pane{pane}")
        bare = key is None and start == self.prefix and _is_folder(self.prefix)
        return f"{start}{'all' if bare else ''}{number}.sketch"


def times_text(window: BoundedWindow, time: Timestamp) -> str:
    if not isinstance(window, GlobalWindow):
        return f"{time_text(window.start.micros)}-{time_text(window.end.micros)}"
    return time_text(time.micros) if sketch_names.is_dated(time.micros) else ""


def key_reader(pattern: str, key_type: object) -> Callable[[str], object]:
    """From the path of a file that ``pattern`` matched to its key."""
    before, star, _ = paths.split(pattern)[1].partition("*")
    advice = f"to read keys, put a * where they start, as in 'PREFIX-*', not {pattern!r}"
    if not star or re.search(r"[?\[]", before):
        raise InvalidParameterError(advice)
    prefix = before if before == "" or before.endswith("-") else before + "-"
    parse = group_keys.text_reader(key_type)

    def read(path: str) -> object:
        name = paths.split(sketch_names.with_whole_key(path))[1]
        series = sketch_names.parse(f"{_ANY_PREFIX}-{name.removeprefix(prefix)}").series
        if not name.endswith(".sketch"):
            raise FileError(f"{path}: WriteSketches gave this name to no key")
        if not name.startswith(prefix) or series == _ANY_PREFIX:
            raise FileError(f"{path}: no key starts at the *; {advice}")
        try:
            return parse(series.removeprefix(f"{_ANY_PREFIX}-"))
        except (ValueError, ArithmeticError) as error:
            raise FileError(f"{path}: its key is not of the key_type ({error})") from None

    return read


def _is_folder(prefix: str) -> bool:
    return prefix.endswith(("/", os.sep))
