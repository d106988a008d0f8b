"""Two runners for RunningSketch that can be updated and looked into, and play the same scripts.

``Job`` runs the stateful step alone. It keeps state as bytes, and holds its output watermark at the
earliest timer, as clusters do. ``DataflowJob`` runs the whole graph, as Dataflow is documented to.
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
from beam_sketches.transforms.running.admission import Admission
from beam_sketches.transforms.running.packing import Packer
from beam_sketches.transforms.running.routing import ToShards
from beam_sketches.transforms.running.schedule import BEGINNING, Schedule
from beam_sketches.transforms.running.stream import openings
from tests.transforms.dataflow import Dataflow
from tests.transforms.running.model import Update, in_order
from tests.transforms.streams import Watermark

KEYS = HintedKeys(str)
CELLS = "stored", "pending", "active", "paused"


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
    """With ``in_rounds``, all due timers fire before any that they set. Otherwise, the earliest.

    Given an ``unruly`` generator, it fires them in any order, and some again later.
    """

    def __init__(self, template, every, idle_snapshots, shards=3, in_rounds=True, state=None):
        self.options = {}
        self.update(template=template, every=every, idle_snapshots=idle_snapshots, shards=shards)
        self.in_rounds, self.now, self.output_watermark = in_rounds, 2_000_000_000, -math.inf
        self.state = defaultdict(new_state, state or {})
        self.outputs, self.counts = [], Counter()
        self.unruly, self.fired = None, []
        if state is None:
            self.deliver(openings(BEGINNING, shards))

    def update(self, **options):
        self.options |= options
        self.template, shards = self.options["template"], self.options["shards"]
        self.schedule = Schedule(self.options["every"], self.options["idle_snapshots"])
        packer = Packer(self.template)
        settings = shard.ShardSettings(
            packer=packer,
            schedule=self.schedule,
            shards=shards,
            admission=Admission(packer, shards, KEYS, keyed=True, dead_letters=False),
            has_initial=self.options.get("has_initial", False),
            timers_in_rounds=True,
        )
        self.step = shard.TakeSnapshots(settings)
        self.route = ToShards(KEYS, packer, self.schedule, shards, announce=False)

    def play(self, script):
        for step in script:
            if isinstance(step, Update):
                self.update(every=step.every)
            elif isinstance(step, Watermark):
                self.now = self.now if self.in_rounds else step + 1
                self.advance(step)
            else:
                self.deliver(self.messages(step))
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

    def messages(self, events):
        times = np.array([round(time * 1e6) for time, _ in events])
        keys, updates = zip(*(event for _, event in events), strict=True)
        items, weights = map(list, zip(*updates, strict=True))
        slots, rows = (times // self.schedule.every).tolist(), np.arange(len(events))
        held = Updates(self.template)
        groups = Labels(rows, keys), Labels(rows, slots)
        held.add(*groups, times, held.encode(items), np.array(weights))
        return [message for message, _ in self.route(held.parts())]

    def deliver(self, messages):
        with patch.object(shard, "wall_clock", lambda: round(self.now * 1e6)):
            for message in messages:
                assert not list(self.step.process(message, **self.state[message[0]]))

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
        due = sorted((t, tag) for tag, t in held["timers"].items() if t <= watermark * 1e6)
        if self.unruly:
            self.unruly.shuffle(due)
        for time, tag in due if self.in_rounds else due[:1]:
            del held["timers"][tag]
            self.fired.append((held["timers"], tag, time))
            for output in self.step.on_clock(Timestamp(micros=time), tag, **held):
                (data, [sketch]), moment = output.value, output.timestamp.micros / 1e6
                key = KEYS.from_bytes(data)
                assert moment >= self.output_watermark or moment == self.now, "a late snapshot"
                self.outputs.append((key, moment, sketch))
        return len(due)


class DataflowJob:
    """``transform(**options)`` makes the transform. The wall clock follows the watermark."""

    def __init__(self, transform, monkeypatch, runner=None, **options):
        self.transform, self.options, self.now = transform, options, 2_000_000_000
        monkeypatch.setattr(shard, "wall_clock", lambda: round(self.now * 1e6))
        self.runner = Dataflow(self.graph(options), **runner or {})

    def graph(self, options):
        def build(events):
            outputs = events | "Running" >> self.transform(**options)
            return tuple(outputs) if isinstance(outputs, tuple) else outputs

        return build

    def update(self, force=False, **changes):
        self.runner.update(self.graph(self.options | changes), force)
        self.options |= changes
        return self

    def play(self, script):
        for step in script:
            if isinstance(step, Update):
                self.update(every=step.every)
            elif isinstance(step, Watermark):
                self.now = step + 1
                self.runner.advance(step)
            else:
                self.runner.send(step)
        return self

    def drain(self, now):
        self.now = now
        self.runner.drain()
        return self

    def errors(self):
        return list(self.runner.errors.values())

    def letters(self):
        return [element for _, (element, _) in self.runner.outputs[1]]

    def result(self, read=lambda output: (output[0], output[1].recover())):
        """``read`` gives an output's key and its weights. No key may be stalled."""
        assert not self.errors()
        late = {
            time for time, output in self.runner.late if (time, output) in self.runner.outputs[0]
        }
        assert late <= {self.now}, "a late snapshot"
        found = [(key, time, x) for time, out in self.runner.outputs[0] for key, x in [read(out)]]
        return sorted(found, key=in_order)
