"""Summarize gives DuckDB's answers, in every way that it can be run."""

import pickle
from collections import Counter
from datetime import UTC, datetime
from decimal import Decimal

import apache_beam as beam
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from apache_beam.transforms.window import SlidingWindows
from apache_beam.typehints.schemas import schema_from_element_type
from apache_beam.utils.timestamp import Timestamp

from beam_sketches import InvalidParameterError, SparseSketch, from_bytes
from beam_sketches import measures as m
from beam_sketches.transforms import Summarize, SummarizeFn
from tests.transforms.harness import STREAMING, TWO_PROCESSES, execute, run
from tests.transforms.streams import Watermark, play
from tests.transforms.summarizing.requests import (
    MEASURES,
    Request,
    exact,
    plain,
    requests,
    table_of,
)

ROWS = requests()
OPTIONS = {"group_by": "route", "weight": "delta", "time": "at"}
ROUTES = "/a", "/b", None


def between(start, end, route):
    return [row for row in ROWS if start <= row.at < end and row.route == route]


def typed(pipeline, rows=ROWS, label="Rows"):
    return pipeline | label >> beam.Create(rows).with_output_types(Request)


def test_rows_and_batches_of_every_kind_give_the_exact_answers():
    table = table_of(ROWS)
    frames = [table[:200], pl.from_arrow(table[200:300]), table[300:400].to_pandas(), ROWS[400:]]
    given = {**OPTIONS, "window": 60, "schema": Request}

    def build(pipeline):
        rows, dicts = typed(pipeline), pipeline | "Dicts" >> beam.Create(table.to_pylist())
        batches = pipeline | beam.Impulse() | beam.FlatMap(lambda _: [*frames, table[:0]])
        return (
            rows | "Typed" >> Summarize(MEASURES, **OPTIONS, window=60),
            dicts | "Tight" >> Summarize(MEASURES, **given, max_buffer_bytes=30_000).with_fanout(2),
            batches | Summarize(MEASURES, **given | {"schema": table.schema}, input_batched=True),
        )

    done = execute(build)
    starts = 0, 60, 120
    expected = {(x, t, t + 60): exact(between(t, t + 60, x)) for x in ROUTES for t in starts}
    for outputs in done.outputs:
        assert {x.value[:3]: plain(x.value) for x in outputs} == expected
        assert all(x.window == x.value[1:3] for x in outputs)
        assert outputs[0].value._fields == ("route", "window_start", "window_end", *MEASURES)
    assert done.counter("early_flushes") > 0
    assert done.counter("null_values") == 3 * sum(row[3:].count(None) for row in ROWS)


def test_overlapping_windows_across_processes():
    transform = Summarize(MEASURES, **OPTIONS, window=SlidingWindows(120, 60))
    [outputs] = execute(lambda p: typed(p) | transform, TWO_PROCESSES).outputs
    assert len(outputs) == 12
    for row in (x.value for x in outputs):
        assert plain(row) == exact(between(row.window_start, row.window_end, row.route))


def test_the_combine_fn_and_no_input():
    fn = SummarizeFn(MEASURES, weight="delta", schema=Request)
    batched = SummarizeFn(MEASURES, weight="delta", schema=Request, input_batched=True)
    many = requests(1500, seed=1)

    def build(pipeline):
        rows = typed(pipeline, many)
        pairs = rows | beam.Map(lambda x: (x, x.delta)).with_output_types(tuple[Request, int])
        return (
            rows | beam.WithKeys(0) | beam.CombinePerKey(fn).with_hot_key_fanout(2) | beam.Values(),
            rows | beam.BatchElements(2, 700) | beam.CombineGlobally(batched),
            rows | Summarize(MEASURES, weight="delta"),
            pairs | "Pairs" >> Summarize(MEASURES, weighted=True),
            pairs
            | "Lists" >> beam.BatchElements(2, 700)
            | "Batches" >> Summarize(MEASURES, weighted=True, input_batched=True),
            rows | beam.Filter(lambda _: False) | "Nothing" >> Summarize(MEASURES),
        )

    *ways, [nothing] = execute(build).outputs
    assert [[plain(x.value) for x in way] for way in ways] == [[exact(many)]] * 5
    assert plain(nothing.value) == (0, 0, None, None, [], [], 0, [], ([], True, 0))


@pytest.mark.parametrize("streaming", [False, True])
def test_running_totals_resume_from_their_own_rows(streaming):
    options = {**OPTIONS, "every": 60, "idle_snapshots": 0, "schema": Request}
    first = run([x for x in ROWS if x.at < 60], Summarize(MEASURES, **options, sketches=True))
    assert {row.snapshot for row in first} == {60}
    later = sorted((x for x in ROWS if x.at >= 60), key=lambda row: row.at)
    resumed = Summarize(MEASURES, **options, initial=first).with_shards(2)
    if streaming:
        script = [Watermark(59), [(row.at, row) for row in later], Watermark(200)]
        [outputs] = execute(lambda p: play(p, script) | resumed, STREAMING).outputs
    else:
        [outputs] = execute(lambda p: typed(p, later) | resumed).outputs
    expected = {(x, t): exact(between(0, t, x)) for x in ROUTES for t in (120, 180)}
    assert {x.value[:2]: plain(x.value) for x in outputs} == expected


def test_large_groups_are_sketched_within_their_bounds():
    rng, count = np.random.default_rng(0), 150_000
    values, users = rng.lognormal(size=count), rng.zipf(1.1, count) % 10**9
    measures = {
        "p": m.Quantiles("v", [0.5]),
        "tail": m.Quantiles("v", [0.9999], relative_error=0.01),
        "users": m.Distinct("u"),
        "top": m.Top("u", 2),
        "open": m.ActiveKeys("u", 10, sample_size=50),
        "kept": m.Sketch("u", SparseSketch(5)),
    }
    table = pa.table({"v": values, "u": users})
    [row] = run([table], Summarize(measures, input_batched=True))
    counts = Counter(users.tolist())
    assert (values <= row.p[0]).mean() == pytest.approx(0.5, abs=0.01)
    assert row.tail[0] == pytest.approx(np.sort(values)[count - 16], rel=0.01)
    assert row.users == pytest.approx(len(counts), rel=0.05)
    assert [x.key for x in row.top] == [1, 2]
    assert all(x.lower <= counts[x.key] <= x.upper for x in row.top)
    assert not row.open.whole
    assert row.open.lower <= len(counts) <= row.open.upper
    assert len(row.open.keys) > 20
    assert all(counts[x.key] == x.weight for x in row.open.keys)
    assert from_bytes(row.kept).total_weight == count


def test_a_bad_row_is_in_no_measure_and_a_failed_measure_spoils_no_other():
    measures = {"n": m.Count(), "total": m.Sum("v", value_type=int), "p": m.Quantiles("w", [1])}
    rows = [
        {"g": "fine", "v": 1, "w": 1.0, "d": 1},
        {"g": "fine", "v": 1, "w": "x", "d": 1},
        {"g": "vast", "v": 2**62, "w": 2.0, "d": 2},
        {"g": "owed", "v": 1, "w": 3.0, "d": -1},
    ]
    transform = Summarize(measures, group_by="g", weight="d")
    expected = {("fine", 1, 1, (1.0,)), ("vast", 2, None, (2.0,)), ("owed", -1, -1, None)}

    def build(pipeline):
        every = pipeline | beam.Create(rows)
        valid = every | beam.Filter(lambda row: row["w"] != "x")
        return *(every | "Letters" >> transform.with_exception_handling()), valid | transform

    done = execute(build)
    good, bad, unguarded = ([x.value for x in each] for each in done.outputs)
    for outputs in (good, unguarded):
        assert {(*row[:3], row.p and tuple(row.p)) for row in outputs} == expected
    letters = {str(element): details[1] for element, details in bad}
    assert "in the field 'w'" in letters.pop(str(rows[1]))
    sketches = {x[0]: x[1] for x, _ in bad if isinstance(x, tuple)}
    assert (sketches["vast"][0], sketches["vast"][1].read().total()) == ("total", 2**63)
    assert (sketches["owed"][0], len(letters)) == ("p", 2)
    assert done.counter("failed_answers") == 4


def test_the_rows_go_straight_into_sinks(tmp_path):
    hints = []

    def build(pipeline):
        rows = typed(pipeline) | Summarize(MEASURES, **OPTIONS, window=60)
        hints.append(rows.element_type)
        rows | beam.io.WriteToParquet(str(tmp_path / "out"), num_shards=1)
        return rows | beam.Reshuffle()

    [rows] = ([x.value for x in each] for each in execute(build).outputs)
    table = pq.read_table(next(tmp_path.glob("out*")))
    assert table.num_rows == 9
    assert sorted(table["n"].to_pylist()) == sorted(x.n for x in rows)
    assert [str(table.schema.field(x).type) for x in ("total", "mean")] == ["int64", "double"]
    assert table["top"][0][0]["key"].type == pa.string()
    # BigQuery's Storage Write API takes a Beam schema only if no type is Python's alone.
    assert "logical_type" not in str(schema_from_element_type(hints[0]))


def test_types_follow_the_schema():
    noon = datetime(2025, 3, 1, 12, tzinfo=UTC)
    row = beam.Row(price=2.0, due=Timestamp.from_utc_datetime(noon), cost=Decimal("0.10"), id=7)
    measures = {
        "cost": m.Sum("cost"),
        "median": m.Quantiles("due", [0.5]),
        "top": m.Top(["id", "price"], 1),
    }
    by_row = Summarize(measures, group_by=["price", "due"])
    [out] = run([row] * 3, by_row | beam.Reshuffle())
    assert (out.price, type(out.price), out.due, out.cost) == (2.0, float, row.due, Decimal("0.3"))
    assert (list(out.median), tuple(out.top[0].key)) == ([row.due], (7, 2.0))
    [out] = run([{"v": 2**62}] * 4 + [{"v": 1}], Summarize({"total": m.Sum("v")}))
    assert pickle.loads(pickle.dumps(out)).total == 2**64 + 1
    with pytest.raises(Exception, match=r"field 'user'.*key_type"):
        run([{"user": "ada"}], Summarize({"users": m.Distinct("user")}))


def test_a_bare_count_of_batches():
    batches = [pa.table({"x": [1, 2]}), pd.DataFrame({"x": [1]}), [{}, {}, {}], []]
    count = Summarize({"n": m.Count()}, weight=lambda _: 2, input_batched=True)
    [outputs] = execute(
        lambda p: p | beam.Impulse() | beam.FlatMap(lambda _: batches) | count
    ).outputs
    assert [x.value.n for x in outputs] == [12]


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: Summarize([m.Count()]), "by name"),
        (lambda: Summarize({"s": SparseSketch()}), r"measures\.Sketch"),
        (lambda: Summarize({"n": {"type": "Count", "of": "x"}}), "takes field"),
        (lambda: Summarize({"p 50": m.Count()}), "letters, digits"),
        (lambda: Summarize({"g": m.Count()}, group_by="g"), "two fields"),
        (lambda: Summarize({"n": m.Count()}, window=1, every=1), "or every="),
        (lambda: Summarize({"n": m.Count()}, initial=[]), "give every="),
        (lambda: Summarize({"n": m.Count()}, time="at"), "give window="),
        (lambda: Summarize({"n": m.Count()}, value="x"), "Summarize has no option 'value'"),
        (lambda: Summarize({"n": m.Count()}).with_shards(2), "every="),
        (lambda: Summarize({"t": m.Sum("x")}, schema={"x": "str"}), "measure 't'"),
        (lambda: Summarize({"n": m.Count()}, schema={"x": "text"}), "is no type"),
        (lambda: m.Quantiles("x", [0.5], 0.1, relative_error=0.1), "not both"),
        (lambda: m.Sum(None), "needs the name"),
    ],
)
def test_bad_options_say_what_to_change(build, message):
    with pytest.raises(InvalidParameterError, match=message):
        build()
