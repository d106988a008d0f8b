"""What RunningSketch.PerKey must output, worked out with counters, and scripts to try it on.

A script's steps are lists of ``(time, (key, (item, weight)))``, watermarks and updates.
"""

import random
from collections import Counter, defaultdict
from typing import NamedTuple

from tests.transforms.streams import Watermark


class Update(NamedTuple):
    every: int


def in_order(snapshot):
    return str(snapshot[0]), snapshot[1]


class Model:
    """``together`` maps a key to the group whose snapshots an update leaves out together."""

    def __init__(self, every, idle_snapshots, together=lambda key: key):
        self.every, self.idle_snapshots, self.together = every, idle_snapshots, together
        self.due = None  # no snapshot may come before this time
        self.waiting = []
        self.totals = defaultdict(Counter)
        self.active = {}
        self.snapshots = []

    def play(self, script):
        for step in script:
            if isinstance(step, Update):
                self.every = step.every
            elif isinstance(step, Watermark):
                self.advance(step)
            else:
                self.waiting += [(t - t % self.every, t, key, update) for t, (key, update) in step]
        return self

    def drain(self, now):
        self.advance(now - 0.001)
        for key in self.add(lambda time, key: True):
            self.snapshot(key, now)
        return self

    def result(self):
        return sorted(self.snapshots, key=in_order)

    def advance(self, watermark):
        if self.due is not None and watermark < self.due:
            return
        earliest = min([watermark, *(time for _, time, _, _ in self.waiting)])
        moment = -(-int(earliest if self.due is None else self.due) // self.every) * self.every
        while moment <= watermark and (self.active or self.waiting):
            self.step(moment)
            moment += self.every
        self.due = (int(watermark) // self.every + 1) * self.every
        self.pause(self.due)

    def step(self, moment):
        split = {self.together(key) for start, t, key, _ in self.waiting if start < moment <= t}
        arrived = self.add(lambda time, key: time < moment and self.together(key) not in split)
        self.active |= dict.fromkeys(arrived, moment)
        self.pause(moment)
        for key in self.active:
            if self.together(key) not in split:
                self.snapshot(key, moment)

    def pause(self, moment):
        longest = self.idle_snapshots * self.every
        self.active = {key: last for key, last in self.active.items() if moment <= last + longest}

    def add(self, is_due):
        due = [event for event in self.waiting if is_due(*event[1:3])]
        self.waiting = [event for event in self.waiting if not is_due(*event[1:3])]
        for _, _, key, (item, weight) in due:
            self.totals[key][item] += weight
        return {key for _, _, key, _ in due}

    def snapshot(self, key, moment):
        self.snapshots.append((key, moment, {x: n for x, n in self.totals[key].items() if n}))


def random_script(seed, start, updates=0, steps=24, keys="abcde"):
    """Events on time, early, late and very late; keys that empty; and jumps of the watermark."""
    rng, watermark, script = random.Random(seed), start, []
    held = defaultdict(list)
    for _ in range(steps):
        if rng.random() < 0.45:
            watermark += rng.choice([0.5, 3, 10, 10, 25, 70, 3000])
            script.append(Watermark(watermark))
            continue
        events = []
        for key in rng.sample(keys, rng.randint(1, 3)):
            if held[key] and rng.random() < 0.4:
                changes, held[key] = [(item, -weight) for item, weight in held[key]], []
            else:
                changes = [(rng.randrange(9), rng.randint(1, 3)) for _ in range(rng.randint(1, 3))]
                held[key] += changes
            for change in changes:
                lead = rng.choice([0, 0, 0, 0, 30, -12, -900]) + rng.randrange(24) / 2
                events.append((watermark + lead, (key, change)))
        script.append(events)
    for _ in range(updates):
        script.insert(rng.randrange(1, steps), Update(rng.choice([2, 5, 7, 30, 60])))
    return script, watermark
