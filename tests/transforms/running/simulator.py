"""A runner for RunningSketch's stateful step alone, which can be updated and looked into.

It keeps state as bytes, and holds its output watermark at the earliest timer, as clusters do.
"""

import math
from collections import Counter, defaultdict
from unittest.mock import patch

import numpy as np
from apache_beam.utils.timestamp import Timestamp

from beam_sketches.transforms.folding.holding import Updates
from beam_sketches.transforms.folding.labels import Labels
from beam_sketches.transforms.key_hints import HintedKeys
from beam_sketches.transforms.running import shard
from beam_sketches.transforms.running.parcels import Packer
from beam_sketches.transforms.running.routing import ToShards
from beam_sketches.transforms.running.schedule import BEGINNING, Schedule
from beam_sketches.transforms.running.stream import opening_parcels
from tests.transforms.running.model import Update, in_order
from tests.transforms.streams import Watermark

KEYS = HintedKeys(str)
CELLS = "stored", "waiting", "awake", "paused"


class Bag(list):
    add = list.append

    def read(self):
        return list(self)


class Value(list):
    def read(self):
        return self[0] if self else None

    def write(self, value):
        self[:] = [value]


class Timers(dict):
    def set(self, time, dynamic_timer_tag):
        self[dynamic_timer_tag] = time.micros // 1000 * 1000  # as in the portable protocol


def new_state():
    return dict(zip(CELLS, (Value(), Bag(), Bag(), Bag()), strict=True)) | {"timers": Timers()}


class Job:
    """With ``leaps``, all ripe timers fire before any that they set. Otherwise, the earliest.

    Given an ``unruly`` generator, it fires them in any order, and some again later.
    """

    def __init__(self, template, every, idle_snapshots, shards=3, leaps=True, state=None):
        self.options = {}
        self.update(template=template, every=every, idle_snapshots=idle_snapshots, shards=shards)
        self.leaps, self.now, self.output_watermark = leaps, 2_000_000_000, -math.inf
        self.state = defaultdict(new_state, state or {})
        self.outputs, self.counts = [], Counter()
        self.unruly, self.fired = None, []
        if state is None:
            self.deliver(opening_parcels(BEGINNING, shards))

    def update(self, **options):
        self.options |= options
        self.template, shards = self.options["template"], self.options["shards"]
        self.schedule = Schedule(self.options["every"], self.options["idle_snapshots"])
        self.step = shard.TakeSnapshots(Packer(self.template), self.schedule, shards)
        self.route = ToShards(KEYS, Packer(self.template), self.schedule, shards, announce=False)

    def play(self, script):
        for step in script:
            if isinstance(step, Update):
                self.update(every=step.every)
            elif isinstance(step, Watermark):
                self.now = self.now if self.leaps else step + 1
                self.advance(step)
            else:
                self.deliver(self.parcels(step))
        return self

    def drain(self, now):
        self.now = now
        self.advance(math.inf)
        return self

    def result(self):
        found = [(key, time, sketch.recover()) for key, time, sketch in self.outputs]
        return sorted(found, key=in_order)

    def nbytes(self, *cells):
        return sum(len(x) for held in self.state.values() for cell in cells for x in held[cell])

    def parcels(self, events):
        times = np.array([round(time * 1e6) for time, _ in events])
        keys, updates = zip(*(event for _, event in events), strict=True)
        items, weights = map(list, zip(*updates, strict=True))
        slots, rows = (times // self.schedule.every).tolist(), np.arange(len(events))
        held = Updates(self.template)
        groups = Labels(rows, keys), Labels(rows, slots)
        held.add(*groups, times, held.encode(items), np.array(weights))
        return [parcel for parcel, _ in self.route(held.parts())]

    def deliver(self, parcels):
        with patch.object(shard, "wall_clock", lambda: round(self.now * 1e6)):
            for parcel in parcels:
                self.step.process(parcel, **self.state[parcel[0]])

    def advance(self, watermark):
        self.settle(watermark)
        if self.unruly and self.fired:
            for timers, tag, time in self.unruly.choices(self.fired, k=4):
                timers.setdefault(tag, time)
                self.settle(watermark)

    def settle(self, watermark):
        with patch.object(shard, "wall_clock", lambda: round(self.now * 1e6)):
            while sum([self.fire(held, watermark) for held in self.state.values()]):
                self.counts["rounds"] += 1
                assert self.counts["rounds"] < 100_000, "the timers never end"
                holds = [t / 1e6 for held in self.state.values() for t in held["timers"].values()]
                self.output_watermark = max(self.output_watermark, min([watermark, *holds]))

    def fire(self, held, watermark):
        ripe = sorted((t, tag) for tag, t in held["timers"].items() if t <= watermark * 1e6)
        if self.unruly:
            self.unruly.shuffle(ripe)
        for time, tag in ripe if self.leaps else ripe[:1]:
            del held["timers"][tag]
            self.fired.append((held["timers"], tag, time))
            for output in self.step.ring(Timestamp(micros=time), tag, **held):
                (data, [sketch]), moment = output.value, output.timestamp.micros / 1e6
                key = KEYS.from_bytes(data)
                assert moment >= self.output_watermark or moment == self.now, "a late snapshot"
                self.outputs.append((key, moment, sketch))
        return len(ripe)
