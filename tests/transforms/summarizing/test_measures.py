"""What a summary's measures share, and what they keep apart."""

from decimal import Decimal

import pyarrow as pa
import pytest

from beam_sketches import CounterOverflowError, SketchStore, SparseSketch, from_bytes
from beam_sketches import measures as m
from beam_sketches.transforms import SummarizeFn


def test_two_measures_of_one_field_keep_their_own_parameters():
    measures = {f"s{size}": m.Sketch("v", SparseSketch(size)) for size in (5, 50)}
    row = SummarizeFn(measures).apply([{"v": 1}])
    assert [from_bytes(data).parameters["capacity"] for data in row] == [5, 50]


@pytest.mark.parametrize("batched", [False, True])
def test_a_tuple_with_a_null_is_left_out(batched):
    rows = [{"a": 1, "b": 2}, {"a": 1, "b": None}, {"a": None, "b": None}]
    measures = {"n": m.Count(["a", "b"]), "pairs": m.Distinct(["a", "b"])}
    fn = SummarizeFn(measures, schema={"a": int, "b": int}, input_batched=batched)
    assert tuple(fn.apply([pa.Table.from_pylist(rows)] if batched else rows)) == (1, 1)


def test_a_sketch_that_overflows_is_never_stored_as_null():
    fn = SummarizeFn({"n": m.Count()}, weight="w", sketches=True)
    with pytest.raises(CounterOverflowError):
        fn.apply([{"w": 2**62}] * 3)


@pytest.mark.parametrize(
    ("kind", "groups", "expected"),
    [
        (int, [[2**62] * 4 + [1], [1], [None]], [2**64 + 1, 1, None]),
        (None, [[2**62] * 4 + [1], [1]], [2**64 + 1, 1]),
        (None, [[0.5], [2**60 + 1], [Decimal("1.5")]], [0.5, 2.0**60, 1.5]),
        (Decimal, [[Decimal("Infinity")], [Decimal("0.1")]], ["Infinity", "0.1"]),
        (int, [[10**80], [1]], [str(10**80), "1"]),
    ],
)
def test_one_groups_sum_does_not_fail_a_stores_summary(kind, groups, expected):
    fn = SummarizeFn({"total": m.Sum("v", value_type=kind)}, sketches=True)
    rows = [fn.apply([{"v": x} for x in values])._asdict() for values in groups]
    table = pa.Table.from_pylist([{"g": place, **row} for place, row in enumerate(rows)])
    assert SketchStore(table).select(by="g").summary()["total"].to_pylist() == expected
