"""Tables as Spark, Hive, databases and spreadsheets write them."""

import io
import os
import struct
import sys
from datetime import UTC, date, datetime
from decimal import Decimal
from uuid import UUID

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from tests.stores import s3  # noqa: F401
from tests.tables.checking import EQUAL, changed, check
from tests.tables.writing import workbook, write, zipped

ONE = "id,v\n1,5\n"
ID = UUID("11112222-3333-4444-8555-66667777888a")
INT96 = {"use_deprecated_int96_timestamps": True, "store_schema": False}
MORNING, FOREVER = datetime(2024, 5, 1, 8), datetime(9999, 12, 31)


def late(value):
    return "id,v,\n" + "".join(f"{i},a,\n" for i in range(1, 201)) + f"201,a,{value}\n"


@pytest.fixture
def hive(command):
    for name, east, west in ("a", [1, 2], [3]), ("b", [1], [2, 3]):
        write(f"{name}/_SUCCESS", "")
        for region, ids in ("east", east), ("west", west):
            write(f"{name}/region={region}/p.parquet", {"id": ids, "v": [x + 4 for x in ids]})
    write("flat.csv", "id,v,region\n1,5,east\n2,6,east\n3,7,west\n")


@pytest.mark.parametrize("pattern", ["", "/", "/*", "/**", "/**/*.parquet", "/region=*/p.parquet"])
def test_a_folder_is_a_table_with_its_partitions(command, hive, pattern):
    check(command, f"a{pattern} b{pattern} --key id", changed(2))
    check(command, f"a{pattern} flat.csv --key id", EQUAL)
    assert command.notes == ""
    assert command.build(f"keys a{pattern} --column region").recover() == {"east": 2, "west": 1}


def test_the_folders_that_were_named_are_no_partitions(command, hive):
    check(command, "a/region=west b/region=east/* --key id", ([3], [1], []))
    both = "a/region=east/p.parquet a/region=west/p.parquet"
    assert command.build(f"keys {both} --column region").recover() == {"east": 2, "west": 1}


def test_partition_values_are_unescaped_and_meet_stored_types(command):
    write("t/n=7/at=2024-05-01 08%3A00%3A00/p.csv", "id\n1\n")
    write("t/n=__HIVE_DEFAULT_PARTITION__/at=2024-05-01 08%3A00%3A00/p.jsonl", '{"id": 2}\n')
    write("b.parquet", {"id": [1, 2], "n": [7, None], "at": [MORNING] * 2})
    check(command, "t b.parquet --key id", EQUAL)
    assert command.build("quantiles t --column n").quantiles([0, 1]) == [7, 7]


@pytest.mark.parametrize("side", ["t", "t/*", "t/**"])
def test_markers_hidden_files_and_empty_shards(command, side):
    write("t/p0.snappy.parquet", {"id": [1], "v": [5]})
    for name in "_SUCCESS", "p1.csv", "p2.jsonl", "p3.parquet":
        write(f"t/{name}", "")
    for name in ".p0.snappy.parquet.crc", "_committed_7", "_temporary/0/p.csv":
        write(f"t/{name}", "id,v\n2,2\n")
    check(command, f"{side} {write('one.csv', ONE)} --key id", EQUAL)
    assert command.build(f"keys {side} --column v").recover() == {5: 1}
    assert command.notes == ""


def test_no_other_file_is_left_out_silently(command):
    write("t/_more.csv", ONE)
    write("t/_SUCCESS", "")
    check(command, f"t {write('one.csv', ONE)} --key id", ([], [1], []), "_more.csv is passed over")
    check(command, "t/*.csv one.csv --key id", EQUAL)
    write("t/_delta_log/0.json", "{}")
    assert "Delta table" in command.error("diff t one.csv --key id")


def test_a_schema_that_gained_a_column(command):
    write("t/p0.parquet", {"id": [1]})
    write("t/p1.parquet", {"id": [2], "v": [5]})
    write("b.csv", "id,v\n1,\n2,5\n")
    check(command, "t b.csv --key id", EQUAL, "p0.parquet has no column 'v'")
    assert "no column 'w'" in command.error("build keys t --column w -o out")


@pytest.mark.stores
def test_a_folder_in_a_store(command, s3):  # noqa: F811
    s3.put("t/_SUCCESS", b"")
    s3.put("t/v=5/", b"")
    s3.put("t/v=5/p.csv.zst", pa.compress(b"id\n1\n", "zstd", asbytes=True))
    with open(write("p.parquet", {"id": [2]}), "rb") as file:
        s3.put("t/v=6/p.parquet", file.read())
    for name in "t", "t/**":
        sketch = command.build(f"keys {s3.url}/{name} --column id --weight v {' '.join(s3.flags)}")
        assert sketch.recover() == {1: 5, 2: 6}


def test_int96_holds_far_dates(command):
    write("a.parquet", {"id": [1, 2], "to": [MORNING, FOREVER]}, **INT96)
    write("b.csv", "id,to\n1,2024-05-01 08:00:00\n2,9999-12-31 00:00:00\n")
    check(command, "a.parquet b.csv --key id", EQUAL)
    sketch = command.build("quantiles a.parquet --column to")
    assert sketch.quantiles([0, 1]) == [MORNING, FOREVER]


@pytest.mark.parametrize("far", [MORNING, FOREVER])
def test_int96_holds_nanoseconds_too(command, far):
    plain = INT96 | {"compression": "none", "use_dictionary": False}
    write("a.parquet", {"id": [1, 2], "t": [far, datetime(1960, 1, 1, 1)]}, **plain)
    with open("a.parquet", "rb") as file:
        data, hour = file.read(), 3600 * 10**9
    day, int96 = 2_436_935, struct.Struct("<qi").pack
    # Arrow 18 breaks the format before 1970, by counting back from the next day.
    write("a.parquet", data := data.replace(int96(-23 * hour, day + 1), int96(hour, day)))
    write("b.parquet", data.replace(int96(hour, day), int96(hour + 7, day)))
    check(command, "a.parquet b.parquet --key id", changed(2))
    write("c.csv", f"id,t\n1,{far}\n2,1960-01-01T01:00:00.000000007\n")
    check(command, "b.parquet c.csv --key id", EQUAL)
    write("old.parquet", data.replace(int96(hour, day), int96(-23 * hour, day + 1)))
    write("d.csv", f"id,t\n1,{far}\n2,1960-01-01T01:00:00\n")
    check(command, "old.parquet d.csv --key id", EQUAL)


def test_a_zone_on_one_side(command):
    write("b.csv", "id,t\n1,2024-05-01T08:00:00.000Z\n")
    write("a.parquet", {"id": [1], "t": [MORNING.replace(tzinfo=UTC)]}, **INT96)
    check(command, "a.parquet b.csv --key id", EQUAL, "'t' has a zone on one side only")
    for name in (
        write("a.parquet", {"id": [1], "t": [MORNING]}),
        write("a.csv", [{"id": 1, "t": MORNING}]),
    ):
        check(
            command, f"{name} b.csv --key id", changed(1), "'t' differs by having a zone", "--utc"
        )
        check(command, f"{name} b.csv --key id --utc", EQUAL)


@pytest.mark.parametrize(
    ("stored", "written"),
    [
        (pa.array([ID.bytes], pa.uuid()), str(ID)),
        (pa.array([ID.bytes], pa.uuid()), str(ID).upper()),
        (pa.array([ID.bytes], pa.binary(16)), str(ID)),
        ([b"1.10"], "1.10"),
        ([True], "t"),
        ([False], "f"),
        ([True], "1"),
        ([False], "No"),
        ([12000], "12e3"),
        ([7], "  7"),
        (["AB  "], "AB  "),
        (["up\r\ndown"], "up\r\ndown"),
        ([{"x": 1, "at": [MORNING]}], '{"at": ["2024-05-01T08:00:00"], "x": 1.0}'),
    ],
)
def test_a_stored_value_equals_its_text(command, stored, written):
    write("a.parquet", {"id": [1], "v": stored})
    write("b.csv", [{"id": 1, "v": written}])
    check(command, "a.parquet b.csv --key id", EQUAL)
    if not written.startswith("{"):
        check(command, "a.parquet b.csv --key v", EQUAL)
    check(command, "a.parquet b.csv --key id --trim", EQUAL)
    write("b.csv", [{"id": 1, "v": written.replace("1", "2") + "0" * ("1" not in written)}])
    check(command, "a.parquet b.csv --key id", changed(1))


@pytest.mark.parametrize("marker", ["\\N", "NULL", "NA", "NaN"])
def test_null_markers(command, marker):
    write("a.parquet", {"id": [1, 2], "n": [4, None]})
    check(
        command,
        f"a.parquet {write('b.csv', f'id,n{os.linesep}1,4{os.linesep}2,{marker}')} --key id",
        EQUAL,
    )
    write("a.parquet", {"id": [1, 2], "n": ["4", None]})
    if marker != "\\N":
        check(command, "a.parquet b.csv --key id", changed(2), f"pass --null {marker}")
    check(command, f"a.parquet b.csv --key id --null {marker}", EQUAL)
    write("a.parquet", {"id": [1, 2], "n": ["4", marker]})
    check(command, "a.parquet b.csv --key id", EQUAL)


def test_a_databases_null_in_a_column_of_strings(command):
    write("a.parquet", {"id": [1, 2], "n": ["x", None]})
    write("b.csv", "id,n\n1,x\n2,\\N\n")
    check(command, "a.parquet b.csv --key id", EQUAL, "counts as null")


def test_padding_names_its_flag(command):
    write("a.parquet", {"id": ["AB  "], "n": [1], "v": ["x "]})
    write("b.csv", "id,n,v\nAB,1,x\n")
    check(command, "a.parquet b.csv --key id", (["AB  "], ["AB"], []), "'id' is padded", "--trim")
    check(command, "a.parquet b.csv --key n", changed(1), "'v' differs in padding", "--trim")
    check(command, "a.parquet b.csv --key id --trim", EQUAL)


def test_backslash_escapes(command):
    write("a.csv", 'id,v\n1,"a 6\\" nail"\n')
    assert "--quoting backslash" in command.error("build keys a.csv --column v -o out")
    assert command.build("keys a.csv --column v --quoting backslash").recover() == {'a 6" nail': 1}


def test_fields_that_only_some_rows_have(command):
    write("a.jsonl", '{"id":1}\n')
    write("b.jsonl", '{"id":1,"refund":9}\n')
    check(command, "a.jsonl b.jsonl --key id", changed(1))
    assert "no column 'refund'" in command.error("diff a.jsonl b.jsonl --key refund")
    write("t/p0.jsonl", '{"id":1,"n":4}\n')
    write("t/p1.jsonl", '{"id":2}\n')
    write("c.parquet", {"id": [1, 2], "n": [4, None]})
    check(command, "t/*.jsonl c.parquet --key id", EQUAL)
    assert command.build("keys t --column n").recover() == {4: 1}


def test_nested_values(command):
    kind = pa.struct(
        {"s": pa.string(), "d": pa.date32(), "m": pa.map_(pa.int64(), pa.decimal128(5, 2))}
    )
    record = {"s": "1.10", "d": date(2024, 5, 1), "m": [(7, Decimal("2.50"))]}
    write("a.parquet", {"id": [1], "o": pa.array([record], kind)})
    for text, expected in ("1.10", EQUAL), ("1.1", changed(1)):
        write("b.jsonl", [{"id": 1, "o": {"m": {"7": "2.5"}, "d": "2024-05-01", "s": text}}])
        check(command, "a.parquet b.jsonl --key id", expected)
    write("a.jsonl", '{"id": 1, "o": [0.10000000000000000001]}\n')
    check(command, f"a.jsonl {write('b.jsonl', [{'id': 1, 'o': [0.1]}])} --key id", changed(1))


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("a.orc", {"id": [1], "v": [5]}),
        ("a.csv.zst", pa.compress(ONE.encode(), "zstd", asbytes=True)),
        ("a.csv.zip", zipped({"a.csv": ONE})),
        ("a.xlsx", [{"id": 1, "v": 5}]),
    ],
    ids=["orc", "zstd", "zip", "xlsx"],
)
def test_other_formats(command, monkeypatch, name, content):
    check(command, f"{write(name, content)} {write('one.csv', ONE)} --key id", EQUAL)
    with open(name, "rb") as file:
        monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(file.read())))
    write("two.csv", "id,v\n1,6\n")
    check(command, "- two.csv --key id", changed(1))
    assert command.build(f"keys {name} --column v").recover() == {5: 1}


def test_standard_input_and_pipes(command, monkeypatch):
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(ONE.encode())))
    assert command.build("keys - --column v").recover() == {5: 1}
    source, sink = os.pipe()
    os.write(sink, ONE.encode())
    os.close(sink)
    check(command, f"/dev/fd/{source} {write('one.csv', ONE)} --key id", EQUAL)
    os.close(source)
    assert "only once" in command.error("diff - - --key id")


def test_sheets(command):
    write("a.xlsx", workbook(One=[["id", "v"], [1, 5]], Two=[["id", "v"], [1, 6]]))
    check(command, f"a.xlsx {write('one.csv', ONE)} --key id", EQUAL, "only 'One' is read")
    check(command, "a.xlsx one.csv --key id --sheet Two", changed(1))
    assert "its sheets are 'One', 'Two'" in command.error("diff a.xlsx one.csv --key id --sheet x")


def test_files_with_no_header(command):
    write("a.csv", "1,red\n2,tan\n")
    write("b.csv", "1,pink\n2,tan\n")
    assert "--no-header" in command.error("diff a.csv b.csv --key 1")
    check(command, "a.csv b.csv --key 1 --no-header", changed(1))
    write("c.parquet", {"id": [1, 2], "v": ["red", "tan"]})
    check(command, "a.csv c.parquet --key id --names id,v", EQUAL)
    assert "has 2 columns" in command.error("diff a.csv c.parquet --key id --names id")


def test_a_title_above_a_header_of_years(command):
    write("a.csv", "Yearly output\n\nland,2022,2023\nAA,1,2\nBB,3,4\n")
    check(command, "a.csv a.csv --key land", EQUAL, "what is above it is not read")


def test_a_column_with_no_name_is_compared_however_late_it_starts(command):
    check(
        command, f"{write('a.csv', late('x'))} {write('b.csv', late('y'))} --key id", changed(201)
    )
    write("c.parquet", {"id": range(1, 202), "v": ["a"] * 201})
    check(command, "a.csv c.parquet --key id", changed(201))
    command.run(f"diff {write('a.csv', late(''))} --key id --save a.sketch")
    check(command, "a.sketch c.parquet", EQUAL)


def test_columns_with_one_name_or_none(command):
    write("index.csv", ",id,v\n0,1,5\n")
    assert command.error(f"diff index.csv {write('one.csv', ONE)} --key id").endswith("--ignore ''")
    check(command, "index.csv one.csv --key id --ignore=", EQUAL)
    write("a.csv", "id,t,t,v,,\n1,a,b,5,x,y\n")
    write("b.csv", "id,t,t,v,,\n1,a,c,5,x,y\n")
    write("c.csv", "id,t,t,v,,\n1,a,b,5,x,z\n")
    for other in "b.csv", "c.csv":
        check(command, f"a.csv {other} --key id", changed(1))
        check(command, f"a.csv {other} --key id --columns v", EQUAL)
    check(command, "a.csv b.csv --key id --ignore t", EQUAL)


def test_a_key_that_looks_like_an_escape_prints_unlike_one(command):
    command.build(
        f"keys {write('a.csv', [{'k': chr(27) + 'z'}, {'k': chr(92) + 'x1bz'}])} --column k"
    )
    _, first, second = (line.split()[0] for line in command.run("query out.sketch").splitlines())
    assert first != second


def test_duckdbs_exports_are_equal(command):
    duckdb = pytest.importorskip("duckdb")
    rows = """select i id, md5(i::text)::uuid u, i % 2 = 0 ok, (i / 8)::decimal(9, 3) d, i / 7 x,
        date '2024-01-01' + i::int as day, timestamp '2024-01-01' + i * interval 1 hour as at,
        nullif('r ' || i % 3, 'r 0') region from range(50) t(i)"""
    with duckdb.connect(config={"autoinstall_known_extensions": False}) as database:
        for name, how in {
            "a.parquet": "format parquet",
            "a.csv": "nullstr '\\N'",
            "a.jsonl": "format json",
            "a": "format parquet, partition_by (region, ok)",
        }.items():
            database.execute(f"copy ({rows}) to '{name}' ({how})")
    assert pq.read_metadata("a.parquet").num_rows == 50
    for name in "a.csv", "a.jsonl", "a":
        check(command, f"a.parquet {name} --key u", EQUAL)
