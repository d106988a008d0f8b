"""The small files in ``_store``: what a store holds, what has expired, and its index."""

import re
from dataclasses import dataclass
from typing import NamedTuple

from beam_sketches.core import paths
from beam_sketches.core.errors import CorruptSketchError, FileError, IncompatibleSketchError
from beam_sketches.store import layout
from beam_sketches.store.layout import Timing

VERSION = 1
INDEX_SUFFIX = ".latest"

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
        if paths.is_folder(folder):
            raise
        return []


@dataclass(frozen=True)
class Notes:
    root: str
    names: list[str]

    @classmethod
    def read(cls, root: str) -> "Notes":
        return cls(root, [paths.split(x)[1] for x in files_in(layout.joined(root, layout.NOTES))])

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
