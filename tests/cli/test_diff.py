"""beam-sketches diff."""

import re
from datetime import UTC, date, datetime
from decimal import Decimal
from pathlib import Path

import pyarrow as pa
import pyarrow.csv
import pytest

from beam_sketches import from_bytes
from tests.sketches.table.exact import joined, tables
from tests.tables.checking import EQUAL, check
from tests.tables.writing import write


@pytest.fixture
def run(request):
    return request.getfixturevalue("command")


@pytest.mark.parametrize("left", ["csv", "jsonl", "parquet"])
@pytest.mark.parametrize("right", ["csv", "jsonl", "parquet"])
def test_every_pair_of_formats_gives_the_answer_of_a_join(run, left, right):
    a, b = tables(400, 40, repeats=True)
    files = f"{write(f'a.{left}', a)} {write(f'b.{right}', b)}"
    check(run, f"{files} --key id", joined(a, b, "id"))
    composite = [[list(key) for key in keys] for keys in joined(a, b, ["shop", "id"])]
    check(run, f"{files} --key shop,id", composite)


def test_a_table_equals_its_export(run):
    columns = {
        "id": ["007", "7", "1.10", "1.1", None],
        "big": [1234567890123456789, -(2**63), 0, None, 1],
        "single": pa.array([0.1, 1e-7, -0.0, float("nan"), None], pa.float32()),
        "money": [Decimal("1.10"), Decimal("0.00"), None, Decimal("-5.00"), Decimal("9.99")],
        "flag": [True, False, None, True, True],
        "day": [date(2024, 2, 29)] * 5,
        "at": pa.array([datetime(2024, 3, 31, 1, tzinfo=UTC)] * 5, pa.timestamp("ns", "+02:00")),
        "note": ["", None, "NA", "1,5", "two\nlines"],
    }
    at = columns["at"].cast(pa.timestamp("ns", "Etc/GMT-2"))  # older Arrows write only named zones
    pyarrow.csv.write_csv(pa.table(columns | {"at": at}), "a.csv")
    check(run, f"a.csv {write('b.parquet', columns)} --key id", EQUAL)
    columns["big"][0] += 1
    columns["note"][2:4] = None, "1.5"
    check(run, f"a.csv {write('b.parquet', columns)} --key id", ([], [], ["007", "1.1", "1.10"]))


def test_text_is_parsed_unless_a_file_or_a_flag_says_that_it_is_text(run):
    write("a.csv", "id,v\n1,1.10\n2,007\n3,-0.0\n4,\n")
    write("b.csv", " ID ,V\n1.0,1.1\n2,7\n3,0\n4,\n")
    check(run, "a.csv b.csv --key id --parse v", ([], [], [2]))
    check(run, "a.csv b.csv --key id", ([], [], [1, 2, 3]), "'007' is not like the rest")
    check(run, "a.csv b.csv --key id --text v", ([], [], [1, 2, 3]))
    write("c.parquet", {"id": [1, 2, 3, 4], "v": ["1.1", "007", "-0.0", ""]})
    check(run, "a.csv c.parquet --key id", ([], [], [1]))
    write("d.parquet", {"id": [1.0, 2, 3, 4], "v": ["1.1", "007", "-0.0", None]})
    check(run, "c.parquet d.parquet --key id", ([], [], [4]))


def test_keys_that_are_not_whole_numbers_stay_as_written(run):
    write("a.csv", "id\n007\n7\n1.10\n")
    check(
        run,
        "a.csv " + write("b.csv", "id\n1.1\n") + " --key id",
        (["007", "1.10", "7"], ["1.1"], []),
    )


def test_all_the_digits_of_a_double(run):
    write("a.csv", "id,v\n1,0.10000000000000001\n2,0.10000000000000002\n")
    check(
        run, f"a.csv {write('b.parquet', {'id': [1, 2], 'v': [0.1, 0.1]})} --key id", ([], [], [2])
    )


def test_local_spellings_equal_their_clean_twins(run):
    write("a.csv", "day;v\n25.03.2024;1.234,5\n3 Apr 2024;1.234\n04.04.2024 14:30;2,5\n")
    write("b.csv", "day,v\n2024-03-25,1234.5\n2024-04-03,1234\n2024-04-04T14:30:00,2.6\n")
    check(run, "a.csv b.csv --key day", ([], [], ["04.04.2024 14:30"]))


def test_an_ambiguous_cell_is_compared_as_written_or_names_its_flag(run):
    write("a.csv", "id,day\n1,03/04/2024\n2,05/04/2024\n")
    write("b.csv", "id,day\n1,03/04/2024\n2,06/04/2024\n")
    write("c.csv", "id,day\n1,03/04/2024\n2,25/04/2024\n")
    write("d.csv", "id,day\n1,2024-04-03\n2,2024-04-05\n")
    check(run, "a.csv b.csv --key id", ([], [], [2]))
    check(run, "a.csv c.csv --key id", ([], [], [2]))
    assert re.search("a.csv, line 2.*--date-order", run.error("diff a.csv d.csv --key id"))
    assert "--date-order" in run.error("diff a.csv --key id --save a.sketch")
    check(run, "a.csv d.csv --key id --date-order dmy", EQUAL)


def test_a_column_on_one_side_must_be_left_out(run):
    write("a.csv", "id,v\n1,1\n")
    write("b.csv", "id,v,extra\n1,1,x\n")
    assert "--ignore extra" in run.error("diff a.csv b.csv --key id")
    write("c.csv", "id,v,V\n1,1,1\n")
    assert "--ignore V" in run.error("diff a.csv c.csv --key id")
    check(run, "a.csv b.csv --key id --ignore extra", EQUAL)
    check(run, "a.csv b.csv --key id --columns v", EQUAL)
    for flags in ("--key nope", "--key id --ignore nope", "--key id --columns extra"):
        assert "its columns are 'id', 'v'" in run.error(f"diff a.csv b.csv {flags}")


def test_shards_an_empty_side_and_bad_rows(run):
    write("a1.csv", "id,v\n1,1\n")
    write("a2.csv", "v,id\n2,2\n3,3,3\n")
    write("b.csv", "id,v\n")
    assert "a2.csv, line 3" in run.error("diff a?.csv b.csv --key id")
    check(run, "a?.csv b.csv --key id --skip-bad-rows", ([1, 2], [], []))
    assert "skipped 1 bad row" in run.notes


def test_it_sizes_itself_up_to_a_limit(run):
    a, b = tables(30_000, 15_000)
    files = f"{write('a.parquet', a)} {write('b.parquet', b)} --key id"
    check(run, files, joined(a, b, "id"))
    assert "--capacity 100" in run.error(f"diff {files} --capacity 100")
    write("b.parquet", [row | {"ok": None} for row in a])
    message = run.error(f"diff {files} --max-differences 1000")
    estimate = re.search(r"nearly every row differs: about ([\d,]+) of the 50,000", message)[1]
    assert int(estimate.replace(",", "")) == pytest.approx(50_000, rel=0.2)


def test_sides_are_sketched_apart(run):
    a, b = tables(400, 30)
    run.run(f"diff {write('a.csv', a)} --key id --save a.sketch")
    run.run(f"diff {write('b.parquet', b)} --key ID --save b.sketch")
    assert from_bytes(Path("a.sketch").read_bytes()).total_weight == len(a)
    for sides in ("a.sketch b.sketch", "a.sketch b.parquet", "a.csv b.sketch --key id"):
        check(run, sides, joined(a, b, "id"))
    assert "--key id" in run.error("diff a.sketch b.sketch --key shop")
    assert "--save" in run.error("diff a.sketch b.sketch --ignore shop")
    for flags, message in {
        "--key shop": "same --key",
        "--key id --ignore ok": "only a.sketch compares 'ok'",
        "--key id --text price": "same --text",
        "--key id --capacity 5": "same --capacity",
    }.items():
        run.run(f"diff b.parquet {flags} --save b.sketch")
        assert message in run.error("diff a.sketch b.sketch")


def test_keys_are_printed_safely(run):
    write("a.jsonl", [{"id": "\x1b[2Jx"}, {"id": "same"}])
    write("b.jsonl", [{"id": "same"}])
    printed = run.run("diff a.jsonl b.jsonl --key id", status=1)
    assert r"only left   \x1b[2Jx" in printed
    assert printed.endswith("1 only left, 0 only right, 0 changed\n")
    assert run.run("diff a.jsonl a.jsonl --key id") == "the tables are equal\n"


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("a.csv --key id", "two sides"),
        ("a.csv a.csv", "--key"),
        ("a.csv --key id --save a.csv", "overwritten"),
        ("a.csv a.csv --key id --max-key-bytes 4", "line 2: a key takes 8 bytes"),
    ],
)
def test_trouble(run, arguments, message):
    write("a.csv", "id\nlongish\n")
    assert message in run.error(f"diff {arguments}")
