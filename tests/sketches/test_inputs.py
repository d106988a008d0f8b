"""Awkward and invalid input, on every case."""

import math
import uuid
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

from beam_sketches import (
    CounterOverflowError,
    HeavyHitterSketch,
    InvalidParameterError,
    InvalidUpdateError,
    QuantileSketch,
    RandomSubsetSums,
    SparseSketch,
    from_bytes,
)
from tests.sketches.cases import every_case, every_integer_case

MISSING = [
    None,
    math.nan,
    np.float32("nan"),
    np.ma.masked,
    pd.NA,
    pd.NaT,
    np.datetime64("NaT", "s"),
]


def objects(items):
    return np.fromiter(items, dtype=object, count=len(items))


def arrow(items):
    if any(isinstance(item, tuple) for item in items):
        return pa.array([item and {str(i): x for i, x in enumerate(item)} for item in items])
    if any(isinstance(item, uuid.UUID) for item in items):  # older Arrows do not infer the type
        return pa.array([item and item.bytes for item in items], pa.uuid())
    return pa.array(items)


def containers(items):
    yield from (tuple(items), iter(items), objects(items), pd.Series(objects(items)))
    yield pl.Series(items, dtype=pl.Object)
    column = arrow(items)
    yield column
    yield arrow(items[-3:] + items + items[:2])[3:-2]
    yield pa.chunked_array([column[:5], column[:0], column[5:]])
    if isinstance(items[0], tuple | dict):
        yield from (pa.Table.from_struct_array(column), pd.DataFrame(items))
        yield pl.from_arrow(pa.Table.from_struct_array(column))
    elif not isinstance(column, pa.ExtensionArray):
        yield column.dictionary_encode()
        yield pa.chunked_array([column[:5].dictionary_encode(), column[5:].dictionary_encode()])
        yield from (pd.Series(items), pd.Series(items, dtype=pd.ArrowDtype(column.type)))
        yield pl.Series(items)
    if isinstance(items[0], str | bytes):
        yield column.cast(f"large_{column.type}")
        yield column.cast(pa.string_view() if isinstance(items[0], str) else pa.binary_view())
    if isinstance(items[0], int | float):
        array = np.array(items)
        yield np.frombuffer(array.tobytes(), array.dtype)
        yield np.repeat(array, 2)[::2]
        yield array[::-1].copy()[::-1]
        yield array.astype(array.dtype.newbyteorder(">"))
        yield np.frombuffer(b"\0" + array.tobytes(), array.dtype, offset=1)
        yield from (np.ma.array(array), list(array), pd.Series(items, dtype="category"))


@every_case
def test_the_container_does_not_matter(case):
    items, weights = case.updates(300)
    expected = case.sketch(items, weights).to_bytes()
    for column in containers(items):
        assert case.sketch(column, weights).to_bytes() == expected, type(column)
    for column in containers(weights):
        assert case.sketch(items, column).to_bytes() == expected, type(column)


@every_case
def test_one_weight_serves_for_all(case):
    items = case.items(5)
    for weight in (-1, 0, 1, np.int8(3), 2.0, np.array(7)):
        assert case.sketch(iter(items), weight) == case.sketch(items, [int(weight)] * 5)
    for bad in (0.5, True, math.nan, 2**63):
        with pytest.raises(InvalidUpdateError, match="weight"):
            case.sketch([], bad)


@every_case
def test_empty_columns_change_nothing(case):
    for column in ([], iter(()), np.array([]), pa.array([]), pd.Series([])):
        assert case.sketch(column, []) == case.make()


@every_case
def test_the_sketch_does_not_share_the_callers_arrays(case):
    items = case.items(2)
    column = np.array(items) if isinstance(items[0], int | float) else objects(items)
    weights = np.array([3, 4])
    sketch = case.sketch(column, weights)
    assert (column.tolist(), weights.tolist()) == (items, [3, 4])
    column[0], weights[0] = column[1], 9
    assert sketch == case.sketch(items, [3, 4])


def with_a_hole(items):
    """Columns whose entry 2 is missing."""
    for missing in MISSING:
        yield [*items[:2], missing, *items[3:]]
    holed, mask = [*items[:2], None, *items[3:]], np.arange(len(items)) == 2
    yield from (arrow(holed), pd.Series(objects(holed)), np.ma.array(objects(items), mask=mask))
    if isinstance(items[0], int | float):
        yield np.ma.array(items, mask=mask)
        yield pd.Series(pd.array(holed))
        yield pa.array(holed).dictionary_encode()


@every_case
def test_a_missing_entry_is_refused_by_position(case):
    items, weights = case.updates(5)
    sketch = case.make()
    batches = [(column, weights) for column in with_a_hole(items)]
    batches += [(items, column) for column in with_a_hole(weights)]
    for batch in [*batches, (items, np.array([1, 1, math.nan, 1, 1]))]:
        with pytest.raises(InvalidUpdateError, match=r"position 2.*missing") as caught:
            sketch.update_many(*batch)
        assert caught.value.position == 2
    for missing in MISSING:
        for update in [(missing, 1), (items[0], missing)]:
            with pytest.raises(InvalidUpdateError, match="missing"):
                sketch.update(*update)
    assert sketch == case.make()


@pytest.mark.parametrize("make", [SparseSketch, QuantileSketch, HeavyHitterSketch])
def test_a_fault_late_in_a_long_stream_applies_nothing(make):
    sketch = make()
    sketch.update_many(range(5000))
    before = sketch.to_bytes()
    with pytest.raises(InvalidUpdateError, match="position 200000"):
        sketch.update_many(i if i < 200_000 else None for i in range(200_001))
    assert sketch.to_bytes() == before


@every_case
def test_weights_are_whole_64_bit_numbers(case):
    items, sketch = case.items(3), case.make()
    for bad in (2**64, 2**63, -(2**63) - 1, 10**400, 0.5, math.inf, "1", True, Decimal("sNaN")):
        with pytest.raises(InvalidUpdateError, match="position 1"):
            sketch.update_many(items, [1, bad, 1])
        with pytest.raises(InvalidUpdateError):
            sketch.update(items[0], bad)
    for column in ([1, 0.5, 1], [1, 2.0**63, 1], np.array([1, 2**63, 1], np.uint64)):
        with pytest.raises(InvalidUpdateError, match="position 1"):
            sketch.update_many(items, np.array(column))
    assert sketch == case.make()
    for twos in ([2.0, Decimal(2), np.int8(2)], np.full(3, 2, np.float16)):
        assert case.sketch(items, twos) == case.sketch(items, [2, 2, 2])


@every_integer_case
@pytest.mark.parametrize("weight", [2**62, -(2**62) - 1])
def test_counters_never_wrap(case, weight):
    first, second = case.items(2)
    sketch = case.sketch([first], [weight])
    balanced = case.sketch([first, second], [weight, -weight])
    before = sketch.to_bytes()
    for call in (
        lambda: sketch.update_many([first] * 3, [weight] * 3),
        lambda: sketch.update_many([first] * 4, [weight] * 4),
        lambda: sketch.update_many([first] * 4, weight),
        lambda: sketch.update(first, weight),
        lambda: sketch.update(second, weight),
        lambda: sketch.merge(sketch),
        lambda: sketch - -sketch,
        lambda: from_bytes(before) + from_bytes(before),
        lambda: balanced + balanced + balanced,
        lambda: case.sketch([first, second] * 4, [weight, -weight] * 4),
    ):
        with pytest.raises(CounterOverflowError):
            call()
    assert sketch.to_bytes() == before


@every_integer_case
def test_a_full_counter_refuses_one_more_at_once(case):
    (item,) = case.items(1)
    sketch = case.sketch([item], [2**63 - 2])
    sketch.update(item)
    with pytest.raises(CounterOverflowError):
        sketch.update(item)
    assert from_bytes(sketch.to_bytes()).total_weight == 2**63 - 1


@every_case
def test_huge_weights_that_cancel_do_not_overflow(case):
    (item,) = case.items(1)
    sketch = case.sketch([item] * 9, [2**62] * 4 + [-(2**62)] * 4 + [5])
    for weight in [2**62, -(2**62)] * 4:
        sketch.update(item, weight)
    assert sketch.to_bytes() == case.sketch([item], [5]).to_bytes()


@every_case
def test_update_many_needs_a_collection(case):
    for items in ("abc", b"abc", 5, None, {1: 2}, np.array(5)):
        with pytest.raises(InvalidUpdateError, match=r"update\(\)|mapping|collection"):
            case.make().update_many(items)


@every_case
def test_bad_parameters_are_named(case):
    for name, value in case.make().parameters.items():
        if isinstance(value, float):
            bad = [0, 1, -0.1, 1.5, math.nan, math.inf, None, "0.1", True, 10**400]
        elif isinstance(value, bool):
            bad = [None, 1, "yes"]
        elif isinstance(value, int) or name == "modulus":
            bad = [-1, 1.2, "1", True, 2**64] + ([] if name == "seed" else [0, 2**32 + 1])
            bad += [] if name in ("universe_bits", "modulus") else [None]
        elif value is None or isinstance(value, list):  # names of columns
            bad = [list, 3, [3], ["a", "a"]]
        else:
            bad = [list, "text", 3, complex, (), ((int,), int), np.integer, np.timedelta64]
        for argument in bad:
            with pytest.raises(InvalidParameterError, match=name):
                case.make(**{name: argument})


@pytest.mark.parametrize("make", [QuantileSketch, RandomSubsetSums, HeavyHitterSketch])
@pytest.mark.parametrize("error", [1e-9, 1e-300, 5e-324])
def test_an_accuracy_out_of_reach_is_refused(make, error):
    with pytest.raises(InvalidParameterError, match=r"epsilon|threshold"):
        make(error)


def test_a_sketch_too_large_to_hold_is_refused():
    with pytest.raises(InvalidParameterError, match="GiB"):
        SparseSketch(50_000_000, key_type=str, max_key_bytes=4096)
    with pytest.raises(InvalidParameterError, match=r"GiB|too small"):
        RandomSubsetSums(1e-5)
