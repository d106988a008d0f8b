"""What a shard knows of itself and of the watermark."""

import dataclasses
from typing import Self

from beam_sketches.transforms.running.parcels import pack, unpack
from beam_sketches.transforms.running.schedule import BEGINNING, END_OF_TIME

_REACH = 1 << 51  # 71 years


@dataclasses.dataclass(slots=True)
class Cursor:
    """A stored format. It holds times, never the numbers of intervals, so ``every`` may change."""

    shards: int
    template: bytes
    """The empty sketch that the totals are like."""

    opened: bool = False
    """Whether the parcel that opens a new job has come."""

    due: int = BEGINNING
    """Every snapshot before this time has been taken, or never will be."""

    first: int | None = None
    """The time of the job's earliest event, as far as the shard has heard."""

    kept: int = 0
    added: int = 0
    """The bytes of waiting parcels when those were last written, and the bytes added since."""

    passed: int | None = None
    """The watermark when snapshots were last taken."""

    seen: int | None = None
    """The latest timer that has fired since, if one has."""

    leaps: bool = False
    """Whether the runner has been seen to fire all ripe timers before those that they set."""

    alarm: int | None = None
    stride: int = 0
    """Timers are set for ``ladder(alarm, stride)``."""

    scout: int | None = None
    """The timer that was last set for a parcel."""

    def to_bytes(self) -> bytes:
        return pack({field.name: getattr(self, field.name) for field in dataclasses.fields(self)})

    @classmethod
    def from_bytes(cls, data: bytes) -> Self:
        return cls(**unpack(data))


def ladder(time: int, stride: int) -> set[int]:
    """``time``, and the next multiple of ``stride``, of twice ``stride``, of four times, and so on.

    Python cannot read the watermark; a timer that fires shows only that it has got so far. When
    it jumps, the highest rung that fires halves the doubt, so a few dozen rounds find it across
    any gap. When it creeps, the next ladder has about one new rung.
    """
    rungs = {time}
    while stride <= max(_REACH, -2 * time):
        rungs.add(-(-time // stride) * stride)
        stride *= 2
    return {rung for rung in rungs if rung < END_OF_TIME}
