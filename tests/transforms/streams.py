"""Scripted streams: events that arrive out of order, between moves of the watermark."""

import random
from collections import Counter

import apache_beam as beam
from apache_beam.testing.test_stream import TestStream


class Watermark(float):
    """In a script, where every other step is a list of ``(time, element)``."""


def play(pipeline, script):
    stream = TestStream()
    for step in script:
        if isinstance(step, Watermark):
            stream.advance_watermark_to(float(step))
        else:
            stream.add_elements([beam.window.TimestampedValue(x, time) for time, x in step])
    return pipeline | stream.advance_watermark_to_infinity()


def updates(count, span, seed=0, keys=None):
    """``(time, (item, weight))``, or with ``keys`` ``(time, (key, (item, weight)))``."""
    rng = random.Random(seed)
    events = []
    for _ in range(count):
        update = rng.randrange(12), rng.choice([1, 1, 2, -1])
        events.append((rng.randrange(span * 2) / 2, (rng.choice(keys), update) if keys else update))
    return events


def disordered(events, lag, seed=0, steps=6):
    """A script in which each event is up to ``lag`` behind, but none is late."""
    rng = random.Random(seed)
    arrivals = sorted(events, key=lambda event: event[0] + rng.uniform(0, lag))
    size, script = -(-len(events) // steps), []
    for start in range(0, len(arrivals), size):
        script.append(arrivals[start : start + size])
        if rest := arrivals[start + size :]:
            script.append(Watermark(min(time for time, _ in rest)))
    return script


def net(pairs):
    weights = Counter()
    for item, weight in pairs:
        weights[item] += weight
    return {item: weight for item, weight in weights.items() if weight}
