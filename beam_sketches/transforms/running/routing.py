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
from beam_sketches.transforms.running.parcels import Kind, Packer, Parcel
from beam_sketches.transforms.running.schedule import BEGINNING, Schedule

Addressed = tuple[int, bytes]
"""A shard and a parcel for it."""

_LANE_BYTES = 16 << 20
_UNUSED = beam.DoFn.StateParam(BagStateSpec("unused", beam.coders.BytesCoder()))


class ToShards:
    """Packs a bundle's partials into one parcel for each shard and interval.

    With ``announce``, all shards hear of each interval with events, since the keys of ``initial``
    wait for the job's first event, whichever shard that goes to.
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
        slots = cast(list[int], parts.slots)
        keys = list(map(self._keys.to_bytes, parts.keys))
        places: dict[tuple[int, int], list[int]] = defaultdict(list)
        for place, (key, slot) in enumerate(zip(keys, slots, strict=True)):
            places[shard_of(key, self._shards), slot].append(place)
        for (shard, slot), members in places.items():
            start = max(slot * self._every, BEGINNING)
            latest = max(parts.latest[i] for i in members)
            entries = [(keys[i], 0, parts.partials[i]) for i in members]
            for block in self._packer.write(entries):
                parcel = Parcel(Kind.EVENTS, self._shards, start, latest, block)
                yield (shard, parcel.to_bytes()), min(parts.earliest[i] for i in members)
        if self._announce and min(slots) != self._announced:
            self._announced, time = min(slots), min(parts.earliest)
            news = Parcel(Kind.EVENTS, self._shards, time, time).to_bytes()
            yield from (((shard, news), time) for shard in range(self._shards))


class ToLanes(beam.DoFn):
    """Adds a lane to the shard: the same one for a whole bundle."""

    def __init__(self, lanes: int) -> None:
        self._lanes = lanes

    def start_bundle(self) -> None:
        self._lane = random.SystemRandom().randrange(self._lanes)  # forks share random's state

    def process(self, element: Addressed) -> Iterator[tuple[tuple[int, int], bytes]]:
        yield (element[0], self._lane), element[1]


class AddLanes(beam.DoFn):
    """Adds up the parcels that reach a worker in one bundle, so that a hot shard gets few.

    It keeps nothing past the bundle. So no runner's watermark can overtake a parcel here, and an
    update has nothing to move. It names a state only to make the runner shuffle by lane.
    """

    def __init__(self, packer: Packer, schedule: Schedule) -> None:
        self._packer, self._schedule = packer, schedule

    def start_bundle(self) -> None:
        self._held: dict[int, list[Parcel]] = defaultdict(list)
        self._nbytes = 0

    def process(
        self, element: tuple[tuple[int, int], bytes], unused: BagRuntimeState = _UNUSED
    ) -> Iterator[Addressed]:
        (shard, _), data = element
        self._held[shard].append(Parcel.from_bytes(data))
        self._nbytes += len(data)
        if self._nbytes > _LANE_BYTES:
            yield from self.finish_bundle()

    def finish_bundle(self) -> Iterator[WindowedValue]:
        held = self._held
        self.start_bundle()
        for shard, parcels in held.items():
            for parcel in self._packer.compacted(parcels, self._schedule):
                time = Timestamp(micros=parcel.latest)  # before its snapshot, which must wait
                yield GlobalWindows.windowed_value((shard, parcel.to_bytes()), time)
