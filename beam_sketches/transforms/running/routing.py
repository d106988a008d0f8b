"""From the fold to the shards of a stream."""

import random
from collections import defaultdict
from collections.abc import Iterator
from typing import cast

import apache_beam as beam
from apache_beam.transforms.userstate import BagRuntimeState, BagStateSpec
from apache_beam.transforms.window import GlobalWindows
from apache_beam.utils.timestamp import Timestamp
from apache_beam.utils.windowed_value import WindowedValue

from beam_sketches.transforms.folding.blocks import shard_of
from beam_sketches.transforms.folding.holding import Parts
from beam_sketches.transforms.key_hints import HintedKeys
from beam_sketches.transforms.running.messages import Addressed, Message, MessageType
from beam_sketches.transforms.running.packing import Packer
from beam_sketches.transforms.running.schedule import BEGINNING, Schedule

PRECOMBINE_BYTES = 16 << 20
_UNUSED = beam.DoFn.StateParam(BagStateSpec("unused", beam.coders.BytesCoder()))


class ToShards:
    """Packs a bundle's partials into one message for each shard and interval.

    With ``announce``, every shard is told of each interval that has events. That is for the keys of
    ``initial``, whose first snapshot comes with the job's first event, whichever shard gets it.
    """

    def __init__(
        self, keys: HintedKeys, packer: Packer, schedule: Schedule, shards: int, announce: bool
    ) -> None:
        self._keys, self._packer, self._every = keys, packer, schedule.every
        self._shards, self._announce = shards, announce
        self._announced: int | None = None

    def __call__(self, parts: Parts[bytes]) -> Iterator[tuple[Addressed, int]]:
        if not parts.keys:
            return
        intervals = cast(list[int], parts.slots)
        keys = list(map(self._keys.to_bytes, parts.keys))
        places: dict[tuple[int, int], list[int]] = defaultdict(list)
        for place, (key, interval) in enumerate(zip(keys, intervals, strict=True)):
            places[shard_of(key, self._shards), interval].append(place)
        for (shard, interval), members in places.items():
            start = max(interval * self._every, BEGINNING)
            latest = max(parts.latest[i] for i in members)
            entries = [(keys[i], 0, parts.partials[i]) for i in members]
            for block in self._packer.write(entries):
                message = Message(MessageType.EVENTS, self._shards, start, latest, block)
                yield (shard, message.to_bytes()), min(parts.earliest[i] for i in members)
        if self._announce and min(intervals) != self._announced:
            self._announced, time = min(intervals), min(parts.earliest)
            announcement = Message(MessageType.EVENTS, self._shards, time, time).to_bytes()
            yield from (((shard, announcement), time) for shard in range(self._shards))


class FanOut(beam.DoFn):
    """Spreads each shard's messages over several keys. A whole bundle takes one random branch."""

    def __init__(self, fanout: int) -> None:
        self._fanout = fanout

    def start_bundle(self) -> None:
        # Forked workers share the state of ``random``, and would all choose alike.
        self._branch = random.SystemRandom().randrange(self._fanout)

    def process(self, element: Addressed) -> Iterator[tuple[tuple[int, int], bytes]]:
        shard, message = element
        yield (shard, self._branch), message


class Precombine(beam.DoFn):
    """Adds up the messages that reach a worker in one bundle, so that a hot shard gets few.

    It keeps nothing past the bundle. So no runner's watermark can overtake a message here, and an
    update has nothing to move. It declares a state only to make the runner shuffle by key.
    """

    def __init__(self, packer: Packer, schedule: Schedule) -> None:
        self._packer, self._schedule = packer, schedule

    def start_bundle(self) -> None:
        self._held: dict[int, list[Message]] = defaultdict(list)
        self._nbytes = 0

    def process(
        self, element: tuple[tuple[int, int], bytes], unused: BagRuntimeState = _UNUSED
    ) -> Iterator[Addressed]:
        (shard, _), data = element
        message = Message.from_bytes(data)
        if message.block and not self._packer.wrote(message.block):
            # It is from before an update. Only the shard knows which template is the right one.
            yield shard, data
            return
        self._held[shard].append(message)
        self._nbytes += len(data)
        if self._nbytes > PRECOMBINE_BYTES:
            yield from self.finish_bundle()

    def finish_bundle(self) -> Iterator[WindowedValue]:
        held = self._held
        self.start_bundle()
        for shard, messages in held.items():
            for message in self._packer.compacted(messages, self._schedule):
                # This timestamp holds the watermark back from the message's snapshot.
                time = Timestamp(micros=message.latest)
                yield GlobalWindows.windowed_value((shard, message.to_bytes()), time)
