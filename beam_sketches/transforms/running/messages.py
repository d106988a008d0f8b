"""What is sent to a shard, and waits there: the partials of many keys, from one span of time.

A message is a stored format, since runners keep it in state and in flight across an update.
"""

import enum
from typing import NamedTuple, Self

import msgpack

from beam_sketches.core.errors import CorruptSketchError
from beam_sketches.core.wire.frame import Unpacked
from beam_sketches.transforms.running.schedule import BEGINNING

VERSION = 1

Addressed = tuple[int, bytes]
"""A shard, and the bytes of a message for it."""


class MessageType(enum.IntEnum):
    EVENTS = 0
    """Events from ``start`` to ``latest``. With no block, it tells only that there were some."""

    INITIAL = 1
    """Sketches from ``initial=``. They count as events at the time of the job's first event."""

    OPENING = 2
    """A new job sends this to each shard, before the watermark first moves.

    A shard that never got one has lost its state. No snapshot may be dated ``latest`` or earlier.
    """


class Message(NamedTuple):
    type: MessageType
    shards: int
    """How many shards the sender's job has."""

    start: int = BEGINNING
    latest: int = BEGINNING
    block: bytes = b""

    def to_bytes(self) -> bytes:
        return pack(list(self))

    @classmethod
    def from_bytes(cls, data: bytes) -> Self:
        return cls(*unpack(data))


def pack(content: object) -> bytes:
    """The content behind the version of RunningSketch's state."""
    return bytes(msgpack.packb([VERSION, content]))


def unpack(data: bytes) -> Unpacked:
    version, content = msgpack.unpackb(data)
    if version != VERSION:
        raise CorruptSketchError(
            f"RunningSketch's state has version {version}, and this release reads version "
            f"{VERSION}; upgrade beam-sketches"
        )
    return content
