"""The input of the runner tests, and the sketches that it should give, made without Beam."""

import json
import random
from collections import defaultdict
from typing import NamedTuple

import apache_beam as beam
from apache_beam.testing.test_stream import TestStream as Script

from beam_sketches import HeavyHitterSketch, QuantileSketch, SparseSketch
from tests.transforms.harness import sketch_of

SPARSE = SparseSketch(capacity=50)
TEMPLATES = (SPARSE, QuantileSketch(0.05, value_type=int), HeavyHitterSketch(0.1))
END = 60


class Event(NamedTuple):
    time: int
    key: str
    item: int
    weight: int


def _events():
    """Inserts, half of which are deleted later. Nothing happens from second 25 to 34."""
    rng = random.Random(7)
    times = [*range(25), *range(35, END)]
    for _ in range(2000):
        key, item = rng.choice("abc"), int(rng.paretovariate(0.5)) % 10**6
        start, end = sorted(rng.choices(times, k=2))
        yield Event(start, key, item, 1)
        if rng.random() < 0.5:
            yield Event(end, key, item, -1)


EVENTS = list(_events())


def expected(template, events):
    return sketch_of(template, [e.item for e in events], [e.weight for e in events]).to_bytes()


def expected_by(template, groups_of, events=EVENTS):
    """The bytes for each group, where ``groups_of`` lists the groups that an event is in."""
    groups = defaultdict(list)
    for event in events:
        for group in groups_of(event):
            groups[group].append(event)
    return {group: expected(template, members) for group, members in groups.items()}


def keyed(events):
    """As ``(time, (key, (item, weight)))``."""
    return [(e.time, (e.key, (e.item, e.weight))) for e in events]


def stream(pipeline, steps):
    """An unbounded collection. A step is a watermark, or a list of ``(time, JSON value)``.

    The elements travel as text, since a runner has to know a TestStream's coder.
    """
    script = Script(coder=beam.coders.StrUtf8Coder())
    for step in steps:
        if isinstance(step, list):
            script.add_elements([beam.window.TimestampedValue(json.dumps(x), t) for t, x in step])
        else:
            script.advance_watermark_to(step)
    script.advance_watermark_to_infinity()
    return pipeline | script.with_output_types(str) | "Parse" >> beam.Map(json.loads)


def keyed_stream(pipeline, steps):
    """The stream of what ``keyed`` made."""
    hint = tuple[str, tuple[int, int]]
    pairs = beam.MapTuple(lambda key, update: (key, tuple(update))).with_output_types(hint)
    return stream(pipeline, steps) | "Pairs" >> pairs


def disordered(events=EVENTS):
    """Steps in which events come up to 15 seconds out of order, but none is late."""
    rng = random.Random(8)
    arrivals = defaultdict(list)
    for event in events:
        arrivals[(event.time + rng.randrange(15)) // 10].append(event)
    for tick in sorted(arrivals):
        yield 10 * tick - 15
        yield keyed(arrivals[tick])
