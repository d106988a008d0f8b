"""Every public transform, with its input and its right output, for the graph check and Flink."""

import functools
import json
from collections.abc import Callable
from typing import Any, NamedTuple

import apache_beam as beam
import pyarrow as pa
from apache_beam.transforms import window

from beam_sketches import HeavyChangeSketch, HeavyHitterSketch, QuantileSketch
from beam_sketches import measures as m
from beam_sketches import transforms as t
from beam_sketches.signals import OneBitSensor
from beam_sketches.transforms.storage.from_store import ReadFromStore
from beam_sketches.transforms.storage.to_store import ToStoreRows, WriteToStore
from tests.runners import models
from tests.runners.events import END, ROWS, WINDOW
from tests.runners.models import SPARSE, answers, net, sketch, spans
from tests.sketches.table.exact import joined

QUANTILE = QuantileSketch(0.05, value_type=int)
HEAVY = HeavyHitterSketch(0.1)
CHANGES = HeavyChangeSketch(3, 0.5)
SENSOR = OneBitSensor(10**6, 2, error=0.5)
FIELDS = {"value": "item", "weight": "weight"}


class Case(NamedTuple):
    name: str
    """Starts with the transform's public name."""
    feed: Callable
    """From the collection of ROWS to the transform's input."""
    transform: Any
    expected: Callable
    """Gives a list of ``(place, output)``."""
    then: Callable = lambda output: output
    snapshots: bool = False

    def apply(self, rows):
        @beam.ptransform_fn
        def steps(rows):
            return self.then(self.feed(rows) | "Subject" >> self.transform)

        return rows | self.name >> steps()


def update(row):
    return row["item"], row["weight"]


def feeding(windows=None, keyed=False, element=lambda row: row):
    def feed(rows):
        if windows:
            rows |= beam.WindowInto(windows)
        if not keyed:
            return rows | "Shape" >> beam.Map(element)
        pairs = beam.Map(lambda row: (row["key"], element(row)))
        return rows | "Shape" >> pairs.with_output_types(tuple[str, Any])

    return feed


def cases(bounded):
    """A bounded input is taken whole, and a stream in fixed windows."""
    windows, places = (
        (None, models.whole) if bounded else (window.FixedWindows(WINDOW), spans(WINDOW))
    )
    for keyed in (False, True):
        yield from _scoped(bounded, windows, places, keyed)
    yield from _combine_fns(windows, places)
    yield from _windows()
    yield from _columns()
    yield from _summaries(windows, places)
    yield from _change_streams()
    if bounded:
        yield from _diffs()


def storage_cases():
    """For checks of the graph alone: they have no real folder, and no expected output."""
    sessions = feeding(window.Sessions(5), True, lambda row: SPARSE)
    yield Case("WriteSketches", sessions, t.WriteSketches("unused"), list)
    yield Case("ReadSketches", lambda rows: rows.pipeline, t.ReadSketches("unused"), list)
    snapshots = feeding(None, True, lambda row: SPARSE)
    for name, feed in [("of sessions", sessions), ("of snapshots", snapshots)]:
        yield Case(f"WriteToStore {name}", feed, WriteToStore("unused", keys="key"), list)
        yield Case(f"ToStoreRows {name}", feed, ToStoreRows(keys="key"), list)
    daily = ReadFromStore("unused", by="key", every="day")
    yield Case("ReadFromStore", lambda rows: rows.pipeline, daily, list)


def _scoped(bounded, windows, places, keyed):
    scope = "PerKey" if keyed else "Globally"
    rows = feeding(windows, keyed)

    def of(family):
        return getattr(family, scope)

    def case(name, transform, answer, feed=rows, places=places, **more):
        model = functools.partial(answers, ROWS, places, answer, keyed)
        return Case(f"{name} {scope}", feed, transform, model, **more)

    def sketches(rows):  # one for each key and parity of the item
        pairs = feeding(windows)(rows) | beam.WithKeys(lambda row: (row["key"], row["item"] % 2))
        parts = pairs | t.Sketch.PerKey(SPARSE, **FIELDS)
        return parts | (beam.MapTuple(lambda key, x: (key[0], x)) if keyed else beam.Values())

    def sides(rows):  # after less before is the net weight
        def side(sign):
            own = beam.Filter(lambda row: row["weight"] == sign)
            items = beam.ptransform_fn(feeding(windows, keyed, lambda row: row["item"]))
            return rows | f"Only{sign}" >> own | f"Items{sign}" >> items()

        return side(-1), side(1)

    def top(rows):
        ranked = sorted(net(rows).items(), key=lambda item: (-item[1], item[0]))
        return ranked[:3]

    yield case("Sketch", of(t.Sketch)(SPARSE, **FIELDS).with_fanout(2), sketch)
    yield case("MergeSketches", of(t.MergeSketches)(), sketch, sketches)
    yield case("ActiveKeys", of(t.ActiveKeys)(400, **FIELDS), net)
    quantiles = of(t.Quantiles)([0.5, 0.9], 0.05, value_type=int, **FIELDS)
    yield case("Quantiles", quantiles, _quantiles)
    yield case("HeavyHitters", of(t.HeavyHitters)(0.1, **FIELDS), _hitters)
    yield case("HeavyChanges", of(t.HeavyChanges)(3, 0.5), _changes, sides)
    signs = of(t.MeasureSigns)(SENSOR)
    yield case("MeasureSigns", signs, _signs, feeding(windows, keyed, update))
    if bounded:
        yield case("ExactTopKeys", of(t.ExactTopKeys)(3, threshold=0.02, **FIELDS), top)

    running = of(t.RunningSketch)(SPARSE, every=10, idle_snapshots=0, **FIELDS)
    feed = feeding(None, keyed)
    yield case("RunningSketch", running, sketch, feed, models.moments, snapshots=True)

    undone = [row | {"time": row["time"] + WINDOW, "weight": -row["weight"]} for row in ROWS]

    def own_window(row):
        return [(row["time"] // WINDOW * WINDOW, (row["time"] // WINDOW + 1) * WINDOW)]

    yield Case(
        f"HeavyChangesByWindow {scope}",
        feeding(window.FixedWindows(WINDOW), keyed),
        of(t.HeavyChangesByWindow)(3, 0.5, **FIELDS),
        functools.partial(answers, ROWS + undone, own_window, _changes, keyed),
    )


def _quantiles(rows):
    return sketch(rows, QUANTILE).quantiles([0.5, 0.9])


def _hitters(rows):
    """A few updates are answered exactly, and more from counters. Bundles decide which."""
    weights = net(rows)
    heavy = [(key, x, x, x) for key, x in weights.items() if 10 * x >= sum(weights.values())]
    exact = sorted(heavy, key=lambda hitter: (-hitter[1], hitter[0]))
    return models.OneOf(exact, sketch(rows, HEAVY).heavy_hitters())


def _changes(rows):
    return sketch(rows, CHANGES).heavy_changes()


def _signs(rows):
    return SENSOR.measure(*zip(*net(rows).items(), strict=True)).tobytes()


def _combine_fns(windows, places):
    updates = feeding(windows, True, update)
    sketches = feeding(windows, True, lambda row: sketch([row]))
    for combine, feed, answer in [
        (t.SketchFn(SPARSE, weighted=True), updates, sketch),
        (t.ActiveKeysFn(400, weighted=True), updates, net),
        (t.QuantilesFn([0.5, 0.9], 0.05, value_type=int, weighted=True), updates, _quantiles),
        (t.HeavyHittersFn(0.1, weighted=True), updates, _hitters),
        (t.MergeSketchesFn(), sketches, sketch),
    ]:
        model = functools.partial(answers, ROWS, places, answer, True)
        yield Case(type(combine).__name__, feed, beam.CombinePerKey(combine), model)


def _windows():
    for windows, places, template in [
        (window.FixedWindows(WINDOW), spans(WINDOW), QUANTILE),
        (window.SlidingWindows(30, 10), spans(30, 10), HEAVY),
        (window.Sessions(5), models.sessions, SPARSE),
    ]:
        yield Case(
            f"Sketch after {type(windows).__name__}",
            feeding(windows, True),
            t.Sketch.PerKey(template, **FIELDS).with_fanout(2),
            functools.partial(answers, ROWS, places, lambda x, y=template: sketch(x, y), True),
        )


def _columns():
    """Transforms that group, date and window rows themselves."""
    options = {"group_by": "key", "time": "time", **FIELDS}

    def as_tables(rows):
        return rows | beam.Map(lambda row: pa.Table.from_pylist([row]))

    def model(places, rows=ROWS):
        return functools.partial(answers, rows, places, sketch, True)

    sliding = t.Sketch.PerKey(SPARSE, window=window.SlidingWindows(30, 10), **options)
    yield Case("Sketch with window=", lambda rows: rows, sliding, model(spans(30, 10)))
    fixed = t.Sketch.PerKey(SPARSE, window=window.FixedWindows(20), input_batched=True, **options)
    yield Case("Sketch of tables", as_tables, fixed, model(spans(20)))

    history = [{"key": key, "item": -1, "weight": 2, "time": 0} for key in "abc"]

    @beam.ptransform_fn
    def resumed(rows):
        initial = rows.pipeline | beam.Create([(row["key"], sketch([row])) for row in history])
        return rows | t.RunningSketch.PerKey(
            SPARSE, every=10, idle_snapshots=0, initial=initial, **options
        )

    expected = model(models.moments, history + ROWS)
    yield Case("RunningSketch with initial=", lambda x: x, resumed(), expected, snapshots=True)


def _summaries(windows, places):
    wanted = {"n": m.Count(), "total": m.Sum("item"), "open": m.ActiveKeys("item", 400)}
    options = {"weight": "weight", "schema": {"key": str, "item": int}}

    def answer(rows):
        total = sum(row["item"] * row["weight"] for row in rows)
        return sum(row["weight"] for row in rows), total, sorted(net(rows).items())

    def fields(row):
        return row.n, row.total, [tuple(entry) for entry in row.open.keys]

    def case(name, feed, transform, places, read=lambda row: (row.key, fields(row)), **more):
        model = functools.partial(answers, ROWS, places, answer, read is not fields)
        return Case(name, feed, transform, model, lambda rows: rows | beam.Map(read), **more)

    by_key = {"group_by": "key", "time": "time", **options}
    running = {"every": 10, "idle_snapshots": 0}
    yield case("Summarize", feeding(windows), t.Summarize(wanted, **options), places, fields)
    sliding = t.Summarize(wanted, window=window.SlidingWindows(30, 10), **by_key)
    yield case("Summarize with window=", feeding(), sliding, spans(30, 10))
    totals = t.Summarize(wanted, **running, **by_key).with_shards(2)
    yield case("Summarize with every=", feeding(), totals, models.moments, snapshots=True)
    combine = beam.CombinePerKey(t.SummarizeFn(wanted, **options))
    pairs = feeding(windows, True)
    yield case("SummarizeFn", pairs, combine, places, lambda pair: (pair[0], fields(pair[1])))


def _change_streams():
    """Each row is a change to one of 20 rows of a table: a new price or, if negative, a delete."""
    table, upserts, records = {}, {}, {}
    for row in ROWS[::5]:
        n, key = row["n"], row["item"] % 20
        before, after = table.pop(key, None), {"id": key, "price": row["item"] + n}
        if before and row["weight"] < 0:
            after = None
        else:
            table[key] = after
        op = "c" if before is None else "d" if after is None else "u"
        source = {"connector": "postgresql", "table": "prices", "lsn": 100 + n, "txId": 100 + n}
        upserts[n] = {**(after or before), "version": n, "gone": after is None}
        records[n] = json.dumps({"op": op, "before": before, "after": after, "source": source})

    def feed(changes, repeats):
        def of(row):
            n = row["n"]
            return [changes[n]] * (1 + (repeats and n % 7 == 0)) if n in changes else []

        return lambda rows: rows | beam.FlatMap(of)

    def total(updates):
        windowed = updates | beam.WindowInto(window.FixedWindows(2 * END))
        return windowed | t.ActiveKeys.Globally(weighted=True)

    def final():
        return [((0, 2 * END), net({"item": x["price"], "weight": 1} for x in table.values()))]

    upserted = t.FromUpserts(key="id", version="version", deleted="gone", value="price")
    yield Case("FromUpserts", feed(upserts, True), upserted, final, total)
    trusting = t.FromDebezium(value="price", trust_old_rows=True)
    yield Case("FromDebezium", feed(records, False), trusting, final, total)
    keyed = t.FromDebezium(key="id", value="price")
    yield Case("FromDebezium with key=", feed(records, True), keyed, final, total)
    yield Case("FromUpserts in shards", feed(upserts, True), upserted.with_shards(3), final, total)
    yield Case("FromDebezium in shards", feed(records, True), keyed.with_shards(3), final, total)


def _diffs():
    def left(row):
        return [{"id": row["n"], "item": row["item"]}] * (row["n"] % 200 != 1)

    def right(row):
        return [{"id": row["n"], "item": row["item"] + (row["n"] % 300 == 0)}] * (row["n"] > 3)

    def feed(rows):
        return rows | beam.FlatMap(left), rows | beam.FlatMap(right)

    def expected():
        return [(None, joined(*([x for row in ROWS for x in f(row)] for f in (left, right)), "id"))]

    yield Case("DiffTables", feed, t.DiffTables("id"), expected)
    sized = t.DiffTables("id", capacity=50, unique_keys=True)
    yield Case("DiffTables with a capacity", feed, sized, expected)
