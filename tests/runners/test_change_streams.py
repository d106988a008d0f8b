"""Change streams and exact top keys, against plain models."""

import json
import random
from collections import Counter

import apache_beam as beam
import pytest

from beam_sketches.transforms import ExactTopKeys, FromDebezium, FromUpserts, Sketch
from tests.runners.clusters import DIRECT, FN_API, JOB_SERVICE, PRISM, on
from tests.runners.events import EVENTS, SPARSE, stream
from tests.transforms.harness import execute, run, sketch_of, timestamped

pytestmark = pytest.mark.portable


def changes():
    """300 changes to 20 rows as ``(time, upsert)`` and ``(time, Debezium record)``, and the end."""
    rng, table, upserts, records = random.Random(9), {}, [], []
    for time in range(300):
        key = rng.randrange(20)
        before = table.pop(key, None)
        after = None if before and rng.random() < 0.2 else {"id": key, "price": rng.randrange(99)}
        if after:
            table[key] = after
        op = "c" if before is None else "d" if after is None else "u"
        upserts.append((time, {**(after or before), "version": time, "gone": after is None}))
        records.append((time, json.dumps({"op": op, "before": before, "after": after})))
    return upserts, records, sketch_of(SPARSE, [row["price"] for row in table.values()])


def check_changes(source, flags):
    upserts, records, final = changes()

    def build(pipeline):
        # One source, as a runner may take only one TestStream. Some upserts come twice.
        both = source(pipeline, sorted([*upserts, *records, *upserts[::7]], key=lambda x: x[0]))
        rows = both | "Rows" >> beam.Filter(lambda x: isinstance(x, dict))
        texts = both | "Texts" >> beam.Filter(lambda x: isinstance(x, str))
        return tuple(
            updates
            | f"Window{i}" >> beam.WindowInto(beam.window.FixedWindows(1000))
            | f"Sketch{i}" >> Sketch.Globally(SPARSE, weighted=True)
            for i, updates in enumerate(
                [
                    rows | FromUpserts(key="id", version="version", deleted="gone", value="price"),
                    texts | FromDebezium(value="price", trust_old_rows=True),
                ]
            )
        )

    for outputs in execute(build, flags).outputs:
        assert [x.value.to_bytes() for x in outputs] == [final.to_bytes()]


@on(FN_API, JOB_SERVICE, PRISM)
def test_changes_batch(runner):
    check_changes(timestamped, runner.flags)


@on(DIRECT, PRISM)
def test_changes_stream(runner):
    def source(pipeline, events):
        steps = []
        for start in range(0, len(events), 200):
            part = events[start : start + 200]
            steps += [part[0][0], part[1::2][::-1], part[::2]]
        return stream(pipeline, steps)

    check_changes(source, [*runner.flags, "--streaming"])


@on(FN_API, JOB_SERVICE, PRISM)
def test_top_keys(runner):
    updates = [("long " * 40 + str(e.item), e.weight) for e in EVENTS]
    counts = Counter()
    for key, weight in updates:
        counts[key] += weight
    top = sorted(counts.items(), key=lambda item: (-item[1], item[0]))[:5]
    transform = ExactTopKeys.Globally(5, threshold=0.02, weighted=True)
    assert run(updates, transform, runner.flags) == [top]
