"""A key with few updates is answered exactly, by the conventions of its sketch."""

import math
import random
import warnings
from datetime import UTC, datetime
from fractions import Fraction

import apache_beam as beam
import numpy as np
import pytest

from beam_sketches import (
    CapacityExceededError,
    CounterOverflowError,
    EmptySketchError,
    HeavyChangeSketch,
    HeavyHitterSketch,
    InvalidUpdateError,
    NegativeWeightWarning,
    QuantileSketch,
)
from beam_sketches import transforms as t
from beam_sketches.core.algebra import table_bytes
from tests.transforms.harness import execute, run, sketch_of
from tests.transforms.streams import net

QS = [0, 0.1, 0.3, 0.5, 0.999, 1]
WEIGHTED = {"weighted": True}


def streams(item, sizes=(0, 1, 2, 5, 30, 2000)):
    """For each key, inserts and the deletes of some of them."""
    rng, found = random.Random(0), {}
    for key, size in enumerate(sizes):
        inserts = [
            (item(rng.randrange(-size, size + 1)), rng.choice([1, 1, 9])) for _ in range(size + 1)
        ]
        found[key] = inserts + [(x, -w) for x, w in inserts[: size // 3 or size == 0]]
    return found


def answers(updates, *transforms):
    pairs = [(key, update) for key, each in updates.items() for update in each]
    random.Random(1).shuffle(pairs)

    def build(pipeline):
        source = pipeline | beam.Create([0]) | beam.FlatMap(lambda _: pairs)
        return tuple(source | f"Way{i}" >> x for i, x in enumerate(transforms))

    return [dict(x.value for x in outputs) for outputs in execute(build).outputs]


def test_quantiles():
    updates = streams(lambda n: n / 7)
    ordered = {
        key: sorted(x for x, w in net(pairs).items() for _ in range(w))
        for key, pairs in updates.items()
    }
    exact = {
        key: [values[max(math.ceil(Fraction(str(q)) * len(values)), 1) - 1] for q in QS if values]
        for key, values in ordered.items()
    }
    ways = (
        t.Quantiles.PerKey(QS, **WEIGHTED),
        t.Quantiles.PerKey(QS, max_buffer_bytes=50_000, **WEIGHTED).with_fanout(2),
        beam.CombinePerKey(t.QuantilesFn(QS, **WEIGHTED)),
    )
    assert answers(updates, *ways) == [exact] * 3
    inserts = {
        key: [(x, 1) for x in values] for key, values in ordered.items() if 0 < len(values) < 999
    }
    assert answers(inserts, ways[0], ways[2]) == [{key: exact[key] for key in inserts}] * 2
    assert sketch_of(QuantileSketch(), *zip(*updates[4], strict=True)).quantiles(QS) == exact[4]


def test_keys():
    updates = streams(str, sizes=(0, 1, 2, 5, 30, 300))
    nets = {key: net(pairs) for key, pairs in updates.items()}
    ranked = {key: sorted(x.items(), key=lambda x: (-x[1], x[0])) for key, x in nets.items()}
    heavy = {
        key: [(x, w, w, w) for x, w in pairs if 20 * w >= sum(nets[key].values())]
        for key, pairs in ranked.items()
    }
    options = {"key_type": str, **WEIGHTED}
    assert answers(
        updates,
        t.ActiveKeys.PerKey(**options),
        beam.CombinePerKey(t.ActiveKeysFn(**options)),
        t.HeavyHitters.PerKey(0.05, **options),
        beam.CombinePerKey(t.HeavyHittersFn(0.05, **options)),
        t.HeavyChanges.PerKey(3, **options),
    ) == [nets, nets, heavy, heavy, {key: pairs[:3] for key, pairs in ranked.items()}]


def test_ties_are_in_the_order_that_the_sketches_give():
    items, updates = [3, -1, 0, 2**40], {0: [(x, 1) for x in (3, -1, 0, 2**40)]}
    ways = t.HeavyHitters.PerKey(0.2, **WEIGHTED), t.HeavyChanges.PerKey(4, **WEIGHTED)
    hitters, changes = answers(updates, *ways)
    assert hitters[0] == sketch_of(HeavyHitterSketch(0.2), items).heavy_hitters()
    assert changes[0] == sketch_of(HeavyChangeSketch(4), items).heavy_changes()


def test_a_large_key_has_its_sketchs_answer_however_it_is_bundled():
    values = np.random.default_rng(0).random(table_bytes(QuantileSketch(0.1)) // 6).tolist()
    ways = (t.Quantiles.PerKey(QS, 0.1, max_buffer_bytes=x) for x in (200_000, 1 << 26))
    expected = {0: sketch_of(QuantileSketch(0.1), values).quantiles(QS), 1: [2.0] * len(QS)}
    assert answers({0: values, 1: [2.0]}, *ways) == [expected] * 2


@pytest.mark.parametrize(
    ("transform", "updates", "fine", "error"),
    [
        (t.ActiveKeys.PerKey(2, **WEIGHTED), [(i, 1) for i in range(99)], 1, CapacityExceededError),
        (t.ActiveKeys.PerKey(**WEIGHTED), [(1, 2**62)] * 2, 1, CounterOverflowError),
        (t.Quantiles.PerKey([0.5], **WEIGHTED), [(1, 1), (2, -1)], 1, EmptySketchError),
        (t.HeavyHitters.PerKey(**WEIGHTED), [(1, -1)], 1, EmptySketchError),
        (
            t.Quantiles.PerKey([0.5], value_type=datetime, **WEIGHTED),
            [(datetime(2025, 1, 1), 1), (datetime(2025, 1, 1, tzinfo=UTC), 1)],
            datetime(2025, 1, 1),
            InvalidUpdateError,
        ),
    ],
    ids=["overfull", "overflow", "no weight", "negative total", "zones"],
)
@pytest.mark.filterwarnings("ignore::beam_sketches.NegativeWeightWarning")
def test_a_list_fails_as_its_sketch_would(transform, updates, fine, error):
    elements = [("good", (fine, 1)), *(("bad", update) for update in updates)]
    good, bad = run(elements, transform.with_exception_handling())
    assert [key for key, _ in good] == ["good"]
    assert {(key, details[0]) for (key, _), details in bad} == {("bad", error)}
    assert sum(sketch.total_weight for (_, sketch), _ in bad) == sum(w for _, w in updates)


@pytest.mark.parametrize("size", [5, 9000], ids=["lists", "counters"])
def test_negative_weight_raises_a_counter_where_none_is_assumed(size):
    sound = [(i, 1) for i in range(size)]
    pairs = [("sound", x) for x in sound] + [("corrupt", x) for x in [*sound, (-7, -size // 5)]]
    ways = {
        "Quantiles": t.Quantiles.PerKey([0.5], 0.1, **WEIGHTED),
        "QuantilesFn": beam.CombinePerKey(t.QuantilesFn([0.5], 0.1, **WEIGHTED)),
        "HeavyHitters": t.HeavyHitters.PerKey(0.2, **WEIGHTED),
        "HeavyChanges": t.HeavyChanges.PerKey(2, **WEIGHTED),
        "Sketch": t.Sketch.PerKey(QuantileSketch(0.1), **WEIGHTED),
    }

    def build(pipeline):
        source = pipeline | beam.Create([0]) | beam.FlatMap(lambda _: pairs)
        return tuple(source | name >> way for name, way in ways.items())

    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = execute(build).result
    query = beam.metrics.MetricsFilter().with_name("negative_weights")
    counters = result.metrics().query(query)["counters"]
    raised = {x.key.step.split("/")[0]: x.committed for x in counters if x.committed}
    assert raised == {"Quantiles": 1, "QuantilesFn": 1, "HeavyHitters": 1}
    assert NegativeWeightWarning in {x.category for x in caught}
