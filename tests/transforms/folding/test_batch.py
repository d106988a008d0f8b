from collections import Counter
from typing import NamedTuple

import apache_beam as beam
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

from beam_sketches import (
    HeavyHitterSketch,
    InvalidParameterError,
    QuantileSketch,
    SparseSketch,
    TableSketch,
)
from beam_sketches.transforms import ActiveKeys, HeavyHitters, MergeSketches, Quantiles, Sketch
from tests.transforms.harness import TWO_PROCESSES, execute, run, sketch_of

ITEMS, WEIGHTS = [5, 6, 5, 7, 8], [2, 1, -2, -3, 1]
PAIRS = list(zip(ITEMS, WEIGHTS, strict=True))
NET = {6: 1, 7: -3, 8: 1}
COLUMNS = {"n": ITEMS, "w": WEIGHTS}
NAMES = {"value": "n", "weight": "w"}
BATCHED = {"input_batched": True}


class Call(NamedTuple):
    n: int
    w: int


LAYOUTS = {
    "pairs": (PAIRS, {"weighted": True}),
    "dicts": ([{"n": n, "w": w} for n, w in PAIRS], NAMES),
    "rows": ([beam.Row(n=n, w=w) for n, w in PAIRS], NAMES),
    "named tuples": ([Call(*x) for x in PAIRS], NAMES),
    "functions": (PAIRS, {"value": lambda x: x[0], "weight": lambda x: x[1]}),
    "two columns": ([(np.array(ITEMS), pa.array(WEIGHTS))], {"weighted": True, **BATCHED}),
    "table": ([pa.table(COLUMNS)], NAMES | BATCHED),
    "table as a pair": ([pa.table(COLUMNS)], {"weighted": True, **BATCHED}),
    "record batch": ([pa.record_batch(COLUMNS)], NAMES | BATCHED),
    "data frame": ([pd.DataFrame(COLUMNS)], NAMES | BATCHED),
    "list of rows": ([[Call(*x) for x in PAIRS]], NAMES | BATCHED),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_every_layout_gives_the_net_weights(layout):
    elements, options = LAYOUTS[layout]

    def build(pipeline):
        pcoll = pipeline | beam.Create([0]) | beam.FlatMap(lambda _: elements)
        keyed = pcoll | beam.FlatMap(lambda x: [("a", x), ("b", x)])
        return pcoll | ActiveKeys.Globally(8, **options), keyed | ActiveKeys.PerKey(8, **options)

    whole, per_key = execute(build).outputs
    assert [x.value for x in whole] == [NET]
    assert sorted(x.value for x in per_key) == [("a", NET), ("b", NET)]


def test_several_fields_make_a_tuple_key():
    rows = [{"a": "x", "b": 1, "c": 0}, {"a": "y", "b": 2, "c": 0}]
    options = {"key_type": (str, int), "value": ["a", "b"]}
    expected = [{("x", 1): 1, ("y", 2): 1}]
    assert run(rows, ActiveKeys.Globally(**options)) == expected
    assert run([pa.Table.from_pylist(rows)], ActiveKeys.Globally(**options, **BATCHED)) == expected


def test_a_table_of_one_column_is_that_column():
    assert run([pa.table({"n": [1, 1]})], ActiveKeys.Globally(**BATCHED)) == [{1: 2}]


@pytest.mark.slow
def test_two_processes_give_the_bytes_of_one_sketch():
    rng = np.random.default_rng(1)
    values = rng.lognormal(size=30_000).tolist()
    words = [f"w{x}" for x in rng.zipf(1.3, 30_000)]
    quantile, heavy = QuantileSketch(), HeavyHitterSketch(key_type=str)

    def build(pipeline):
        numbers = pipeline | "Numbers" >> beam.Create(values)
        keyed = pipeline | "Words" >> beam.Create([(len(word) % 2, word) for word in words])
        shards = keyed | Sketch.PerKey(heavy).with_fanout(3)
        merged = shards | beam.Values() | MergeSketches.Globally()
        return numbers | Sketch.Globally(quantile), merged

    first, second = execute(build, TWO_PROCESSES).outputs
    assert [x.value.to_bytes() for x in first] == [sketch_of(quantile, values).to_bytes()]
    assert [x.value.to_bytes() for x in second] == [sketch_of(heavy, words).to_bytes()]


def test_answers_against_exact_ones():
    rng = np.random.default_rng(2)
    values = rng.normal(size=20_000)
    [answer] = run(np.split(values, 4), Quantiles.Globally([0.1, 0.5, 0.99], **BATCHED))
    assert [np.mean(values <= x) for x in answer] == pytest.approx([0.1, 0.5, 0.99], abs=0.01)

    words = [f"w{x}" for x in rng.zipf(1.5, 5000)]
    [(_, hitters)] = run([("k", x) for x in words], HeavyHitters.PerKey(0.05, key_type=str))
    counts = Counter(words)
    assert {x.key for x in hitters} >= {word for word, n in counts.items() if n >= 250}
    assert all(x.lower <= counts[x.key] <= x.upper and counts[x.key] >= 125 for x in hitters)


def test_empty_input_has_the_empty_answer():
    assert run([], Sketch.Globally(QuantileSketch())) == [QuantileSketch()]
    assert run([], ActiveKeys.Globally()) == [{}]
    assert run([], HeavyHitters.Globally()) == [[]]
    assert run([(1.0, 1), (1.0, -1)], Quantiles.Globally([0.5], weighted=True)) == [[]]
    assert run([], MergeSketches.Globally()) == []


def test_merging_per_key_leaves_its_inputs_alone():
    template = SparseSketch(10)
    shards = [(key, sketch_of(template, [n])) for n, key in enumerate("aab")]

    def build(pipeline):
        pcoll = pipeline | beam.Create(shards)
        return pcoll | MergeSketches.PerKey(), pcoll

    merged, inputs = execute(build).outputs
    assert {x.value[0]: x.value[1].recover() for x in merged} == {"a": {0: 1, 1: 1}, "b": {2: 1}}
    assert [x.value[1].total_weight for x in inputs] == [1, 1, 1]


def test_the_fold_keeps_to_its_budget():
    pairs = [(i % 50, i) for i in range(1000)]

    def sketched(**options):
        done = execute(lambda p: p | beam.Create(pairs) | ActiveKeys.PerKey(100, **options))
        answers = dict(x.value for x in done.outputs[0])
        assert answers == {key: dict.fromkeys(range(key, 1000, 50), 1) for key in range(50)}
        assert done.counter("elements") == 1000
        return done.counter("early_flushes"), done.counter("partial_sketches")

    assert sketched() == (0, 50)
    flushes, partials = sketched(max_buffer_bytes=6000)
    assert flushes > 0
    assert partials / flushes < 30  # a key with an update takes over 200 bytes


@pytest.mark.parametrize(
    "build",
    [
        lambda: Quantiles.Globally([1.5]),
        lambda: Quantiles.Globally(0.5),
        lambda: ActiveKeys.Globally(0),
        lambda: ActiveKeys.Globally(weighted=True, value="n"),
        lambda: ActiveKeys.Globally(value=3),
        lambda: ActiveKeys.Globally().with_fanout(0),
        lambda: Sketch.Globally({"type": "KllSketch"}),
    ],
)
def test_bad_options_are_refused_at_once(build):
    with pytest.raises(InvalidParameterError):
        build()


def test_whole_rows_go_into_a_table_sketch():
    rows = [{"id": i, "shop": "ab"[i % 2], "n": i * i} for i in range(6)]
    template = TableSketch("id", capacity=10)
    expected = [(shop, sketch_of(template, rows[i::2])) for i, shop in enumerate("ab")]
    transform = Sketch.PerKey(template, group_by="shop").with_exception_handling()
    good, bad = run([*rows, {"shop": "a"}], transform)
    assert (sorted(good), [row for row, _ in bad]) == (expected, [{"shop": "a"}])
    batches = [pd.DataFrame(rows[:3]), pa.Table.from_pylist(rows[3:])]
    assert sorted(run(batches, Sketch.PerKey(template, group_by="shop", **BATCHED))) == expected
