"""Keys, batches and sizes on which a fold could be silently wrong, or lose good rows."""

import math
import pickle
import tracemalloc
from collections.abc import Iterator
from datetime import UTC, datetime, timedelta
from decimal import Decimal
from functools import partial
from typing import Any
from zoneinfo import ZoneInfo

import apache_beam as beam
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.compute as pc
import pytest
from apache_beam.transforms.window import SlidingWindows, WindowFn
from apache_beam.utils.windowed_value import WindowedValue

from beam_sketches import InvalidParameterError, QuantileSketch, SparseSketch
from beam_sketches import transforms as t
from beam_sketches.core.totals import Total, empty_partial
from beam_sketches.transforms.failures import Failures
from beam_sketches.transforms.folding.adding import AddSlices
from beam_sketches.transforms.folding.budget import DEFAULT_BUDGET, Budget
from beam_sketches.transforms.folding.elements import InputFormat
from beam_sketches.transforms.folding.fold import Fold, Plan
from beam_sketches.transforms.folding.holding import Updates
from beam_sketches.transforms.folding.slots import Always
from tests.transforms.folding.test_fields import source
from tests.transforms.harness import execute, run, sketch_of

BATCHED = {"input_batched": True}


def outputs_of(cases):
    """One pipeline for all ``(elements, transform)``; a list of values for each of its outputs."""

    def build(pipeline):
        results = (source(pipeline, x, f"In{i}") | str(i) >> y for i, (x, y) in enumerate(cases))
        return tuple(
            x for result in results for x in (result if isinstance(result, tuple) else [result])
        )

    return [[x.value for x in each] for each in execute(build).outputs]


def test_the_hour_that_repeats_is_two_groups():
    first = datetime(2024, 11, 3, 1, tzinfo=ZoneInfo("America/New_York"))
    hours = [first, first.replace(fold=1)]
    instants = [x.astimezone(UTC) for x in hours]
    table = pa.table({"g": pa.array(instants, pa.timestamp("us", "America/New_York")), "v": [1, 1]})
    by_field = partial(t.ActiveKeys.PerKey, value="v", group_by="g")
    found = outputs_of(
        [
            ([{"g": x, "v": 1} for x in hours], by_field()),
            ([(x, 1) for x in hours], t.ActiveKeys.PerKey()),
            ([table], by_field(**BATCHED)),
            ([pl.from_arrow(table)], by_field(**BATCHED)),
        ]
    )
    assert list(map(dict, found)) == [{x: {1: 1} for x in instants}] * 4


def test_keys_are_grouped_alike_however_the_input_is_split():
    keys = [
        math.nan,
        -math.nan,
        1,
        True,
        1.0,
        (1,),
        (True,),
        [1],
        [1],
        beam.Row(a=1),
        beam.Row(a=1),
    ]
    pairs = [(key, 5) for key in keys]
    found = outputs_of([(pairs, t.ActiveKeys.PerKey(max_buffer_bytes=x)) for x in (1, 10**6)])
    counts = {
        "nan": 2,
        "1": 1,
        "True": 1,
        "1.0": 1,
        "(1,)": 1,
        "(True,)": 1,
        "[1]": 2,
        "Row(a=1)": 2,
    }
    for outputs in found:
        assert sorted((repr(key), x[5]) for key, x in outputs) == sorted(counts.items())
    for key in ([1], beam.Row(a=1)):  # with the coder of its hint
        [(same, weights)] = run([(key, 5), (key, 5)], t.ActiveKeys.PerKey())
        assert (list(same), weights) == ([1], {5: 2})


def test_a_list_of_pairs_is_not_read_as_two_columns():
    pairs = [(5, 1), (7, -1), (8, 2)]
    options = {"weighted": True, **BATCHED}
    batches = [pairs[:2], pairs[2:], [], ((1, 2), (1, 1)), [[3, 4], [1, 1]]]
    fn = beam.CombineGlobally(t.ActiveKeysFn(**options))
    found = outputs_of([(batches, t.ActiveKeys.Globally(**options)), (batches, fn)])
    assert found == [[dict(pairs) | dict.fromkeys([1, 2, 3, 4], 1)]] * 2


def test_only_the_bad_rows_are_dead_letters():
    far = datetime.fromisoformat("0001-01-01T00:00+01:00")
    groups = [{"g": key, "v": 1} for key in ("ok", far, Decimal("1e100000000"))]
    query = t.RunningSketch.Globally(
        SparseSketch(), every=1, time="at", value="v", query=lambda _: {}[0]
    )
    cases = [
        ([[{"v": 1}, {"x": 2}, {"v": 3}]], t.ActiveKeys.Globally(value="v", **BATCHED)),
        ([[(1, 1), (2,), (3, 1)]], t.ActiveKeys.Globally(weighted=True, **BATCHED)),
        (groups, t.ActiveKeys.PerKey(value="v", group_by="g")),
        ([{"at": 0, "v": 1}], query),
    ]
    found = outputs_of([(x, transform.with_exception_handling()) for x, transform in cases])
    assert found[0::2] == [[{1: 1, 3: 1}], [{1: 1, 3: 1}], [("ok", {1: 1})], []]
    letters = [[element for element, _ in bad] for bad in found[1::2]]
    assert letters == [[{"x": 2}], [(2,)], groups[1:], [sketch_of(SparseSketch(), [1])]]


def test_every_kind_of_column_and_row():
    chunks = [pa.array(x).dictionary_encode(null_encoding="encode") for x in ([1, None], [None, 3])]
    runs = pc.run_end_encode(pa.array([1, None, None, 3]))
    nested = [{"a": {"b": 1}}, {"a": None}, {"a": {"b": Decimal("NaN")}}, {"a": '{"b": 3}'}]
    skipping = partial(t.ActiveKeys.Globally, skip_nulls=True)
    found = outputs_of(
        [
            ([pa.table({"v": pa.chunked_array(chunks)})], skipping(value="v", **BATCHED)),
            ([pa.table({"v": runs})], skipping(value="v", **BATCHED)),
            ([pd.Series({"size": x, "y": 0}) for x in (1, 3)], skipping(value="size")),
            (nested, skipping(value="a.b")),
        ]
    )
    assert found == [[{1: 1, 3: 1}]] * 4


def test_typed_rows_and_plain_options_are_taken():
    rows = [beam.Row(user="ada", at=f"2025-03-01T00:0{minute}:30Z") for minute in (0, 0, 1)]
    options = {"value": "user", "time": "at"}

    def build(pipeline):
        typed = pipeline | beam.Create(rows)
        return (
            typed | t.ActiveKeys.Globally(**options, window=60),
            typed | t.HeavyHitters.Globally(**options, window=timedelta(minutes=2)),
            typed | t.HeavyChangesByWindow.Globally(**options, window=60),
        )

    active, [heavy], changes = ([x.value for x in each] for each in execute(build).outputs)
    assert (active, heavy) == ([{"ada": 2}, {"ada": 1}], [("ada", 3, 3, 3)])
    assert changes == [[("ada", 2)], [("ada", -1)], [("ada", -1)]]


def test_errors_name_the_remedy_and_the_transform():
    with pytest.raises(Exception, match="give input_batched=True"):
        run([pa.table({"x": [1]})], t.ActiveKeys.Globally(value="x"))
    with pytest.raises(
        InvalidParameterError, match=r"^RunningSketch\.PerKey has no option 'window'"
    ):
        t.RunningSketch.PerKey(SparseSketch(), every=1, window=1)


def test_stored_bytes_are_merged():
    sketches = [sketch_of(SparseSketch(5), [x]) for x in (1, 2)]
    mixed = [sketches[0].to_bytes(), sketches[1]]
    cases = [
        (mixed, t.MergeSketches.Globally()),
        (mixed, beam.CombineGlobally(t.MergeSketchesFn())),
    ]
    assert outputs_of(cases) == [[sum(sketches)]] * 2


@pytest.mark.parametrize("keys", [50, 200])
def test_a_long_bundle_becomes_counters_before_the_budget_is_spent(keys):
    template, rng = QuantileSketch(), np.random.default_rng(0)
    plan = Plan(
        format=InputFormat(keyed=True, value="v", group_by="k", **BATCHED),
        slots=Always(),
        holding=partial(Updates, template),
        budget=Budget(DEFAULT_BUDGET),
        failures=Failures(False),
        template=template,
    )
    fold, outputs, rows = Fold(plan), [], 30_000 * keys
    fold.start_bundle()
    for _ in range(rows // 100_000):
        batch = {"k": rng.integers(keys, size=100_000), "v": rng.random(100_000)}
        outputs += fold.process(batch) or ()
    partials = [x.value[1] for x in (*outputs, *fold.finish_bundle())]
    assert len(partials) == keys
    assert sum(map(len, partials)) < 30_000 * keys
    assert Total(template, partials).sketch().total_weight == rows


def test_overlapping_windows_count_towards_the_budget():
    template, windows = SparseSketch(), SlidingWindows(3600, 60)
    add = pickle.loads(pickle.dumps(AddSlices(template, Budget(1 << 20), earliest=False)))
    add.start_bundle()
    tracemalloc.start()
    try:
        for key in range(300):
            value, within = (
                (key, empty_partial(template)),
                windows.assign(WindowFn.AssignContext(0)),
            )
            for _ in add.process(value, WindowedValue(value, 0, within)) or ():
                pass
        assert tracemalloc.get_traced_memory()[1] < 1.5 * (1 << 20)
    finally:
        tracemalloc.stop()


class TakesBatches(beam.DoFn):
    @beam.DoFn.yields_elements
    def process_batch(self, batch: list[dict[Any, int]]) -> Iterator[Any]:
        yield from batch


def test_a_step_that_takes_batches_gets_the_last_answers():
    transform = t.ActiveKeys.Globally() | beam.ParDo(TakesBatches())
    assert run([1, 1], transform) == [{1: 2}]
