"""TableSketch against a join."""

import dataclasses
import re
from collections import namedtuple

import pandas as pd
import pyarrow as pa
import pytest

from beam_sketches import (
    CapacityExceededError,
    IncompatibleSketchError,
    InvalidParameterError,
    InvalidUpdateError,
    TableSketch,
    from_bytes,
)
from tests.sketches.table.exact import joined, tables


def sketch(rows, key="id", **options):
    side = TableSketch(key, **options)
    side.update_many(rows)
    return side


def diff(left, right, key="id", **options):
    stored = sketch(right, key, **options).to_bytes()
    return (sketch(left, key, **options) - from_bytes(stored)).differences()


@pytest.mark.parametrize("key", ["id", ("shop", "id")])
def test_the_answer_is_that_of_a_join(key):
    for seed in range(20):
        left, right = tables(500, 60, seed)
        assert diff(left, right, key, capacity=60, seed=seed) == joined(left, right, key)


def test_the_capacity_holds_when_every_difference_is_a_change():
    left, right = ([{"id": i, "v": v} for i in range(300)] for v in "ab")
    assert diff(left, right, capacity=300).changed == list(range(300))


def test_every_container_and_column_order_gives_the_same_bytes():
    rows, _ = tables(50, 0)
    table = pa.Table.from_pylist(rows)
    forms = [
        table.select(table.column_names[::-1]),
        pa.concat_tables([table[20:], table[:20]]),
        pd.DataFrame(rows),
        [namedtuple("Row", row)(**row) for row in rows[:50]],
        (dataclasses.make_dataclass("Row", row)(**row) for row in rows),
    ]
    assert {sketch(form).to_bytes() for form in forms} == {sketch(rows).to_bytes()}


def test_values_belong_to_their_columns():
    assert diff([{"id": 1, "a": 1, "b": 2}], [{"id": 1, "a": 2, "b": 1}]).changed == [1]
    assert diff([{"id": 1, "a": 1}], [{"id": 1, "b": 1}]).changed == [1]
    assert not diff([{"id": 1, "a": None}], [{"id": 1}])
    split = diff([{"a": "xs", "b": ""}], [{"a": "x", "b": "s"}], ["a", "b"])
    assert split == ([("xs", "")], [("x", "s")], [])


def test_columns_are_chosen_or_ignored():
    left, right = [{"id": 1, "a": 1, "b": 1}], [{"id": 1, "a": 1, "b": 2}]
    assert diff(left, right, columns="b")
    assert not diff(left, right, columns="a")
    assert not diff(left, right, columns=[])
    assert not diff(left, right, ignore="b")


def test_a_surplus_copy_is_listed_on_its_side():
    row = {"id": 1, "a": 1}
    assert diff([row] * 3, [row]) == ([1], [], [])
    assert not diff([row] * 2, [row] * 2)


def test_a_wide_table_can_be_stored():
    row = {f"c{i}": i for i in range(600)}
    assert diff([row], [row | {"c599": 0}], "c0", columns=list(row)).changed == [0]


def test_an_overflow_names_a_capacity_that_does():
    left, right = tables(5000, 1500)
    with pytest.raises(CapacityExceededError) as caught:
        diff(left, right, capacity=10)
    capacity = int(re.findall(r"\d[\d,]*", str(caught.value))[-1].replace(",", ""))
    assert diff(left, right, capacity=capacity) == joined(left, right, "id")


@pytest.mark.parametrize("option", ["key", "columns", "ignore", "parse_text"])
def test_other_columns_do_not_subtract(option):
    with pytest.raises(IncompatibleSketchError, match=option):
        TableSketch("id") - TableSketch(**{"key": "id", option: "a"})


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ([{"id": 1, "a": 1}, {"a": 1}], "position 1: there is no column 'id'"),
        (pa.table({"id": [1], "b": [1]}), r"no column 'a', only \('id', 'b'\)"),
        (pa.table([[1], [1], [2]], ["id", "a", "a"]), "several columns"),
        ([{"id": "x" * 2000, "a": 1}], "max_key_bytes"),
        ([{"id": [1], "a": 1}], "a key is a list"),
        ([(1, 2)], "named fields"),
    ],
)
def test_bad_rows(rows, message):
    with pytest.raises(InvalidUpdateError, match=message):
        sketch(rows, columns="a")


@pytest.mark.parametrize(
    "options", [{"key": []}, {"key": {"a", "b"}}, {"key": ["a", "a"]}, {"key": "a", "ignore": "a"}]
)
def test_bad_parameters(options):
    with pytest.raises(InvalidParameterError):
        TableSketch(**options)
