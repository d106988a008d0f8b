"""What travels to a shard and waits there: the partials of many keys, from one span of time.

A parcel is a stored format, since runners keep it in state and in flight across an update.
"""

import enum
from collections import defaultdict
from collections.abc import Iterable, Iterator
from typing import NamedTuple, Self

import msgpack

from beam_sketches.core import totals
from beam_sketches.core.errors import CorruptSketchError, IncompatibleSketchError
from beam_sketches.core.totals import Templates, total_for
from beam_sketches.core.wire.frame import Unpacked
from beam_sketches.transforms.folding.blocks import Block, Entry
from beam_sketches.transforms.running.schedule import BEGINNING, Schedule

VERSION = 1
BLOCK_BYTES = 1 << 20
"""No value in state or in a shuffle is larger than this and one sketch."""


class Kind(enum.IntEnum):
    EVENTS = 0
    """Events from ``start`` to ``latest``. With no block, it tells only that there were some."""

    INITIAL = 1
    """Sketches from before the job, which count as events at the time of the job's first."""

    OPENING = 2
    """Comes before the watermark first moves. No snapshot may be dated ``latest`` or earlier."""


class Parcel(NamedTuple):
    kind: Kind
    shards: int
    """Among how many the sender spread its keys."""

    start: int = BEGINNING
    latest: int = BEGINNING
    block: bytes = b""

    def to_bytes(self) -> bytes:
        return pack(list(self))

    @classmethod
    def from_bytes(cls, data: bytes) -> Self:
        return cls(*unpack(data))


def pack(content: object) -> bytes:
    return bytes(msgpack.packb([VERSION, content]))


def unpack(data: bytes) -> Unpacked:
    version, content = msgpack.unpackb(data)
    if version != VERSION:
        raise CorruptSketchError(
            f"RunningSketch's state has version {version}, and this release reads version "
            f"{VERSION}; upgrade beam-sketches"
        )
    return content


class Packer:
    """Writes blocks for one template, and reads those of any template that converts to it."""

    def __init__(self, template: Templates) -> None:
        self.template, self.stored_template = template, totals.templates_to_bytes(template)

    def write(self, entries: Iterable[Entry]) -> Iterator[bytes]:
        held: list[Entry] = []
        nbytes = 0
        for entry in entries:
            held.append(entry)
            nbytes += len(entry[0]) + len(entry[2]) + 16
            if nbytes >= BLOCK_BYTES:
                yield Block.of(self.template, held).to_bytes()
                held, nbytes = [], 0
        if held:
            yield Block.of(self.template, held).to_bytes()

    def read(self, data: bytes) -> Iterable[Entry]:
        block = Block.from_bytes(data)
        if totals.templates_to_bytes(block.template) == self.stored_template:
            return block.entries()
        self.check(block.template)
        return (
            (key, time, converted)
            for key, time, partial in block.entries()
            for converted in totals.converted(partial, block.template, self.template)
        )

    def check(self, old: Templates) -> None:
        if problem := totals.obstacle(old, self.template):
            raise IncompatibleSketchError(
                f"RunningSketch's state was built with {totals.described(old)}, and does not "
                f"convert to {totals.described(self.template)}: {problem}. The state is "
                "unchanged. Restore the job with the old template, or start a new one with a "
                "backfill as its initial="
            )

    def compacted(self, parcels: Iterable[Parcel], schedule: Schedule) -> Iterator[Parcel]:
        """The same events, with one partial for each key and snapshot."""
        groups: dict[tuple[int, int, int], list[Parcel]] = defaultdict(list)
        for parcel in parcels:
            groups[parcel.kind, parcel.shards, schedule.after(parcel.latest)].append(parcel)
        for group in groups.values():
            if len(group) == 1:
                yield group[0]
                continue
            start, latest = min(x.start for x in group), max(x.latest for x in group)
            blocks = list(self.write(self._sums(x.block for x in group if x.block)))
            for block in blocks or [b""]:
                yield group[0]._replace(start=start, latest=latest, block=block)

    def _sums(self, blocks: Iterable[bytes]) -> Iterator[Entry]:
        partials: dict[bytes, list[bytes]] = defaultdict(list)
        for block in blocks:
            for key, _, partial in self.read(block):
                partials[key].append(partial)
        for key, parts in partials.items():
            for partial in parts if len(parts) == 1 else total_for(self.template, parts).partials():
                yield key, 0, partial
