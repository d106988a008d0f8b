import apache_beam as beam
import pytest
from apache_beam.testing.test_stream import TestStream as Stream
from apache_beam.transforms.window import FixedWindows, SlidingWindows, TimestampedValue

from beam_sketches import HeavyHitter, SparseSketch
from beam_sketches import transforms as t
from tests.transforms.harness import IN_PROCESS, STREAMING, execute, run, sketch_of, timestamped

TEMPLATE = SparseSketch(4)
PAIRS = [(5, 3), (6, 1), (6, -1)]
SKETCH = sketch_of(TEMPLATE, [5], [3])
HITTERS = [HeavyHitter(5, 3, 3, 3)]
CHECKS = ["--runtime_type_check", "--performance_runtime_type_check"]
FNS = {
    "sketch": (t.SketchFn(TEMPLATE, weighted=True), SKETCH),
    "active": (t.ActiveKeysFn(4, weighted=True), {5: 3}),
    "median": (t.QuantilesFn([0.5], value_type=int, weighted=True), [5]),
    "heavy": (t.HeavyHittersFn(0.5, weighted=True), HITTERS),
}


@pytest.mark.parametrize("flags", [[], CHECKS[:1], CHECKS[1:]], ids=str)
def test_aggregate_field(flags):
    grouping = beam.GroupBy("shop").aggregate_field("n", sum, "total")
    for name, (fn, _) in FNS.items():
        grouping = grouping.aggregate_field(lambda row: (row.item, row.n), fn, name)
    grouping = grouping.aggregate_field("part", t.MergeSketchesFn(), "merged")
    rows = [
        beam.Row(shop=shop, item=item, n=n, part=sketch_of(TEMPLATE, [item], [n]))
        for shop in "ab"
        for item, n in PAIRS
    ]
    expected = {name: answer for name, (_, answer) in FNS.items()} | {"total": 3, "merged": SKETCH}
    outputs = sorted(run(rows, grouping, [*IN_PROCESS, *flags]), key=lambda row: row.shop)
    assert [row._asdict() for row in outputs] == [{"shop": x, **expected} for x in "ab"]


def outputs_of(builds, flags):
    """The values that each function of the pipeline outputs, from one run."""

    class Case(beam.PTransform):
        def __init__(self, build):
            self.build = build

        def expand(self, begin):
            return self.build(begin.pipeline)

    result = execute(lambda p: tuple(p | name >> Case(x) for name, x in builds.items()), flags)
    found = [[output.value for output in outputs] for outputs in result.outputs]
    return dict(zip(builds, found, strict=True))


def check_all(cases, flags):
    """Each case is a function of the pipeline, and the values that it should output."""
    found = outputs_of({name: x[0] for name, x in cases.items()}, flags)
    assert found == {name: x[1] for name, x in cases.items()}


def case(elements, transform, *expected):
    return lambda p: p | beam.Create(elements, reshuffle=False) | transform, list(expected)


@pytest.mark.parametrize("check", CHECKS)
@pytest.mark.parametrize(
    ("family", "options", "answer"),
    [
        (t.Sketch, {"template": TEMPLATE}, SKETCH),
        (t.ActiveKeys, {"capacity": 4}, {5: 3}),
        (t.Quantiles, {"quantiles": [0.5]}, [5.0]),
        (t.HeavyHitters, {"threshold": 0.5}, HITTERS),
        (t.ExactTopKeys, {"threshold": 0.5}, [(5, 3)]),
    ],
    ids=lambda x: getattr(x, "__name__", ""),
)
def test_transforms_with_type_checks(check, family, options, answer):
    per_key = family.PerKey(weighted=True, **options).with_fanout(2).with_exception_handling()
    keyed = [("a", x) for x in [*PAIRS, (None, 1)]]
    cases = {
        "bare": case([5, 5, 5], family.Globally(**options), answer),
        "keyed": (lambda p: (p | beam.Create(keyed) | per_key).good, [("a", answer)]),
    }
    check_all(cases, [*IN_PROCESS, check])


@pytest.mark.parametrize("check", CHECKS)
def test_the_rest_with_type_checks(check, tmp_path):
    (tmp_path / "in.sketch").write_bytes(SKETCH.to_bytes())
    row = {"id": 1, "n": 5}
    sliding = t.ActiveKeys.Globally(4, weighted=True)
    cases = {
        name: case(PAIRS, beam.CombineGlobally(fn), answer) for name, (fn, answer) in FNS.items()
    }
    cases |= {
        "merge": case([SKETCH, SKETCH], t.MergeSketches.Globally(), SKETCH + SKETCH),
        "write": case([SKETCH], t.WriteSketches(tmp_path / "out"), str(tmp_path / "out.sketch")),
        "read": (lambda p: p | t.ReadSketches(tmp_path / "in.sketch"), [SKETCH]),
        "debezium": case([{"op": "c", "after": row}, None], t.FromDebezium(), (row, 1)),
        "upserts": case([row], t.FromUpserts(key="id", value="n", group_by="id"), (1, (5, 1))),
        "sliding": (
            lambda p: (
                timestamped(p, [(1, (5, 3))]) | beam.WindowInto(SlidingWindows(4, 2)) | sliding
            ),
            [{5: 3}, {5: 3}],
        ),
    }
    check_all(cases, [*IN_PROCESS, check])


@pytest.mark.parametrize("check", CHECKS)
def test_a_stream_with_type_checks(check):
    rows = [TimestampedValue({"id": 1, "n": n}, n) for n in (2, 1)]
    stream = Stream().add_elements(rows).advance_watermark_to_infinity()
    changes = t.FromUpserts(key="id", value="n")
    running = t.RunningSketch.Globally(TEMPLATE, every=10, idle_snapshots=0, weighted=True)
    [outputs] = execute(lambda p: p | stream | changes | running, [*STREAMING, check]).outputs
    assert [(x.time, x.value.recover()) for x in outputs] == [(10, {2: 1})]


@pytest.mark.parametrize("check", CHECKS)
def test_type_checks_do_not_change_what_has_side_outputs(check):
    """The second check holds a step's hint against every output of the step before it."""
    keyed = [("a", x) for x in [*PAIRS, (None, 1)]]
    records = [
        {"op": op, "after": {"id": 1, "n": n}, "source": {"table": "t", "lsn": n, "ts_ms": n}}
        for op, n in [("c", 1), ("u", 2), ("?", 3)]
    ]
    rows = [{"id": 1, "n": 5}, {"n": 6}]
    changes = t.HeavyChanges.PerKey(weighted=True)
    fixed, sliding = map(beam.WindowInto, [FixedWindows(4), SlidingWindows(4, 2)])

    def made(p, elements, name="Create"):
        return p | name >> beam.Create(elements, reshuffle=False)

    def good(source, transform):
        return lambda p: (source(p) | transform.with_exception_handling()).good

    builds = {
        "changes": good(lambda p: (made(p, keyed, "Old"), made(p, keyed * 2, "New")), changes),
        "by window": good(
            lambda p: timestamped(p, [(1, x) for x in keyed]) | fixed,
            t.HeavyChangesByWindow.PerKey(weighted=True),
        ),
        "merge": good(lambda p: made(p, [("a", SKETCH), ("a", 5)]), t.MergeSketches.PerKey()),
        "stateless": good(lambda p: made(p, records), t.FromDebezium(value="n")),
        "keyed": good(lambda p: made(p, records), t.FromDebezium(value="n", key="id")),
        "upserts": good(lambda p: made(p, rows), t.FromUpserts(key="id", value="n")),
        "sliding": good(
            lambda p: timestamped(p, [(1, x) for x in keyed]) | sliding,
            t.ActiveKeys.PerKey(4, weighted=True),
        ),
        "diff": lambda p: (made(p, rows[:1], "Left"), made(p, [], "Right")) | t.DiffTables("id"),
    }
    if check == "--runtime_type_check":  # the other stops at Beam's own WindowInto: see the manual
        builds["running"] = good(
            lambda p: timestamped(p, [(1, x) for x in keyed]),
            t.RunningSketch.PerKey(TEMPLATE, every=10, idle_snapshots=0, weighted=True),
        )
    plain, checked = (outputs_of(builds, [*IN_PROCESS, *flags]) for flags in ([], [check]))
    assert all(plain.values())
    assert checked == plain
