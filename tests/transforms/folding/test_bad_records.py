import apache_beam as beam
import numpy as np
import pyarrow as pa
import pytest
from apache_beam.transforms.display import DisplayData

from beam_sketches import CapacityExceededError, InvalidUpdateError, QuantileSketch, SparseSketch
from beam_sketches.transforms import ActiveKeys, MergeSketches, Quantiles, RunningSketch, Sketch
from tests.transforms.harness import STREAMING, execute, run, sketch_of, timestamped
from tests.transforms.streams import Watermark, play


def letters(bad):
    return [(element, details[0]) for element, details in bad]


@pytest.mark.parametrize(
    ("elements", "options", "message"),
    [
        ([1, "seven", 3], {}, "'seven' has type str"),
        ([{"n": None, "id": 41}], {"value": "n"}, "missing.*'id': 41"),
        ([{"m": 1}], {"value": "n"}, "no field 'n', only .'m'"),
        ([1], {"weighted": True}, r"expected a pair \(item, weight\), not 1"),
        ([[1, None]], {"input_batched": True}, "position 1"),
        ([np.array([1, 2, np.nan])], {"input_batched": True}, "position 2.*missing"),
        ([{"m": "oops"}], {"value": lambda row: row["n"]}, "oops"),
    ],
)
def test_a_bad_element_fails_the_job_and_is_shown(elements, options, message):
    with pytest.raises(Exception, match=f"{message}.*with_exception_handling"):
        run(elements, ActiveKeys.Globally(**options))


def test_dead_letters_are_counted_and_the_rest_is_kept():
    transform = ActiveKeys.PerKey(weighted=True).with_exception_handling()
    elements = [("a", (1, 2)), ("a", (None, 1)), ("b", 7), ("a", (1, 0.5))]
    result = execute(lambda p: tuple(p | beam.Create(elements, reshuffle=False) | transform))
    good, bad = ([x.value for x in each] for each in result.outputs)
    assert good == [("a", {1: 2})]
    assert letters(bad) == [(element, InvalidUpdateError) for element in elements[1:]]
    assert [result.counter(x) for x in ("elements", "bad_records", "answers")] == [1, 3, 1]


def test_a_batch_loses_only_its_bad_rows():
    table = pa.table({"id": [1, None, 3, 4], "delta": [1, 1, None, -1]})
    transform = ActiveKeys.Globally(value="id", weight="delta", input_batched=True)
    good, bad = run([table], transform.with_exception_handling())
    assert good == [{1: 1, 4: -1}]
    assert [row for row, _ in bad] == [{"id": None, "delta": 1}, {"id": 3, "delta": None}]


def test_a_bad_element_in_sliding_windows_is_a_letter_in_each():
    into = beam.WindowInto(beam.window.SlidingWindows(10, 5))
    transform = into | Quantiles.Globally([0.5]).with_exception_handling()
    events = [(7, 1.0), (7, "oops")]
    good, bad = execute(lambda p: tuple(timestamped(p, events) | transform)).outputs
    assert [(x.window, x.value) for x in good] == [((0, 10), [1.0]), ((5, 15), [1.0])]
    assert [(x.window, x.value[0]) for x in bad] == [((0, 10), "oops"), ((5, 15), "oops")]


def test_an_overfull_window_does_not_stall_a_stream():
    script = [[(1, i) for i in range(80)] + [(2, "oops")], Watermark(10), [(11, 7)]]
    into = beam.WindowInto(beam.window.FixedWindows(10))
    transform = into | ActiveKeys.Globally(4).with_exception_handling()
    result = execute(lambda p: tuple(play(p, script) | transform), STREAMING)
    good, bad = result.outputs
    assert [(x.window, x.value) for x in good] == [((10, 20), {7: 1})]
    assert letters(x.value for x in bad) == [
        ("oops", InvalidUpdateError),
        (sketch_of(SparseSketch(4), range(80)), CapacityExceededError),
    ]
    assert result.counter("failed_answers") == 1


def test_an_overfull_key_is_named():
    elements = [("crowd", i) for i in range(80)] + [("few", 1)]
    with pytest.raises(Exception, match=r"larger capacity.*crowd"):
        run(elements, ActiveKeys.PerKey(4))
    good, bad = run(elements, ActiveKeys.PerKey(4).with_exception_handling())
    assert (good, [key for (key, _), _ in bad]) == ([("few", {1: 1})], ["crowd"])


def test_sketches_that_cannot_merge_are_all_kept():
    ours, theirs = (sketch_of(QuantileSketch(seed=seed), [1.0]) for seed in (0, 1))
    elements = [("mixed", ours), ("mixed", theirs), ("fine", ours), ("raw", b"bytes")]
    good, bad = run(elements, MergeSketches.PerKey().with_exception_handling())
    assert good == [("fine", ours)]
    assert sorted(key for (key, _), _ in bad) == ["mixed", "mixed", "raw"]


@pytest.mark.parametrize("make", [Sketch.Globally, lambda x: RunningSketch.PerKey(x, every=5)])
def test_display_data_shows_the_sketch_and_the_options(make):
    transform = make(SparseSketch(77)).with_exception_handling()
    shown = {item.key: item.value for item in DisplayData.create_from(transform).items}
    assert (shown["sketch"], shown["capacity"], shown["dead_letters"]) == (
        "SparseSketch",
        "77",
        True,
    )


class RefusedError(Exception):
    def __init__(self, code, reason):
        super().__init__(f"{code}: {reason}")


def refuse(row):
    raise RefusedError(403, "no price")


@pytest.mark.parametrize(
    ("function", "message"),
    [(refuse, "403: no price"), (lambda _: b"\xff".decode(), "can't decode byte 0xff")],
)
def test_a_users_error_keeps_its_own_message(function, message):
    with pytest.raises(Exception, match=f"{message}.*'id': 41.*with_exception_handling"):
        run([{"id": 41}], ActiveKeys.Globally(value=function))


def test_bad_rows_of_every_sort_among_good_ones():
    faults = [{"id": "x"}, {"n": 0.5}, {"shop": {1}}, {"id": 2**70}, {"n": None}]
    rows = [{"shop": i % 3, "id": i % 5, "n": 1} for i in range(300)]
    broken = [rows[0] | {"shop": 99} | fault for fault in faults] + [{"id": 1}, None]
    mixed = [x for i, row in enumerate(rows) for x in [row, *broken[i // 40 :][: i % 40 == 7]]]
    transform = ActiveKeys.PerKey(value="id", weight=lambda row: row["n"], group_by="shop")
    good, bad = execute(
        lambda p: tuple(
            timestamped(p, list(enumerate(mixed))) | transform.with_exception_handling()
        )
    ).outputs
    assert dict(x.value for x in good) == {shop: dict.fromkeys(range(5), 20) for shop in range(3)}
    assert [x.value[0] for x in bad] == [mixed[int(x.time)] for x in bad] == broken
