"""The input of the runner tests: rows with a time, a key, an item and a weight."""

import json
import random
from collections import defaultdict

import apache_beam as beam
from apache_beam.testing.test_stream import TestStream as Script

from tests.transforms.harness import timestamped

END = 60
WINDOW = 20


def _rows():
    """Inserts, half of them deleted in the same window. Nothing happens from second 25 to 34."""
    rng, rows = random.Random(7), []
    times = [*range(25), *range(35, END)]
    for _ in range(1000):
        start = rng.choice(times)
        end = rng.choice([t for t in times if t >= start and t // WINDOW == start // WINDOW])
        row = {"key": rng.choice("abc"), "item": int(rng.paretovariate(0.5)) % 10**6}
        rows.append(row | {"time": start, "weight": 1})
        if rng.random() < 0.5:
            rows.append(row | {"time": end, "weight": -1})
    return [row | {"n": n} for n, row in enumerate(sorted(rows, key=lambda row: row["time"]))]


ROWS = _rows()


def batch(pipeline, rows=ROWS):
    return timestamped(pipeline, [(row["time"], row) for row in rows])


def stream(pipeline, rows=ROWS):
    """An unbounded collection, in which rows come up to 15 seconds out of order, but none late.

    They travel as text, since a runner has to know a TestStream's coder.
    """
    rng, arrivals = random.Random(8), defaultdict(list)
    for row in rows:
        stamped = beam.window.TimestampedValue(json.dumps(row), row["time"])
        arrivals[(row["time"] + rng.randrange(15)) // 10].append(stamped)
    script = Script(coder=beam.coders.StrUtf8Coder())
    for tick in sorted(arrivals):
        script.advance_watermark_to(10 * tick - 15).add_elements(arrivals[tick])
    script.advance_watermark_to_infinity()
    return pipeline | script.with_output_types(str) | "Parse" >> beam.Map(json.loads)
