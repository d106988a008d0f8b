"""What one primary key holds as event time passes, from versions that come in any order."""

import bisect
from collections.abc import Iterator
from operator import itemgetter

from beam_sketches.core.errors import InvalidUpdateError, brief
from beam_sketches.transforms.change_streams.updates import Entry, Move

Step = tuple[int, object, Entry]
"""From this time, in microseconds, the key has this version and this entry."""

_BEFORE_ANY_ROW: Step = (-(2**63), None, None)
_time = itemgetter(0)


class History:
    """At each time the key holds the highest version so far, so steps rise in time and version."""

    def __init__(self, steps: list[Step] | None = None) -> None:
        self.steps = list(steps or [_BEFORE_ANY_ROW])

    def add(self, time: int, version: object, entry: Entry) -> list[Move] | None:
        """Take a row in, and return the corrections to ``changes()``; None if it is stale."""
        steps = self.steps
        time = max(time, steps[0][0])  # what was forgotten cannot be corrected
        start = end = bisect.bisect_right(steps, time, key=_time)
        current = steps[start - 1]
        if not _replaces(version, entry, current) or version == current[1]:
            return None
        while end < len(steps) and _replaces(version, entry, steps[end]):
            end += 1
        # Up to the next higher version, every entry that was held gives way to this one.
        corrections, held = [(time, current[2], entry)], current[2]
        for later, _, successor in steps[start:end]:
            corrections.append((later, successor, held))
            held = successor
        if end < len(steps):
            corrections.append((steps[end][0], entry, held))
        steps[start - (current[0] == time) : end] = [(time, version, entry)]
        return corrections

    def changes(self) -> Iterator[Move]:
        for (_, _, old), (time, _, new) in zip(self.steps, self.steps[1:], strict=False):
            yield time, old, new

    def forget(self, time: int) -> None:
        """Drop the steps that were over by ``time``."""
        del self.steps[: max(bisect.bisect_right(self.steps, time, key=_time) - 1, 0)]


def _replaces(version: object, entry: Entry, step: Step) -> bool:
    """Whether a row is at least as new as a step."""
    _, other, held = step
    if other is None:
        return True
    if version == other and entry != held and repr(entry) != repr(held):  # a NaN equals nothing
        raise InvalidUpdateError(
            "two different rows have the same key and the same version or timestamp; give "
            "version= a field that grows with every change"
        )
    try:
        return bool(version >= other)  # type: ignore[operator]
    except TypeError:
        raise InvalidUpdateError(
            f"the versions {brief(version)} and {brief(other)} cannot be compared; use one type"
        ) from None
