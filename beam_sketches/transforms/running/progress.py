"""What a shard knows of itself and of the watermark."""

import dataclasses
from typing import Self

from beam_sketches.transforms.running.messages import pack, unpack
from beam_sketches.transforms.running.schedule import BEGINNING, END_OF_TIME

_FARTHEST_PROBE = 1 << 51  # 71 years

_STORED_NAMES = {
    "first_event": "first",
    "compacted_bytes": "kept",
    "added_bytes": "added",
    "watermark": "passed",
    "latest_fired": "seen",
    "fires_together": "leaps",
    "first_probe": "alarm",
    "probe_spacing": "stride",
    "event_timer": "scout",
}


@dataclasses.dataclass(slots=True)
class ShardProgress:
    """A stored format. It holds times, never the numbers of intervals, so ``every`` may change."""

    shards: int
    """How many shards the job that made this one has."""

    template: bytes
    """The empty sketch, or tuple of them, that the totals are made for."""

    opened: bool = False
    """Whether the message that opens a new job has come."""

    due: int = BEGINNING
    """Every snapshot before this time has been taken, or never will be."""

    first_event: int | None = None
    """The time of the job's earliest event, as far as the shard has heard."""

    compacted_bytes: int = 0
    added_bytes: int = 0
    """The size of the pending messages when they were last rewritten, and of those added since."""

    watermark: int | None = None
    """How far the watermark was known to be when snapshots were last taken."""

    latest_fired: int | None = None
    """The time of the latest timer that has fired since then, if one has."""

    fires_together: bool = False
    """Whether the runner has been seen to fire several due timers before one that they set."""

    first_probe: int | None = None
    probe_spacing: int = 0
    """The ``probe_times`` of these two are set. With no first probe, the shard is not running."""

    event_timer: int | None = None
    """The timer that was last set for a message's snapshot, so that it is not set again."""

    def to_bytes(self) -> bytes:
        return pack({stored: getattr(self, name) for stored, name in _FIELDS.items()})

    @classmethod
    def from_bytes(cls, data: bytes) -> Self:
        return cls(**{_FIELDS[stored]: value for stored, value in unpack(data).items()})


_FIELDS = {_STORED_NAMES.get(x.name, x.name): x.name for x in dataclasses.fields(ShardProgress)}


def probe_times(first: int, spacing: int) -> set[int]:
    """``first``, and the next multiple of ``spacing``, of twice that, of four times, and so on.

    Python cannot read the watermark; a timer that fires shows only that it has got so far. These
    timers are an exponential search for it. After a jump, the latest one that fires is at least
    half of the way, so a few dozen rounds find the watermark across any gap. While the watermark
    moves slowly, the next round's times are nearly the same, and about one new timer is set.
    """
    times = {first}
    while spacing <= max(_FARTHEST_PROBE, -2 * first):  # from before 1970, reach at least to then
        times.add(-(-first // spacing) * spacing)
        spacing *= 2
    return {time for time in times if time < END_OF_TIME}
