"""No row is left out unless the user is told, by build as by diff."""

import pytest

from beam_sketches.tables import text
from tests.tables.checking import EQUAL, changed, check
from tests.tables.writing import workbook, write

CLEAN = "id,v\n1,a\n2,b\n"


@pytest.mark.parametrize(
    ("content", "note"),
    [
        ("id,v\n1,a\nid,v\n2,b\n", "passed over 1 repeated header, in a"),
        ('\ufeff"id","v"\r\n1,a\r\n\ufeff"id","v"\r\n2,b\r\nid,v', "2 repeated headers"),
        ("id,v\n1,a,\nid,v\n2,b,\n", "1 repeated header"),
        (workbook(Sheet=[["id", "v"], [1, "a"], ["id", "v"], [2, "b"]]), "1 repeated header"),
        ("id,v\n1,a\n,\n2,b\n", "1 row with every cell blank"),
        (workbook(Sheet=[["id", "v"], [1, "a"], [], [2, "b"]]), "1 row with every cell blank"),
        (f"Stock\n\n{CLEAN}", "the header is on line 3, and what is above it is not read"),
        (f"Year,2024\n\n{CLEAN}", "what is above it is not read"),
        (workbook(Sheet=[["Stock"], ["id", "v"], [1, "a"], [2, "b"]]), "header is on line 2"),
    ],
    ids=range(9),
)
def test_what_is_not_data_gets_a_note(command, content, note):
    check(command, f"{write('a', content)} {write('b.csv', CLEAN)} --key id", EQUAL, note)
    assert command.build("keys a --column id").recover() == {1: 1, 2: 1}
    assert note in command.notes


def test_headers_are_found_in_every_block_and_data_like_them_stays(command, monkeypatch):
    monkeypatch.setattr(text, "_BLOCK", 64)
    write(
        "a.csv", "".join(f"id,v\n{'k,id' if i % 2 else 'id,x'}\n" + "k,a\n" * 9 for i in range(20))
    )
    assert command.build("keys a.csv --column v").recover() == {"a": 180, "id": 10, "x": 10}
    assert "19 repeated headers" in command.notes
    assert command.build("keys a.csv --column 2 --no-header").recover()["v"] == 20


def test_an_empty_line_may_be_the_null_of_a_lone_column(command):
    write("a.csv", 'v\n1\n\n"a\n\nb"\n')
    assert command.build("keys a.csv --column v").recover() == {"1": 1, "a\n\nb": 1}
    assert "passed over 1 row with every cell blank" in command.notes


@pytest.mark.parametrize(
    "above",
    ["id,v\n1,10\n", "id,v\nx,y\n", "id,old\nx,y\n", "0,5\n1,10\n", "Stock\n1,10\n"],
)
def test_data_above_the_header_is_an_error(command, above):
    write("a.csv", f"{above}id,v,w\n2,20,a\n3,30,b\n")
    for arguments in "build keys a.csv --column id -o out", "diff a.csv a.csv --key id":
        for flags in "", "--skip-bad-rows":
            error = command.error(f"{arguments} {flags}")
            assert "the header seems to be on line 3, but line" in error
    assert command.build("keys a.csv --column v --header-line 3").recover() == {20: 1, 30: 1}
    assert command.notes == ""


def test_an_export_that_gained_a_column(command):
    for name, value in ("a", 10), ("b", 99):
        rows = [["id", "v"], [1, value], ["id", "v", "w"], [2, 20, "a"], [3, 30, "b"]]
        write(f"{name}.csv", "".join(",".join(map(str, row)) + "\n" for row in rows))
        write(f"{name}.xlsx", workbook(Sheet=rows))
    assert "line 3" in command.error("build keys a.csv --column v -o out")
    assert "line 3" in command.error("diff a.csv b.csv --key id")
    assert command.build("keys a.xlsx --column v").recover() == {10: 1, 20: 1, 30: 1}
    check(command, "a.xlsx b.xlsx --key id", changed(1))


def test_a_header_that_returns_in_another_order_is_an_error(command):
    write("a.csv", f"{CLEAN}v,id\nc,3\n")
    error = command.error("build keys a.csv --column id --skip-bad-rows -o out")
    assert "line 4 is the header again, with its columns in another order" in error


def test_json_files_with_byte_order_marks_can_be_joined(command):
    write("a.jsonl", '\ufeff{"id": 1}\n\ufeff{"id": 2}\n')
    assert command.build("keys a.jsonl --column id").recover() == {1: 1, 2: 1}
