"""The small files in ``_store``: what a store holds, what has expired, and its index."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from beam_sketches.core import paths
from beam_sketches.core.errors import CorruptSketchError, FileError, IncompatibleSketchError
from beam_sketches.store import layout
from beam_sketches.store.layout import Timing

VERSION = 1
INDEX_SUFFIX = ".latest"

_MOST_LISTINGS = 100
_HOLDS = re.compile(r"v(\d+)-(\w+)")
_EXPIRED = re.compile(r"expired_(-?\d+)_(\d+)")
_CONTENT = b"beam-sketches\n"  # an object store's empty file may stand for a folder


class Expiry(NamedTuple):
    """Of the rows written up to ``decided_at``, those older than ``before`` are gone."""

    before: int
    decided_at: int


def files_in(folder: str) -> list[str]:
    """All files below the folder, which need not exist."""
    try:
        return paths.walk(folder)
    except FileError:
        # Another writer may have made the folder since. If the fault is another, it comes again.
        return paths.walk(folder) if paths.is_folder(folder) else []


def steady_listing(folders: Sequence[str], suffix: str) -> list[str]:
    """The files below the folders, although those with the suffix are replacing others.

    A listing takes time, so it can miss both a new file and an old one that is deleted after it.
    The next listing then shows the new file. So list until one shows no new file with the suffix.
    """
    known: set[str] | None = None
    for _ in range(_MOST_LISTINGS):
        found = [path for folder in folders for path in files_in(folder)]
        replacements = {path for path in found if path.endswith(suffix)}
        if known is not None and replacements <= known:
            return found
        known = replacements
    raise FileError(f"{folders[0]} changes faster than it can be listed; ask again")


@dataclass(frozen=True)
class Notes:
    root: str
    names: list[str]

    @classmethod
    def read(cls, root: str, *, steady: bool = True) -> "Notes":
        """A writer needs no ``steady`` listing, as it merges only the index files that it sees."""
        folder = layout.joined(root, layout.NOTES)
        found = steady_listing([folder], "") if steady else files_in(folder)
        return cls(root, [paths.split(path)[1] for path in found])

    def path(self, name: str) -> str:
        return layout.joined(self.root, layout.NOTES, name)

    def timings(self) -> set[Timing]:
        matches = [match for name in self.names if (match := _HOLDS.fullmatch(name))]
        for match in matches:
            if int(match[1]) != VERSION or match[2] not in [x.value for x in Timing]:
                raise CorruptSketchError(
                    f"{self.root} has the layout {match[0]}, and this release reads version "
                    f"{VERSION}; upgrade beam-sketches"
                )
        return {Timing(match[2]) for match in matches}

    def claim(self, timing: Timing) -> None:
        """Note that the store holds such rows. Raises if it holds another sort."""
        held = self.timings()
        if others := held - {timing}:
            raise IncompatibleSketchError(
                f"{self.root} is a store of the sort '{others.pop().value}', and these rows are of "
                f"the sort '{timing.value}'; write them to a store of their own"
            )
        if not held:
            paths.replace(self.path(f"v{VERSION}-{timing.value}"), _CONTENT)

    def expiries(self) -> list[Expiry]:
        matches = filter(None, map(_EXPIRED.fullmatch, self.names))
        return [Expiry(int(match[1]), int(match[2])) for match in matches]

    def add_expiry(self, expiry: Expiry) -> None:
        """Write its note, and delete those that it implies."""
        paths.replace(self.path("expired_{}_{}".format(*expiry)), _CONTENT)
        for old in self.expiries():
            if old.before <= expiry.before and old.decided_at < expiry.decided_at:
                paths.remove(self.path("expired_{}_{}".format(*old)))

    def indexes(self) -> list[str]:
        return [self.path(name) for name in self.names if name.endswith(INDEX_SUFFIX)]
