"""A field means the same in a row of any kind, in a list of rows and in a table."""

import json
from collections import namedtuple

import apache_beam as beam
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

from beam_sketches import InvalidUpdateError
from beam_sketches.core.codecs.columns import pieces, to_list
from beam_sketches.core.fields import column_of, getter

ROWS = [
    {"size": 1, "a": {"b": {"c": 5}}, "x.y": 7},
    {"size": 2, "a": {"b": None}, "x.y": 8},
    {"size": 3, "a": None, "x.y": 9},
]
AS_TEXT = [row | {"a": row["a"] and json.dumps(row["a"])} for row in ROWS]
EXPECTED = {
    "size": [1, 2, 3],
    "a.b.c": [5, None, None],
    "x.y": [7, 8, 9],
    ("size", "a.b.c"): [(1, 5), (2, None), (3, None)],
}


@pytest.mark.parametrize("rows", [ROWS, AS_TEXT], ids=["nested", "json"])
@pytest.mark.parametrize(("field", "expected"), EXPECTED.items())
def test_all_containers_agree(rows, field, expected):
    kinds = [rows, [beam.Row(**row) for row in rows], [pd.Series(row) for row in rows]]
    for kind in kinds:
        assert list(map(getter(field), kind)) == expected
    for batch in (*kinds, pa.Table.from_pylist(rows), pd.DataFrame(rows), pl.DataFrame(rows)):
        [column] = pieces(column_of(batch, field), "items", 10)
        assert to_list(column) == expected


def test_errors_name_the_remedy():
    with pytest.raises(InvalidUpdateError, match="no field 'z', only"):
        getter("a.z")(ROWS[0])
    with pytest.raises(InvalidUpdateError, match="input_batched=True"):
        getter("size")(pa.Table.from_pylist(ROWS))


def test_neither_a_method_nor_a_tables_column_is_a_field():
    point = namedtuple("Point", "x")(1)
    for rows in ([point], [beam.Row(x=1), point]):
        with pytest.raises(InvalidUpdateError, match="no field 'count', only"):
            column_of(rows, "count")
    assert column_of([namedtuple("Tally", "count")(4)], "count") == [4]
    with pytest.raises(InvalidUpdateError, match="input_batched=True"):
        column_of([pd.DataFrame({"x": [1, 2]})], "x")
