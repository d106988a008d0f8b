"""diff --details and --tolerance."""

from datetime import datetime, timedelta
from decimal import Decimal

import pyarrow as pa
import pytest

from beam_sketches.tables.columnar import ParquetTable
from tests.sketches.table.exact import joined, tables
from tests.tables.checking import EQUAL, changed, check
from tests.tables.writing import write

SHOWN = """\
difference  id
only left    3
changed      1
changed      2

id  column  left    right
 1  Price   5.10    6
 2  Price   7       8
 2  note    (null)  late

column  changes
Price         2
note          1

1 only left, 0 only right, 2 changed
"""


@pytest.mark.parametrize("form", ["csv", "jsonl", "parquet"])
def test_the_details_are_those_of_a_join(command, form):
    a, b = tables(400, 40)
    files = f"{write(f'a.{form}', a)} {write('b.parquet', b, row_group_size=50)}"
    expected = joined(a, b, "id")
    left, right = ({row["id"]: row["price"] for row in rows} for rows in (a, b))
    assert check(command, f"{files} --key id --details", expected) == [
        {"key": key, "column": "price", "left": left[key], "right": right[key]}
        for key in expected[2]
    ]


def test_a_terminal_gets_the_first_few_and_a_count_for_each_column(command):
    write("a.csv", "id,Price,note\n1,5.10,x\n2,7,\n3,1,x\n")
    write("b.csv", "id,price,note\n1,6,x\n2,8,late\n")
    assert command.run("diff a.csv b.csv --key id --details", status=1) == SHOWN
    for name in "ab":
        write(f"{name}.csv", [{"id": i, "v": name} for i in range(50)])
    printed = command.run("diff a.csv b.csv --key id --details", status=1)
    assert printed.count(" a ") == 20
    assert "and 30 more" in printed
    assert "v            50" in printed


def test_values_of_every_type_and_a_key_of_two_columns(command):
    columns = {
        "at": [datetime(2024, 1, 1)],
        "d": [Decimal("1.10")],
        "f": pa.array([0.1], pa.float32()),
        "o": [{"span": timedelta(1)}],
        "raw": [b"\xff"],
    }
    write("a.parquet", {"k": ["x"], "n": [1], **columns})
    write("b.jsonl", [{"k": "x", "n": 1, "o": {"span": [1]}}])
    details = check(command, "a.parquet b.jsonl --key k,n --details", changed(["x", 1]))
    assert [tuple(detail.values()) for detail in details] == [
        (["x", 1], "at", "2024-01-01T00:00:00", None),
        (["x", 1], "d", 1.1, None),
        (["x", 1], "f", 0.1, None),
        (["x", 1], "o", {"span": "1 day, 0:00:00"}, {"span": [1]}),
        (["x", 1], "raw", "ff", None),
    ]


def test_keys_that_repeat(command):
    write("a.csv", "id,v\n1,5\n1,5\n2,1\n2,9\n2,4\n")
    write("b.csv", "id,v\n1,5\n2,9.001\n2,4\n2,1.001\n")
    details = check(command, "a.csv b.csv --key id --details", changed(1, 2))
    assert [tuple(x.values()) for x in details] == [
        (1, None, 2, 1),
        (2, "v", 1, 1.001),
        (2, "v", 9, 9.001),
    ]
    check(command, "a.csv b.csv --key id --tolerance 1000", changed(1))


def test_a_tolerance_is_exact_and_forgives_only_numbers(command):
    write("a.csv", f"id,v,w\n1,0.1,x\n2,1000,x\n3,{10**30},x\n4,0,x\n5,inf,x\n6,1,x\n")
    write("b.csv", f"id,v,w\n1,0.4,x\n2,1001,x\n3,{10**30 + 1},x\n4,,x\n5,1,x\n6,1.1,y\n")
    files = "a.csv b.csv --key id --tolerance"
    details = check(
        command, f"{files} 0.3 --details", changed(2, 3, 4, 5, 6), "forgave 1 changed key"
    )
    assert [x["column"] for x in details] == [*"vvvv", "w"]
    check(command, f"{files} 0.29", changed(1, 2, 3, 4, 5, 6))
    check(command, f"{files} 0.1%", changed(1, 4, 5, 6))
    write("a.csv", "id,v\n1,1\n")
    write("b.csv", "id,v\n1,1.5\n")
    assert command.run(f"diff {files} 1") == "the tables are equal within the tolerance\n"
    assert check(command, "a.csv a.csv --key id --details", EQUAL) == []
    assert "such as 0.005" in command.error(f"diff {files} nan")


def test_only_the_row_groups_with_a_difference_are_read_again(command, monkeypatch):
    for name, last in ("a", 0), ("b", 1):
        write(f"{name}.parquet", {"id": range(100), "v": [0] * 99 + [last]}, row_group_size=10)
    parse, cells = ParquetTable.parse, []

    def counted(table, block):
        batch = parse(table, block)
        cells.append(batch.rows * ("v" in table.names))
        return batch

    monkeypatch.setattr(ParquetTable, "parse", counted)
    check(command, "a.parquet b.parquet --key id", changed(99))
    without = sum(cells)
    cells.clear()
    check(command, "a.parquet b.parquet --key id --details", changed(99))
    assert sum(cells) == without + 20
